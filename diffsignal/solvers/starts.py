"""Where the descents begin."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diffsignal.arrays import Floats, sum_by
from diffsignal.model.limits import seconds_of, timing_of
from diffsignal.model.timing import TimingLimits
from diffsignal.plan import Plan, RouteFlows
from diffsignal.problem import Problem
from diffsignal.solvers.pool import Pool

N_FIXED_STARTS = 5
"""The paper's base start and its four distant ones."""


class Starts(NamedTuple):
    """A row for each start. Weights and cycles outside the limits are moved onto them."""

    shares: Floats
    green_ratio: Floats
    frequency: Floats

    @staticmethod
    def join(parts: Sequence["Starts"], pool: Pool) -> "Starts":
        parts = [part._replace(shares=pool.widened(part.shares)) for part in parts]
        return Starts(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def default_count(problem: Problem) -> int:
    """Hundreds on a test network and a handful on a city, for about the same effort."""
    network, humans = problem.network, problem.network.demand.n_human
    mixed = 0 < humans < network.n_free_pairs
    if not (network.junctions or mixed):
        return 1  # Routing alone is convex.
    size = len(problem.route_set.arcs) + 10 * problem.network.n_arcs
    count = int(np.clip(2 ** np.floor(np.log2(2e6 / size)), 2, 256))
    return max(count // 8, 2) if humans else count


def leading_the_drivers(optimum: RouteFlows, arc_cost: Floats, share: float) -> RouteFlows:
    """The same flows, with the fleet on each pair's slowest routes, which drivers would leave."""
    flows = optimum.take(np.lexsort((-optimum.routes.costs(arc_cost), optimum.routes.pair)))
    pair, total = flows.routes.pair, flows.total
    volume = np.bincount(pair, total)
    on_slower = np.cumsum(total) - total - (np.cumsum(volume) - volume)[pair]
    automated = np.clip(share * volume[pair] - on_slower, 0, total)
    return RouteFlows(flows.routes, automated, total - automated)


def base_plan(problem: Problem) -> Plan:
    """The timings of the base start: the middle cycle, with the spare green shared equally."""
    limits = problem.limits
    frequency = 2 / (1 / np.asarray(limits.corners)[[0, -1]]).sum(0, keepdims=True)
    ratios = green_ratios(limits, np.ones((1, *limits.exists.shape)), frequency)
    cycle_s, green_s = seconds_of(ratios, frequency, limits)
    return Plan(cycle_s[0], green_s[0])


def from_plans(plans: Sequence[Plan], pool: Pool) -> Starts:
    limits = pool.problem.limits
    plans = [replace(plan, flows=plan.flows and plan.flows.used()) for plan in plans]
    positions = [pool.add(plan.flows.routes) if plan.flows else None for plan in plans]
    weights = np.ones((len(plans), len(pool.routes)))
    for row, (plan, position) in enumerate(zip(plans, positions, strict=True)):
        if plan.flows and position is not None:
            weights[row] = sum_by(position, plan.flows.total, len(pool.routes))
    timings = [timing_of(plan, limits) for plan in plans]
    frequency = np.array([timing.frequency for timing in timings])
    if frequency.shape[1] != limits.corners.shape[1]:
        frequency = frequency.mean(1, keepdims=True)
    return Starts(pool.normalised(weights), np.array([t.green_ratio for t in timings]), frequency)


def generated(numbers: range, pool: Pool, random: np.random.Generator) -> Starts:
    """Start 0 is the paper's base, and 1 to 4 its distant starts. Later ones have random timings,
    with equal route shares as in the paper if odd, and random ones if even.
    """
    limits, size = pool.problem.limits, len(numbers)
    n_phases, n_junctions = limits.exists.shape
    weights = random.exponential(size=(size, n_phases, n_junctions))
    position = random.uniform(size=(size, limits.corners.shape[1]))
    routes = random.exponential(size=(size, len(pool.routes)))
    first, even = (np.arange(n_phases) == 0)[:, None], np.arange(1, n_junctions + 1) % 2 == 0
    fixed = [True, ~first, first, first != even[None], first == even[None]]
    for row, number in enumerate(numbers):
        if number < N_FIXED_STARTS:
            weights[row], position[row] = fixed[number], 0.5
        if number < N_FIXED_STARTS or number % 2:
            routes[row] = 1
    shortest, longest = 1 / np.asarray(limits.corners)[[-1, 0]]
    frequency = 1 / (shortest + position * (longest - shortest))
    return Starts(pool.normalised(routes), green_ratios(limits, weights, frequency), frequency)


def green_ratios(limits: TimingLimits, weights: Floats, frequency: Floats) -> Floats:
    """Each phase's minimum, and the spare green in proportion to `weights`."""
    weights = (weights + 1e-30) * np.asarray(limits.exists)
    weights /= np.maximum(weights.sum(1, keepdims=True), 1e-30)
    available = (1 - np.asarray(limits.lost_s) * frequency)[:, None]
    by_time = np.asarray(limits.min_green_s) * frequency[:, None]
    floor = np.maximum(by_time, np.asarray(limits.min_share) * available)
    return floor + weights * (available - floor.sum(1, keepdims=True))
