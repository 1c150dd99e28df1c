"""Newton-like steps that stay inside the bounds, for a quadratic model with a diagonal Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffsignal.model.index import Index
from diffsignal.model.parameterisation import FLOOR
from diffsignal.model.timing import TINY, Timing, TimingLimits

USED = 100 * FLOOR
"""A route with a larger share carries traffic."""

_BESIDE = 1e-9
_SHRINK, _GROW = 0.7, 1.05
# The curvature is an upper bound, and heavy-ball steps are stable up to twice its inverse.
_LONGEST_STEP = 2.0
_MOMENTUM_DELAY = 5


class Momentum(NamedTuple):
    before: Any
    """The previous point."""
    step_size: Array
    streak: Array
    """Steps since the objective last rose."""

    @staticmethod
    def at(point: Any) -> "Momentum":
        one = jnp.ones((), jax.tree.leaves(point)[0].dtype)
        return Momentum(point, one, -one)


def accelerate(
    state: Momentum, point: Any, slope: Any, curvature: Any, rose: Array
) -> tuple[Any, Any, Momentum]:
    """Heavy-ball momentum, folded into the slope and curvature of the model to step on.

    A rise in the objective restarts the momentum and shortens the step; each fall lengthens it.
    """
    step_size = jnp.clip(state.step_size * jnp.where(rose, _SHRINK, _GROW), 1e-9, _LONGEST_STEP)
    streak = jnp.where(rose, 0.0, state.streak + 1)
    weight = streak / (streak + _MOMENTUM_DELAY)
    curvature = jax.tree.map(lambda stiffness: stiffness * (1 / step_size), curvature)

    def fold(slope: Array, now: Array, before: Array, stiffness: Array) -> Array:
        return slope - weight * stiffness * (now - before)

    slope = jax.tree.map(fold, slope, point, state.before, curvature)
    return slope, curvature, Momentum(point, step_size, streak)


def step_shares(shares: Array, slope: Array, curvature: Array, pair: Index) -> Array:
    """Move each pair's shares from the routes above its price level to those below.

    The level is where the Newton steps of the routes in play cancel. Some of those may then run
    out of traffic, so the gains are scaled to what is really given up.
    """
    mobility = 1 / curvature
    kept = (shares > USED) | (slope < pair.total(shares * slope))
    weight = jnp.where(kept, mobility, 0.0)
    level = pair.gather(pair.sum(weight * slope) / pair.sum(weight))
    change = (level - slope) * mobility
    gain, loss = jnp.maximum(change, 0.0), jnp.clip(-change, 0.0, shares)
    gained, lost = pair.sum(gain) + TINY, pair.sum(loss) + TINY
    traded = jnp.minimum(gained, lost)
    return shares + gain * pair.gather(traded / gained) - loss * pair.gather(traded / lost)


def step_timing(timing: Timing, slope: Timing, curvature: Timing, limits: TimingLimits) -> Timing:
    """Step the cycles, allowing for how the greens will follow, and then the greens."""
    mobility = jnp.where(limits.exists, 1 / curvature.green_ratio, 0.0)
    wanted = timing.green_ratio - slope.green_ratio * mobility
    now = timing.frequency
    extra, level, weight = _share_out(wanted - limits.floor(now), mobility, limits.spare(now))
    pinned = limits.exists & (extra <= 0)
    pressure = jnp.where(pinned, -extra * curvature.green_ratio, 0.0)

    def newton(direction: float) -> Array:
        """A phase's limit may bend at this very cycle, so each direction has its own step."""
        drift = jnp.where(pinned, limits.floor_slope(now * (1 + direction * _BESIDE)), 0.0)
        first = (pressure * drift).sum(0) - level * limits.lost_s
        second = (curvature.green_ratio * drift**2).sum(0)
        second += (limits.lost_s + drift.sum(0)) ** 2 / weight
        step = -(slope.frequency + limits.per_cycle(first))
        step /= curvature.frequency + limits.per_cycle(second)
        ahead = direction * (limits.corners - now[None])
        to_corner = jnp.where(ahead > _BESIDE * now[None], ahead, 1.0).min(0)
        return direction * jnp.clip(direction * step, 0.0, to_corner)

    frequency = limits.clip(now + newton(1) + newton(-1))
    extra, _, _ = _share_out(wanted - limits.floor(frequency), mobility, limits.spare(frequency))
    return limits.timing(limits.normalised(jnp.maximum(extra, 0.0) + TINY), frequency)


def _share_out(wanted: Array, mobility: Array, spare: Array) -> tuple[Array, Array, Array]:
    """Divide each junction's spare green among its phases, as near as can be to what they want.

    Returns each phase's part (negative where it gets none), the price level, and the mobility of
    the phases that get some.
    """
    spare = jnp.maximum(spare, 1e-12)

    def refine(kept: Array) -> tuple[Array, Array, Array]:
        weight = jnp.where(kept, mobility, 0.0).sum(0) + TINY
        level = (spare - jnp.where(kept, wanted, 0.0).sum(0)) / weight
        return wanted + level[None] * mobility, level, weight

    result = refine(mobility > 0)
    for _ in range(min(len(mobility) - 1, 4)):  # Each pass pins at least one more phase.
        result = refine(result[0] > 0)
    return result
