"""Costing a plan that is given."""

import time
from dataclasses import replace

import numpy as np

from diffsignal.config.settings import ALL_BUT_ROUTES
from diffsignal.core.errors import InfeasibleError
from diffsignal.network import Plan
from diffsignal.planning.given_plans import checked
from diffsignal.planning.problem import Problem
from diffsignal.planning.results.measure import measure_plan
from diffsignal.planning.results.solution import Solution
from diffsignal.planning.solve import run_record, solve
from diffsignal.planning.solver import Solver
from diffsignal.signals.offsets import with_standing_offsets


def evaluate(problem: Problem, plan: Plan, solver: Solver | None = None) -> Solution:
    """The static model's part of `entry_points.evaluate`."""
    began, solver = time.perf_counter(), solver or Solver()
    plan = checked(problem, plan)
    if problem.coordinated and any(program.has_rings for program in problem.ranges):
        # The file that is written has an offset for every controller.
        plan = with_standing_offsets(problem.rules, problem.streets, plan)
    if plan.flows is None:
        operators_route = bool(problem.operators) and problem.has_followers
        city_routes = problem.automated_share > 0 and not operators_route
        return _with_routes(problem, plan, solver, city_routes)
    measures, run = measure_plan(problem, plan), run_record(began)
    solution = Solution(problem, plan, measures, "converged", np.nan, solver, run=run)
    if problem.has_followers and solution.settled:
        return replace(solution, relative_gap=solution.followers_gap)
    if problem.has_followers or not solution.has_the_problems_classes:
        return _with_routes(problem, plan, solver, city_routes=False)
    gap = solution.route_gap
    return replace(solution, converged=gap <= solver.tolerance, relative_gap=gap)  # type: ignore[call-arg]


def _with_routes(problem: Problem, plan: Plan, solver: Solver, city_routes: bool) -> Solution:
    """With the followers settled, and the fleet on its best routes if the city routes it."""
    # With the timings locked, only a fleet among human drivers has local optima.
    starts = solver.starts if city_routes and problem.automated_share < 1 else 1
    freeze = ALL_BUT_ROUTES if city_routes else ("routes", *ALL_BUT_ROUTES)
    routing = solver.replace(freeze=freeze, initial_plans=(plan,), starts=starts)
    try:
        routed = solve(problem if city_routes else problem.unlimited(), routing)
    except InfeasibleError:
        routed = solve(problem.unlimited(), routing)
    plan = replace(plan, flows=routed.flows)
    return replace(routed, problem=problem, plan=plan, solver=solver, starts=None)
