"""The two entry points: find a plan, and cost one."""

import platform
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from diffsignal.arrays import sum_by
from diffsignal.errors import InfeasibleError, InputError
from diffsignal.measure import measure
from diffsignal.plan import Plan, RouteFlows
from diffsignal.problem import Problem
from diffsignal.solution import Solution
from diffsignal.solvers.feasibility import cheapest_routes
from diffsignal.solvers.freezing import freeze
from diffsignal.solvers.search import Progress, Watch, search
from diffsignal.solvers.solver import Solver


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    progress: Callable[[Progress], None] = lambda _: None,
) -> Solution:
    """The best plan of a multi-start search.

    Raises `InfeasibleError` if the demand provably cannot fit. At the time limit or on Ctrl-C it
    returns the best so far, so check `feasible` and `converged`.
    """
    began, solver = time.perf_counter(), solver or Solver()
    deadline = began + (solver.time_limit_s or np.inf)
    plans = tuple(_checked(problem, plan) for plan in solver.initial_plans)
    held = plans[0] if plans else problem.plan()
    if "routes" in solver.freeze:
        held = held if held.flows else replace(held, flows=_equal_shares(problem))
        plans = tuple(replace(plan, flows=None) for plan in plans)
    frozen = freeze(problem, held, solver.freeze)
    with _interruptible() as interrupted:
        watch = Watch(lambda: interrupted.is_set() or time.perf_counter() > deadline, progress)
        starts = frozen.thaw(search(frozen.problem, solver.replace(initial_plans=plans), watch))

    order = starts.ranking()
    # Among equals, prefer a start that has converged.
    near = starts.objective_h[order] <= starts.objective_h[order[0]] * (1 + solver.tolerance)
    best = order[np.argmax(near & starts.converged[order])]
    plan = starts.plan(best)
    assert plan.flows is not None
    measures = measure(problem, plan.flows.on_arcs(problem.network.n_arcs), plan)
    converged, gap = bool(starts.converged[best]), float(starts.relative_gap[best])
    run = _run_record(began) | {"interrupted": interrupted.is_set()}
    return Solution(problem, plan, measures, converged, gap, solver, starts, run)


def evaluate(problem: Problem, plan: Plan, solver: Solver | None = None) -> Solution:
    """What a plan costs. Its route shares carry over to the problem's demand.

    A plan without routes gets the best ones for its timings. An overloaded plan is not an error:
    it has `feasible` false.
    """
    began, solver = time.perf_counter(), solver or Solver()
    plan = _checked(problem, plan)
    if plan.flows is None:
        routing = solver.replace(
            freeze=("splits", "cycles"), initial_plans=(plan,), starts=1, restarts=0
        )
        try:
            routed = solve(problem, routing)
        except InfeasibleError:
            routed = solve(problem.unlimited(), routing)
        plan = replace(plan, flows=routed.flows)
        return replace(routed, problem=problem, plan=plan, solver=solver, starts=None)

    flow = plan.flows.on_arcs(problem.network.n_arcs)
    measures = measure(problem, flow, plan)
    prices = np.maximum(measures.price, 0)
    cheapest = cheapest_routes(problem, prices)
    least = problem.network.demand.volume[cheapest.pair] @ cheapest.costs(prices)
    gap = max(float(1 - least / np.maximum(flow @ prices, 1e-30)), 0.0)
    return Solution(
        problem, plan, measures, gap <= solver.tolerance, gap, solver, None, _run_record(began)
    )


def _checked(problem: Problem, plan: Plan) -> Plan:
    """The plan, with its flows scaled to the problem's demand."""
    network = problem.network
    cycle_s, green_s = np.asarray(plan.cycle_s, float), np.asarray(plan.green_s, float)
    if cycle_s.shape != (len(network.junctions),) or green_s.shape != network.phase_junction.shape:
        raise InputError(
            f"A plan for this network needs {len(network.junctions)} cycles and "
            f"{len(network.phase_junction)} greens, not {cycle_s.size} and {green_s.size}."
        )
    if not all(np.all(np.isfinite(values) & (values > 0)) for values in (cycle_s, green_s)):
        raise InputError("A plan's cycles and greens must be positive, finite numbers.")
    if plan.flows is None:
        return Plan(cycle_s, green_s)
    routed = sum_by(plan.flows.routes.pair, plan.flows.total, network.n_pairs)
    for pair in np.flatnonzero(~(routed > 0))[:1]:
        raise InputError(f"The plan has no route with any flow for {network.pair_name(pair)}.")
    return Plan(cycle_s, green_s, plan.flows.scaled_to(network.demand.volume))


def _equal_shares(problem: Problem) -> RouteFlows:
    routes = problem.route_set
    equal = RouteFlows(routes, np.ones(len(routes)), np.zeros(len(routes)))
    return equal.scaled_to(problem.network.demand.volume)


def _run_record(began: float) -> dict[str, Any]:
    versions = {name: sys.modules[name].__version__ for name in ("jax", "optax", "numpy", "scipy")}
    return {
        "versions": versions
        | {"diffsignal": version("diffsignal"), "python": platform.python_version()},
        "device": jax.local_devices()[0].device_kind,
        "elapsed_s": {"solve": time.perf_counter() - began},
    }


@contextmanager
def _interruptible() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a request to stop after this round. A second one raises."""
    interrupted = threading.Event()
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return

    def request_stop(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, request_stop)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
