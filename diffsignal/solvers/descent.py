"""The compiled core: one step of one start, vmapped over a batch and looped."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from diffsignal.model.parameterisation import Parameterisation, Parameters
from diffsignal.model.timing import TINY, Timing
from diffsignal.model.traffic import Controls, Model
from diffsignal.model.types import Array
from diffsignal.solvers.curvature import curvature_at
from diffsignal.solvers.equilibrium import Drivers, adjoint, settle
from diffsignal.solvers.lagrangian import Multipliers, merit, review
from diffsignal.solvers.optimisers import LocalModel
from diffsignal.solvers.vmap_last import vmap_last

ROUND_STEPS = 32
"""The most steps between two visits to the host."""

# Gaps and curvature cost more than the rest of a step, and change slowly.
_REFRESH_EVERY = 4
# For each step, the most iterations spent on the drivers' equilibrium, and on its adjoint.
_INNER_STEPS = 60

Gradient = Callable[[Callable[[Controls], Array], Controls], Controls]
"""Gives the gradient of a function at some controls."""


class Method(NamedTuple):
    """The choices that compiled code is specialised to."""

    optimizer: optax.GradientTransformation
    parameterisation: Parameterisation
    gradient: Gradient | None
    measure_every_step: bool = False
    anticipates: bool = True
    """Whether the gradient allows for the human drivers' response."""


class Report(NamedTuple):
    """The best controls that a start has seen in a round, and what was measured there."""

    controls: Controls
    prices: Array
    """Each arc's marginal cost, multipliers and the drivers' response included."""
    human_costs: Array | None
    merit: Array
    cost: Array
    travel_time: Array
    feasible: Array
    route_gap: Array
    signal_gap: Array
    human_gap: Array


class State(NamedTuple):
    parameters: Parameters
    optimizer: Any
    multipliers: Multipliers
    curvature: Controls
    drivers: Drivers | None
    changed: Array
    """The multipliers have moved since the last step."""


class Round(NamedTuple):
    state: State
    report: Report
    done: Array
    steps: Array
    history: Array
    """(cost, gap) at each step that was measured."""


class _Response(NamedTuple):
    """What the human drivers make of some controls."""

    shares: Array
    """Everyone's."""
    shift: Array | None
    """The adjoint, on the arcs."""
    gap: Array
    drivers: Drivers | None


def lagrangian(
    model: Model, held: Multipliers, shift: Array | None, flow: Array, timing: Timing
) -> tuple[Array, Any]:
    """The merit, with a plain gradient that allows for the drivers' response. See `equilibrium`."""
    value, extras = merit(model, held, flow, timing)
    if shift is not None:
        value -= jnp.sum(shift * model.experienced_cost(flow, timing))
    return value, extras


def _respond(
    method: Method, model: Model, state: State, controls: Controls, tolerance: Array
) -> _Response:
    if state.drivers is None:
        return _Response(controls.shares, None, jnp.zeros_like(tolerance), None)
    shares, timing = model.loading.by_class(state.drivers.shares, controls.shares), controls.timing
    shares, gap = settle(model, shares, timing, tolerance / 10, _INNER_STEPS)
    if not method.anticipates:
        return _Response(shares, None, gap, state.drivers._replace(shares=shares))
    flow = model.loading.flows(shares)
    prices, _ = jax.grad(partial(merit, model, state.multipliers), has_aux=True)(flow, timing)
    shift, on_routes = adjoint(model, shares, timing, prices, state.drivers.adjoint, _INNER_STEPS)
    return _Response(shares, shift, gap, Drivers(shares, on_routes))


def _step(
    method: Method, model: Model, age: Array, count: Array, run: Round, tolerance: Array
) -> Round:
    """One step of one start. `count` is the same for all, so branches on it survive vmap."""
    loading, state, held = model.loading, run.state, run.state.multipliers
    decode = partial(method.parameterisation.decode, model)
    chosen, pull_back = jax.vjp(decode, state.parameters)
    response = _respond(method, model, state, chosen, tolerance)
    controls = Controls(response.shares, chosen.timing)
    flow, timing = loading.flows(controls.shares), controls.timing

    def merit_of(controls: Controls) -> Array:
        flow = loading.flows(loading.by_class(response.shares, controls.shares))
        return lagrangian(model, held, response.shift, flow, controls.timing)[0]

    # Jitted so that it is traced once, though it is used twice.
    @jax.jit
    def slopes(shift: Array | None, flow: Array, timing: Timing) -> tuple[Any, Any]:
        function = partial(lagrangian, model, held, shift)
        return jax.value_and_grad(function, (0, 1), has_aux=True)(flow, timing)[::-1]

    (prices, timing_slope), (value, (cost, traffic, price)) = slopes(response.shift, flow, timing)
    slope = Controls(loading.by_class(0.0, loading.extra_costs(prices)), timing_slope)
    if method.gradient is not None:
        estimate = method.gradient(merit_of, controls)
        slope = Controls(estimate.shares / jnp.maximum(loading.demand, TINY), estimate.timing)
    refresh = (count % _REFRESH_EVERY == 0) | (age + count < 2 * _REFRESH_EVERY)

    def take_stock() -> Round:
        excess = Controls(loading.by_class(0.0, loading.above_cheapest(prices)), timing_slope)
        route_s = jnp.sum(loading.demand * controls.shares * excess.shares)
        timing_s, size = model.limits.gap(timing, timing_slope), jnp.abs(cost) + TINY
        # At a kink in the drivers' response the gap never closes, so the prices cannot wait for it.
        overdue = (state.drivers is not None) & (count == ROUND_STEPS // 2)
        verdict = review(
            model, held, traffic.queues, price, jnp.where(overdue, 0.0, route_s + timing_s)
        )
        seen = Report(
            controls,
            prices,
            None if state.drivers is None else model.experienced_cost(flow, timing),
            value,
            cost,
            traffic.total_travel_time,
            verdict.holds & jnp.isfinite(cost),
            route_s / (jnp.sum(flow * jnp.abs(prices)) + TINY),
            (timing_s + verdict.slack) / size,
            response.gap,
        )
        gap = reduce(jnp.maximum, (seen.route_gap, seen.signal_gap, seen.human_gap))
        finished, moved = seen.feasible & (gap <= tolerance), verdict.due & refresh
        better = (count == 0) | finished | _improves(method, seen, run.report, tolerance)
        report = _where(~run.done & better, seen, run.report)
        # Merits under other multipliers do not compare, so the next report replaces this one.
        report = report._replace(merit=jnp.where(moved, jnp.inf, report.merit))

        def bend(*direction: Any) -> Any:
            return jax.jvp(partial(slopes, None), (flow, timing), direction, has_aux=True)[1]

        curvature = curvature_at(model, controls, excess, bend, size)
        fresh = state._replace(
            curvature=_where(refresh, curvature, state.curvature),
            multipliers=_where(moved, verdict.following, held),
            changed=moved,
        )
        history = run.history.at[count].set(jnp.stack([cost, gap]))
        return Round(fresh, report, run.done | finished | ~jnp.isfinite(value), run.steps, history)

    unchanged = run._replace(state=state._replace(changed=jnp.array(False)))
    every_step = method.measure_every_step or state.drivers is not None
    after = jax.lax.cond(refresh | every_step, take_stock, lambda: unchanged)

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
        local=LocalModel(model, chosen, slope, after.state.curvature, encode, state.changed),
    )
    stepped: Any = optax.apply_updates(state.parameters, updates)
    parameters = method.parameterisation.project(model, stepped)
    state = after.state._replace(
        parameters=parameters, optimizer=optimizer, drivers=response.drivers
    )
    return after._replace(state=state, steps=run.steps + ~run.done)


def _improves(method: Method, seen: Report, best: Report, tolerance: Array) -> Array:
    """A cost counts only once the drivers have settled."""
    settled = jnp.maximum(seen.human_gap, best.human_gap) <= tolerance
    cheaper = ~(seen.merit > best.merit) | (not method.anticipates)
    return jnp.where(settled, cheaper, ~(seen.human_gap > best.human_gap))


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)


@partial(jax.jit, static_argnums=0)
def begin(method: Method, model: Model, controls: Controls, multipliers: Multipliers) -> State:
    """The states of a batch of starts."""

    def one(controls: Controls, multipliers: Multipliers) -> State:
        timing = Timing(controls.timing.green_ratio, model.limits.clip(controls.timing.frequency))
        parameters = method.parameterisation.encode(model, Controls(controls.shares, timing))
        optimizer = method.optimizer.init(parameters)
        drivers = (
            None if model.loading.human is None else Drivers(controls.shares, 0 * controls.shares)
        )
        return State(parameters, optimizer, multipliers, controls, drivers, jnp.array(False))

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
    zero, arcs = jnp.zeros(size, dtype), jnp.zeros((*model.roads.capacity.shape, size), dtype)
    no, human_costs = jnp.zeros(size, bool), None if state.drivers is None else arcs
    blank = Report(state.curvature, arcs, human_costs, zero, zero, zero, no, zero, zero, zero)
    history = jnp.zeros((ROUND_STEPS, 2, size), dtype)
    start = jnp.array(0), Round(state, blank, no, jnp.zeros(size, int), history)
    _, run = jax.lax.while_loop(lambda c: (c[0] < most) & ~jnp.all(c[1].done), body, start)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), run)
