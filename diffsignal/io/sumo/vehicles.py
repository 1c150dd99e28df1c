"""The vehicles, trips and flows of a scenario that depart in its period."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from diffsignal.errors import InputError, warn
from diffsignal.io.sumo.scenario import Scenario, seconds

DEPARTURES = ("vehicle", "trip", "flow")
_DAY_S = 86_400
# These count as leaving at the start.
_UNTIMED = ("begin", "triggered", "containerTriggered", "split")


@dataclass(frozen=True, eq=False)
class Departure:
    """A vehicle or a flow on one route. An element with a route distribution has several."""

    element: ET.Element
    where: str
    vehicle_class: str
    edges: tuple[str, ...]
    count: float
    reroutable: bool
    """A passenger car with nowhere to call on its way."""


def period(scenario: Scenario) -> tuple[float, float]:
    """The configured begin and end. The span of the departures stands in for a missing one."""
    begin, end = scenario.time("begin"), scenario.time("end")
    if begin is None or end is None:
        spans = [_span(element, where, scenario)[:2] for where, element in _departing(scenario)]
        if not spans:
            raise InputError(f"{scenario.path} has no vehicles, trips or flows in its route files.")
        first, last = min(span[0] for span in spans), max(span[1] for span in spans)
        begin = first if begin is None else begin
        end = max(np.nextafter(last, np.inf), begin + 1) if end is None else end
    if end <= begin:
        raise InputError(f"{scenario.path}: end must come after begin.")
    return begin, float(end)


def read_departures(scenario: Scenario, net: Any) -> list[Departure]:
    everything = [own for _, top in (*scenario.additional, *scenario.routes) for own in top.iter()]
    named = {e.get("id"): e for e in everything if e.tag in ("route", "routeDistribution")}
    classes = {e.get("id"): e.get("vClass", "passenger") for e in everything if e.tag == "vType"}
    for mix in (e for e in everything if e.tag == "vTypeDistribution"):
        members = [own.get("id") for own in mix] + mix.get("vTypes", "").split()
        kinds = {classes.get(member, "passenger") for member in members}
        classes[mix.get("id")] = min(
            kinds, key=lambda kind: (kind == "passenger", kind), default=""
        )
    classes |= {"DEFAULT_BIKETYPE": "bicycle", "DEFAULT_TAXITYPE": "taxi"}
    stop_lanes = {
        e.get("id"): e.get("lane", "")
        for e in everything
        if e.tag.endswith(("Stop", "Area", "Station"))
    }
    in_route_files = {element for _, element in scenario.routes}
    (begin, end), router = period(scenario), cache(lambda *trip: _quickest(net, *trip))
    scale = float(scenario.options.get("scale", 1))

    departures, outside = [], 0
    for where, element in _departing(scenario):
        first, last, count = _span(element, where, scenario)
        overlap = min(last, end) - max(first, begin)
        count *= scale * (begin <= first < end if first == last else overlap / (last - first))
        if count <= 0:
            outside += 1
            continue
        kind = classes.get(element.get("type"), "passenger")
        routes = list(_routes(element, named, where))
        calls = "via" in element.attrib or any(
            e.find("stop") is not None for e in (element, *(r for r, _ in routes))
        )
        if routes:
            choices = [(tuple(route.get("edges", "").split()), weight) for route, weight in routes]
        else:
            stops = [_stop_edge(stop, stop_lanes) for stop in element.findall("stop")]
            waypoints = (
                element.get("from"),
                *(element.get("via", "").split() or stops),
                element.get("to"),
            )
            choices = [(router(tuple(filter(None, waypoints)), kind), 1.0)]
        for edges, weight in choices:
            if not edges:
                raise InputError(
                    f"{where} has no route that a {kind} vehicle can drive. Give it from and to "
                    "edges that connect; for zones, junctions or coordinates, run duarouter first."
                )
            free = kind == "passenger" and not calls and len(choices) == 1 and edges[0] != edges[-1]
            reroutable = free and element in in_route_files and "line" not in element.attrib
            departures.append(Departure(element, where, kind, edges, count * weight, reroutable))
    if not departures:
        raise InputError(f"{scenario.path}: no vehicle departs between {begin:g} s and {end:g} s.")
    if outside:
        warn(f"{outside:,} departures lie outside the period. They keep their routes, unmodelled.")
    return departures


def departure_time(element: ET.Element) -> float:
    """For sorting a route file."""
    time = element.get("depart", element.get("begin", "0"))
    return 0.0 if time in _UNTIMED else seconds(time, f"{element.tag} {element.get('id')!r}")


def _departing(scenario: Scenario) -> Iterator[tuple[str, ET.Element]]:
    for path, top in (*scenario.additional, *scenario.routes):
        if top.tag == "interval" and top.find("flow") is not None:
            raise InputError(
                f"{path}: flows inside <interval> are not read. Give each begin and end."
            )
        if top.tag in DEPARTURES:
            yield f"{path}: {top.tag} {top.get('id')!r}", top


def _span(element: ET.Element, where: str, scenario: Scenario) -> tuple[float, float, float]:
    """The first and last departure, and the expected number of vehicles."""
    start = scenario.time("begin") or 0.0
    if element.tag != "flow":
        depart = element.get("depart")
        time = start if depart in _UNTIMED else seconds(depart, f"{where}: depart")
        return time, time, 1.0
    given = element.attrib
    first = seconds(given.get("begin", str(start)), f"{where}: begin")
    last = seconds(given.get("end", str(scenario.time("end") or first + _DAY_S)), f"{where}: end")
    try:
        rate = float(given.get("vehsPerHour", given.get("perHour", 0))) / 3600
        rate = rate or float(given.get("probability", 0))
        if (gap := given.get("period", "")).startswith("exp("):
            rate = float(gap[4:-1])
        elif gap:
            rate = 1 / seconds(gap, f"{where}: period")
        count = float(given["number"]) if "number" in given else rate * (last - first)
    except (ValueError, ZeroDivisionError):
        count = rate = np.nan
    if not (0 <= count < np.inf and (rate or "number" in given)):
        raise InputError(f"{where} needs a positive number, period, vehsPerHour or probability.")
    return first, first + count / rate if rate else last, count


def _routes(element: ET.Element, named: dict, where: str) -> Iterator[tuple[ET.Element, float]]:
    def resolve(name: str) -> ET.Element:
        if name not in named:
            raise InputError(f"{where} uses the route {name!r}, which is not defined.")
        return named[name]

    own = [child for child in element if child.tag in ("route", "routeDistribution")]
    for source in [resolve(element.attrib["route"])] if "route" in element.attrib else own[:1]:
        members = [source] if source.tag == "route" else source.findall("route")
        members += [resolve(name) for name in source.get("routes", "").split()]
        weights = np.array([float(member.get("probability", 1)) for member in members])
        for member, weight in zip(members, weights / weights.sum(), strict=True):
            if weight:
                yield (
                    resolve(member.attrib["refId"]) if "refId" in member.attrib else member,
                    weight,
                )


def _stop_edge(stop: ET.Element, stop_lanes: dict) -> str:
    places = (
        stop_lanes[name]
        for key, name in stop.attrib.items()
        if key[-4:] in ("Stop", "Area", "tion") and name in stop_lanes
    )
    return stop.get("edge") or (stop.get("lane") or next(places, "")).rpartition("_")[0]


def _quickest(net: Any, waypoints: tuple[str, ...], vehicle_class: str) -> tuple[str, ...]:
    """At free flow, as SUMO routes a trip on an empty network. Empty if there is no route."""
    if not waypoints or not all(map(net.hasEdge, waypoints)):
        return ()
    edges = [net.getEdge(waypoints[0])]
    for target in map(net.getEdge, waypoints[1:]):
        if target != edges[-1]:
            leg, _ = net.getFastestPath(edges[-1], target, vClass=vehicle_class)
            if leg is None:
                return ()
            edges += leg[1:]
    return tuple(edge.getID() for edge in edges)
