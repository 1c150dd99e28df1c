"""What a search through time chooses among, and the way between runs and its variables."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.index import Index
from diffsignal.core.trees import take
from diffsignal.models.dynamic.builders import padded
from diffsignal.models.static.traffic import Controls
from diffsignal.network import Plan
from diffsignal.optim import Variables
from diffsignal.planning.dynamic.run import Run
from diffsignal.planning.dynamic.task import DynamicTask, SharesByInterval, TimingsByInterval
from diffsignal.routing.assignment import Assignment
from diffsignal.signals.actuation import with_actuation
from diffsignal.signals.rounding import rounded
from diffsignal.signals.timing import Timing


class Space:
    """The groups are those of the `first` run, and so are the values that `freeze` names."""

    def __init__(self, first: Run, freeze: Collection[str]) -> None:
        self._first, self._builder = first, first.builder
        problem, timings = first.builder.problem, first.timings[0]
        self.rules = problem.rules.frozen(timings, freeze)
        if problem.coordinated:
            self.rules = replace(self.rules, grouping=problem.grouping_of(timings))
        self.chooses_routes = "routes" not in freeze and problem.routes != "given"
        self.chooses_greens = not {"splits", "cycles"} <= set(freeze)

    def allows(self, timings: Sequence[Plan]) -> bool:
        """Whether the timings keep the limits, `dynamics.vary` and any `signals.round_s`."""
        first, unit_s = timings[0], self.rules.settings.round_s
        steady = all(np.allclose(plan.green_s, first.green_s) for plan in timings)
        within = all(map(self.rules.allows, timings)) and (steady or self._varies("timings"))
        whole = (np.allclose(plan.green_s, rounded(self.rules, plan).green_s) for plan in timings)
        return not self.chooses_greens or (within and (unit_s is None or all(whole)))

    def projected(self, timings: Sequence[Plan]) -> list[Plan]:
        """The nearest timings that keep the limits and `dynamics.vary`."""
        timings = timings if self._varies("timings") else [timings[0]] * len(timings)
        given = (self.rules.timing_of(plan, shared=True) for plan in timings)
        return [self.plan_of(self.rules.limits.project(timing)) for timing in given]

    def with_allowed_routes(self, run: Run) -> Run:
        """With the fleet's mean shares, if they may not vary through time."""
        if self._varies("routes") or not self.chooses_routes:
            return run
        assignment = run.assignment
        shares = np.where(assignment.is_human, assignment.shares, assignment.shares.mean(0))
        return replace(run, assignment=replace(assignment, shares=shares))

    def _varies(self, name: str) -> bool:
        return name in self._builder.problem.dynamics.vary

    def task(
        self, pool: Assignment, least_route_share: float, least_timing_share: float
    ) -> DynamicTask:
        """Over a pool with an axis of starts. No logit begins at smaller shares than these."""
        builder, rules, limits = self._builder, self.rules, self.rules.limits
        assignment = replace(pool, shares=pool.shares[0])
        static = builder.static.model_under(limits, rules.grouping)
        model, held = builder.model(static, self._first.timings, assignment)
        n_routes, n_choosers = builder.sizes.routes, len(builder.demand.part)
        chooser = padded(pool.choices.pair, n_routes, n_choosers)
        # A group would lose its coordination while it changed to another cycle.
        keeps_cycle = rules.actuated | ~np.isnan(self._first.timings[0].offsets_s)
        cycle = np.arange(len(keeps_cycle)) if limits.cycle is None else limits.cycle.positions
        cycle_varies = ~np.isin(np.arange(limits.corners.shape[1]), cycle[keeps_cycle])
        return DynamicTask(
            model,
            SharesByInterval(
                Index.of(chooser, n_choosers + 1, may_vanish=False), np.asarray(least_route_share)
            ),
            TimingsByInterval(
                limits, ~rules.actuated, cycle_varies, np.asarray(least_timing_share)
            ),
            held,
            is_chosen=padded(~pool.is_human & self.chooses_routes, n_routes, False),
            is_retimed=np.asarray(self.chooses_greens),
        )

    def variables(self, runs: Sequence[Run], pool: Assignment) -> Variables:
        """With an axis of starts. What does not vary through time takes its mean."""

        def rows(values: Floats, name: str) -> Floats:
            return values if self._varies(name) else values.mean(1, keepdims=True)

        timings = [
            [self.rules.timing_of(plan, shared=True) for plan in run.timings] for run in runs
        ]
        green_ratio, frequency = (
            rows(
                np.array([[getattr(timing, name) for timing in row] for row in timings]), "timings"
            )
            for name in ("green_ratio", "frequency")
        )
        shares = rows(padded(pool.shares, self._builder.sizes.routes, 1.0), "routes")
        variables: Variables = {"routes": shares, "timings": Timing(green_ratio, frequency)}
        if self.rules.limits.has_offsets:
            variables["offsets"] = np.array([row[0].offset for row in timings])
        return variables

    def run_of(self, controls: Controls, pool: Assignment) -> Run:
        """The run of one start's controls, as NumPy arrays."""
        timings = [self.plan_of(take(controls.timing, i)) for i in range(len(controls.shares))]
        if not self.chooses_greens:  # Actuated phases then keep their minimums and maximums too.
            kept = zip(self._first.timings, timings, strict=True)
            timings = [replace(old, offset_s=new.offset_s) for old, new in kept]
        assignment = replace(pool, shares=controls.shares[:, : len(pool.choices)])
        return Run(self._builder, timings, assignment)

    def plan_of(self, timing: Timing) -> Plan:
        return with_actuation(self.rules, self.rules.plan_of(timing))
