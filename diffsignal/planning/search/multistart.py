"""Multi-start search: fresh starts, as many at a time as fit, and then restarts from the best."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import jax
import numpy as np

from diffsignal.config.settings import Status
from diffsignal.core import trees
from diffsignal.core.arrays import Floats
from diffsignal.core.interrupts import Stop
from diffsignal.models.static.traffic import Controls
from diffsignal.network import Plan
from diffsignal.optim.batches import starts_in_memory
from diffsignal.optim.descent import Options, inspected
from diffsignal.planning.results.costed import CostedPlan
from diffsignal.planning.results.diagnosis import check_delay_range, check_variables_at
from diffsignal.planning.results.records import StartResults
from diffsignal.planning.search.best_start import best_start
from diffsignal.planning.search.feasibility import check_feasible
from diffsignal.planning.search.route_descent import RouteDescent
from diffsignal.planning.search.space import SearchSpace
from diffsignal.planning.search.starts import fresh_starts, from_plans, restarts
from diffsignal.planning.solver import Solver
from diffsignal.planning.task import as_variables

# Restarts come in about this many generations, each made from the best plans before it.
_GENERATIONS = 8
# A move is tried again, up to this often, while it gains more than this share of the objective.
_MOST_MOVES, _WORTHWHILE_GAIN = 4, 1e-4
_STEPS_BEFORE_FEASIBILITY_CHECK = 64


@dataclass(frozen=True)
class Progress:
    """How far a search has come, in starts."""

    finished: int
    """The starts that have ended."""
    total: int
    """The starts that are planned."""
    best_h: float
    """The least objective of any feasible plan so far."""
    gap: float
    """The least relative gap among the starts that are running."""


@dataclass(frozen=True)
class Watch:
    """How a search is interrupted and observed."""

    stop: Stop
    progress: Callable[[Progress], None] = lambda _: None


@dataclass(frozen=True, eq=False)
class Found:
    """The best plan of a search, for all of its periods. The fields are as in `Solution`."""

    space: SearchSpace
    plan: Plan
    status: Status
    relative_gap: float
    starts: StartResults
    limit_price: Floats
    gains_h: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def periods(self) -> list[CostedPlan]:
        """Each period's part of the plan, with its figures."""
        return self.space.joint.costed(self.plan)

    @property
    def objective_h(self) -> float:
        return self.space.joint.total_h([period.objective_h for period in self.periods])

    @property
    def junction_delays_s(self) -> Floats:
        """The vehicle-seconds at each junction, over the periods by their weights."""
        return np.dot(self.space.joint.weights, [p.junction_delays_s for p in self.periods])

    @property
    def feasible(self) -> bool:
        return all(period.feasible for period in self.periods)

    @property
    def limit_prices(self) -> list[Floats]:
        """Each period's multipliers, for an objective in which it has the weight 1."""
        joint = self.space.joint
        ends = np.cumsum([len(network.groups) for network in joint.index.networks])
        return list(map(np.divide, np.split(self.limit_price, ends[:-1]), joint.weights))


Move = Callable[[Found], list[Plan]]
"""A change to the best plan that no descent can make. It gives plans to start again from."""


def search(
    space: SearchSpace,
    solver: Solver,
    plans: Sequence[Plan],
    watch: Watch,
    move: Move | None = None,
) -> Found:
    """The best of `solver.starts` descents, which begin with `plans`, and then of any moves."""
    if space.joint.shared.delay is not None or space.ranges:
        _check_ranges(space)
    return _Search(space, solver, watch).run(plans, move)


def _check_ranges(space: SearchSpace) -> None:
    """Try a user's delay and variables at the ends of their ranges, which a search could miss."""
    for problem, suffix in zip(space.joint.problems, space.joint.suffixes, strict=True):
        with jax.enable_x64(True):
            model, timing = problem.model_for(space.base_plan)
            for name, block in space.ranges.items():
                for end in (block.low, block.high):
                    check_variables_at(problem.network, suffix, model.at({name: end}))
            check_delay_range(problem.network, suffix, model, timing)


class _Search:
    def __init__(self, space: SearchSpace, solver: Solver, watch: Watch) -> None:
        self.space, self.solver, self.watch, self.method = space, solver, watch, solver.method
        self.options = Options(solver.tolerance, solver.max_steps, solver.precision == "float64")
        self.random = np.random.default_rng(solver.seed)
        self.total = solver.starts or 1
        self.results: list[StartResults] = []
        self.best = np.inf
        # The proof of infeasibility cannot tell what variables, detectors or turns on red do.
        limited, signals = space.models.first.max_saturation is not None, space.models.first.signals
        is_plain = not space.ranges and signals.controllers is None and signals.on_red is None
        self.may_be_infeasible = limited and is_plain

    def run(self, plans: Sequence[Plan], move: Move | None) -> Found:
        self.space.pool.seed(self.space.joint.first_marginal_cost_s)
        if self.solver.has_user_parts:
            self._inspect_method()
        for starts, restarted in chain(self._starts(plans), self._moves(move)):
            results = self._descend(starts)
            self.results.append(replace(results, restarted=np.full(len(results), restarted)))
            if self.watch.stop():
                break
        return self._found(StartResults.join(self.results))

    def _inspect_method(self) -> None:
        space = copy(self.space)
        space.pool = copy(space.pool)  # Laying out routes changes the pool's shape.
        start = from_plans(space, [replace(space.base_plan, flows=None)])
        layout, task = space.task(start.shares, merge=False)
        start = replace(start, shares=layout.packed(start.shares, space.pool.shape))
        with jax.enable_x64(self.options.x64):
            self.method = inspected(self.method, task, as_variables(start))

    def _starts(self, plans: Sequence[Plan]) -> Iterator[tuple[Controls, bool]]:
        """The starts of each descent, and whether they are made from earlier ones."""
        space, n_restarts = self.space, self.solver.restarts
        if n_restarts is None:
            n_restarts = self.total // 2 if self.total >= 16 else 0
        n_fresh = max(self.total - n_restarts, len(plans), 1)
        size = starts_in_memory(len(space.pool.routes) + space.joint.index.n_arcs)
        for first in range(0, n_fresh, size):
            last = min(first + size, n_fresh)
            parts = [self._from_plans(plans[first:last])] if plans[first:last] else []
            numbers = range(max(first - len(plans), 0), max(last - len(plans), 0))
            yield trees.concatenate([*parts, fresh_starts(space, numbers, self.random)]), False
        size = min(size, max(2, -(-(self.total - n_fresh) // _GENERATIONS)))
        for first in range(n_fresh, self.total, size):
            self.results = [StartResults.join(self.results)]
            good = self.results[0].distinct_plans(1e-6)
            yield restarts(space, good, min(size, self.total - first), self.random), True

    def _moves(self, move: Move | None) -> Iterator[tuple[Controls, bool]]:
        before = np.inf
        for _ in range(_MOST_MOVES):
            if move is None or not self.best < before * (1 - _WORTHWHILE_GAIN):
                return
            before, self.results = self.best, [StartResults.join(self.results)]
            yield self._from_plans(move(self._found(self.results[0]))), True

    def _from_plans(self, plans: Sequence[Plan]) -> Controls:
        by_pair = self.space.choice.by_pair
        plans = [replace(plan, flows=plan.flows and by_pair(plan.flows)) for plan in plans]
        return from_plans(self.space, plans)

    def _descend(self, starts: Controls) -> StartResults:
        routed = RouteDescent(self.space, self.method, self.options, starts, self.total)
        descent, stop = routed.descent, self.watch.stop
        descent.best_elsewhere = self.best
        n_begun = sum(map(len, self.results)) + len(starts.shares)
        patience = _STEPS_BEFORE_FEASIBILITY_CHECK + descent.hints.changing_steps
        while True:
            routed.advance()
            self.best, live = min(self.best, routed.best), descent.live
            gap = float(np.fmin.reduce(descent.standing.gap[live], initial=np.inf))
            counts = n_begun - len(live), max(self.total, n_begun)
            self.watch.progress(Progress(*counts, self.best / 3600, gap))
            tried = not len(live) or descent.standing.steps.max() >= patience
            if np.isinf(self.best) and tried and self.may_be_infeasible:
                # Nothing feasible has turned up, so ask once whether anything can.
                self.may_be_infeasible = False
                periods = self._found(routed.results(stop.reason)).periods
                marginal_s = np.concatenate([period.measures.marginal_cost_s for period in periods])
                check_feasible(self.space, np.nan_to_num(marginal_s), stop)
            if not len(live) or stop():
                return routed.results(stop.reason)

    def _found(self, by_pair: StartResults) -> Found:
        starts = replace(by_pair, **self.space.choice.by_od_pair(by_pair.routes, by_pair.automated))
        starts = replace(starts, position=self.space.rules.position)
        best = best_start(self.space.joint, starts, self.solver.tolerance)
        ending = starts.status[best].item(), float(starts.relative_gap[best])
        limit_price = starts.limit_price[[best]].toarray()[0]
        return Found(self.space, starts.plan(best), *ending, starts, limit_price)
