"""Finding and costing a plan through time: begin from the static optimum, search, and round."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from diffsignal.config.settings import TIMINGS, Status
from diffsignal.core.errors import GridlockError, InfeasibleError
from diffsignal.core.interrupts import Stop, stopping_after
from diffsignal.network import DynamicPlan, Plan
from diffsignal.planning import evaluate as static_evaluation
from diffsignal.planning import solve as static_search
from diffsignal.planning.dynamic.checks import check_problem, check_solver
from diffsignal.planning.dynamic.drivers import SETTLED_GAP, settled
from diffsignal.planning.dynamic.measures import measures_of
from diffsignal.planning.dynamic.model_builder import ModelBuilder, without_dynamics
from diffsignal.planning.dynamic.plans import fitted, mean_plan, todays_plan
from diffsignal.planning.dynamic.run import Run
from diffsignal.planning.dynamic.search import Search
from diffsignal.planning.dynamic.solution import Alternative, DynamicSolution
from diffsignal.planning.dynamic.space import Space
from diffsignal.planning.problem import Problem
from diffsignal.planning.search.multistart import Progress, Watch
from diffsignal.planning.solver import Solver
from diffsignal.signals.actuation import with_actuation
from diffsignal.signals.offsets import with_standing_offsets
from diffsignal.signals.rounding import rounded


def solve(
    problem: Problem, solver: Solver, progress: Callable[[Progress], None]
) -> DynamicSolution:
    """The best plan that is found. In this model it costs no more than the static optimum."""
    began = time.perf_counter()
    check_problem(problem)
    check_solver(problem, solver)
    builder = ModelBuilder(problem)
    with stopping_after(solver.time_limit_s) as stop:
        static_plans = static_optima(builder, solver, stop)
        firsts = [run_of(builder, plan) for plan in static_plans]
        firsts += [
            _allowed(run_of(builder, plan), solver) for plan in _other_starts(builder, solver)
        ]
        if problem.routes != "given" and "routes" not in solver.freeze:
            builder.make_room([run.assignment for run in firsts])
        firsts = [settled(run, stop) for run in firsts]

        search = Search(min(firsts, key=lambda run: run.objective_h), solver, Watch(stop, progress))
        search.run()
        # Runs compare fairly only once they have emptied.
        finals = list(
            map(_emptied, [settled(_rounded(search.space, search.best, solver), stop), *firsts])
        )
        emptied = [final for final in finals if isinstance(final, Run)]
        if not emptied:
            raise finals[0]  # type: ignore[misc]
        gap = float(search.starts.relative_gap.min()) if search.starts else np.nan
        best = min(emptied, key=lambda run: run.objective_h)
        solution = _solution(best, search.status, gap, solver)
        static_plan = _alternative(finals[1]) if static_plans else None
    run = static_search.run_record(began) | {"interrupted": stop.interrupted}
    return replace(solution, starts=search.starts, run=run, static_plan=static_plan)


def evaluate(problem: Problem, plan: Plan | DynamicPlan, solver: Solver) -> DynamicSolution:
    """What a plan costs. One without routes gets the best ones for its timings."""
    began = time.perf_counter()
    check_problem(problem)
    builder = ModelBuilder(problem)
    if fitted(builder.demand, plan)[1] is None and problem.automated_share > 0:
        routed = solve(
            problem, solver.replace(freeze=TIMINGS, initial_plans=(plan,)), lambda _: None
        )
        return replace(routed, solver=solver, starts=None)
    run = settled(run_of(builder, plan), Stop(solver.time_limit_s)).until_empty()
    solution = _solution(run, "converged", np.nan, solver)
    if problem.has_followers:
        status = "converged" if solution.human_gap <= SETTLED_GAP else "stalled"
        solution = replace(solution, status=status, relative_gap=solution.human_gap)  # type: ignore[arg-type]
    return replace(solution, run=static_search.run_record(began))


def with_today(solution: DynamicSolution) -> DynamicSolution:
    """With the cost of today's timings, on the input's routes or else on drivers' own."""
    problem = solution.problem
    builder = ModelBuilder(problem if problem.network.given else problem.with_drivers_alone())
    run = run_of(builder, todays_plan(builder.demand))
    return replace(solution, today=_alternative(_emptied(settled(run, Stop(None)))))


def static_optima(builder: ModelBuilder, solver: Solver, stop: Stop) -> list[Plan]:
    """For the problem's own demand and for its busiest interval. None if a given plan is kept."""
    if solver.freeze and solver.initial_plans:
        return []
    static, peak = without_dynamics(builder.problem), builder.demand.scale.max()
    problems = [static]
    if not (solver.freeze or np.isclose(peak, 1, rtol=0.1)):
        problems.append(replace(static, network=static.network.scaled(peak)))
    plans = []
    for problem in problems:
        # Half of any time limit is kept for the search through time.
        limit_s = solver.time_limit_s and max(stop.remaining_s / 2, 1e-3)
        plain = Solver(seed=solver.seed, freeze=solver.freeze, time_limit_s=limit_s)
        try:
            plans.append(static_search.solve(problem, plain).plan)
        except InfeasibleError:
            plans.append(static_search.solve(problem.unlimited(), plain).plan)
    return plans


def run_of(builder: ModelBuilder, plan: Plan | DynamicPlan) -> Run:
    """A plan that has no routes gets those that suit its timings in the static model."""
    timings, assignment = fitted(builder.demand, plan)
    if assignment is None:
        static = without_dynamics(builder.problem).unlimited()
        routed = static_evaluation.evaluate(static, mean_plan(plan), Solver(starts=1)).plan
        assignment = fitted(builder.demand, routed)[1]
    assert assignment is not None
    return Run(builder, timings, assignment)


def _other_starts(builder: ModelBuilder, solver: Solver) -> list[Plan | DynamicPlan]:
    """The user's plans and today's, or only the first of the user's if a part of it is frozen."""
    if solver.freeze:
        return list(solver.initial_plans[:1])
    today = [todays_plan(builder.demand)] if builder.problem.knows_today else []
    return [*solver.initial_plans, *today]


def _allowed(run: Run, solver: Solver) -> Run:
    """A run that may be the result: this one, or else the nearest within the limits."""
    space = Space(run, solver.freeze)
    run = space.with_allowed_routes(run)
    if space.allows(run.timings):
        return run
    return _rounded(space, replace(run, timings=space.projected(run.timings)), solver)


def _rounded(space: Space, run: Run, solver: Solver) -> Run:
    """With timings that a controller can run."""
    rules, problem = space.rules, run.builder.problem
    if rules.round_s is None or not rules.programs or solver.freezes_greens:
        return run
    timings = [rounded(rules, plan) for plan in run.timings]
    first = timings[0]
    if problem.coordinated and "offsets" not in solver.freeze:
        keeps_cycle = np.all([plan.cycle_s == first.cycle_s for plan in timings], 0)
        offset_s = with_standing_offsets(rules, problem.streets, first).offset_s
        first = replace(
            first, offset_s=None if offset_s is None else np.where(keeps_cycle, offset_s, np.nan)
        )
    timings = [with_actuation(rules, replace(plan, offset_s=first.offset_s)) for plan in timings]
    return replace(run, timings=timings)


def _solution(run: Run, status: Status, gap: float, solver: Solver) -> DynamicSolution:
    plan = run.plan
    return DynamicSolution(run.builder.problem, plan, measures_of(run, plan), status, gap, solver)


def _emptied(run: Run) -> Run | GridlockError:
    try:
        return run.until_empty()
    except GridlockError as error:
        return error


def _alternative(ended: Run | GridlockError) -> Alternative:
    if isinstance(ended, GridlockError):
        return Alternative(gridlock=ended.where)
    return Alternative(measures_of(ended, ended.plan))
