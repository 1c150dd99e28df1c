"""The runs so far, and the metamodel that they support."""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from diffsignal.core.arrays import Floats, sum_by
from diffsignal.core.rows import group_by
from diffsignal.models.static.builders.lane_groups import usage_matrix
from diffsignal.network import Plan
from diffsignal.planning import Problem
from diffsignal.simulation.outputs import Run
from diffsignal.simulation.refinement.fitting import Fit
from diffsignal.simulation.refinement.plan_arrays import PlanArrays
from diffsignal.simulation.refinement.proposals import Metamodel, assessed
from diffsignal.simulation.refinement.residuals import Posterior, basis_of, factor

# What one teleport, or one vehicle that never arrives, adds to a run's vehicle-seconds.
_TELEPORT_S, _STRANDED_S = 300.0, 3600.0
# A single run's own score counts for this much beside the metamodel's estimate of it.
_TRUST_IN_A_RUN = 0.35
# A run that scores this share above the best matters 1/e as much in the fit.
_RELEVANCE = 0.4


class Seen(NamedTuple):
    plan: Plan
    arrays: PlanArrays
    run: Run


class Evidence:
    def __init__(self, problem: Problem, today: Plan, random: np.random.Generator) -> None:
        self._problem, self._random = problem, random
        self.reroutes = problem.routes != "given"
        self.seen: list[Seen] = []
        self._estimates_s = np.zeros(0)
        model, _ = problem.model_for(today)
        self.fit = Fit(problem, model, random)
        basis = basis_of(problem, PlanArrays.of(problem, today).flow, random)
        weights = np.zeros((len(today.cycle_s), len(basis.phases) + 1))
        self.prior = self.metamodel = Metamodel(model, model.roads.free_time_s, basis, weights)
        self._posterior: Posterior | None = None

    def score_s(self, run: Run) -> float:
        charge_s = _TELEPORT_S * run.teleports + _STRANDED_S * (run.vehicles - run.arrived)
        return (run.trip_time_s if self.reroutes else run.delay_s) + charge_s / max(run.vehicles, 1)

    def add(self, plan: Plan, run: Run) -> None:
        self.seen.append(Seen(plan, PlanArrays.of(self._problem, plan), run))
        self._estimates_s = np.append(self._estimates_s, self.score_s(run))

    def update(self) -> None:
        """Fit the model and its residuals again."""
        _, arrays, runs = zip(*self.seen, strict=True)
        self.fit.update(arrays, runs, self._relevance(), 1 if self._posterior else 3)
        fitted = self.prior._replace(model=jax.device_put(self.fit.model))
        modelled_s, features, _ = self._assessed(fitted)
        junction = fitted.basis.arc_junction
        by_arc = (self.fit.hourly(run.arc_loss_s) for run in runs)
        simulated_s = np.array([sum_by(junction.positions, lost, junction.size) for lost in by_arc])
        self._posterior = Posterior(features, np.log((simulated_s + 1) / modelled_s))
        self.metamodel = fitted._replace(weights=self._posterior.mean)
        expected_s = modelled_s * np.asarray(factor(features, self._posterior.mean[None]))
        vehicles = self.fit.hourly([max(run.vehicles, 1) for run in runs])
        luck_s = (simulated_s - expected_s).sum(1) / vehicles
        self._estimates_s = np.array(list(map(self.score_s, runs))) - (1 - _TRUST_IN_A_RUN) * luck_s

    def drawn(self, boldness: float) -> Metamodel:
        """With residuals from their posterior, which is Thompson sampling."""
        if self._posterior is None:
            return self.metamodel
        return self.metamodel._replace(weights=self._posterior.draw(self._random, boldness))

    def ranking(self) -> list[tuple[float, Plan]]:
        """Each plan with its estimated score, best first."""
        runs_of = group_by(range(len(self.seen)), lambda run: self.seen[run].plan)
        means = [(float(self._estimates_s[runs].mean()), plan) for plan, runs in runs_of.items()]
        return sorted(means, key=itemgetter(0))

    def fitted_problem(self) -> Problem:
        network = replace(self._problem.network, calibration=self.fit.calibration)
        return replace(self._problem, network=network)

    def by_lane(self) -> tuple[Floats, Floats]:
        """`Refinement.lane_delay_s` and `lane_flow`."""
        weights, usage = self._relevance(), usage_matrix(self._problem.lane_groups)
        flow = weights[:, None] * [seen.arrays.flow for seen in self.seen]
        lost_s, count = (
            weights @ [getattr(seen.run, name) for seen in self.seen]
            for name in ("arc_loss_s", "arc_vehicles")
        )
        lane_flow = usage @ flow.sum(0)
        modelled = (
            usage @ (flow * self._assessed(metamodel)[2]).sum(0) / (lane_flow + 1e-9)
            for metamodel in (self.prior, self.metamodel)
        )
        simulated_s = usage @ lost_s / (usage @ count + 1e-9)
        return np.array([simulated_s, *modelled]), lane_flow * (usage @ count > 0)

    def _relevance(self) -> Floats:
        scores_s = np.array([self.score_s(seen.run) for seen in self.seen])
        delay_s = max(min(seen.run.delay_s for seen in self.seen), 1.0)
        weights = np.exp(-(scores_s - scores_s.min()) / delay_s / _RELEVANCE) + 0.02
        return weights / weights.sum()

    def _assessed(self, metamodel: Metamodel) -> list[Floats]:
        rows = jax.device_get(
            [assessed(metamodel, seen.arrays, effort="some") for seen in self.seen]
        )
        return list(map(np.array, zip(*rows, strict=True)))
