"""A plan through time as tables: dictionaries of columns, with ids as the input wrote them."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from diffsignal.core.arrays import Floats, offsets_of, sum_by
from diffsignal.network import DynamicPlan
from diffsignal.planning.dynamic.measures import DynamicMeasures
from diffsignal.planning.dynamic.search import DynamicStarts
from diffsignal.planning.problem import Problem
from diffsignal.planning.results import tabulate
from diffsignal.planning.results.tabulate import Columns


def timings(problem: Problem, plan: DynamicPlan, _: DynamicMeasures) -> Columns:
    return _by_interval(plan, [tabulate.timings_of(problem, one) for one in plan.intervals])


def routes(
    problem: Problem,
    plan: DynamicPlan,
    measures: DynamicMeasures,
    spelled: Sequence[str] | None = None,
) -> Columns:
    """`spelled` is as in the static model's table."""
    flows = [interval.flows for interval in plan.intervals if interval.flows]
    times_s = np.split(
        measures.route_time_s, offsets_of(np.array([len(f.routes) for f in flows]))[1:-1]
    )
    timed = zip(flows, times_s, strict=True)
    return _by_interval(plan, [tabulate.routes_of(problem, *one, spelled) for one in timed])


def links(problem: Problem, _: DynamicPlan, measures: DynamicMeasures) -> Columns:
    """A link's delay includes the time of its turns, so this table alone gives the total."""
    network, n = problem.network, problem.network.n_links
    flow, time_s = measures.flow[:n], measures.running_time_s + measures.delay_s
    turning_s = sum_by(network.turns.from_link, (measures.flow * time_s)[n:], n)
    return {
        "link_id": list(network.links.ids),
        "trips": flow,
        "running_time_s": measures.running_time_s[:n],
        "delay_s": measures.delay_s[:n] + turning_s / np.where(flow > 0, flow, 1),
        "origin_wait_h": measures.waiting.sum(0) * measures.slice_s / 3600,
        "longest_queue_veh": measures.queued.max(0),
    }


def link_states(problem: Problem, plan: DynamicPlan, measures: DynamicMeasures) -> Columns:
    """The means over each interval, until the network is empty."""
    n_slices = round(plan.interval_s / measures.slice_s)
    firsts = np.arange(0, len(measures.vehicles), n_slices)

    def column(by_slice: Floats) -> Floats:
        return (np.add.reduceat(by_slice, firsts) / n_slices).T.ravel()

    ids = problem.network.links.ids
    return {
        "link_id": [name for name in ids for _ in firsts],
        "start_s": np.tile(plan.interval_s * np.arange(len(firsts)), len(ids)),
        "inflow": column(measures.inflow),
        "outflow": column(measures.outflow),
        "vehicles": column(measures.vehicles),
        "queue_veh": column(measures.queued),
        "cycle_queue_veh": column(measures.held_in_cycle),
        "origin_queue_veh": column(measures.waiting),
    }


def starts(results: DynamicStarts) -> Columns:
    columns = {name: getattr(results, name) for name in ("objective_h", "relative_gap", "steps")}
    return {"start": np.arange(len(results.steps))} | columns


def _by_interval(plan: DynamicPlan, tables: Sequence[Columns]) -> Columns:
    """The rows of each interval in turn, with its `start_s`."""
    columns = {name: [table[name] for table in tables] for name in tables[0]}
    counts = list(map(len, next(iter(columns.values()))))
    joined: Columns = {
        name: [*chain(*parts)] if isinstance(parts[0], list) else np.concatenate(parts)
        for name, parts in columns.items()
    }
    return joined | {"start_s": np.repeat(plan.start_s, counts)}


OF_PLAN = {table.__name__: table for table in (timings, routes, links, link_states)}
OF_STARTS = {"starts": starts, "history": tabulate.history}
