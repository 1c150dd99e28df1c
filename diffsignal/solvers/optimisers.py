"""Optimisers, as Optax transformations."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from diffsignal.errors import InputError
from diffsignal.model.parameterisation import Parameters
from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Controls, Model
from diffsignal.solvers.steps import step_shares, step_timing

OPTAX_NAMES = (
    "adabelief", "adagrad", "adam", "adamax", "adamw", "amsgrad", "lbfgs", "lion", "nadam",
    "radam", "rmsprop", "sgd", "yogi",
)  # fmt: skip

_SHRINK, _GROW = 0.7, 1.05
# The curvature is an upper bound, and heavy-ball steps are stable up to twice its inverse.
_LONGEST_STEP = 2.0
_MOMENTUM_DELAY = 5


class LocalModel(NamedTuple):
    """The objective around the current controls. Every optimiser gets it as `local`."""

    model: Model
    controls: Controls
    slope: Controls
    """For routes, marginal seconds a vehicle, up to a constant for each pair."""
    curvature: Controls
    encode: Callable[[Controls], Parameters]
    changed: Array
    """The objective itself has changed since the last step, so values do not compare."""


class MomentumState(NamedTuple):
    controls: Controls
    value: Array
    step_size: Array
    streak: Array
    """Steps since the objective last rose."""


def accelerate(
    state: MomentumState, local: LocalModel, value: Array
) -> tuple[Controls, Controls, MomentumState]:
    """Heavy-ball momentum, folded into the slope and curvature of the model to step on.

    A rise in value restarts the momentum and shortens the step; each fall lengthens it.
    """
    rose = (value > state.value + 1e-14 * jnp.abs(value)) & ~local.changed
    step_size = jnp.clip(state.step_size * jnp.where(rose, _SHRINK, _GROW), 1e-9, _LONGEST_STEP)
    streak = jnp.where(rose, 0.0, state.streak + 1)
    momentum = streak / (streak + _MOMENTUM_DELAY)
    curvature = jax.tree.map(lambda c: c * (1 / step_size), local.curvature)

    def fold(slope: Array, now: Array, before: Array, stiffness: Array) -> Array:
        return slope - momentum * stiffness * (now - before)

    slope = jax.tree.map(fold, local.slope, local.controls, state.controls, curvature)
    return slope, curvature, MomentumState(local.controls, value, step_size, streak)


@cache
def curvature_scaled() -> optax.GradientTransformationExtraArgs:
    """The default: accelerated steps on the shares and timings, each scaled by its curvature.

    The step is taken on the controls and mapped back to the parameters, so it does not stall where
    a softmax or a sigmoid saturates, which is where the optima are.
    """

    def init(parameters: Any) -> MomentumState:
        routes, splits, cycles = jax.tree.map(jnp.zeros_like, parameters)
        blank = Controls(routes, Timing(splits, cycles))
        scalar = jnp.zeros((), routes.dtype)
        return MomentumState(blank, scalar + jnp.inf, scalar + 1, scalar - 1)

    def update(
        _: Any, state: Any, parameters: Any, *, value: Array, local: LocalModel, **__: Any
    ) -> tuple[Parameters, MomentumState]:
        slope, curvature, state = accelerate(state, local, value)
        now, model = local.controls, local.model
        shares = step_shares(now.shares, slope.shares, curvature.shares, model.loading.pair)
        timing = step_timing(now.timing, slope.timing, curvature.timing, model.limits)
        target = local.encode(Controls(shares, timing))
        return jax.tree.map(jnp.subtract, target, parameters), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


@cache
def named(name: str, learning_rate: float | None) -> optax.GradientTransformation:
    if name == "default":
        return curvature_scaled()
    if name not in OPTAX_NAMES:
        raise InputError(f"Unknown optimizer {name!r}. Use default, {', '.join(OPTAX_NAMES)}.")
    if name == "lbfgs":  # Its line search finds the step.
        return optax.lbfgs(learning_rate)
    return getattr(optax, name)(learning_rate or 0.1)
