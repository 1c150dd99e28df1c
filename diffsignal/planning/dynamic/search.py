"""Improving a run: stages of descent from several starts, with new routes between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from diffsignal.config.settings import Status
from diffsignal.core.arrays import Floats, Ints
from diffsignal.core.machine import usable_cores
from diffsignal.core.trees import take
from diffsignal.network import Plan
from diffsignal.optim import Method, Newton
from diffsignal.optim.descent import Descent, Options, inspected
from diffsignal.planning.dynamic.drivers import settled
from diffsignal.planning.dynamic.new_routes import with_new_routes
from diffsignal.planning.dynamic.run import Run
from diffsignal.planning.dynamic.space import Space
from diffsignal.planning.dynamic.task import AnnealedAdam
from diffsignal.planning.search.multistart import Progress, Watch
from diffsignal.planning.solver import Solver
from diffsignal.routing.assignment import Assignment

_STAGE_STEPS = 64
# The learning rate as a stage begins, and the factor on it each time that a stage gains nothing.
_LEARNING_RATE, _COOLING = 0.3, 0.4
# A stage has gained if it lowers the best objective by this share.
_LEAST_GAIN = 2e-3
_MOST_STAGES, _MOST_COOLINGS = 10, 3
# The horizon is lengthened after these first stages, if the network does not empty within it.
_STAGES_THAT_LENGTHEN = 2
# A smaller share of the fleet's is given to its other routes after each stage.
_LEAST_SHARE = 5e-4
# A logit that is far out takes many steps to come back, so none begins at a smaller share.
_LEAST_FIRST_ROUTE_SHARE, _LEAST_FIRST_TIMING_SHARE = 2e-4, 5e-3
# The spread of the logits by which the later starts differ from the first.
_SPREAD = 0.5
# Costing a start and pricing its routes are not batched, so only this many of the best get that.
_MOST_LEADERS = 4


@dataclass(frozen=True, eq=False)
class DynamicStarts:
    """How the starts ended, with an entry for each."""

    objective_h: Floats
    """The objective, in vehicle-hours, before any rounding."""
    relative_gap: Floats
    """As in `DynamicSolution`."""
    steps: Ints
    """How many it took."""
    history: Floats
    """Rows of (start, step, objective in hours, gap)."""


class Search:
    """Starts that share one pool of routes, and the groups of the run that they begin from."""

    def __init__(self, first: Run, solver: Solver, watch: Watch) -> None:
        self.space, self._solver, self._watch = Space(first, solver.freeze), solver, watch
        self.best = first
        self.status: Status = "step_limit"
        # Each start would need drivers of its own.
        self._count = 1 if first.builder.problem.has_followers else solver.starts or 2
        first.builder.check_memory(first.builder.sizes, min(self._count, usable_cores()))
        self._steps, self._history = np.zeros(self._count, int), [np.zeros((0, 4))]
        self.starts: DynamicStarts | None = None

    def run(self) -> None:
        """Search until stages gain no more, even at a low learning rate."""
        solver, stop, coolings = self._solver, self._watch.stop, 0
        runs = self._first_runs()
        for stage in range(_MOST_STAGES):
            if stop() or self._steps.max() >= solver.max_steps:
                break
            rate = (solver.learning_rate or _LEARNING_RATE) * _COOLING**coolings
            runs = [settled(run, stop) for run in self._descended(runs, rate)]
            before_h = self.best.objective_h
            self.best = min([self.best, *self._leaders(runs)], key=lambda run: run.objective_h)
            gained = before_h - self.best.objective_h > _LEAST_GAIN * abs(before_h)
            if stage < _STAGES_THAT_LENGTHEN and not self.best.is_empty:
                self.best.builder.lengthen()
                self.best = self.best.up_to_date()
            gap = self.starts.relative_gap.min() if self.starts else np.inf
            self._watch.progress(Progress(stage + 1, _MOST_STAGES, self.best.objective_h, gap))
            stages_left = _MOST_STAGES - stage - 1
            coolings += not gained or stages_left < _MOST_COOLINGS - coolings
            if gap <= solver.tolerance and not gained:
                self.status = "converged"
                return
            if coolings >= _MOST_COOLINGS:
                self.status = "step_limit" if gained else "stalled"
                return
        self.status = stop.reason if stop() else "step_limit"

    def _first_runs(self) -> list[Run]:
        """The first run, and copies of it with other splits."""
        random, first = np.random.default_rng(self._solver.seed), self.best
        rules, limits = self.space.rules, self.space.rules.limits

        def perturbed(noise: Floats, plan: Plan) -> Plan:
            timing = rules.timing_of(plan, shared=True)
            weights = limits.normalised((limits.weights(timing) + 0.01) * np.exp(noise))
            return self.space.plan_of(limits.timing(weights, timing.frequency, timing.offset))

        noises = random.normal(0, _SPREAD, (self._count - 1, *limits.exists.shape))
        if self._solver.freezes_greens:
            return [first] * self._count
        others = ([perturbed(noise, plan) for plan in first.timings] for noise in noises)
        return [first, *(replace(first, timings=timings) for timings in others)]

    def _descended(self, runs: Sequence[Run], learning_rate: float) -> list[Run]:
        """The runs after one stage."""
        solver, space = self._solver, self.space
        pool = Assignment.stacked([run.assignment for run in runs])
        if space.chooses_routes:
            leaders = self._leaders(runs)
            pool = with_new_routes([run if run in leaders else leaders[0] for run in runs], pool)
        n_steps = min(_STAGE_STEPS, solver.max_steps - self._steps.max())
        with jax.enable_x64(True):
            task = space.task(pool, _LEAST_FIRST_ROUTE_SHARE, _LEAST_FIRST_TIMING_SHARE)
            task = replace(
                task, learning_rate=np.float64(learning_rate), n_steps=np.float64(n_steps)
            )
            starts = space.variables(runs, pool)
            optimiser = solver.method.optimiser
            method = Method(AnnealedAdam() if isinstance(optimiser, Newton) else optimiser)
            method = method._replace(measure_every_step=solver.history)
            if solver.has_user_parts:
                method = inspected(method, task, starts)
        descent = Descent(method, Options(solver.tolerance, n_steps), task, starts, len(runs))
        while len(descent.live) and not (descent.standing.steps.any() and self._watch.stop()):
            descent.advance()
        self._record(descent)

        ended = descent.fetch(lambda start: start.report.variables)
        with jax.enable_x64(True):
            controls = jax.device_get(jax.vmap(task.controls)(ended))
        runs = [space.run_of(take(controls, start), pool) for start in range(len(runs))]
        least = _LEAST_SHARE * ~pool.is_human * space.chooses_routes
        return [replace(run, assignment=run.assignment.without_shares_under(least)) for run in runs]

    def _leaders(self, runs: Sequence[Run]) -> list[Run]:
        """The runs whose descents ended best, in that order, or the first ones before any stage."""
        objective_h = self.starts.objective_h if self.starts else np.zeros(len(runs))
        return [runs[start] for start in np.argsort(objective_h, kind="stable")[:_MOST_LEADERS]]

    def _record(self, descent: Descent) -> None:
        history, standing = np.concatenate(descent.history), descent.standing
        history[:, 1] += self._steps[history[:, 0].astype(int)]
        history[:, 2] /= 3600
        self._history.append(history)
        self._steps = self._steps + standing.steps
        self.starts = DynamicStarts(
            standing.objective / 3600, standing.gap, self._steps, np.concatenate(self._history)
        )
