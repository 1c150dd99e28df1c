"""How an input's demand changes through time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from diffsignal.core.arrays import Floats, Ints, lookup
from diffsignal.core.errors import InputError
from diffsignal.network.demand import Demand
from diffsignal.network.flows import RouteFlows

# For how long a table's volumes hold if it has only one time.
_ONLY_BIN_S = 900.0
_MOST_CELLS = 100_000_000
_FITTING_PASSES = 50


@dataclass(frozen=True, eq=False)
class Departures:
    """The demand in bins of time, as multiples of the network's own demand."""

    edges_s: Floats
    """When each bin begins, from 0, and when the last one ends."""
    factor: Floats
    """A row for each bin, and a column for each given route, or without those, for each pair."""
    clock_s: float = 0.0
    """The input's own time at 0."""
    caveats: tuple[str, ...] = ()
    """What had to be assumed or left out. It matters only to those who use the times."""

    def in_bins(self, edges_s: Floats) -> Floats:
        """The mean factors between other times. They are zero after the last bin."""
        first, last = np.maximum.outer(edges_s[:-1], self.edges_s[:-1]), edges_s[1:, None]
        overlap_s = np.maximum(np.minimum(last, self.edges_s[1:]) - first, 0)
        return overlap_s @ self.factor / np.diff(edges_s)[:, None]


def timed_demand(
    origin: Ints, destination: Ints, volume: Floats, start_s: Floats, where: Callable[[int], str]
) -> tuple[Demand, Departures]:
    """The mean demand, and its changes, from rows of veh/h. `where` names a row of the input.

    A volume holds until the table's next time, and the last for as long as the one before it.
    """
    times_s, time_bin = np.unique(start_s, return_inverse=True)
    keys, first_row, pair = np.unique(origin.astype(np.int64) << 32 | destination, True, True)
    if len(times_s) * len(keys) > _MOST_CELLS:
        raise InputError(
            f"{where(0)} and on: {len(times_s):,} values of start_s for {len(keys):,} pairs are "
            "too many. Use the same few times for all pairs."
        )
    cell = time_bin * len(keys) + pair
    order = np.argsort(cell, kind="stable")
    for repeat in np.flatnonzero(np.diff(cell[order]) == 0)[:1]:
        raise InputError(
            f"{where(order[repeat + 1])}: duplicate OD pair and start_s, first given at "
            f"{where(order[repeat])}. Add the two up in one row."
        )
    by_bin = np.zeros((len(times_s), len(keys)))
    by_bin[time_bin, pair] = volume
    last_s = times_s[-1] - times_s[-2] if len(times_s) > 1 else _ONLY_BIN_S
    edges_s = np.append(times_s, times_s[-1] + last_s) - times_s[0]
    mean = np.diff(edges_s) @ by_bin / edges_s[-1]
    demand = Demand.of(
        origin[first_row], destination[first_row], mean, lambda i: where(first_row[i])
    )
    kept = lookup(keys, demand.origin.astype(np.int64) << 32 | demand.destination)
    return demand, Departures(edges_s, by_bin[:, kept] / demand.volume, float(times_s[0]))


def fitted_factors(given: RouteFlows, arcs: Ints, counts: Floats, n_arcs: int) -> Floats:
    """For each (bin, route), the factor with which these arcs carry their veh/h in each bin.

    It is proportional fitting. Where neighbouring counts disagree, a route takes a mean of them.
    """
    uses = given.routes.incidence(n_arcs)[:, arcs]
    n_counted = np.maximum(uses.sum(1), 1)
    usual = counts.sum(1, keepdims=True) / (given.total @ uses).sum()
    factor = np.repeat(usual, len(given.routes), 1)
    for _ in range(_FITTING_PASSES):
        ratio = (counts + 1e-9) / ((factor * given.total) @ uses + 1e-9)
        factor *= np.exp(np.log(ratio) @ uses.T / n_counted)
    return factor
