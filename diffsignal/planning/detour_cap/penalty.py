"""The cap as a penalty on each route, which rises steeply as its time nears the cap.

A route may be too slow as long as nobody takes it, so the cap is no plain constraint. The penalty
is exponential in the route's time over its pair's quickest. It steepens round by round, until a
route at the cap costs more than any could save. So wherever the descent comes to rest, no route in
use is over the cap.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from diffsignal.core.index import Index
from diffsignal.core.numerics import TINY, Array, array_module
from diffsignal.models.static.model import Model
from diffsignal.models.static.traffic import Traffic
from diffsignal.optim import Hints, Outcome, Point, Task, Variables
from diffsignal.optim.blocks import USED_SHARE
from diffsignal.planning.task import TrafficTask

# The penalty grows by a factor of e over this share of the cap: at first, and in the end.
_FIRST_WIDTH, _LAST_WIDTH = 0.256, 0.002
_STEPS_PER_HALVING, _HALVINGS = 64, 7
# At the cap, the penalty is this many times the route's time.
_AT_THE_CAP = 10.0
# Keeps the logarithm of a time off zero.
_INSTANT_S = 1e-6
# An arc's time counts as moving by at least this share of the mean, since the timings move it too.
_LEAST_MOVEMENT = 0.05
# The curvature's bound is for all times moving the worst way at once, so only this share is used.
_SHARE_OF_BOUND = 0.25
# A round that gains a smaller share of the objective gains far less than the cap's margin costs.
_LEAST_GAIN = 5e-6


class Penalty(NamedTuple):
    """For each route."""

    seconds: Array
    gradient: Array
    """By the route's time."""
    curvature: Array
    """The gradient where the penalty curves. It fades beyond the cap, where that is straight."""


def width_at(steps: Array) -> Array:
    """How gently the penalty rises after this many steps."""
    halvings = steps / _STEPS_PER_HALVING
    return array_module(steps).maximum(_FIRST_WIDTH / 2**halvings, _LAST_WIDTH)


def log_time(time_s: Array) -> Array:
    np_ = array_module(time_s)
    return np_.log(np_.maximum(time_s, 0.0) + _INSTANT_S)


def penalty(time_s: Array, log_quickest: Array, cap: Array, width: Array) -> Penalty:
    """For routes that take `time_s`, in NumPy or JAX. Beyond the cap it follows its tangent."""
    np_ = array_module(time_s, cap)
    allowed = np_.log1p(cap)
    margin = _LAST_WIDTH * np_.log(np_.maximum(_AT_THE_CAP / (allowed * _LAST_WIDTH), 3.0))
    exponent = ((log_time(time_s) - log_quickest) / allowed - 1 + margin) / width
    up_to_cap = np_.minimum(exponent, margin / width)
    gradient = np_.exp(np_.maximum(up_to_cap, -60.0))
    seconds = time_s * allowed * width * gradient * (1 + exponent - up_to_cap)
    return Penalty(seconds, gradient, gradient * np_.exp(up_to_cap - exponent))


def _time_s(_: Model, traffic: Traffic) -> Array:
    return traffic.time_s


class CappedTask(TrafficTask):
    """The traffic task with the penalty on the fleet's routes."""

    cap: Array
    width: Array
    reference_pair: Index
    """This and the next have an entry for each arc of each pair's reference route."""
    reference_arc: Index

    def at(self, round_start: Array, step: Array) -> "CappedTask":
        return replace(self, width=width_at(round_start.astype(self.cap.dtype)))

    @property
    def hints(self) -> Hints:
        steps = _HALVINGS * _STEPS_PER_HALVING
        return super().hints._replace(non_smooth=True, changing_steps=steps, least_gain=_LEAST_GAIN)

    def evaluate(self, outputs: Variables) -> Outcome:
        outcome, pair = super().evaluate(outputs), self.loading.pair
        flow, arc_time_s = self._fleet_flow(outputs), outcome.details.time_s
        time_s = self._route_times_s(arc_time_s)
        too_slow = time_s > (1 + self.cap) * pair.gather(pair.min(time_s))
        kept = ~jnp.any(too_slow & (flow > USED_SHARE * self.loading.route_demand))
        return outcome._replace(penalty=self._total_s(flow, arc_time_s), feasible=kept)

    def relative_gaps(self, point: Point, gaps: dict[str, Array], slack: Array) -> dict[str, Array]:
        """No start converges until the penalty has reached its last width."""
        relative = super().relative_gaps(point, gaps, slack)
        return relative | {"routes": jnp.maximum(relative["routes"], self.width - _LAST_WIDTH)}

    def notes(self, outputs: Variables, output_gradient: Variables, outcome: Outcome) -> dict:
        return super().notes(outputs, output_gradient, outcome) | {"time_s": outcome.details.time_s}

    def hessian_diagonal(
        self, point: Point, gradient_of: Callable[[Task, Variables], Variables]
    ) -> Variables:
        """The penalty couples the arcs of each route, so a separable bound stands in for it."""
        loading, differences, outputs = self.loading, self.loading.differences, point.outputs
        flow, arc_flow = self._fleet_flow(outputs), outputs["routes"].arc

        def arc_times_s(arc_flow: Array) -> Array:
            flows = arc_flow, outputs["routes"].by_follower
            return self.by_period(_time_s, outputs, *flows)

        arc_time_s, rise = jax.jvp(arc_times_s, (arc_flow,), (jnp.ones_like(arc_flow),))
        time_s = self._route_times_s(arc_time_s)
        log_quickest, softmin_weight = self._log_quickest(time_s)
        on_routes = penalty(time_s, log_quickest, self.cap, self.width)
        # How far each arc's time, and each route's lead on the quickest, is likely to move.
        movement = jnp.abs(rise) + _LEAST_MOVEMENT * jnp.abs(rise).mean() + TINY
        reach = differences.collect(movement, signed=False)
        reach = reach + loading.pair.total(softmin_weight * reach)
        second = _SHARE_OF_BOUND * (1 - softmin_weight) * flow * on_routes.curvature * reach
        second /= self.width * jnp.log1p(self.cap) * jnp.maximum(time_s, _INSTANT_S)
        second += softmin_weight * loading.pair.total(second)
        by_time = differences.spread(second, signed=False) / movement

        gradient = jax.grad(self._total_s, 1)(flow, arc_time_s)
        expanded = _ExpandedTask(self.models, loading, self.ranges, gradient, by_time)
        diagonal = expanded.hessian_diagonal(point, gradient_of)
        by_route = loading.by_class(fleet=2 * on_routes.gradient * reach, followers=0.0)
        return diagonal | {"routes": diagonal["routes"]._replace(route=by_route)}

    def _fleet_flow(self, outputs: Variables) -> Array:
        return self.loading.by_class(fleet=outputs["routes"].route, followers=0.0)

    def _total_s(self, route_flow: Array, arc_time_s: Array) -> Array:
        time_s = self._route_times_s(arc_time_s)
        log_quickest, _ = self._log_quickest(time_s)
        return jnp.sum(route_flow * penalty(time_s, log_quickest, self.cap, self.width).seconds)

    def _route_times_s(self, arc_time_s: Array) -> Array:
        reference_s = self.reference_pair.sum(self.reference_arc.gather(arc_time_s))
        return self.loading.pair.gather(reference_s) + self.loading.differences.collect(arc_time_s)

    def _log_quickest(self, time_s: Array) -> tuple[Array, Array]:
        """A soft minimum, which errs on the quick side, and each route's weight in it."""
        pair, logs, softness = self.loading.pair, log_time(time_s), self.width * jnp.log1p(self.cap)
        least = pair.gather(pair.min(jax.lax.stop_gradient(logs)))
        weight = jnp.exp(jnp.maximum((least - logs) / softness, -60.0))
        total = pair.total(weight)
        return least - softness * jnp.log(total), weight / total


class _ExpandedTask(TrafficTask):
    """With a penalty of zero that has the given derivatives by each arc's time."""

    first: Array
    second: Array

    def evaluate(self, outputs: Variables) -> Outcome:
        outcome = super().evaluate(outputs)
        change = outcome.details.time_s - jax.lax.stop_gradient(outcome.details.time_s)
        return outcome._replace(penalty=jnp.sum(change * (self.first + self.second * change / 2)))
