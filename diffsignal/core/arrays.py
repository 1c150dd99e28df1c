"""NumPy type names and index helpers shared by the host-side code."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from diffsignal.core.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]


def as_floats(values: ArrayLike, name: str) -> Floats:
    """A user's values as plain numbers, not traced ones. `name` is for the message."""
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        hint = (
            " To differentiate by demand or capacity, pass it to a method of "
            "diffsignal.differentiable(problem), as in .cost(parameters, demand=...)."
        )
        traced = "Tracer" in type(error).__name__
        raise InputError(f"{name} needs plain numbers.{hint if traced else ''}") from None


def no_indices() -> Ints:
    return np.zeros(0, np.int64)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `arange(start, start + length)` for each start and length."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def offsets_of(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(index, values, minlength=size).astype(np.float64, copy=False)


def min_by(index: Ints, values: Floats, size: int) -> Floats:
    least = np.full(size, np.inf)
    np.minimum.at(least, index, values)
    return least


def max_by(index: Ints, values: Floats, size: int) -> Floats:
    return -min_by(index, -values, size)


def argmin_by(index: Ints, values: Floats, size: int) -> Ints:
    """The position of each group's least value, the first of equals; -1 for an empty group."""
    winners = np.flatnonzero(values <= min_by(index, values, size)[index])[::-1]
    position = np.full(size, -1)
    position[index[winners]] = winners
    return position


def distinct(values: NDArray) -> tuple[Ints, Ints]:
    """Where each distinct value first stands, by rising value, and which of them each value is.

    `np.unique` gives the same by a stable sort, which takes several times as long.
    """
    found, which = np.unique(values, return_inverse=True)
    first = np.empty(len(found), np.int64)
    first[which[::-1]] = np.arange(len(values))[::-1]
    return first, which


def lookup(keys: NDArray, wanted: NDArray) -> Ints:
    """The position in `keys` of each wanted value, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order, rising = np.argsort(keys), np.argsort(wanted)  # In order, a search stays in the cache.
    found = np.empty(len(wanted), np.int64)
    found[rising] = order[np.searchsorted(keys[order], wanted[rising]).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)
