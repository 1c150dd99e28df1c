"""Array operations on whole pytrees. A row is an index into the leading axis of every array."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.arrays import Ints


def take(tree: Any, rows: Ints | slice | int | None) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: Ints | int, values: Any) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value


def concatenate(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """One of two pytrees, by a scalar condition."""
    # XLA copies cheap arithmetic into every kernel that uses its result, but not a square root. So
    # this has the condition worked out once, and not again for each array.
    condition = jnp.sqrt(jnp.asarray(condition, float)) > 0
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stack(trees: Sequence[Any]) -> Any:
    """One pytree whose arrays have a row for each of these, in NumPy."""
    return jax.tree.map(lambda *rows: np.stack(rows), *trees)
