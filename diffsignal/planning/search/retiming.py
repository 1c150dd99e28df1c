"""Descents on splits, offsets and the order of phases, for fixed flows and fixed cycles.

Each start has cycles of its own, which the main search cannot do, and an order may lie part way
between a lead and a lag.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.compilation import compiled
from diffsignal.core.compiler_options import Effort
from diffsignal.core.numerics import Array
from diffsignal.models.periods import PeriodModels
from diffsignal.models.static.model import Model
from diffsignal.models.static.phasing import over_phases
from diffsignal.optim import (
    Block,
    Circle,
    Interval,
    Method,
    Optax,
    Outcome,
    Task,
    Variables,
    take_steps,
)
from diffsignal.signals.splits import SpareGreen
from diffsignal.signals.timing import Timing

_STEPS = 80
# Offsets are in radians, so that one learning rate suits them and the logits.
_TURN = 2 * np.pi
# A phase at its minimum begins with this share of the spare green, from which a logit can grow.
_LEAST_SHARE = 0.005
# Less work than this, in lane groups times starts, does not repay optimising the compiled code.
_HEAVY_WORK = 600


class Swaps(NamedTuple):
    """The phases that may change places. Arrays are by (phase, junction)."""

    partner: Array
    """For each phase, a row with 1 for the phase that it may change places with."""
    lags: Array
    """1 for both phases of a pair whose left turn lags in the model's order."""
    rival: Array
    """For each phase, a row with 1 for a phase of another pair that may not lag as well."""
    cost_s: Array
    """The vehicle-seconds that a swap must save, shared between its two phases."""
    blend_cost_s: Array
    """What a swap that is half made costs."""

    @staticmethod
    def none(shape: tuple[int, ...]) -> "Swaps":
        by_pair, by_phase = np.zeros((shape[0], *shape)), np.zeros(shape)
        return Swaps(by_pair, by_phase, by_pair, by_phase, by_phase)

    def made(self, wanted: Array) -> Array:
        """Each swap, from 0 to 1, for what its phases want. Only one of two rivals lags at all."""
        swap = (self.partner.sum(1) * wanted + over_phases(self.partner, wanted)) / 2
        lag = self.lags + (1 - 2 * self.lags) * swap
        lag = jnp.maximum(lag - over_phases(self.rival, lag), 0.0)
        return self.lags + (1 - 2 * self.lags) * lag


class Retimed(NamedTuple):
    """Timings with a leading axis of starts."""

    timing: Timing
    swap: Floats
    """For each (phase, junction), from 0 for the model's order to 1 for a swap with its partner."""
    cost_s: Array = None
    """The objective, in vehicle-seconds, with the costs of the swaps."""
    delay_s: Array = None
    """The vehicle-seconds of delay at each junction."""


def retimed(models: PeriodModels, flow: Floats, swaps: Swaps, starts: Retimed) -> Retimed:
    """The best that a short descent finds from each start. `flow` is by arc, for every period."""
    limits, timing = models.first.limits, starts.timing
    splits = limits.normalised(limits.weights(timing) + _LEAST_SHARE)
    variables = {
        "splits": splits,
        "offsets": _TURN * timing.offset,
        "swap": starts.swap.clip(1e-3, 1 - 1e-3),
    }
    is_heavy = len(splits) * len(models.first.signals.saturation_flow) > _HEAVY_WORK
    effort: Effort = "some" if is_heavy else "none"
    with jax.enable_x64(True):
        found = _descend(models, flow, swaps, timing.frequency, variables, effort=effort)
        return jax.device_get(found)


class _Retiming(Task):
    models: PeriodModels
    flow: Array
    swaps: Swaps
    frequency: Array

    @property
    def blocks(self) -> dict[str, Block]:
        splits = SpareGreen(self.models.first.limits)
        return {"splits": splits, "offsets": Circle(), "swap": Interval(0.0, 1.0)}

    def decoded(self, variables: Variables) -> Retimed:
        limits = self.models.first.limits
        timing = limits.timing(variables["splits"], self.frequency, variables["offsets"] / _TURN)
        return Retimed(timing, self.swaps.made(variables["swap"]))

    def evaluate(self, outputs: Variables) -> Outcome:
        timing, swap, *_ = self.decoded(outputs)

        def costs_s(model: Model, flow: Array) -> tuple[Array, Array]:
            signals, precedes = model.signals, model.signals.phasing.precedes
            precedes += swap[:, None] * self.swaps.partner * (1 - 2 * precedes)
            signals = replace(signals, phasing=replace(signals.phasing, precedes=precedes))
            traffic = replace(model, signals=signals).traffic(flow, timing)
            delay_s = signals.group_junction.sum(traffic.queues.flow * traffic.queues.delay_s)
            return model.objective(traffic), delay_s

        cost_s, delay_s = self.models.sum(costs_s, self.flow)
        swaps_s = swap * (self.swaps.cost_s + 4 * (1 - swap) * self.swaps.blend_cost_s)
        return Outcome(cost_s + swaps_s.sum(), details=delay_s)

    def notes(self, outputs: Variables, output_gradient: Variables, outcome: Outcome) -> Array:
        """The vehicle-seconds at each junction."""
        return outcome.details


@compiled()
def _descend(
    models: PeriodModels, flow: Array, swaps: Swaps, frequencies: Array, starts: Variables
) -> Retimed:
    import optax

    adam = optax.adam(optax.cosine_decay_schedule(0.3, _STEPS, 0.02), b1=0.8, b2=0.95)

    def from_one(frequency: Array, start: Variables) -> Retimed:
        task = _Retiming(models, flow, swaps, frequency)
        best = take_steps(Method(Optax(adam)), task, start, _STEPS).report
        return task.decoded(best.variables)._replace(cost_s=best.objective, delay_s=best.notes)

    return jax.vmap(from_one)(frequencies, starts)
