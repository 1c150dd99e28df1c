"""A wave of starts that descend together, round by round, while the route pool grows."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from diffsignal.arrays import Floats, Ints, sum_by
from diffsignal.model.limits import seconds_of
from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Controls
from diffsignal.routes.routeset import RouteSet
from diffsignal.solution import StartResults
from diffsignal.solvers.batches import Batches, put, take
from diffsignal.solvers.descent import ROUND_STEPS, Multipliers, Round, State
from diffsignal.solvers.optimisers import curvature_scaled
from diffsignal.solvers.pool import Pool, pair_shares
from diffsignal.solvers.solver import Solver
from diffsignal.solvers.starts import Starts, green_ratios

_FIRST_PENALTY = 2000.0
_FIRST_MARGIN = 1e-3
# Other optimisers see almost no gradient on a bound, so they begin this far inside.
_INSET = 0.02
_MOST_ROUNDS_UNPRICED = 4


class Status(NamedTuple):
    """A row for each start."""

    cost: Floats
    travel_time: Floats
    feasible: np.ndarray
    gap: Floats
    steps: Ints

    @property
    def best_h(self) -> float:
        return float(self.cost.min(initial=np.inf, where=self.feasible)) / 3600


class Wave:
    """Call `advance` while any start is `live`. `status` and `results` are valid in between."""

    def __init__(self, pool: Pool, solver: Solver, starts: Starts, total: int) -> None:
        """`total` counts the starts of all waves, so that all use one batch size."""
        self.pool, self._solver, self._tolerance, self._total = (
            pool,
            solver,
            solver.tolerance,
            total,
        )
        size = len(starts.shares)
        self._inset = 0.0 if solver.method.optimizer is curvature_scaled() else _INSET
        self._now = _inside(starts, pool, self._inset)
        self._routes = pool.routes
        self.best_feasible_h = np.inf
        self._fallback: tuple[int, RouteSet, Starts, Status] | None = None
        unknown = np.full((3, size), np.inf)
        self.status = Status(
            unknown[0], unknown[1], np.zeros(size, bool), unknown[2], np.zeros(size, int)
        )
        self._history: list[Floats] = []
        self.live: Ints = np.arange(size)
        self._multipliers = Multipliers(
            np.zeros((size, len(pool.problem.network.groups))),
            *(np.full(size, value) for value in (_FIRST_PENALTY, _FIRST_MARGIN, np.inf)),
        )
        # The part of each start's gap that routes outside the pool made up when last priced.
        self._outside = np.full(size, 1e-2 if pool.grows else 0.0)
        self._unpriced = np.zeros(size, int)
        self._found: list[RouteSet] = []
        self._state: State | None = None

    def results(self) -> StartResults:
        """Where each start is now, or the best feasible point that the wave passed, if better."""
        now, status, routes = self._now, self.status, self._routes
        if self._fallback and self.best_feasible_h * (1 + self._tolerance) < status.best_h:
            row, earlier_routes, earlier, earlier_status = self._fallback
            routes, position = routes.extended(earlier_routes)
            shares = np.pad(now.shares, ((0, 0), (0, len(routes) - len(self._routes))))
            now, status = jax.tree.map(np.copy, (now._replace(shares=shares), status))
            shares = sum_by(position, earlier.shares, len(routes))
            put((now, status), row, (earlier._replace(shares=shares), earlier_status))
        # Drop the routes that only a softmax keeps above zero.
        shares = np.where(now.shares > 1e-11, now.shares, 0)
        used = np.flatnonzero(shares.any(0))
        routes = routes.take(used)
        flows = csr_array(pair_shares(shares[:, used], routes.pair) * self.pool.volume[routes.pair])
        return StartResults(
            status.travel_time / 3600,
            status.cost / 3600,
            status.feasible,
            status.feasible & (status.gap <= self._tolerance),
            status.gap,
            status.steps,
            np.zeros(len(shares), bool),
            *seconds_of(now.green_ratio, now.frequency, self.pool.problem.limits),
            routes,
            flows,
            csr_array(flows.shape),
            np.concatenate(self._history),
        )

    def advance(self) -> None:
        if self._state is None or self._found:
            self._state = self._restart()
        live, tolerance, pool = self.live, self._tolerance, self.pool
        target = np.maximum(tolerance * (0.5 if pool.grows else 1), 0.1 * self._outside[live])
        age = int(self.status.steps[live].max())
        # Short rounds waste little on stragglers, while starts are finishing thick and fast.
        steps = ROUND_STEPS // 2 if len(live) > 64 and age >= 2 * ROUND_STEPS else ROUND_STEPS
        steps = min(steps, self._solver.max_steps - age)
        result = self._batches.advance(take(self._state, live), target, age, steps)
        put(self._state, live, result.state)
        self._record(result)

        report, status = result.report, self.status
        sound = np.isfinite(report.cost)
        spent = status.steps[live] >= self._solver.max_steps
        self._unpriced[live] += 1
        arrived = report.feasible & (report.gap <= target)
        if pool.grows:
            due = arrived | spent | (self._unpriced[live] >= _MOST_ROUNDS_UNPRICED)
            for row in np.flatnonzero(due & sound):
                self._price(live[row], report.prices[row])
            arrived &= due
        status.gap[live] = np.maximum(report.route_gap + self._outside[live], report.signal_gap)
        self.live = live[sound & ~spent & ~(arrived & (status.gap[live] <= tolerance))]
        if status.best_h < self.best_feasible_h:
            self.best_feasible_h = status.best_h
            best = int(np.argmin(np.where(status.feasible, status.cost, np.inf)))
            point, own = jax.tree.map(np.copy, take((self._now, status), best))
            self._fallback = best, self._routes, point, own

    def _price(self, start: int, prices: Floats) -> None:
        self._outside[start], found = self.pool.price(prices, self._now.shares[start])
        self._unpriced[start] = 0
        if self._outside[start] > 0.3 * self._tolerance:
            self._found.append(found)

    def _record(self, result: Round) -> None:
        live, report, status = self.live, result.report, self.status
        self._now.shares[np.ix_(live, self._choices)] = report.controls.shares[
            :, : len(self._choices)
        ]
        self._now.green_ratio[live] = report.controls.timing.green_ratio
        self._now.frequency[live] = report.controls.timing.frequency
        put(self._multipliers, live, result.state.multipliers)
        put(status[:3], live, (report.cost, report.travel_time, report.feasible))
        status.steps[live] += result.steps
        if self._solver.history:
            row, step = np.nonzero(np.arange(ROUND_STEPS) < result.steps[:, None])
            cost, gap = result.history[row, step].T
            rows = live[row], (status.steps[live] - result.steps)[row] + step + 1, cost / 3600, gap
        else:
            rows = live, status.steps[live], report.cost / 3600, report.gap
        self._history.append(np.stack(rows, 1))

    def _restart(self) -> State:
        """Take in the routes found, and begin the optimiser afresh on the new layout."""
        pool, before = self.pool, len(self.pool.routes)
        if self._found:
            pool.add(RouteSet.join(self._found))
            self._found = []
        shares = pool.widened(self._now.shares)
        if self._inset:
            shares[self.live, before:] = self._inset / 10
            shares = pool.normalised(shares)
        shares, self._choices, model = pool.lay_out(shares, len(pool.routes) - before)
        self._now, self._routes = self._now._replace(shares=shares), pool.routes
        solver = self._solver
        self._batches = Batches(solver.method, model, self._total, solver.precision)
        padding = pool.shape.routes - len(self._choices)
        filler = 1 / max(padding, 1)
        padded = np.pad(shares[:, self._choices], ((0, 0), (0, padding)), constant_values=filler)
        controls = Controls(padded, Timing(self._now.green_ratio, self._now.frequency))
        return self._batches.begin(controls, self._multipliers)


def _inside(starts: Starts, pool: Pool, inset: float) -> Starts:
    """A copy of the starts, moved by `inset` towards the middle of every range."""
    limits = pool.problem.limits
    corners = np.asarray(limits.corners)
    frequency = starts.frequency.clip(corners[0], corners[-1])
    equal = pool.normalised(np.ones((1, len(pool.routes))))
    middle = green_ratios(limits, np.ones_like(starts.green_ratio), frequency)
    return Starts(
        (1 - inset) * pool.widened(starts.shares) + inset * equal,
        (1 - inset) * starts.green_ratio + inset * middle,
        (1 - inset) * frequency + inset * (corners[0] + corners[-1]) / 2,
    )
