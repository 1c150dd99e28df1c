"""How an input's demand changes through time."""

from dataclasses import dataclass

import numpy as np

from diffsignal.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Departures:
    """The demand in bins of time, as multiples of the network's own, so that it scales with that."""

    edges_s: Floats
    """When each bin begins, from 0, and when the last one ends."""
    factor: Floats
    """A row for each bin, and a column for each given route, or without those, for each pair."""
    clock_s: float = 0.0
    """The input's own time at 0."""

    def in_bins(self, edges_s: Floats) -> Floats:
        """The mean factors between other times. They are zero after the last bin."""
        first, last = np.maximum.outer(edges_s[:-1], self.edges_s[:-1]), edges_s[1:, None]
        overlap_s = np.maximum(np.minimum(last, self.edges_s[1:]) - first, 0)
        return overlap_s @ self.factor / np.diff(edges_s)[:, None]
