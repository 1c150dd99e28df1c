"""Today's programs and a plan, side by side in SUMO."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diffsignal.core.errors import GridlockError, InputError, some, warn
from diffsignal.network import DynamicPlan, Plan
from diffsignal.planning import Problem, Simulated
from diffsignal.planning.dynamic.demand import TimedDemand
from diffsignal.planning.dynamic.model_builder import ModelBuilder
from diffsignal.planning.dynamic.plans import assignment_of, fitted, mean_plan, plan_of, todays_plan
from diffsignal.planning.dynamic.run import Run as ModelRun
from diffsignal.planning.given_plans import checked
from diffsignal.planning.results.measure import measure_plan
from diffsignal.simulation.outputs import Run
from diffsignal.simulation.scenes import with_today
from diffsignal.simulation.simulator import Trial, simulator_for

# A plan that breaks down on one seed in five shows it on ten, nine times out of ten.
SEEDS = range(1, 11)
TODAY, RETIMED, REROUTED = "Today", "New programs", "New programs and routes"
EVEN_SPLITS = "Even splits"


def simulate(
    problem: Problem,
    plan: Plan | DynamicPlan,
    seeds: Iterable[int] = SEEDS,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Simulated]:
    """Simulate today's programs, the plan's programs, and its routes too if it changes them.

    Nothing is written into the scenario's folder.

    Args:
        problem: Its network is what is simulated.
        plan: The timings, and perhaps the routes.
        seeds: Each case runs once with each.
        progress: Called with the runs that are done, and their total.
    """
    if not (seeds := list(seeds)):
        raise InputError("Give at least one seed.")
    if problem.variables:
        warn(f"SUMO runs without the variables {some(problem.variables)}, except through routes.")
    baseline = TODAY if problem.knows_today else EVEN_SPLITS
    problem, plan = with_today(problem), fitted_plan(problem, plan)
    cases = {baseline: Trial(0), RETIMED: Trial(0, plan)}
    if mean_plan(plan).flows is not None and problem.routes != "given":
        cases[REROUTED] = Trial(0, plan, plan if isinstance(plan, DynamicPlan) else plan.flows)
    trials = [trial._replace(seed=seed) for trial in cases.values() for seed in seeds]
    done = itertools.count(1)
    with simulator_for(problem) as simulator:
        runs = iter(simulator.run(trials, lambda: progress(next(done), len(trials))))
    return [
        simulated(problem, label, trial, seeds, [next(runs) for _ in seeds])
        for label, trial in cases.items()
    ]


def fitted_plan(problem: Problem, plan: Plan | DynamicPlan) -> Plan | DynamicPlan:
    """The plan as it is simulated: checked, and with its flows scaled to the problem's demand."""
    if not problem.is_dynamic:
        return checked(problem, plan)
    demand = TimedDemand(problem)
    return plan_of(demand, *fitted(demand, plan))


def simulated(
    problem: Problem, label: str, trial: Trial, seeds: Sequence[int], runs: Sequence[Run]
) -> Simulated:
    """A case's runs, beside the model's signal delay and trip time."""
    delay_s, trip_time_s = (_dynamic_times_s if problem.is_dynamic else _static_times_s)(
        problem, trial
    )
    names = "delay_s", "trip_time_s", "arrived", "vehicles", "teleports"
    return Simulated(
        label,
        list(seeds),
        **{name: [getattr(run, name) for run in runs] for name in names},
        model_delay_s=delay_s,
        model_trip_time_s=trip_time_s,
    )


def _static_times_s(problem: Problem, trial: Any) -> tuple[float, float]:
    """The model's delay at signals, and its trip time, for each vehicle."""
    flows: Any = trial.flows or problem.current_plan().flows
    measures = measure_plan(problem, replace(trial.timings or problem.current_plan(), flows=flows))
    trips = float(flows.total.sum())
    delay_s = float(measures.group_flow @ measures.group_delay_s)
    return delay_s / trips, 3600 * measures.travel_time_h / trips


def _dynamic_times_s(problem: Problem, trial: Any) -> tuple[float, float]:
    """Likewise, with the waits in all queues. Both are infinite in gridlock."""
    builder = ModelBuilder(problem)
    timings, _ = fitted(builder.demand, trial.timings or todays_plan(builder.demand))
    flows: Any = trial.flows or problem.current_plan().flows
    assignment = assignment_of(builder.demand, flows)
    try:
        run = ModelRun(builder, timings, assignment).until_empty()
    except GridlockError:
        return np.inf, np.inf
    traffic, trips = run.figures.traffic, builder.demand.n_trips
    lost_s = traffic.total_travel_time - traffic.flow @ traffic.free_time_s
    return float(lost_s) / trips, float(traffic.total_travel_time) / trips
