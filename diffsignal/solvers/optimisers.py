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
from diffsignal.solvers.steps import Momentum, accelerate, step_shares, step_timing

OPTAX_NAMES = (
    "adabelief", "adagrad", "adam", "adamax", "adamw", "amsgrad", "lbfgs", "lion", "nadam",
    "radam", "rmsprop", "sgd", "yogi",
)  # fmt: skip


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

    def step(self, parameters: Parameters, slope: Controls, curvature: Controls) -> Parameters:
        """The update that minimises this quadratic within the bounds."""
        now, model = self.controls, self.model
        shares = step_shares(now.shares, slope.shares, curvature.shares, model.loading.pair)
        timing = step_timing(now.timing, slope.timing, curvature.timing, model.limits)
        return jax.tree.map(jnp.subtract, self.encode(Controls(shares, timing)), parameters)


class CurvatureScaledState(NamedTuple):
    momentum: Momentum
    value: Array


@cache
def curvature_scaled() -> optax.GradientTransformationExtraArgs:
    """The default: accelerated steps on the shares and timings, each scaled by its curvature.

    The step is taken on the controls and mapped back to the parameters, so it does not stall where
    a softmax or a sigmoid saturates, which is where the optima are.
    """

    def init(parameters: Any) -> CurvatureScaledState:
        routes, splits, cycles = jax.tree.map(jnp.zeros_like, parameters)
        momentum = Momentum.at(Controls(routes, Timing(splits, cycles)))
        return CurvatureScaledState(momentum, jnp.array(jnp.inf, routes.dtype))

    def update(
        _: Any, state: Any, parameters: Any, *, value: Array, local: LocalModel, **__: Any
    ) -> tuple[Parameters, CurvatureScaledState]:
        rose = (value > state.value + 1e-14 * jnp.abs(value)) & ~local.changed
        slope, curvature, momentum = accelerate(
            state.momentum, local.controls, local.slope, local.curvature, rose
        )
        return local.step(parameters, slope, curvature), CurvatureScaledState(momentum, value)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


@cache
def retiming() -> optax.GradientTransformationExtraArgs:
    """Current practice: Newton steps for the flows as they are, even if the total rises."""

    def update(_: Any, state: Any, parameters: Any, *, local: LocalModel, **__: Any) -> tuple:
        return local.step(parameters, local.slope, local.curvature), state

    return optax.GradientTransformationExtraArgs(optax.identity().init, update)  # type: ignore[arg-type]


@cache
def named(name: str, learning_rate: float | None) -> optax.GradientTransformation:
    if name == "default":
        return curvature_scaled()
    if name not in OPTAX_NAMES:
        raise InputError(f"Unknown optimizer {name!r}. Use default, {', '.join(OPTAX_NAMES)}.")
    if name == "lbfgs":  # Its line search finds the step.
        return optax.lbfgs(learning_rate)
    return getattr(optax, name)(learning_rate or 0.1)
