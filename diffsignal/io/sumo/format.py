"""A .sumocfg file as a network."""

from pathlib import Path

from diffsignal.core.errors import warn
from diffsignal.io.format import Format
from diffsignal.io.sumo import export
from diffsignal.io.sumo.automated import AutomatedTypes
from diffsignal.io.sumo.network import load_sumo
from diffsignal.io.sumo.scenario import Scenario
from diffsignal.io.sumo.types import read_types
from diffsignal.io.xml import write_xml
from diffsignal.planning import DynamicSolution, Solution


def write_plan(folder: Path, solution: Solution | DynamicSolution) -> None:
    network = solution.problem.network
    assert network.source is not None
    scenario = Scenario(Path(network.source.path))
    write_xml(
        folder / export.SIGNALS_FILE, export.signals_xml(scenario, solution.problem, solution.plan)
    )
    if scenario.switches:
        warn(
            f"Remove the wautJunction of each signal in {export.SIGNALS_FILE}: it undoes the plan."
        )
    vehicles = export.vehicles_again(scenario)
    given = solution.problem.routes == "given"
    flows = solution.plan if isinstance(solution, DynamicSolution) else solution.flows
    routes = export.routes_xml(scenario, vehicles, network, flows, given=given)
    types = read_types(scenario)
    automated = AutomatedTypes(solution.problem, types, network.links.ids, scenario.step_s)
    write_xml(folder / export.ROUTES_FILE, automated.assigned(routes, solution.flows))
    if flags := " ".join(f"--{key} {value}" for key, value in automated.options.items()):
        warn(f"Run {export.ROUTES_FILE} with {flags}, or its automated vehicles will collide.")


SUMO = Format(
    "sumo",
    holds=lambda path: path.suffix == ".sumocfg",
    read=lambda path, _: load_sumo(path),
    options=(),
    inputs=lambda path: Scenario(path).inputs,
    write_programs=write_plan,
)
