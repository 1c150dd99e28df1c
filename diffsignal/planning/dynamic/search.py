"""Improving a run: stages of descent from several starts, with new routes between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from diffsignal.config.settings import Status
from diffsignal.core.arrays import Bools, Floats
from diffsignal.core.index import Index
from diffsignal.core.trees import take
from diffsignal.models.dynamic.builders import padded
from diffsignal.network import Plan
from diffsignal.optim import Method, Newton, Variables
from diffsignal.optim.descent import Descent, Options, inspected
from diffsignal.planning.dynamic.drivers import settled
from diffsignal.planning.dynamic.new_routes import with_new_routes
from diffsignal.planning.dynamic.run import Run
from diffsignal.planning.dynamic.task import (
    AnnealedAdam,
    DynamicTask,
    SharesByInterval,
    TimingsByInterval,
)
from diffsignal.planning.search.multistart import Progress, Watch
from diffsignal.planning.solver import Solver
from diffsignal.routing.assignment import Assignment
from diffsignal.signals.actuation import with_actuation
from diffsignal.signals.rules import TimingRules
from diffsignal.signals.timing import Timing

_STAGE_STEPS = 48
# The learning rate at the start of a stage, in logits, and the factor on it when stages stop gaining.
_LEARNING_RATE, _COOLING = 0.3, 0.4
# A stage has gained if it lowers the best objective by this share.
_LEAST_GAIN = 2e-3
_MOST_STAGES, _MOST_COOLINGS = 16, 3
# A route with a smaller share in every interval is dropped.
_LEAST_SHARE = 3e-3
# The spread of the logits by which the later starts differ from the first.
_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Ending:
    """How the starts ended, with an entry for each."""

    objective_h: Floats
    relative_gap: Floats
    steps: Floats
    history: Floats
    """Rows of (start, step, objective in hours, gap)."""


class Search:
    """Starts that share one pool of routes, and the groups of the run that they begin from."""

    def __init__(self, first: Run, solver: Solver, watch: Watch) -> None:
        self._models, self._solver, self._watch = first.models, solver, watch
        problem, timings = first.models.problem, first.timings[0]
        self.rules: TimingRules = first.models.static.rules.frozen(timings, solver.freeze)
        if problem.coordinated:
            self.rules = replace(self.rules, grouping=problem.grouping_of(timings))
        self.best = first
        self.status: Status = "step_limit"
        self._routes_are_chosen = "routes" not in solver.freeze and problem.routes != "given"
        # Each start would need drivers of its own.
        self._count = 1 if problem.has_followers else solver.starts or 2
        self._steps, self._history = np.zeros(self._count, int), [np.zeros((0, 4))]
        self.ending: Ending | None = None

    def run(self) -> None:
        """Search until stages gain no more, even at a low learning rate."""
        solver, stop, coolings = self._solver, self._watch.stop, 0
        runs = self._starts()
        for stage in range(_MOST_STAGES):
            if stop() or self._steps.max() >= solver.max_steps:
                break
            rate = (solver.learning_rate or _LEARNING_RATE) * _COOLING**coolings
            runs = [settled(run, stop) for run in self._descended(runs, rate)]
            before_h = self.best.objective_h
            self.best = min([self.best, *runs], key=lambda run: run.objective_h)
            gap = self.ending.relative_gap.min() if self.ending else np.inf
            self._watch.progress(Progress(stage + 1, _MOST_STAGES, self.best.objective_h, gap))
            gained = before_h - self.best.objective_h > _LEAST_GAIN * abs(before_h)
            stages_left = _MOST_STAGES - stage - 1
            coolings += not gained or stages_left < _MOST_COOLINGS - coolings
            if gap <= solver.tolerance and not gained:
                self.status = "converged"
                return
            if coolings >= _MOST_COOLINGS:
                self.status = "step_limit" if gained else "stalled"
                return
        self.status = stop.reason if stop() else "step_limit"

    def _starts(self) -> list[Run]:
        """The first run, and copies of it with other splits."""
        random, limits, first = np.random.default_rng(self._solver.seed), self.rules.limits, self.best

        def perturbed(noise: Floats, plan: Plan) -> Plan:
            timing = self.rules.timing_of(plan, shared=True)
            weights = limits.normalised((limits.weights(timing) + 0.01) * np.exp(noise))
            return self._plan_of(limits.timing(weights, timing.frequency, timing.offset))

        noises = random.normal(0, _SPREAD, (self._count - 1, *limits.exists.shape))
        if self._solver.freezes_greens:
            return [first] * self._count
        others = ([perturbed(noise, plan) for plan in first.timings] for noise in noises)
        return [first, *(replace(first, timings=timings) for timings in others)]

    def _descended(self, runs: Sequence[Run], learning_rate: float) -> list[Run]:
        """The runs after one stage."""
        solver, models = self._solver, self._models
        pool = with_new_routes(runs) if self._routes_are_chosen else Assignment.stacked([r.assignment for r in runs])
        n_steps = min(_STAGE_STEPS, solver.max_steps - self._steps.max())
        with jax.enable_x64(True):
            task = self._task(runs[0].timings, pool, learning_rate, n_steps)
            starts = self._variables(runs, pool)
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
        descended = []
        for start, run in enumerate(runs):
            with jax.enable_x64(True):
                controls = jax.device_get(task.controls(take(ended, start)))
            intervals = range(models.demand.n_intervals)
            timings = [self._plan_of(take(controls.timing, i)) for i in intervals]
            assignment = replace(pool, shares=controls.shares[:, : len(pool.choices)])
            if self._routes_are_chosen:
                assignment = assignment.without_shares_under(_LEAST_SHARE * ~pool.is_human)
            descended.append(replace(run, timings=timings, assignment=assignment))
        return descended

    def _task(self, timings: Sequence[Plan], pool: Assignment, rate: float, n_steps: int) -> DynamicTask:
        models, rules, limits = self._models, self.rules, self.rules.limits
        first = replace(pool, shares=pool.shares[0])
        model = models.model(models.static.model_under(limits, rules.grouping), first)
        n_routes, n_choosers = models.sizes.routes, len(models.demand.part)
        chooser = Index.of(padded(pool.choices.pair, n_routes, n_choosers), n_choosers + 1, may_vanish=False)
        keeps_cycle = rules.actuated | ~np.isnan(self.best.timings[0].offsets_s)
        with_cycle = np.arange(len(keeps_cycle)) if limits.cycle is None else limits.cycle.positions
        cycle_varies = ~np.isin(np.arange(limits.corners.shape[1]), with_cycle[keeps_cycle])
        is_chosen: Bools = padded(~pool.is_human & self._routes_are_chosen, n_routes, False)
        return DynamicTask(
            model,
            SharesByInterval(chooser),
            TimingsByInterval(limits, ~rules.actuated, cycle_varies),
            models.controls(timings, first),
            is_chosen,
            np.asarray(not self._solver.freezes_greens),
            np.asarray(rate, float),
            np.asarray(n_steps, float),
        )

    def _variables(self, runs: Sequence[Run], pool: Assignment) -> Variables:
        """With an axis of starts. What does not vary through time begins from its mean."""
        vary = self._models.problem.dynamics.vary

        def rows(values: Floats, name: str) -> Floats:
            return values if name in vary else values.mean(1, keepdims=True)

        by_start = [[self.rules.timing_of(plan, shared=True) for plan in run.timings] for run in runs]
        green_ratio, frequency = (
            rows(np.array([[getattr(timing, name) for timing in row] for row in by_start]), "timings")
            for name in ("green_ratio", "frequency")
        )
        shares = rows(padded(pool.shares, self._models.sizes.routes, 1.0), "routes")
        variables = {"routes": shares, "timings": Timing(green_ratio, frequency)}
        if self.rules.limits.has_offsets:
            variables["offsets"] = np.array([row[0].offset for row in by_start])
        return variables

    def _plan_of(self, timing: Timing) -> Plan:
        return with_actuation(self.rules, self.rules.plan_of(timing))

    def _record(self, descent: Descent) -> None:
        history, standing = np.concatenate(descent.history), descent.standing
        history[:, 1] += self._steps[history[:, 0].astype(int)]
        history[:, 2] /= 3600
        self._history.append(history)
        self._steps = self._steps + standing.steps
        self.ending = Ending(standing.objective / 3600, standing.gap, self._steps, np.concatenate(self._history))
