"""Capacity and delay of every lane group, for any flows and timing."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from diffsignal.model.costs import DelayFunction, gap_acceptance_factor, uniform_delay
from diffsignal.model.index import Index
from diffsignal.model.timing import Timing
from diffsignal.model.types import Array
from diffsignal.network.roads import Network

PerGroup = Float[Array, " group"]

# An empty shared lane has no mix of turns. This much of each, in veh/h, gives it one.
_TRICKLE = 1e-3
# The share of its saturation flow that a turn keeps against any opposing flow.
_SNEAKING = 0.05


class Queues(NamedTuple):
    """The state of each lane group."""

    flow: PerGroup
    capacity: PerGroup
    delay_s: PerGroup

    @property
    def saturation(self) -> PerGroup:
        return self.flow / self.capacity


class Signals(eqx.Module):
    """The junctions of `network.junctions`, as flat arrays of groups, streams and greens.

    A feature that no junction uses is None, and costs nothing.
    """

    group_junction: Index
    stream_arc: Index
    stream_group: Index
    stream_share: Float[Array, " stream"] | None
    green_stream: Index
    green_phase: Index
    """Into the flattened (phase, junction) rectangle."""
    green_in_phase: Float[Array, " green"] | None
    green_extra_s: Float[Array, " green"] | None
    green_saturation_flow: Float[Array, " green"]
    conflict_green: Index | None
    conflict_arc: Index | None
    typical_flow: PerGroup
    """The group's highest saturation flow, as a scale."""
    progression: PerGroup | None
    storage: PerGroup | None
    delay: DelayFunction = eqx.field(static=True)

    def queues(self, arc_flow: Float[Array, " arc"], timing: Timing) -> Queues:
        n_junctions = timing.green_ratio.shape[1]
        frequency = self.group_junction.gather(jnp.broadcast_to(timing.frequency, (n_junctions,)))
        stream_flow = self._shared(self.stream_arc.gather(arc_flow))
        flow = self.stream_group.sum(stream_flow)

        ratio = self.green_phase.gather(timing.green_ratio.reshape(-1))
        if self.green_extra_s is not None and self.green_in_phase is not None:
            per_green = self.green_stream.gather(self.stream_group.gather(frequency))
            ratio = ratio * self.green_in_phase + self.green_extra_s * per_green
        green_ratio = self.green_stream.sum(ratio)
        capacity = self.green_stream.sum(ratio * self._discharge(arc_flow, ratio))

        if self.stream_group.target is not None:
            # Streams in a shared lane take turns, so their headways are what averages.
            mix = (stream_flow + _TRICKLE) / self.stream_group.total(stream_flow + _TRICKLE)
            green_ratio = 1 / self.stream_group.sum(mix / green_ratio)
            capacity = 1 / self.stream_group.sum(mix / capacity)

        steady = self.separable and self.green_stream.target is None
        saturation_flow = self.green_saturation_flow if steady else capacity / green_ratio
        cycle_s = 1 / frequency
        delay_s = self.delay(flow, saturation_flow, green_ratio * cycle_s, cycle_s)
        if self.progression is not None:
            uniform = uniform_delay(flow / capacity, green_ratio, cycle_s)
            delay_s = delay_s + (self.progression - 1) * uniform
        if self.storage is not None:
            delay_s = delay_s + _spillback_s(flow, (1 - green_ratio) * cycle_s, self.storage)
        return Queues(flow, capacity, delay_s)

    @property
    def separable(self) -> bool:
        """Whether each arc's delay depends on its own flow alone."""
        return self.stream_group.target is None and self.conflict_green is None

    def on_arcs(self, per_group: PerGroup) -> Float[Array, " arc"]:
        """What a vehicle on each arc pays of a cost per lane group."""
        return self.stream_arc.sum(self._shared(self.stream_group.gather(per_group)))

    def usage(self) -> csr_array:
        """The matrix from arc flows to group flows, for host-side code."""
        group, arc = self.stream_group, self.stream_arc
        share = np.ones(len(arc.positions)) if self.stream_share is None else self.stream_share
        return csr_array((share, (group.positions, arc.positions)), (group.size, arc.size))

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
        factor = gap_acceptance_factor(opposing / jnp.maximum(window, 0.01))
        return self.green_saturation_flow * (_SNEAKING + (1 - _SNEAKING) * factor)

    @staticmethod
    def of(network: Network, n_phases: int, delay: DelayFunction) -> "Signals":
        n_junctions, groups = len(network.junctions), network.groups
        junction = [j for j, own in enumerate(network.junctions) for _ in own.groups]
        streams = [(g, stream) for g, group in enumerate(groups) for stream in group.streams]
        greens = [(s, green) for s, (_, stream) in enumerate(streams) for green in stream.greens]
        conflicts = [(i, move) for i, (_, green) in enumerate(greens) for move in green.yields_to]
        phase = [(g.phase or 0) * n_junctions + junction[streams[s][0]] for s, g in greens]
        timed = any(green.extra_s or green.phase is None for _, green in greens)

        arcs = network.arcs_of_movements

        def unless_all(plain: float, values: list[float]) -> Array | None:
            return None if all(value == plain for value in values) else np.array(values, float)

        return Signals(
            Index.of(junction, n_junctions),
            Index.of(arcs([(s.link, s.to_link) for _, s in streams]), network.n_arcs),
            Index.of([group for group, _ in streams], len(groups)),
            unless_all(1, [stream.share for _, stream in streams]),
            Index.of([stream for stream, _ in greens], len(streams)),
            Index.of(phase, n_phases * n_junctions),
            np.array([green.phase is not None for _, green in greens], float) if timed else None,
            np.array([green.extra_s for _, green in greens], float) if timed else None,
            np.array([green.saturation_flow for _, green in greens], float),
            Index.of([green for green, _ in conflicts], len(greens)) if conflicts else None,
            Index.of(arcs([move for _, move in conflicts]), network.n_arcs) if conflicts else None,
            np.array([group.saturation_flow for group in groups], float),
            unless_all(1, [group.progression for group in groups]),
            unless_all(np.inf, [np.inf if g.storage is None else g.storage for g in groups]),
            delay,
        )


def _spillback_s(flow: PerGroup, red_s: PerGroup, storage: PerGroup) -> PerGroup:
    """Delay passed upstream: the part of each red for which the approach is full."""
    queue = flow * red_s / 3600
    full = queue > storage
    blocked = 1 - jnp.where(full, storage, 1.0) / jnp.where(full, queue, 1.0)
    return 0.5 * red_s * blocked**2
