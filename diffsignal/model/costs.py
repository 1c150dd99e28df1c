"""Running time and signal delay, in seconds, for flows in vehicles an hour."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax.typing import ArrayLike

from diffsignal.model.types import Array

DelayFunction = Callable[[Array, Array, Array, Array], Array]
"""Elementwise (flow, saturation_flow, green_s, cycle_s) to seconds of delay for each vehicle."""

_CRITICAL_GAP_S = 4.5
_FOLLOW_UP_S = 2.5


def running_time(
    flow: ArrayLike,
    free_time_s: ArrayLike,
    capacity: ArrayLike,
    alpha: ArrayLike = 1.0,
    beta: ArrayLike = 4,
) -> Array:
    """The BPR curve, with the paper's coefficients by default. A Python integer power is faster."""
    ratio = jnp.divide(flow, capacity)
    if isinstance(beta, int):
        return free_time_s * (1 + alpha * ratio**beta)
    # At zero flow `pow` has NaN derivatives for small powers, so it never sees a zero.
    loaded = ratio > 0
    at_zero = jnp.where(jnp.equal(beta, 0), 1.0, jnp.where(jnp.equal(beta, 1), ratio, 0.0))
    power = jnp.where(loaded, jnp.exp(beta * jnp.log(jnp.where(loaded, ratio, 1.0))), at_zero)
    return free_time_s * (1 + alpha * power)


def running_time_integral(
    flow: ArrayLike,
    free_time_s: ArrayLike,
    capacity: ArrayLike,
    alpha: ArrayLike = 1.0,
    beta: ArrayLike = 4,
) -> Array:
    """The integral of `running_time` from zero to `flow`: a term of Beckmann's objective."""
    return flow * running_time(flow, free_time_s, capacity, jnp.divide(alpha, beta + 1), beta)


def uniform_delay(saturation: Array, green_ratio: Array, cycle_s: ArrayLike) -> Array:
    """Delay under evenly spaced arrivals. At X = 1 its slope is that of the side above."""
    used = jnp.where(saturation < 1, saturation, 1.0) * green_ratio
    # An approach that is always green and saturated would divide 0 by 0.
    return 0.5 * cycle_s * (1 - green_ratio) ** 2 / jnp.where(used < 1, 1 - used, 1.0)


def hcm_delay(
    flow: ArrayLike,
    saturation_flow: ArrayLike,
    green_s: ArrayLike,
    cycle_s: ArrayLike,
    *,
    period_h: ArrayLike = 1.0,
    k: ArrayLike = 0.5,
    upstream_filtering: ArrayLike = 1.0,
    progression_factor: ArrayLike = 1.0,
) -> Array:
    """The Highway Capacity Manual's control delay, with the paper's T, k, I and PF by default."""
    green_ratio = jnp.divide(green_s, cycle_s)
    headway_h = 1 / (green_ratio * saturation_flow)
    saturation = flow * headway_h
    spread = 8 * k * upstream_filtering / period_h * saturation * headway_h
    square = (saturation - 1) ** 2 + spread
    # Only k = 0 or I = 0 can bring the root to zero, where it has no slope.
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    incremental = 900 * period_h * (saturation - 1 + root)
    return progression_factor * uniform_delay(saturation, green_ratio, cycle_s) + incremental


@dataclass(frozen=True)
class HcmDelay:
    """`hcm_delay` with its parameters set. Equal instances share compiled code."""

    period_h: float = 1.0
    k: float = 0.5
    upstream_filtering: float = 1.0
    progression_factor: float = 1.0

    def __call__(
        self, flow: Array, saturation_flow: Array, green_s: Array, cycle_s: Array
    ) -> Array:
        return hcm_delay(flow, saturation_flow, green_s, cycle_s, **vars(self))


def gap_acceptance_factor(opposing_flow: Array) -> Array:
    """The share of its saturation flow that a turn keeps against a steady opposing flow.

    This is Siegloch's formula, with the Highway Capacity Manual's gaps for permitted left turns.
    """
    return jnp.exp(-opposing_flow / 3600 * (_CRITICAL_GAP_S - _FOLLOW_UP_S / 2))
