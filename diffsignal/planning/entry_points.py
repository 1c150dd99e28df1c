"""The functions that take any problem, and pass it to its own model's."""

from collections.abc import Callable
from typing import Any

from diffsignal.network import DynamicPlan, Plan
from diffsignal.planning import evaluate as static_evaluation
from diffsignal.planning import solve as static_search
from diffsignal.planning.dynamic import solve as through_time
from diffsignal.planning.problem import Problem
from diffsignal.planning.search.multistart import Progress
from diffsignal.planning.solver import Solver


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    progress: Callable[[Progress], None] = lambda _: None,
) -> Any:
    """The best plan of a multi-start search: a `Solution`, or with `dynamics` a `DynamicSolution`.

    Check its `feasible` and `status`.

    Args:
        problem: What to optimise.
        solver: How to search. At its time limit, or on Ctrl-C, the best plan so far is returned.
        progress: Called after each round of steps.

    Raises:
        InfeasibleError: The demand provably cannot fit under the saturation limit.
        GridlockError: With `dynamics`, the network empties under no plan that was found.
        InputError: A user's cost was NaN, infinite or negative.
    """
    if problem.is_dynamic:
        return through_time.solve(problem, solver or Solver(), progress)
    return static_search.solve(problem, solver, progress=progress)


def evaluate(problem: Problem, plan: Plan | DynamicPlan, solver: Solver | None = None) -> Any:
    """What a plan costs, as `solve` gives it. Its route shares carry over to the problem's demand.

    A plan without routes gets the best ones for its timings, and drivers or operators who are not
    in equilibrium settle first. An overloaded plan is not an error: it has `feasible` false.

    Args:
        problem: The network, demand and costs.
        plan: The timings, and perhaps the routes. With `dynamics`, a `Plan` holds all through.
        solver: For solving the routes, where that is needed.

    Raises:
        GridlockError: With `dynamics`, the network never empties.
    """
    if problem.is_dynamic:
        return through_time.evaluate(problem, plan, solver or Solver())
    return static_evaluation.evaluate(problem, plan, solver)  # type: ignore[arg-type]
