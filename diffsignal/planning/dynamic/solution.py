"""What a solve or an evaluation returns with `dynamics`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from diffsignal.config.settings import SearchSettings, Status
from diffsignal.core.errors import InputError
from diffsignal.network import DynamicPlan, RouteFlows
from diffsignal.planning.dynamic import tables
from diffsignal.planning.dynamic.measures import DynamicMeasures
from diffsignal.planning.dynamic.plans import mean_flows
from diffsignal.planning.dynamic.search import DynamicStarts
from diffsignal.planning.problem import Problem
from diffsignal.planning.results.caveats import of_the_plan
from diffsignal.planning.results.records import Simulated
from diffsignal.signals.changes import faults_through_time
from diffsignal.signals.safety import NO_CLEARANCE, SafetyFault


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another plan in the same model, to compare with."""

    measures: DynamicMeasures | None = None
    """None if it locks up."""
    gridlock: str | None = None
    """If so, where and when."""

    @property
    def total_travel_time_h(self) -> float | None:
        """Vehicle-hours, or None in gridlock."""
        return self.measures.travel_time_h if self.measures else None


@dataclass(frozen=True, eq=False, repr=False)
class DynamicSolution:
    """A plan through time, what it costs, and how it was found. Totals are for all trips.

    Args:
        problem: What was solved.
        plan: The timings and routes of each interval.
        measures: The flows, queues and times that result.
        status: Why the search ended, as in `Solution`. It is usually `stalled`, since the best plan
            lies on kinks, where no gradient vanishes. An evaluation has `converged`.
        relative_gap: To first order, the share of the cost that could still be saved.
        solver: The settings of the search.
        starts: How the starts ended. None for an evaluation.
        run: Versions, device and elapsed times.
        static_plan: The static optimum in this model, if the search began from that.
        today: Today's timings in this model, if they are known.
        simulation: From `simulate`: each case in SUMO.
    """

    problem: Problem
    plan: DynamicPlan
    measures: DynamicMeasures
    status: Status
    relative_gap: float
    solver: SearchSettings = field(default_factory=SearchSettings)
    starts: DynamicStarts | None = None
    run: Mapping[str, Any] = field(default_factory=dict)
    static_plan: Alternative | None = None
    today: Alternative | None = None
    simulation: tuple[Simulated, ...] = ()

    @cached_property
    def flows(self) -> RouteFlows:
        """The mean veh/h on each route, over all intervals."""
        return mean_flows(self.plan)

    @property
    def total_travel_time_h(self) -> float:
        """Vehicle-hours, from each trip's wish to depart until it arrives."""
        return self.measures.travel_time_h

    @property
    def objective_h(self) -> float:
        """The travel time plus the weighted terms, or the user's own objective."""
        return self.measures.objective_h

    @property
    def human_gap(self) -> float:
        """The part of their cost that human drivers would save on their cheapest routes."""
        return self.measures.human_gap

    @property
    def feasible(self) -> bool:
        """Always true: a plan under which the network never empties raises `GridlockError`."""
        return True

    @property
    def converged(self) -> bool:
        """Whether `relative_gap` is within the tolerance."""
        return self.status == "converged"

    @cached_property
    def safety_faults(self) -> list[SafetyFault]:
        """What makes the timings, or a change between them, unsafe on a street."""
        problem = self.problem
        return faults_through_time(
            problem.conflicts, problem.rules, self.plan.intervals, problem.today
        )

    def table(self, name: str) -> dict[str, Any]:
        """A table as a dictionary of columns, which `pandas.DataFrame` takes as it is.

        Args:
            name: timings, routes, links, link_states, starts or history, as in the result files.
        """
        if name in tables.OF_PLAN:
            return tables.OF_PLAN[name](self.problem, self.plan, self.measures)
        if name not in tables.OF_STARTS:
            known = ", ".join([*tables.OF_PLAN, *tables.OF_STARTS])
            raise InputError(f"With dynamics there is no table {name!r}. There are {known}.")
        if self.starts is None:
            raise InputError(f"An evaluation has no {name}: only a solve has.")
        return tables.OF_STARTS[name](self.starts)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        measures, problem = self.measures, self.problem
        departures = problem.network.departures
        alternatives = {"static_plan": self.static_plan, "today": self.today}
        return {
            "total_travel_time_h": measures.travel_time_h,
            "objective_h": measures.objective_h,
            "signal_delay_h": float(measures.flow @ measures.delay_s / 3600),
            "queueing_h": measures.hours(measures.queued),
            "origin_wait_h": measures.hours(measures.waiting),
            "stops": measures.stops,
            "co2_kg": measures.co2_kg,
            "routed_trips": measures.trips,
            "intervals": len(self.plan.intervals),
            "step_s": measures.step_s,
            "clock_s": departures.clock_s
            if departures and problem.dynamics.profile == "input"
            else None,
            "empty_after_s": len(np.trim_zeros(measures.in_network.round(3), "b"))
            * measures.slice_s,
            "feasible": self.feasible,
            "converged": self.converged,
            "status": self.status,
            "relative_gap": self.relative_gap,
            "starts": len(self.starts.steps) if self.starts else 0,
            "automated_share": problem.automated_share,
            "headway_ratio": problem.headway_ratio,
            "human_relative_gap": measures.human_gap,
            **{
                f"{name}_h": other and other.total_travel_time_h
                for name, other in alternatives.items()
            },
            "caveats": of_the_plan(problem, self.safety_faults, self.flows),
            "safety_faults": [f._asdict() for f in self.safety_faults if f.text != NO_CLEARANCE],
        }

    def __repr__(self) -> str:
        return (
            f"DynamicSolution(total_travel_time_h={self.total_travel_time_h:.3f}, "
            f"intervals={len(self.plan.intervals)}, status={self.status!r})"
        )
