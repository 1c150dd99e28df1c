"""The traffic problem as a task for the optimiser: its blocks, objective and constraints."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from diffsignal.core.numerics import TINY, Array
from diffsignal.models.periods import PeriodModels
from diffsignal.models.static.model import Model
from diffsignal.models.static.traffic import Controls, Traffic
from diffsignal.optim import Block, Circle, Hints, Interval, Outcome, Point, Task, Variables
from diffsignal.optim.hessian import hessian_diagonal
from diffsignal.planning.steering import steering_curvature
from diffsignal.routing.equilibrium import RouteEquilibrium
from diffsignal.routing.loading import Preloaded
from diffsignal.routing.shares import Flows, RouteShares
from diffsignal.signals.timing import Timing

NEGATIVE_S = -1e-6
"""A cost below this is negative beyond rounding."""

# The augmented Lagrangian's first weight on a lane group's limit is this over its saturation flow.
_FIRST_PENALTY_S = 2000.0
# For sizing batches: a lane group's platoon profile is as much work as this many array elements.
_ELEMENTS_PER_PROFILE = 200
# Maximum greens that are seldom reached hardly matter, so a descent would creep on without this.
_LEAST_GAIN_IF_ACTUATED = 1e-4
# The block of a user's variable is named by this, and then the variable's own name.
_USERS = "variable "


def as_variables(controls: Controls) -> Variables:
    """The controls, by block."""
    timing = controls.timing
    variables = {"routes": controls.shares, "timings": replace(timing, offset=None)}
    variables |= _as_blocks(controls.variables)
    return variables if timing.offset is None else variables | {"offsets": timing.offset}


def as_controls(variables: Variables) -> Controls:
    """The inverse of `as_variables`."""
    return Controls(variables["routes"], timing_in(variables), users_in(variables))


def users_in(variables: Variables) -> dict[str, Array]:
    """The blocks of the user's variables, by their own names."""
    return {n.removeprefix(_USERS): x for n, x in variables.items() if n.startswith(_USERS)}


def _as_blocks(by_name: Mapping[str, Any]) -> dict[str, Any]:
    return {_USERS + name: value for name, value in by_name.items()}


def timing_in(variables: Variables) -> Timing:
    """The blocks of the signals, as the model takes them."""
    return replace(variables["timings"], offset=variables.get("offsets"))


class Figures(NamedTuple):
    """What the task needs of the traffic, for every period in turn."""

    objective: Array
    travel_time: Array
    time_s: Array
    """For each arc."""
    group_flow: Array
    group_limit: Array | None
    """The most veh/h that the saturation limit allows in each lane group."""
    nonnegative: Array
    """Whether no running time or delay is negative."""


def _figures_of(model: Model, traffic: Traffic) -> Figures:
    queues, most = traffic.queues, model.max_saturation
    return Figures(
        model.objective(traffic),
        traffic.total_travel_time,
        traffic.time_s,
        queues.flow,
        None if most is None else most * queues.capacity,
        jnp.all(jnp.append(traffic.running_time_s, queues.delay_s) >= NEGATIVE_S),
    )


def _paid_s(_: Model, traffic: Traffic) -> Array:
    return traffic.paid_s


def _by_period(
    figure: Callable[[Model, Traffic], Any], models: PeriodModels, others: Variables, *flows: Array
) -> Any:
    def of_period(model: Model, flows: tuple) -> Any:
        model = model.at(users_in(others))
        return figure(model, model.traffic(flows[0], timing_in(others), flows[1]))

    return models.map(of_period, flows)


# A descent needs the traffic in up to ten places, which then share a trace for each figure.
_by_period_traced_once = jax.jit(_by_period, static_argnums=0)


class TrafficTask(Task):
    """Minimise the weighted sum of the periods' objectives, within the saturation limit.

    Arrays of routes and arcs are concatenated over the periods, which share the timings. The output
    of the block of route shares is `Flows`, so `evaluate` begins from the flow on each arc.
    """

    models: PeriodModels
    loading: Preloaded
    """The linear map from route shares to flows."""
    ranges: dict[str, Interval]
    """Those of the user's variables."""

    @staticmethod
    def of(model: Model, ranges: dict[str, Interval]) -> "TrafficTask":
        """For one period, whose model has a loading. It works under JAX's transforms."""
        models = PeriodModels.of([replace(model, loading=None)], [1.0])
        return TrafficTask(models, model.loading.preloaded(), ranges)

    @property
    def blocks(self) -> dict[str, Block]:
        limits = self.models.first.limits
        blocks = {"routes": RouteShares(self.loading.pair, self.loading), "timings": limits}
        blocks |= _as_blocks(self.ranges)
        return blocks | {"offsets": Circle()} if limits.has_offsets else blocks

    def by_period(
        self, figure: Callable[[Model, Traffic], Any], others: Variables, *flows: Array
    ) -> Any:
        """`figure(model, traffic)` for each period in turn, under the blocks other than the routes.

        `flows` are the arc flows, and the followers' part of them.
        """
        others = {name: value for name, value in others.items() if name != "routes"}
        # A kept trace would refer to arrays that a user's function reads, which may be edited.
        compute = _by_period if self.has_custom_costs else _by_period_traced_once
        return compute(figure, self.models, others, flows[0], self.loading.human_part(flows[1]))

    def evaluate(self, outputs: Variables) -> Outcome:
        flows = outputs["routes"]
        figures = self.by_period(_figures_of, outputs, flows.arc, flows.by_follower)
        return Outcome(
            jnp.sum(self.models.weights * figures.objective),
            amount=figures.group_flow,
            limit=figures.group_limit,
            valid=figures.nonnegative.all() if self.has_custom_costs else None,
            details=figures,
        )

    def outputs_that_matter(self, variables: Variables) -> Variables:
        """Routes matter only through the arcs, which are far fewer."""
        outputs = self.outputs(variables)
        return outputs | {"routes": outputs["routes"]._replace(route=None)}

    @property
    def constraint_weights(self) -> Array | None:
        if self.models.first.max_saturation is None:
            return None
        return _FIRST_PENALTY_S / self.models.joined(lambda model: model.signals.saturation_flow)

    @property
    def equilibrium(self) -> RouteEquilibrium | None:
        if self.loading.route_class is None:
            return None
        arc_cost = partial(self.by_period, _paid_s)
        separable = all(stack.first.signals.separable for stack in self.models.stacks)
        return RouteEquilibrium(
            self.loading, arc_cost, self.scale, separable, self.has_custom_costs
        )

    @property
    def has_custom_costs(self) -> bool:
        """Whether any cost depends on a function of the caller's, and so may be NaN or negative."""
        return self.models.first.has_user_code

    @property
    def scale(self) -> Array:
        """The total demand, so that Optax sees the objective in seconds per trip."""
        return self.models.joined(lambda model: model.trips).sum()

    @property
    def hints(self) -> Hints:
        loading = self.loading
        platoons = any(stack.first.signals.platoons is not None for stack in self.models.stacks)
        size = loading.differences.entry_sign.size + loading.route_demand.size
        size += loading.preload.size
        n_groups = sum(s.count * len(s.first.signals.saturation_flow) for s in self.models.stacks)
        steers = bool(self.ranges) and loading.route_class is not None
        return Hints(
            size + platoons * _ELEMENTS_PER_PROFILE * n_groups,
            vectorised=platoons,
            many_optima=platoons,
            # What an operator perceives jumps at X = 1, and a toll can empty a route at a stroke.
            non_smooth=loading.internalised is not None or steers,
            least_gain=_LEAST_GAIN_IF_ACTUATED
            * (self.models.first.signals.controllers is not None),
        )

    def hessian_diagonal(
        self, point: Point, gradient_of: Callable[[Task, Variables], Variables]
    ) -> Variables:
        """Probed at fixed time and without platoons, whose uneven curvature is estimated apart."""
        even, outputs = replace(self, models=self.models.simplified), point.outputs

        def probed(by_block: Variables) -> Variables:
            """Only platoons make a cost of offsets, and only arcs one of flows."""
            rest = {name: value for name, value in by_block.items() if name != "offsets"}
            return rest | {"routes": by_block["routes"].arc}

        def gradient(at: Variables) -> Variables:
            flows = outputs["routes"]._replace(arc=at["routes"])
            return probed(gradient_of(even, outputs | at | {"routes": flows}))

        # A custom cost may tie one arc to another, which the built-in ones hardly do.
        diagonal = hessian_diagonal(gradient, probed(outputs), coupled=self.has_custom_costs)
        diagonal["routes"] = Flows(diagonal["routes"], 0.0, None)
        if "offsets" in outputs:
            flow, timing = outputs["routes"].arc, outputs["timings"]
            added = self.models.sum(lambda m, f: m.platoon_curvature(f, timing), flow)
            timings = jax.tree.map(jnp.add, diagonal["timings"], replace(added, offset=None))
            diagonal |= {"timings": timings, "offsets": added.offset}
        ranges = _as_blocks(self.ranges)
        for name, block in ranges.items():  # With this, a step on a flat cost stays in range.
            diagonal[name] += jnp.abs(point.gradient[name]) / (block.high - block.low + TINY)
        if ranges and (equilibrium := self.equilibrium) is not None:
            steering = steering_curvature(equilibrium, point, ranges, diagonal["routes"].arc)
            diagonal |= {name: diagonal[name] + steering[name] for name in ranges}
        return diagonal

    def relative_gaps(self, point: Point, gaps: dict[str, Array], slack: Array) -> dict[str, Array]:
        """As in traffic assignment, the routes' gap is relative to flow times marginal cost."""
        marginal_s = point.outputs["routes"].arc * jnp.abs(point.output_gradient["routes"].arc)
        signals_s = sum(gap for name, gap in gaps.items() if name != "routes") + slack
        return {
            "routes": gaps["routes"] / (marginal_s.sum() + TINY),
            "signals": signals_s / (jnp.abs(point.outcome.objective) + TINY),
        }

    def notes(self, outputs: Variables, output_gradient: Variables, outcome: Outcome) -> dict:
        """The travel time, the arc costs that new routes are priced by, and where a cost failed."""
        flows = outputs["routes"]
        human_flow = self.loading.human_part(flows.by_follower)
        return {
            "travel_time": jnp.sum(self.models.weights * outcome.details.travel_time),
            "marginal_cost": output_gradient["routes"].arc,
            "follower_cost": self.equilibrium and self.equilibrium.residual(outputs),
            "flows": (flows.arc, human_flow) if self.has_custom_costs else None,
        }
