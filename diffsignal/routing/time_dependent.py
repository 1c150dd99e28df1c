"""Route costs and shortest routes, where an arc's cost depends on when it is reached."""

from dataclasses import dataclass

import numpy as np

from diffsignal.core.arrays import Floats, Ints, argmin_by, offsets_of, ranges
from diffsignal.network import RouteSet
from diffsignal.network.graph import Graph

# Origins are searched in batches whose labels have about this many elements.
_BATCH_ELEMENTS = 1_000_000
# Every arc costs at least this, so that no route goes round in a circle.
_LEAST_COST_S = 1e-6


@dataclass(frozen=True)
class Curves:
    """Values through time, with a row every `spacing_s` that holds for the middle of its time."""

    values: Floats
    spacing_s: float

    def at(self, time_s: Floats, column: Ints) -> Floats:
        """By linear interpolation. The first and last rows hold for ever."""
        position = np.clip(time_s / self.spacing_s - 0.5, 0, len(self.values) - 1)
        row = position.astype(int)
        before = self.values[row, column]
        after = self.values[np.minimum(row + 1, len(self.values) - 1), column]
        return before + (position - row) * (after - before)


@dataclass(frozen=True)
class TimedCosts:
    """What it takes to follow each arc, in seconds."""

    lag_s: Floats
    """From reaching each arc to reaching its queue."""
    wait_s: Curves
    """In each arc's queue, by the time of reaching that."""
    cost_s: Curves
    """All that each arc costs besides that wait, by the time of leaving it."""
    origin_wait_s: Curves
    """To enter each link as the first of a trip, by the time of the wish to depart."""
    origin_cost_s: Curves
    """All that this costs besides that wait, by the time of entering."""

    def following(self, arc: Ints, time_s: Floats, is_first: np.ndarray) -> tuple[Floats, Floats]:
        """When a vehicle that reaches each arc at its time leaves it, and what that has cost."""
        time_s, cost_s = time_s.copy(), np.zeros(time_s.shape)
        link, wished_s = arc[is_first], time_s[is_first]
        waited_s = self.origin_wait_s.at(wished_s, link)
        time_s[is_first] += waited_s
        cost_s[is_first] = waited_s + self.origin_cost_s.at(wished_s + waited_s, link)
        time_s += self.lag_s[arc]
        waited_s = self.wait_s.at(time_s, arc)
        time_s += waited_s
        return time_s, np.maximum(cost_s + waited_s + self.cost_s.at(time_s, arc), _LEAST_COST_S)

    def of_routes(self, routes: RouteSet, departure_s: Floats) -> Floats:
        """The cost of each route (columns) for each time of departure (rows)."""
        time_s = np.repeat(departure_s[:, None], len(routes), 1)
        total_s = np.zeros(time_s.shape)
        for position in range(routes.lengths.max(initial=0)):
            going = np.flatnonzero(routes.lengths > position)
            now_s = time_s[:, going]
            arc = np.broadcast_to(routes.arcs[routes.offsets[going] + position], now_s.shape)
            time_s[:, going], cost_s = self.following(arc, now_s, np.full(arc.shape, not position))
            total_s[:, going] += cost_s
        return total_s


def cheapest_routes(graph: Graph, costs: TimedCosts, departure_s: Floats) -> RouteSet:
    """The distinct routes that are the cheapest of a pair at any of these times of departure.

    Each vertex keeps its cheapest arrival alone. That is exact for the quickest routes, since
    nobody gains by arriving later, and a good guess for other costs.
    """
    origins, origin_of = np.unique(graph.source, return_inverse=True)
    step = max(1, _BATCH_ELEMENTS // (graph.size * len(departure_s)))
    found = RouteSet.of([], [])
    for first in range(0, len(origins), step):
        batch = origins[first : first + step]
        edge_into = _search(
            graph, costs, np.repeat(batch, len(departure_s)), np.tile(departure_s, len(batch))
        )
        pair = np.flatnonzero((origin_of >= first) & (origin_of < first + step))
        row = (origin_of[pair, None] - first) * len(departure_s) + np.arange(len(departure_s))
        routes = _traced(graph, edge_into, row.ravel(), np.repeat(pair, len(departure_s)))
        found = found.extended(routes)[0]
    return found


def _search(graph: Graph, costs: TimedCosts, source: Ints, departure_s: Floats) -> Ints:
    """For each source and time, the edge into each vertex, by Bellman and Ford's method."""
    size, n_arcs = graph.size, graph.network.n_arcs
    by_tail, n_leaving = np.argsort(graph.tail), np.bincount(graph.tail, minlength=size)
    first_leaving = offsets_of(n_leaving)
    cost_s, time_s = np.full((2, len(source) * size), np.inf)
    edge_into = np.full(len(cost_s), -1)
    changed = np.arange(len(source)) * size + source
    cost_s[changed], time_s[changed] = 0, departure_s
    while len(changed):
        vertex = changed % size
        label = np.repeat(changed, n_leaving[vertex])
        edge = by_tail[ranges(first_leaving[vertex], n_leaving[vertex])]
        arrival_s, total_s, is_arc = time_s[label], cost_s[label], edge < n_arcs
        is_first = total_s[is_arc] == 0
        arrival_s[is_arc], added_s = costs.following(edge[is_arc], arrival_s[is_arc], is_first)
        total_s[is_arc] += added_s
        reached = label - graph.tail[edge] + graph.head[edge]
        better = np.flatnonzero(total_s < cost_s[reached] * (1 - 1e-9))
        changed, group = np.unique(reached[better], return_inverse=True)
        best = better[argmin_by(group, total_s[better], len(changed))]
        cost_s[changed], time_s[changed] = total_s[best], arrival_s[best]
        edge_into[changed] = edge[best]
    return edge_into.reshape(-1, size)


def _traced(graph: Graph, edge_into: Ints, row: Ints, pair: Ints) -> RouteSet:
    """Walk back from each pair's destination, in its own row of the search."""
    steps, edge = [], edge_into[row, graph.sink[pair]]
    while (edge >= 0).any():
        steps.append(edge)
        edge = np.where(edge < 0, -1, edge_into[row, graph.tail[edge]])
    edges = np.array(steps[::-1], np.int32).T
    is_arc = (edges >= 0) & (edges < graph.network.n_arcs)
    return RouteSet(pair, offsets_of(is_arc.sum(1)), edges[is_arc])
