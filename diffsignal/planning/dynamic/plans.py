"""Plans through time: fitting a user's to a problem, and today's."""

from dataclasses import replace

import numpy as np

from diffsignal.core.errors import InputError, warn
from diffsignal.network import DynamicPlan, Plan, RouteFlows, RouteSet
from diffsignal.planning.dynamic.demand import TimedDemand
from diffsignal.planning.given_plans import checked
from diffsignal.routing.assignment import Assignment
from diffsignal.signals.changes import check_changes


def mean_plan(plan: Plan | DynamicPlan) -> Plan:
    """The first interval's timings, with the mean flows of all."""
    if isinstance(plan, Plan):
        return plan
    flows = [interval.flows for interval in plan.intervals if interval.flows]
    if not flows:
        return plan.intervals[0]
    joined = RouteFlows.join(flows)
    total = joined.among(*RouteSet.of([], []).extended(joined.routes))
    mean = RouteFlows(total.routes, total.automated / len(flows), total.human / len(flows))
    return replace(plan.intervals[0], flows=mean)


def fitted(demand: TimedDemand, plan: Plan | DynamicPlan) -> tuple[list[Plan], Assignment | None]:
    """Checked timings for each of the problem's intervals, and the plan's route shares, if any.

    A static plan holds all through. Given routes are always those of the input.
    """
    problem, count = demand.problem, demand.n_intervals
    mean = checked(problem, mean_plan(plan))
    timings, flows = [mean] * count, [mean.flows] * count
    if isinstance(plan, DynamicPlan):
        intervals = _in_intervals(demand, plan)
        timings = [checked(problem, replace(one, flows=None)) for one in intervals]
        flows = [one.flows or mean.flows for one in intervals]
        check_changes(problem.rules, timings)
    if demand.given and (problem.routes == "given" or mean.flows is problem.network.given):
        flows = [*demand.given]
    elif mean.flows is None:
        return timings, None
    return timings, Assignment.of(flows, demand.part)  # type: ignore[arg-type]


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
    """Today's timings. Those that the input switches by time of day change at the nearest interval."""
    problem = demand.problem
    today, network = problem.current_plan(), problem.network
    if problem.today or not any(junction.switches for junction in network.junctions):
        return today
    intervals, offset_s = [], today.offsets_s.copy()
    for middle_s in demand.sample_times_s(1):
        greens_s = [junction.greens_at(middle_s) for junction in network.junctions]
        cycle_s = np.array([j.program.cycle_s(g) for j, g in zip(network.junctions, greens_s, strict=True)])
        intervals.append(replace(today, cycle_s=cycle_s, green_s=np.concatenate(greens_s), flows=None))
        offset_s[cycle_s != intervals[0].cycle_s] = np.nan  # With another cycle it keeps no step.
    offsets = None if today.offset_s is None else offset_s
    flows = demand.given or [None] * len(intervals)
    timed = zip(intervals, flows, strict=True)
    return DynamicPlan([replace(p, offset_s=offsets, flows=f) for p, f in timed], demand.interval_s)
