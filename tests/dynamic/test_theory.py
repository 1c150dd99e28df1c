"""The time-dependent model against known results. Each test says which.

One network holds all the cases side by side, so that they share compiled code.
"""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffsignal as ds
from diffsignal.core.trees import take

pytestmark = pytest.mark.slow

# Each link is named by its nodes, and has its free-flow seconds, veh/h and metres.
LINKS = {
    **{"ab": (100, 3600, 3000), "bc": (47, 1200, 700)},  # A bottleneck.
    **{"de": (36, 1800, 500), "ef": (36, 1800, 500)},  # A link to block.
    **{"gi": (40, 1800, 600), "hi": (40, 1800, 600), "ij": (40, 3600, 600)},  # A signal.
    **{"kl": (300, 3600, 4000), "lm": (30, 1800, 400), "ln": (30, 1800, 400)},  # A lane each.
    **{"op": (300, 3600, 4000), "pq": (30, 1800, 400), "pr": (30, 1800, 400)},  # A shared lane.
    **{"sl": (30, 1800, 400), "tp": (30, 1800, 400)},
}
DEMAND = {"ac": 1800, "df": 900, "gj": 500, "hj": 200, "km": 300, "kn": 300, "oq": 300, "or": 300}
SIGNALS = {
    "link_id": ["gi", "hi", "kl", "kl", "sl", "op", "op", "tp"],
    "to_link_id": ["", "", "lm", "ln", "", "pq", "pr", ""],
    "junction_id": list("iilllppp"),
    "phase": [1, 2, 1, 1, 2, 1, 1, 2],
    "saturation_flow": [1800] * 8,
    "lane_group": ["", "", "", "", "", "shared", "shared", ""],
}
AT = {name: position for position, name in enumerate(LINKS)}
DEMAND_H = 0.5


def problem_with(step_s, **options):
    time_s, capacity, length = zip(*LINKS.values(), strict=True)
    network = ds.build_network(
        link_ids=list(LINKS), from_node=[a for a, _ in LINKS], to_node=[b for _, b in LINKS],
        free_time_s=time_s, capacity=capacity, length=length, length_unit="m", signals=SIGNALS,
        demand=[(*pair, volume) for pair, volume in DEMAND.items()],
    )  # fmt: skip
    dynamics = ds.Dynamics(profile=[1, 1], step_s=step_s)
    return ds.Problem(network, ds.SignalLimits(lost_time_s=3), dynamics=dynamics, **options)


@cache
def evaluated(step_s, cycle_s=80, **options):
    problem = problem_with(step_s, **options)
    return ds.evaluate(problem, replace(problem.plan(0.6, cycle_s), flows=problem.usual_flows))


@cache
def model():
    with jax.enable_x64(True):
        return ds.differentiable(evaluated(20))


@cache
def _compiled_traffic():
    return jax.jit(lambda **inputs: model().traffic(model().parameters, **inputs))


def traffic(demand=1.0, **capacities):
    """With a factor on the demand, and other capacities on some links."""
    network = model().problem.network
    capacity = [float(capacities.get(name, usual)) for name, (_, usual, _) in LINKS.items()]
    with jax.enable_x64(True):
        inputs = {"demand": demand * network.demand.volume, "capacity": np.array(capacity)}
        return jax.device_get(_compiled_traffic()(**inputs))


def queueing_h(traffic, *links):
    waiting = (traffic.queued + traffic.waiting)[:, [AT[name] for name in links]]
    return waiting.sum() * traffic.step_s / 3600


def test_a_bottleneck_delays_by_the_area_between_the_cumulative_curves(x64):
    """Inflow q above a capacity c, for a time T, loses q (q - c) T^2 / 2c."""
    q, c = DEMAND["ac"], LINKS["bc"][1]
    assert queueing_h(traffic(), "ab") == pytest.approx(
        q * (q - c) * DEMAND_H**2 / (2 * c), rel=0.01
    )
    capacity = model().problem.network.links.capacity
    by_capacity = jax.jit(jax.grad(lambda c: model().cost(model().parameters, capacity=c)))(
        capacity
    )
    assert by_capacity[AT["bc"]] / 3600 == pytest.approx(-((q * DEMAND_H / c) ** 2) / 2, rel=0.01)


def test_a_blocked_link_takes_its_jam_density_times_its_length():
    blocked = traffic(ef=1e-6)
    assert blocked.vehicles[:, AT["de"]].max() == pytest.approx(130 * 0.5, rel=1e-6)
    assert blocked.waiting[-1, AT["de"]] == pytest.approx(DEMAND["df"] * DEMAND_H - 65, rel=1e-6)
    assert blocked.total_travel_time > 2 * traffic().total_travel_time, "it is never a low total"


def test_a_turn_with_its_own_lane_passes_a_blocked_one():
    served = traffic(lm=1e-6, pq=1e-6).flow
    assert served[AT["ln"]] == pytest.approx(DEMAND["kn"] * DEMAND_H)
    assert served[AT["pr"]] < 1


@given(st.integers(0, 10**6))
def test_vehicles_are_conserved_under_any_demand_and_capacities(seed):
    random = np.random.default_rng(seed)
    factor = random.uniform(0, 3, len(DEMAND))
    run = traffic(factor, **{name: random.uniform(50, 4000) for name in LINKS})
    arrived = run.flow[[AT[name] for name in ("bc", "ef", "ij", "lm", "ln", "pq", "pr")]].sum()
    departed = DEMAND_H * factor @ model().problem.network.demand.volume
    assert arrived + run.unfinished == pytest.approx(departed, rel=1e-10)
    assert min(run.vehicles.min(), run.queued.min(), run.waiting.min(), run.outflow.min()) > -1e-8


def test_gradients_match_finite_differences(x64):
    network, random = model().problem.network, np.random.default_rng(1)
    inputs = {
        "demand": network.demand.volume
        * random.uniform(1, 2.2, len(DEMAND))
        / [2, 1, 1, 1, 1, 1, 1, 1],
        "capacity": network.links.capacity * random.uniform(0.8, 1, len(LINKS)),
        "saturation_flow": np.full(len(network.groups), 1700.0),
        "profile": np.array([1.2, 0.9]),
    }
    at = model().parameters, inputs
    both = jax.jit(jax.value_and_grad(lambda at: model().cost(at[0], **at[1])))
    (leaves, tree), gradient = jax.tree.flatten(at), jax.tree.leaves(both(at)[1])
    for i, leaf in enumerate(leaves):
        change = 1e-6 * (1 + np.abs(leaf)) * random.normal(size=leaf.shape)
        up, down = (
            both(tree.unflatten([*leaves[:i], leaf + d, *leaves[i + 1 :]]))[0]
            for d in (change, -change)
        )
        assert np.vdot(np.asarray(gradient[i]), change) == pytest.approx(
            float(up - down) / 2, rel=1e-4, abs=1e-7
        )


def test_halving_the_step_changes_little():
    assert evaluated(10).total_travel_time_h == pytest.approx(
        evaluated(20).total_travel_time_h, rel=0.002
    )


def test_light_steady_demand_waits_as_in_the_static_model():
    dynamic = evaluated(20)
    static = ds.evaluate(
        replace(dynamic.problem, dynamics=ds.Dynamics()), dynamic.plan.intervals[0]
    )
    signalled = static.measures.delay_s * static.measures.flow > 0
    assert signalled.sum() >= 6
    assert dynamic.measures.delay_s[signalled] == pytest.approx(
        static.measures.delay_s[signalled], rel=0.03
    )


def test_real_greens_give_the_first_term_of_the_hcm():
    """Even arrivals under capacity wait C (1 - u)^2 / (2 (1 - q / s)), if k is 0."""
    measures = evaluated(1, 40, delay=ds.HcmDelay(k=0.0)).measures
    assert measures.delay_s.max() < 1e-9
    for link, share in ("gi", 0.6), ("hi", 0.4):
        green_ratio, volume = share * 34 / 40, DEMAND[link[0] + "j"]
        expected_s = 40 * (1 - green_ratio) ** 2 / (2 * (1 - volume / 1800))
        assert measures.running_time_s[AT[link]] - 40 == pytest.approx(expected_s, rel=0.01)


def test_shorter_headways_raise_a_bottlenecks_capacity():
    measures = evaluated(20, headway_ratio=0.8).measures
    assert measures.outflow[:, AT["bc"]].max() == pytest.approx(LINKS["bc"][1] / 0.8)


def test_stepping_from_outside_gives_the_same_run(x64):
    dynamic = jax.device_put(model().model)
    conditions = jax.jit(type(dynamic).conditions)(dynamic, model().controls(model().parameters))
    transmission, (state, whole) = dynamic.transmission, (dynamic.transmission.empty(), traffic())
    step = jax.jit(type(transmission).step)
    for number in range(100):
        state, record = step(transmission, state, take(jax.device_get(conditions), number))
    assert record.vehicles.sum() == pytest.approx(
        whole.vehicles[99].sum() + whole.waiting[99].sum()
    )
    assert (
        record.queued.sum() == pytest.approx(whole.queued[99].sum()) and record.queued.sum() > 100
    )

    # A standing queue of 60 vehicles leaves at the bottleneck's capacity, from the first step.
    leg_link = transmission.tree.leg_queue.gather(transmission.layout.queue_link.positions)
    standing = np.zeros((10, len(leg_link)))
    standing[-1] = 60 * (leg_link == AT["ab"]) * transmission.tree.leg_share
    nobody = take(jax.device_get(conditions), -1)
    _, record = step(transmission, transmission.holding(standing), nobody)
    assert record.queued.sum() == pytest.approx(60 - LINKS["bc"][1] * 20 / 3600)


def test_a_queue_keeps_its_order():
    """Those who join a long queue later leave it later, whatever their destination."""
    network = ds.build_network(
        from_node=list("abcc"), to_node=list("bcde"), free_time_s=[200, 30, 30, 30],
        capacity=[3600, 600, 1800, 1800], demand=[("a", "d", 600), ("a", "e", 600)],
    )  # fmt: skip
    # 200 vehicles for d depart in 600 s, and take 1,200 s to pass. Then come those for e.
    departures = ds.network.departures.Departures(np.array([0.0, 600, 1200]), 2 * np.eye(2))
    dynamics = ds.Dynamics(profile="input", interval_s=300, step_s=10)
    problem = ds.Problem(replace(network, departures=departures), dynamics=dynamics)
    outflow = ds.evaluate(
        problem, replace(problem.plan(), flows=problem.usual_flows)
    ).measures.outflow
    assert outflow[1:4, 2] == pytest.approx(600) and outflow[:4, 3].max() < 1e-6
    assert outflow[6:8, 3] == pytest.approx(600, rel=2e-3) and outflow[6:, 2].max() < 1


def test_gridlock_is_reported_with_its_links_and_its_time():
    """Daganzo (1996): a ring locks once those who join it take all its room."""
    ring = [(i, (i + 1) % 4) for i in range(4)]
    ends = [*ring, *((10 + i, i) for i in range(4)), *((i, 20 + i) for i in range(4))]
    network = ds.build_network(
        link_ids=[f"{a}-{b}" for a, b in ends], from_node=[a for a, _ in ends],
        to_node=[b for _, b in ends], free_time_s=20, capacity=1800,
        demand=[(10 + i, 20 + (i + 3) % 4, 1500) for i in range(4)],
    )  # fmt: skip
    problem = ds.Problem(network, dynamics=ds.Dynamics(profile=[0.1, 1, 1]))
    with pytest.raises(ds.GridlockError, match=r"gridlock from 1,\d00 s on links .*0-1") as raised:
        ds.evaluate(problem, replace(problem.plan(), flows=problem.usual_flows))
    assert {"0-1", "1-2", "2-3", "3-0"} <= set(raised.value.links) and raised.value.vehicles > 2000
