"""The model's figures for given flows and timings, as NumPy arrays."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffsignal.arrays import Floats
from diffsignal.model.limits import timing_of
from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Model
from diffsignal.plan import Plan
from diffsignal.problem import Problem


@dataclass(frozen=True, eq=False)
class Measures:
    """Arcs are the network's links and then its turns; groups are `network.groups`."""

    flow: Floats
    running_time_s: Floats
    delay_s: Floats
    price: Floats
    """Each arc's marginal cost: what one more vehicle adds to the objective."""
    group_flow: Floats
    group_saturation: Floats
    group_delay_s: Floats
    travel_time_h: float
    objective_h: float

    @property
    def time_s(self) -> Floats:
        return self.running_time_s + self.delay_s


@jax.jit
def _measure(model: Model, flow: Array, timing: Timing) -> tuple[Array, ...]:
    traffic = model.traffic(flow, timing)
    cost, price = jax.value_and_grad(lambda f: model.objective(model.traffic(f, timing)))(flow)
    queues = traffic.queues
    totals = jnp.stack([traffic.total_travel_time, cost]) / 3600
    on_arcs = flow, traffic.running_time_s, model.signals.on_arcs(queues.delay_s), price
    return *on_arcs, queues.flow, queues.saturation, queues.delay_s, *totals


def measure(problem: Problem, flow: Floats, plan: Plan) -> Measures:
    """The figures for these arc flows under the plan's timings."""
    with jax.enable_x64(True):
        values = _measure(problem.without_routes, flow, timing_of(plan, problem.limits))
    columns: list[Any] = [np.array(value) if value.ndim else float(value) for value in values]
    return Measures(*columns)


def measure_plan(problem: Problem, plan: Plan) -> Measures:
    """The figures for a plan that has routes."""
    assert plan.flows is not None
    return measure(problem, plan.flows.on_arcs(problem.network.n_arcs), plan)
