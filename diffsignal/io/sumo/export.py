"""A plan as files that SUMO loads."""

import warnings
import xml.etree.ElementTree as ET
from collections import defaultdict
from copy import deepcopy
from itertools import product

import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.errors import InputError, InputWarning
from diffsignal.io.sumo.offsets import offset_for
from diffsignal.io.sumo.route_choices import Options, RouteChoices
from diffsignal.io.sumo.routing import PLACES, has_coordinates
from diffsignal.io.sumo.scenario import Scenario, seconds
from diffsignal.io.sumo.schedule import TRAVELLERS, departure_time, out_of_order
from diffsignal.io.sumo.signals import running_order
from diffsignal.io.sumo.switching import switching_xml
from diffsignal.io.sumo.vehicles import Vehicles, read_vehicles
from diffsignal.network import DynamicPlan, Network, Plan, RouteFlows
from diffsignal.planning import Problem

SIGNALS_FILE, ROUTES_FILE = "signals.add.xml", "routes.rou.xml"


def signals_xml(
    scenario: Scenario, problem: Problem, plan: Plan | DynamicPlan, suffix: str = "-diffsignal"
) -> ET.Element:
    """The scenario's programs, with the plan's greens and, if coordinated, the plan's offsets."""
    network = problem.network

    def programs(timings: Plan, begins_s: Floats, label: str) -> ET.Element:
        return _programs(scenario, network, timings, begins_s, suffix + label)

    if isinstance(plan, Plan):
        return programs(plan, plan.offsets_s, "")
    clock_s = network.departures.clock_s if network.departures else 0.0
    return switching_xml(problem.rules, plan, clock_s, programs)


def _programs(
    scenario: Scenario, network: Network, plan: Plan, begins_s: Floats, suffix: str
) -> ET.Element:
    """`begins_s` is when a cycle of each junction begins, or NaN to keep its offset."""
    root = ET.Element("additional")
    unset = np.full(len(plan.green_s), np.nan)
    limits = (unset if limit is None else limit for limit in (plan.min_green_s, plan.max_green_s))
    greens = zip(plan.green_s, *limits, strict=True)  # Each junction consumes its share.
    for junction, offset_s in zip(network.junctions, begins_s.tolist(), strict=True):
        if junction.id not in scenario.programs:
            raise InputError(f"{scenario.path} no longer has the signal {junction.id}.")
        program = deepcopy(scenario.programs[junction.id])
        # SUMO runs the program loaded last, and refuses a name that it has seen.
        name = program.get("programID", "")
        while (junction.id, name) in scenario.loaded_programs:
            name += suffix
        phases, kind = program.findall("phase"), "static"
        for phase, (green_s, min_s, max_s) in zip(junction.phases, greens, strict=False):
            attributes = phases[int(phase.id)].attrib
            attributes["duration"] = f"{green_s:g}"
            if not np.isnan(max_s):
                attributes |= {"minDur": f"{min_s:g}", "maxDur": f"{max_s:.10g}"}
                kind = program.attrib["type"]
        program.attrib |= {"type": kind, "programID": name}
        _move_coordination(scenario.programs[junction.id], program)
        if not np.isnan(offset_s):
            program.set("offset", f"{offset_for(scenario, program, offset_s):g}")
        root.append(program)
    return root


def _move_coordination(old: ET.Element, new: ET.Element) -> None:
    """Give `new` its own cycleTime, and keep each earliestEnd and latestEnd in its phase.

    SUMO lets those overrule minDur and maxDur, so the old ones would keep the old timings.
    """
    where = f"Signal {old.get('id')}"
    old_s, new_s = (
        np.cumsum([0, *(seconds(p.get("duration"), where) for p in running_order(logic).values())])
        for logic in (old, new)
    )
    if np.array_equal(old_s, new_s):
        return
    for cycle in new.iterfind("param[@key='cycleTime']"):
        old_s = old_s / old_s[-1] * seconds(cycle.get("value"), f"{where}: cycleTime")
        cycle.set("value", f"{new_s[-1]:g}")
    for phase, key in product(new.iter("phase"), ("earliestEnd", "latestEnd")):
        if (time_s := seconds(phase.get(key, "-1"), f"{where}: {key}")) >= 0:
            phase.set(key, f"{np.interp(time_s, old_s, new_s):.0f}")


def vehicles_again(scenario: Scenario) -> Vehicles:
    # Loading the network already gave the warnings.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return read_vehicles(scenario)


def routes_xml(
    scenario: Scenario,
    vehicles: Vehicles,
    network: Network,
    flows: RouteFlows | DynamicPlan,
    *,
    given: bool,
) -> ET.Element:
    """Everything in the scenario's route files, with the cars on the plan's routes."""
    choices = RouteChoices(network, flows, vehicles.period.begin)
    replacements: dict[ET.Element, list[ET.Element]] = {old: [] for old in out_of_order(scenario)}
    variants = defaultdict(list)
    for departure in vehicles.departures:
        variants[departure.span.element].append(departure)
    for element in sorted(variants, key=departure_time):
        departure = variants[element][0]
        ends = departure.edges[0], departure.edges[-1]
        if vehicles.closed_to_cars.intersection(departure.edges[1:]):
            continue
        if given or not departure.reroutable or ends not in choices:
            if _is_bare_trip(element) and len({other.edges for other in variants[element]}) == 1:
                replacements[element] = _on_routes(element, {" ".join(departure.edges): 1.0})
        elif element.tag == "flow":
            parts = choices.parts_of_flow(departure.span, ends)
            replacements[element] = [new for part in parts for new in _on_routes(*part)]
        else:
            edges = choices.of_next_car(departure.span.first, ends)
            replacements[element] = _on_routes(element, {edges: 1.0})

    root = ET.Element("routes")
    elements = [new for _, old in scenario.routes for new in replacements.get(old, [old])]
    elements.sort(key=lambda new: departure_time(new) if new.tag in TRAVELLERS else -np.inf)
    root.extend(elements)
    return root


def _is_bare_trip(element: ET.Element) -> bool:
    """Whether it has no route, nor coordinates, whose positions on the edges a route would lose."""
    routed = "route" in element.attrib or any(child.tag.startswith("route") for child in element)
    return not (routed or has_coordinates(element))


def _on_routes(element: ET.Element, options: Options) -> list[ET.Element]:
    """The element on its new route, after the distribution that it needs if there are several."""
    element = deepcopy(element)
    element.tag = "flow" if element.tag == "flow" else "vehicle"
    for key in (*PLACES, "route", "departEdge", "arrivalEdge"):
        element.attrib.pop(key, None)
    element[:] = [child for child in element if not child.tag.startswith("route")]
    if len(options) == 1:
        element.insert(0, ET.Element("route", edges=next(iter(options))))
        return [element]
    name = f"{element.get('id')}-diffsignal"
    element.set("route", name)
    distribution = ET.Element("routeDistribution", id=name)
    for number, (edges, flow) in enumerate(options.items()):
        route = {"id": f"{name}-{number}", "edges": edges, "probability": repr(flow)}
        ET.SubElement(distribution, "route", route)
    return [distribution, element]
