"""Saving and loading a solution, or one for each of several periods."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from diffsignal.config.schema import Config, check_period_names
from diffsignal.core.errors import InputError
from diffsignal.io import dynamic_results, results
from diffsignal.io.config import load_config
from diffsignal.io.inputs import check_no_input, files_of, network_files
from diffsignal.io.run_folders import check_whole, read_summary, written_by_runs
from diffsignal.io.writing import StageFor, staged_together, write_csv
from diffsignal.planning import DynamicSolution, Periods, Result


def save(solution: Result, folder: str | Path, config: Config | None = None) -> None:
    """Write a run's files, all or none. Each period gets a whole run folder, under its name.

    It refuses to replace a file that the run was made from.

    Args:
        solution: What to save.
        folder: Where to write. It is made if need be.
        config: Saved with the run. Without it, one is made that repeats the run.
    """
    folder = Path(folder)
    periods = solution if isinstance(solution, Periods) else {}
    check_period_names(periods)
    for place in (folder / name for name in ("", *periods)):
        if earlier := written_by_runs(place):
            check_no_input(place, earlier, _inputs(solution, config))
    with staged_together(folder) as stage_for:
        if isinstance(solution, Periods):
            _save_periods(solution, folder, config, stage_for)
        elif isinstance(solution, DynamicSolution):
            dynamic_results.save_run(solution, folder, config, stage_for)
        else:
            results.save_run(solution, folder, config, stage_for)


def _inputs(solution: Result, config: Config | None) -> Iterator[Path]:
    for period in solution.values() if isinstance(solution, Periods) else [solution]:
        if source := period.problem.network.source:
            yield from network_files(source.path)
    yield from files_of(config) if config else ()


def _save_periods(
    solution: Periods, folder: Path, config: Config | None, stage_for: StageFor
) -> None:
    for name, period in solution.items():
        results.save_run(period, folder / name, config and config.for_period(name), stage_for)
    first = next(iter(solution.values()))
    starts = first.run.get("starts", len(first.starts or ()))  # One plan keeps only their number.
    summary = solution.summary() | solution.run | {"starts": starts}
    with results.staged_run(folder, summary, stage_for) as stage:
        write_csv(stage / "periods.csv", results.escaped(solution.table()))
        if solution.one_plan:
            write_csv(stage / "timings.csv", results.escaped(first.table("timings")))
        if config:
            (stage / "config.yaml").write_text(config.to_yaml(), "utf-8")


def load(folder: str | Path, **functions: Any) -> Any:
    """Load a saved `Solution`, `DynamicSolution` or `Periods`. The input files are not needed.

    Args:
        folder: Where the run was saved.
        functions: Any `link_cost`, `delay`, `objective` or `variables` that it was solved with.
            Without them the saved figures can be read, but no new ones worked out.
    """
    folder = Path(folder)
    check_whole(folder)
    if not (weights := read_summary(folder).get("periods")):
        return _load_run(folder, functions)
    check_period_names(weights)
    solutions = {name: _load_run(folder / name, functions) for name in weights}
    return Periods(solutions, weights)


def _load_run(folder: Path, functions: dict[str, Any]) -> Any:
    check_whole(folder)
    summary, config = read_summary(folder), load_config(folder / "config.yaml")
    try:
        load_run = dynamic_results.load_run if "intervals" in summary else results.load_run
        return load_run(folder, config, summary, results.with_stand_ins(folder, summary, functions))
    except (KeyError, TypeError) as error:
        path = folder / "summary.json"
        raise InputError(f"{path} is damaged ({error}). Repeat the run.") from None
