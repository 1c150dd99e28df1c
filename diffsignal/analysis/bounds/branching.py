"""Branch and bound on the junctions' timings, by Lagrangian relaxation (Geoffrion, 1974)."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diffsignal.analysis.bounds.arcs import derivatives, respond
from diffsignal.analysis.bounds.ascent import Ascent, Point
from diffsignal.analysis.bounds.junctions import Boxes, Junctions
from diffsignal.config.settings import CostWeights
from diffsignal.core.arrays import Floats, min_by, sum_by
from diffsignal.core.errors import InputError
from diffsignal.core.interrupts import Stop, stopping_after
from diffsignal.models.static.builders.lane_groups import usage_matrix
from diffsignal.network import Plan, RouteFlows, RouteSet
from diffsignal.planning import Bound, Problem, Solution, Solver
from diffsignal.planning.results.measure import measure_plan
from diffsignal.planning.solve import solve

_ROUNDING = 1e-10  # The share taken off every bound, to allow for floating-point rounding.
_COOLING = 3  # Each stage of the ascent divides the smoothing by this.
_MOST_STAGES = 40


def prove(
    solution: Solution,
    gap: float = 1e-4,
    time_limit_s: float | None = 60,
    progress: Callable[[Bound], None] = lambda _: None,
) -> Solution:
    """The solution with a proven `bound`, and with a better plan if one turns up.

    Args:
        solution: A feasible plan, under the default link cost, delay and objective.
        gap: The bound is raised until the plan is within this share of it.
        time_limit_s: The search also ends after this long. The bound holds whenever it stops.
        progress: Called with the bound after each node.
    """
    check_provable(solution.problem)
    if not (gap > 0 and solution.feasible):
        raise InputError("A bound needs a gap above 0, and a feasible plan to measure.")
    if not Junctions(solution.problem).contain(solution.plan):
        raise InputError("The plan's timings break the limits, so no bound within them applies.")
    if _leaves_the_listed_routes(solution):
        raise InputError("The plan uses routes that are not listed, so no bound over them applies.")
    with stopping_after(time_limit_s) as stop:
        tree = _Tree(solution, gap, stop)
        while not tree.is_closed and not stop():
            tree.grow()
            progress(tree.bound)
    interrupted = stop.interrupted or solution.run.get("interrupted", False)
    return replace(tree.best, bound=tree.bound, run={**solution.run, "interrupted": interrupted})


def check_provable(problem: Problem) -> None:
    """Refuse any cost that the proof does not cover."""
    problem.check_static("bound.gap or prove")
    cost, usual = problem.cost, CostWeights()
    keys = "link", "link_parameters", "delay", "delay_parameters", "stop_weight", "co2_weight"
    changed = [f"a {role} of your own" for role in problem.swapped]
    for key in keys:
        if getattr(cost, key) != getattr(usual, key):
            changed.append(f"cost.{key}={getattr(cost, key)}")
    # The junctions of real programs count as causing no delay, which platoons cannot undercut.
    if problem.coordinated and (
        problem.signals.coordinate != "auto" or len(Junctions(problem).numbers)
    ):
        changed.append("coordinated signals")
    others = {
        "signals.one_plan": problem.signals.one_plan,
        "fleet.max_detour": problem.max_detour,
        "fleet.operators": problem.operators,
        "fleet.headway_ratio": problem.has_headways,
        "variables of your own": problem.variables,
        "network.calibration": problem.network.calibration,
    }
    changed += [key for key, value in others.items() if value]
    if changed:
        raise InputError(
            f"There is no bound with {' and '.join(changed)}: the proof rests on the shape of the "
            "BPR curve and the HCM delay, and covers only the time, tolls and distance of one "
            "period, with a fleet that may take any route."
        )


def _leaves_the_listed_routes(solution: Solution) -> bool:
    problem = solution.problem
    if problem.routes not in ("efficient", "all") or problem.automated_share < 1:
        return False
    return len(problem.route_set.extended(solution.flows.used().routes)[0]) > len(problem.route_set)


class _Node(NamedTuple):
    lower: float
    """A bound, in vehicle-seconds, on every plan with timings in `region`."""
    number: int
    region: Boxes
    price: Floats
    plain_flow: Floats


class _Tree:
    """The open nodes' regions, and those already closed, always cover every allowed timing."""

    def __init__(self, solution: Solution, gap: float, stop: Stop) -> None:
        self.best, self._gap, self._stop = solution, gap, stop
        self._problem = problem = solution.problem
        self._volume = problem.network.demand.volume
        if problem.automated_share < 1:
            # Whatever human drivers do, a fully automated fleet on any routes could do too.
            self._problem = replace(problem, automated_share=1.0, routes="generated")
        self._junctions = Junctions(self._problem)
        self._routes = self._problem.route_set.extended(solution.flows.routes)[0]
        if problem.routes == "given":
            self._problem = replace(problem, routes="generated")
            self._routes = solution.flows.routes
        self._weakened = _weakness(solution, self._junctions)
        price = np.maximum(solution.measures.marginal_cost_s, 0)
        if solution.limit_price is not None:
            price = price + usage_matrix(problem.lane_groups).T @ solution.limit_price
        free_flow = self._routing(problem.roads.free_time_s + problem.roads.charge_s)[0]
        flow = solution.measures.flow[self._junctions.plain_arcs]
        self._open = [_Node(free_flow, 0, self._junctions.whole, price, flow)]
        self._closed_lower = np.inf
        self._numbers = itertools.count(1)
        self._grown = 0

    @property
    def bound(self) -> Bound:
        lower = min([self._closed_lower, *(node.lower for node in self._open[:1])])
        lower_h = lower * (1 - _ROUNDING) / 3600
        if not lower_h <= self.best.objective_h:
            raise RuntimeError(
                f"The lower bound of {lower_h:.10g} h is above a known plan's "
                f"{self.best.objective_h:.10g} h. Unless that plan breaks a limit, the proof is "
                "at fault: please report it."
            )
        gap = self.best.objective_h / lower_h - 1 if lower_h > 0 else np.inf
        listed = {"efficient": "the efficient routes", "all": "all simple routes"}
        routes = listed.get(self._problem.routes, "all routes")
        charged = self._problem.roads.charge_s.any()
        objective = "generalised cost" if charged else "total travel time"
        return Bound(lower_h, gap, routes, objective, self._grown, self._weakened)

    @property
    def is_closed(self) -> bool:
        # Branching cannot win back what a weaker bound has left out.
        return not self._open or self.bound.gap <= self._gap or bool(self._weakened and self._grown)

    @property
    def _upper(self) -> float:
        return 3600 * self.best.objective_h

    @property
    def _enough(self) -> float:
        return self._upper / (1 + self._gap) * (1 + 2 * _ROUNDING)

    def grow(self) -> None:
        node, junctions = heapq.heappop(self._open), self._junctions
        self._grown += 1
        ascent, point = self._ascend(node)
        size = len(node.region.junction)
        seen = min_by(ascent.grid.junction, point.grid_value, size)
        others = self._routing(point.price)[0]
        others += respond(junctions.plain, point.price[junctions.plain_arcs]).lower.sum()
        # Be exact only where it decides whether the node closes.
        margin = others + seen.sum() - self._enough
        slack = max(0.8 * margin if margin > 0 else -0.15 * margin, 0.02 * self._gap * self._upper)
        slack /= max(size, 1)
        at_junctions = junctions.certify(node.region, point.price, seen, slack, self._stop)
        lower = max(node.lower, float(others + at_junctions.sum()))

        flows = self._flows(ascent, point)
        if lower < self._enough and not self._stop():
            self._try_plan(_mean_timing(ascent.grid, point, size), flows)
        if lower >= self._enough or not size:
            self._closed_lower = min(self._closed_lower, lower)
            return
        for region in self._branch(node.region, ascent.grid, point, flows, at_junctions):
            child = _Node(lower, next(self._numbers), region, point.price, point.plain_flow)
            heapq.heappush(self._open, child)

    def _routing(self, price: Floats) -> tuple[float, RouteSet]:
        """What the demand pays on its cheapest allowed routes, and those routes."""
        routes = self._problem.cheapest_routes(price)
        return float(self._volume[routes.pair] @ routes.costs(price)), routes

    def _ascend(self, node: _Node) -> tuple[Ascent, Point]:
        """Maximise the dual with ever less smoothing, until the node closes or plainly will not."""
        ascent = Ascent(self._problem, self._junctions, node.region, self._routes)
        finest = 0.1 * self._gap * self._upper
        smoothing_s = max(min(self._upper - node.lower, 0.01 * self._upper), finest)
        price, flow = node.price, node.plain_flow
        for _ in range(_MOST_STAGES):
            point = ascent.at(price, flow, smoothing_s)
            point = ascent.maximise(point, smoothing_s, self._upper, self._stop)
            price, flow, routes = point.price, point.plain_flow, ascent.routes
            paid, cheapest = self._routing(price)
            least_known = min_by(routes.pair, routes.costs(price), len(self._volume))
            missed = float(self._volume @ least_known) - paid
            if missed > 0.01 * smoothing_s:
                self._routes = routes.extended(cheapest)[0]
            estimate = point.value - missed
            closes = estimate > self._enough + finest
            decided = smoothing_s <= max(finest, 0.15 * (self._enough - estimate))
            if self._stop() or closes or (decided and missed < 0.3 * smoothing_s):
                break
            if missed < smoothing_s and not decided:
                smoothing_s = max(smoothing_s / _COOLING, finest)
            if self._routes is not routes:
                ascent = Ascent(self._problem, self._junctions, node.region, self._routes)
        else:
            point = ascent.at(price, flow, smoothing_s)
        return ascent, point

    def _flows(self, ascent: Ascent, point: Point) -> RouteFlows:
        flow = self._volume[ascent.routes.pair] * point.route_weight
        used = np.flatnonzero(point.route_weight > 1e-4)
        return RouteFlows(ascent.routes, flow, 0 * flow).take(used)

    def _try_plan(self, timings: Boxes, flows: RouteFlows) -> None:
        """Solve from the relaxed plan if it already beats the best, and now and then regardless."""
        best, problem, solver = self.best, self.best.problem, self.best.solver
        if self._weakened:
            return
        share, cycle_s = timings.share[:, 0], timings.cycle_s[:, 0]
        green_s = (cycle_s - self._junctions.lost_s)[:, None] * np.stack([share, 1 - share], 1)
        plan = Plan(cycle_s, green_s.ravel(), flows.scaled_to(self._volume))
        cost_h = measure_plan(problem, plan).objective_h
        if cost_h < best.objective_h * (1 - 1e-5) or self._grown in (1, 16, 256, 4096):
            limit_s = max(self._stop.remaining_s, 0.01)
            local = Solver(
                starts=1, initial_plans=(plan,), tolerance=solver.tolerance, time_limit_s=limit_s
            )
            found = solve(problem, local)
            if found.feasible and found.objective_h < best.objective_h * (1 - 1e-7):
                self.best = replace(found, solver=solver, starts=best.starts, run=best.run)

    def _branch(
        self, region: Boxes, grid: Boxes, point: Point, flows: RouteFlows, lower: Floats
    ) -> tuple[Boxes, Boxes]:
        """Cut the junction that loses most when its mix of timings is replaced by their mean."""
        junctions, size = self._junctions, len(lower)
        middle = _mean_timing(grid, point, size)
        approach, box, arcs = junctions.approaches(middle)
        flow = flows.on_arcs(len(point.price))[arcs]
        net_cost = derivatives(approach, flow)[0] - point.price[arcs] * flow
        j = int(np.argmax(sum_by(box, net_cost, size) - lower))
        rows = grid.junction == j
        weight = point.grid_weight[rows]

        def spread(values: Floats, ends: Floats) -> Floats:
            mean = weight @ values[rows, 0]
            deviation = np.sqrt(weight @ (values[rows, 0] - mean) ** 2) + 0.05 * np.ptp(ends)
            return np.array([mean, mean + deviation])

        share = spread(grid.share, region.share[j])
        cycle_s = spread(grid.cycle_s, region.cycle_s[j])
        by_cycle = junctions.cycle_span(np.array([j]), *cycle_s[:, None])[0] > np.ptp(share)
        low, high = region.cycle_s[j] if by_cycle else region.share[j]
        wanted = cycle_s[0] if by_cycle else share[0]
        at = np.clip(wanted, low + 0.2 * (high - low), high - 0.2 * (high - low))
        return region.cut(np.array([j]), np.array([by_cycle]), np.array([at]))


def _mean_timing(grid: Boxes, point: Point, size: int) -> Boxes:
    share = sum_by(grid.junction, point.grid_weight * grid.share[:, 0], size)
    cycle_s = sum_by(grid.junction, point.grid_weight * grid.cycle_s[:, 0], size)
    return Boxes.points(np.arange(size), share, cycle_s)


def _weakness(solution: Solution, junctions: Junctions) -> str | None:
    """What the bound leaves out, if that keeps it from closing."""
    problem = solution.problem
    left_out = len(problem.network.junctions) - len(junctions.numbers)
    partly_routed = problem.automated_share < 1 or problem.routes == "given"
    reasons = {
        f"it ignores delay at {left_out:,} junctions that are not plain two-phase": left_out,
        "it lets the operator route every vehicle": partly_routed,
        "it ignores the common cycle": problem.signals.common_cycle and len(junctions.numbers) > 1,
        "it ignores the freeze": solution.solver.freeze,
    }
    return "; ".join(reason for reason, applies in reasons.items() if applies) or None
