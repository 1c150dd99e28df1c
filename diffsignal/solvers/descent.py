"""The compiled core: one step of one start, vmapped over a batch and looped.

The saturation limit enters through an augmented Lagrangian. It aims a shrinking margin inside the
limit, so that iterates are feasible well before they converge.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from diffsignal.model.parameterisation import Parameterisation, Parameters
from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Controls, Model
from diffsignal.solvers.optimisers import LocalModel
from diffsignal.solvers.steps import USED

ROUND_STEPS = 32
"""The most steps between two visits to the host."""

SATURATION_ROUNDING = 1e-9
# Curvature costs as much as the rest of a step, and changes slowly.
_REFRESH_EVERY = 4

Gradient = Callable[[Callable[[Controls], Array], Controls], Controls]
"""Gives the gradient of a function at some controls."""


class Method(NamedTuple):
    """The choices that compiled code is specialised to."""

    optimizer: optax.GradientTransformation
    parameterisation: Parameterisation
    gradient: Gradient | None


class Multipliers(NamedTuple):
    price: Array
    """Seconds for each veh/h over a lane group's limit."""
    penalty: Array
    margin: Array
    violation: Array
    """When the prices last moved."""


class Report(NamedTuple):
    """The best controls that a start has seen, and what was measured there."""

    controls: Controls
    prices: Array
    """Each arc's marginal cost, multipliers included."""
    merit: Array
    cost: Array
    travel_time: Array
    feasible: Array
    route_gap: Array
    signal_gap: Array

    @property
    def gap(self) -> Array:
        # Plain operators, so that this works on the host too, and keeps a NaN.
        return (self.route_gap + self.signal_gap + abs(self.route_gap - self.signal_gap)) / 2


class State(NamedTuple):
    parameters: Parameters
    optimizer: Any
    multipliers: Multipliers
    curvature: Controls
    changed: Array
    """The multipliers have moved since the last step."""


def merit(model: Model, held: Multipliers, flow: Array, timing: Timing) -> tuple[Array, Any]:
    """The augmented Lagrangian, with the traffic and the multipliers' next prices."""
    traffic = model.traffic(flow, timing)
    cost = model.objective(traffic)
    if model.max_saturation is None:
        return cost, (cost, traffic, held.price)
    queues = traffic.queues
    excess = queues.flow - model.max_saturation * (1 - held.margin) * queues.capacity
    weight = held.penalty / model.signals.typical_flow
    pushed = held.price + weight * excess
    price = jnp.where(pushed > 0, pushed, 0.0)
    return cost + jnp.sum((price**2 - held.price**2) / (2 * weight)), (cost, traffic, price)


def _step(method: Method, model: Model, refresh: Array, state: State) -> tuple[State, Report]:
    loading, held = model.loading, state.multipliers
    decode = partial(method.parameterisation.decode, model)
    controls, pull_back = jax.vjp(decode, state.parameters)
    flow, timing = loading.flows(controls.shares), controls.timing

    def merit_of(controls: Controls) -> Array:
        return merit(model, held, loading.flows(controls.shares), controls.timing)[0]

    def slopes(flow: Array, timing: Timing) -> tuple[Any, Any]:
        both = jax.value_and_grad(partial(merit, model, held), (0, 1), has_aux=True)(flow, timing)
        return both[1], both[0]

    (prices, timing_slope), (value, (cost, traffic, price)) = slopes(flow, timing)
    excess_s = _above_cheapest(model, loading.extra_costs(prices))
    queues, size = traffic.queues, jnp.abs(cost) + 1e-30
    route_gap = jnp.sum(loading.demand * controls.shares * excess_s)
    route_gap /= jnp.sum(flow * jnp.abs(prices)) + 1e-30
    timing_gap = model.limits.gap(timing, timing_slope) / size

    feasible, slack_gap, multipliers, changed = jnp.isfinite(cost), 0.0, held, state.changed
    if model.max_saturation is not None:
        limit = model.max_saturation * queues.capacity
        feasible &= jnp.all(queues.flow <= limit * (1 + SATURATION_ROUNDING))
        slack_gap = jnp.sum(price * jnp.abs(queues.flow - limit)) / size
        violation = jnp.sum(price * jnp.abs(queues.flow - limit * (1 - held.margin))) / size
        # The prices move once the controls are nearer their optimum than the limit is to holding.
        settled = route_gap + timing_gap < jnp.maximum(slack_gap, violation)
        changed = (settled | (jnp.any(held.price > 0) & ~jnp.any(price > 0))) & ~state.changed
        multipliers = _where(changed, _next_multipliers(held, price, violation), held)
    report = Report(
        controls, prices, value, cost, traffic.total_travel_time, feasible,
        route_gap, timing_gap + slack_gap,
    )  # fmt: skip

    if method.gradient is not None:
        estimate = method.gradient(merit_of, controls)
        per_vehicle = estimate.shares / jnp.maximum(loading.demand, 1e-30)
        excess_s, timing_slope = _above_cheapest(model, per_vehicle), estimate.timing
    slope = Controls(excess_s, timing_slope)

    def fresh_curvature() -> Controls:
        _, bend, _ = jax.linearize(slopes, flow, timing, has_aux=True)
        return _curvature(model, controls, slope, bend, size)

    # `refresh` is the same for the whole batch, so this stays a real branch under vmap.
    curvature = jax.lax.cond(refresh, fresh_curvature, lambda: state.curvature)
    encode = partial(method.parameterisation.encode, model)

    # Optax sees the mean seconds of a trip, so that learning rates carry over between networks.
    scale = 1 / model.trips
    (grads,) = pull_back(Controls(loading.demand * excess_s, timing_slope))
    grads = jax.tree.map(lambda g: g * scale, grads)
    updates, optimizer = optax.with_extra_args_support(method.optimizer).update(
        grads,
        state.optimizer,
        state.parameters,
        value=value * scale,
        grad=grads,
        value_fn=lambda parameters: merit_of(decode(parameters)) * scale,
        local=LocalModel(model, controls, slope, curvature, encode, state.changed),
    )
    moved: Any = optax.apply_updates(state.parameters, updates)
    parameters = method.parameterisation.project(model, moved)
    return State(parameters, optimizer, multipliers, curvature, changed & ~state.changed), report


def _above_cheapest(model: Model, route_cost: Array) -> Array:
    pair = model.loading.pair
    return route_cost - pair.gather(pair.min(route_cost))


def _next_multipliers(held: Multipliers, price: Array, violation: Array) -> Multipliers:
    slow = violation > 0.5 * held.violation
    penalty = jnp.minimum(held.penalty * jnp.where(slow, 1.5, 1.0), 1e7)
    return Multipliers(price, penalty, jnp.maximum(held.margin / 3, 1e-11), violation)


def _curvature(
    model: Model, controls: Controls, slope: Controls, bend: Callable, size: Array
) -> Controls:
    """Row sums of the Hessian's diagonal blocks, from three Hessian-vector products.

    Each is raised by its slope, so that a flat direction moves no further than its whole range.
    """
    loading, limits, timing = model.loading, model.limits, controls.timing
    still = jax.tree.map(jnp.zeros_like, timing)
    no_flow = jnp.zeros_like(loading.preload)
    by_flow = bend(jnp.ones_like(no_flow), still)[0]
    by_green = bend(no_flow, Timing(jnp.ones_like(still.green_ratio), still.frequency))[1]
    by_cycle = bend(no_flow, Timing(still.green_ratio, jnp.ones_like(still.frequency)))[1]

    moving = (controls.shares > USED) | (slope.shares == 0)
    routes = loading.stiffness(jnp.abs(by_flow), jnp.where(moving, loading.demand, 0.0))
    green_slope = jnp.where(limits.exists, slope.timing.green_ratio, jnp.inf)
    green_excess = jnp.where(limits.exists, green_slope - green_slope.min(0, keepdims=True), 0.0)
    tiny = 1e-7 * size / model.trips
    return Controls(
        routes + slope.shares + tiny,
        Timing(
            jnp.abs(by_green.green_ratio) + green_excess + tiny,
            jnp.abs(by_cycle.frequency)
            + (jnp.abs(slope.timing.frequency) + tiny) / timing.frequency,
        ),
    )


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """Select between two pytrees, for one start or along the batch axis."""

    def select(a: Array, b: Array) -> Array:
        return jnp.where(
            condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b
        )

    return jax.tree.map(select, chosen, otherwise)


@partial(jax.jit, static_argnums=0)
def begin(method: Method, model: Model, controls: Controls, multipliers: Multipliers) -> State:
    """The states of a batch of starts."""

    def one(controls: Controls, multipliers: Multipliers) -> State:
        timing = Timing(controls.timing.green_ratio, model.limits.clip(controls.timing.frequency))
        parameters = method.parameterisation.encode(model, Controls(controls.shares, timing))
        return State(
            parameters, method.optimizer.init(parameters), multipliers, controls, jnp.array(False)
        )

    return jax.vmap(one)(controls, multipliers)


class Round(NamedTuple):
    state: State
    report: Report
    steps: Array
    history: Array
    """(cost, gap) at each step."""


@partial(jax.jit, static_argnums=0)
def advance(method: Method, model: Model, state: State, tolerance: Array, most: Array) -> Round:
    """Step a batch until every start is within its tolerance, or for `most` steps."""
    step = jax.vmap(partial(_step, method, model), (None, 0))

    def finished(report: Report) -> Array:
        return report.feasible & (report.gap <= tolerance)

    def body(carry: tuple[Array, Array, Round]) -> tuple[Array, Array, Round]:
        count, done, (state, best, steps, history) = carry
        moved, seen = step((count % _REFRESH_EVERY == 0) | (count < _REFRESH_EVERY), state)
        better = (seen.merit <= best.merit) | state.changed
        best = _where(~done & ((count == 0) | better | finished(seen)), seen, best)
        history = history.at[:, count].set(jnp.stack([seen.cost, seen.gap], -1))
        moved = jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)
        stop = done | finished(seen) | ~jnp.isfinite(seen.merit)
        return count + 1, stop, Round(moved, best, steps + ~done, history)

    size, dtype = len(state.changed), state.parameters.routes.dtype
    scalar, arcs = jnp.zeros(size, dtype), jnp.zeros((size, *model.roads.capacity.shape), dtype)
    routes, splits, cycles = jax.tree.map(jnp.zeros_like, state.parameters)
    blank = Report(
        Controls(routes, Timing(splits, cycles)), arcs, scalar, scalar, scalar,
        scalar > 0, scalar, scalar,
    )  # fmt: skip
    first = Round(state, blank, jnp.zeros(size, int), jnp.zeros((size, ROUND_STEPS, 2), dtype))
    start = jnp.array(0), jnp.zeros(size, bool), first
    return jax.lax.while_loop(lambda c: (c[0] < most) & ~jnp.all(c[1]), body, start)[2]
