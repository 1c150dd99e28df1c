"""Dealing a scenario's cars out to a plan's routes, by their time of departure."""

import xml.etree.ElementTree as ET
from collections import Counter, defaultdict
from collections.abc import Iterator
from copy import deepcopy
from itertools import pairwise

import numpy as np

from diffsignal.io.sumo.scenario import RATES, rate_of
from diffsignal.io.sumo.schedule import Span
from diffsignal.network import DynamicPlan, Network, RouteFlows

Ends = tuple[str, str]
"""A route's first and last edge."""
Options = dict[str, float]
"""The flow on each route, by its list of edges."""


class RouteChoices:
    """The routes between each two edges, in each interval. Static flows are one long interval."""

    def __init__(self, network: Network, flows: RouteFlows | DynamicPlan, clock_s: float) -> None:
        """`clock_s` is the scenario's time at the plan's zero."""
        is_timed = isinstance(flows, DynamicPlan)
        parts = [one.flows for one in flows.intervals] if is_timed else [flows]  # type: ignore[union-attr]
        self._changes_s = clock_s + flows.start_s[1:] if is_timed else np.zeros(0)  # type: ignore[union-attr]
        self._options: dict[Ends, dict[int, Options]] = defaultdict(lambda: defaultdict(Counter))  # type: ignore[arg-type]
        for interval, part in enumerate(parts):
            assert isinstance(part, RouteFlows)
            for route in np.flatnonzero(part.routes.pair < network.n_free_pairs).tolist():
                edges = [
                    network.links.ids[arc] for arc in part.routes[route] if arc < network.n_links
                ]
                self._options[edges[0], edges[-1]][interval][" ".join(edges)] += float(
                    part.total[route]
                )
        self._owed: dict[Ends, Options] = defaultdict(Counter)  # type: ignore[arg-type]

    def __contains__(self, ends: Ends) -> bool:
        return ends in self._options

    def at(self, time_s: float, ends: Ends) -> Options:
        """The routes of this time's interval, or of the nearest that has such trips."""
        interval, by_interval = (
            np.searchsorted(self._changes_s, time_s, "right"),
            self._options[ends],
        )
        return by_interval[min(by_interval, key=lambda other: abs(other - interval))]

    def of_next_car(self, time_s: float, ends: Ends) -> str:
        """The route that is furthest behind its share."""
        options, owed = self.at(time_s, ends), self._owed[ends]
        for edges, flow in options.items():
            owed[edges] += flow / sum(options.values())
        chosen = max(options, key=lambda edges: round(owed[edges], 9))
        owed[chosen] -= 1
        return chosen

    def parts_of_flow(self, span: Span, ends: Ends) -> Iterator[tuple[ET.Element, Options]]:
        """A <flow>, cut where the plan's routes change, and the routes of each part."""
        inside = self._changes_s[(self._changes_s > span.first) & (self._changes_s < span.last)]
        if not len(inside):
            yield span.element, self.at(span.first, ends)
            return
        given = span.element.attrib
        is_random = "probability" in given or given.get("period", "").startswith("exp(")
        period_s = 1 / (
            rate_of(span.element, span.where) or span.vehicles / (span.last - span.first)
        )
        for number, times_s in enumerate(pairwise([span.first, *inside.tolist(), span.last])):
            part = deepcopy(span.element)
            part.set("id", f"{given.get('id')}-{number}")
            for key in ("end", "number", *(() if is_random else RATES)):
                part.attrib.pop(key, None)
            timing = {"begin": times_s[0], "end": times_s[1]}
            if not is_random:  # Each vehicle keeps its time.
                first, last = np.ceil((np.array(times_s) - span.first) / period_s - 1e-6)
                timing = {
                    "begin": span.first + first * period_s,
                    "number": last - first,
                    "period": period_s,
                }
            if timing.get("number", 1):
                part.attrib |= {key: f"{value:.10g}" for key, value in timing.items()}
                yield part, self.at(times_s[0], ends)
