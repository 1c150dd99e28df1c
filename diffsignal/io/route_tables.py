"""Reading route flows from routes.csv, which a person may have edited."""

from pathlib import Path

import numpy as np

from diffsignal.core.arrays import Floats, Ints, lookup, offsets_of, sum_by
from diffsignal.core.errors import InputError, some, warn
from diffsignal.io.delimited import read_table
from diffsignal.io.demand import find_pairs
from diffsignal.io.ids import EscapedIndex, unescape
from diffsignal.io.tables import Table
from diffsignal.network import Network, RouteFlows, RouteSet
from diffsignal.planning import Problem

_ROUTES = "origin", "destination", "link_ids", "flow"


def read_routes_table(path: Path) -> Table:
    table = read_table(path, _ROUTES)
    table.warn_of_unread(
        (*_ROUTES, "class", "operator", "fixed", "start_s"), ("share", "travel_time_s")
    )
    if not len(table):
        raise InputError(f"{path} has no routes. Remove the file to have them solved.")
    return table


def flows_in(table: Table, problem: Problem, volume: Floats) -> RouteFlows:
    """The flows in some rows, which should add up to these veh/h for each pair."""
    network, path, routes = problem.network, table.path, _routes(table, problem)
    flow = table.numbers("flow")
    kinds = [kind.lower() for kind in table.text("class")]
    if wrong := [row for row, kind in enumerate(kinds) if kind not in ("automated", "human", "")]:
        raise InputError(f"{table.where(wrong[0])}: class must be automated or human.")
    routed = sum_by(routes.pair, flow, network.n_pairs)
    ratio = np.divide(routed, volume, out=np.ones(len(volume)), where=volume > 0)
    # Through time, a pair may take its routes from other intervals.
    for pair in np.flatnonzero((ratio == 0) & ("start_s" not in table))[:1]:
        raise InputError(
            f"{path} has no flow for the pair {network.pair_name(pair)}. Add a route for it, or "
            "remove the file to have the routes solved."
        )
    if len(off := np.flatnonzero(np.abs(ratio - 1) > 1e-6)):
        names = some(network.pair_name(pair) for pair in off)
        warn(f"{path}: flows are scaled to the demand, which they do not add up to for {names}.")
    merged, position = RouteSet.of([], []).extended(routes)
    human = np.array([kind == "human" for kind in kinds], bool)
    if human.any() and problem.automated_share == 1:
        warn(
            f"{path} has human drivers, but fleet.automated_share is 1, so all count as automated."
        )
        human[:] = False
    operated = _flow_by_operator(table, problem, flow * ~human)
    return RouteFlows(routes, flow * ~human, flow * human, operated).among(merged, position)


def _flow_by_operator(table: Table, problem: Problem, flow: Floats) -> Floats | None:
    if not (named := table.filled("operator")).any():
        return None
    index = EscapedIndex(problem.operators or ())
    operator = index.find(table.text("operator"))
    if len(unknown := np.flatnonzero(named & (operator < 0))):
        name = unescape(table.text("operator")[unknown[0]])
        warn(
            f"{table.where(unknown[0])}: fleet.operators has no {name!r}, so the routes' "
            "operators are not used."
        )
        return None
    return flow * (operator == np.arange(len(index.ids))[:, None])


def _routes(table: Table, problem: Problem) -> RouteSet:
    network, graph = problem.network, problem.graph
    names = [cell.split(";") for cell in table.ids("link_ids")]
    row = np.repeat(np.arange(len(names)), [len(route) for route in names])
    link_ids = [name.strip() for route in names for name in route]
    link = EscapedIndex(network.links.ids).find(link_ids)
    for i in np.flatnonzero(link < 0)[:1]:
        raise InputError(f"{table.where(row[i])}: unknown link {link_ids[i]!r} in link_ids.")

    continues = np.append(row[1:] == row[:-1], False)
    following = np.roll(link, -1)
    turn = np.where(continues, network.arcs_of(link, following), -1)
    reached = graph.head[np.where(turn >= 0, turn, link)]
    routes = RouteSet.of_links(np.zeros(len(names), int), row, link, turn)
    pair = _pairs(table, network, routes)
    free = pair[row] < network.n_free_pairs
    for i in np.flatnonzero(continues & free & (reached != graph.tail[following]))[:1]:
        raise InputError(
            f"{table.where(row[i])}: link {link_ids[i]} does not lead to link {link_ids[i + 1]}: "
            "they do not meet, the turn is banned, or the node is a centroid."
        )
    zones, demand = network.zones, network.demand
    size = np.int64(network.n_links)  # Each (zone, link) is encoded as zone * size + link.
    starts = demand.origin[pair] * size + link[offsets_of(np.bincount(row))[:-1]]
    ends = demand.destination[pair] * size + link[~continues]
    leaves = np.isin(starts, zones.first_zone * size + zones.first_links)
    arrives = np.isin(ends, zones.last_zone * size + zones.last_links)
    for i in np.flatnonzero(~(leaves & arrives))[:1]:
        raise InputError(f"{table.where(i)}: the route does not join its origin and destination.")
    return RouteSet(pair, routes.offsets, routes.arcs)


def _pairs(table: Table, network: Network, routes: RouteSet) -> Ints:
    zones = EscapedIndex(network.zones.ids)
    origin = table.references("origin", zones, "zone")
    pair = find_pairs(network, origin, table.references("destination", zones, "zone"))
    fixed = np.array([cell.lower() == "true" for cell in table.text("fixed")], bool)
    fixed_route = lookup(network.demand.fixed.fingerprints, routes.fingerprints)
    pair = np.where(fixed, np.where(fixed_route < 0, -1, network.n_free_pairs + fixed_route), pair)
    for row in np.flatnonzero(pair < 0)[:1]:
        raise InputError(f"{table.where(row)}: the demand has no such trips. Remove the row.")
    return pair
