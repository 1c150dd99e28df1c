"""Capacity and delay of every lane group, for any flows and timing."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from diffsignal.core.index import Index
from diffsignal.core.numerics import Array
from diffsignal.models.static.delays import (
    Arguments,
    DelayFunction,
    HcmDelay,
    SignalDelay,
    gap_acceptance_factor,
    peak_delay,
    queued_share,
    spillback_delay,
    stop_rate,
)
from diffsignal.models.static.overlaps import Overlaps
from diffsignal.models.static.platoons import Effects, LaneFlows, Platoons
from diffsignal.signals.timing import Timing

PerGroup = Float[Array, " group"]

# An empty shared lane has no mix of turns. This much of each, in veh/h, gives it one.
_TRICKLE = 1e-3
# The share of its saturation flow that a turn keeps against any opposing flow.
_LEAST_DISCHARGE = 0.05


class Queues(NamedTuple):
    """The lane groups, with an entry for each of `network.groups`. Flows are in veh/h."""

    flow: PerGroup
    """What arrives."""
    capacity: PerGroup
    """What its greens can serve."""
    delay_s: PerGroup
    """For each vehicle."""
    saturation_flow: PerGroup
    """In an hour of green, after giving way and for the group's mix of turns."""
    green_s: PerGroup
    """The effective green in each cycle."""
    cycle_s: PerGroup
    """That of its junction."""
    period_h: Float[Array, ""]
    """One number: the hours for which the flow lasts."""
    platoons: Effects | None = None
    """With coordination, the factors that platoons put on the delay, stops and capacity."""

    @property
    def saturation(self) -> PerGroup:
        """The degree of saturation, X."""
        return self.flow / self.capacity

    @property
    def stops(self) -> PerGroup:
        """For each vehicle."""
        green_ratio = self.green_s / self.cycle_s
        factor = 1.0 if self.platoons is None else self.platoons.stops
        saturation, capacity = self.saturation, self.capacity
        return stop_rate(saturation, capacity, green_ratio, self.cycle_s, self.period_h, factor)

    @property
    def longest_queue(self) -> PerGroup:
        """The vehicles that join the queue in an average cycle, and those left from the last."""
        green_ratio, saturation = self.green_s / self.cycle_s, self.saturation
        factor = 1.0 if self.platoons is None else self.platoons.longest_queue
        served = jnp.minimum(self.flow, self.capacity) * self.cycle_s / 3600
        joining = served * queued_share(saturation, green_ratio)
        hcm = HcmDelay(self.period_h)
        waiting_s = hcm.overflow(saturation, 1 / self.capacity, green_ratio, self.cycle_s)
        return joining * factor + waiting_s * self.capacity / 3600


class Signals(eqx.Module):
    """The junctions, as flat arrays of the lane groups, streams and greens in `network.junctions`.

    An index named `a_b` gives the b of each a. A feature that no junction uses is None, and so
    costs nothing.
    """

    group_junction: Index
    stream_arc: Index
    stream_group: Index
    stream_share: Float[Array, " stream"] | None
    green_stream: Index
    green_phase: Index
    """Into the flattened (phase, junction) rectangle."""
    green_in_phase: Float[Array, " green"] | None
    """0 for a green that lasts only its `green_extra_s`, and otherwise 1."""
    green_extra_s: Float[Array, " green"] | None
    green_saturation_flow: Float[Array, " green"]
    green_blocking_s: Float[Array, " green"]
    conflict_green: Index | None
    """A conflict is a green and an arc whose traffic it gives way to."""
    conflict_arc: Index | None
    saturation_flow: PerGroup
    """The highest of the group's greens."""
    progression: PerGroup | None
    storage: PerGroup | None
    period_h: Float[Array, ""]
    delay: DelayFunction
    peaks: Float[Array, "slice arc"] | None = None
    """Each arc's flow in equal slices of the period, over its mean."""
    platoons: Platoons | None = None
    delay_factor: PerGroup | None = None
    overlaps: Overlaps | None = None

    def queues(self, arc_flow: Float[Array, " arc"], timing: Timing) -> Queues:
        """The lane groups under a timing that has a frequency for each junction."""
        frequency = self.group_junction.gather(timing.frequency)
        ratio, usable = self.green_ratios(timing)
        lanes, cycle_s = self._lanes(arc_flow, ratio), 1 / frequency

        effects, progression, unblocked = None, self.progression, 1.0
        if self.platoons is not None:
            spread = lanes._replace(discharge=lanes.discharge * usable)
            effects = self.platoons.effects(arc_flow, timing, spread, frequency)
            progression = effects.uniform_delay * (1.0 if progression is None else progression)
            unblocked = effects.capacity

        def arguments(lanes: LaneFlows) -> Arguments:
            """What the delay formula takes."""
            saturation_flow = unblocked * lanes.capacity / lanes.green_ratio
            if self.separable and self.green_stream.target is None:  # The same, but constant.
                saturation_flow = self.green_saturation_flow
            return lanes.flow, saturation_flow, lanes.green_ratio * cycle_s, cycle_s

        flow, saturation_flow, green_s, _ = mean = arguments(lanes)
        if not isinstance(self.delay, SignalDelay):  # A user's delay is the whole of it.
            delay_s = self.delay(*mean)
        else:
            delay_s = self.delay(*mean, progression)
            if self.storage is not None:
                delay_s = delay_s + spillback_delay(flow, cycle_s - green_s, self.storage)
            if self.peaks is not None:
                slices = jax.vmap(lambda peak: arguments(self._lanes(peak * arc_flow, ratio)))
                delay_s = delay_s + peak_delay(self.delay, mean, slices(self.peaks), progression)
            if self.delay_factor is not None:
                delay_s = delay_s * self.delay_factor
        capacity = unblocked * lanes.capacity
        return Queues(
            flow, capacity, delay_s, saturation_flow, green_s, cycle_s, self.period_h, effects
        )

    def green_ratios(self, timing: Timing) -> tuple[Array, Array | float]:
        """Each green's effective share of its cycle, and the factor in that for overlaps."""
        ratio = self.green_phase.gather(timing.green_ratio.reshape(-1))
        if self.green_extra_s is not None and self.green_in_phase is not None:
            per_green = self.on_greens(self.group_junction.gather(timing.frequency))
            ratio = ratio * self.green_in_phase + self.green_extra_s * per_green
        usable = 1.0 if self.overlaps is None else self.overlaps.usable(timing)
        return ratio * usable, usable

    def on_greens(self, per_group: PerGroup) -> Float[Array, " green"]:
        """The value of each green's lane group."""
        return self.green_stream.gather(self.stream_group.gather(per_group))

    def stream_capacity(self, arc_flow: Array, ratio: Array) -> Float[Array, " stream"]:
        """The veh/h of each stream alone, if each green is on for this share of the time."""
        return self.green_stream.sum(ratio * self._discharge(arc_flow, ratio))

    def _lanes(self, arc_flow: Array, ratio: Array) -> LaneFlows:
        """`ratio` is each green's share of its cycle."""
        stream_flow = self._shared(self.stream_arc.gather(arc_flow))
        green_ratio, discharge = self.green_stream.sum(ratio), self._discharge(arc_flow, ratio)
        capacity = self.green_stream.sum(ratio * discharge)
        if self.stream_group.target is not None:
            # Streams in a shared lane take turns, so their headways are what averages.
            mix = (stream_flow + _TRICKLE) / self.stream_group.total(stream_flow + _TRICKLE)
            green_ratio = 1 / self.stream_group.sum(mix / green_ratio)
            capacity = 1 / self.stream_group.sum(mix / capacity)
            discharge = discharge * self.green_stream.gather(mix)
        flow = self.stream_group.sum(stream_flow)
        return LaneFlows(flow, capacity, green_ratio, stream_flow, discharge)

    def discharging(self, saturation_flow: PerGroup) -> "Signals":
        """With these saturation flows. A group's greens keep their proportions."""
        greens = self.green_saturation_flow * self.on_greens(saturation_flow / self.saturation_flow)
        return replace(self, green_saturation_flow=greens, saturation_flow=saturation_flow)

    @property
    def separable(self) -> bool:
        """Whether each arc's delay depends on its own flow alone."""
        couplings = self.stream_group.target, self.conflict_green, self.platoons
        return all(coupling is None for coupling in couplings)

    def group_flow(self, arc_flow: Float[Array, " arc"]) -> PerGroup:
        """The veh/h in each lane group."""
        return self.stream_group.sum(self._shared(self.stream_arc.gather(arc_flow)))

    def on_arcs(self, per_group: PerGroup) -> Float[Array, " arc"]:
        """What a vehicle on each arc pays of a cost per lane group."""
        return self.stream_arc.sum(self._shared(self.stream_group.gather(per_group)))

    def _shared(self, per_stream: Array) -> Array:
        return per_stream if self.stream_share is None else per_stream * self.stream_share

    def _discharge(self, arc_flow: Array, ratio: Array) -> Array:
        """The flow that each green passes while it lasts, after giving way."""
        if self.conflict_green is None or self.conflict_arc is None:
            return self.green_saturation_flow
        foes = self.conflict_arc.gather(arc_flow)
        opposing = self.conflict_green.sum(foes)
        yields = self.conflict_green.sum(jnp.ones_like(foes)) > 0
        # The opposing hour's traffic all passes while this turn has to give way.
        window = self.green_stream.total(jnp.where(yields, ratio, 0.0))
        factor = gap_acceptance_factor(opposing / jnp.maximum(window, 0.01), self.green_blocking_s)
        return self.green_saturation_flow * (_LEAST_DISCHARGE + (1 - _LEAST_DISCHARGE) * factor)
