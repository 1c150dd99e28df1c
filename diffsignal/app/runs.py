"""From a config to a problem, a solver and a solution."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from diffsignal.analysis.bounds.branching import check_provable, prove
from diffsignal.analysis.comparison import before_and_after, compare
from diffsignal.config.schema import Config
from diffsignal.core.errors import InputError, InputWarning, warn
from diffsignal.io.inputs import PLAN_TABLES, tables_at
from diffsignal.io.networks import FORMATS, load_network
from diffsignal.io.plans import load_plan, load_timings
from diffsignal.io.run_folders import check_whole
from diffsignal.io.saved_config import problem_from
from diffsignal.io.writing import checksum, recorded
from diffsignal.network import DynamicPlan, Plan
from diffsignal.planning import Bound, Periods, Problem, Result, Solution, Solver
from diffsignal.planning.dynamic.demand import TimedDemand
from diffsignal.planning.dynamic.plans import todays_plan
from diffsignal.planning.dynamic.solve import with_today
from diffsignal.planning.entry_points import evaluate, solve
from diffsignal.planning.given_plans import checked
from diffsignal.planning.periods import solve_periods
from diffsignal.planning.search.multistart import Progress

_IN_PLACE_OF = {
    "operators": "one fleet is routed in their place",
    "variables": "the network's own inputs are used",
}


def problem_of(config: Config) -> Problem:
    if config.periods:
        raise InputError(
            "This command takes one period at a time. Give it a period's folder as --plan, and the "
            "config.yaml in there as --config."
        )
    if config.python_only:
        formulas = "the formulas under `cost` are used"
        instead = {_IN_PLACE_OF.get(role, formulas) for role in config.python_only}
        warn(
            f"This config is of a run with its own {' and '.join(config.python_only)}, which it "
            f"cannot hold. So {', and '.join(sorted(instead))}."
        )
    network = load_network(**dict(config.network))
    if not (path := config.baseline.timings):
        problem = problem_from(config, network)
        if config.baseline.compare and not problem.knows_today:
            problem.check_static("baseline.compare without baseline.timings")
        return problem
    check_whole(Path(path))
    today = None
    if not network.source:
        # The clearances follow today's, so a first reading of the timings has to assume none.
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            bare = config.replace(signals=config.signals.replace(lost_time_s=0))
            today = load_timings(path, problem_from(bare, network))
    problem = problem_from(config, network, today=today)
    return replace(problem, today=checked(problem, load_timings(path, problem)))


def solver_of(config: Config, problem: Problem) -> Solver:
    settings = dict(config.solver)
    path = settings.pop("initial_plan")
    return Solver(**settings, initial_plans=(saved_plan(Path(path), problem),) if path else ())


def saved_plan(path: Path, problem: Problem) -> Any:
    """`load_plan`, but it refuses a half-saved run, and says what to do with a network."""
    check_whole(path)
    has_timings = path.is_dir() and tables_at(path, ["timings.csv"])
    if path.exists() and not has_timings and any(kind.holds(path) for kind in FORMATS.values()):
        raise InputError(
            f"{path} is a network, and a plan is a timings file or a run's folder. To cost a "
            "network's own timings and save them as a run, make it the network.path, and run "
            "`diffsignal evaluate` without --plan."
        )
    return load_plan(path, problem)


def train(config: Config, progress: Callable[[Progress | Bound], None] = lambda _: None) -> Any:
    """Do all that `diffsignal train` does, short of saving. Gives what `solve` does, or `Periods`.

    Args:
        config: The config, as `load_config` gives it.
        progress: Called after each round of the search, and each node of the bound.
    """
    if not config.periods:
        if config.signals.one_plan:
            warn("signals.one_plan is not used, since the config has no periods.")
        return _train(config.replace(signals=config.signals.replace(one_plan=False)), progress)
    configs = {name: config.for_period(name) for name in config.periods}
    problems = _problems_of(config)
    weights = {name: period.weight for name, period in config.periods.items()}
    if not config.signals.one_plan:
        solutions: dict[str, Solution] = {}
        for name, period in configs.items():
            # After Ctrl-C, each later period gets the plan of a single round.
            if any(done.run["interrupted"] for done in solutions.values()):
                period = period.replace(solver=period.solver.replace(time_limit_s=1e-3))
            solutions[name] = _train(period, progress, problems[name])
        return Periods(solutions, weights)
    first = next(iter(problems.values()))
    if config.bound.gap:
        check_provable(first)
    found = solve_periods(problems, solver_of(config, first), weights=weights, progress=progress)
    return Periods({name: compared(configs[name], found[name]) for name in found}, weights)


def _train(
    config: Config, progress: Callable[[Progress | Bound], None], problem: Problem | None = None
) -> Solution:
    began = time.perf_counter()
    problem = problem or problem_of(config)
    if config.bound.gap and config.signals.coordinate == "auto" and problem.coordinated:
        warn("The bound does not cover platoons, so signals.coordinate is off.")
        problem = problem.uncoordinated()
    solver = solver_of(config, problem)
    if config.bound.gap:
        check_provable(problem)
    read_s = time.perf_counter() - began
    solution = solve(problem, solver, progress=progress)
    if config.bound.gap and solution.feasible and not solution.run["interrupted"]:
        solution = prove(solution, config.bound.gap, config.bound.time_limit_s, progress)
    if solution.feasible:
        solution = compared(config, solution)
    elapsed_s = {"read": read_s, **solution.run["elapsed_s"], "total": time.perf_counter() - began}
    return replace(solution, run={**solution.run, "elapsed_s": elapsed_s})


def costed(config: Config, path: Path | None) -> Result:
    """Do what `diffsignal evaluate` does, for the plan at `path`, or else for today's.

    A period takes the plan in its subfolder, if any, but with `one_plan` the shared timings.
    """

    def cost(period: str, problem: Problem) -> Solution:
        plan = _plan_for(config, period, problem, path) if path else _todays_plan(period, problem)
        return compared(config, evaluate(problem, plan, solver_of(config, problem)))

    if not config.periods:
        return cost("", problem_of(config))
    solutions = {name: cost(name, problem) for name, problem in _problems_of(config).items()}
    return Periods(solutions, {name: period.weight for name, period in config.periods.items()})


def plan_files(config: Config, path: Path) -> list[Path]:
    """The files that may be read of the plan at `path`, in any period."""
    return [file for name in ("", *config.periods) for file in tables_at(path / name, PLAN_TABLES)]


def _todays_plan(period: str, problem: Problem) -> Plan | DynamicPlan:
    if not problem.knows_today:
        key = f"periods.{period}.timings" if period else "baseline.timings"
        raise InputError(
            "Today's timings are not known, since the network has no signal programs of its own. "
            f"Set {key} to a timings file, or give a plan with --plan."
        )
    return todays_plan(TimedDemand(problem)) if problem.is_dynamic else problem.current_plan()


def _plan_for(config: Config, period: str, problem: Problem, path: Path) -> Plan:
    folder, shared = path / period, path / "timings.csv"
    if not (period and folder.is_dir()):
        return saved_plan(path, problem)
    check_whole(path)
    plan = saved_plan(folder, problem)
    if not (config.signals.one_plan and shared.is_file()):
        return plan
    if checksum(folder / "timings.csv") != recorded(folder).get("timings.csv"):
        warn(f"With one plan for all periods, {shared} is used, and not the one in {folder}.")
    return replace(load_timings(shared, problem), flows=plan.flows)


def _problems_of(config: Config) -> dict[str, Problem]:
    problems = {}
    for name in config.periods:
        try:
            problems[name] = problem_of(config.for_period(name))
            problems[name].check_static("periods")
        except InputError as error:
            raise InputError(f"Period {name}: {error}") from None
    return problems


def compared(config: Config, solution: Any) -> Any:
    """The solution with its comparison, if one is wanted."""
    problem, wanted = solution.problem, config.baseline.compare
    if solution.run.get("interrupted") or wanted is False:
        return solution
    if problem.is_dynamic:
        return with_today(solution) if problem.knows_today else solution
    if wanted or problem.today or problem.automated_share < 1:
        limit_s = config.solver.time_limit_s
        left_s = limit_s and limit_s - solution.run["elapsed_s"]["solve"]
        return compare(solution, time_limit_s=left_s)
    return before_and_after(solution) if problem.knows_today else solution
