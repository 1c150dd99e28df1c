"""Multi-start descent, round by round: the host decides which starts have ended."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from diffsignal.core.arrays import Bools, Floats, Ints
from diffsignal.core.trees import put, take
from diffsignal.core.user_functions import digest_of
from diffsignal.optim.batches import Batches
from diffsignal.optim.lagrangian import Multipliers
from diffsignal.optim.method import Method
from diffsignal.optim.newton import Newton
from diffsignal.optim.rounds import has_stalled, take_steps
from diffsignal.optim.state import REFRESH_EVERY, ROUND_STEPS, Budget, Start
from diffsignal.optim.task import Task, Variables
from diffsignal.optim.with_optax import Optax

# An objective means little unless its inner equilibrium is within this gap.
_LOOSEST_EQUILIBRIUM_GAP = 5e-6
# Under this gap, rounding in float32 can hide the way on.
_FLOAT32_NOISE = 5e-5
# With many optima, a start stops if it would need more rounds than this to catch the best.
_ROUNDS_TO_CATCH_UP = 10
_MOST_IDLE_ROUNDS = 4
# Where the host has nothing to do between rounds, one may last this many elements times steps.
_LONG_ROUND_WORK, _LONG_ROUND_STEPS = 200_000_000, 128
# Kept in the history besides each round's end, since a small task may take only one round.
_EARLY_STEPS = np.array([1, 4, 8, 16, 32, 64])


class Options(NamedTuple):
    """When a start ends, and the precision that it descends in."""

    tolerance: float = 1e-6
    max_steps: int = 4000
    x64: bool = True


class Standing(NamedTuple):
    """Where the starts are, with a row for each."""

    objective: Floats
    gap: Floats
    feasible: Bools
    converged: Bools
    steps: Ints
    multipliers: Multipliers

    @property
    def best(self) -> float:
        """The least objective of any feasible start."""
        return float(self.objective.min(initial=np.inf, where=self.feasible))


def minimise(
    task: Task, starts: Variables, method: Method | None = None, options: Options | None = None
) -> tuple[Variables, Standing]:
    """Descend from all starts at once, and give where each has ended.

    Args:
        task: What to minimise.
        starts: Each block's value, within its set, with a leading axis of starts.
        method: By default, Newton steps.
        options: When to stop.
    """
    count, options = len(jax.tree.leaves(starts)[0]), options or Options()
    with jax.enable_x64(options.x64):
        method = inspected(method or Method(Newton()), task, starts)
    descent = Descent(method, options, task, starts, count)
    while len(descent.live):
        descent.advance()
    return descent.fetch(lambda start: start.report.variables), descent.standing


def inspected(method: Method, task: Task, starts: Variables) -> Method:
    """The method with its `digest` and `uses_curvature`, which for a user's code need a trace."""
    start = take(starts, 0)
    if isinstance(optimiser := method.optimiser, Optax):
        optimiser = optimiser.inspected(task, method.parameterisation, start)
        method = method._replace(optimiser=optimiser)
    return method._replace(digest=digest_of(partial(take_steps, method, n_steps=1), task, start))


class Descent:
    """Starts that descend together. Call `advance` while any is `live`.

    A caller that generates variables as it goes (column generation) writes in `missing_gaps`
    what the variables that the task lacks would add to each gap, and calls `begin` to add them.
    """

    def __init__(
        self, method: Method, options: Options, task: Task, starts: Variables, n_in_search: int
    ) -> None:
        """`n_in_search` also counts the starts that descend before or after these."""
        count = len(jax.tree.leaves(starts)[0])
        self._method, self._options, self._n_in_search = method, options, n_in_search
        self._newton, self.hints = method.optimiser.uses_curvature, task.hints
        has_equilibrium = task.equilibrium is not None
        loosest = _LOOSEST_EQUILIBRIUM_GAP if has_equilibrium else np.inf
        self.tolerance = min(options.tolerance, loosest)
        # No gradient vanishes at a kink, and the response of an equilibrium has those.
        has_kinks = (has_equilibrium and method.anticipates) or self.hints.least_gain > 0
        self._may_stall = self._newton and has_kinks

        objective, gap, self._least_gap = np.full((3, count), np.inf)
        feasible, converged, self._stalled_before = np.zeros((3, count), bool)
        steps, self.round_start, self._idle_rounds = np.zeros((3, count), int)
        multipliers = Multipliers.initial(task, count)
        self.standing = Standing(objective, gap, feasible, converged, steps, multipliers)
        self.live: Ints = np.arange(count)
        self.missing_gaps: Mapping[str, Floats] = {}
        self.best_elsewhere = np.inf
        """The least objective of the search's other starts."""
        self.history: list[Floats] = []
        """Rows of (start, step, objective, gap), for each round."""
        self.begin(task, starts)

    def begin(self, task: Task, variables: Variables) -> None:
        """Go on with this task, from these variables. The optimiser's state starts afresh."""
        self.hints = task.hints
        self._batches = Batches(self._method, task, self._n_in_search, self._options.x64)
        self._batches.begin(variables, self.standing.multipliers)

    def fetch(self, part: Callable[[Start], Any]) -> Any:
        """A part of every start's state, from its device."""
        return self._batches.fetch(part)

    def advance(self, after_round: Callable[[Bools, Bools], None] = lambda *_: None) -> None:
        """Run a round, and retire the starts that have ended.

        Before that is judged, `after_round` may renew `missing_gaps`. It is told which of the live
        starts have come to rest, and which are valid.
        """
        live, standing, tolerance = self.live, self.standing, self.tolerance
        before, least_gap = standing.objective[live], self._least_gap[live]
        budget = self._budget()
        report = self._run_round(budget).report
        target, gap = budget.tolerance[live], report.gap
        self._least_gap[live] = np.fmin(gap, least_gap)

        def gains_under(share: Floats | float) -> Bools:
            with np.errstate(invalid="ignore"):  # An objective may be infinite, before and after.
                return has_stalled(report.objective, before, gap, least_gap, share)

        may_rest = self._can_stall(budget, least_gap) & report.feasible
        may_rest &= report.gaps["equilibrium"] <= target
        arrived = (report.feasible & (gap <= target)) | (may_rest & gains_under(target))
        ended = ~report.valid | (standing.steps[live] >= self._options.max_steps)
        after_round(arrived | ended, report.valid)

        missing = {name: gaps[live] for name, gaps in self.missing_gaps.items()}
        gaps = {name: inside + missing.get(name, 0) for name, inside in report.gaps.items()}
        standing.gap[live] = np.max(list(gaps.values()), 0)
        converged = (arrived | ended) & report.feasible & (standing.gap[live] <= tolerance)
        stalled = may_rest & gains_under(max(tolerance, self.hints.least_gain))
        stalled &= ~converged & (gaps["equilibrium"] <= tolerance)
        # A stall counts only once the start has had the variables that were missing.
        complete = (self._most_missing() <= tolerance) | self._stalled_before[live]
        self._stalled_before[live] = stalled
        behind = self._cannot_catch_up(before, closing=gap < 0.9 * least_gap)
        standing.converged[live] = converged
        self.live = live[~(ended | converged | (stalled & complete) | behind)]

    def _most_missing(self) -> Floats:
        rows = [gaps[self.live] for gaps in self.missing_gaps.values()]
        return np.max([np.zeros(len(self.live)), *rows], 0)

    def _budget(self) -> Budget:
        steps_so_far = self.standing.steps
        self.round_start[:] = steps_so_far
        # In float32, later rounds are short, to find out soon which starts have stalled.
        short_rounds = self._may_stall or (not self._options.x64 and steps_so_far.any())
        short_rounds |= self.hints.many_optima or self.hints.changing_steps > 0
        steps = ROUND_STEPS
        if not (short_rounds or self.missing_gaps or self._method.measure_every_step):
            affordable = _LONG_ROUND_WORK / self.hints.size / len(self.live)
            steps *= int(np.clip(affordable, ROUND_STEPS, _LONG_ROUND_STEPS) / ROUND_STEPS)
        # Missing variables add to the gap, so aim under the tolerance, but not far under their gap.
        share = 0.5 if self.missing_gaps else 1.0
        budget = Budget(np.zeros(len(steps_so_far)), np.zeros_like(steps_so_far), self.round_start)
        budget.tolerance[self.live] = np.maximum(share * self.tolerance, 0.1 * self._most_missing())
        steps_left = self._options.max_steps - steps_so_far[self.live]
        budget.max_steps[self.live] = np.minimum(steps, steps_left)
        return budget

    def _run_round(self, budget: Budget) -> Start:
        """Step, and record the live starts. What is returned lacks their large arrays."""
        live, standing = self.live, self.standing
        self._batches.advance(budget)
        starts = take(self.fetch(_without_large_arrays), live)
        put(standing.multipliers, live, starts.multipliers)
        standing.objective[live] = starts.report.objective
        standing.feasible[live] = starts.report.feasible
        every_step = self._method.measure_every_step
        self.history.append(_history_rows(starts, live, standing.steps[live], every_step))
        standing.steps[live] += starts.steps
        return starts

    def _can_stall(self, budget: Budget, least_gap: Floats) -> Bools:
        """Whether a lack of progress in this round would mean that no more is to come."""
        in_the_noise = (not self._options.x64) & (least_gap < _FLOAT32_NOISE)
        long_enough = budget.max_steps[self.live] >= ROUND_STEPS // 2
        changing = self.hints.changing_steps
        steady = budget.round_start[self.live] >= (changing + 2 * ROUND_STEPS if changing else 0)
        return (self._may_stall | in_the_noise) & long_enough & steady

    def _cannot_catch_up(self, before: Floats, closing: Bools) -> Bools:
        """With many optima: the starts that have settled behind the best, or no longer gain."""
        live, standing = self.live, self.standing
        if not (self.hints.many_optima and self._newton):
            return np.zeros(len(live), bool)
        objective, best = standing.objective[live], min(standing.best, self.best_elsewhere)
        with np.errstate(invalid="ignore"):
            gain = np.abs(before - objective)
        least_lead = np.maximum(_ROUNDS_TO_CATCH_UP * gain, self.tolerance * abs(best))
        idle = ~closing & (gain <= self.tolerance * np.abs(objective))
        self._idle_rounds[live] = np.where(idle, self._idle_rounds[live] + 1, 0)
        hopeless = (objective - best > least_lead) | (self._idle_rounds[live] >= _MOST_IDLE_ROUNDS)
        return standing.feasible[live] & hopeless


def _without_large_arrays(start: Any) -> Start:
    """What the host needs after every round."""
    report = start.report._replace(variables=None, notes=None)
    states = dict.fromkeys(("variables", "optimiser_state", "equilibrium_state", "curvature"))
    return start._replace(report=report, **states)


def _history_rows(starts: Start, numbers: Ints, steps_before: Ints, every_step: bool) -> Floats:
    """Rows of (start, step, objective, gap) for a round: at every step, or else at a few."""
    if every_step:
        steps = history_row = np.arange(ROUND_STEPS)
    else:
        steps, history_row = _EARLY_STEPS - 1, _EARLY_STEPS // REFRESH_EVERY
    wanted = every_step | (steps_before == 0)
    start, column = np.nonzero(wanted[:, None] & (steps < starts.steps[:, None]))
    objective, gap = starts.history[start, history_row[column]].T
    rows = np.stack([numbers[start], steps_before[start] + steps[column] + 1, objective, gap], 1)
    if every_step:
        return rows
    ends = numbers, steps_before + starts.steps, starts.report.objective, starts.report.gap
    return np.concatenate([rows, np.stack(ends, 1)])
