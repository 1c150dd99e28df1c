"""The problem that the search really sees, and the way back.

Each pair's automated and human traffic become pairs of their own. Frozen routes become fixed ones,
and frozen timings tighter limits. So the search needs no notion of a fleet or a freeze.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from diffsignal.arrays import Ints, lookup, sum_by
from diffsignal.model.limits import frozen
from diffsignal.network.roads import Demand
from diffsignal.plan import Plan, RouteFlows
from diffsignal.problem import Problem
from diffsignal.routes.routeset import RouteSet
from diffsignal.solution import StartResults


@dataclass(frozen=True)
class Reduction:
    problem: Problem
    original_pair: Ints | None = None
    """For each of this problem's pairs. None if they are the same."""

    def reduce(self, plan: Plan) -> Plan:
        if self.original_pair is None or plan.flows is None:
            return plan
        network, flows = self.problem.network, plan.flows
        demand, free = network.demand, np.arange(network.n_free_pairs)
        parts, weights = [demand.fixed], [demand.volume[demand.fixed.pair]]
        for rows, own in (
            (free[demand.n_human :], flows.automated),
            (free[: demand.n_human], flows.human),
        ):
            found = lookup(self.original_pair[rows], flows.routes.pair)
            # A class that the plan lacks begins on the other class's routes.
            present = sum_by(flows.routes.pair, own, self.original_pair.max() + 1) > 0
            weight = np.where(present[flows.routes.pair], own, flows.total)
            routes = np.flatnonzero((found >= 0) & (weight > 0))
            weights.append(weight[routes])
            parts.append(replace(flows.routes.take(routes), pair=rows[found[routes]]))
        weight = np.concatenate(weights)
        return replace(plan, flows=RouteFlows(RouteSet.join(parts), weight, 0 * weight))

    def restore(self, results: StartResults) -> StartResults:
        if self.original_pair is None:
            return results
        pair = results.routes.pair
        routes, position = RouteSet.of([], []).extended(
            replace(results.routes, pair=self.original_pair[pair])
        )
        is_human = pair < self.problem.network.demand.n_human
        automated, human = (
            results.automated @ csr_array((own * 1.0, (np.arange(len(pair)), position)))
            for own in (~is_human, is_human)
        )
        return replace(results, routes=routes, automated=automated, human=human)


def reduce_problem(problem: Problem, held: Plan, freeze: Collection[str]) -> Reduction:
    """The parts named in `freeze` keep the values of the plan `held`."""
    if "splits" in freeze or "cycles" in freeze:
        junction = problem.network.phase_junction
        bounds = [
            frozen(own, held.green_s[junction == j], float(held.cycle_s[j]), freeze)
            for j, own in enumerate(problem.bounds)
        ]
        common = problem.signals.common_cycle and "cycles" not in freeze
        signals = problem.signals.replace(common_cycle=common)
        problem = replace(problem, signals=signals, frozen_bounds=bounds)
    if problem.automated_share == 1 and "routes" not in freeze:
        return Reduction(problem)

    network, demand, share = problem.network, problem.network.demand, problem.automated_share
    free = np.arange(network.n_free_pairs)
    humans = free if share < 1 else free[:0]
    steered = free if share > 0 and "routes" not in freeze else free[:0]
    fixed, fixed_volume = demand.fixed, demand.volume[demand.fixed.pair]
    if share > 0 and "routes" in freeze:
        assert held.flows is not None
        flows = held.flows.of_fleet().scaled_to(share * demand.volume)
        flows = flows.take(np.flatnonzero((flows.total > 0) & (flows.routes.pair < len(free))))
        fixed, fixed_volume = (
            RouteSet.join([fixed, flows.routes]),
            np.append(fixed_volume, flows.total),
        )
    pair = np.concatenate([humans, steered, fixed.pair])
    volumes = (1 - share) * demand.volume[humans], share * demand.volume[steered], fixed_volume
    demand = Demand(
        demand.origin[pair],
        demand.destination[pair],
        np.concatenate(volumes),
        fixed=replace(fixed, pair=np.arange(len(pair) - len(fixed), len(pair))),
        n_human=len(humans),
    )
    routes = problem.routes if len(steered) else "generated"
    return Reduction(replace(problem, network=replace(network, demand=demand), routes=routes), pair)
