"""What a solve or an evaluation returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from diffsignal.arrays import Bools, Floats, Ints
from diffsignal.measure import Measures
from diffsignal.plan import Plan, RouteFlows
from diffsignal.problem import Problem
from diffsignal.routes.routeset import RouteSet
from diffsignal.settings import SearchSettings


@dataclass(frozen=True, eq=False)
class StartResults:
    """How every start ended, with a row for each."""

    total_travel_time_h: Floats
    objective_h: Floats
    feasible: Bools
    converged: Bools
    relative_gap: Floats
    steps: Ints
    restarted: Bools
    """Whether the start was made from earlier good ones."""
    cycle_s: Floats
    green_s: Floats
    routes: RouteSet
    automated: csr_array
    """Flows on `routes`."""
    human: csr_array
    history: Floats
    """Rows of (start, step, objective in hours, gap): every step on request, or else a few."""

    def __len__(self) -> int:
        return len(self.steps)

    def ranking(self) -> Ints:
        """Feasible starts first, cheapest first."""
        return np.lexsort((self.objective_h, ~self.feasible))

    def plan(self, start: int) -> Plan:
        """A start's final timings and routes."""
        automated, human = (flows[[start]].toarray()[0] for flows in (self.automated, self.human))
        flows = RouteFlows(self.routes, automated, human).take(np.flatnonzero(automated + human))
        return Plan(self.cycle_s[start], self.green_s[start], flows)

    def optima(self, tolerance: float = 1e-5) -> list[tuple[float, int]]:
        """The distinct objectives of the converged starts, in hours, and how many found each."""
        found: list[tuple[float, int]] = []
        for value in np.sort(self.objective_h[self.converged]).tolist():
            if found and value - found[-1][0] <= tolerance * abs(value):
                found[-1] = found[-1][0], found[-1][1] + 1
            else:
                found.append((value, 1))
        return found


@dataclass(frozen=True, eq=False)
class Solution:
    """A plan, and what it costs."""

    problem: Problem
    plan: Plan
    measures: Measures
    converged: bool
    relative_gap: float
    solver: SearchSettings = field(default_factory=SearchSettings)
    starts: StartResults | None = None
    """None for an evaluation."""
    run: Mapping[str, Any] = field(default_factory=dict)
    """Versions, device and elapsed times."""

    @property
    def flows(self) -> RouteFlows:
        assert self.plan.flows is not None
        return self.plan.flows

    @property
    def total_travel_time_h(self) -> float:
        return self.measures.travel_time_h

    @property
    def objective_h(self) -> float:
        """The travel time plus weighted tolls and distance, or the user's own objective."""
        return self.measures.objective_h

    @property
    def max_saturation(self) -> float:
        return float(self.measures.group_saturation.max(initial=0))

    @property
    def feasible(self) -> bool:
        limit = self.problem.signals.max_saturation or np.inf
        within = self.max_saturation <= limit * (1 + 1e-12)
        return bool(within and np.isfinite(self.objective_h))

    def __repr__(self) -> str:
        return (
            f"Solution(total_travel_time_h={self.total_travel_time_h:.3f}, "
            f"feasible={self.feasible}, converged={self.converged})"
        )
