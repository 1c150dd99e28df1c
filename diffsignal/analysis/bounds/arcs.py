"""One arc's subproblem: the least that its cost can be, less what its flow earns at a price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.compilation import Program, compiled
from diffsignal.core.numerics import Array
from diffsignal.core.trees import take
from diffsignal.models.static.delays import hcm_delay
from diffsignal.models.static.link_costs import running_time
from diffsignal.models.static.roads import Roads

_BISECTIONS = 32  # Halvings of the bracket around the best flow. Any number gives a valid bound.
_CHUNK = 1024  # Arcs in each compiled call, so that one compilation serves arrays of any length.


class Arcs(NamedTuple):
    """Some of the model's arcs."""

    bpr: tuple[Array, ...]
    """The arguments of `running_time` after the flow."""
    charge_s: Array

    @staticmethod
    def of(roads: Roads, arcs: Array) -> "Arcs":
        bpr = roads.free_time_s, roads.capacity, roads.alpha, roads.beta
        return take(Arcs(tuple(term for term in bpr if term is not None), roads.charge_s), arcs)


class Approach(NamedTuple):
    """An arc under one timing. Arcs without a signal have `signalled` 0."""

    arcs: Arcs
    signalled: Array
    saturation_flow: Array
    green_ratio: Array
    cycle_s: Array
    period_h: Array
    most_flow: Array

    def cost(self, flow: Array) -> Array:
        green_s = self.green_ratio * self.cycle_s
        delay_s = hcm_delay(
            flow, self.saturation_flow, green_s, self.cycle_s, period_h=self.period_h
        )
        running_s = running_time(flow, *self.arcs.bpr)
        return flow * (running_s + self.arcs.charge_s + self.signalled * delay_s)

    def tangent(self, flow: Array) -> tuple[Array, Array]:
        return jax.jvp(self.cost, (flow,), (jnp.ones_like(flow),))


class Response(NamedTuple):
    lower: Array
    """A lower bound on the minimum, over the flow, of cost - price * flow."""
    flow: Array
    curvature: Array
    """The cost's second derivative at `flow`."""


def respond(approach: Approach, price: Array) -> Response:
    return Response(*_in_chunks(_respond, approach, price))


def derivatives(approach: Approach, flow: Array) -> list[Array]:
    """The cost at `flow`, and its first two derivatives."""
    return _in_chunks(_derivatives, approach, flow)


@compiled()
def _derivatives(approach: Approach, flow: Array) -> tuple[Array, Array, Array]:
    (cost, marginal), (_, curvature) = jax.jvp(approach.tangent, (flow,), (jnp.ones_like(flow),))
    return cost, marginal, curvature


@compiled()
def _respond(approach: Approach, price: Array) -> Response:
    """Minimise on each side of saturation X = 1: the cost is convex there, but not across it."""
    capacity = approach.green_ratio * approach.saturation_flow
    kink = jnp.minimum(capacity, approach.most_flow)

    def side(low: Array, high: Array) -> tuple[Array, Array]:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            falling = approach.tangent(middle)[1] < price
            return jnp.where(falling, middle, bracket[0]), jnp.where(falling, bracket[1], middle)

        low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (low, high))
        flow = (low + high) / 2
        cost, marginal = approach.tangent(flow)
        # The minimum lies in the bracket, where the function is above this tangent.
        return cost - price * flow - jnp.abs(marginal - price) * (high - low) / 2, flow

    lower, flow = jax.vmap(side)(jnp.stack([0 * kink, kink]), jnp.stack([kink, approach.most_flow]))
    flow = jnp.where(lower[0] <= lower[1], flow[0], flow[1])
    return Response(lower.min(0), flow, _derivatives.function(approach, flow)[2])


def _in_chunks(program: Program, approach: Approach, values: Array) -> list[Array]:
    """Apply a program in float64, to chunks that are padded to one length."""
    size = len(values)
    if not size:
        return [values] * 3
    padded = take((approach, values), np.arange(-(-size // _CHUNK) * _CHUNK).clip(max=size - 1))
    with jax.enable_x64(True):
        chunks = (take(padded, slice(i, i + _CHUNK)) for i in range(0, size, _CHUNK))
        parts = [program(*chunk, effort="some") for chunk in chunks]
    return [np.concatenate(column)[:size] for column in zip(*parts, strict=True)]
