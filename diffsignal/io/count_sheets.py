"""A count sheet's flows in its peak hour. Times are in minutes."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterable
from itertools import count, pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from diffsignal.config.schema import NetworkSection
from diffsignal.core.arrays import Floats
from diffsignal.core.errors import InputError, some, warn
from diffsignal.io.count_rows import Row, read_rows
from diffsignal.io.times import DAY, clock, read_spans
from diffsignal.network.compass import MOVEMENTS

_CLOCKS_CHANGED_BY = 4 * 60  # An hour comes twice when the clocks go back, always at night.
_BUSY = 20  # Vehicles in an interval. By chance, so many are not followed by none.

Runs = dict[int, list[int]]
"""The starts of a junction's intervals in an hour, on each of the days that are averaged."""


class Series(NamedTuple):
    """The counts through time, for as long around the peak hour as all junctions are counted."""

    first: int
    step: int
    rates: dict[str, Floats]
    """Each junction's veh/h, by step and movement."""
    caveats: tuple[str, ...]


class Peak(NamedTuple):
    junctions: dict[str, tuple[str, Floats, float]]
    """Each one's place in the file, veh/h for `MOVEMENTS` (NaN if never counted), and factor."""
    description: str
    peak_rates: bool
    series: Series


class _Window(NamedTuple):
    """Where the hour is sought: between two minutes, on some days or else on any."""

    first: int
    last: int
    days: list[int]
    given: bool

    @property
    def length(self) -> int:
        return min(self.last - self.first, 60)

    def holds(self, start: int) -> bool:
        day, minute = divmod(start - self.first, DAY)
        return minute < self.last - self.first and (day in self.days or not self.days)


class _Junction:
    """A junction's vehicles by class and movement, in intervals of `step` minutes."""

    def __init__(self, path: Path, name: str, rows: list[Row], window: _Window, title: str) -> None:
        self.path, self.name, self.window = path, name, window
        self.step = _step(f"{path}, row {rows[0].line}", rows, title, window.length)
        self.lines = {row.start: row.line for row in reversed(rows)}
        self.days = sorted({row.start // DAY for row in rows})
        # A window past midnight goes on with the same day's morning, if no hour could run on.
        self.wraps = window.given and (bool(window.days) or 1 not in np.diff(self.days))
        unique = _first_rows(path, name, rows, window)
        kinds = sorted({row.kind for row in rows})
        none = np.where(np.isnan([row.counts for row in rows]).all(0), np.nan, 0)
        self.counts = {t: np.array([unique.get((t, k), none) for k in kinds]) for t in self.lines}
        for start in self.lines:  # A row that is missing between two others has missing counts.
            if start + 2 * self.step in self.lines:
                self.counts.setdefault(start + self.step, np.nan * self.counts[start])
        self.starts = sorted(self.counts)

    def runs(self, days: Iterable[int], begin: int, length: int | None = None) -> Runs:
        """The intervals that hold the middles of the hour's parts, on each day that has them."""
        length = length or self.window.length
        parts = max(round(length / self.step), 1)
        middles = [begin + (part + 0.5) * length / parts for part in range(parts)]
        runs = {day: [self._at(day, minute) for minute in middles] for day in days}
        return {day: run for day, run in runs.items() if all(run) and self.lines.keys() & run}

    def _at(self, day: int, minute: float) -> int:
        """The interval that holds a time, or else 0."""
        time = day * DAY + minute
        start = self.starts[bisect_right(self.starts, time) - 1]
        if start <= time < start + self.step:
            return start
        return self._at(day, minute - DAY) if minute >= DAY and self.wraps else 0

    def rates(self, runs: Runs) -> Floats:
        """The days' mean veh/h by interval and movement. NaN is a movement with no counts."""
        counts = np.array([[self.counts[start] for start in run] for run in runs.values()])
        filled = np.where(np.isnan(counts), _mean(counts, 1)[:, None], counts)
        by_class = _mean(filled, 0) * 60 / self.step
        return np.where(np.isnan(by_class).all(1), np.nan, np.nansum(by_class, 1))

    def volume(self, runs: Runs) -> float:
        return float(np.nansum(self.rates(runs), 1).mean()) if runs else -np.inf

    def peak(self, runs: Runs) -> tuple[str, Floats, float]:
        """The hour's place in the file, its rates over its peak-hour factor, and that factor."""
        rates, width = self.rates(runs), max(min(15, self.window.length) // self.step, 1)
        busiest = np.convolve(np.nansum(rates, 1), np.ones(width) / width, "valid").max()
        factor = self.volume(runs) / float(busiest) if busiest else 1.0
        line = min(self.lines[t] for run in runs.values() for t in run if t in self.lines)
        return f"{self.path}, row {line}", rates.mean(0) / factor, factor

    def warn_of_gaps(self, runs: Runs, begin: int, dates: dict[int, str]) -> None:
        """Name what was assumed to complete the hour."""
        place = f"{self.path}, junction {self.name}"
        if absent := [dates.get(day, "") for day in self.window.days if day not in runs]:
            warn(f"{place}: the hour is not counted on {some(absent)}, which the mean leaves out.")
        for day, run in runs.items():
            if run != [day * DAY + begin + part * self.step for part in range(len(run))]:
                used = some(f"{dates.get(t // DAY, '')} {clock(t)}".strip() for t in run)
                warn(f"{place}: no rows run on from {clock(begin)}, so it uses those of {used}.")
            missing = np.isnan([self.counts[start] for start in run])
            if (gaps := (missing & ~missing.all(0)).any((1, 2))).any():
                line = self.lines.get(run[gaps.argmax()])
                where = f"{self.path}, row {line}" if line else place
                warn(
                    f"{where}: a missing count takes the mean of the hour's others. If blanks mean "
                    "0, set network.count_blanks to zero."
                )

    def warn_of_outages(self) -> None:
        """Name the movements that go between busy and exactly 0, as when a detector fails."""
        most = {start: np.fmax.reduce(counts) for start, counts in self.counts.items()}
        stopped: dict[str, str] = {}
        for start in filter(self.window.holds, self.starts):
            beside = np.fmax(*(most.get(start + side, 0) for side in (-self.step, self.step)))
            for movement in np.flatnonzero((most[start] == 0) & (beside >= _BUSY)):
                stopped.setdefault(MOVEMENTS[movement], clock(start))
        if stopped:
            listed = some(f"{movement} from {time}" for movement, time in stopped.items())
            warn(
                f"{self.path}, junction {self.name}: busy movements count exactly 0: {listed}. If "
                "a detector failed, put * for those zeros, or choose another network.count_window."
            )

    def __str__(self) -> str:
        begins = {start % DAY for start in self.starts}
        ends = {begin + self.step for begin in begins}
        spans = zip(sorted(begins - ends), sorted(ends - begins), strict=True)
        return f"{self.name} from " + " and ".join(f"{clock(a)} to {clock(b)}" for a, b in spans)


def read_sheet(path: Path, options: NetworkSection, is_known: Callable[[str], bool]) -> Peak:
    """The counts in the known junctions' busiest hour, divided by each one's peak-hour factor."""
    sheet, days, title = read_rows(path, options)
    window = _window(options.count_window, days)
    dates = {row.start // DAY: row.date for rows in sheet.values() for row in rows}
    names = [n for n in sheet if any(not days or row.start // DAY in days for row in sheet[n])]
    if not names:
        raise InputError(f"{path} has no counts of motor vehicles.")
    if unknown := [name for name in names if not is_known(name)]:
        fault = f"{path}: the network has no junction or node {some(unknown)}"
        if unknown == names:
            raise InputError(f"{fault}. INTID must be the id of one.")
        warn(f"{fault}, so those counts are not used.")
    junctions = [_Junction(path, n, sheet[n], window, title) for n in names if n not in unknown]
    if (found := _busiest(junctions, window)) is None:
        within = f" within {options.count_window}" if options.count_window else ""
        raise InputError(
            f"{path}: no {window.length} minutes{within} are counted at every junction. The counts "
            f"are for {some(map(str, junctions))}. Set network.count_window."
        )
    begin, hour = found
    for junction, runs in hour.items():
        junction.warn_of_gaps(runs, begin, dates)
        junction.warn_of_outages()
    flows = {junction.name: junction.peak(runs) for junction, runs in hour.items()}
    factors = [factor for _, _, factor in flows.values()]
    span = " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in (min(factors), max(factors))))
    on = some(dates.get(day, "") for day in days or sorted(set().union(*hour.values())))
    mean = "the mean of " if len(days) > 1 else ""
    when = f"{mean}{on} {clock(begin)} to {clock(begin + window.length)}".strip()
    peak_rates = any(junction.step < 60 for junction in junctions)
    description = f"{path.name}, {when}, peak-hour factor {span}"
    return Peak(flows, description, peak_rates, _series(hour, begin, window))


def _series(hour: dict[_Junction, Runs], begin: int, window: _Window) -> Series:
    """On the hour's days, and within the window."""
    step = min(*(junction.step for junction in hour), window.length)
    times = range(
        begin - (begin - window.first) // step * step,
        min(window.last, window.first + DAY) - step + 1,
        step,
    )
    runs = {start: {j: j.runs(days, start, step) for j, days in hour.items()} for start in times}

    def is_counted(start: int) -> bool:
        return start in runs and all(runs[start].values())

    earlier, later = (takewhile(is_counted, count(begin, by)) for by in (-step, step))
    starts = sorted({begin, *earlier, *later})
    rates = {
        j.name: np.array([j.rates(j.runs(days, start, step) or days)[0] for start in starts])
        for j, days in hour.items()
    }
    if not any(any(runs[start].values()) for start in runs.keys() - starts):
        return Series(starts[0], step, rates, ())
    span = f"{clock(starts[0])} to {clock(starts[-1] + step)}"
    return Series(
        starts[0],
        step,
        rates,
        (f"Only the counts from {span} are used, since there is a gap beside those.",),
    )


def _window(text: str | None, days: list[int]) -> _Window:
    if not text:  # Unless days are named, a day's last hour may end on the next.
        return _Window(0, DAY if days else DAY + 59, days, given=False)
    first, length = read_spans([text]).get(text, (0, 0))
    if not length:
        raise InputError(f"network.count_window is {text!r}. Give two times, as in 07:00-09:00.")
    return _Window(first, first + length, days, given=True)


def _busiest(
    junctions: list[_Junction], window: _Window
) -> tuple[int, dict[_Junction, Runs]] | None:
    """The start of the busiest hour that is counted at every junction, and their intervals."""
    longest = max(junction.step for junction in junctions)
    starts = {start % DAY for j in junctions if j.step == longest for start in j.starts}
    begins = [b for b in range(window.first, window.last - window.length + 1) if b % DAY in starts]
    begins = begins or [window.first]
    choices = [window.days] if window.days else [[day] for day in junctions[0].days]
    hours = [(b, {j: j.runs(days, b) for j in junctions}) for days in choices for b in begins]
    if not window.days and not any(all(hour.values()) for _, hour in hours):
        hours = [  # The junctions have no day in common, so each takes its own busiest.
            (b, {j: max((j.runs([day], b) for day in j.days), key=j.volume) for j in junctions})
            for b in begins
        ]
    return max(
        ((begin, hour) for begin, hour in hours if all(hour.values())),
        key=lambda found: sum(junction.volume(runs) for junction, runs in found[1].items()),
        default=None,
    )


def _step(place: str, rows: list[Row], title: str, sought: int) -> int:
    """The length of a junction's intervals: as its rows say, or their spacing, or the title."""
    gap = min((b - a for a, b in pairwise(sorted({row.start for row in rows}))), default=DAY)
    stated = min(row.length for row in rows)
    stated += stated % 5 == 4  # As in 07:00-07:14.
    titled = int(found[1]) if (found := re.search(r"(?i)(\d+)[ -]?min", title)) else 0
    step = stated or (gap if gap <= 60 else titled if titled >= sought else 60)
    if step > gap or (step < 60 and 60 % step):
        fault = "overlap" if step > gap else "make no whole hour"
        raise InputError(f"{place}: intervals of {step} minutes {fault}. Check the times.")
    if not stated and (step != titled if titled else 60 < gap < DAY // 2):
        warn(
            f"{place}: each row is taken as {step} minutes of traffic. If that is wrong, give TIME "
            "as a range, such as 07:00-07:15."
        )
    return step


def _first_rows(
    path: Path, name: str, rows: list[Row], window: _Window
) -> dict[tuple[int, str], Floats]:
    """The counts by start and class. Within the window, a row that comes twice is named."""
    unique: dict[tuple[int, str], Row] = {}
    for row in rows:
        first = unique.setdefault((row.start, row.kind), row)
        if first is not row and window.holds(row.start):
            fault = f"junction {name} at {clock(row.start)} is in row {first.line} too"
            is_copy = np.array_equal(row.counts, first.counts, equal_nan=True)
            if not is_copy and row.start % DAY >= _CLOCKS_CHANGED_BY:
                raise InputError(f"{path}, row {row.line}: {fault}. Keep one of them.")
            warn(f"{path}, row {row.line}: {fault}. Only the first is used.")
    return {key: row.counts for key, row in unique.items()}


def _mean(values: Floats, axis: int) -> Floats:
    """The mean of the values that are not NaN, or NaN if there are none."""
    seen = np.sum(~np.isnan(values), axis)
    return np.nansum(values, axis) / np.where(seen, seen, np.nan)
