"""Loading a network from whatever `network.path` names."""

from pathlib import Path

import numpy as np

from diffsignal.errors import InputError, warn
from diffsignal.io import gmns, gmns_signals, tntp
from diffsignal.io.archive import read_archive
from diffsignal.io.demand import Trips, place, read_trips
from diffsignal.io.gmns_movements import read_movements, turns_of
from diffsignal.io.ids import IdIndex
from diffsignal.io.signal_table import read_signal_table
from diffsignal.io.sumo.network import load_sumo
from diffsignal.io.sumo.scenario import Scenario
from diffsignal.io.tables import find_file
from diffsignal.network.roads import Links, Network, Nodes
from diffsignal.network.signalise import signalise
from diffsignal.routes.graph import Graph

BUNDLED = ("toy", "small", "siouxfalls")
_BUNDLED_FOLDER = Path(__file__).parent.parent / "networks"


def locate(path: str | Path) -> Path:
    """A bundled name, given as a string, means the bundled network; `./toy` means a folder."""
    found = _BUNDLED_FOLDER / path if path in BUNDLED else Path(path)
    if not found.exists():
        raise InputError(
            f"network.path: there is no {found}. Give a GMNS or TNTP folder, a .sumocfg, or one of "
            f"{', '.join(BUNDLED)}."
        )
    return found


def load_network(
    path: str | Path,
    *,
    signals: str | Path | None = None,
    demand: str | Path | None = None,
    demand_scale: float = 1.0,
    time_unit_s: float = 60,
    length_unit: str | None = None,
    timing_plan: str | None = None,
) -> Network:
    """Read a bundled network, a GMNS or TNTP folder, or a .sumocfg, with the config's options."""
    source = locate(path)
    if source.suffix in (".npz", ".sumocfg"):
        if signals or demand:
            raise InputError(f"{source} holds its own signals and demand, so neither can be set.")
        whole = (
            read_archive(source, "network", Network)
            if source.suffix == ".npz"
            else load_sumo(source)
        )
        return whole.scaled(demand_scale)
    net_path = _tntp_net(source)
    signal_path = Path(signals) if signals else find_file(source, "signals.csv")
    unused: dict[str, object] = (
        {"length_unit": length_unit} if net_path else {"time_unit_s": time_unit_s != 60}
    )
    unused["timing_plan"] = bool(timing_plan and (net_path or signal_path))
    for key in (key for key, given in unused.items() if given):
        warn(f"network.{key} does not apply to this network, and is ignored.")
    if net_path:
        network, trips = _load_tntp(net_path, demand, time_unit_s)
    else:
        network, trips = _load_gmns(source, demand, length_unit, not signal_path, timing_plan)
    if signal_path:
        network = signalise(network, read_signal_table(signal_path, network.links))
    Graph(network).check_reachable(lambda pair: trips.where_is(network, pair))
    network = network.scaled(demand_scale)
    if inside := network.demand.intrazonal:
        warn(f"{inside:,.6g} veh/h are intrazonal. They are reported, but not routed.")
    return network


def input_files(path: str | Path) -> list[Path]:
    """The files that reading this network, table or plan may depend on."""
    source = _BUNDLED_FOLDER / path if path in BUNDLED else Path(path)
    if not source.is_dir():
        return Scenario(source).inputs if source.suffix == ".sumocfg" else [source]
    tables = (
        file for file in source.iterdir() if file.suffix.lower() in (".csv", ".tntp", ".geojson")
    )
    # A sweep may write its own tables into the folder that it reads.
    return sorted(file for file in tables if file.name not in ("results.csv", "seed_summary.csv"))


def load_roads(path: str, time_unit_s: float, length_unit: str | None) -> tuple[Nodes, Links]:
    """The nodes and links alone, which need no demand."""
    folder = locate(path)
    if net_path := _tntp_net(folder):
        return tntp.read_roads(net_path, time_unit_s)[:2]
    roads = gmns.read_roads(folder, length_unit)
    return roads.nodes, roads.links


def _tntp_net(folder: Path) -> Path | None:
    """The net file of a TNTP folder, or None for a GMNS folder."""
    if not folder.is_dir():
        raise InputError(f"network.path: {folder} is a file. Give the folder that holds it.")
    if find_file(folder, "link.csv"):
        return None
    if path := tntp.find_part(folder, "net.tntp"):
        return path
    raise InputError(f"{folder} has neither link.csv (GMNS) nor a *_net.tntp file (TNTP).")


def _trips(given: str | Path | None, folder: Path) -> Trips:
    path = given or tntp.find_part(folder, "trips.tntp") or find_file(folder, "demand.csv")
    if path is None:
        raise InputError(
            f"{folder} has no demand: no demand.csv and no *_trips.tntp. Add one, or set "
            "network.demand."
        )
    return read_trips(Path(path))


def _load_gmns(
    folder: Path,
    demand: str | Path | None,
    length_unit: str | None,
    programs: bool,
    plan: str | None,
) -> tuple[Network, Trips]:
    trips = _trips(demand, folder)
    roads = gmns.read_roads(folder, length_unit)
    zones, nodes_of = gmns.zones_of(roads, {*trips.origin, *trips.destination})
    movements = read_movements(folder, roads)
    placed, turns = (
        place(trips, zones, nodes_of, roads.links),
        turns_of(movements, roads),
    )
    network = Network(roads.nodes, roads.links, *placed, turns, crs=roads.crs)
    if programs and (plan or find_file(folder, gmns_signals.PHASES)):
        network = gmns_signals.with_programs(network, folder, movements, plan)
    return network, trips


def _load_tntp(path: Path, demand: str | Path | None, time_unit_s: float) -> tuple[Network, Trips]:
    nodes, links, n_zones = tntp.read_roads(path, time_unit_s)
    trips = _trips(demand, path.parent)
    if n_zones and trips.declared_zones and n_zones != trips.declared_zones:
        warn(f"{path} declares {n_zones} zones, but the trips file {trips.declared_zones}.")
    timed = links.free_time_s[links.free_time_s > 0]
    if len(timed) and not 0.5 <= np.median(timed) <= 1800:
        warn(f"{path}: the median link takes {np.median(timed):,.3g} s. Check network.time_unit_s.")
    zones = list(range(len(nodes.ids)))
    if n_zones and nodes.ids[0] == "1":  # Otherwise the ids do not tell which nodes are zones.
        zones = [n for n in zones if nodes.ids[n].isdecimal() and int(nodes.ids[n]) <= n_zones]
    index = IdIndex(nodes.ids[node] for node in zones)
    return Network(nodes, links, *place(trips, index, [[node] for node in zones], links)), trips
