"""Fitting the model to what each lane and arc did in simulation, by gradient through it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from diffsignal import optim
from diffsignal.core.arrays import Floats
from diffsignal.core.compilation import compiled
from diffsignal.core.numerics import Array
from diffsignal.core.trees import take
from diffsignal.models.static.builders.lane_groups import lost_time_of, usage_matrix
from diffsignal.models.static.calibration import LostTime, calibrated_roads, calibrated_signals
from diffsignal.models.static.model import Model
from diffsignal.network import Calibration
from diffsignal.optim import Block, Interval, Outcome, Task, Variables
from diffsignal.planning import Problem
from diffsignal.signals.greens import with_running_greens
from diffsignal.simulation.outputs import Run
from diffsignal.simulation.refinement.plan_arrays import PlanArrays

# The standard deviation of each prior: in seconds, or else of a logarithm.
_SPREAD = {
    "saturation_flow": 0.15, "lost_s": 1.5, "uniform_delay": 0.35, "delay": 0.35, "room": 0.7,
    "travel_s": 3.0, "wait_s": 1.0, "capacity": 0.4,
}  # fmt: skip
# The standard deviations of the logarithms of one run's loss on a busy arc, and of a discharge.
_LOSS_NOISE, _DISCHARGE_NOISE = 0.15, 0.03
# The model's errors repeat from run to run, so more runs than this add little certainty.
_MOST_EVIDENCE = 25
_STEPS, _LEARNING_RATE = 64, 0.12
# No fitted value strays further from its prior than this many standard deviations.
_MOST_DEVIATIONS = 5.0


class _Evidence(NamedTuple):
    """What does not differ between runs."""

    flow: Array
    """The factor on each lane group's flow, which is counted rather than fitted."""
    wait_s: Array
    """The prior for each arc."""
    floor_s: Array
    noise: Array
    discharge: Array
    discharge_weight: Array
    runs: Array


class Fit:
    """The most probable calibration, given the runs so far. Each `update` goes on from the last."""

    def __init__(self, problem: Problem, model: Model, random: np.random.Generator) -> None:
        self._problem, self._prior, self._random = problem, model, random
        network = problem.network
        self._lost = lost_time_of(with_running_greens(network, problem.ranges), problem.limits)
        self.calibration = Calibration.neutral(len(network.groups), network.n_arcs)
        self._scores = {name: 0 * getattr(self.calibration, name) for name in _SPREAD}

    @property
    def model(self) -> Model:
        return _fitted(self._prior, self._lost, vars(self.calibration))

    def update(
        self, plans: Sequence[PlanArrays], runs: Sequence[Run], weights: Floats, passes: int
    ) -> None:
        """`weights` say how much each run matters."""
        weights = weights / weights.sum()
        observed_s = np.array([self.hourly(run.arc_loss_s) for run in runs])
        evidence = self._evidence(plans, runs, weights, weights @ observed_s)
        by_run = jax.tree.map(lambda *rows: np.array(rows), *plans), observed_s
        for rate in _LEARNING_RATE * np.geomspace(1, 0.5, passes):
            drawn = take(by_run, self._random.choice(len(runs), (_STEPS, 2), p=weights))
            posterior = _Posterior(self._prior, self._lost, evidence, drawn)
            descended = _descend(posterior, self._scores, rate, effort="some")
            self._scores, values = jax.device_get(descended)
        self.calibration = Calibration(**values)

    def hourly(self, totals: Sequence[float]) -> Floats:
        source = self._problem.network.source
        return np.array(totals) / (source.period_h if source else 1.0)

    def _evidence(
        self, plans: Sequence[PlanArrays], runs: Sequence[Run], weights: Floats, mean_s: Floats
    ) -> _Evidence:
        def mean(name: str) -> Floats:
            return weights @ [self.hourly(getattr(run, name)) for run in runs]

        signals, groups = self._problem.lane_groups, self._problem.network.groups
        planned = usage_matrix(signals) @ (flow := weights @ [plan.flow for plan in plans])
        signalled = np.isin(np.arange(len(flow)), signals.stream_arc.positions)
        wait_s = mean_s / (np.maximum(flow, mean("arc_vehicles")) + 1)
        wait_s = np.where(signalled, np.minimum(0.15 * wait_s, 4.0), 0.7 * wait_s)
        # Where a turn waits for gaps, the headways say nothing of the saturation flow.
        unopposed = [
            not any(g.gives_way for s in lanes.streams for g in s.greens) for lanes in groups
        ]
        count, lanes = mean("group_headways"), [group.n_lanes for group in groups]
        discharge = 3600 * (count + 1e-9) / (mean("group_headways_s") + 1e-9) * lanes
        seen = count * min(len(runs), _MOST_EVIDENCE)
        return _Evidence(
            np.clip((mean("group_vehicles") + 10) / (planned + 10), 0.3, 3),
            wait_s,
            0.05 * mean_s + 60,
            _LOSS_NOISE * np.sqrt(1 + mean_s[signalled].mean() / (mean_s + 1)),
            discharge,
            unopposed * seen / (seen + 50) / _DISCHARGE_NOISE**2,
            np.array(float(min(len(runs), _MOST_EVIDENCE))),
        )


def _values(scores: dict[str, Array], evidence: _Evidence) -> dict[str, Array]:
    """From standard scores to the calibration."""
    values = {name: _SPREAD[name] * score for name, score in scores.items()}
    values = {k: v if k in ("lost_s", "travel_s") else jnp.exp(v) for k, v in values.items()}
    return values | {"flow": evidence.flow, "wait_s": evidence.wait_s * values["wait_s"]}


def _fitted(model: Model, lost: LostTime, values: dict[str, Array]) -> Model:
    signals = calibrated_signals(model.signals, lost, values)
    return replace(model, roads=calibrated_roads(model.roads, values), signals=signals)


class _Posterior(Task):
    """The negative log posterior. Each step sees the few runs in its row of `drawn`."""

    prior: Model
    lost: LostTime
    evidence: _Evidence
    drawn: tuple[PlanArrays, Array]

    @property
    def blocks(self) -> dict[str, Block]:
        return dict.fromkeys(_SPREAD, Interval(-_MOST_DEVIATIONS, _MOST_DEVIATIONS))

    def at(self, round_start: Array, step: Array) -> "_Posterior":
        return replace(self, drawn=jax.tree.map(lambda rows: rows[step][None], self.drawn))

    def evaluate(self, outputs: Variables) -> Outcome:
        model = _fitted(self.prior, self.lost, _values(outputs, self.evidence))
        misfits = jax.lax.map(lambda run: self._misfit(model, *run), take(self.drawn, 0))
        return Outcome(misfits.mean() + sum(jnp.sum(score**2) for score in outputs.values()) / 2)

    def _misfit(self, model: Model, plan: PlanArrays, observed_s: Array) -> Array:
        evidence = self.evidence
        lost_s = plan.flow * (plan.traffic(model).time_s - self.prior.roads.free_time_s)
        modelled_s = jnp.maximum(lost_s, 0.0)
        error = jnp.log((modelled_s + evidence.floor_s) / (observed_s + evidence.floor_s))
        # Student's t, so that one breakdown does not bend the whole fit.
        by_loss = 2.5 * jnp.log1p((error / evidence.noise) ** 2 / 4).sum()
        discharge = plan.traffic(model.simplified).queues.saturation_flow
        by_discharge = evidence.discharge_weight * jnp.log(discharge / evidence.discharge) ** 2
        return evidence.runs * by_loss + by_discharge.sum() / 2


@compiled()
def _descend(posterior: _Posterior, scores: Variables, rate: Array) -> tuple[Variables, Variables]:
    """The standard scores after some stochastic steps, and the calibration that they make."""
    adam = optax.adam(lambda count: rate * (1 - count / _STEPS) + 0.003, b1=0.8, b2=0.95)
    method = optim.Method(optim.Optax(optax.chain(optax.zero_nans(), adam)), optim.Projected())
    scores = optim.take_steps(method, posterior, scores, _STEPS).variables
    return scores, _values(scores, posterior.evidence)
