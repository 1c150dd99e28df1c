"""The equilibrium of the followers (human drivers and operators), and derivatives through it.

Each user class settles where no route that it uses costs more than its pair's cheapest, in the cost
that it perceives. For drivers that is the equilibrium of Wardrop (1952), and for operators that of
Cournot and Nash. Let `w` be a shift of each class among its routes in use. Then `cost . w` is zero
at the equilibrium, so it can be taken from the objective at no charge. For the one `w` (the
adjoint) that makes the difference stationary in the followers' flows, its plain gradient is the
implicit gradient. Route flows need not be unique for this, since only the arc flows of `w` matter.
It is the adjoint form of the sensitivity analysis of Tobin and Friesz (1988).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab, cg

from diffsignal.core.numerics import TINY, Array, each_row
from diffsignal.optim import Equilibrium, Simplex, Variables
from diffsignal.optim.momentum import Momentum, accelerate
from diffsignal.routing.loading import Preloaded
from diffsignal.routing.shares import route_curvature

# Each step of the outer descent goes on from the last equilibrium, so few steps are enough.
STEPS_PER_ROUND, _STEPS_BETWEEN_MEASURES = 60, 4
# Makes the adjoint's system definite, where links of constant cost leave it singular.
_RIDGE = 1e-7
_MOST_RESPONSE_STEPS = 2000


def perceived_costs(
    arc_cost: Callable[[Array], Array], internalised: Array | None, flow: Array, by_follower: Array
) -> Array:
    """The seconds that one more vehicle on each arc costs each follower, as a row for each.

    That is what the vehicle pays, plus the `internalised` part of what it adds to its own class.
    """
    if internalised is None:
        return arc_cost(flow)[None]
    cost, transposed = jax.vjp(arc_cost, flow)
    externality = each_row(lambda class_flow: transposed(class_flow)[0], by_follower)
    return cost[None] + internalised[:, None] * externality


class FollowerState(NamedTuple):
    """The last equilibrium and adjoint, with an entry for each route."""

    shares: Array
    adjoint: Array


class _Shifts(NamedTuple):
    """Shifts of the followers among their routes in use, which keep every pair's demand.

    They are the unknowns of a linear system, and are scaled by the curvature to precondition it.
    """

    loading: Preloaded
    scale: Array
    unit: Array
    """`scale`, with a length of one in each pair."""

    def route_flow(self, scaled: Array) -> Array:
        return self.scale * self._balanced(scaled)

    def scaled(self, route_flow: Array) -> Array:
        scale = self.scale
        return self._balanced(jnp.where(scale > 0, route_flow / jnp.maximum(scale, TINY), 0.0))

    def on_arcs(self, scaled: Array) -> Array:
        return self.loading.spread_by_follower(self.route_flow(scaled))

    def on_routes(self, arc_cost: Array) -> Array:
        """The transpose of `on_arcs`."""
        return self._balanced(self.scale * self.loading.collect_by_follower(arc_cost))

    def _balanced(self, scaled: Array) -> Array:
        """The orthogonal projection onto shifts that add up to zero in each pair."""
        return scaled - self.unit * self.loading.pair.total(self.unit * scaled)


@dataclass(frozen=True)
class RouteEquilibrium(Equilibrium):
    """It sets the followers' part of the block named "routes"."""

    loading: Preloaded
    arc_cost: Callable[[Variables, Array, Array], Array]
    """The seconds that a driver pays on each arc, from the other blocks, the arc flows, and the
    followers' part of those."""
    trips: Array
    separable: bool
    """Whether each arc's cost depends on its own flow alone."""
    has_custom_costs: bool
    """Whether a cost is a user's, and so may not be finite."""

    def initial_state(self, variables: Variables) -> FollowerState:
        return FollowerState(variables["routes"], jnp.zeros_like(variables["routes"]))

    def insert(self, state: FollowerState, variables: Variables) -> Variables:
        shares = self.loading.by_class(fleet=variables["routes"], followers=state.shares)
        return variables | {"routes": shares}

    def residual(self, outputs: Variables) -> Array:
        return self._costs(outputs, outputs["routes"].arc, outputs["routes"].by_follower)

    def settle(
        self, state: FollowerState, variables: Variables, tolerance: Array
    ) -> tuple[FollowerState, Array]:
        loading = self.loading

        def flows(shares: Array) -> tuple[Array, Array]:
            return loading.flows(shares), loading.follower_flows(shares)

        def measure(shares: Array) -> tuple[Array, Array]:
            """The worst class's relative gap, and the curvature for the next few steps."""
            flow, by_follower = flows(shares)
            cost, arc_curvature = self.costs_and_rise(variables, flow, by_follower)
            excess_s = loading.pair.above_least(loading.collect_by_follower(cost))
            wasted_s = loading.route_demand * shares * excess_s
            gaps_s = jnp.where(loading.follower_routes, wasted_s[None], 0.0).sum(1)
            gap = jnp.max(gaps_s / (jnp.abs(by_follower * cost).sum(1) + TINY))
            free = loading.by_class(fleet=False, followers=True)
            curvature = route_curvature(loading, shares, excess_s, arc_curvature, free)
            return gap, curvature + self._least_curvature(flow, cost)

        def step(curvature: Array, _: Array, point: tuple) -> tuple[Array, Array, Momentum]:
            shares, last_cost, momentum = point
            cost = loading.collect_by_follower(self._costs(variables, *flows(shares)))
            # The change in Beckmann's objective, by the trapezium rule, needs no integral of delay.
            moved_flow = loading.route_demand * (shares - momentum.previous)
            change = jnp.sum(moved_flow * (cost + last_cost))
            *quadratic, momentum = accelerate(momentum, shares, cost, curvature, change > 0)
            moved = Simplex(loading.pair).step(shares, *quadratic)
            if self.has_custom_costs:  # Stay where a cost fails, so that the place can be named.
                moved = jnp.where(jnp.isfinite(moved).all(), moved, shares)
            return loading.by_class(fleet=shares, followers=moved), cost, momentum

        def measure_and_step(carry: tuple) -> tuple:
            """Written so that `measure` appears once, since each copy of the costs must compile."""
            count, _, _, point = carry
            gap, curvature = measure(point[0])
            goes_on = (count < STEPS_PER_ROUND) & (gap > tolerance)
            n_steps = goes_on * _STEPS_BETWEEN_MEASURES
            point = jax.lax.fori_loop(0, n_steps, partial(step, curvature), point)
            return count + n_steps, goes_on, gap, point

        shares = self.insert(state, variables)["routes"]
        point = shares, jnp.zeros_like(shares), Momentum.at_rest(shares)
        first = 0, True, jnp.zeros((), shares.dtype), point
        *_, gap, point = jax.lax.while_loop(lambda carry: carry[1], measure_and_step, first)
        return state._replace(shares=point[0]), gap

    def adjoint(
        self, state: FollowerState, outputs: Variables, output_gradient: Variables, max_steps: int
    ) -> tuple[FollowerState, Array]:
        shifts, by_flows = self._shifts(state.shares, outputs), output_gradient["routes"]
        cost, transposed = jax.vjp(*self._costs_after_shift(outputs))
        # Taking off the costs changes nothing at an equilibrium, and cancels the error beside one.
        scaled, _ = self._linear_solver(
            lambda x: shifts.on_routes(transposed(shifts.on_arcs(x))[0]) + _RIDGE * x,
            shifts.on_routes(by_flows.arc[None] + by_flows.by_follower - cost),
            shifts.scaled(state.adjoint),
            tol=1e-6,
            atol=1e-12,
            maxiter=max_steps,
        )
        scaled = jnp.nan_to_num(scaled)
        return state._replace(adjoint=shifts.route_flow(scaled)), shifts.on_arcs(scaled)

    def response(
        self, state: FollowerState, outputs: Variables, residual_change: Array
    ) -> Variables:
        shifts = self._shifts(state.shares, outputs)
        _, cost_change = jax.linearize(*self._costs_after_shift(outputs))
        precision = jnp.finfo(state.shares.dtype).eps ** (2 / 3)

        def solve(route_cost: Array) -> Array:
            return self._linear_solver(
                lambda x: shifts.on_routes(cost_change(shifts.on_arcs(x))) + precision * x,
                route_cost,
                tol=precision,
                maxiter=_MOST_RESPONSE_STEPS,
            )[0]

        # The solve is linear, so this is the same as calling it, but JAX can transpose this.
        _, scaled = jax.jvp(solve, (0 * state.shares,), (-shifts.on_routes(residual_change),))
        return {"routes": shifts.route_flow(scaled) / (self.loading.route_demand + TINY)}

    def responding_outputs(self, outputs: Variables) -> Array:
        return outputs["routes"].by_follower

    @property
    def _linear_solver(self) -> Callable[..., tuple[Array, Any]]:
        """Conjugate gradients need a symmetric system."""
        return cg if self.separable and len(self.loading.follower_routes) == 1 else bicgstab

    def _shifts(self, shares: Array, outputs: Variables) -> _Shifts:
        loading, (flow, _, by_follower) = self.loading, outputs["routes"]
        in_use = loading.by_class(fleet=False, followers=shares > 1e-9)
        demand = jnp.where(in_use, loading.route_demand, 0.0)
        cost, rise = self.costs_and_rise(outputs, flow, by_follower)
        curvature = loading.curvature(rise, demand) + self._least_curvature(flow, cost)
        scale = jnp.sqrt(demand / curvature)
        return _Shifts(loading, scale, scale / jnp.sqrt(loading.pair.total(scale**2) + TINY))

    def _costs_after_shift(self, outputs: Variables) -> tuple[Callable[[Array], Array], Array]:
        """The perceived costs as a function of a shift in the followers' flows, and no shift."""
        flow, _, by_follower = outputs["routes"]

        def costs(shift: Array) -> Array:
            return self._costs(outputs, flow + shift.sum(0), by_follower + shift)

        return costs, jnp.zeros_like(by_follower)

    def _costs(self, others: Variables, flow: Array, by_follower: Array) -> Array:
        # An operator's next vehicle is automated, so it adds to the flow, and not to the drivers'.
        def arc_cost(flow: Array) -> Array:
            return self.arc_cost(others, flow, by_follower)

        return perceived_costs(arc_cost, self.loading.internalised, flow, by_follower)

    def costs_and_rise(self, others: Variables, flow: Array, by_follower: Array) -> tuple:
        """The perceived costs, and the most that any rises on each arc with one more vehicle."""
        more = jnp.ones_like(flow), jnp.full_like(by_follower, 1 / len(by_follower))
        cost, rise = jax.jvp(partial(self._costs, others), (flow, by_follower), more)
        return cost, jnp.abs(rise).max(0)

    def _least_curvature(self, flow: Array, cost: Array) -> Array:
        return 1e-7 * jnp.sum(flow * jnp.abs(cost[0])) / self.trips + TINY
