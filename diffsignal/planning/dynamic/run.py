"""One run of a plan until the network is empty, and the costs of routes in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.compilation import compiled
from diffsignal.core.errors import GridlockError, InputError
from diffsignal.core.numerics import Array
from diffsignal.models.dynamic.builders import arc_queues
from diffsignal.models.dynamic.model import DynamicModel, Slices
from diffsignal.models.dynamic.traffic import DynamicTraffic
from diffsignal.models.static.traffic import Controls
from diffsignal.network import DynamicPlan, Plan
from diffsignal.planning.dynamic.model_builder import ModelBuilder
from diffsignal.planning.dynamic.plans import plan_of
from diffsignal.routing.assignment import Assignment
from diffsignal.routing.time_dependent import Curves, TimedCosts

# With fewer vehicles than this, the network is empty.
_EMPTY = 1e-3
# A link is locked if it has a queue, and passes fewer veh/h than this.
_LOCKED_FLOW = 1.0
# Waits are averaged over about this long, which is enough to compare routes by.
_WAIT_SPACING_S = 30.0
# A route's cost in an interval is the mean over this many departures in each of its slices.
_SAMPLES_PER_SLICE = 2


class _Figures(NamedTuple):
    objective: Array
    traffic: DynamicTraffic
    slices: Slices
    left: Array
    """The vehicles that leave each queue in each step."""
    queued: Array
    """Those in each queue after each step."""


@compiled()
def _figures(model: DynamicModel, controls: Controls) -> _Figures:
    record = model.run(model.conditions(controls))
    slices = model.slices(controls, model.served(record))
    traffic = model.traffic(controls, record, slices)
    left = model.transmission.tree.movement_queue.sum(record.moved.T).T
    return _Figures(model.objective(traffic), traffic, slices, left, record.queued)


@compiled()
def _shadow_prices(model: DynamicModel, controls: Controls) -> tuple[Array, Array, Array]:
    """What one more vehicle in a slice costs, by entering a link, leaving a queue or using an arc.

    For the first two that is the wait of all others, since it takes that much of their capacity.
    """
    conditions = model.conditions(controls)

    def cost(entering: Array, leaving: Array, using: Array) -> tuple[Array, Array]:
        entering, leaving = (
            jnp.repeat(1 - x, model.steps_per_slice, 0) for x in (entering, leaving)
        )
        record = model.run(
            conditions._replace(
                link_capacity=entering * conditions.link_capacity,
                saturation_flow=leaving * conditions.saturation_flow,
            )
        )
        slices = model.slices(controls, model.served(record) + using / model.slice_h)
        objective = model.objective(model.traffic(controls, record, slices))
        return objective, model.sum_by_slice(record.moved).T

    tree, n_links = model.transmission.tree, model.static.roads.n_links
    widths = n_links, tree.leg_queue.size, model.trips.use_arc.size
    zeros = (jnp.zeros((model.n_slices, width)) for width in widths)
    (entering, leaving, using), moved = jax.grad(cost, (0, 1, 2), has_aux=True)(*zeros)
    entered, left = tree.movement_exit.sum(moved)[:-1].T, tree.movement_queue.sum(moved).T
    return entering / jnp.maximum(entered, 1), leaving / jnp.maximum(left, 1), using


@dataclass(frozen=True, eq=False)
class Run:
    """What some timings and routes give, up to the builder's horizon."""

    builder: ModelBuilder
    timings: Sequence[Plan]
    """For each interval. Their flows are not used."""
    assignment: Assignment

    @cached_property
    def _inputs(self) -> tuple[DynamicModel, Controls]:
        with jax.enable_x64(True):
            static = self.builder.static.model_for(self.timings[0])[0]
            return self.builder.model(static, self.timings, self.assignment)

    @cached_property
    def figures(self) -> _Figures:
        with jax.enable_x64(True):
            figures = jax.device_get(_figures(*self._inputs, effort="some"))
        if not np.isfinite(figures.objective):
            raise InputError(
                f"The objective is {figures.objective} with dynamics. Look at any delay or "
                "objective of your own, and for a demand or weight that is far too large."
            )
        return figures

    @property
    def objective_h(self) -> float:
        """Vehicles that have not arrived count for the whole horizon again."""
        return float(self.figures.objective) / 3600

    @property
    def is_empty(self) -> bool:
        """Whether all have arrived by the horizon."""
        return bool(self.figures.traffic.unfinished < _EMPTY)

    @property
    def n_busy_slices(self) -> int:
        """Those until all have arrived."""
        traffic = self.figures.traffic
        is_busy = traffic.vehicles.sum(1) + traffic.waiting.sum(1) >= _EMPTY
        n_steps = min(int(np.flatnonzero(is_busy).max(initial=0)) + 2, len(is_busy))
        return max(-(-n_steps // self.builder.steps_per_slice), self.builder.demand.n_slices)

    def until_empty(self) -> "Run":
        """With a horizon that is long enough. Raises `GridlockError` if none is."""
        run = self.up_to_date()
        while not run.is_empty:
            run._check_for_gridlock()
            run.builder.lengthen()
            run = replace(run)
        return run

    def up_to_date(self) -> "Run":
        """Run again if the horizon has grown since, unless the network emptied without that."""
        return (
            self
            if self.is_empty or self._inputs[0].n_slices == self.builder.n_slices
            else replace(self)
        )

    @property
    def plan(self) -> DynamicPlan:
        return plan_of(self.builder.demand, self.timings, self.assignment)

    def _check_for_gridlock(self) -> None:
        traffic, builder = self.figures.traffic, self.builder
        by_slice = traffic.outflow.reshape(-1, builder.steps_per_slice, traffic.outflow.shape[1])
        is_flowing = by_slice.mean(1) >= _LOCKED_FLOW
        is_queued = traffic.queued[-1] >= 1
        travelling = np.sum(traffic.vehicles[-1] - traffic.queued[-1])
        if is_flowing[-1].any() or travelling >= 1 or not is_queued.any():
            return
        last_flow = (is_flowing * np.arange(1, len(is_flowing) + 1)[:, None]).max(0)
        links = np.flatnonzero(is_queued)
        links = links[np.argsort(last_flow[links], kind="stable")]
        ids, time_s = (
            builder.problem.network.links.ids,
            last_flow[links[0]] * builder.demand.slice_s,
        )
        raise GridlockError(tuple(ids[i] for i in links), time_s, float(traffic.unfinished))

    def route_costs_s(self, costs: TimedCosts, assignment: Assignment | None = None) -> Floats:
        """The mean for each (interval, route), of this run's assignment or another."""
        demand = self.builder.demand
        times_s = demand.sample_times_s(_SAMPLES_PER_SLICE * demand.slices_per_interval)
        return demand.by_interval(costs.of_routes((assignment or self.assignment).routes, times_s))

    @cached_property
    def times(self) -> TimedCosts:
        """The time that a vehicle takes."""
        slices = self.figures.slices
        return self._costs(slices.delay_s + slices.gap_wait_s)

    @property
    def paid(self) -> TimedCosts:
        """What a driver weighs: time, and weighted tolls and distance."""
        cost_s = self.times.cost_s
        charged_s = cost_s.values + self.figures.traffic.charge_s
        return replace(self.times, cost_s=replace(cost_s, values=charged_s))

    @property
    def marginal(self) -> TimedCosts:
        """What one more vehicle adds to the objective: its own time, and what it costs others."""
        with jax.enable_x64(True):
            entering, leaving, using = jax.device_get(_shadow_prices(*self._inputs, effort="some"))
        to_arcs, to_origins = self._from_queues
        on_arcs = using + leaving @ to_arcs
        on_arcs[:, : entering.shape[1]] += entering
        return self._costs(on_arcs, leaving @ to_origins)

    def _costs(self, added_s: Floats, at_origins_s: Floats | None = None) -> TimedCosts:
        """With these costs in each slice, besides the free-flow time and the queues."""
        builder, network = self.builder, self.builder.static.network
        lag_s = np.pad(builder.layout.crossing_steps, (0, network.n_arcs - network.n_links))
        wait_s, spacing_s = self._waits_s
        on_arcs, at_origins = (Curves(wait_s @ matrix, spacing_s) for matrix in self._from_queues)
        at_origins_s = np.zeros((1, network.n_links)) if at_origins_s is None else at_origins_s
        slice_s = builder.demand.slice_s
        cost_s = Curves(network.free_time_s + added_s, slice_s)
        return TimedCosts(
            lag_s * builder.step_s, on_arcs, cost_s, at_origins, Curves(at_origins_s, slice_s)
        )

    @cached_property
    def _from_queues(self) -> tuple:
        builder = self.builder
        return arc_queues(builder.problem.network, builder.static.lane_groups, builder.layout)

    @cached_property
    def _waits_s(self) -> tuple[Floats, float]:
        """Each queue's wait by the time of reaching it, and the seconds between those rows."""
        step_s, queued = self.builder.step_s, self.figures.queued
        left, steps = np.cumsum(self.figures.left, 0), np.arange(len(queued))
        wait_s = np.zeros(queued.shape)
        for queue in np.flatnonzero(queued.max(0) > _EMPTY):
            # A vehicle leaves once all that reached the queue before it have.
            ahead = left[:, queue] + queued[:, queue] - 1e-9
            wait_s[:, queue] = step_s * (np.interp(ahead, left[:, queue], steps) - steps).clip(0)
        # From the ends of the steps to their middles.
        wait_s = (wait_s + np.pad(wait_s[:-1], ((1, 0), (0, 0)))) / 2
        count = max(round(_WAIT_SPACING_S / step_s), 1)
        return np.add.reduceat(wait_s, steps[::count]) / count, count * step_s
