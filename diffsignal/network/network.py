"""The network: its roads, demand and junctions together.

Costs and routes live on arcs. The arcs are the links, followed by the modelled turns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from diffsignal.core.arrays import Floats, Ints, as_floats, lookup, no_indices
from diffsignal.core.errors import InputError
from diffsignal.network.calibration import Calibration
from diffsignal.network.demand import Demand, Zones
from diffsignal.network.departures import Departures
from diffsignal.network.flows import RouteFlows
from diffsignal.network.junctions import Junction, LaneGroup
from diffsignal.network.roads import Links, Nodes, Turns

# Beyond these veh/h in all, powers of a flow leave the range of a float.
_TRIPS = 1e-9, 1e12


@dataclass(frozen=True)
class Source:
    """Where a network's real signal programs came from, so that a plan can be written back."""

    kind: str
    """sumo, gmns or utdf."""
    path: str
    period_h: float = 1.0
    timing_plan: str | tuple[str, ...] | None = None
    trips: float = 0.0
    """A scenario's own demand in veh/h, before any scaling."""


@dataclass(frozen=True, eq=False)
class Network:
    """Everything that the input says, before any limit or weight is chosen."""

    nodes: Nodes
    """The ends of the links."""
    links: Links
    """The one-way roads."""
    zones: Zones = field(default_factory=lambda: Zones((), *(no_indices() for _ in range(4))))
    """Where trips begin and end."""
    demand: Demand = field(default_factory=lambda: Demand(no_indices(), no_indices(), np.zeros(0)))
    """The trips between zones."""
    turns: Turns = field(default_factory=Turns)
    """Those that are modelled, each as an arc after the links."""
    junctions: tuple[Junction, ...] = ()
    """The signal controllers, in the order of a plan's timings."""
    crs: str | None = None
    """The coordinates' reference system, as an EPSG code or a PROJ string, if it is known."""
    source: Source | None = None
    """The file that real signal programs came from."""
    given: RouteFlows | None = None
    """The routes that the input's own vehicles take."""
    length_unit_m: float | None = None
    """Metres in one unit of `links.length`, where that is known."""
    platoon_slowdown: float = 1.0
    """A platoon's time along a street, over the free-flow time."""
    peaks: Floats | None = None
    """If demand varies: for each equal slice of the period, each arc's flow over its mean."""
    calibration: Calibration | None = None
    """Corrections that `refine` has fitted to SUMO."""
    turn_names: tuple[tuple[int, int, str], ...] = ()
    """As (link, to_link, name), where the input gives names such as NBL."""
    counted: str | None = None
    """If the demand is made from turning counts, which ones. Its routes are then fixed."""
    peak_hour_factor: Floats | None = None
    """If flows are the rates of the busiest 15 minutes: each turn's hourly volume over its flow.

    It is NaN for a turn that was not counted.
    """
    drives_on_left: bool = False
    """Whether it is right turns that cross oncoming traffic."""
    left_out: tuple[str, ...] = ()
    """The signals that could not be modelled. They keep their timings, and delay nobody."""
    departures: Departures | None = None
    """How the demand changes through time, if the input says."""

    @property
    def n_links(self) -> int:
        """The number of links."""
        return len(self.links.ids)

    @property
    def n_arcs(self) -> int:
        """The number of links and modelled turns."""
        return self.n_links + len(self.turns.from_link)

    @property
    def n_pairs(self) -> int:
        """The number of origin-destination pairs."""
        return len(self.demand.volume)

    @property
    def n_free_pairs(self) -> int:
        """The number of pairs that have no fixed route. They come first."""
        return self.n_pairs - len(self.demand.fixed)

    @property
    def has_lengths(self) -> bool:
        """Whether the links have lengths in a known unit."""
        return bool(self.length_unit_m and self.links.length.any())

    @cached_property
    def groups(self) -> tuple[LaneGroup, ...]:
        """The lane groups of each junction in turn."""
        return tuple(group for junction in self.junctions for group in junction.groups)

    @cached_property
    def phase_junction(self) -> Ints:
        """The junction of each phase, with phases counted across all junctions."""
        counts = [len(junction.phases) for junction in self.junctions]
        return np.repeat(np.arange(len(counts)), counts).astype(np.int64)

    @cached_property
    def free_time_s(self) -> Floats:
        """Free-flow time of every arc."""
        return np.concatenate([self.links.free_time_s, self.turns.time_s])

    def arcs_of(self, link: Ints, to_link: Ints) -> Ints:
        """The arc of each turn (-1 if it is not modelled), or the link where `to_link` is -1."""
        turns, size = self.turns, np.int64(self.n_links)
        turn = lookup(turns.from_link * size + turns.to_link, link * size + to_link)
        return np.where(to_link < 0, link, np.where(turn < 0, -1, size + turn))

    def arcs_of_movements(self, movements: Sequence[tuple[int, int | None]]) -> Ints:
        """`arcs_of` for (link, to_link) pairs, in which None means the whole link."""
        rows = [(link, -1 if to_link is None else to_link) for link, to_link in movements]
        return self.arcs_of(*np.array(rows, np.int64).reshape(-1, 2).T)

    def at_junctions(self, per_node: Floats) -> Floats:
        """For each junction, the mean over its approaches of a value at the node they reach."""
        approaches = [[group.link for group in j.groups] for j in self.junctions]
        means = [per_node[self.links.head[links]].mean(0) for links in approaches]
        return np.array(means).reshape(-1, *per_node.shape[1:])

    def streets_at(self, junction: Junction, but: str = "") -> str:
        """The names of its approaches, `but` for one."""
        names = [self.links.names[g.link] for g in junction.groups if self.links.names]
        return " & ".join(dict.fromkeys(name for name in names if name not in ("", but)))

    def label(self, junction: Junction, but: str = "") -> str:
        """A junction's id and its streets, as in `4: Main St & Oak Ave`. `but` is left out."""
        return ": ".join(filter(None, (junction.id, self.streets_at(junction, but))))

    def pair_name(self, pair: int | np.integer) -> str:
        """Its zones, as in `1 -> 4`."""
        zones = self.zones.ids
        return f"{zones[self.demand.origin[pair]]} -> {zones[self.demand.destination[pair]]}"

    def arc_name(self, arc: int | np.integer) -> str:
        """As in `link 3`, or for a turn, `link 3 to 5`."""
        ids, turn = self.links.ids, arc - self.n_links
        if turn < 0:
            return f"link {ids[arc]}"
        return f"link {ids[self.turns.from_link[turn]]} to {ids[self.turns.to_link[turn]]}"

    def group_name(self, group: int) -> str:
        """A lane group by its first stream, named as an arc is."""
        stream, ids = self.groups[group].streams[0], self.links.ids
        turn = "" if stream.to_link is None else f" to {ids[stream.to_link]}"
        return f"link {ids[stream.link]}{turn}"

    def lane_name(self, group: int) -> str:
        """A lane group by its lanes, if the input numbers them."""
        lanes, link = self.groups[group].lanes, self.groups[group].link
        if not lanes:
            return self.group_name(group)
        return f"{self.arc_name(link)} lane {'+'.join(map(str, lanes))}"

    def scaled(self, factor: float | Floats) -> "Network":
        """This network with its demand multiplied, by one factor or by one for each pair."""
        factor = as_floats(factor, "A demand scale")
        if factor.shape not in ((), (self.n_pairs,)):
            raise InputError(f"Give one demand scale, or one for each of {self.n_pairs} pairs.")
        if not np.all(np.isfinite(factor) & (factor > 0)):
            raise InputError("A demand scale must be a positive, finite number.")
        demand = self.demand
        with np.errstate(over="ignore"):
            total = np.sum(demand.volume * factor)
        if not _TRIPS[0] <= total <= _TRIPS[1] or not np.all(demand.volume * factor):
            raise InputError(
                f"The demand adds up to {total:g} veh/h, outside the limits of {_TRIPS[0]:g} to "
                f"{_TRIPS[1]:g}. Check its unit, and network.demand_scale."
            )
        intrazonal = demand.intrazonal * float(np.mean(factor))
        demand = replace(demand, volume=demand.volume * factor, intrazonal=intrazonal)
        return replace(
            self, demand=demand, given=self.given and self.given.scaled_to(demand.volume)
        )
