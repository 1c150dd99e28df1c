"""New routes for the fleet, from marginal costs that depend on the time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.network import RouteSet
from diffsignal.planning.dynamic.run import Run
from diffsignal.routing.assignment import Assignment
from diffsignal.routing.time_dependent import TimedCosts, cheapest_routes

# A route begins with this share in each interval in which it is the cheapest.
_FIRST_SHARE = 0.02
# When the model has no room for all the new routes, this share of them is tried next.
_FEWER = 0.75


def with_new_routes(runs: Sequence[Run], pool: Assignment) -> Assignment:
    """The `pool` of the starts' routes, with as many as fit of those that would save most.

    Each start goes by the marginal costs of its entry in `runs`, in which a run may be repeated.
    """
    builder = runs[0].builder
    if builder.problem.automated_share == 0:
        return pool
    n_known, marginal = len(pool.choices), {run: run.marginal for run in dict.fromkeys(runs)}
    for run, costs in marginal.items():
        found = _candidates(run, costs)
        pool = pool.extended(found.renumbered(2 * found.pair))[0]

    weights, saving = pool.shares.copy(), np.zeros(len(pool.choices))
    volume = builder.demand.by_chooser[:, pool.choices.pair]
    route_costs_s = {run: run.route_costs_s(costs, pool) for run, costs in marginal.items()}
    for shares, run in zip(weights, runs, strict=True):
        cost_s = route_costs_s[run]
        is_cheapest = (cost_s == pool.least(cost_s)) & ~pool.is_human
        by_interval: Floats = is_cheapest * volume * (pool.totals(shares * cost_s) - cost_s)
        saving = np.maximum(saving, by_interval.sum(0))
        np.maximum(shares, _FIRST_SHARE * is_cheapest, out=shares)

    new = n_known + np.argsort(-saving[n_known:], kind="stable")
    new = new[saving[new] > 0]
    while True:
        kept = np.isin(np.arange(len(saving)), new) | (np.arange(len(saving)) < n_known)
        extended = replace(pool, shares=weights).taking(kept)
        if not len(new) or builder.has_room_for(extended):
            return extended
        new = new[: int(_FEWER * len(new))]


def _candidates(run: Run, costs: TimedCosts) -> RouteSet:
    """The cheapest of the routes that the fleet may use, or all of those if they are listed."""
    problem, demand = run.builder.problem, run.builder.demand
    if problem.routes != "generated":
        return problem.route_set
    return cheapest_routes(problem.graph, costs, demand.sample_times_s(demand.slices_per_interval))
