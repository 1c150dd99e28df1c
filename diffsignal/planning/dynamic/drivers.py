"""Human drivers, who take the quickest route for their interval of departure."""

from dataclasses import replace

import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.interrupts import Stop
from diffsignal.planning.dynamic.run import Run
from diffsignal.routing.assignment import Assignment
from diffsignal.routing.time_dependent import cheapest_routes

SETTLED_GAP = 2e-3
"""A dynamic equilibrium does not close as a static one does, so drivers stop at this gap."""

_RUNS_BETWEEN_SEARCHES = 10
_MOST_SEARCHES, _MOST_IDLE_SEARCHES = 15, 2
# A route that is 1 % dearer than the cheapest first loses this many percent of its drivers.
_FIRST_RESPONSE = 1.0
_LARGEST_MOVE = 0.5
_LEAST_SHARE = 1e-4


def drivers_gap(run: Run) -> float:
    """The part of their cost that drivers would save on their cheapest routes, known or not."""
    return _with_cheapest_routes(run)[2] if run.assignment.is_human.any() else 0.0


def settled(run: Run, stop: Stop) -> Run:
    """The run in which drivers are nearest to equilibrium. The fleet keeps its routes."""
    if not run.assignment.is_human.any():
        return run
    best, least_gap, idle = run, np.inf, 0
    response = np.full((len(run.timings), run.builder.demand.part.size), _FIRST_RESPONSE)
    for _ in range(_MOST_SEARCHES):
        assignment, cost_s, gap = _with_cheapest_routes(run)
        idle = 0 if gap < 0.9 * least_gap else idle + 1
        if gap < least_gap:
            best, least_gap = run, gap
        if least_gap <= SETTLED_GAP or idle > _MOST_IDLE_SEARCHES or stop():
            break
        last_move = np.zeros(cost_s.shape)
        for _ in range(_RUNS_BETWEEN_SEARCHES):
            chooser = assignment.choices.pair
            move = _move(assignment, cost_s, response[:, chooser])
            # Drivers who swing back respond less from now on, and those who go on respond more.
            goes_on = assignment.totals(move * last_move)
            response[:, chooser] *= np.select([goes_on < 0, goes_on > 0], [0.5, 1.2], 1.0)
            assignment, last_move = replace(assignment, shares=assignment.shares + move), move
            run = replace(run, assignment=assignment)
            cost_s = run.route_costs_s(run.paid)
        is_used = ~assignment.is_human | (assignment.shares.max(0) > _LEAST_SHARE)
        run = replace(run, assignment=assignment.taking(is_used))
    return best


def _move(assignment: Assignment, cost_s: Floats, response: Floats) -> Floats:
    """The change in the shares, as some drivers leave each dearer route for the cheapest."""
    excess = 1 - assignment.least(cost_s) / cost_s
    leaving = assignment.is_human * assignment.shares * np.minimum(response * excess, _LARGEST_MOVE)
    is_cheapest = 1.0 * (excess == 0)
    return is_cheapest * assignment.totals(leaving) / assignment.totals(is_cheapest) - leaving


def _with_cheapest_routes(run: Run) -> tuple[Assignment, Floats, float]:
    """The assignment with the routes that drivers lack, the cost of each, and the drivers' gap."""
    demand, known = run.builder.demand, len(run.assignment.choices)
    times_s = demand.sample_times_s(demand.slices_per_interval)
    found = cheapest_routes(run.builder.problem.graph, run.paid, times_s)
    assignment, _ = run.assignment.extended(found.renumbered(2 * found.pair + 1))
    cost_s = run.route_costs_s(run.paid, assignment)
    least_s = assignment.least(cost_s)
    flow = assignment.is_human * assignment.shares * demand.by_chooser[:, assignment.choices.pair]
    gap = float(1 - np.sum(flow * least_s) / np.sum(flow * cost_s))
    kept = (np.arange(cost_s.shape[1]) < known) | (cost_s == least_s).any(0)
    return assignment.taking(kept), cost_s[:, kept], max(gap, 0.0)
