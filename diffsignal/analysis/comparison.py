"""What a plan saves on current practice, and how much of that is due to its signals."""

from dataclasses import replace

from diffsignal.config.settings import ALL_BUT_ROUTES
from diffsignal.core.errors import InputError, warn
from diffsignal.core.interrupts import Stop
from diffsignal.network import Plan
from diffsignal.optim import Newton
from diffsignal.planning import Solution, Solver
from diffsignal.planning.results.measure import measure_plan
from diffsignal.planning.results.records import Baseline, Comparison
from diffsignal.planning.solve import solve


def compare(
    solution: Solution, today: Plan | None = None, time_limit_s: float | None = None
) -> Solution:
    """The solution with its `comparison`.

    In current practice all drivers choose their own routes, and each junction is retimed for its
    own flows until both settle, as in Allsop and Charlesworth (1977).

    Args:
        solution: The plan to compare.
        today: Timings that the signals keep instead. By default the problem's `today`, if any.
        time_limit_s: For the whole comparison, which is left out with a warning if it runs out.
            By default it is that of the solution's solver.
    """
    solution.problem.check_static("compare")
    today = today or solution.problem.today
    if solution.problem.routes == "given":
        problem = replace(solution.problem, today=today)
        if not problem.knows_today:
            raise InputError(
                "With fixed routes, comparing needs today's timings: baseline.timings."
            )
        return before_and_after(replace(solution, problem=problem, baseline=None))
    limit_s = solution.solver.time_limit_s if time_limit_s is None else time_limit_s
    stop = Stop(limit_s)
    selfish = solution.problem.with_drivers_alone()
    local = Solver(
        optimizer=Newton(momentum=False),
        anticipate=False,
        starts=1,
        freeze=("variables",),
        tolerance=solution.solver.tolerance,
    )

    def settled(timings: Plan | None) -> Solution:
        timed = local.replace(time_limit_s=max(stop.remaining_s, 1e-3))
        if timings is None:
            return solve(selfish.uncoordinated(), timed)  # Retimed one by one, they keep no step.
        plan = replace(timings, flows=solution.flows)
        return solve(selfish, timed.replace(freeze=ALL_BUT_ROUTES, initial_plans=(plan,)))

    stages: list[Solution] = []
    for timings in [today, solution.plan] if solution.problem.automated_share else [today]:
        if stop() or (stage := settled(timings)).status == "time_limit":
            warn("The time limit left too little for the comparison. Raise solver.time_limit_s.")
            return solution
        if stage.run["interrupted"]:
            return replace(solution, run={**solution.run, "interrupted": True})
        stages.append(stage)
    before, signals_only, *_ = *stages, solution
    if not all(stage.converged for stage in stages):
        warn("Drivers and signals had not settled in the comparison, so it is approximate.")
    comparison = Comparison(
        "current practice" if today is None else "existing timings",
        before.total_travel_time_h,
        before.max_saturation,
        before.total_travel_time_h - signals_only.total_travel_time_h,
        signals_only.total_travel_time_h - solution.total_travel_time_h,
    )
    return replace(
        solution,
        comparison=comparison,
        baseline=Baseline(before.plan, before.measures) if today else None,
    )


def before_and_after(solution: Solution) -> Solution:
    """The solution with a `comparison` to its `before`."""
    before = solution.before
    assert before is not None
    retimed = measure_plan(solution.problem, replace(solution.plan, flows=before.plan.flows))
    comparison = Comparison(
        "existing timings",
        before.measures.travel_time_h,
        float(before.measures.group_saturation.max(initial=0)),
        before.measures.travel_time_h - retimed.travel_time_h,
        retimed.travel_time_h - solution.total_travel_time_h,
    )
    return replace(solution, comparison=comparison, baseline=before)
