"""Routes as one flat array of arcs, so that millions of them stay cheap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from diffsignal.core.arrays import Floats, Ints, distinct, lookup, offsets_of, ranges

_FEW_ROUTES = 1000  # Up to this many routes are taken by plain indexing, and more through SciPy.
_BLOCK_ARCS = 500_000  # Matrix products go in blocks of about this many arcs, to save memory.


@dataclass(frozen=True, eq=False)
class RouteSet:
    """Route `r` serves OD pair `pair[r]` along `arcs[offsets[r]:offsets[r + 1]]`."""

    pair: Ints
    offsets: Ints
    """Where each route begins in `arcs`, and where the last one ends."""
    arcs: Ints

    @staticmethod
    def of(pairs: Sequence[int], routes: Sequence[Sequence[int]]) -> "RouteSet":
        """Routes from the pair and the list of arcs of each."""
        lengths = np.array([len(route) for route in routes], np.int64)
        arcs = np.fromiter((arc for route in routes for arc in route), np.int32, lengths.sum())
        return RouteSet(np.array(pairs, np.int64), offsets_of(lengths), arcs)

    @staticmethod
    def of_links(pair: Ints, route: Ints, link: Ints, turn: Ints) -> "RouteSet":
        """Routes from their links in order, and the turn after each link (-1 for none)."""
        arcs = np.stack([link, turn], 1).ravel()
        lengths = np.bincount(np.repeat(route, 2)[arcs >= 0], minlength=len(pair))
        return RouteSet(pair, offsets_of(lengths), arcs[arcs >= 0].astype(np.int32))

    @staticmethod
    def join(sets: Sequence["RouteSet"]) -> "RouteSet":
        """The routes of each set in turn."""
        if len(filled := [routes for routes in sets if len(routes)]) == 1:
            return filled[0]
        joined = RouteSet(
            np.concatenate([routes.pair for routes in sets]),
            offsets_of(np.concatenate([routes.lengths for routes in sets])),
            np.concatenate([routes.arcs for routes in sets]),
        )
        if all("fingerprints" in vars(routes) for routes in sets):
            vars(joined)["fingerprints"] = np.concatenate([part.fingerprints for part in sets])
        return joined

    def __len__(self) -> int:
        return len(self.pair)

    def __getitem__(self, route: int) -> Ints:
        return self.arcs[self.offsets[route] : self.offsets[route + 1]]

    @cached_property
    def lengths(self) -> Ints:
        """The number of arcs in each route."""
        return np.diff(self.offsets)

    @cached_property
    def fingerprints(self) -> NDArray[np.uint64]:
        """A 64-bit sum over each route's arcs: equal for equal routes, and subtractable."""
        return self.costs(scramble(np.arange(self.arcs.max(initial=0) + 1)))

    @cached_property
    def keys(self) -> NDArray[np.uint64]:
        """A hash of each route's arcs and its OD pair."""
        return self.fingerprints + scramble(-1 - self.pair)

    def take(self, routes: Ints) -> "RouteSet":
        """The routes at these positions."""
        if len(routes) == len(self) and np.array_equal(routes, np.arange(len(self))):
            return self
        lengths = self.lengths[routes]
        if len(routes) > _FEW_ROUTES:  # SciPy copies whole rows, without an index for each arc.
            arcs = self._matrix(self.arcs.max() + 1)[routes].indices
        else:
            arcs = self.arcs[ranges(self.offsets[routes], lengths)]
        taken = RouteSet(self.pair[routes], offsets_of(lengths), arcs)
        if "fingerprints" in vars(self):
            vars(taken)["fingerprints"] = self.fingerprints[routes]
        return taken

    def renumbered(self, pair: Ints) -> "RouteSet":
        """The same routes, for other pairs."""
        return self if np.array_equal(pair, self.pair) else RouteSet(pair, self.offsets, self.arcs)

    def costs(self, arc_cost: NDArray) -> NDArray:
        """Each route's cost, for one row of arc costs or for each of several."""
        by_arc = np.ascontiguousarray(arc_cost.T)
        parts = [block @ by_arc for _, block in self._blocks(len(by_arc), by_arc.dtype)]
        return np.concatenate([by_arc[:0], *parts]).T

    def load(self, flow: Floats, n_arcs: int) -> Floats:
        """The flow on each arc, for one row of route flows or for each of several."""
        empty = np.zeros((*flow.shape[:-1], n_arcs))
        return sum((flow[..., rows] @ block for rows, block in self._blocks(n_arcs, float)), empty)

    def incidence(self, n_arcs: int) -> csr_array:
        """How often each route uses each arc."""
        matrix = self._matrix(n_arcs).astype(float)
        matrix.sum_duplicates()
        return matrix

    def differences(self, routes: Ints, others: Ints, n_arcs: int) -> csr_array:
        """How much more often each of `routes` uses each arc than the matching one of `others`."""
        matrix, step = self._matrix(n_arcs), 50_000
        parts = [
            matrix[routes[first : first + step]] - matrix[others[first : first + step]]
            for first in range(0, max(len(routes), 1), step)
        ]
        return vstack(parts, "csr") if parts[1:] else parts[0]

    def extended(self, others: "RouteSet") -> tuple["RouteSet", Ints]:
        """This set followed by those of `others` that it lacks, and where each of those stands."""
        position = lookup(self.keys, others.keys)
        missing = np.flatnonzero(position < 0)
        if not len(missing):
            return self, position
        first, copy_of = distinct(others.keys[missing])
        position[missing] = len(self) + copy_of
        return RouteSet.join([self, others.take(missing[first])]), position

    def _matrix(self, n_arcs: int) -> csr_array:
        """The route-arc matrix, with arcs in travel order and a repeated one as two entries."""
        offsets = self.offsets.astype(np.int32) if len(self.arcs) < 2**31 else self.offsets
        ones = np.ones(len(self.arcs), np.int8)
        return csr_array((ones, self.arcs, offsets), (len(self), n_arcs))

    def _blocks(self, n_arcs: int, dtype: Any) -> Iterator[tuple[slice, csr_array]]:
        """The route-arc matrix a few rows at a time, so that its ones take little memory."""
        firsts = np.unique(np.searchsorted(self.offsets, np.arange(0, len(self.arcs), _BLOCK_ARCS)))
        bounds = [*firsts[firsts < len(self)].tolist(), len(self)]
        ones = np.ones(np.diff(self.offsets[bounds]).max(initial=0), dtype)
        for first, last in pairwise(bounds):
            offsets = self.offsets[first : last + 1]
            arcs = self.arcs[offsets[0] : offsets[-1]]
            structure = ones[: len(arcs)], arcs, (offsets - offsets[0]).astype(np.int32)
            yield slice(first, last), csr_array(structure, (last - first, n_arcs))


def scramble(numbers: Ints) -> NDArray[np.uint64]:
    """The SplitMix64 finaliser."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
