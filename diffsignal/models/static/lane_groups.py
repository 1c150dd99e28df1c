"""Capacity and delay of every lane group, for any flows and timing."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from diffsignal.core.index import Index
from diffsignal.core.numerics import Array
from diffsignal.models.static.actuation import Controllers
from diffsignal.models.static.delays import (
    Arguments,
    DelayFunction,
    Headroom,
    SignalDelay,
    gap_acceptance_factor,
    gap_acceptance_ratio,
    peak_delay,
    spillback_delay,
)
from diffsignal.models.static.on_red import TurnsOnRed
from diffsignal.models.static.overlaps import Overlaps
from diffsignal.models.static.phasing import MeanCycle, Phasing
from diffsignal.models.static.platoons import LaneFlows, PerGroup, Platoons
from diffsignal.models.static.queues import Queues
from diffsignal.signals.timing import Timing

# An empty shared lane has no mix of turns. This much of each, in veh/h, gives it one.
_TRICKLE = 1e-3
# The share of its saturation flow that a turn keeps against any opposing flow.
_LEAST_DISCHARGE = 0.05


class Signals(eqx.Module):
    """The junctions, as flat arrays of the lane groups, streams and greens in `network.junctions`.

    An index named `a_b` gives the b of each a. A feature that no junction uses is None, and so
    costs nothing.
    """

    phasing: Phasing
    group_junction: Index
    stream_arc: Index
    stream_group: Index
    stream_share: Float[Array, " stream"] | None
    green_stream: Index
    green_phase: Index
    """Into the flattened (phase, junction) rectangle. A clearance has the phase that it follows."""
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
    controllers: Controllers | None = None
    on_red: TurnsOnRed | None = None

    def queues(self, arc_flow: Float[Array, " arc"], timing: Timing) -> Queues:
        """The lane groups under a timing that has a frequency for each junction."""
        cycle = self.mean_cycle(arc_flow, timing)
        frequency = self.group_junction.gather(cycle.frequency)
        ratio, usable = self.green_ratios(cycle)
        lanes, cycle_s = self._lanes(arc_flow, ratio), 1 / frequency

        # Each of these features is a factor on the uniform delay, and another on the capacity.
        effects, progression, capacity_factor = None, self.progression, 1.0
        if self.platoons is not None:
            spread = lanes._replace(discharge=lanes.discharge * usable)
            effects = self.platoons.effects(arc_flow, cycle, spread, frequency)
            progression = effects.uniform_delay * (1.0 if progression is None else progression)
            capacity_factor = effects.capacity
        if self.on_red is not None:
            flows = lanes.flow, lanes.stream_flow, self.green_stream.sum(ratio)
            on_red = self.on_red.effects(arc_flow, *flows, frequency)
            progression = on_red.uniform_delay * (1.0 if progression is None else progression)
            capacity_factor = capacity_factor * (1 + on_red.capacity / lanes.capacity)

        def arguments(lanes: LaneFlows) -> Arguments:
            """What the delay formula takes."""
            saturation_flow = capacity_factor * lanes.capacity / lanes.green_ratio
            if self.separable and self.green_stream.target is None:  # The same, but constant.
                saturation_flow = self.green_saturation_flow
            return lanes.flow, saturation_flow, lanes.green_ratio, cycle_s

        flow, saturation_flow, green_ratio, _ = mean = arguments(lanes)
        green_s, headroom = green_ratio * cycle_s, self._headroom(cycle, lanes)
        if not isinstance(self.delay, SignalDelay):  # A user's delay is the whole of it.
            delay_s = self.delay(flow, saturation_flow, green_s, cycle_s)
        else:
            factors = {"progression": progression, "headroom": headroom}
            delay_s = self.delay.at_green_ratio(*mean, **factors)
            if self.storage is not None:
                delay_s = delay_s + spillback_delay(flow, cycle_s - green_s, self.storage)
            if self.peaks is not None:
                slices = jax.vmap(lambda peak: arguments(self._lanes(peak * arc_flow, ratio)))
                delay_s = delay_s + peak_delay(self.delay, mean, slices(self.peaks), **factors)
            if self.delay_factor is not None:
                delay_s = delay_s * self.delay_factor
        by_group = (
            flow,
            capacity_factor * lanes.capacity,
            delay_s,
            saturation_flow,
            green_s,
            cycle_s,
        )
        return Queues(*by_group, self.period_h, cycle, effects, headroom)

    def mean_cycle(self, arc_flow: Float[Array, " arc"], timing: Timing) -> MeanCycle:
        """What the lights do on average: the timing itself, unless detectors change it."""
        planned = self.phasing.cycle(timing)
        if self.controllers is None:
            return planned
        (ratio, _), flow = (
            self.green_ratios(planned),
            self._shared(self.stream_arc.gather(arc_flow)),
        )
        green_ratio, opposing = self.green_stream.sum(ratio), self._opposing(arc_flow)
        if self.on_red is not None:  # Those who leave on red need no green.
            frequency = self.group_junction.gather(planned.frequency)
            lanes = self.stream_group.sum(flow), flow, green_ratio
            flow = jnp.maximum(flow - self.on_red.effects(arc_flow, *lanes, frequency).flow, 0.0)
        # A green serves what arrives on red, or else what the stream's other greens cannot.
        flow, capacity = self.green_stream.gather(flow), ratio * self._discharge(arc_flow, ratio)
        on_red = flow * jnp.maximum(1 + ratio - self.green_stream.gather(green_ratio), 0.0)
        left_over = flow + capacity - self.green_stream.total(capacity)
        waiting = jnp.maximum(on_red, left_over) + _TRICKLE
        needed = gap_acceptance_ratio(
            waiting / self.green_saturation_flow, opposing, self.green_blocking_s
        )
        seen = self.controllers.detectors.read(flow, waiting, needed)
        return self.controllers.mean_cycle(self.phasing, planned, seen)

    def green_ratios(self, cycle: MeanCycle) -> tuple[Array, Array | float]:
        """Each green's effective share of its cycle, and the factor in that for overlaps."""
        ratio = self.green_phase.gather(cycle.green.reshape(-1))
        if self.green_extra_s is not None and self.green_in_phase is not None:
            runs_per_s = self.green_phase.gather(cycle.runs_per_s.reshape(-1))
            ratio = ratio * self.green_in_phase + self.green_extra_s * runs_per_s
        usable = 1.0 if self.overlaps is None else self.overlaps.usable(cycle)
        return ratio * usable, usable

    def _headroom(self, cycle: MeanCycle, lanes: LaneFlows) -> Headroom | None:
        if self.controllers is None:
            return None
        detectors = self.controllers.detectors
        by_green = detectors.on_greens(cycle.headroom) * lanes.discharge
        added = self.stream_group.sum(self.green_stream.sum(by_green))
        return Headroom(1 + added / lanes.capacity, detectors.group_extends)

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
        couplings = (
            self.stream_group.target,
            self.conflict_green,
            self.platoons,
            self.controllers,
            self.on_red,
        )
        return all(coupling is None for coupling in couplings)

    def group_flow(self, arc_flow: Float[Array, " arc"]) -> PerGroup:
        """The veh/h in each lane group."""
        return self.stream_group.sum(self._shared(self.stream_arc.gather(arc_flow)))

    def on_arcs(self, per_group: PerGroup) -> Float[Array, " arc"]:
        """What a vehicle on each arc pays of a cost per lane group."""
        return self.stream_arc.sum(self._shared(self.stream_group.gather(per_group)))

    def _shared(self, per_stream: Array) -> Array:
        return per_stream if self.stream_share is None else per_stream * self.stream_share

    def _opposing(self, arc_flow: Array) -> Array:
        """The veh/h that each green gives way to."""
        if self.conflict_green is None or self.conflict_arc is None:
            return 0.0
        return self.conflict_green.sum(self.conflict_arc.gather(arc_flow))

    def _discharge(self, arc_flow: Array, ratio: Array) -> Array:
        """The flow that each green passes while it lasts, after giving way."""
        if self.conflict_green is None or self.conflict_arc is None:
            return self.green_saturation_flow
        opposing = self._opposing(arc_flow)
        yields = self._opposing(jnp.ones_like(arc_flow)) > 0
        # The opposing hour's traffic all passes while this turn has to give way.
        window = self.green_stream.total(jnp.where(yields, ratio, 0.0))
        factor = gap_acceptance_factor(opposing / jnp.maximum(window, 0.01), self.green_blocking_s)
        return self.green_saturation_flow * (_LEAST_DISCHARGE + (1 - _LEAST_DISCHARGE) * factor)
