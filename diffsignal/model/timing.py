"""Signal timings, and the polytope of those that are allowed.

Timings are held as green ratios (green over cycle) and frequency (one over cycle). In those
coordinates every limit is linear, capacity is linear, and the delay is nearly separable.
Phases are padded to a rectangle of (phase, junction).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from diffsignal.model.types import Array

TINY = 1e-30
"""Keeps a divisor off zero, in float32 too."""

Ratios = Float[Array, "phase junction"]
Frequency = Float[Array, " cycle"]
"""One for each junction, or a single one for a common cycle."""


class Timing(eqx.Module):
    green_ratio: Float[Array, "*start phase junction"]
    frequency: Float[Array, "*start cycle"]


class TimingLimits(eqx.Module):
    exists: Bool[Array, "phase junction"]
    min_green_s: Ratios
    min_share: Ratios
    """Of the cycle less lost time."""
    lost_s: Float[Array, " junction"]
    corners: Float[Array, "corner cycle"]
    """Rising frequencies: the lowest allowed, those where a phase's limit bends, the highest."""

    def available(self, frequency: Frequency) -> Float[Array, " junction"]:
        """The part of each cycle that is green."""
        return 1 - self.lost_s * frequency

    def floor(self, frequency: Frequency) -> Ratios:
        by_time = self.min_green_s * frequency[None]
        by_share = self.min_share * self.available(frequency)[None]
        return jnp.where(by_time > by_share, by_time, by_share)

    def floor_slope(self, frequency: Frequency) -> Ratios:
        return jax.jvp(self.floor, (frequency,), (jnp.ones_like(frequency),))[1]

    def spare(self, frequency: Frequency) -> Float[Array, " junction"]:
        """The part of each cycle that is left once every phase has its minimum."""
        return self.available(frequency) - self.floor(frequency).sum(0)

    def timing(self, weights: Ratios, frequency: Frequency) -> Timing:
        """Share the spare green by `weights`, which add up to one at each junction."""
        return Timing(self.floor(frequency) + weights * self.spare(frequency)[None], frequency)

    def weights(self, timing: Timing) -> Ratios:
        """The inverse of `timing`. Greens outside the limits are moved onto them."""
        above = jnp.maximum(timing.green_ratio - self.floor(timing.frequency), 0.0)
        return self.normalised(above + TINY)

    def normalised(self, weights: Ratios) -> Ratios:
        weights = jnp.where(self.exists, weights, 0.0)
        total = weights.sum(0, keepdims=True)
        return weights / jnp.where(total > 0, total, 1.0)

    def clip(self, frequency: Frequency) -> Frequency:
        return jnp.clip(frequency, self.corners[0], self.corners[-1])

    def per_cycle(self, per_junction: Float[Array, " junction"]) -> Frequency:
        common = self.corners.shape[1] != per_junction.shape[0]
        return per_junction.sum(keepdims=True) if common else per_junction

    def gap(self, timing: Timing, slope: Timing) -> Float[Array, ""]:
        """The most that any allowed timing gains on `timing`, to first order."""
        steepest = jnp.min(jnp.where(self.exists, slope.green_ratio, 1 / TINY), axis=0)
        steepest = jnp.where(self.exists[0], steepest, 0.0)

        def gain(frequency: Frequency) -> Frequency:
            on_floor = (slope.green_ratio * (timing.green_ratio - self.floor(frequency))).sum(0)
            by_greens = self.per_cycle(on_floor - steepest * self.spare(frequency))
            return by_greens + slope.frequency * (timing.frequency - frequency)

        return jnp.stack([gain(corner) for corner in self.corners]).max(0).sum()
