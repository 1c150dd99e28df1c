"""A lower bound on the time-dependent model's travel time: the programme of Ziliaskopoulos (2000).

It has the model's steps, free-flow times and capacities, and chooses the greens in each interval.
It is a bound since it may hold vehicles back, reorder them and reroute them at every step, and has
no limit on storage and no wait within a cycle. Signals must have two phases and no lost time.
"""

import warnings

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def lower_bound_h(problem, step_s, horizon_s):
    network, dynamics = problem.network, problem.dynamics
    links, zones, demand = network.links, network.zones, network.demand
    n_links, n_nodes, n_steps = network.n_links, len(network.nodes.ids), round(horizon_s / step_s)
    interval = (np.arange(n_steps) * step_s // dynamics.interval_s).astype(int)
    scale = np.append(dynamics.profile, 0)[interval.clip(max=len(dynamics.profile))]

    node_of_zone = np.zeros(len(zones.ids), int)
    node_of_zone[zones.first_zone] = links.tail[zones.first_links]
    node_of_zone[zones.last_zone] = links.head[zones.last_links]
    destinations, column = np.unique(node_of_zone[demand.destination], return_inverse=True)
    volume = np.zeros((len(destinations), n_nodes))
    volume[column, node_of_zone[demand.origin]] = demand.volume * step_s / 3600

    def ago(steps):
        return sparse.eye(n_steps, k=-int(steps))

    def each_step(matrix):
        return sparse.kron(matrix, ago(0))

    def at_nodes(end):
        return each_step(
            sparse.csr_array((np.ones(n_links), (end, range(n_links))), (n_nodes, n_links))
        )

    # For each destination, the unknowns are what enters, leaves and queues on each link in each
    # step, and what waits at each origin. After them come the first phases' green shares.
    lag = np.maximum(links.free_time_s / step_s, 1)
    reaching = sparse.block_diag([(1 - x % 1) * ago(x) + x % 1 * ago(x + 1) for x in lag])
    same, growth = sparse.eye(n_links * n_steps), ago(0) - ago(1)
    queues = [reaching, -same, -sparse.kron(sparse.eye(n_links), growth), None]
    nodes = [
        at_nodes(links.tail),
        -at_nodes(links.head),
        None,
        sparse.kron(sparse.eye(n_nodes), growth),
    ]
    balance = sparse.block_array([queues, nodes], format="csr")
    equalities, totals = [], []
    for destination, by_origin in zip(destinations, volume, strict=True):
        kept = np.repeat(
            np.append(np.ones(n_links, bool), np.arange(n_nodes) != destination), n_steps
        )
        equalities.append(balance[kept])
        totals.append(np.kron(np.append(np.zeros(n_links), by_origin), scale)[kept])

    most_out, by_share = links.capacity.copy(), np.zeros((n_links, len(network.junctions)))
    for j, junction in enumerate(network.junctions):
        for group in junction.groups:
            is_first = group.streams[0].greens[0].phase == 0
            most_out[group.link] = 0 if is_first else group.saturation_flow
            by_share[group.link, j] = group.saturation_flow * (-1 if is_first else 1)
    in_interval = np.eye(len(dynamics.profile))[interval.clip(max=len(dynamics.profile) - 1)]
    greens = sparse.kron(np.vstack([0 * by_share, by_share]) * step_s / 3600, in_interval)
    passing = sparse.eye(2 * n_links * n_steps, balance.shape[1])
    limits = np.repeat(np.append(links.capacity, most_out), n_steps) * step_s / 3600

    cost = np.repeat([*links.free_time_s, *[0] * n_links, *[step_s] * (n_links + n_nodes)], n_steps)
    equalities, n_greens = sparse.block_diag(equalities), greens.shape[1]
    # A vertex is not needed, and takes far longer. SciPy passes the option on to HiGHS.
    warnings.filterwarnings("ignore", "Unrecognized options")
    result = linprog(
        np.append(np.tile(cost, len(destinations)), np.zeros(n_greens)) / 3600,
        sparse.hstack([*[passing] * len(destinations), greens]),
        limits,
        sparse.hstack([equalities, sparse.csr_array((equalities.shape[0], n_greens))]),
        np.concatenate(totals),
        [(0, None)] * equalities.shape[1] + [problem.signals.green_share] * n_greens,
        method="highs-ipm",
        options={"run_crossover": "off"},
    )
    assert result.success, result.message
    return result.fun
