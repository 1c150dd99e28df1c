"""Where one more trip or one more lane matters most: derivatives of the optimal cost."""

from typing import Any

import jax
import numpy as np

from diffsignal.analysis.studies import Row
from diffsignal.core.errors import InputError
from diffsignal.core.numerics import Array
from diffsignal.models.static.model import Model
from diffsignal.optim.implicit import envelope
from diffsignal.planning import Problem, Solution
from diffsignal.planning.differentiable import differentiable_at
from diffsignal.planning.task import TrafficTask, as_variables


def sensitivities(solution: Solution) -> list[Row]:
    """The change in the optimised objective with each demand, capacity and saturation flow.

    Rows are grouped by `kind`, with the largest effect of one more veh/h first. They allow for the
    saturation limit and for the human drivers' response. Each has the `item`'s name, its `value` in
    veh/h, and the change in vehicle-hours as `hours_per_unit` and `hours_per_percent`.
    """
    problem, network = solution.problem, solution.problem.network
    problem.check_static("sensitivities")
    if not has_sensitivities(problem):
        raise InputError("Sensitivities do not cover signals.one_plan or fleet.max_detour.")
    kinds: dict[str, Any] = {
        "demand": (network.pair_name, network.demand.volume),
        "capacity": (network.arc_name, network.links.capacity),
        "saturation_flow": (network.group_name, problem.lane_groups.saturation_flow),
    }
    pure = differentiable_at(solution)
    multipliers = (
        np.zeros(len(network.groups)) if solution.limit_price is None else solution.limit_price
    )
    optimum = as_variables(pure.controls(solution.plan)), multipliers
    with jax.enable_x64(True):
        inputs = {kind: value for kind, (_, value) in kinds.items()}
        by_kind = _gradients(pure.model, pure.ranges, optimum, inputs)
    hours = {kind: np.asarray(gradient) / 3600 for kind, gradient in by_kind.items()}
    return [
        {
            "kind": kind,
            "rank": rank,
            "item": name(i),
            "value": float(value[i]),
            "hours_per_unit": float(hours[kind][i]),
            "hours_per_percent": float(hours[kind][i] * value[i] / 100),
        }
        for kind, (name, value) in kinds.items()
        for rank, i in enumerate(np.argsort(-np.abs(hours[kind]), kind="stable").tolist(), 1)
    ]


@jax.jit
def _gradients(model: Model, ranges: dict, optimum: tuple, inputs: dict) -> dict[str, Array]:
    cost = envelope(TrafficTask.of(model, ranges), *optimum)
    return jax.grad(lambda x: cost(TrafficTask.of(model.replace(**x), ranges)))(inputs)


def has_sensitivities(problem: Problem) -> bool:
    """They are derivatives of one problem's own optimum, under limits that have multipliers."""
    return not (problem.signals.one_plan or problem.max_detour)
