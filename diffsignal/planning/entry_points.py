"""The functions that take any problem, and pass it to its own model's."""

from collections.abc import Callable
from typing import Any

from diffsignal.models.static.model import Softmax
from diffsignal.models.static.projection import Parameterisation
from diffsignal.network import DynamicPlan, Plan
from diffsignal.planning import differentiable as static_functions
from diffsignal.planning import evaluate as static_evaluation
from diffsignal.planning import solve as static_search
from diffsignal.planning.dynamic import solve as through_time
from diffsignal.planning.dynamic.checks import warn_of_unused_times
from diffsignal.planning.dynamic.differentiable import DifferentiableRun
from diffsignal.planning.dynamic.solution import DynamicSolution
from diffsignal.planning.problem import Problem
from diffsignal.planning.results.solution import Solution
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
    warn_of_unused_times(problem)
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
    warn_of_unused_times(problem)
    return static_evaluation.evaluate(problem, plan, solver)  # type: ignore[arg-type]


def differentiable(
    source: Problem | Solution | DynamicSolution, parameterisation: Parameterisation | None = None
) -> Any:
    """The model with its variables, for use under your own `jit`, `vmap` and `grad`.

    It is a `Differentiable`, or with `dynamics` a `DifferentiableRun`.

    Args:
        source: A problem, or a solution to start from. With generated routes, the variables are
            those of a few all-or-nothing loadings, and all that a solution's starts ended on.
        parameterisation: `Softmax()` by default, under which any parameters are allowed.
    """
    problem = source if isinstance(source, Problem) else source.problem
    if not problem.is_dynamic:
        return static_functions.differentiable(source, parameterisation)  # type: ignore[arg-type]
    if parameterisation not in (None, Softmax()):
        problem.check_static("a parameterisation")
    return DifferentiableRun.of(problem, getattr(source, "plan", None))
