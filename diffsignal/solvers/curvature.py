"""The diagonal of curvatures by which the default optimiser scales its steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Controls, Model
from diffsignal.model.types import Array
from diffsignal.solvers.steps import USED


def curvature_at(
    model: Model, controls: Controls, slope: Controls, bend: Callable, size: Array
) -> Controls:
    """Row sums of the Hessian's diagonal blocks, from three Hessian-vector products.

    `bend` gives those products, and `slope` each route's cost above its pair's cheapest. Each
    curvature is raised by its slope, so that a flat direction moves no further than its range.
    """
    loading, limits, timing = model.loading, model.limits, controls.timing
    still = jax.tree.map(jnp.zeros_like, timing)
    no_flow = jnp.zeros_like(loading.preload)
    by_flow = bend(jnp.ones_like(no_flow), still)[0]
    by_green = bend(no_flow, Timing(jnp.ones_like(still.green_ratio), still.frequency))[1]
    by_cycle = bend(no_flow, Timing(still.green_ratio, jnp.ones_like(still.frequency)))[1]

    moving = (controls.shares > USED) | (slope.shares <= 0)
    if loading.human is not None:
        moving &= loading.human == 0
    routes = loading.stiffness(jnp.abs(by_flow), jnp.where(moving, loading.demand, 0.0))
    green_slope = jnp.where(limits.exists, slope.timing.green_ratio, jnp.inf)
    green_excess = jnp.where(limits.exists, green_slope - green_slope.min(0, keepdims=True), 0.0)
    tiny = 1e-7 * size / model.trips
    return Controls(
        routes + slope.shares + tiny,
        Timing(
            jnp.abs(by_green.green_ratio) + green_excess + tiny,
            jnp.abs(by_cycle.frequency)
            + (jnp.abs(slope.timing.frequency) + tiny) / timing.frequency,
        ),
    )
