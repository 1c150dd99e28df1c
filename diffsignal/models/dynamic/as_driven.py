"""A network as it is really driven.

The static model lets a flow pass its capacity at a price, and adds the BPR curve to every link.
Here capacities are hard limits and there is no such curve, so a few of its figures need adjusting.
"""

from collections import Counter
from dataclasses import replace

from diffsignal.network import Junction, Network, Stream

# A turn that gives way has a practical capacity, at which the static model has it lose two minutes.
# This many times as much can really pass: a follow-up time of 2.6 s, not 4.7 s.
_MOST_OVER_PRACTICAL = 1.8
# The Highway Capacity Manual's factors for the uneven use of one, two, and three or more lanes.
_LANE_UTILISATION = 1.0, 0.952, 0.908


def as_driven(network: Network) -> Network:
    """With the speeds that platoons keep, and the flows that turns and lanes really reach."""
    links, turns, slowdown = network.links, network.turns, network.platoon_slowdown
    capacity = None if turns.capacity is None else _MOST_OVER_PRACTICAL * turns.capacity
    links = replace(links, free_time_s=slowdown * links.free_time_s)
    turns = replace(turns, time_s=slowdown * turns.time_s, capacity=capacity)
    network = replace(network, links=links, turns=turns, platoon_slowdown=1.0, peaks=None)
    if network.source is None or network.source.kind != "sumo":
        return network  # Stated saturation flows allow for the use of lanes already.
    return replace(network, junctions=tuple(map(_with_uneven_lanes, network.junctions)))


def _with_uneven_lanes(junction: Junction) -> Junction:
    """For a junction that has a lane group for each lane."""
    n_lanes = Counter(group.link for group in junction.groups)

    def slowed(stream: Stream) -> Stream:
        factor = _LANE_UTILISATION[min(n_lanes[stream.link], len(_LANE_UTILISATION)) - 1]
        greens = (replace(g, saturation_flow=factor * g.saturation_flow) for g in stream.greens)
        return replace(stream, greens=tuple(greens))

    groups = (
        replace(group, streams=tuple(map(slowed, group.streams))) for group in junction.groups
    )
    return replace(junction, groups=tuple(groups))
