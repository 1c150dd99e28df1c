"""What does not combine with the time-dependent model."""

from diffsignal.config.settings import SignalLimits
from diffsignal.core.errors import InputError, warn
from diffsignal.models.static.model import Softmax
from diffsignal.planning.checks import check_before_solving
from diffsignal.planning.problem import Problem
from diffsignal.planning.solver import Solver


def check_problem(problem: Problem) -> None:
    """Refuse what the model cannot honour, and name the settings that it does not use."""
    _refuse(
        {
            "fleet.max_detour": problem.max_detour is not None,
            "fleet.operators": bool(problem.operators),
            "variables": bool(problem.variables),
            "network.calibration": problem.network.calibration is not None,
            "cost.link": problem.cost.link != "bpr",
            "cost.link_parameters": bool(problem.cost.link_parameters),
            "link_cost": problem.link_cost is not None,
        }
    )
    if problem.signals.max_saturation not in (None, SignalLimits().max_saturation):
        warn("With dynamics, queues carry over, so signals.max_saturation limits only the first plan.")


def check_solver(problem: Problem, solver: Solver) -> None:
    _refuse(
        {
            "solver.precision": solver.precision != "float64",
            "solver.restarts": bool(solver.restarts),
            "parameterisation": solver.parameterisation != Softmax(),
            "gradient": solver.gradient is not None,
        }
    )
    if problem.has_followers and (solver.starts or 1) > 1:
        warn("With dynamics and human drivers there is one start, so solver.starts is not used.")
    check_before_solving(problem, solver)


def _refuse(is_set: dict[str, bool]) -> None:
    if names := [name for name in is_set if is_set[name]]:
        raise InputError(f"dynamics cannot be combined with {' or '.join(names)}. Remove one of them.")
