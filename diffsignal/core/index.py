"""Gathers and segment sums: the only sparse operations that the model uses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from diffsignal.core.arrays import Ints
from diffsignal.core.numerics import Array

_TRUSTED = "promise_in_bounds"


class Index(eqx.Module):
    """Maps each item to one of `size` targets. The identity map costs nothing."""

    target: Int[Array, " item"] | None
    size: int = eqx.field(static=True)

    @staticmethod
    def of(target: Ints | list[int], size: int, *, may_vanish: bool = True) -> "Index":
        """Unless `may_vanish` is false, the identity map keeps no array."""
        target = np.asarray(target, np.int32)
        # JAX would clamp a bad index silently.
        assert target.min(initial=0) >= 0 and target.max(initial=-1) < size
        identity = may_vanish and np.array_equal(target, np.arange(size))
        return Index(None if identity else target, size)

    @property
    def positions(self) -> Ints:
        """The map as a NumPy array, for host-side code."""
        return np.arange(self.size) if self.target is None else np.asarray(self.target)

    def gather(self, per_target: Array) -> Array:
        if self.target is None:
            return per_target
        return (
            jnp.asarray(per_target).at[self.target].get(mode=_TRUSTED, wrap_negative_indices=False)
        )

    def sum(self, per_item: Array) -> Array:
        if self.target is None:
            return per_item
        return jax.ops.segment_sum(per_item, self.target, self.size, mode=_TRUSTED)

    def add_to(self, per_target: Array, per_item: Array) -> Array:
        if self.target is None:
            return per_target + per_item
        return per_target.at[self.target].add(per_item, mode=_TRUSTED, wrap_negative_indices=False)

    def min(self, per_item: Array) -> Array:
        if self.target is None:
            return per_item
        return jax.ops.segment_min(per_item, self.target, self.size, mode=_TRUSTED)

    def above_least(self, per_item: Array) -> Array:
        """For each item, how far it is above the least of the items with its target."""
        return per_item - self.gather(self.min(per_item))

    def total(self, per_item: Array) -> Array:
        """For each item, the sum over all the items with its target."""
        return self.gather(self.sum(per_item))
