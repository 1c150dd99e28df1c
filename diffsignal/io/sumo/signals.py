"""A SUMO signal as a junction: its intervals, and the turns and lanes that they serve."""

import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from diffsignal.errors import InputError, warn
from diffsignal.io.sumo.scenario import seconds
from diffsignal.network.junctions import Junction, Phase
from diffsignal.network.programs import Foes, Interval, LaneTurn, junction_from

Connection = Any
Counts = Mapping[tuple[str, str], Mapping[str, float]]
"""Vehicles an hour on each turn, by class."""

# Vehicles an hour of green for one lane, by direction, as SUMO's default car discharges.
_SATURATION_FLOW = {
    "s": 1900.0,
    "L": 1750.0,
    "R": 1750.0,
    "l": 1600.0,
    "r": 1500.0,
    "t": 1200.0,
    "T": 1200.0,
}
_QUEUE_SPACING_M = 7.0
GREEN, _GIVES_WAY = "GgsOo", "gso"


def read_junction(
    program: ET.Element, connections: Sequence[Connection], link: Mapping[str, int], counts: Counts
) -> Junction:
    name, phases = program.attrib["id"], program.findall("phase")
    states = [phase.get("state", "") for phase in phases]
    if any("next" in phase.attrib for phase in phases) or program.get("type") == "NEMA":
        raise InputError(f"Signal {name} does not run its phases in order, which is not supported.")
    if min(map(len, states)) <= max(own.getTLLinkIndex() for own in connections):
        raise InputError(f"Signal {name} has a state that is shorter than its number of links.")
    if program.get("type", "static") != "static":
        warn(f"Signal {name} is {program.get('type')}. Its plan will be fixed-time.")
    intervals = [_interval(name, number, phase, connections) for number, phase in enumerate(phases)]

    def light(own: Connection, state: str) -> Foes | None:
        if state[own.getTLLinkIndex()] not in _GIVES_WAY:
            return () if state[own.getTLLinkIndex()] in GREEN else None
        node = own.getJunction()
        return tuple(
            dict.fromkeys(
                (link[foe.getFrom().getID()], link[foe.getTo().getID()])
                for foe in connections
                if state[foe.getTLLinkIndex()] in GREEN
                and foe.getJunction() is node
                and foe.getFrom() is not own.getFrom()
                and node.hasFoes()
                and node.forbids(foe, own)
            )
        )

    # A lane may reach one edge by several connections; the first stands for them.
    lights = {own: tuple(light(own, state) for state in states) for own in connections}
    served = {
        (own.getFromLane(), own.getTo()): own
        for own in reversed(connections)
        if any(foes is not None for foes in lights[own])
    }
    durations = np.array([interval.duration_s for interval in intervals])
    capacity = {
        own: _SATURATION_FLOW.get(own.getDirection(), 1500.0)
        * durations
        @ [0 if foes is None else 0.5 if foes else 1 for foes in lights[own]]
        for own in reversed(served.values())
    }
    turns = [
        LaneTurn(
            (link[own.getFrom().getID()], own.getFromLane().getIndex()),
            link[own.getTo().getID()],
            share,
            _SATURATION_FLOW.get(own.getDirection(), 1500.0),
            lights[own],
        )
        for own, share in _lane_shares(capacity, counts).items()
    ]
    storage = {
        (link[lane.getEdge().getID()], lane.getIndex()): _queue_room_m(lane) / _QUEUE_SPACING_M
        for lane, _ in served
    }
    return junction_from(name, intervals, turns, storage)


def _interval(
    name: str, number: int, phase: ET.Element, connections: Sequence[Connection]
) -> Interval:
    where, state = f"Signal {name}, phase {number}", phase.get("state", "")
    duration_s = seconds(phase.get("duration"), f"{where}: duration")
    if duration_s <= 0:
        raise InputError(f"{where} needs a duration above 0.")
    least_s, most_s = (
        seconds(phase.get(key, default), f"{where}: {key}")
        for key, default in (("minDur", "0"), ("maxDur", "-1"))
    )
    # A phase with no green for vehicles is a clearance, or is there for pedestrians.
    for_vehicles = any(state[own.getTLLinkIndex()] in "Gg" for own in connections)
    fixed = set(state) & set("yYu") or least_s == most_s or not for_vehicles
    return Interval(duration_s, None if fixed else Phase(str(number), least_s, duration_s))


def allows(connection: Connection, vehicle_class: str) -> bool:
    parts = connection, connection.getFromLane(), connection.getToLane()
    return all(part.allows(vehicle_class) for part in parts)


def _lane_shares(capacity: Mapping[Connection, float], counts: Counts) -> dict[Connection, float]:
    """Spread each turn over the lanes open to it, so that they are as equally loaded as can be."""
    lanes_of: dict[tuple[str, str], list[Connection]] = defaultdict(list)
    for own in capacity:
        lanes_of[own.getFrom().getID(), own.getTo().getID()].append(own)
    choices = []
    for turn, options in lanes_of.items():
        for kind, flow in (counts.get(turn) or {"passenger": 1e-3}).items():
            open_lanes = [own for own in options if allows(own, kind)] or options
            choices.append((open_lanes, np.full(len(open_lanes), flow / len(open_lanes))))
    for _ in range(100):
        load: dict[Any, float] = defaultdict(float)
        for options, flows in choices:
            for own, flow in zip(options, flows, strict=True):
                load[own.getFromLane()] += flow / capacity[own]
        for options, flows in choices:
            weights = flows / np.sqrt([load[own.getFromLane()] for own in options])
            flows[:] = weights * flows.sum() / weights.sum()
    carried: dict[Connection, float] = defaultdict(float)
    for options, flows in choices:
        for own, flow in zip(options, flows, strict=True):
            carried[own] += flow
    totals = {
        own: sum(carried.get(o, 0) for o in options)
        for options in lanes_of.values()
        for own in options
    }
    return {own: float(flow / totals[own]) for own, flow in carried.items()}


def _queue_room_m(lane: Any) -> float:
    """Back to the first place where a queue would stand in other traffic's way."""
    room, edge = lane.getLength(), lane.getEdge()
    for _ in range(20):
        feeders = [
            own
            for own, links in edge.getIncoming().items()
            if own.getFunction() == "" and links[0].getDirection() not in "tT"
        ]
        if len(feeders) != 1 or edge.getFromNode().getType().startswith("traffic_light"):
            return room if feeders else np.inf
        edge = feeders[0]
        room += edge.getLength()
    return room
