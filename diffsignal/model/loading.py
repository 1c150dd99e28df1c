"""From route shares to arc flows.

Each pair's demand is preloaded on one reference route, and every other route is stored as its
detour: the arcs that it adds to and removes from the reference. A pair with one route then costs
nothing, and on a city thousands of pairs share each detour.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from diffsignal.arrays import Floats, Ints, argmin_by
from diffsignal.model.index import Index
from diffsignal.model.types import Array
from diffsignal.network.roads import Demand
from diffsignal.routes.routeset import RouteSet


class Loading(eqx.Module):
    """The routes of the pairs that have a choice. Padding belongs to a pair with no demand."""

    preload: Float[Array, " arc"]
    demand: Float[Array, " route"]
    pair: Index
    detour: Index
    entry_detour: Index
    entry_arc: Index
    entry_sign: Float[Array, " entry"]
    human: Float[Array, " route"] | None
    """1 where human drivers choose the route's share, else 0. None if nobody does."""
    human_preload: Float[Array, " arc"] | None

    def by_class(self, human: Array | float, automated: Array | float) -> Float[Array, " route"]:
        return automated if self.human is None else jnp.where(self.human > 0, human, automated)

    def flows(self, shares: Float[Array, " route"]) -> Float[Array, " arc"]:
        return self.preload + self.shift(self.demand * shares)

    def human_flows(self, shares: Float[Array, " route"]) -> Float[Array, " arc"]:
        return self.human_preload + self.shift(self.human * self.demand * shares)

    def shift(self, route_flow: Float[Array, " route"]) -> Float[Array, " arc"]:
        """The change in arc flows when `route_flow` leaves the reference routes."""
        return self._spread(route_flow, self.entry_sign)

    def extra_costs(self, arc_cost: Float[Array, " arc"]) -> Float[Array, " route"]:
        """What each route costs above its pair's reference: the transpose of `shift`."""
        return self._collect(arc_cost, self.entry_sign)

    def above_cheapest(self, arc_cost: Float[Array, " arc"]) -> Float[Array, " route"]:
        extra = self.extra_costs(arc_cost)
        return extra - self.pair.gather(self.pair.min(extra))

    def stiffness(
        self, arc_slope: Float[Array, " arc"], moving: Float[Array, " route"]
    ) -> Float[Array, " route"]:
        """A bound on how fast each route's cost rises with its share, as `moving` flows all move.

        By Cauchy-Schwarz, this diagonal dominates the Hessian on the moving routes.
        """
        touches = jnp.abs(self.entry_sign)
        return self._collect(arc_slope * self._spread(moving, touches), touches)

    def _spread(self, per_route: Array, weight: Array) -> Array:
        return self.entry_arc.sum(weight * self.entry_detour.gather(self.detour.sum(per_route)))

    def _collect(self, per_arc: Array, weight: Array) -> Array:
        return self.detour.gather(self.entry_detour.sum(weight * self.entry_arc.gather(per_arc)))


class Shape(NamedTuple):
    """The array sizes of a `Loading`, on which compiled code depends."""

    routes: int
    pairs: int
    detours: int
    entries: int

    def holds(self, other: "Shape") -> bool:
        return all(mine >= theirs for mine, theirs in zip(self, other, strict=True))


class Detours:
    """The host-side layout of a route set, from which padded `Loading`s are made."""

    def __init__(self, routes: RouteSet, demand: Demand, preference: Floats, n_arcs: int) -> None:
        """Each pair's reference is its route of highest `preference`."""
        self._n_arcs, volume = n_arcs, demand.volume
        reference = argmin_by(routes.pair, -preference, len(volume))
        self._preload = routes.take(reference).load(volume, n_arcs)
        humans = reference[: demand.n_human]
        self._human_preload = routes.take(humans).load(volume[: len(humans)], n_arcs)
        has_choice = np.bincount(routes.pair)[routes.pair] > 1
        self.choices: Ints = np.flatnonzero(has_choice)
        """The routes that the loading holds, in its order."""
        pair = routes.pair[self.choices]
        self._demand = volume[pair]
        self._human = (pair < demand.n_human) * 1.0 if demand.n_human else None
        pairs, self._pair = np.unique(pair, return_inverse=True)
        change = routes.fingerprints[self.choices] - routes.fingerprints[reference[pair]]
        _, example, self._detour = np.unique(change, return_index=True, return_inverse=True)
        taken = routes.take(self.choices[example]).incidence(n_arcs)
        self._entries = (taken - routes.take(reference[pair[example]]).incidence(n_arcs)).tocoo()
        self.shape = Shape(len(pair), len(pairs) + 1, len(example) + 1, self._entries.nnz)

    def padded(self, shape: Shape) -> Loading:
        def pad(values: np.ndarray, length: int, filler: int) -> np.ndarray:
            return np.pad(values, (0, length - len(values)), constant_values=filler)

        def index(target: Ints, length: int, size: int) -> Index:
            return Index.of(pad(target, length, size - 1), size, may_vanish=False)

        entries = self._entries
        return Loading(
            self._preload,
            pad(self._demand, shape.routes, 0),
            index(self._pair, shape.routes, shape.pairs),
            index(self._detour, shape.routes, shape.detours),
            index(entries.row, shape.entries, shape.detours),
            index(entries.col, shape.entries, self._n_arcs),
            pad(entries.data, shape.entries, 0),
            None if self._human is None else pad(self._human, shape.routes, 0),
            None if self._human is None else self._human_preload,
        )
