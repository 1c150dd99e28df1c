"""From a set of routes to the arrays of its loading."""

from typing import NamedTuple

import numpy as np

from diffsignal.core.arrays import Floats, Ints, argmin_by, distinct, sum_by
from diffsignal.core.index import Index
from diffsignal.network.routeset import RouteSet, scramble
from diffsignal.routing.choice import RouteChoice
from diffsignal.routing.loading import N_CHUNKS, Differences, Loading, Preloaded

# Each chunk of a large loading is cut into this many parts, whose entries then alternate.
_INTERLEAVED = 4


class Shape(NamedTuple):
    """The array sizes of a loading, on which compiled code depends."""

    routes: int
    pairs: int
    differences: int
    entries: int

    def holds(self, other: "Shape") -> bool:
        return all(mine >= theirs for mine, theirs in zip(self, other, strict=True))


class RouteLayout:
    """Routes as one reference route for each pair, and the others' differences from it.

    Args:
        choice: The pairs.
        routes: Their routes.
        preference: Each pair's reference is its most preferred route; by default its quickest.
        merge: Whether pairs of one class that choose among the same differences become one. That
            loses no pattern of arc flows, and in a city most pairs share their choice with others.
    """

    def __init__(
        self,
        choice: RouteChoice,
        routes: RouteSet,
        preference: Floats | None = None,
        *,
        merge: bool = False,
    ) -> None:
        self._choice, self._n_arcs, volume = choice, choice.index.n_arcs, choice.volume
        aversion = routes.costs(choice.index.free_time_s) if preference is None else -preference
        reference = argmin_by(routes.pair, aversion, len(volume))
        self.references = routes.take(reference)
        self.alternatives: Ints = np.flatnonzero(np.bincount(routes.pair)[routes.pair] > 1)
        """The routes whose pair has several. Unless merged, they are those of the loading."""
        pair = routes.pair[self.alternatives]
        change = routes.fingerprints[self.alternatives] - routes.fingerprints[reference[pair]]
        example, difference = distinct(change)
        examples = self.alternatives[example], reference[pair[example]]
        self._entries = routes.differences(*examples, self._n_arcs)

        # Pairs that are to merge get the same label: a hash of their class and their differences.
        label = scramble(choice.user_class) if merge else np.arange(len(volume))
        if merge:
            np.add.at(label, pair, scramble(len(choice.classes) + difference))
        labels, merged = np.unique(label[pair], return_inverse=True)
        key = merged * len(example) + difference if merge else np.arange(len(pair))
        first, self._position = distinct(key)
        self._route_pair, self._merged_pair = pair[first], merged[first]
        self._difference = difference[first]
        self._route_demand = sum_by(self._position, volume[pair], len(first))
        self._weight = volume[pair] / self._route_demand[self._position]
        # One more pair and difference are kept for the padding.
        self.shape = Shape(len(first), len(labels) + 1, len(example) + 1, self._entries.nnz)

    def packed(self, shares: Floats, shape: Shape) -> Floats:
        """From rows of shares of all routes to those of the loading, padded to `shape`."""
        size, n_rows = self.shape.routes, len(shares)
        element = (np.arange(n_rows)[:, None] * shape.routes + self._position).ravel()
        weighted = (shares[:, self.alternatives] * self._weight).ravel()
        packed = sum_by(element, weighted, n_rows * shape.routes).reshape(n_rows, -1)
        padding_pair = self._pair(shape).positions[size:]
        packed[:, size:] = 1 / np.bincount(padding_pair)[padding_pair]
        return packed

    def unpacked(self, shares: Floats) -> Floats:
        """From rows of the loading's shares to those of `alternatives`."""
        return shares[:, self._position]

    def preloaded(self, shape: Shape, *, skip_padding: bool = False) -> Preloaded:
        """The loading of this demand, padded to `shape`. Skipping suits a CPU, and many entries."""
        choice = self._choice
        in_class = choice.user_class == np.arange(len(choice.classes))[:, None]
        by_class = self.references.load(choice.volume * in_class, self._n_arcs)
        return Preloaded(
            by_class.sum(0),
            _with_zeros(self._route_demand, shape.routes),
            *self._structure(shape, skip_padding),
            by_class[1:] if choice.classes[1:] else None,
            choice.internalised,
        )

    def loading(self) -> Loading:
        """The loading with each OD pair's demand and automated share as inputs."""
        choice, demand, lengths = self._choice, self._choice.index.volume, self.references.lengths
        part, fraction = choice.part, choice.fraction_of_part
        by_part = sum_by(part, choice.volume, 2 * len(demand))
        automated, human = by_part.reshape(2, -1)
        is_mixed = (automated > 0) & (human > 0)
        element = np.repeat(choice.user_class, lengths) * self._n_arcs + self.references.arcs
        return Loading(
            demand,
            automated / (automated + human),
            is_mixed,
            Index.of(part[self._route_pair], len(by_part)),
            fraction[self._route_pair],
            Index.of(np.repeat(part, lengths), len(by_part)),
            Index.of(element, len(choice.classes) * self._n_arcs),
            np.repeat(fraction, lengths),
            *self._structure(self.shape),
            choice.internalised,
            bool(is_mixed.any()),
        )

    def _pair(self, shape: Shape) -> Index:
        return padded_index(self._merged_pair, shape.routes, shape.pairs, self.shape.pairs - 1)

    def _structure(
        self, shape: Shape, skip_padding: bool = False
    ) -> tuple[Index, Differences, Ints | None]:
        """Each route's pair, its difference and its user class."""
        entries, n_real = self._entries, self.shape.differences - 1
        entry_difference = np.repeat(np.arange(n_real, dtype=np.int32), np.diff(entries.indptr))
        difference = padded_index(entry_difference, shape.entries, shape.differences)
        arc = padded_index(entries.indices, shape.entries, self._n_arcs)
        sign, n_used = _with_zeros(entries.data, shape.entries), None
        if skip_padding and not shape.entries % (N_CHUNKS * _INTERLEAVED):
            _interleave(difference.positions, arc.positions, sign)
            n_used = np.asarray(entries.nnz, np.int32)
        of_route = padded_index(self._difference, shape.routes, shape.differences, n_real)
        differences = Differences(of_route, difference, arc, sign, n_used)
        classes = _with_zeros(self._choice.user_class[self._route_pair], shape.routes)
        route_class = classes.astype(np.int32) if self._choice.classes[1:] else None
        return self._pair(shape), differences, route_class


def padded_index(target: Ints, length: int, size: int, first_spare: int = 0) -> Index:
    """Padded with the targets from `first_spare` on in turn, since adds to one would queue."""
    padding = np.resize(np.arange(first_spare, size, dtype=np.int32), length - len(target))
    return Index.of(np.concatenate([target, padding], dtype=np.int32), size, may_vanish=False)


def _interleave(*by_entry: np.ndarray) -> None:
    """Reorder each chunk in place, since a CPU makes successive adds to one difference wait."""
    for array in by_entry:
        for chunk in array.reshape(N_CHUNKS, -1):
            chunk[:] = chunk.reshape(_INTERLEAVED, -1).T.ravel()


def _with_zeros(values: np.ndarray, length: int) -> np.ndarray:
    return np.pad(values, (0, length - len(values)))
