"""A wave of starts that descend together, round by round, while the route pool grows."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from diffsignal.arrays import Bools, Floats, Ints, sum_by
from diffsignal.model.limits import seconds_of
from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Controls
from diffsignal.routes.routeset import RouteSet
from diffsignal.solution import StartResults
from diffsignal.solvers.batches import Batches, put, take
from diffsignal.solvers.descent import ROUND_STEPS, Report, Round, State
from diffsignal.solvers.lagrangian import Multipliers
from diffsignal.solvers.optimisers import curvature_scaled, retiming
from diffsignal.solvers.pool import Pool, pair_shares
from diffsignal.solvers.solver import Solver
from diffsignal.solvers.starts import Starts, green_ratios

# Other optimisers see almost no gradient on a bound, so they begin this far inside.
_INSET = 0.02
_MOST_ROUNDS_UNPRICED = 4
_LOOSEST_HUMAN_GAP = 5e-6
# Kept in the history besides each round's end, since a small problem may take only one round.
_EARLY_STEPS = (0, 4, 8, 16)


class Status(NamedTuple):
    """A row for each start."""

    cost: Floats
    travel_time: Floats
    feasible: Bools
    converged: Bools
    gap: Floats
    steps: Ints
    limit_price: Floats

    @property
    def best_h(self) -> float:
        return float(self.cost.min(initial=np.inf, where=self.feasible)) / 3600


class Wave:
    """Call `advance` while any start is `live`. `status` and `results` are valid in between."""

    def __init__(self, pool: Pool, solver: Solver, starts: Starts, total: int) -> None:
        """`total` counts the starts of all waves, so that all use one batch size."""
        self._pool, self._solver, self._total = pool, solver, total
        size, network = len(starts.shares), pool.problem.network
        self._has_humans = network.demand.n_human > 0
        self._tolerance = min(solver.tolerance, _LOOSEST_HUMAN_GAP if self._has_humans else np.inf)
        self._inset = 0.0 if solver.method.optimizer in (curvature_scaled(), retiming()) else _INSET
        self._now, self._routes = _inside(starts, pool, self._inset), pool.routes
        self._multipliers = Multipliers.initial(size, len(network.groups))
        cost, time, gap = np.full((3, size), np.inf)
        feasible, converged = np.zeros((2, size), bool)
        self.status = Status(
            cost, time, feasible, converged, gap, np.zeros(size, int), self._multipliers.price
        )
        self.live: Ints = np.arange(size)
        self.best_feasible_h = np.inf
        self._fallback: tuple[int, RouteSet, Starts, Status] | None = None
        self._history: list[Floats] = []
        # What routes outside the pool added to the automated and human gaps when last priced.
        self._outside = np.full((size, 2), 1e-2 if pool.grows else 0.0)
        self._unpriced = np.zeros(size, int)
        self._offered = np.zeros(size, bool)
        self._found: list[RouteSet] = []
        self._state: State | None = None

    def advance(self) -> None:
        if self._state is None or self._found:
            self._state = self._restart()
        live, status, grows = self.live, self.status, self._pool.grows
        # There is no use in converging far beyond what the missing routes allow.
        target = np.maximum(
            self._tolerance * (0.5 if grows else 1), 0.1 * self._outside[live].max(1)
        )
        age, cost_before = int(status.steps[live].max()), status.cost[live]
        # Short rounds waste little on stragglers, while starts are finishing thick and fast.
        steps = ROUND_STEPS // 2 if len(live) > 64 and age >= 2 * ROUND_STEPS else ROUND_STEPS
        steps = min(steps, self._solver.max_steps - age)
        result = self._batches.advance(take(self._state, live), target, age, steps)
        put(self._state, live, result.state)
        report = result.report
        self._record(result)

        # Where the drivers' response has a kink no gradient vanishes, so progress stands in for it.
        progress = np.full(len(live), np.inf)
        # Only the default optimiser lengthens its steps until they fail, so only it can stall.
        stalls = self._has_humans and self._solver.method.optimizer is curvature_scaled()
        if stalls and steps >= ROUND_STEPS // 2:
            progress = np.abs(1 - cost_before / report.cost)

        def gap(outside: Floats) -> Floats:
            operator = np.maximum(report.route_gap + outside[:, 0], report.signal_gap)
            return np.maximum(np.minimum(operator, progress), report.human_gap + outside[:, 1])

        arrived = report.feasible & (gap(np.zeros((len(live), 2))) <= target)
        ended = ~np.isfinite(report.cost) | (status.steps[live] >= self._solver.max_steps)
        self._unpriced[live] += 1
        due = arrived | ended | (self._unpriced[live] >= _MOST_ROUNDS_UNPRICED)
        found = {
            start: self._price(start, report, row)
            for row, start in enumerate(live.tolist())
            if grows and due[row] and np.isfinite(report.prices[row]).all()
        }
        status.gap[live] = gap(self._outside[live])
        status.converged[live] = (
            (arrived | ended) & report.feasible & (status.gap[live] <= self._tolerance)
        )
        if self._has_humans:
            # A stall counts only on a pool that has already been given the routes found.
            status.converged[live] &= (self._outside[live, 0] <= self._tolerance) | self._offered[
                live
            ]
            self._offered[live] = arrived & (status.gap[live] <= self._tolerance)
        self.live = live[~ended & ~status.converged[live]]
        self._found = [
            routes for start, routes in found.items() if len(routes) and start in self.live
        ]
        self._keep_fallback()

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
        routes, volume = routes.take(used), self._pool.volume
        flows = csr_array(pair_shares(shares[:, used], routes.pair) * volume[routes.pair])
        return StartResults(
            status.travel_time / 3600,
            status.cost / 3600,
            status.feasible,
            status.converged,
            status.gap,
            status.steps,
            np.zeros(len(shares), bool),
            *seconds_of(now.green_ratio, now.frequency, self._pool.problem.limits),
            routes,
            flows,
            csr_array(flows.shape),
            csr_array(status.limit_price),
            np.concatenate(self._history),
        )

    def _keep_fallback(self) -> None:
        """A cost with unsettled drivers is no plan's cost, so only automated fleets have one."""
        status = self.status
        if status.best_h < self.best_feasible_h:
            self.best_feasible_h = status.best_h
            best = int(np.argmin(np.where(status.feasible, status.cost, np.inf)))
            point, own = jax.tree.map(np.copy, take((self._now, status), best))
            self._fallback = None if self._has_humans else (best, self._routes, point, own)

    def _price(self, start: int, report: Report, row: int) -> RouteSet:
        """Measure what missing routes add to the gaps, and return those that are worth having."""
        human_costs = None if report.human_costs is None else report.human_costs[row]
        self._outside[start], found = self._pool.price(
            report.prices[row], human_costs, self._now.shares[start], 0.3 * self._tolerance
        )
        self._unpriced[start] = 0
        return found

    def _record(self, result: Round) -> None:
        live, report, status = self.live, result.report, self.status
        shares, timing = report.controls.shares[:, : len(self._choices)], report.controls.timing
        self._now.shares[np.ix_(live, self._choices)] = shares
        put(self._now[1:], live, (timing.green_ratio, timing.frequency))
        put(self._multipliers, live, result.state.multipliers)
        put(status[:3], live, (report.cost, report.travel_time, report.feasible))
        status.steps[live] += result.steps
        before, steps = status.steps[live] - result.steps, np.arange(ROUND_STEPS)
        wanted = self._solver.history | (np.isin(steps, _EARLY_STEPS) & (before == 0)[:, None])
        row, step = np.nonzero(wanted & (steps < result.steps[:, None]))
        cost, gap = result.history[row, step].T
        self._history.append(np.stack([live[row], before[row] + step + 1, cost / 3600, gap], 1))
        if not self._solver.history:
            gap = np.max([report.route_gap, report.signal_gap, report.human_gap], 0)
            self._history.append(np.stack([live, status.steps[live], report.cost / 3600, gap], 1))

    def _restart(self) -> State:
        """Take in the routes found, and begin the optimiser afresh on the new layout."""
        pool, before = self._pool, len(self._pool.routes)
        if self._found:
            pool.add(RouteSet.join(self._found))
        shares = pool.widened(self._now.shares)
        if self._inset:
            shares[self.live, before:] = self._inset / 10
            shares = pool.normalised(shares)
        shares, self._choices, model = pool.lay_out(shares, len(pool.routes) - before)
        self._now, self._routes = self._now._replace(shares=shares), pool.routes
        self._batches = Batches(self._solver.method, model, self._total, self._solver.precision)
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
