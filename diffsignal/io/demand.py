"""Demand from a long CSV, a square CSV, a TNTP trips file or an OMX matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from diffsignal.core.arrays import Floats, Ints, lookup
from diffsignal.core.errors import InputError, some, warn
from diffsignal.io import tntp_files
from diffsignal.io.delimited import MissingColumnsError, header_rows, read_body, read_table
from diffsignal.io.ids import IdIndex
from diffsignal.io.omx import read_omx
from diffsignal.io.tables import Table
from diffsignal.io.text import check_rows
from diffsignal.io.workbooks import read_sheets
from diffsignal.network.demand import MAX_PAIRS, Demand, zones_at_nodes
from diffsignal.network.departures import timed_demand
from diffsignal.network.network import Network

_LONG = ("o_zone_id", "d_zone_id", "volume")
_ALIASES = {
    **dict.fromkeys(("origin", "orig_taz", "from_zone_id", "o_node_id"), "o_zone_id"),
    **dict.fromkeys(("destination", "dest_taz", "to_zone_id", "d_node_id"), "d_zone_id"),
    **dict.fromkeys(("total", "trips", "demand", "flow"), "volume"),
}


@dataclass(frozen=True)
class Trips:
    """Demand by the file's zone ids. `where` gives a row's place in the file, for messages."""

    origin: list[str]
    destination: list[str]
    volume: Floats
    where: Callable[[int], str]
    declared_zones: int | None = None
    start_s: Floats | None = None
    """When each row's volume begins, if the table says."""

    def where_is(self, network: Network, pair: int) -> str:
        zones, demand = IdIndex(network.zones.ids), network.demand
        leaves = zones.find(self.origin) == demand.origin[pair]
        arrives = zones.find(self.destination) == demand.destination[pair]
        return self.where(int(np.argmax(leaves & arrives)))


def read_trips(path: Path, matrices: Sequence[str] = ()) -> Trips:
    """Read a demand file of any form. `matrices` names those of an OMX file to add up."""
    if path.suffix.lower() == ".omx":
        origin, dest, volume = read_omx(path, matrices)
        return Trips(origin, dest, volume, lambda i: f"{path}, from zone {origin[i]} to {dest[i]}")
    if matrices:
        raise InputError(
            f"network.matrix chooses among an OMX file's matrices, but {path} is none."
        )
    if path.suffix.lower() == ".tntp":
        return _long(*tntp_files.read_trips(path))
    check_rows(path, MAX_PAIRS, "OD pairs")
    try:
        return _long(read_table(path, _LONG, _ALIASES))
    except MissingColumnsError as error:
        if (square := _square(path)) is None:
            raise InputError(
                f"{error} Or give a square matrix, with the same zone ids in its first row and "
                "its first column."
            ) from None
        return square


def with_trips(
    network: Network, trips: Trips, zones: IdIndex, nodes_of: list[list[int]]
) -> Network:
    """Join the trips to the network by zone id. A row with no trips may name any zone."""
    origin, destination = zones.find(trips.origin), zones.find(trips.destination)
    known = (origin >= 0) & (destination >= 0)
    for row in np.flatnonzero(~known & (trips.volume != 0))[:1]:
        name = trips.origin[row] if origin[row] < 0 else trips.destination[row]
        raise InputError(
            f"{trips.where(row)}: unknown zone {name!r}. The network's zones are "
            f"{some(zones.ids) or 'none'}. Correct the id, or give a node that zone_id."
        )
    rows = np.flatnonzero(known)
    columns = origin[rows], destination[rows], trips.volume[rows]

    def where(row: int) -> str:
        return trips.where(rows[row])

    if trips.start_s is None:
        demand, departures = Demand.of(*columns, where), None
    else:
        demand, departures = timed_demand(*columns, trips.start_s[rows], where)
    at_nodes = zones_at_nodes(zones.ids, nodes_of, network.links)
    return replace(network, zones=at_nodes, demand=demand, departures=departures)


def find_pairs(network: Network, origin: Ints, destination: Ints) -> Ints:
    """The position of each pair of zones among the OD pairs that can be rerouted, or -1."""
    size = len(network.zones.ids)
    keys = network.demand.origin * size + network.demand.destination
    return lookup(keys[: network.n_free_pairs], origin * size + destination)


def _long(table: Table, declared_zones: int | None = None) -> Trips:
    if not len(table):
        raise InputError(f"{table.path} has no rows of demand.")
    table.warn_of_unread((*_LONG, "start_s"))
    blank = np.flatnonzero(~table.filled("volume"))
    if len(blank) == len(table):
        first = table.written("volume")[0]
        raise InputError(f"{table.where(0)}: volume is {first!r}, and no other row has any trips.")
    if len(blank):
        warn(f"{table.where(blank[0])}: a blank volume counts as 0 ({len(blank):,} such rows).")
    origin, destination = table.ids("o_zone_id"), table.ids("d_zone_id")
    start_s = table.numbers("start_s") if "start_s" in table else None
    return Trips(
        origin, destination, table.numbers("volume", 0), table.where, declared_zones, start_s
    )


def _square(path: Path) -> Trips | None:
    """Read a square matrix, if some row's cells after the corner name the rows below it."""
    text, *others = [text for text in read_sheets(path).values() if text.strip()] or [""]
    for delimiter, line, cells in header_rows(path, text):
        while not cells[-1]:
            cells = cells[:-1]
        columns = IdIndex(cells[1:])
        if len(cells) < 3 or "" in columns.ids:
            continue
        if len(columns.ids) ** 2 > MAX_PAIRS:
            raise InputError(f"{path} is over the limit of {MAX_PAIRS:,} OD pairs.")
        try:
            table = read_body(path, text, delimiter, line, cells)
        except InputError:
            continue
        origins = [row[0] for row in table.rows]
        named = columns.find(origins) >= 0
        if not len(table) or named.mean() <= 0.5 or len(set(origins)) < len(origins) - 1:
            continue
        if len(origins) != len(columns.ids) or not named.all():
            raise InputError(
                f"{path}: the matrix's {len(origins)} rows and {len(columns.ids)} columns do not "
                "name the same zones. Is it truncated, or does it include totals?"
            )
        if others:
            warn(f"{path}: only the first sheet is read.")
        return _matrix(table, origins, list(columns.ids))
    return None


def _matrix(table: Table, origins: list[str], destinations: list[str]) -> Trips:
    size = len(destinations)
    volumes = {cell for cells in table.rows for cell in cells[1:]}
    blanks = {cell for cell in volumes if cell.lower() == "nan"}
    if blanks:
        warn(f"{table.path}: a volume of NaN counts as 0.")
    blanks |= {"", "-"}
    mark = cache(lambda: table.decimal_mark(volumes, "volume"))
    volume = [
        0.0 if cell in blanks else table.number(cell, row, f"the volume to zone {zone}", mark)
        for row, cells in enumerate(table.rows)
        for zone, cell in zip(destinations, cells[1:], strict=False)
    ]
    origin = [zone for zone in origins for _ in range(size)]
    destination = destinations * len(origins)
    return Trips(origin, destination, np.array(volume), lambda i: table.where(i // size))
