"""Finding a plan: choose the starts, search from them, round the timings, and route for those."""

import platform
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from diffsignal.config.settings import ALL_BUT_ROUTES, TIMINGS
from diffsignal.core.arrays import Floats, sum_by
from diffsignal.core.devices import usable_devices
from diffsignal.core.errors import InfeasibleError, warn
from diffsignal.core.interrupts import stopping_after
from diffsignal.network import Grouping, Plan
from diffsignal.planning.checks import check_before_solving
from diffsignal.planning.detour_cap.search import best_within_cap
from diffsignal.planning.given_plans import checked, given_starts, todays_start
from diffsignal.planning.joint import JointProblem
from diffsignal.planning.problem import Problem
from diffsignal.planning.results.measure import compiling_measure
from diffsignal.planning.results.solution import Solution
from diffsignal.planning.risk import weights_at
from diffsignal.planning.search.mixed_fleet import fleet_reassignment, starts_from_all_automated
from diffsignal.planning.search.multistart import Found, Progress, Watch, search
from diffsignal.planning.search.phase_order import in_better_order
from diffsignal.planning.search.space import SearchSpace
from diffsignal.planning.solver import Solver
from diffsignal.signals.actuation import with_actuation
from diffsignal.signals.offsets import with_standing_offsets, with_whole_offsets
from diffsignal.signals.programs import limited_programs
from diffsignal.signals.rounding import rounded

# Today's timings get routes of their own if, before that, they cost at most this times the best.
_NEAR = 1.02
# The shares of the delay at signals for which a system is broken up, and an order is changed.
_CLEAR_GAIN, _WORTHWHILE_GAIN = 0.03, 0.002


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    progress: Callable[[Progress], None] = lambda _: None,
) -> Solution:
    """The static model's part of `entry_points.solve`."""
    return solve_jointly(JointProblem.of(problem), solver or Solver(), progress)[0]


def solve_jointly(
    joint: JointProblem, solver: Solver, progress: Callable[[Progress], None]
) -> list[Solution]:
    """A solution for each period, all with the same timings."""
    began, problem = time.perf_counter(), joint.shared
    if problem.signals.coordinate == "auto" and problem.coordinated and not solver.knows_offsets:
        warn("The parameterisation has no offsets, so the signals are not coordinated.")
        joint = joint.changed(Problem.uncoordinated)
    check_before_solving(joint.shared, solver)
    given = given_starts(joint, solver)

    with stopping_after(solver.time_limit_s) as stop, compiling_measure(joint.problems[0]):
        single_operator, silent = None, Watch(stop)
        if problem.variables and "variables" not in solver.freeze:
            # First solve with them as they are today, so that the result is no worse than that.
            held = solver.replace(freeze=(*solver.freeze, "variables"))
            given = [*given, _optimum(joint, held, given, silent).plan]
        all_frozen = {"routes", *TIMINGS} <= set(solver.freeze)
        if len(problem.operators or ()) > 1 and not all_frozen:
            # First solve with one operator. That shows what competition loses, and is a good start.
            unrounded = _optimum(joint.with_fleet(operators=None), solver, given, silent)
            single_operator = _round_and_reroute(unrounded, solver, silent)
        unrounded = _optimum(joint, solver, given, Watch(stop, progress), single_operator)
        unrounded = _regrouped(unrounded, solver, silent)
        unrounded = _reordered(unrounded, solver, silent)
        found = _round_and_reroute(unrounded, solver, silent)
        found = _unless_today_is_better(found, solver, silent)

    run = run_record(began) | {"interrupted": stop.interrupted}
    solutions = _solutions(found, solver, run)
    if single_operator is None:
        return solutions
    hours = [period.total_travel_time_h for period in single_operator.periods]
    return [replace(s, single_operator_h=h) for s, h in zip(solutions, hours, strict=True)]


def _optimum(
    joint: JointProblem,
    solver: Solver,
    given: list[Plan],
    watch: Watch,
    single_operator: Found | None = None,
    grouping: Grouping | None = None,
) -> Found:
    """The best plan from the given starts and the solver's own, before any rounding."""
    space = SearchSpace(joint, given, solver.freeze, grouping)
    count = max(solver.starts or space.default_starts, len(given))
    n_spare = count - len(given)
    if single_operator and n_spare:
        plans = [*given, single_operator.plan]
    else:
        plans = given + starts_from_all_automated(space, solver, n_spare, watch)
    last_move = fleet_reassignment(space, solver)
    found = search(space, solver.replace(starts=max(count, len(plans))), plans, watch, last_move)
    return best_within_cap(found, solver, given, watch)


def _regrouped(found: Found, solver: Solver, watch: Watch) -> Found:
    """The best plan with today's coordinated systems broken up, if that is clearly better."""
    space = found.space
    if space.broken_up is None or watch.stop():
        return found
    other = _optimum(space.joint, solver, [*space.given], watch, grouping=space.broken_up)
    return _better(found, other, "regrouping", _CLEAR_GAIN)


def _reordered(found: Found, solver: Solver, watch: Watch) -> Found:
    """The best plan with other leads and lags, if the settings ask for that and it is better."""
    space, is_free = found.space, {"splits", "offsets"}.isdisjoint(solver.freeze)
    if space.rules.settings.phase_order == "keep" or not is_free or watch.stop():
        return found
    if (plan := in_better_order(found, np.random.default_rng(solver.seed))) is None:
        return found
    other = _optimum(space.joint, solver, [plan], watch, grouping=space.rules.grouping)
    is_safe = not any(fault.is_new for period in other.periods for fault in period.safety_faults)
    return _better(found, other, "phase_order", _WORTHWHILE_GAIN) if is_safe else found


def _better(found: Found, other: Found, change: str, least_share: float) -> Found:
    """`other`, with its gain on record, if it saves this share of the delay at the signals."""
    gain_h = found.objective_h - other.objective_h
    is_enough = 3600 * gain_h > least_share * found.junction_delays_s.sum()
    if other.feasible and (is_enough or not found.feasible):
        return replace(other, gains_h={**found.gains_h, change: gain_h})
    return found


def _round_and_reroute(found: Found, solver: Solver, watch: Watch) -> Found:
    """With timings that a controller can run, and the routes that suit those."""
    plan = _rounded_plan(found, solver)
    if plan is None and found.space.joint.reduction:  # It has neglected the periods of no weight.
        plan = found.plan
    return found if plan is None else _retimed(found, plan, solver, watch)


def _unless_today_is_better(found: Found, solver: Solver, watch: Watch) -> Found:
    """Today's timings, if the limits allow them and they cost less.

    A descent from them can end worse, since its junctions are regrouped and its greens rounded.
    """
    space, today = found.space, todays_start(found.space.joint)
    if today is None or not space.joint.shared.network.junctions:
        return found
    if space.base_plan.position is not None and set(TIMINGS) & set(solver.freeze):
        return found
    today = replace(
        today,
        flows=found.plan.flows if "routes" in solver.freeze else today.flows or found.plan.flows,
        variables=found.plan.variables,
    )
    rules = space.joint.shared.rules
    exact = limited_programs(space.joint.shared.network, rules.settings, unit_s=None)
    if not replace(rules, programs=exact).frozen(space.base_plan, solver.freeze).allows(today):
        return found
    if found.feasible and replace(found, plan=today).objective_h > _NEAR * found.objective_h > 0:
        return found
    routed = _retimed(found, today, solver, watch)
    kept = replace(routed, plan=replace(today, flows=routed.plan.flows), gains_h={})
    is_better = kept.feasible and (not found.feasible or kept.objective_h < found.objective_h)
    return kept if is_better else found


def _retimed(found: Found, plan: Plan, solver: Solver, watch: Watch) -> Found:
    """The search's result with the timings of `plan`, and the best routes for them."""
    joint = replace(found.space.joint, reduction=None)
    if joint.shared.routes == "given":
        return replace(found, plan=plan)
    locked = solver.replace(freeze=(*solver.freeze, *ALL_BUT_ROUTES), starts=1)
    try:
        routed = _optimum(joint, locked, [plan], watch)
    except InfeasibleError:  # Rounding has pushed the plan over the saturation limit.
        routed = _optimum(joint.changed(Problem.unlimited), locked, [plan], watch)
    status = routed.status if found.status == "converged" else found.status
    gap = max(routed.relative_gap, found.relative_gap)
    return replace(
        found, plan=routed.plan, status=status, relative_gap=gap, limit_price=routed.limit_price
    )


def _rounded_plan(found: Found, solver: Solver) -> Plan | None:
    """None if no rounding is asked for, the timings are frozen, or the plan is infeasible."""
    joint, rules, plan = found.space.joint, found.space.rules, found.plan
    free_offsets = joint.shared.coordinated and "offsets" not in solver.freeze
    if rules.round_s is None or not rules.programs:
        return None
    if solver.freezes_greens:
        if not free_offsets or plan.offset_s is None:
            return None
        plan = with_whole_offsets(rules, plan)
    elif found.feasible:
        if joint.reduction:
            costs_s = 3600 * np.array([period.objective_h for period in found.periods])
            weights = weights_at(joint.reduction, costs_s, np.array(joint.weights))
            joint = replace(joint, weights=weights.tolist())
        plan = rounded(rules, plan, lambda trial: _delays_and_overloads(joint, trial))
    else:
        return None
    return with_standing_offsets(rules, joint.shared.streets, plan) if free_offsets else plan


def _delays_and_overloads(joint: JointProblem, plan: Plan) -> Floats:
    """For each junction: its weighted delay, and its lane groups over the saturation limit."""
    totals, limit = np.zeros((2, len(plan.cycle_s))), joint.shared.signals.max_saturation or np.inf
    for weight, period in zip(joint.weights, joint.costed(plan), strict=True):
        junction = period.problem.lane_groups.group_junction
        overloaded = (period.measures.group_saturation > limit).astype(float)
        totals[0] += weight * period.junction_delays_s
        totals[1] += sum_by(junction.positions, overloaded, junction.size)
    return totals


def _solutions(found: Found, solver: Solver, run: dict[str, Any]) -> list[Solution]:
    """A solution for each period. Each actuated phase gets its minimum and maximum green here."""
    problem, first = found.space.joint.shared, found.space.joint.problems[0]
    timings = found.plan
    if solver.freezes_greens and problem.rules.actuated.any():
        timings = checked(problem, (*solver.initial_plans, first.current_plan())[0])
    actuated = with_actuation(problem.rules, timings)
    ending = found.status, found.relative_gap, solver, found.starts, run
    solutions = []
    for period, limit_price in zip(found.periods, found.limit_prices, strict=True):
        plan = replace(
            period.plan, min_green_s=actuated.min_green_s, max_green_s=actuated.max_green_s
        )
        solution = Solution(period.problem, plan, period.measures, *ending, limit_price)
        solutions.append(replace(solution, gains_h=found.gains_h))
    return solutions


def run_record(began: float) -> dict[str, Any]:
    """The versions and the device, and the time since `began` by `time.perf_counter`."""
    versions = {name: sys.modules[name].__version__ for name in ("jax", "numpy", "scipy")}
    versions |= {name: version(name) for name in ("optax", "diffsignal")}
    versions["python"] = platform.python_version()
    elapsed_s = {"solve": time.perf_counter() - began}
    device = usable_devices()[0].device_kind
    return {"versions": versions, "device": device, "elapsed_s": elapsed_s}
