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

from diffsignal.model.parameterisation import Parameterisation, Parameters
from diffsignal.model.timing import TINY, Timing
from diffsignal.model.traffic import Controls, Model, Traffic
from diffsignal.model.types import Array
from diffsignal.solvers.optimisers import LocalModel
from diffsignal.solvers.steps import USED
from diffsignal.solvers.vmap_last import vmap_last

ROUND_STEPS = 32
"""The most steps between two visits to the host."""

# Keeps a plan under the limit after its timings are rounded.
_CLEARANCE = 1e-10
# Gaps and curvature cost more than the rest of a step, and change slowly.
_REFRESH_EVERY = 4

Gradient = Callable[[Callable[[Controls], Array], Controls], Controls]
"""Gives the gradient of a function at some controls."""


class Method(NamedTuple):
    """The choices that compiled code is specialised to."""

    optimizer: optax.GradientTransformation
    parameterisation: Parameterisation
    gradient: Gradient | None
    measure_every_step: bool = False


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


class Round(NamedTuple):
    state: State
    report: Report
    done: Array
    steps: Array
    history: Array
    """(cost, gap) at each step that was measured."""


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


def _step(
    method: Method, model: Model, age: Array, count: Array, run: Round, tolerance: Array
) -> Round:
    """One step of one start. `count` is the same for all, so branches on it survive vmap."""
    loading, state, held = model.loading, run.state, run.state.multipliers
    decode = partial(method.parameterisation.decode, model)
    controls, pull_back = jax.vjp(decode, state.parameters)
    flow, timing = loading.flows(controls.shares), controls.timing

    def merit_of(controls: Controls) -> Array:
        return merit(model, held, loading.flows(controls.shares), controls.timing)[0]

    # Jitted so that it is traced once, though it is used twice.
    @jax.jit
    def slopes(flow: Array, timing: Timing) -> tuple[Any, Any]:
        both = jax.value_and_grad(partial(merit, model, held), (0, 1), has_aux=True)(flow, timing)
        return both[1], both[0]

    (prices, timing_slope), (value, (cost, traffic, price)) = slopes(flow, timing)
    exact = slope = Controls(loading.extra_costs(prices), timing_slope)
    if method.gradient is not None:
        estimate = method.gradient(merit_of, controls)
        slope = Controls(estimate.shares / jnp.maximum(loading.demand, TINY), estimate.timing)
    refresh = (count % _REFRESH_EVERY == 0) | (age + count < 2 * _REFRESH_EVERY)

    def take_stock() -> Round:
        excess = Controls(_above_cheapest(model, exact.shares), timing_slope)
        seen, multipliers, moved = _assess(model, held, controls, excess, prices, traffic, price)
        seen = seen._replace(merit=value, cost=cost)
        finished = seen.feasible & (seen.gap <= tolerance)
        better = (count == 0) | ~(seen.merit > run.report.merit) | finished
        report = _where(~run.done & better, seen, run.report)
        # Merits under other multipliers do not compare, so the next report replaces this one.
        report = report._replace(merit=jnp.where(moved & refresh, jnp.inf, report.merit))
        bend = lambda *direction: jax.jvp(slopes, (flow, timing), direction, has_aux=True)[1]  # noqa: E731
        curvature = _curvature(model, controls, excess, bend, jnp.abs(cost))
        fresh = state._replace(
            curvature=_where(refresh, curvature, state.curvature),
            multipliers=_where(moved & refresh, multipliers, held),
            changed=moved & refresh,
        )
        history = run.history.at[count].set(jnp.stack([cost, seen.gap]))
        return Round(fresh, report, run.done | finished | ~jnp.isfinite(value), run.steps, history)

    unchanged = run._replace(state=state._replace(changed=jnp.array(False)))
    after = jax.lax.cond(refresh | method.measure_every_step, take_stock, lambda: unchanged)

    # Optax sees the mean seconds of a trip, so that learning rates carry over between networks.
    scale = 1 / model.trips
    (grads,) = pull_back(Controls(loading.demand * slope.shares, slope.timing))
    grads = jax.tree.map(lambda grad: grad * scale, grads)
    encode = partial(method.parameterisation.encode, model)
    updates, optimizer = optax.with_extra_args_support(method.optimizer).update(
        grads,
        state.optimizer,
        state.parameters,
        value=value * scale,
        grad=grads,
        # A line search insists that this takes the other extra arguments.
        value_fn=lambda parameters, local=None, project=None: merit_of(decode(parameters)) * scale,
        project=partial(method.parameterisation.project, model),
        local=LocalModel(model, controls, slope, after.state.curvature, encode, state.changed),
    )
    stepped: Any = optax.apply_updates(state.parameters, updates)
    parameters = method.parameterisation.project(model, stepped)
    state = after.state._replace(parameters=parameters, optimizer=optimizer)
    return after._replace(state=state, steps=run.steps + ~run.done)


def _assess(
    model: Model,
    held: Multipliers,
    controls: Controls,
    slope: Controls,
    prices: Array,
    traffic: Traffic,
    price: Array,
) -> tuple[Report, Multipliers, Array]:
    """The gaps at these controls, the next multipliers, and whether it is time for those."""
    cost, queues = model.objective(traffic), traffic.queues
    size = jnp.abs(cost) + TINY
    route_gap = jnp.sum(model.loading.demand * controls.shares * slope.shares)
    route_gap /= jnp.sum(traffic.flow * jnp.abs(prices)) + TINY
    signal_gap = model.limits.gap(controls.timing, slope.timing) / size
    feasible, multipliers, due = jnp.isfinite(cost), held, jnp.array(False)
    if model.max_saturation is not None:
        limit = model.max_saturation * queues.capacity
        feasible &= jnp.all(queues.flow <= limit * (1 - _CLEARANCE))
        slack_gap = jnp.sum(price * jnp.abs(queues.flow - limit)) / size
        violation = jnp.sum(price * jnp.abs(queues.flow - limit * (1 - held.margin))) / size
        # The prices move once the controls are nearer their optimum than the limit is to holding.
        due = route_gap + signal_gap < jnp.maximum(slack_gap, violation)
        due |= jnp.any(held.price > 0) & ~jnp.any(price > 0)
        multipliers = _next_multipliers(held, price, violation)
        signal_gap += slack_gap
    time = traffic.total_travel_time
    report = Report(controls, prices, cost, cost, time, feasible, route_gap, signal_gap)
    return report, multipliers, due


def _above_cheapest(model: Model, route_cost: Array) -> Array:
    pair = model.loading.pair
    return route_cost - pair.gather(pair.min(route_cost))


def _next_multipliers(held: Multipliers, price: Array, violation: Array) -> Multipliers:
    slow = violation > 0.5 * held.violation
    penalty = jnp.minimum(held.penalty * jnp.where(slow, 1.5, 1.0), 1e7)
    return Multipliers(price, penalty, jnp.maximum(held.margin / 3, 10 * _CLEARANCE), violation)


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

    moving = (controls.shares > USED) | (slope.shares <= 0)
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
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)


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


@partial(jax.jit, static_argnums=0)
def advance(
    method: Method, model: Model, state: State, tolerance: Array, age: Array, most: Array
) -> Round:
    """Step a batch that is `age` steps old until all are within tolerance, or `most` more."""

    def body(carry: tuple[Array, Round]) -> tuple[Array, Round]:
        count, run = carry
        after = vmap_last(partial(_step, method, model, age, count))(run, tolerance)
        return count + 1, jax.tree.map(lambda new, old: new.astype(old.dtype), after, run)

    size, dtype = len(state.changed), state.parameters.routes.dtype
    state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), state)
    scalar, arcs = jnp.zeros(size, dtype), jnp.zeros((*model.roads.capacity.shape, size), dtype)
    no = jnp.zeros(size, bool)
    blank = Report(state.curvature, arcs, scalar, scalar, scalar, no, scalar, scalar)
    history = jnp.zeros((ROUND_STEPS, 2, size), dtype)
    start = jnp.array(0), Round(state, blank, no, jnp.zeros(size, int), history)
    _, run = jax.lax.while_loop(lambda c: (c[0] < most) & ~jnp.all(c[1].done), body, start)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), run)
