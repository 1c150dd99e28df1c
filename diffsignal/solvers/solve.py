"""The two entry points: find a plan, and cost one."""

import platform
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from diffsignal.arrays import sum_by
from diffsignal.errors import InfeasibleError
from diffsignal.measure import measure_plan
from diffsignal.plan import Plan
from diffsignal.problem import Problem
from diffsignal.solution import Solution
from diffsignal.solvers.feasibility import cheapest_routes
from diffsignal.solvers.given_plans import checked, equal_shares, on_listed_routes
from diffsignal.solvers.interrupts import stopping_after
from diffsignal.solvers.reduction import reduce_problem
from diffsignal.solvers.rounding import in_whole_seconds
from diffsignal.solvers.search import Progress, Watch, search
from diffsignal.solvers.solver import Solver
from diffsignal.solvers.starts import base_plan, default_count, leading_the_drivers

_EQUILIBRIUM_GAP = 1e-5


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    progress: Callable[[Progress], None] = lambda _: None,
) -> Solution:
    """The best plan of a multi-start search.

    Raises `InfeasibleError` if the demand provably cannot fit. At the time limit or on Ctrl-C it
    returns the best so far, so check `feasible` and `converged`.
    """
    began, solver = time.perf_counter(), solver or Solver()
    with stopping_after(solver.time_limit_s) as stop:
        solution = _solve(problem, solver, Watch(stop, progress))
    return replace(solution, run=_run_record(began) | {"interrupted": stop.interrupted})


def _solve(problem: Problem, solver: Solver, watch: Watch) -> Solution:
    plans = [checked(problem, plan) for plan in solver.initial_plans]
    if problem.routes in ("efficient", "all"):
        plans = [on_listed_routes(problem, plan) for plan in plans]
    own_programs = problem.network.source is not None
    if own_programs and len(plans) < (solver.starts or np.inf):
        plans.append(checked(problem, problem.current_plan()))
    held, freeze = plans[0] if plans else base_plan(problem), solver.freeze
    if problem.routes == "given":
        held, freeze = replace(held, flows=problem.network.given), (*freeze, "routes")
    if "routes" in freeze and held.flows is None:
        held = replace(held, flows=equal_shares(problem))
    reduction = reduce_problem(problem, held, freeze)
    count = max(solver.starts or default_count(reduction.problem), len(plans))
    if problem.automated_share < 1 and "routes" not in freeze and count >= len(plans) + 4:
        plans += _from_the_system_optimum(problem, solver, watch)
    reduced = solver.replace(initial_plans=tuple(map(reduction.reduce, plans)), starts=count)
    starts = reduction.restore(search(reduction.problem, reduced, watch))

    order = starts.ranking()
    # Among equals, prefer a start that has converged.
    near = starts.objective_h[order] <= starts.objective_h[order[0]] * (1 + solver.tolerance)
    best = order[np.argmax(near & starts.converged[order])]
    plan = starts.plan(best)
    if own_programs and not {"splits", "cycles"} <= set(freeze) and starts.feasible[best]:
        # The routes have to suit the timings that will really run.
        rounded = in_whole_seconds(reduction.problem, reduction.reduce(plan))
        rounded = replace(rounded, flows=plan.flows)
        locked = solver.replace(
            freeze=(*freeze, "splits", "cycles"), initial_plans=(rounded,), starts=1
        )
        try:
            final = _solve(problem, locked, Watch(watch.stop))
        except InfeasibleError:
            final = _solve(problem.unlimited(), locked, Watch(watch.stop))
        converged = final.converged and bool(starts.converged[best])
        gap = max(final.relative_gap, float(starts.relative_gap[best]))
        return replace(
            final,
            problem=problem,
            converged=converged,
            relative_gap=gap,
            solver=solver,
            starts=starts,
        )
    return Solution(
        problem,
        plan,
        measure_plan(problem, plan),
        bool(starts.converged[best]),
        float(starts.relative_gap[best]),
        solver,
        starts,
        limit_price=starts.limit_price[[best]].toarray()[0],
    )


def _from_the_system_optimum(problem: Problem, solver: Solver, watch: Watch) -> list[Plan]:
    """Starts for a mixed fleet, from what full control would do."""
    ideal = replace(problem, automated_share=1.0)
    quick = Solver(
        starts=min(default_count(ideal), 8),
        seed=solver.seed,
        tolerance=max(solver.tolerance, 1e-5),
        freeze=solver.freeze,
        initial_plans=solver.initial_plans[:1],
    )
    try:
        optimum = _solve(ideal, quick, Watch(watch.stop))
    except InfeasibleError:  # Drivers are not confined to listed routes, so this proves nothing.
        return []
    share = problem.automated_share
    led = leading_the_drivers(optimum.flows, optimum.experienced_cost_s, share)
    return [optimum.plan] + ([replace(optimum.plan, flows=led)] if share else [])


def evaluate(problem: Problem, plan: Plan, solver: Solver | None = None) -> Solution:
    """What a plan costs. Its route shares carry over to the problem's demand.

    A plan without routes gets the best ones for its timings, and human drivers who are not in
    equilibrium settle first. An overloaded plan is not an error: it has `feasible` false.
    """
    began, solver = time.perf_counter(), solver or Solver()
    plan = checked(problem, plan)
    if plan.flows is None:
        return _with_routes(problem, plan, solver, ("splits", "cycles"))
    flows, network = plan.flows, problem.network
    measures = measure_plan(problem, plan)
    solution = Solution(problem, plan, measures, False, np.nan, solver, run=_run_record(began))
    if problem.automated_share < 1:
        humans = sum_by(flows.routes.pair, flows.human, network.n_pairs) / network.demand.volume
        in_proportion = np.allclose(humans[: network.n_free_pairs], 1 - problem.automated_share)
        if not (in_proportion and solution.human_gap <= _EQUILIBRIUM_GAP):
            return _with_routes(problem, plan, solver, ("routes", "splits", "cycles"))
        return replace(solution, converged=True, relative_gap=solution.human_gap)
    prices = np.maximum(measures.price, 0)
    cheapest = cheapest_routes(problem, prices)
    least = network.demand.volume[cheapest.pair] @ cheapest.costs(prices)
    gap = max(float(1 - least / np.maximum(measures.flow @ prices, 1e-30)), 0.0)
    return replace(solution, converged=gap <= solver.tolerance, relative_gap=gap)


def _with_routes(problem: Problem, plan: Plan, solver: Solver, freeze: tuple[str, ...]) -> Solution:
    # With the timings locked, only a fleet among human drivers has local optima.
    steers = problem.automated_share > 0 and "routes" not in freeze
    starts = solver.starts if steers and problem.automated_share < 1 else 1
    routing = solver.replace(freeze=freeze, initial_plans=(plan,), starts=starts)
    try:
        routed = solve(problem if steers else problem.unlimited(), routing)
    except InfeasibleError:
        routed = solve(problem.unlimited(), routing)
    plan = replace(plan, flows=routed.flows)
    return replace(routed, problem=problem, plan=plan, solver=solver, starts=None)


def _run_record(began: float) -> dict[str, Any]:
    versions = {name: sys.modules[name].__version__ for name in ("jax", "optax", "numpy", "scipy")}
    return {
        "versions": versions
        | {"diffsignal": version("diffsignal"), "python": platform.python_version()},
        "device": jax.local_devices()[0].device_kind,
        "elapsed_s": {"solve": time.perf_counter() - began},
    }
