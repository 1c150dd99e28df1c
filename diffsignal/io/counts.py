"""Turning counts: a table by link, or a sheet with a row for each junction and interval."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffsignal.config.schema import NetworkSection
from diffsignal.core.arrays import Floats
from diffsignal.core.errors import InputError, some, warn
from diffsignal.io.count_sheets import read_sheet
from diffsignal.io.delimited import MissingColumnsError, read_table
from diffsignal.io.ids import EscapedIndex, IdIndex
from diffsignal.io.tables import Table
from diffsignal.network import Network, compass
from diffsignal.network.compass import BEARINGS, CARDINAL, MOVEMENTS, Turn
from diffsignal.network.counts import CountSeries

_BY_LINK = "link_id", "to_link_id", "volume"
_ALIASES = {
    **dict.fromkeys(("ib_link_id", "from_link_id"), "link_id"),
    "ob_link_id": "to_link_id",
    **dict.fromkeys(("count", "flow"), "volume"),
}
# An approach more than this many degrees off its compass direction may have been misnamed.
_MAX_SKEW_DEG = 37


class Counts(NamedTuple):
    """The arguments of `with_counts`."""

    flow: dict[Turn, float]
    description: str
    where: Callable[[Turn], str]
    peak_hour_factors: dict[Turn, float] | None = None
    """What each count was divided by, if the flows are those of the busiest 15 minutes."""
    series: CountSeries | None = None


def read_counts(network: Network, options: NetworkSection) -> Counts:
    path = Path(options.counts or "")
    try:
        table = read_table(path, _BY_LINK, _ALIASES)
    except MissingColumnsError as error:
        try:
            return _from_sheet(path, network, options)
        except MissingColumnsError as sheet_error:
            if sheet_error.found > error.found:
                raise sheet_error from None
            raise InputError(
                f"{error} Or give a count sheet, with TIME, INTID, NBL, NBT and so on."
            ) from None
    if options.count_window or options.count_date:
        warn(f"{path} has no times, so network.count_window and count_date are not used.")
    return _by_link(table, network, options)


def _by_link(table: Table, network: Network, options: NetworkSection) -> Counts:
    table = table.without_totals("link_id", "to_link_id")
    table.warn_of_unread(_BY_LINK)
    index = EscapedIndex(network.links.ids)
    rows: dict[Turn, int] = {}
    ends = [index.find(table.ids(column)).tolist() for column in _BY_LINK[:2]]
    for row, turn in enumerate(zip(*ends, strict=True)):
        if -1 in turn:
            name = table.ids(_BY_LINK[turn.index(-1)])[row]
            raise InputError(f"{table.where(row)}: unknown link {name!r}. It must be open to cars.")
        if (first := rows.setdefault(turn, row)) != row:
            line = table.lines[first]
            raise InputError(f"{table.where(row)}: this turn is counted in row {line} too.")
    volumes = table.numbers("volume", 0 if options.count_blanks == "zero" else None)
    flow = dict(zip(rows, volumes.tolist(), strict=True))
    return Counts(flow, table.path.name, lambda turn: table.where(rows[turn]))


def _from_sheet(path: Path, network: Network, options: NetworkSection) -> Counts:
    junctions = IdIndex(junction.id for junction in network.junctions)
    nodes = IdIndex(network.nodes.ids)

    def node_of(name: str) -> int:
        if (j := junctions.position(name)) >= 0:
            groups = network.junctions[j].groups
            heads = {network.links.head[group.streams[0].link] for group in groups}
            if len(heads) == 1:
                return int(heads.pop())
        return nodes.position(name)

    peak = read_sheet(path, options, lambda name: node_of(name) >= 0)
    flow: dict[Turn, float] = {}
    places: dict[Turn, str] = {}
    bearing = compass.bearings(network)
    factors: dict[Turn, float] = {}
    series: dict[Turn, Floats] = {}
    across = "R" if network.drives_on_left else "L"
    for name, (where, volumes, factor) in peak.junctions.items():
        counts = dict(zip(MOVEMENTS, volumes.tolist(), strict=True))
        junction = f"{where}: junction {name}"
        used = {movement[:2] for movement, count in counts.items() if count > 0}
        directions = CARDINAL if used <= {*CARDINAL} else BEARINGS
        names = compass.turn_names(network, np.array([node_of(name)]), sorted(directions))
        turns = {movement: turn for turn, movement in names.items()}
        if not turns or any(count > 0 and key not in turns for key, count in counts.items()):
            _check_coordinates(network, node_of(name), junction)
        for (movement, count), rates in zip(counts.items(), peak.series.rates[name].T, strict=True):
            u_turn = turns.get(movement[:2] + across) if movement[2] == "U" else None
            if (turn := turns.get(movement, u_turn)) and not np.isnan(count):
                series[turn] = series.get(turn, 0) + rates
            if movement in turns:
                turn = turns[movement]
                flow[turn] = flow.get(turn, 0) + np.nan_to_num(count)
                places[turn] = f"{where}, {movement}"
            elif count > 0 and movement[2] == "U" and movement[:2] + across in turns:
                warn(f"{junction} has no U-turn, so {movement} counts as {movement[:2] + across}.")
                flow[turns[movement[:2] + across]] = count
            elif count > 0:
                raise InputError(
                    f"{junction} has counts for {movement}, but its turns are "
                    f"{some(sorted(turns), 20)}. Check the links, or give the counts by link."
                )
        factors |= dict.fromkeys(names, factor)
        listed = [movement for movement in turns if movement[2] != "U"]
        if missing := [movement for movement in listed if np.isnan(counts[movement])]:
            warn(f"{junction} has no counts for {some(missing, 12)}, which count as 0.")
        named_by_bearing = names.keys() - {named[:2] for named in network.turn_names}
        for turn in sorted(named_by_bearing):
            link, direction = turn[0], names[turn][:2]
            skew = compass.to_the_left(bearing[link], np.array(BEARINGS[direction]))
            if abs(skew) > _MAX_SKEW_DEG:
                link_id = network.links.ids[link]
                warn(f"{where}: link {link_id} is taken for {direction}. Check that.")
    timed = CountSeries(
        60.0 * peak.series.first, 60.0 * peak.series.step, series, peak.series.caveats
    )
    return Counts(
        flow, peak.description, places.__getitem__, factors if peak.peak_rates else None, timed
    )


def _check_coordinates(network: Network, node: int, junction: str) -> None:
    """Refuse a junction whose turns cannot all be named, for want of a node's coordinates."""
    ends = np.array([network.links.tail, network.links.head])
    near = np.unique(ends[:, (ends == node).any(0)])
    unplaced = near[np.isnan(network.nodes.xy[near]).any(1)]
    if len(unplaced) and not any(ends[1, link] == node for link, _, _ in network.turn_names):
        raise InputError(
            f"{junction} needs node coordinates, to tell NBL from SBL, but node "
            f"{some(network.nodes.ids[n] for n in unplaced)} has no coordinates."
        )
