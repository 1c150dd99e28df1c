"""The saturation limit, as an augmented Lagrangian.

It aims a shrinking margin inside the limit, so iterates are feasible well before they converge.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from diffsignal.model.signals import Queues
from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Model
from diffsignal.model.types import Array

_FIRST_PENALTY, _LAST_PENALTY = 2000.0, 1e7
_FIRST_MARGIN = 1e-3
# Keeps a plan under the limit after its timings are rounded.
_CLEARANCE = 1e-10


class Multipliers(NamedTuple):
    price: Array
    """Seconds for each veh/h over a lane group's limit."""
    penalty: Array
    margin: Array
    violation: Array
    """When the prices last moved."""

    @staticmethod
    def initial(n_starts: int, n_groups: int) -> "Multipliers":
        scalars = (np.full(n_starts, value) for value in (_FIRST_PENALTY, _FIRST_MARGIN, np.inf))
        return Multipliers(np.zeros((n_starts, n_groups)), *scalars)


def merit(model: Model, held: Multipliers, flow: Array, timing: Timing) -> tuple[Array, Any]:
    """The augmented Lagrangian, with the traffic and the multipliers' next prices."""
    traffic = model.traffic(flow, timing)
    cost = model.objective(traffic)
    if model.max_saturation is None:
        return cost, (cost, traffic, held.price)
    queues = traffic.queues
    excess = queues.flow - model.max_saturation * (1 - held.margin) * queues.capacity
    weight = held.penalty / model.signals.typical_flow
    pushed = held.price + weight * excess
    price = jnp.where(pushed > 0, pushed, 0.0)
    return cost + jnp.sum((price**2 - held.price**2) / (2 * weight)), (cost, traffic, price)


class Verdict(NamedTuple):
    holds: Array
    slack: Array
    """What the multipliers add to the gap, in vehicle-seconds."""
    due: Array
    """Whether to move on to `following`."""
    following: Multipliers


def review(model: Model, held: Multipliers, queues: Queues, price: Array, gap_s: Array) -> Verdict:
    """The prices move once the controls are nearer their optimum than the limit is to holding."""
    if model.max_saturation is None:
        return Verdict(jnp.array(True), jnp.zeros_like(gap_s), jnp.array(False), held)
    limit = model.max_saturation * queues.capacity
    slack = jnp.sum(price * jnp.abs(queues.flow - limit))
    violation = jnp.sum(price * jnp.abs(queues.flow - limit * (1 - held.margin)))
    released = jnp.any(held.price > 0) & ~jnp.any(price > 0)
    slow = violation > 0.5 * held.violation
    penalty = jnp.minimum(held.penalty * jnp.where(slow, 1.5, 1.0), _LAST_PENALTY)
    return Verdict(
        jnp.all(queues.flow <= limit * (1 - _CLEARANCE)),
        slack,
        (gap_s < jnp.maximum(slack, violation)) | released,
        Multipliers(price, penalty, jnp.maximum(held.margin / 3, 10 * _CLEARANCE), violation),
    )
