"""Choosing the junctions that share a cycle.

A shared cycle suits each junction less than its own would, but lets platoons meet greens. Groups
are joined, best first, while an estimate of that gain outweighs the loss. Signals that are
coordinated today begin as one group.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.arrays import Floats, Ints, sum_by
from diffsignal.core.compilation import compiled
from diffsignal.core.numerics import Array
from diffsignal.models.periods import PeriodModels
from diffsignal.models.static.delays import uniform_delay
from diffsignal.models.static.model import Model
from diffsignal.network import Plan
from diffsignal.network.streets import Grouping, in_step
from diffsignal.optim import Block, Method, Optax, Outcome, Task, Variables, take_steps
from diffsignal.planning.joint import JointProblem
from diffsignal.planning.problem import Problem
from diffsignal.signals.splits import SpareGreen
from diffsignal.signals.timing import Timing

# Cycles are tried at this many steps for each doubling, so that half of each is among them.
_CYCLES_PER_DOUBLING = 6
# The optimiser's steps towards the best splits at each of those cycles.
_SPLIT_STEPS = 48
# About this share of a platoon's uniform delay can be saved where streets run both ways.
_SAVED_SHARE = 0.35
# The share of that which half a cycle keeps, since every second green meets an empty street.
_KEPT_AT_HALF_CYCLE = 0.4
# After this many seconds on a street, a platoon has dispersed and nothing can be saved.
_DISPERSED_S = 180.0
# Breaking up today's groups is tried if it is estimated to save this share of the delay.
_PROMISING = 0.02


def choose_groups(
    joint: JointProblem, base_plan: Plan, flow: Floats, freeze: Collection[str]
) -> tuple[Grouping, Grouping | None]:
    """The groups that suit these arc flows, and any that seem better but break up today's.

    Frozen cycles and offsets are those of `base_plan`.
    """
    problem, rules = joint.shared, joint.shared.rules
    if "offsets" in freeze:
        return problem.grouping_of(base_plan), None
    if "cycles" in freeze:
        cycle_s = np.where(rules.free_running, np.nan, base_plan.cycle_s)
        return in_step(problem.streets, cycle_s), None
    if rules.grouping:
        return rules.grouping, None

    estimates, today = _estimates(joint, flow), _todays_systems(problem)
    kept, kept_benefit = _joined_greedily(estimates, today)
    free, free_benefit = _joined_greedily(estimates, np.arange(len(today)))
    in_one = [label[:, None] == label for label in (today, kept.group, free.group)]
    breaks_up = np.any(in_one[0] & in_one[1] & ~in_one[2])
    is_promising = free_benefit - kept_benefit > _PROMISING * estimates.alone.sum()
    return kept, free if breaks_up and is_promising else None


class _Estimates(NamedTuple):
    """In vehicle-seconds. A delay is infinite at a cycle that the junction does not allow."""

    whole: Floats
    """The delay by (cycle, junction)."""
    half: Floats
    """The same, if the junction runs at half of the cycle."""
    alone: Floats
    """Each junction's least delay."""
    between: Floats
    """What progression could save between each two junctions."""


def _estimates(joint: JointProblem, flow: Floats) -> _Estimates:
    problem, rules = joint.shared, joint.shared.rules
    # In human drivers' units, which is how the lane groups are costed below.
    flow = flow * problem.mean_headway
    shortest_s, longest_s = rules.limits.cycle_range_s
    count = int(_CYCLES_PER_DOUBLING * np.log2(longest_s.max() / shortest_s.min())) + 1
    cycles_s = longest_s.max() / 2 ** (np.arange(count) / _CYCLES_PER_DOUBLING)
    cycles_s = np.unique(np.append(cycles_s, longest_s[longest_s - shortest_s < 1e-6]))
    cycles_s = np.concatenate([cycles_s, cycles_s / 2])
    with jax.enable_x64(True):
        delay, saving = jax.device_get(_delays_and_savings(joint.models(rules), flow, 1 / cycles_s))

    size, periods = len(rules.programs), [p for p in joint.problems if p.coordinated]
    upstream, downstream, time_s = (
        np.concatenate([getattr(period.streets, name) for period in periods])
        for name in ("upstream", "downstream", "time_s")
    )
    weights = [w for w, p in zip(joint.weights, joint.problems, strict=True) if p.coordinated]
    saving = saving[delay.sum(1).argmin()] * np.clip(1 - time_s / _DISPERSED_S, 0, 1)
    saving *= np.repeat(weights, [len(period.streets.exit) for period in periods])
    saving *= (upstream != downstream) & ~rules.free_running[[upstream, downstream]].any(0)
    between = sum_by(upstream * size + downstream, saving, size**2).reshape(size, size)
    allowed = (cycles_s[:, None] >= shortest_s - 1e-6) & (cycles_s[:, None] <= longest_s + 1e-6)
    whole, half = np.split(np.where(allowed, delay, np.inf), 2)
    return _Estimates(whole, half, delay.min(0), between + between.T)


def _todays_systems(problem: Problem) -> Ints:
    """A label for each junction, which those have in common that are coordinated at one cycle."""
    label = np.arange(len(problem.ranges))
    if not problem.knows_today:
        return label
    today, has_rings = problem.current_plan(), np.array([p.has_rings for p in problem.ranges])
    cycle_s = (today.cycle_s * problem.grouping_of(today).repeats).round(3)
    cycle_s[np.isnan(today.offsets_s) | problem.rules.free_running] = np.nan
    for members in (cycle_s == shared_s for shared_s in np.unique(cycle_s[~np.isnan(cycle_s)])):
        # A list of stages always has an offset, so equal ones show no intent to coordinate.
        if has_rings[members].all() or np.ptp(today.offsets_s[members]):
            label[members] = members.argmax()
    return label


def _joined_greedily(estimates: _Estimates, first_labels: Ints) -> tuple[Grouping, float]:
    """The groups, and the vehicle-seconds that they are estimated to save.

    Junctions with one label are joined first, if they can share a cycle.
    """
    whole, half, alone, between = estimates
    half = half + (1 - _KEPT_AT_HALF_CYCLE) * between.sum(1)
    junction, between = np.arange(len(alone)), between.copy()
    by_cycle, label, alone = np.minimum(whole, half), junction.copy(), np.minimum(alone, 1e300)

    def benefit(first: Any, second: Any) -> Any:
        together = (by_cycle[:, first] + by_cycle[:, second]).min(0)
        return between[first, second] + alone[first] + alone[second] - together

    def join(kept: int, absorbed: int) -> float:
        saved = benefit(kept, absorbed)
        by_cycle[:, kept] += by_cycle[:, absorbed]
        alone[kept], label[label == absorbed] = by_cycle[:, kept].min(), kept
        between[kept] = between[:, kept] = between[kept] + between[absorbed]
        between[absorbed] = between[:, absorbed] = between[kept, kept] = 0
        return saved

    total = 0.0
    for j, first in enumerate(first_labels.tolist()):
        if first != j and np.isfinite(benefit(first, j)):
            total += join(first, j)
    while len(neighbours := np.argwhere(np.triu(between) > 0)):
        benefits = benefit(*neighbours.T)
        if benefits.max() <= 0:
            break
        total += join(*neighbours[benefits.argmax()])
    cycle = by_cycle.argmin(0)[label]
    halved = half[cycle, junction] < whole[cycle, junction]
    halved &= np.bincount(label, ~halved, len(label))[label] > 0
    return Grouping.of(label, 1.0 + halved), total


class _BestSplits(Task):
    """The least signal delay under even arrivals and fixed time, for fixed flows and cycles."""

    models: PeriodModels
    flow: Array
    frequency: Array

    @property
    def blocks(self) -> dict[str, Block]:
        return {"splits": SpareGreen(self.models.first.limits)}

    def evaluate(self, outputs: Variables) -> Outcome:
        timing = self.models.first.limits.timing(outputs["splits"], self.frequency)

        def by_junction(model: Model, flow: Array) -> Array:
            queues = model.signals.queues(flow, timing)
            return model.signals.group_junction.sum(queues.flow * queues.delay_s)

        delays_s = self.models.sum(by_junction, self.flow)
        return Outcome(delays_s.sum(), details=delays_s)

    def notes(self, outputs: Variables, output_gradient: Variables, outcome: Outcome) -> Array:
        """The vehicle-seconds at each junction."""
        return outcome.details


@compiled()
def _delays_and_savings(models: PeriodModels, flow: Array, frequencies: Array) -> tuple:
    """At each cycle: each junction's delay with good splits, and what each street could save."""
    import optax

    # On logits, this comes within about 1 % of the least delay, and compiles sooner than Newton.
    rmsprop = optax.rmsprop(optax.exponential_decay(0.5, _SPLIT_STEPS, 0.02), decay=0.3)
    limits = models.first.limits
    even = {"splits": limits.normalised(jnp.ones(limits.exists.shape))}

    def at(frequency: Array) -> tuple[Array, Array]:
        frequency = limits.clip(jnp.full_like(limits.lost_s, frequency))
        task = _BestSplits(models.simplified, flow, frequency)
        best = take_steps(Method(Optax(rmsprop)), task, even, _SPLIT_STEPS).report
        timing = limits.timing(best.variables["splits"], frequency)
        return best.notes, models.map(lambda m, f: _savings(m, f, timing), flow)

    return jax.vmap(at)(frequencies)


def _savings(model: Model, flow: Array, timing: Timing) -> Array:
    """The vehicle-seconds that good offsets could save on each street."""
    if (platoons := model.signals.platoons) is None:
        return jnp.zeros(0)
    queues = model.simplified.signals.queues(flow, timing)
    avoidable_s = uniform_delay(queues.saturation, queues.green_s / queues.cycle_s, queues.cycle_s)
    # An overloaded approach has a queue whenever its platoon arrives.
    avoidable_s *= jnp.clip((1.05 - queues.saturation) / 0.2, 0, 1)
    by_approach = platoons.group_approach.sum
    mean_s = by_approach(queues.flow * avoidable_s) / (by_approach(queues.flow) + 1e-9)
    exit_flow = platoons.street_exit.gather(platoons.exit_arc.gather(flow))
    street_flow = platoons.street_shares(flow)[1] * exit_flow
    return _SAVED_SHARE * street_flow * platoons.street_approach.gather(mean_s)
