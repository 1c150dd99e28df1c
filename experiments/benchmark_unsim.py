"""A gradient of the time-dependent model, beside UNsim's, on one signal-free grid.

    pip install unsim==0.13.1
    python experiments/benchmark_unsim.py

Both get the same links, demand, step and horizon. Each differentiates the total travel time by the
links' capacities, in float32, with every trip on a quickest route at free flow.
"""

import itertools
import time

import jax
import numpy as np
from harness import print_machine, print_table
from unsim import World, unsim_diff

import diffsignal as ds

SIDE, LENGTH_M, SPEED_M_S, CAPACITY, JAM_DENSITY = 6, 1000, 20, 2880, 200
STEP_S, DEMAND_S, HORIZON_S = 25, 3000, 6000


def scenario(volume):
    """A grid of two-way streets, and trips between its edges short enough for UNsim's JAX mode."""
    nodes = list(itertools.product(range(SIDE), repeat=2))
    hops = {(a, b): np.abs(np.subtract(a, b)).sum() for a, b in itertools.permutations(nodes, 2)}
    links = [ends for ends in hops if hops[ends] == 1]
    # UNsim's trips begin and end at dead ends, so twelve nodes on the edge get one.
    ring = sorted(
        (n for n in nodes if {0, SIDE - 1} & set(n)), key=lambda n: np.arctan2(*np.subtract(n, 2.5))
    )
    gates = [ring[i * len(ring) // 12] for i in range(12)]
    origins, destinations = ({(*gate, kind): gate for gate in gates[kind::2]} for kind in (0, 1))
    links += [*origins.items(), *((gate, end) for end, gate in destinations.items())]
    pairs = [(a, b) for a in origins for b in destinations if hops[a[:2], b[:2]] <= SIDE]
    return [*nodes, *origins, *destinations], links, [(*ends, volume) for ends in pairs]


def ours(nodes, links, trips):
    network = ds.build_network(
        from_node=[str(a) for a, _ in links],
        to_node=[str(b) for _, b in links],
        free_time_s=LENGTH_M / SPEED_M_S,
        capacity=CAPACITY,
        length=LENGTH_M,
        length_unit="m",
        demand=[(str(a), str(b), volume) for a, b, volume in trips],
    )
    # The model adds three intervals of its own, for the longest trip to end in.
    profile = [1] * (DEMAND_S // 300) + [0] * ((HORIZON_S - DEMAND_S) // 300 - 3)
    lanes = round(CAPACITY / 1800)
    dynamics = ds.Dynamics(
        profile=profile, interval_s=300, step_s=STEP_S, jam_density=JAM_DENSITY / lanes
    )
    problem = ds.Problem(network, dynamics=dynamics)
    plan = ds.Plan(np.zeros(0), np.zeros(0), problem.usual_flows)
    model = ds.differentiable(ds.evaluate(problem, plan))
    parameters, capacity = model.parameters, network.links.capacity.astype(np.float32)
    traffic = jax.jit(model.traffic)(parameters)
    arrived = sum(volume for *_, volume in trips) * DEMAND_S / 3600 - traffic.unfinished
    gradient = jax.jit(jax.grad(lambda capacity: model.cost(parameters, capacity=capacity)))
    return len(traffic.vehicles), arrived, traffic.total_travel_time, lambda: gradient(capacity)


def theirs(nodes, links, trips):
    world = World(deltat=STEP_S, tmax=HORIZON_S, print_mode=0, save_mode=0, route_choice="aon")
    for node in nodes:
        world.addNode(str(node), *node[:2])
    for a, b in links:
        world.addLink(f"{a}{b}", str(a), str(b), LENGTH_M, SPEED_M_S, JAM_DENSITY / 1000)
    for a, b, volume in trips:
        world.adddemand(str(a), str(b), 0, DEMAND_S, volume / 3600)
    parameters, config = unsim_diff.world_to_jax(world)

    def run(capacity):
        return unsim_diff.simulate_aon(parameters._replace(q_star=capacity), config)

    state = jax.jit(run)(parameters.q_star)
    gradient = jax.jit(
        jax.grad(lambda capacity: unsim_diff.total_travel_time(run(capacity), config))
    )
    totals = unsim_diff.trip_completed(state, config), unsim_diff.total_travel_time(state, config)
    return config.tsize, *totals, lambda: gradient(parameters.q_star)


def rows():
    for volume in (300, 600):
        case = scenario(volume)
        built = {"diffsignal": ours(*case), "UNsim": theirs(*case)}
        cpu_ms = {name: [] for name in built}
        for _, (name, (*_, gradient)) in itertools.product(range(16), built.items()):
            began = time.process_time()
            jax.block_until_ready(gradient())
            cpu_ms[name].append(1000 * (time.process_time() - began))
        for name, (steps, arrived, total_s, _) in built.items():
            wanted = len(case[2]) * volume * DEMAND_S / 3600
            counts = f"{arrived:,.0f} of {wanted:,.0f}", f"{total_s / 3600:,.0f}"
            yield volume, name, steps, *counts, f"{np.median(cpu_ms[name][1:]):.1f}"


if __name__ == "__main__":
    print_machine()
    header = "veh/h a pair", "Model", "Steps", "Arrived", "Hours", "A gradient, ms of CPU"
    print_table(header, rows())
