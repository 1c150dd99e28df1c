"""Building a network in Python, without files."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from diffsignal.arrays import Floats
from diffsignal.errors import InputError
from diffsignal.network.roads import Demand, Links, Network, Nodes, check_links, zones_at_nodes
from diffsignal.network.signalise import SignalRow, signalise
from diffsignal.routes.graph import Graph

Id = int | str


def build_network(
    *,
    from_node: Sequence[Id],
    to_node: Sequence[Id],
    free_time_s: ArrayLike,
    capacity: ArrayLike,
    demand: Iterable[tuple[Id, Id, float]],
    signals: Iterable[tuple[Id, Id, Id, float]] = (),
    alpha: ArrayLike = 1.0,
    beta: ArrayLike = 4.0,
    length: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
    link_ids: Sequence[Id] | None = None,
    centroids: Iterable[Id] = (),
    coordinates: Mapping[Id, tuple[float, float]] | None = None,
) -> Network:
    """A network from one array entry for each link; a single number stands for all links.

    `demand` has rows of (origin node, destination node, veh/h), and `signals` rows of
    (link id, junction id, phase, saturation flow). Link ids count from 1 unless given.
    """
    size = len(from_node)
    ids = tuple(map(str, range(1, size + 1) if link_ids is None else link_ids))
    if not size == len(to_node) == len(ids):
        raise InputError("from_node, to_node and link_ids need one entry for each link.")

    def column(name: str, values: ArrayLike) -> Floats:
        try:
            return np.broadcast_to(np.asarray(values, np.float64), size).copy()
        except ValueError as error:
            raise InputError(
                f"{name} needs one number, or one for each of {size} links."
            ) from error

    node_ids = tuple(dict.fromkeys(map(str, [*from_node, *to_node])))
    node_index = {name: index for index, name in enumerate(node_ids)}
    link_index = {name: index for index, name in enumerate(ids)}

    def find(index: dict[str, int], name: Id, what: str) -> int:
        if str(name) not in index:
            raise InputError(f"Unknown {what}: {name!r}.")
        return index[str(name)]

    links = Links(
        ids,
        np.array([node_index[str(node)] for node in from_node], np.int64),
        np.array([node_index[str(node)] for node in to_node], np.int64),
        column("free_time_s", free_time_s),
        column("capacity", capacity),
        column("alpha", alpha),
        column("beta", beta),
        column("length", length),
        column("toll", toll),
    )
    check_links(links, lambda link: f"Link {ids[link]}")

    xy, centroid = np.full((len(node_ids), 2), np.nan), np.zeros(len(node_ids), bool)
    for node, point in (coordinates or {}).items():
        xy[find(node_index, node, "node in coordinates")] = point
    centroid[[find(node_index, node, "node in centroids") for node in centroids]] = True

    trips = list(demand)
    ends = [find(node_index, node, "node in demand") for trip in trips for node in trip[:2]]
    zone_nodes, zone_of_end = np.unique(np.array(ends, np.int64), return_inverse=True)
    zones = zones_at_nodes([node_ids[n] for n in zone_nodes], [[n] for n in zone_nodes], links)
    volume = np.array([trip[2] for trip in trips], np.float64)
    pairs = Demand.of(zone_of_end[::2], zone_of_end[1::2], volume, lambda i: f"demand[{i}]")
    rows = [
        SignalRow(f"signals[{i}]", find(link_index, link, "link in signals"), str(j), str(p), flow)
        for i, (link, j, p, flow) in enumerate(signals)
    ]
    network = signalise(Network(Nodes(node_ids, xy, centroid), links, zones, pairs), rows)
    Graph(network).check_reachable(lambda _: "demand")
    return network
