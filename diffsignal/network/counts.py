"""From turning counts to a demand on fixed routes, in which every counted turn has its count."""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from diffsignal.core.arrays import Bools, Floats, Ints, argmin_by, sum_by
from diffsignal.core.errors import InputError, some, warn
from diffsignal.network.centroids import onward_turns_at, with_turns
from diffsignal.network.compass import STRAIGHT_ON, Turn, bearings, to_the_left
from diffsignal.network.departures import Departures, fitted_factors
from diffsignal.network.given import RouteKey, on_routes
from diffsignal.network.junctions import Junction, Stream
from diffsignal.network.network import Network
from diffsignal.network.roads import Turns

# The traffic is dealt out in about this many parts, so that long routes follow the turning shares.
_PARTS = 3000
_LEAST_PART = 2.0  # veh/h
_NOTHING = 1e-9  # A smaller flow, in veh/h, is rounding error.
# A larger difference between neighbours, in veh/h and as a share, is unlikely to be driveways.
_IMBALANCE, _IMBALANCE_SHARE = 100, 0.25


class CountSeries(NamedTuple):
    """Counts through time."""

    clock_s: float
    """The time of day at which the first step begins."""
    step_s: float
    flow: Mapping[Turn, Floats]
    """Each turn's veh/h in each step. NaN where a count is missing."""
    caveats: tuple[str, ...]


def with_counts(
    network: Network,
    counts: Mapping[Turn, float],
    description: str = "the counts",
    where: Callable[[Turn], str] = lambda _: "counts",
    peak_hour_factors: Mapping[Turn, float] | None = None,
    series: CountSeries | None = None,
) -> Network:
    """The network with these veh/h on its turns. `where` names a turn's place in the input.

    At a node with any count, other turns have none. Elsewhere, traffic goes straight on. With
    `peak_hour_factors`, the counts have been divided by those.
    """
    links = network.links
    for turn, volume in counts.items():
        if links.head[turn[0]] != links.tail[turn[1]]:
            link, to_link = links.ids[turn[0]], links.ids[turn[1]]
            raise InputError(f"{where(turn)}: link {link} does not lead into link {to_link}.")
        if not 0 <= volume < np.inf:
            raise InputError(f"{where(turn)}: the volume must be a finite number, zero or more.")
    if not (used := {turn: volume for turn, volume in counts.items() if volume}):
        raise InputError(f"There is no traffic in {description}.")
    ends = np.array(list(used)).T
    network = _with_all_turns(network if network.source else _less_u_turns(network, used), ends)
    position = network.arcs_of(*ends) - network.n_links
    for banned in np.flatnonzero(position < 0)[:1]:
        raise InputError(
            f"{where(list(used)[banned])}: this turn has traffic, but the movement or signal table "
            "does not allow it."
        )
    counted = np.isin(np.arange(len(network.nodes.ids)), links.head[[link for link, _ in counts]])
    flow = sum_by(position, np.array(list(used.values())), len(network.turns.time_s))
    flow = _carry_between_counts(network, flow, counted)
    zones, demand, given = on_routes(_decompose_into_routes(network, flow), links.ids)
    junctions = tuple(_by_turn(network, junction, counted) for junction in network.junctions)
    if peak_hour_factors is not None:
        turns = zip(network.turns.from_link.tolist(), network.turns.to_link.tolist(), strict=True)
        by_turn = np.array([peak_hour_factors.get(turn, np.nan) for turn in turns])
        network = replace(network, peak_hour_factor=by_turn)
    network = replace(network, zones=zones, demand=demand, given=given, junctions=junctions)
    return replace(
        network, counted=description, departures=series and _departures(network, used, series)
    )


def _departures(network: Network, used: Mapping[Turn, float], series: CountSeries) -> Departures:
    """The changes in the routes' flows that give the counts of each step."""
    assert network.given is not None
    turns, caveats = [turn for turn in series.flow if turn in used], [*series.caveats]
    counts = np.array([series.flow[turn] for turn in turns]).T
    if n_missing := np.isnan(counts).sum():
        caveats.append(f"{n_missing:,} missing counts take their turn's mean over the other times.")
        known = np.ma.masked_invalid(counts).mean(0).filled([used[turn] for turn in turns])
        counts = np.where(np.isnan(counts), known, counts)
    unrouted = sum(np.nansum(flow) for turn, flow in series.flow.items() if turn not in used)
    if vehicles := unrouted * series.step_s / 3600:
        caveats.append(
            f"{vehicles:,.0f} vehicles are left out, on turns that are empty in the peak hour."
        )
    factor = fitted_factors(network.given, network.arcs_of_movements(turns), counts, network.n_arcs)
    return Departures(
        np.linspace(0, series.step_s * len(counts), len(counts) + 1),
        factor,
        series.clock_s,
        tuple(caveats),
    )


def _less_u_turns(network: Network, used: Mapping[Turn, float]) -> Network:
    """Drop the uncounted U-turns, which a signal table allows wherever it names no turns."""
    links, turns = network.links, network.turns

    def is_made(link: int, to_link: int | None) -> bool:
        return to_link is None or links.head[to_link] != links.tail[link] or (link, to_link) in used

    def made(stream: Stream) -> list[Stream]:
        return [stream] if is_made(stream.link, stream.to_link) else []

    kept = np.array(list(map(is_made, turns.from_link.tolist(), turns.to_link.tolist())), bool)
    junctions = (_with_streams(junction, made) for junction in network.junctions)
    turns = Turns(turns.nodes, turns.from_link[kept], turns.to_link[kept], turns.time_s[kept])
    return replace(network, turns=turns, junctions=tuple(j for j in junctions if j.groups))


def _with_streams(junction: Junction, parts: Callable[[Stream], list[Stream]]) -> Junction:
    """Replace each stream by its parts, and drop the lane groups that are left with none."""
    groups = []
    for group in junction.groups:
        if streams := tuple(part for stream in group.streams for part in parts(stream)):
            groups.append(replace(group, streams=streams))
    return replace(junction, groups=tuple(groups))


def _with_all_turns(network: Network, counted: Ints) -> Network:
    """Model the turns at every node, since platoons divide in proportion to the turns' flows."""
    links = network.links
    nodes = np.setdiff1d(np.arange(len(network.nodes.ids)), network.turns.nodes)
    fresh = counted[:, np.isin(links.head[counted[0]], nodes)]
    added = np.unique(np.hstack([onward_turns_at(links, nodes), fresh]), axis=1)
    return with_turns(network, nodes, *added)


def _carry_between_counts(network: Network, flow: Floats, counted: Bools) -> Floats:
    """The turns' flows, carried through bends, and straight on from one count to the next."""
    links, turns, size = network.links, network.turns, network.n_links
    before, after, bearing = turns.from_link, turns.to_link, bearings(network)
    bend = np.nan_to_num(np.abs(to_the_left(bearing[before], bearing[after])), nan=180.0)
    only = (np.bincount(before)[before] == 1) & (np.bincount(after)[after] == 1)
    turn = np.arange(len(flow))
    straightest = argmin_by(before, bend, size)[before] == turn
    straightest &= argmin_by(after, bend, size)[after] == turn
    passes = (only | (straightest & (bend < STRAIGHT_ON))) & ~counted[links.head[before]]
    onward = dict(zip(before[passes].tolist(), turn[passes].tolist(), strict=True))
    entering, leaving = sum_by(after, flow, size), sum_by(before, flow, size)
    uneven = []
    for first in np.setdiff1d(np.arange(size), after[passes]).tolist():
        chain, last = [], first
        while last in onward:
            chain.append(onward[last])
            last = int(after[chain[-1]])
        low, high = sorted((entering[first], leaving[last]))
        if counted[links.tail[first]] and counted[links.head[last]]:
            flow[chain] = high
            if high - low > max(_IMBALANCE, _IMBALANCE_SHARE * high):
                volumes = f"{entering[first]:,.0f} in, {leaving[last]:,.0f} out"
                uneven.append((low - high, f"link {links.ids[last]} ({volumes})"))
        else:
            away_from_count = chain if entering[first] else chain[::-1]
            flow[list(takewhile(lambda turn: only[turn], away_from_count))] = high
    if uneven:
        worst = some((text for _, text in sorted(uneven)), 3)
        warn(
            f"Neighbouring counts differ by over {_IMBALANCE_SHARE:.0%} on {len(uneven):,} links: "
            f"{worst}. The difference enters or leaves mid-block."
        )
    return flow


def _decompose_into_routes(network: Network, flow: Floats) -> dict[RouteKey, float]:
    """Routes that add up to the turns' flows, from random walks weighted by the unassigned flow."""
    size, turns = network.n_links, network.turns
    rng = random.Random(0)
    surplus = sum_by(turns.from_link, flow, size) - sum_by(turns.to_link, flow, size)
    # For each link, the traffic still to take each turn's arc. The link itself stands for leaving.
    left = {link: {link: max(-volume, 0.0)} for link, volume in enumerate(surplus.tolist())}
    for turn in np.flatnonzero(flow).tolist():
        left[int(turns.from_link[turn])][size + turn] = float(flow[turn])
    to_link = turns.to_link.tolist()
    routes: dict[RouteKey, float] = defaultdict(float)
    part = max(np.maximum(surplus, 0).sum() / _PARTS, _LEAST_PART)
    for first, waiting in enumerate(surplus.tolist()):
        while waiting > _NOTHING and sum(left[first].values()) > _NOTHING:
            arcs = [first]
            while options := {k: v for k, v in left[arcs[-1]].items() if v > _NOTHING}:
                (step,) = rng.choices(list(options), list(options.values()))
                if step < size:
                    break
                arcs += step, to_link[step - size]
            steps = Counter(zip(arcs[::2], [*arcs[1::2], arcs[-1]], strict=True))
            limits = [left[a][b] / n for (a, b), n in steps.items() if left[a][b] > _NOTHING]
            volume = min(part, waiting, *limits)
            for (link, step), count in steps.items():
                left[link][step] -= count * volume
            routes[True, tuple(arcs)] += volume
            waiting -= volume
    for link, options in left.items():  # What is left goes round in a circle.
        for step, volume in options.items():
            if step >= size and volume > _NOTHING:
                routes[True, (link, step, to_link[step - size])] += volume
    return routes


def _by_turn(network: Network, junction: Junction, counted: Bools) -> Junction:
    """Split whole approaches into their turns, since some traffic may leave before the signal."""
    turns = network.turns

    def split(stream: Stream) -> list[Stream]:
        if stream.to_link is not None:
            return [stream]
        exits = turns.to_link[turns.from_link == stream.link].tolist()
        return [replace(stream, to_link=to_link) for to_link in exits] or [stream]

    junction = _with_streams(junction, split)
    approaches = [group.link for group in junction.groups]
    if counted[network.links.head[approaches]].any():
        return junction
    kept = junction.fixed_s is not None
    result = "it keeps today's timings" if kept else "its timings allow only for through traffic"
    warn(f"Junction {junction.id} has no counts, so {result}.")
    return replace(junction, uncounted=kept)
