"""Plans through time: fitting a user's to a problem, and today's."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np

from diffsignal.core.arrays import sum_by
from diffsignal.core.errors import InputError, warn
from diffsignal.network import DynamicPlan, Plan, RouteFlows, RouteSet
from diffsignal.planning.dynamic.demand import TimedDemand
from diffsignal.planning.given_plans import checked
from diffsignal.routing.assignment import Assignment
from diffsignal.signals.changes import check_changes


def mean_flows(flows: RouteFlows | DynamicPlan) -> RouteFlows:
    """Over all intervals. A plan must have routes."""
    if isinstance(flows, RouteFlows):
        return flows
    parts = [interval.flows for interval in flows.intervals if interval.flows]
    joined = RouteFlows.join(parts)
    total = joined.among(*RouteSet.of([], []).extended(joined.routes))
    return RouteFlows(total.routes, total.automated / len(parts), total.human / len(parts))


def mean_plan(plan: Plan | DynamicPlan) -> Plan:
    """The first interval's timings, with the mean flows of all."""
    if isinstance(plan, Plan):
        return plan
    has_routes = any(interval.flows for interval in plan.intervals)
    return replace(plan.intervals[0], flows=mean_flows(plan) if has_routes else None)


def fitted(demand: TimedDemand, plan: Plan | DynamicPlan) -> tuple[list[Plan], Assignment | None]:
    """Checked timings for each of the problem's intervals, and the plan's route shares, if any.

    A static plan holds all through.
    """
    problem, mean = demand.problem, mean_plan(plan)
    timings = [checked(problem, replace(mean, flows=None))] * demand.n_intervals
    if isinstance(plan, DynamicPlan):
        timings = [
            checked(problem, replace(one, flows=None)) for one in _in_intervals(demand, plan)
        ]
        check_changes(problem.rules, timings)
    flows = problem.network.given if problem.routes == "given" else mean.flows
    if flows is None:
        return timings, None
    return timings, assignment_of(demand, plan if isinstance(plan, DynamicPlan) else flows)


def assignment_of(demand: TimedDemand, flows: RouteFlows | DynamicPlan) -> Assignment:
    """The shares in each of the problem's intervals. The input's routes keep their times."""
    problem = demand.problem
    if demand.given and (problem.routes == "given" or flows is problem.network.given):
        return Assignment.of(demand.given, demand.part)
    by_interval = [mean := mean_flows(flows)] * demand.n_intervals
    if isinstance(flows, DynamicPlan):
        by_interval = [interval.flows or mean for interval in _in_intervals(demand, flows)]
    has_trips = demand.volume.sum(0) > 0
    routed = sum_by(mean.routes.pair, mean.total, len(has_trips)) > 0
    for pair in np.flatnonzero(has_trips & ~routed)[:1]:
        raise InputError(
            f"The plan has no route with any flow for {problem.network.pair_name(pair)}."
        )
    return Assignment.of(by_interval, demand.part)


def plan_of(
    demand: TimedDemand, timings: Sequence[Plan], assignment: Assignment | None
) -> DynamicPlan:
    """The inverse of `fitted`."""
    flows = assignment.flows(demand.by_chooser) if assignment else [None] * len(timings)
    intervals = [replace(plan, flows=part) for plan, part in zip(timings, flows, strict=True)]
    return DynamicPlan(intervals, demand.interval_s)


def _in_intervals(demand: TimedDemand, plan: DynamicPlan) -> list[Plan]:
    """The part of the plan that holds in each of the problem's intervals."""
    ratio = plan.interval_s / demand.interval_s
    if len(plan.intervals) > 1 and not (ratio > 0.5 and np.isclose(ratio, round(ratio))):
        raise InputError(
            f"The plan changes every {plan.interval_s:g} s, but dynamics.interval_s is "
            f"{demand.interval_s:g} s. Set it to that, or to a whole fraction of that."
        )
    position = np.arange(demand.n_intervals) // max(round(ratio), 1)
    if len(plan.intervals) > position[-1] + 1:
        end_s = demand.n_intervals * demand.interval_s
        warn(f"The demand ends at {end_s:g} s, so the plan's later intervals are not used.")
    return [plan.intervals[i] for i in position.clip(max=len(plan.intervals) - 1)]


def todays_plan(demand: TimedDemand) -> Plan | DynamicPlan:
    """Today's timings. Switches by time of day are moved to the nearest interval."""
    problem = demand.problem
    today, network = problem.current_plan(), problem.network
    if problem.today or not any(junction.switches for junction in network.junctions):
        return today
    intervals, offset_s = [], today.offsets_s.copy()
    for middle_s in demand.sample_times_s(1):
        greens_s = [junction.greens_at(middle_s) for junction in network.junctions]
        cycle_s = np.array(
            [j.program.cycle_s(g) for j, g in zip(network.junctions, greens_s, strict=True)]
        )
        intervals.append(
            replace(today, cycle_s=cycle_s, green_s=np.concatenate(greens_s), flows=None)
        )
        offset_s[cycle_s != intervals[0].cycle_s] = np.nan  # With another cycle it keeps no step.
    offsets = None if today.offset_s is None else offset_s
    timed = zip(intervals, demand.given or repeat(None), strict=False)
    return DynamicPlan([replace(p, offset_s=offsets, flows=f) for p, f in timed], demand.interval_s)
