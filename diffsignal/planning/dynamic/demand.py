"""A problem's demand through time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diffsignal.core.arrays import Floats, sum_by
from diffsignal.core.errors import InputError, warn
from diffsignal.network import RouteFlows
from diffsignal.planning.problem import Problem

_LONGEST_SLICE_S = 300


@dataclass(frozen=True, eq=False)
class TimedDemand:
    """The demand in slices of five minutes or less, of which each interval has a whole number."""

    problem: Problem

    def __post_init__(self) -> None:
        network, profile = self.problem.network, self.problem.dynamics.profile
        if profile == "input" and network.departures is None:
            raise InputError(
                "dynamics.profile is input, but the demand has no times. Give a SUMO scenario, a "
                "count sheet, or a demand table with start_s; or give the profile as a list."
            )
        if (departures := network.departures) is not None:
            unused = (
                "dynamics.profile scales the input's one demand. For its own times, give input."
            )
            for caveat in departures.caveats if profile == "input" else [unused]:
                warn(caveat)

    @property
    def interval_s(self) -> float:
        return self.problem.dynamics.interval_s

    @property
    def n_intervals(self) -> int:
        profile, departures = self.problem.dynamics.profile, self.problem.network.departures
        if profile != "input" or departures is None:
            return len(profile)
        return int(np.ceil(departures.edges_s[-1] / self.interval_s - 1e-6))

    @property
    def slices_per_interval(self) -> int:
        return int(np.ceil(self.interval_s / _LONGEST_SLICE_S))

    @property
    def slice_s(self) -> float:
        return self.interval_s / self.slices_per_interval

    @property
    def n_slices(self) -> int:
        return self.n_intervals * self.slices_per_interval

    @property
    def edges_s(self) -> Floats:
        """When each slice begins, and when the last one ends."""
        return np.linspace(0, self.n_slices * self.slice_s, self.n_slices + 1)

    @property
    def n_trips(self) -> float:
        return float(self.volume.sum() * self.slice_s / 3600)

    @property
    def scale(self) -> Floats:
        """Each interval's total demand, over the network's own."""
        return self.by_interval(self.volume).sum(1) / self.problem.network.demand.volume.sum()

    @cached_property
    def volume(self) -> Floats:
        """veh/h for each (slice, pair)."""
        network = self.problem.network
        if (given := network.given) is None:
            return self._factor * network.demand.volume
        by_route = self._factor * given.total
        return np.array([sum_by(given.routes.pair, row, network.n_pairs) for row in by_route])

    @cached_property
    def given(self) -> list[RouteFlows] | None:
        """Each interval's flows on the input's own routes, if it has any."""
        if (given := self.problem.network.given) is None:
            return None
        by_route = self.by_interval(self._factor * given.total)
        return [RouteFlows(given.routes, flow, 0 * flow) for flow in by_route]

    @cached_property
    def part(self) -> Floats:
        """Each of `Assignment`'s choosers' share of its pair. Fixed routes count as automated."""
        network = self.problem.network
        is_free = np.arange(network.n_pairs) < network.n_free_pairs
        human = is_free * (1 - self.problem.automated_share)
        return np.stack([1 - human, human], 1).ravel()

    @cached_property
    def by_chooser(self) -> Floats:
        """veh/h for each (interval, chooser)."""
        return np.repeat(self.by_interval(self.volume), 2, 1) * self.part

    def by_interval(self, by_time: Floats) -> Floats:
        """The mean of each interval's rows."""
        return by_time.reshape(self.n_intervals, -1, by_time.shape[1]).mean(1)

    def sample_times_s(self, in_each_interval: int) -> Floats:
        """Evenly spread times of departure."""
        count = self.n_intervals * in_each_interval
        return (np.arange(count) + 0.5) * self.interval_s / in_each_interval

    @cached_property
    def _factor(self) -> Floats:
        profile, departures = self.problem.dynamics.profile, self.problem.network.departures
        if profile != "input" or departures is None:
            return np.repeat(profile, self.slices_per_interval)[:, None]
        return departures.in_bins(self.edges_s)
