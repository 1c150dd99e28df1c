"""A problem: a network, its limits, its route set and its objective."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from diffsignal.arrays import Bools, sum_by
from diffsignal.errors import InputError
from diffsignal.model.costs import DelayFunction, HcmDelay
from diffsignal.model.limits import Bounds, junction_bounds, timing_limits
from diffsignal.model.loading import Detours, Loading
from diffsignal.model.signals import Signals
from diffsignal.model.timing import TimingLimits
from diffsignal.model.traffic import Diversion, Model, Objective, Roads, generalised_cost
from diffsignal.network.roads import Demand, Network
from diffsignal.plan import Plan
from diffsignal.routes.enumeration import all_routes, efficient_routes
from diffsignal.routes.graph import Graph
from diffsignal.routes.routeset import RouteSet
from diffsignal.settings import CostWeights, RouteMethod, SignalLimits

# About the Highway Capacity Manual's delay for a minor turn that is at capacity for an hour.
_GIVE_WAY_DELAY_S = 120.0


@dataclass(frozen=True, eq=False)
class Problem:
    """What to optimise. Vary it with `dataclasses.replace`."""

    network: Network
    signals: SignalLimits = field(default_factory=SignalLimits)
    routes: RouteMethod = "generated"
    cost: CostWeights = field(default_factory=CostWeights)
    automated_share: float = 1.0
    """The rest are human drivers, who choose their own cheapest routes."""
    delay: DelayFunction | None = None
    """Replaces the HCM delay."""
    objective: Objective | None = None
    """Replaces the generalised cost."""
    frozen_bounds: list[Bounds] | None = field(default=None, repr=False, kw_only=True)
    """Internal: set by `Solver.freeze`, in place of what `signals` allows."""

    def __post_init__(self) -> None:
        if self.routes not in get_args(RouteMethod):
            raise InputError(f"routes must be one of {', '.join(get_args(RouteMethod))}.")
        if not 0 <= self.automated_share <= 1:
            raise InputError("automated_share must be from 0 to 1.")
        if self.routes == "given" and (self.network.given is None or self.automated_share < 1):
            raise InputError(
                "routes.method: given keeps the routes of a SUMO scenario, so it needs one, and "
                "an automated_share of 1. To keep a saved plan's routes, use solver.freeze."
            )
        if self.network.source:
            object.__setattr__(self, "signals", _suited_to_programs(self.signals, self.network))
        _ = self.limits  # Contradictory limits fail here, not in the middle of a run.

    @cached_property
    def bounds(self) -> list[Bounds]:
        return self.frozen_bounds or junction_bounds(self.network, self.signals)

    @cached_property
    def limits(self) -> TimingLimits:
        return timing_limits(self.network, self.bounds, self.signals.common_cycle)

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.network)

    @cached_property
    def route_set(self) -> RouteSet:
        """The routes known before solving. With generated routes, each pair's quickest."""
        if self.routes == "given" and self.network.given:
            return self.network.given.routes
        _, shortest = self.graph.shortest(self.network.free_time_s)
        if self.routes == "efficient":
            return efficient_routes(self.graph, shortest)
        return all_routes(self.graph, shortest) if self.routes == "all" else shortest

    @property
    def open_pairs(self) -> Bools:
        """The pairs that may use any route, not only those of `route_set`."""
        network = self.network
        count = network.n_free_pairs if self.routes == "generated" else network.demand.n_human
        return np.arange(network.n_pairs) < count

    @cached_property
    def roads(self) -> Roads:
        network, links = self.network, self.network.links
        congestible = (links.alpha > 0) & (links.free_time_s > 0)

        turns, n_turns = network.turns, network.n_arcs - network.n_links
        gaps = np.full(n_turns, np.inf) if turns.capacity is None else turns.capacity
        yields = np.isfinite(gaps)
        turn_alpha = yields * _GIVE_WAY_DELAY_S / np.where(yields, turns.time_s, 1.0)
        beta = np.append(np.where(congestible, links.beta, 4.0), np.full(n_turns, 4.0))
        charge_s = self.cost.toll_weight * links.toll + self.cost.distance_weight * links.length
        return Roads(
            network.free_time_s,
            np.append(np.where(congestible, links.capacity, 1.0), np.where(yields, gaps, 1.0)),
            np.append(np.where(congestible, links.alpha, 0.0), turn_alpha),
            None if np.all(beta == 4) else beta,
            np.append(charge_s, np.zeros(n_turns)),
        )

    @cached_property
    def _diversion(self) -> Diversion | None:
        network, links = self.network, self.network.links
        if network.given is None or not self.cost.diversion_weight or self.automated_share == 0:
            return None
        weight = self.cost.diversion_weight * links.free_time_s / links.capacity
        today = network.given.on_arcs(network.n_arcs)
        return Diversion(today, np.pad(weight, (0, network.n_arcs - network.n_links)))

    @cached_property
    def lane_groups(self) -> Signals:
        delay = self.delay or HcmDelay(self.signals.period_h)
        return Signals.of(self.network, self.limits.exists.shape[0], delay)

    @cached_property
    def without_routes(self) -> Model:
        """The model for callers that bring their own arc flows."""
        empty = RouteSet.of([], [])
        nobody = Demand(empty.pair, empty.pair, np.zeros(0))
        nothing = Detours(empty, nobody, np.zeros(0), self.network.n_arcs)
        return self.model(nothing.padded(nothing.shape))

    def model(self, loading: Loading | None = None) -> Model:
        """The problem as a pytree of pure functions, by default over `route_set`.

        Its routes are those of `route_set`, in order, whose pair has more than one.
        """
        network, limit = self.network, self.signals.max_saturation
        if loading is None:
            quickest = -self.route_set.costs(network.free_time_s)
            detours = Detours(self.route_set, network.demand, quickest, network.n_arcs)
            loading = detours.padded(detours.shape)
        return Model(
            self.roads,
            self.lane_groups,
            self.limits,
            loading,
            np.asarray(network.demand.volume.sum()),
            np.asarray(limit, float) if limit is not None and network.groups else None,
            self._diversion,
            self.objective or generalised_cost,
        )

    def current_plan(self) -> Plan:
        """The timings that the network's own programs run, and its own routes if it has any."""
        network = self.network
        if network.source is None:
            raise InputError("This network has no signal programs of its own.")
        green_s = np.array(
            [p.current_green_s for own in network.junctions for p in own.phases], float
        )
        cycle_s = sum_by(network.phase_junction, green_s, len(network.junctions))
        return Plan(cycle_s + [own.fixed_s for own in network.junctions], green_s, network.given)

    def unlimited(self) -> "Problem":
        """This problem without the saturation limit."""
        return replace(self, signals=self.signals.replace(max_saturation=None))

    def plan(self, green_share: ArrayLike = 0.5, cycle_s: ArrayLike | None = None) -> Plan:
        """Timings from phase 1's share of the green and the cycle, for all junctions or for each.

        The other phases share the rest equally. The cycle defaults to the middle of its range.
        """
        junction = self.network.phase_junction
        size = len(self.bounds)
        middle = [(own.shortest_s + own.longest_s) / 2 for own in self.bounds]
        cycle = np.broadcast_to(np.asarray(middle if cycle_s is None else cycle_s, float), size)
        first = np.broadcast_to(np.asarray(green_share, float), size)[junction]
        others = np.bincount(junction, minlength=size)[junction] - 1
        share = np.where(np.diff(junction, prepend=-1), first, (1 - first) / np.maximum(others, 1))
        green_s = np.where(others, share, 1.0) * (cycle - np.asarray(self.limits.lost_s))[junction]
        return Plan(cycle.copy(), green_s)


def _suited_to_programs(limits: SignalLimits, network: Network) -> SignalLimits:
    """The limits, with other defaults for those that were not set.

    Real junctions may be overloaded or run long cycles today, and still deserve a plan.
    """
    assert network.source is not None
    today_s = [
        (own.fixed_s or 0) + sum(phase.current_green_s or 0 for phase in own.phases)
        for own in network.junctions
    ]
    defaults = {
        "cycle_s": (limits.cycle_s[0], max([limits.cycle_s[1], *today_s])),
        "green_share": (0.01, 0.99),
        "max_saturation": None,
        "period_h": round(network.source.period_h, 6),
    }
    return limits.replace(**{k: v for k, v in defaults.items() if k not in limits.model_fields_set})
