"""The model's figures for given flows and timings, as NumPy arrays."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.compilation import compiled
from diffsignal.core.devices import usable_devices
from diffsignal.core.errors import InputError
from diffsignal.core.numerics import Array
from diffsignal.models.static.model import Model
from diffsignal.network import Plan
from diffsignal.planning.problem import Problem
from diffsignal.planning.results.diagnosis import check_costs
from diffsignal.routing.equilibrium import perceived_costs
from diffsignal.signals.timing import Timing


@dataclass(frozen=True, eq=False)
class Measures:
    """Flows in veh/h, and times for each vehicle. Totals are for an hour of demand.

    Arcs are the network's links and then its turns; groups are `network.groups`.
    """

    flow: Floats
    """For each arc."""
    running_time_s: Floats
    """For each arc, without its delay."""
    delay_s: Floats
    """What a vehicle on each arc waits at its signal."""
    marginal_cost_s: Floats
    """What one more automated vehicle on each arc adds to the objective."""
    group_flow: Floats
    """For each lane group."""
    group_saturation: Floats
    """Each lane group's flow over its capacity."""
    group_delay_s: Floats
    """What a vehicle waits in each lane group."""
    group_stops: Floats
    """How often a vehicle stops in each lane group."""
    travel_time_h: float
    """Vehicle-hours."""
    objective_h: float
    """The objective, in vehicle-hours."""
    co2_kg: float
    """From all vehicles."""
    group_queue: Floats | None = None
    """The longest queue in an average cycle, in vehicles."""
    group_green: Floats | None = None
    """With coordination, the share of each group's capacity in each bin of its cycle."""
    group_departures: Floats | None = None
    """With coordination, the share of each group's departures in each bin of its cycle."""
    capacity: Floats | None = None
    """Each arc's veh/h, where headways or the problem's variables may have changed it."""
    toll_s: Floats | None = None
    """The tolls that the problem's variables set on each arc."""
    mean_green_s: Floats | None = None
    """With actuated ring-and-barrier controllers, each phase's mean green. A skip counts as 0."""

    @property
    def time_s(self) -> Floats:
        """Each arc's running time plus its delay."""
        return self.running_time_s + self.delay_s


@compiled()
def _measure(model: Model, flow: Array, timing: Timing, human_flow: Array) -> dict[str, Array]:
    def objective(flow: Array) -> tuple[Array, dict[str, Array]]:
        traffic, optional = model.traffic(flow, timing, human_flow), {}
        if (platoons := traffic.queues.platoons) is not None:
            optional = {"group_green": platoons.green, "group_departures": platoons.departures}
        if model.headway_ratio is not None or model.changes:
            optional["capacity"] = traffic.capacity
        if traffic.signals.controllers is not None:
            cycle = traffic.queues.cycle
            optional["mean_green_s"] = cycle.green / cycle.frequency[None]
        if traffic.roads.toll_s is not None:
            optional["toll_s"] = traffic.toll_s
        return model.objective(traffic), optional | {
            "group_queue": traffic.queues.longest_queue,
            "running_time_s": traffic.running_time_s,
            "delay_s": traffic.delay_s,
            "group_flow": traffic.queues.flow,
            "group_saturation": traffic.queues.saturation,
            "group_delay_s": traffic.queues.delay_s,
            "group_stops": traffic.queues.stops,
            "travel_time_h": traffic.total_travel_time / 3600,
            "co2_kg": traffic.total_co2_g / 1000,
        }

    (cost, figures), gradient = jax.value_and_grad(objective, has_aux=True)(flow)
    return figures | {"flow": flow, "marginal_cost_s": gradient, "objective_h": cost / 3600}


def measure(problem: Problem, flow: Floats, plan: Plan) -> Measures:
    """The figures for these arc flows under the plan's timings and variables."""
    human_flow = problem.human_flow(flow, plan.flows)
    with jax.enable_x64(True):
        model, timing = problem.model_for(plan)
        if model.has_user_code:
            check_costs(problem.network, "", model, flow, timing, human_flow)
        values = jax.device_get(_measure(model, flow, timing, human_flow))
    figures = {name: np.array(v) if v.ndim else float(v) for name, v in values.items()}
    if "mean_green_s" in figures:
        figures["mean_green_s"] = problem.rules.unpadded(values["mean_green_s"])
    if not np.isfinite(figures["travel_time_h"]):
        raise InputError(
            f"The travel time is {figures['travel_time_h']} h, beyond what a float can hold. Look "
            "for a demand, capacity, power, green or weight that is far too large or small."
        )
    return Measures(**figures)  # type: ignore[arg-type]


@contextmanager
def compiling_measure(problem: Problem) -> Iterator[None]:
    """While this lasts, another core compiles what `measure` needs, if platoons make that slow.

    An error there is not raised, since `measure` will meet it again.
    """

    def measure_once(device: Any, *arguments: Any) -> None:
        with jax.enable_x64(True):  # Threads do not inherit it.
            _measure(*arguments, device=device)

    with ThreadPoolExecutor(1) as background:
        if problem.coordinated:
            with jax.enable_x64(True):
                model, timing = problem.model_for(problem.plan())
            flow = np.zeros(problem.network.n_arcs)
            arguments = model, flow, timing, problem.human_flow(flow, None)
            if not model.has_user_code:  # That may not expect another thread.
                background.submit(measure_once, usable_devices()[0], *arguments)
        yield


def measure_plan(problem: Problem, plan: Plan) -> Measures:
    """The figures for a plan that has routes."""
    assert plan.flows is not None
    return measure(problem, plan.flows.on_arcs(problem.network.n_arcs), plan)


def operator_costs(problem: Problem, plan: Plan, flow: Floats, by_operator: Floats) -> Floats:
    """For each operator's row of arc flows, what one more vehicle on each arc costs it."""
    flows = flow, problem.human_flow(flow, plan.flows), by_operator
    with jax.enable_x64(True):
        return np.asarray(_operator_costs(*problem.model_for(plan), *flows))


@compiled()
def _operator_costs(
    model: Model, timing: Timing, flow: Array, human_flow: Array, by_operator: Array
) -> Array:
    def paid_s(flow: Array) -> Array:
        return model.traffic(flow, timing, human_flow).paid_s

    return perceived_costs(paid_s, jnp.ones(len(by_operator)), flow, by_operator)
