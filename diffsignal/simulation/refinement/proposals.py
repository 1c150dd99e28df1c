"""The next plans to simulate: descents on the metamodel, each within a trust region."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from diffsignal import optim
from diffsignal.core.arrays import Floats, max_by, min_by
from diffsignal.core.compilation import compiled
from diffsignal.core.errors import InputError
from diffsignal.core.numerics import TINY, Array
from diffsignal.models.static.model import Model
from diffsignal.network import Plan
from diffsignal.network.streets import Grouping, in_step
from diffsignal.optim import Block, Interval, Outcome, Task, Variables
from diffsignal.planning import Problem
from diffsignal.planning.search.green_waves import GreenWaves
from diffsignal.signals.actuation import shortest_greens_s, with_actuation
from diffsignal.signals.rounding import rounded
from diffsignal.signals.rules import TimingRules
from diffsignal.signals.timing import TimingLimits
from diffsignal.simulation.refinement.plan_arrays import LONGEST_GREEN_S, PlanArrays, grouping_of
from diffsignal.simulation.refinement.residuals import Basis, factor

# The trust region at a radius of one. A cycle, a green and an actuated range may change by these
# shares of themselves, an offset by this share of the cycle, and any green by these seconds.
_CYCLE, _GREEN, _RANGE, _OFFSET, _GREEN_S = 0.12, 0.2, 0.5, 0.1, 2.0
_STEPS = 48
# Vehicle-seconds for each veh/h above this share of the saturation limit.
_OVERLOAD_PENALTY, _SAFE_SHARE = 3000.0, 0.98


class Metamodel(NamedTuple):
    """The fitted model, with a learnt factor on each junction's loss."""

    model: Model
    free_time_s: Array
    """Each arc's, before fitting, since SUMO measures its losses from that."""
    basis: Basis
    weights: Array

    def total_s(self, plan: PlanArrays) -> Array:
        """The vehicle-seconds that SUMO is expected to lose, and a penalty on overloads."""
        traffic = plan.traffic(self.model)
        factors = factor(self.basis.features(plan), self.weights)
        total_s = self.losses_s(plan, traffic.time_s) @ factors
        if (most := self.model.max_saturation) is None:
            return total_s
        overload = traffic.queues.flow - _SAFE_SHARE * most * traffic.queues.capacity
        return total_s + _OVERLOAD_PENALTY * jnp.sum(jnp.maximum(overload, 0.0))

    def losses_s(self, plan: PlanArrays, time_s: Array) -> Array:
        """The vehicle-seconds above free flow at each junction, for these times on the arcs."""
        lost_s = jnp.maximum(plan.flow * (time_s - self.free_time_s), 0.0)
        return self.basis.arc_junction.sum(lost_s) + 1


@compiled()
def assessed(metamodel: Metamodel, plan: PlanArrays) -> tuple[Array, Array, Array]:
    """Each junction's modelled loss and features, and each arc's delay for a vehicle."""
    time_s = plan.traffic(metamodel.model).time_s
    features = metamodel.basis.features(plan)
    return metamodel.losses_s(plan, time_s), features, time_s - metamodel.free_time_s


class _TrustRegion(Task):
    """The metamodel within a box. The variables run from 0 to 1 across it, to scale the steps."""

    metamodel: Metamodel
    limits: TimingLimits
    centre: PlanArrays
    low: Variables
    high: Variables

    @property
    def blocks(self) -> dict[str, Block]:
        return dict.fromkeys(self.low, Interval(0.0, 1.0))

    def plan(self, position: Variables) -> PlanArrays:
        at = jax.tree.map(lambda x, a, b: a + x * (b - a), position, self.low, self.high)
        limits, (group, repeats) = self.limits, self.centre.grouping
        frequency = repeats * jnp.exp(-at["log_cycle"][group])
        offset = None if self.centre.timing.offset is None else at["offset"]
        timing = limits.timing(limits.normalised(at["splits"]), frequency, offset)
        least, most = at["log_range"]
        log_range = jnp.stack([least, jnp.maximum(least, most)])
        return self.centre._replace(timing=limits.for_each_junction(timing), log_range=log_range)

    def evaluate(self, outputs: Variables) -> Outcome:
        return Outcome(self.metamodel.total_s(self.plan(outputs)))


@compiled()
def _descend(region: _TrustRegion, start: Variables) -> tuple[Array, PlanArrays]:
    adam = optax.adam(optax.cosine_decay_schedule(0.12, _STEPS, 0.02), b1=0.7, b2=0.95)
    method = optim.Method(optim.Optax(adam), optim.Projected())
    best = optim.take_steps(method, region, start, _STEPS).report
    return best.objective, region.plan(best.variables)


class Proposer:
    """Its plans are in whole seconds, and within the rules, which by default are the problem's."""

    def __init__(self, problem: Problem, rules: TimingRules | None = None) -> None:
        self._problem, self._rules = problem, replace(rules or problem.rules, grouping=None)
        self._with_groups = lru_cache(16)(
            lambda *columns: replace(self._rules, grouping=Grouping(*map(np.array, columns)))
        )

    def allowed(
        self, plan: Plan, grouping: Grouping | None = None, cycle_s: Floats | None = None
    ) -> Plan | None:
        """The nearest such plan, in these groups and with these cycles. None if there is none."""
        rules = self._grouped(grouping or grouping_of(self._problem, plan))
        timing = self._rules.timing_of(plan)
        wanted = timing.frequency if cycle_s is None else 1 / cycle_s
        try:
            limits = rules.limits
            frequency = limits.clip(limits.per_cycle(wanted))
            timing = limits.timing(self._rules.limits.weights(timing), frequency, timing.offset)
            whole = rounded(rules, replace(rules.plan_of(timing), flows=plan.flows))
        except InputError:  # The groups' ranges have no cycle in common, or no whole one.
            return None
        if plan.min_green_s is not None and plan.max_green_s is not None:
            least_s = np.maximum(np.round(plan.min_green_s), shortest_greens_s(rules))
            most_s = np.maximum(np.round(plan.max_green_s), least_s + 1)
            whole = replace(whole, min_green_s=least_s, max_green_s=most_s)
        return with_actuation(rules, whole)

    def regrouped(
        self, plan: Plan, grouping: Grouping, scale: float, random: np.random.Generator
    ) -> Plan | None:
        """With each group's longest cycle times `scale`, and the offsets of green waves."""
        (group, repeats), rules, network = grouping, self._grouped(grouping), self._problem.network
        cycle_s = max_by(group, plan.cycle_s * repeats, len(group))[group] / repeats
        moved = self.allowed(plan, grouping, np.where(rules.actuated, 1, scale) * cycle_s)
        if moved is None or moved.offset_s is None:
            return moved
        waves = GreenWaves(self._problem, rules, self._problem.usual_flows.on_arcs(network.n_arcs))
        offset_s = waves.offsets(rules.timing_of(moved), 0.7, random) * moved.cycle_s
        return self.allowed(replace(moved, offset_s=_where_set(moved.offset_s, offset_s)), grouping)

    def widest_grouping(self) -> Grouping:
        """All neighbours that can keep step."""
        return in_step(self._problem.streets, np.where(self._rules.free_running, np.nan, 1.0))

    def descended(
        self,
        metamodel: Metamodel,
        plan: Plan,
        radius: float,
        random: np.random.Generator,
        *,
        cycles: bool = True,
    ) -> tuple[float, Plan | None]:
        """The metamodel's least vehicle-seconds within the radius of the plan, and their plan."""
        rules, arrays = self._rules, PlanArrays.of(self._problem, plan)
        start, low, high = {}, {}, {}
        for name, (at, reach, lowest, highest) in self._box(arrays, radius, cycles).items():
            low[name] = np.maximum(at - reach, lowest)
            high[name] = np.maximum(np.minimum(at + reach, highest), low[name])
            shaken = at + 0.3 * reach * random.uniform(-1, 1, np.shape(at))
            start[name] = np.clip((shaken - low[name]) / (high[name] - low[name] + TINY), 0, 1)
        region = _TrustRegion(metamodel, rules.limits, arrays, low, high)
        cost, found = jax.device_get(_descend(region, start, effort="some"))

        timing, (least_s, most_s) = found.timing, rules.unpadded(np.exp(found.log_range))
        cycle_s = 1 / timing.frequency
        green_s = rules.unpadded(timing.green_ratio * cycle_s)
        offset_s = None if timing.offset is None else timing.offset * cycle_s
        ranges_s = _where_set(plan.max_green_s, least_s), _where_set(plan.max_green_s, most_s)
        exact = Plan(cycle_s, green_s, plan.flows, _where_set(plan.offset_s, offset_s), *ranges_s)
        return float(cost), self.allowed(exact, arrays.grouping) if np.isfinite(cost) else None

    def _box(self, plan: PlanArrays, radius: float, cycles: bool) -> dict[str, tuple]:
        """For each variable: its value, how far it may move, and its lowest and highest."""
        rules, limits, timing = self._rules, self._rules.limits, plan.timing
        (group, repeats), cycle_s = plan.grouping, 1 / timing.frequency

        def least_in_group(values: Array) -> Floats:
            """Padded with zeros to the number of junctions."""
            return np.nan_to_num(min_by(group, values, len(group)), posinf=0.0)

        fixed_time, spare = 1.0 * ~rules.actuated, limits.spare(timing.frequency)
        green_reach_s = radius * np.maximum(_GREEN * timing.green_ratio * cycle_s, _GREEN_S)
        split_reach = np.minimum(green_reach_s / np.maximum(spare * cycle_s, 1.0), 0.5) * fixed_time
        log_shortest, log_longest = np.log(repeats * np.array(limits.cycle_range_s))
        offset = np.zeros(len(group)) if timing.offset is None else timing.offset
        locked = (log_shortest == log_longest) & (spare < 1e-9)
        actuated = np.stack([rules.padded(rules.actuated_phases) * ~locked] * 2)
        log_least = actuated * rules.padded(np.log(shortest_greens_s(rules)))
        log_most = np.log(LONGEST_GREEN_S)
        return {
            "splits": (limits.weights(timing), split_reach, 1e-4, 1.0),
            "log_cycle": (
                least_in_group(np.log(repeats * cycle_s)),
                radius * _CYCLE * cycles * least_in_group(fixed_time),
                -least_in_group(-log_shortest),
                least_in_group(log_longest),
            ),
            "offset": (offset, min(radius * _OFFSET, 0.5) * plan.grouping.members, -np.inf, np.inf),
            "log_range": (plan.log_range, radius * _RANGE * actuated, log_least, log_most),
        }

    def _grouped(self, grouping: Grouping) -> TimingRules:
        return self._with_groups(*(tuple(column.tolist()) for column in grouping))


def _where_set(old: Floats | None, new: Array) -> Floats | None:
    """The new values, but None or NaN wherever the old ones are."""
    return None if old is None else np.where(np.isnan(old), np.nan, new)
