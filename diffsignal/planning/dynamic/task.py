"""The time-dependent problem as a task for the optimiser: shares and timings by interval."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from diffsignal.core.index import Index
from diffsignal.core.numerics import Array
from diffsignal.models.dynamic.model import DynamicModel
from diffsignal.models.static.traffic import Controls
from diffsignal.optim import Block, Circle, Hints, Optax, Outcome, Simplex, Task, Variables
from diffsignal.optim.blocks import bounded_exp, scaled_sigmoid
from diffsignal.signals.splits import SplitsAndCycles
from diffsignal.signals.timing import Timing

if TYPE_CHECKING:  # The default solve needs no Optax, so it is imported where it is used.
    import optax

# In seconds a trip, for a logit.
_LARGEST_GRADIENT = 1e6


class SharesByInterval(Block):
    """A softmax over each chooser's routes, in each interval."""

    chooser: Index
    least_share: Array
    """Smaller shares are raised to this when they are encoded."""

    def decode(self, logits: Array) -> Array:
        return Simplex(self.chooser).decode(logits.T).T

    def encode(self, value: Array) -> Array:
        return jnp.log(jnp.maximum(value, self.least_share))

    def gap(self, value: Array, gradient: Array) -> Array:
        return Simplex(self.chooser).gap(value.T, gradient.T)


class TimingsByInterval(Block):
    """A softmax over each junction's phases and a sigmoid for each cycle, in each interval."""

    limits: SplitsAndCycles
    splits_vary: Array
    """For each junction. Where it is false, all intervals have the same splits."""
    cycle_varies: Array
    """Likewise for each cycle."""
    least_share: Array
    """When they are encoded, timings keep this far from their limits, as a share of their range."""

    def decode(self, logits: tuple[Array, Array]) -> Timing:
        splits = jnp.where(self.splits_vary[None, None], logits[0], logits[0].mean(0)[None])
        cycles = jnp.where(self.cycle_varies[None], logits[1], logits[1].mean(0)[None])

        def in_interval(splits: Array, cycles: Array) -> Timing:
            cycle_s = scaled_sigmoid(cycles, *self.limits.cycle_range_s)
            return self.limits.timing(self.limits.normalised(bounded_exp(splits)), 1 / cycle_s)

        return jax.vmap(in_interval)(splits, cycles)

    def encode(self, value: Timing) -> tuple[Array, Array]:
        shortest_s, longest_s = (bound[None] for bound in self.limits.cycle_range_s)
        position = (1 / value.frequency - shortest_s) / jnp.maximum(longest_s - shortest_s, 1e-9)
        position = jnp.clip(position, self.least_share, 1 - self.least_share)
        splits = jnp.maximum(jax.vmap(self.limits.weights)(value), self.least_share)
        return jnp.log(splits), jax.scipy.special.logit(position)

    def gap(self, value: Timing, gradient: Timing) -> Array:
        return jax.vmap(self.limits.gap)(value, gradient).sum()


class Offsets(Circle):
    """An offset's logit is its angle, so that a step moves a green about as far as a split's."""

    def decode(self, logits: Array) -> Array:
        return logits / (2 * jnp.pi)

    def encode(self, value: Array) -> Array:
        return 2 * jnp.pi * value


class DynamicTask(Task):
    """Minimise the objective of a run.

    A block that does not change through time has one row, and otherwise one for each interval.
    """

    model: DynamicModel
    shares: SharesByInterval
    timings: TimingsByInterval
    held: Controls
    """The shares of the routes that are not `is_chosen`, and any timings that are frozen."""
    is_chosen: Array
    """For each route."""
    is_retimed: Array
    learning_rate: Array = 0.0
    n_steps: Array = 1.0
    """The steps over which the learning rate falls to zero."""

    @property
    def blocks(self) -> dict[str, Block]:
        blocks: dict[str, Block] = {"routes": self.shares, "timings": self.timings}
        return blocks | {"offsets": Offsets()} if self.timings.limits.has_offsets else blocks

    def controls(self, variables: Variables) -> Controls:
        """With a row for every interval."""
        timing, held = variables["timings"], self.held.timing
        timing = replace(
            timing, frequency=jax.vmap(self.timings.limits.per_junction)(timing.frequency)
        )
        timing = jax.tree.map(
            lambda chosen, kept: jnp.where(self.is_retimed, chosen, kept),
            timing,
            replace(held, offset=None),
        )
        if "offsets" in variables:
            timing = replace(
                timing, offset=jnp.broadcast_to(variables["offsets"], held.offset.shape)
            )
        return Controls(
            jnp.where(self.is_chosen[None], variables["routes"], self.held.shares), timing
        )

    def evaluate(self, outputs: Variables) -> Outcome:
        return Outcome(self.model.cost(self.controls(outputs)))

    def at(self, round_start: Array, step: Array) -> "DynamicTask":
        falling = (1 + jnp.cos(jnp.pi * (round_start + step) / self.n_steps)) / 2
        return replace(self, learning_rate=self.learning_rate * falling)

    @property
    def scale(self) -> Array:
        """The number of trips, so that Optax sees seconds for each."""
        return self.model.trips.volume.sum() * self.model.slice_h

    @property
    def hints(self) -> Hints:
        """A gradient stores every step, so a start has as many elements as legs times steps."""
        model = self.model
        n_legs = model.transmission.tree.leg_share.size
        return Hints(n_legs * model.n_slices * model.steps_per_slice // 3, vectorised=True)


@dataclass(frozen=True)
class AnnealedAdam(Optax):
    """Adam, at the `DynamicTask`'s learning rate. Queues have kinks, so a Newton step is no use."""

    transformation: str = "adam"

    @property
    def _resolved(self) -> "optax.GradientTransformationExtraArgs":
        import optax

        def descend(updates: Any, state: Any, _: Any, *, local: Any, **__: Any) -> tuple:
            return jax.tree.map(lambda update: -local.task.learning_rate * update, updates), state

        scaled = optax.GradientTransformationExtraArgs(optax.init_empty_state, descend)  # type: ignore[arg-type]
        # Near gridlock a run can be chaotic, and its gradient can then overflow.
        bounded = optax.zero_nans(), optax.clip(_LARGEST_GRADIENT)
        return optax.chain(*bounded, optax.scale_by_adam(0.8, 0.95, 1e-12), scaled)
