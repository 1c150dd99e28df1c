"""Gathers and segment sums: the only sparse operations that the model uses."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from diffsignal.arrays import Ints

_TRUSTED = "promise_in_bounds"


def _settled(values: Array) -> Array:
    """Stops XLA from fusing arithmetic into a transposed access, where it is not vectorised."""
    return jax.lax.optimization_barrier(jax.numpy.asarray(values))


class Index(eqx.Module):
    """Maps each item to one of `size` targets. The identity map costs nothing."""

    target: Int[Array | np.ndarray, " item"] | None
    size: int = eqx.field(static=True)

    @staticmethod
    def of(target: Ints | list[int], size: int, *, may_vanish: bool = True) -> "Index":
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
        return _settled(per_target).at[self.target].get(mode=_TRUSTED, wrap_negative_indices=False)

    def sum(self, per_item: Array) -> Array:
        if self.target is None:
            return per_item
        return jax.ops.segment_sum(_settled(per_item), self.target, self.size, mode=_TRUSTED)

    def min(self, per_item: Array) -> Array:
        if self.target is None:
            return per_item
        return jax.ops.segment_min(_settled(per_item), self.target, self.size, mode=_TRUSTED)

    def total(self, per_item: Array) -> Array:
        """For each item, the sum over all the items with its target."""
        return self.gather(self.sum(per_item))
