"""Blocks of variables. Each knows the set that its variables lie in, and how to move within it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from diffsignal.core.index import Index
from diffsignal.core.numerics import TINY, Array

LEAST_SHARE = 1e-14
"""What stands for a share of zero, which a softmax cannot give."""

USED_SHARE = 100 * LEAST_SHARE
"""A larger share than this counts as being in use."""


class Block(eqx.Module):
    """Variables, and the set that they must stay in. A value is any pytree of arrays.

    A new block defines `gap` and `project`. For Optax's optimisers, add `decode` and `encode`.
    """

    @abstractmethod
    def gap(self, value: Any, gradient: Any) -> Array:
        """The Frank-Wolfe gap: the most that any allowed value gains, to first order."""

    def project(self, value: Any) -> Any:
        """The nearest allowed value."""
        return value

    def decode(self, logits: Any) -> Any:
        """An allowed value from unconstrained numbers, differentiably."""
        raise NotImplementedError(f"{type(self).__name__} needs decode to be used with logits.")

    def encode(self, value: Any) -> Any:
        """The inverse of `decode`."""
        raise NotImplementedError(f"{type(self).__name__} needs encode to be used with logits.")

    def step(self, value: Any, gradient: Any, curvature: Any) -> Any:
        """The allowed value that minimises the quadratic with this gradient and diagonal."""
        return self.project(jax.tree.map(lambda x, g, h: x - g / h, value, gradient, curvature))

    def curvature(self, value: Any, gradient: Any, diagonal: Any, floor: Array) -> Any:
        """What `step` divides by, given the Hessian's `diagonal` by the block's `output`."""
        return jax.tree.map(lambda second: second + floor, diagonal)

    def output(self, value: Any) -> Any:
        """What the objective sees. A block may apply a linear map that has few outputs."""
        return value

    def pull_back(self, output_gradient: Any) -> Any:
        """The gradient by the value, from that by its `output`."""
        return output_gradient


def map_blocks(method: Callable[..., Any], blocks: Mapping[str, Block], *values: dict) -> dict:
    """`method(block, ...)` for each block, with that block's entry of each of `values`."""
    return {name: method(block, *(v[name] for v in values)) for name, block in blocks.items()}


def softmax(logits: Array, group: Index) -> Array:
    """Shares that add up to one within each group."""
    weights = bounded_exp(logits)
    return weights / group.total(weights)


def scaled_sigmoid(logits: Array, low: Array, high: Array) -> Array:
    """A value between `low` and `high`."""
    return low + (high - low) * jax.nn.sigmoid(logits)


def bounded_exp(logits: Array) -> Array:
    """An exponential that cannot overflow. Clipping is cheaper than subtracting each maximum."""
    limit = 300.0 if logits.dtype == jnp.float64 else 40.0
    return jnp.exp(jnp.clip(logits, -limit, limit))


def log_share(share: Array) -> Array:
    """A logarithm that is finite for a share of zero."""
    return jnp.log(jnp.maximum(share, LEAST_SHARE))


class Interval(Block):
    """Variables that each lie between finite bounds."""

    low: Array
    high: Array

    def gap(self, value: Array, gradient: Array) -> Array:
        return jnp.sum(gradient * (value - jnp.where(gradient > 0, self.low, self.high)))

    def project(self, value: Array) -> Array:
        return jnp.clip(value, self.low, self.high)

    def decode(self, logits: Array) -> Array:
        return scaled_sigmoid(logits, self.low, self.high)

    def encode(self, value: Array) -> Array:
        position = (value - self.low) / (self.high - self.low + TINY)
        return log_share(position) - log_share(1 - position)


class Circle(Block):
    """Angles, in whole turns. Any value is allowed, and one turn more means the same."""

    def gap(self, value: Array, gradient: Array) -> Array:
        """The gain over one radian, which is about as far as a sine's gradient holds."""
        return jnp.sum(jnp.abs(gradient)) / (2 * jnp.pi)

    def decode(self, logits: Array) -> Array:
        return logits

    def encode(self, value: Array) -> Array:
        return value


class Simplex(Block):
    """Shares that add up to one within each `group`."""

    group: Index

    def gap(self, value: Array, gradient: Array) -> Array:
        return jnp.sum(value * self.group.above_least(gradient))

    def decode(self, logits: Array) -> Array:
        return softmax(logits, self.group)

    def encode(self, value: Array) -> Array:
        return log_share(value)

    def project(self, value: Array) -> Array:
        """The method of Michelot (1986): drop the entries under the level, until none is."""
        group, value = self.group, -self.group.above_least(-value)

        def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            kept = state[0]
            total = group.total(jnp.where(kept, value, 0.0))
            level = (total - 1) / group.total(kept.astype(value.dtype))
            still_kept = kept & (value > level)
            return still_kept, level, jnp.any(still_kept != kept)

        start = value > -1, jnp.zeros_like(value), jnp.array(True)
        _, level, _ = jax.lax.while_loop(lambda state: state[2], drop, start)
        return jnp.maximum(value - level, 0.0)

    def step(self, value: Array, gradient: Array, curvature: Array) -> Array:
        """Move shares from the entries whose gradient is above a level to those below it.

        At that level, a group's Newton steps cancel. An entry may run out before its step ends,
        so the gains are scaled to what is really given up.
        """
        group, mobility = self.group, 1 / curvature
        movable = (value > USED_SHARE) | (gradient < group.total(value * gradient))
        weight = jnp.where(movable, mobility, 0.0)
        level = group.gather(group.sum(weight * gradient) / group.sum(weight))
        change = (level - gradient) * mobility
        gain, loss = jnp.maximum(change, 0.0), jnp.clip(-change, 0.0, value)
        gained, lost = group.sum(gain) + TINY, group.sum(loss) + TINY
        traded = group.gather(jnp.minimum(gained, lost) / jnp.maximum(gained, lost))
        gains_more = group.gather(gained - lost) > 0
        return value + jnp.where(gains_more, traded * gain - loss, gain - traded * loss)
