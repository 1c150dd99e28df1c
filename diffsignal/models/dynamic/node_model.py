"""How much of each queue crosses its node, when the links ahead cannot take all that is sent.

This is the general node model of Tampère et al. (2011). A queue keeps its order, so an exit that
holds back one of its movements holds back all. A full exit is shared in proportion to the queues'
capacities, and what one queue leaves unused goes to the others.

A queue's *level* is the share of its capacity that it uses. An exit's *offer* is the level that
would just fill it, if all the queues that it holds back ran at that level.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Bool, Float

from diffsignal.core.index import Index
from diffsignal.core.numerics import Array

PerMovement = Float[Array, " movement"]
PerQueue = Float[Array, " queue"]

# A movement with less than this share of its queue holds the others back only in part. Otherwise a
# trace of traffic, such as a softmax leaves on every route, would block a whole road.
_MINOR_SHARE = 0.05
# Fewer vehicles than this are rounding error.
_NOTHING = 1e-12
# Derivatives follow a chain of up to this many full exits at one node.
_SWEEPS = 2


def crossing_flows(
    demand: PerMovement, load: PerQueue, supply: Float[Array, " exit"], queue: Index, exit_: Index
) -> PerMovement:
    """The vehicles of each movement that cross, at all nodes at once.

    Args:
        demand: The vehicles at the front of each queue, by movement.
        load: Each queue's demand over its capacity.
        supply: The vehicles that each exit can take.
        queue: The queue of each movement.
        exit_: The exit of each movement.
    """
    sent = demand / queue.gather(jnp.where(load > 1, load, 1.0))
    is_full = exit_.sum(sent) > supply

    # So that a step with no full exit stores next to nothing for this branch.
    @partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("levels"))
    def held_back(demand: Array, load: Array, supply: Array, sent: Array) -> Array:
        capacity = demand / queue.gather(load + _NOTHING)
        share = demand / (queue.total(demand) + _NOTHING)
        # Squared, since with a kink here a blocked queue would chatter about that share.
        leeway = jnp.maximum(1 - share / _MINOR_SHARE, 0.0) ** 2
        wanted = jnp.where(load > 1, 1.0, load)
        constant = jax.lax.stop_gradient((capacity, leeway, wanted, supply))
        level, binds = checkpoint_name(_levels(*constant, is_full, queue, exit_), "levels")

        # The search has no derivatives. Solving its equations again, from their answer, has.
        is_held = queue.sum(1.0 * binds) > 0
        level = jnp.where(is_held, level, wanted)
        competing = exit_.sum(jnp.where(binds, capacity, 0.0)) + _NOTHING
        for _ in range(_SWEEPS):
            spare = supply - exit_.sum(jnp.where(binds, 0.0, capacity * queue.gather(level)))
            allowed = queue.sum(jnp.where(binds, exit_.gather(spare / competing) + leeway, 0.0))
            level = jnp.where(is_held & (allowed < wanted), jnp.maximum(allowed, 0.0), wanted)
        flow = jnp.where(queue.gather(is_held), capacity * queue.gather(level), sent)
        # Minor movements can still overfill an exit. What does not fit stays at the front.
        total = exit_.sum(flow)
        overfilled = total > supply + _NOTHING
        fitting = jnp.where(overfilled, supply / jnp.where(overfilled, total, 1.0), 1.0)
        return flow * exit_.gather(fitting)

    return jax.lax.cond(
        is_full.any(), held_back, lambda *given: given[-1], demand, load, supply, sent
    )


def _levels(
    capacity: PerMovement,
    leeway: PerMovement,
    wanted: PerQueue,
    supply: Array,
    is_full: Array,
    queue: Index,
    exit_: Index,
) -> tuple[PerQueue, Bool[Array, " movement"]]:
    """Each queue's level, and for each queue that is held back, the movement that holds it."""
    matters = exit_.gather(is_full) & (capacity > _NOTHING)
    number = jnp.arange(len(capacity))

    def first_of_queue(chosen: Array) -> Array:
        return chosen & (queue.above_least(jnp.where(chosen, number, len(number))) == 0)

    def settle_some(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Each pass settles at least one more queue at every node."""
        level, binds, unsettled = state
        competes = matters & queue.gather(unsettled)
        spare = supply - exit_.sum(jnp.where(competes, 0.0, capacity * queue.gather(level)))
        competing = exit_.sum(jnp.where(competes, capacity, 0.0))
        offer = jnp.maximum(spare, 0.0) / (competing + _NOTHING)
        allowed = jnp.where(competes, exit_.gather(offer) + leeway, jnp.inf)
        tightest = queue.min(allowed)
        fits = ~(wanted > tightest)  # Negated, so that a NaN ends the loop.
        # An offer is final once no queue would leave a part of it to the others.
        taken = jnp.where(competes, queue.gather(jnp.where(fits, -1.0, tightest)), jnp.inf)
        is_final = exit_.min(taken) >= offer
        held = competes & exit_.gather(is_final) & (allowed == queue.gather(tightest))
        is_held = queue.sum(1.0 * held) > 0
        level = jnp.where(is_held, tightest, level)
        return level, binds | first_of_queue(held), unsettled & ~(fits | is_held)

    start = wanted, jnp.zeros_like(matters), queue.sum(1.0 * matters) > 0
    level, binds, _ = jax.lax.while_loop(lambda state: state[2].any(), settle_some, start)
    return level, binds
