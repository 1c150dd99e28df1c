"""From a network and its routes to the arrays of the time-dependent model."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from diffsignal.core.arrays import Ints, ranges, sum_by
from diffsignal.core.index import Index
from diffsignal.models.dynamic.layout import QueueLayout, RouteTree
from diffsignal.models.static.builders.lane_groups import usage_matrix
from diffsignal.models.static.lane_groups import Signals
from diffsignal.models.static.roads import Roads
from diffsignal.network import Network, RouteSet
from diffsignal.network.junctions import LANE_FLOW

# In veh/h. It stands in for no limit on a turn.
_NO_LIMIT = 1e12
# Vehicles keep their order in a queue for at least this long.
_MEMORY_S = 1800.0


def queue_layout(network: Network, roads: Roads, step_s: float, jam_density: float) -> QueueLayout:
    """`jam_density` is in vehicles on a km of lane, for links whose input gives no storage."""
    links, turns, size = network.links, network.turns, network.n_links
    origins = _origin_links(network)
    queue_link = np.concatenate(
        [[group.link for group in network.groups], np.arange(size), origins]
    )
    # A link's time includes the mean of its turns', by today's flows where those are known.
    weight = 1.0 + (
        network.given.on_arcs(network.n_arcs)[size:] if network.given else 0 * turns.time_s
    )
    turning_s = sum_by(turns.from_link, weight * turns.time_s, size)
    turning_s /= np.maximum(sum_by(turns.from_link, weight, size), 1)
    crossing_steps = np.maximum((links.free_time_s + turning_s) / step_s, 1)
    storage = links.storage
    if storage is None:
        lanes = np.maximum(np.round(links.capacity / LANE_FLOW), 1)
        lanes = lanes if links.lanes is None else links.lanes
        storage = jam_density * lanes * roads.length_m[:size] / 1000
    return QueueLayout(
        step_s=np.asarray(step_s, float),
        queue_link=Index.of(queue_link, size, may_vanish=False),
        on_link=1.0 * (np.arange(len(queue_link)) < len(queue_link) - len(origins)),
        crossing_steps=crossing_steps,
        storage=storage,
        memory_steps=2 ** int(np.ceil(np.log2(max(_MEMORY_S / step_s, 2 * crossing_steps.max())))),
    )


def _origin_links(network: Network) -> Ints:
    zones = network.zones
    return np.unique(zones.first_links[np.isin(zones.first_zone, network.demand.origin)])


def arc_queues(
    network: Network, signals: Signals, layout: QueueLayout
) -> tuple[csr_array, csr_array]:
    """From a value for each queue to what a vehicle pays of it: on each arc, and at each origin."""
    size, n_groups, from_link = network.n_links, len(network.groups), network.turns.from_link
    by_group = usage_matrix(signals)
    is_signalled = by_group.sum(0) > 0
    # The rest of a link's traffic pays on its turn, or where those are not modelled, on the link.
    link = np.append(np.arange(size), from_link)
    pays = ~is_signalled & ~is_signalled[link]
    pays[from_link] = False
    by_link = csr_array(
        (1.0 * pays, (link, np.arange(len(link)))), (len(layout.on_link) - n_groups, len(link))
    )
    queue = np.arange(len(layout.on_link))
    by_origin = csr_array((1 - layout.on_link, (queue, layout.queue_link.positions)))
    return vstack([by_group, by_link], "csr"), by_origin


class Sizes(NamedTuple):
    """The lengths of a `RouteTree`'s arrays. Trees padded to one size share compiled code."""

    routes: int = 0
    legs: int = 0
    """Apart from those at origins."""
    movements: int = 0
    uses: int = 0
    """The arcs of all routes."""


class Tails:
    """The distinct tails of some routes, and the legs and movements that they make."""

    def __init__(self, network: Network, signals: Signals, routes: RouteSet) -> None:
        self._network, self._routes, size = network, routes, network.n_links
        self._n_streams = len(signals.stream_arc.positions)
        link, turn, self._next, self._first = _merged_tails(network, routes)
        self._link = link

        # A tail joins the lane groups of its turn, or else of its whole link, or else has none.
        share = np.ones(self._n_streams) if signals.stream_share is None else signals.stream_share
        at = signals.stream_arc.positions, np.arange(self._n_streams)
        streams = csr_array((share, at), (network.n_arcs, self._n_streams))
        n_streams = np.diff(streams.indptr)
        arc = np.where((turn >= 0) & (n_streams[turn] > 0), turn, link)
        self._tail = tail = np.repeat(np.arange(len(link)), np.maximum(n_streams[arc], 1))
        signalled = n_streams[arc][tail] > 0
        entries = ranges(streams.indptr[arc], n_streams[arc])
        stream, share = np.full(len(tail), self._n_streams), np.ones(len(tail))
        stream[signalled], share[signalled] = streams.indices[entries], streams.data[entries]
        self._share = share / np.bincount(tail, share)[tail]
        queue = len(network.groups) + link[tail]
        queue[signalled] = signals.stream_group.positions[stream[signalled]]

        first_link, n_turns = link[self._first], network.n_arcs - size
        origin = len(network.groups) + size + np.searchsorted(_origin_links(network), first_link)
        at_origins = origin, first_link, 0 * origin + self._n_streams, 0 * origin + n_turns
        exit_link = np.append(link, size)[self._next]
        on_links = queue, exit_link[tail], stream, np.where(turn < 0, n_turns, turn - size)[tail]
        legs = np.hstack([np.array(at_origins), np.array(on_links)])
        self._movements, self._movement = np.unique(legs, axis=1, return_inverse=True)

    @property
    def sizes(self) -> Sizes:
        """The least that hold these routes, with a spare route and movement for the padding."""
        routes = self._routes
        return Sizes(
            len(routes) + 1, len(self._tail), self._movements.shape[1] + 1, len(routes.arcs)
        )

    def tree(self, layout: QueueLayout, sizes: Sizes) -> RouteTree:
        """The tree, padded to these sizes with routes and legs that carry nothing."""
        network, n_routes, n_queues = self._network, len(self._routes), len(layout.on_link)
        n_tails, n_turns = sizes.legs + 1, network.n_arcs - network.n_links
        # The padding waits at the last origin, and has nowhere to go.
        idle = np.array([n_queues - 1, network.n_links, self._n_streams, n_turns])
        movements = np.repeat(idle[:, None], sizes.movements, 1)
        movements[:, : self._movements.shape[1]] = self._movements
        queue, exit_link, stream, turn = movements
        limit = (
            np.full(n_turns, np.inf) if network.turns.capacity is None else network.turns.capacity
        )

        def by_leg(at_origins: np.ndarray, on_links: np.ndarray, filler: float) -> np.ndarray:
            parts = padded(at_origins, sizes.routes, filler), padded(on_links, sizes.legs, filler)
            return np.concatenate(parts)

        def index(target: Ints, size: int) -> Index:
            return Index.of(target, size, may_vanish=False)

        movement = self._movement.ravel()
        movement = by_leg(movement[:n_routes], movement[n_routes:], sizes.movements - 1)
        following = np.where(self._next < 0, n_tails - 1, self._next)[self._tail]
        free_time_s = self._routes.costs(network.free_time_s)
        return RouteTree(
            leg_queue=index(queue[movement], n_queues),
            leg_movement=index(movement, sizes.movements),
            leg_tail=index(by_leg(self._first, self._tail, n_tails - 1), n_tails),
            leg_share=by_leg(np.zeros(n_routes), self._share, 0.0),
            leg_next=index(by_leg(self._first, following, n_tails - 1), n_tails),
            movement_queue=index(queue, n_queues),
            movement_exit=index(exit_link, network.n_links + 1),
            movement_stream=index(stream, self._n_streams + 1),
            movement_turn=index(turn, n_turns + 1),
            movement_limit=np.append(limit, np.inf).clip(max=_NO_LIMIT)[turn],
            route_free_time_s=padded(free_time_s, sizes.routes, 0.0),
        )


def padded(values: np.ndarray, length: int, filler: float) -> np.ndarray:
    """The values, filled up to this length along their last axis."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, length - values.shape[-1])]
    return np.pad(values, widths, constant_values=filler)


def _merged_tails(network: Network, routes: RouteSet) -> tuple[Ints, Ints, Ints, Ints]:
    """Each tail's link, turn and next tail, with -1 for none; and each route's first tail."""
    arcs = routes.arcs.astype(np.int64)
    position = np.flatnonzero(arcs < network.n_links)
    following = np.append(arcs, 0)[position + 1]  # A route never begins with a turn.
    link, turn = arcs[position], np.where(following < network.n_links, -1, following)
    bounds = np.searchsorted(position, routes.offsets)
    n_links, ends = np.diff(bounds), bounds[1:]
    tail_of_route, found, count = np.full(len(routes), -1), [], 0
    for from_end in range(1, n_links.max() + 1):
        longer = np.flatnonzero(n_links >= from_end)
        at, after = ends[longer] - from_end, tail_of_route[longer]
        _, first, same = np.unique(after * network.n_links + link[at], True, True)
        found.append(np.array([link[at], turn[at], after])[:, first])
        tail_of_route[longer], count = count + same, count + len(first)
    tail_link, tail_turn, next_tail = np.hstack(found)
    return tail_link, tail_turn, next_tail, tail_of_route
