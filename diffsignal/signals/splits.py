"""Splits and cycles as a block of variables. They are one block, since each limits the other.

The step is a projected Newton step for a diagonal Hessian, as in Bertsekas (1982).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from diffsignal.core.numerics import TINY, Array
from diffsignal.optim.blocks import Block, bounded_exp, log_share
from diffsignal.signals.timing import Timing, TimingLimits

# A frequency this share to one side of a kink has that side's derivative.
_NUDGE = 1e-9


class SplitsAndCycles(TimingLimits, Block):
    """The block for phases that run in turn. Its value is a `Timing`."""

    def project(self, value: Timing) -> Timing:
        """An allowed timing nearby: cycles are clipped, and greens share the spare as before."""
        frequency = self.clip(value.frequency)
        weights = self.weights(Timing(value.green_ratio, frequency))
        return self.timing(weights, frequency, value.offset)

    def gap(self, value: Timing, gradient: Timing) -> Array:
        """The best timing to first order has a corner's cycle, and all spare in one place."""

        def gain(frequency: Array) -> Array:
            on_greens = jnp.sum(gradient.green_ratio * value.green_ratio, 0)
            by_greens = self.sum_by_cycle(on_greens - self.least_cost(gradient, frequency))
            return by_greens + gradient.frequency * (value.frequency - frequency)

        return jnp.stack([gain(corner) for corner in self.corners]).max(0).sum()

    def least_cost(self, gradient: Timing, frequency: Array) -> Array:
        """For each junction, the least that `gradient . green_ratio` can be at these cycles."""
        on_floor = jnp.sum(gradient.green_ratio * self.floor(frequency), 0)
        return on_floor + self.best_use(gradient)[0] * self.spare(frequency)

    def best_use(self, gradient: Timing) -> tuple[Array, Array]:
        """What spare time costs where each junction uses it best, and how much more elsewhere."""
        best = self.least_at_junction(gradient.green_ratio)
        return best, gradient.green_ratio - best[None]

    def least_at_junction(self, per_phase: Array) -> Array:
        """The least over each junction's phases, or zero if it has none."""
        return jnp.where(self.exists[0], jnp.where(self.exists, per_phase, 1 / TINY).min(0), 0.0)

    def curvature(self, value: Timing, gradient: Timing, diagonal: Timing, floor: Array) -> Timing:
        """The diagonal, raised by the gradient so that a step on a flat cost stays in range."""
        by_green = jnp.where(self.exists, self.best_use(gradient)[1], 0.0) + floor
        by_cycle = (jnp.abs(gradient.frequency) + floor) / value.frequency
        return Timing(diagonal.green_ratio + by_green, diagonal.frequency + by_cycle)

    def step(self, value: Timing, gradient: Timing, curvature: Timing) -> Timing:
        """Step the cycles, allowing for how the greens will follow, and then the greens."""
        wanted, mobility = self.unconstrained_step(value, gradient, curvature)
        now = value.frequency
        shared = share_out(wanted - self.floor(now), mobility, self.spare(now)[None])
        on_floor = self.exists & (shared.above_floor <= 0)
        floor_multiplier = jnp.where(on_floor, -shared.above_floor * curvature.green_ratio, 0.0)
        lost_s = self.lost_s * self.per_junction(jnp.ones_like(now))

        def cycle_step(direction: float) -> Array:
            """A floor may have a kink at this very cycle, so each direction has its own step."""
            beside = now * (1 + direction * _NUDGE)
            _, floor_rise = jax.jvp(self.floor, (beside,), (jnp.ones_like(now),))
            floor_rise = jnp.where(on_floor, floor_rise, 0.0)
            first = (floor_multiplier * floor_rise).sum(0) - shared.multiplier[0] * lost_s
            second = (curvature.green_ratio * floor_rise**2).sum(0)
            second += (lost_s + floor_rise.sum(0)) ** 2 / shared.mobility[0]
            change = -(gradient.frequency + self.sum_by_cycle(first))
            change /= curvature.frequency + self.sum_by_cycle(second)
            ahead = direction * (self.corners - now[None])
            to_corner = jnp.where(ahead > _NUDGE * now[None], ahead, 1.0).min(0)
            return direction * jnp.clip(direction * change, 0.0, to_corner)

        frequency = self.clip(now + cycle_step(1) + cycle_step(-1))
        shared = share_out(wanted - self.floor(frequency), mobility, self.spare(frequency)[None])
        return self.timing(self.normalised(jnp.maximum(shared.above_floor, 0.0) + TINY), frequency)

    def unconstrained_step(
        self, value: Timing, gradient: Timing, curvature: Timing
    ) -> tuple[Array, Array]:
        """The green ratios after a Newton step without limits, and one over their curvature."""
        mobility = jnp.where(self.exists, 1 / curvature.green_ratio, 0.0)
        return value.green_ratio - gradient.green_ratio * mobility, mobility


class SpareGreen(Block):
    """The block for splits at fixed cycles: the `weights` that `TimingLimits.timing` takes."""

    limits: SplitsAndCycles

    def decode(self, logits: Array) -> Array:
        return self.limits.normalised(bounded_exp(logits))

    def encode(self, value: Array) -> Array:
        return log_share(value)

    def gap(self, value: Array, gradient: Array) -> Array:
        return jnp.sum(value * (gradient - self.limits.least_at_junction(gradient)[None]))


class Allocation(NamedTuple):
    """How spare green has been shared out."""

    above_floor: Array
    """Each phase's part. Negative where it gets none."""
    multiplier: Array
    """What more spare green would cost."""
    mobility: Array
    """The total of the phases that get some."""


def share_out(
    wanted: Array,
    mobility: Array,
    spare: Array,
    total: Callable[[Array], Array] = lambda per_phase: per_phase.sum(0)[None],
) -> Allocation:
    """Divide each junction's spare green among its phases, as near as can be to what they want.

    Another `total` divides that of each ring instead.
    """
    spare = jnp.maximum(spare, 1e-12)

    def among(phases: Array) -> Allocation:
        total_mobility = total(jnp.where(phases, mobility, 0.0)) + TINY
        multiplier = (spare - total(jnp.where(phases, wanted, 0.0))) / total_mobility
        return Allocation(wanted + multiplier * mobility, multiplier, total_mobility)

    shared = among(mobility > 0)
    for _ in range(min(len(mobility) - 1, 4)):  # Each pass drops at least one more phase.
        shared = among(shared.above_floor > 0)
    return shared
