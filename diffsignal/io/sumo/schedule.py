"""When a scenario's vehicles depart, and the period over which their flows are taken."""

import xml.etree.ElementTree as ET
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from diffsignal.core.arrays import Bools, Floats
from diffsignal.core.errors import InputError, some, warn
from diffsignal.io.sumo.scenario import Scenario, amount, rate_of, seconds
from diffsignal.io.sumo.types import DEFAULT_TYPE, read_types

DEPARTURES = ("vehicle", "trip", "flow")
TRAVELLERS = (*DEPARTURES, "person", "personFlow", "container", "containerFlow")
_DAY_S, _QUARTER_S = 86_400, 900
# Departure times that are no number. Such a vehicle counts as leaving at the start.
_UNTIMED = ("begin", "triggered", "containerTriggered", "split")
_MAX_BINS = 10_000
# Time is quiet under this share of the departure rate that the average vehicle meets, if that
# lasts for five minutes, a twentieth of the run and ten vehicles' headways.
_QUIET_SHARE, _MIN_QUIET_S = 0.2, 300
_PEAK_RATIO = 1.5  # Uneven demand: the flow that the average vehicle meets, over the mean flow.


class Span(NamedTuple):
    """An element's first and last departure, and its expected number of vehicles."""

    element: ET.Element
    where: str
    first: float
    last: float
    vehicles: float


@dataclass(frozen=True, eq=False)
class Period:
    """The time from `begin` to `end`, in bins of equal length, of which the `busy` ones count."""

    begin: float
    end: float
    busy: Bools
    shortest_s: float = 0.0

    @cached_property
    def edges(self) -> Floats:
        return np.linspace(self.begin, self.end, len(self.busy) + 1)

    @cached_property
    def _elapsed_s(self) -> Floats:
        return np.append(0, np.cumsum(self.busy * np.diff(self.edges)))

    @property
    def duration_s(self) -> float:
        if self.busy.all():
            return self.end - self.begin
        return max(self._elapsed_s[-1], self.shortest_s)

    def seconds_within(self, first: float, last: float) -> float:
        return float(np.diff(np.interp([first, last], self.edges, self._elapsed_s))[0])

    def slices(self, count: int) -> Floats:
        """The times that cut the period into `count` slices of equal busy time."""
        increasing_s = self._elapsed_s + 1e-12 * self.edges  # Quiet bins would make it flat.
        return np.interp(np.linspace(0, self._elapsed_s[-1], count + 1), increasing_s, self.edges)

    def share_of(self, span: Span) -> float:
        """The share of the span's vehicles that depart in the period."""
        if span.first < span.last:
            return self.seconds_within(span.first, span.last) / (span.last - span.first)
        inside = self.begin <= span.first < self.end
        return float(inside and self.busy[np.searchsorted(self.edges, span.first, "right") - 1])


def departure_time(element: ET.Element) -> float:
    """The time by which SUMO expects a route file to be sorted."""
    time = element.get("depart", element.get("begin", "0"))
    return 0.0 if time in _UNTIMED else seconds(time, f"{element.tag} {element.get('id')!r}")


def out_of_order(scenario: Scenario) -> set[ET.Element]:
    """What SUMO skips, because it stands in a route file after something that departs later."""
    if seconds(scenario.options.get("route-steps", "200"), f"{scenario.path}: route-steps") <= 0:
        return set()
    latest, skipped = dict.fromkeys(scenario.files("route-files"), -np.inf), set()
    for path, element in scenario.routes:
        depart = element.get("depart", element.get("begin"))
        if element.tag not in TRAVELLERS or depart in _UNTIMED:
            continue
        time = (scenario.time("begin") or 0) if depart is None else departure_time(element)
        if time < latest[path]:
            skipped.add(element)
        elif "line" not in element.attrib:
            latest[path] = time
    return skipped


def read_spans(scenario: Scenario) -> list[Span]:
    if skipped := out_of_order(scenario):
        warn(
            f"{scenario.path}: {len(skipped):,} departures are left out, as SUMO leaves them out, "
            "since their route file is not sorted by time: "
            f"{some(sorted(element.get('id', '') for element in skipped))}."
        )
    start, end = scenario.time("begin") or 0.0, scenario.time("end")
    types = read_types(scenario)
    scales = {name: {kind.scale for kind, _ in types.mix(name)} for name in types.members}

    def scale_of(element: ET.Element) -> float:
        first, *others = scales.get(element.get("type", DEFAULT_TYPE), {1.0})
        return scenario.scale * (1.0 if others else first) or 1.0

    spans = [
        _span(top, f"{path}: {top.tag} {top.get('id')!r}", start, end, scale_of(top))
        for path, top in (*scenario.additional, *scenario.routes)
        if top.tag in DEPARTURES and top not in skipped
    ]
    if not spans:
        raise InputError(f"{scenario.path} has no vehicles, trips or flows in its route files.")
    return spans


def window(scenario: Scenario, spans: Sequence[Span]) -> tuple[float, float]:
    """The configured begin and end. The span of the departures stands in for a missing one."""
    begin, end = scenario.time("begin"), scenario.time("end")
    if begin is None:
        begin = min(span.first for span in spans)
    if end is None:
        end = max(float(np.nextafter(max(span.last for span in spans), np.inf)), begin + 1)
    if end <= begin:
        raise InputError(f"{scenario.path}: end must come after begin.")
    return begin, end


def period_of(scenario: Scenario, spans: Sequence[Span]) -> Period:
    """The window less its quiet stretches, over which the demand would be diluted."""
    begin, end = window(scenario, spans)
    # Time long after the last departure should not coarsen the bins.
    last = max(span.last for span in spans)
    if begin <= last < begin + (end - begin) / 2:
        end = max(last + 1, min(end, begin + 60))
    bin_s = np.ceil((end - begin) / _MAX_BINS)
    whole = Period(begin, end, np.ones(int(np.ceil((end - begin) / bin_s - 1e-9)), bool))
    bin_s = (end - begin) / len(whole.busy)
    counts = departures_by_bin(spans, whole.edges)
    if not counts.any():
        return whole
    width = int(np.clip(_QUARTER_S / bin_s, 1, len(counts)))
    nearby = np.convolve(counts, np.ones(width))[width // 2 :][: len(counts)]
    rate = counts @ nearby / counts.sum() / (width * bin_s)
    min_quiet_s = max(_MIN_QUIET_S, min((end - begin) / 20, _QUARTER_S), 10 / rate)
    busy = _busy_bins(counts - _QUIET_SHARE * rate * bin_s, _QUIET_SHARE * rate * min_quiet_s)
    return Period(begin, end, busy, min(end - begin, 60)) if busy.any() else whole


def departures_by_bin(spans: Sequence[Span], edges: Floats) -> Floats:
    """The expected departures in each time bin between these edges."""
    first, last, count = np.array([span[2:] for span in spans], float).reshape(-1, 3).T
    single = first >= last
    inside = single & (first < edges[-1])
    counts = np.histogram(first[inside], edges, weights=count[inside])[0]
    # The flows' cumulative departures are linear between the times at which any begins or ends.
    rate = count[~single] / (last - first)[~single]
    times = np.concatenate([first[~single], last[~single], edges[:1]])
    order = np.argsort(times)
    total_rate = np.cumsum(np.concatenate([rate, -rate, [0]])[order])
    total = np.append(0, np.cumsum(total_rate[:-1] * np.diff(times[order])))
    return counts + np.diff(np.interp(edges, times[order], total)).clip(0)


def _busy_bins(surplus: Floats, penalty: float) -> Bools:
    """The bins of the greatest total surplus, less a penalty for each quiet stretch (Viterbi)."""
    busy, quiet = 0.0, -penalty  # The best totals so far that end in a busy and a quiet bin.
    switches = []
    for gain in surplus.tolist():
        switches.append((busy - penalty > quiet, quiet > busy))
        busy, quiet = max(busy, quiet) + gain, max(quiet, busy - penalty)
    is_busy, states = bool(busy >= quiet), []
    for became_quiet, became_busy in reversed(switches):
        states.append(is_busy)
        is_busy ^= bool(became_busy if is_busy else became_quiet)
    return np.array(states[::-1])


def warn_if_peaked(by_origin: Sequence[Sequence[Span]], period: Period) -> None:
    """Warn of uneven demand, since a plan for mean flows suits neither the peaks nor the lulls."""
    n_bins = len(period.busy)
    n_quarters = min(int((period.end - period.begin) / _QUARTER_S), n_bins)
    edges = period.edges[np.unique(np.linspace(0, n_bins, n_quarters + 1).astype(int))]
    busy_s = np.array([period.seconds_within(*ends) for ends in pairwise(edges)])
    if np.sum(used := busy_s > 0.9 * np.diff(edges)) < 2:
        return
    counts = np.array([departures_by_bin(spans, edges)[used] for spans in by_origin])
    # Count pairs of vehicles in one quarter, n(n - 1), which Poisson noise does not inflate.
    met = np.sum(counts * (counts - 1).clip(0) / busy_s[used])
    totals = counts.sum(1)
    even = totals @ (totals - 1).clip(0) / busy_s[used].sum()
    if met > _PEAK_RATIO * even and totals.max() > 50:
        warn(
            f"The demand is uneven: the average vehicle enters in {met / even:.1f} times its "
            "road's mean flow, and a static plan is for the mean. Set begin and end to one steady "
            "period, or dynamics.profile to input."
        )


def _span(element: ET.Element, where: str, start: float, end: float | None, scale: float) -> Span:
    def time(key: str, default: float | None = None) -> float:
        text = element.get(key)
        if text is None and default is not None:
            return default
        return start if text in _UNTIMED else seconds(text, f"{where}: {key}")

    if element.tag != "flow":
        return Span(element, where, time("depart"), time("depart"), 1.0)
    given, first = element.attrib, time("begin", start)
    last = time("end", end or first + _DAY_S)
    rate = rate_of(element, where)
    if "number" in given:
        count = amount(given["number"], f"{where}: number")
        return Span(element, where, first, first + count / rate if rate else last, count)
    count = rate * (last - first)
    if count < 0 or not rate:
        raise InputError(f"{where} needs a positive number, period, vehsPerHour or probability.")
    # Evenly spaced vehicles begin with one at once, so a part of a period still has its vehicle.
    evenly = "probability" not in given and not given.get("period", "").startswith("exp(")
    whole = float(np.ceil(count * scale - 1e-6)) / scale
    return Span(element, where, first, last, whole if evenly else count)
