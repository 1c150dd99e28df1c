"""Freezing as a change of problem: tighter limits on timings, and fixed routes in the demand."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from diffsignal.arrays import Ints
from diffsignal.model.limits import frozen
from diffsignal.network.roads import Demand
from diffsignal.plan import Plan, RouteFlows
from diffsignal.problem import Problem
from diffsignal.routes.routeset import RouteSet
from diffsignal.solution import StartResults


@dataclass(frozen=True)
class Frozen:
    """A problem in which the frozen parts cannot move, and the way back to the original."""

    problem: Problem
    original_pair: Ints | None = None

    def thaw(self, results: StartResults) -> StartResults:
        if self.original_pair is None:
            return results
        routes = replace(results.routes, pair=self.original_pair[results.routes.pair])
        merged, position = RouteSet.of([], []).extended(routes)
        merge = csr_array((np.ones(len(routes)), (np.arange(len(routes)), position)))
        return replace(
            results, routes=merged, automated=results.automated @ merge, human=results.human @ merge
        )


def freeze(problem: Problem, plan: Plan, parts: Collection[str]) -> Frozen:
    """Hold the named parts at the plan's values. To hold routes, the plan must have them."""
    if "splits" in parts or "cycles" in parts:
        junction = problem.network.phase_junction
        bounds = [
            frozen(own, plan.green_s[junction == j], float(plan.cycle_s[j]), parts)
            for j, own in enumerate(problem.bounds)
        ]
        common = problem.signals.common_cycle and "cycles" not in parts
        signals = problem.signals.replace(common_cycle=common)
        problem = replace(problem, signals=signals, frozen_bounds=bounds)
    if "routes" not in parts:
        return Frozen(problem)
    assert plan.flows is not None
    return _with_fixed_routes(problem, plan.flows)


def _with_fixed_routes(problem: Problem, flows: RouteFlows) -> Frozen:
    network, demand = problem.network, problem.network.demand
    held = flows.take(np.flatnonzero(flows.total))
    pair = held.routes.pair
    fixed = replace(held.routes, pair=np.arange(len(pair)))
    demand = Demand(demand.origin[pair], demand.destination[pair], held.total, 0.0, fixed)
    return Frozen(
        replace(problem, network=replace(network, demand=demand), routes="generated"), pair
    )
