"""Sweeps: every combination of some config values, resumable, in one process or many."""

import hashlib
import itertools
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from diffsignal.analysis.studies import Row, summarise
from diffsignal.app.runs import train
from diffsignal.config.schema import BUNDLED, Config, check_key
from diffsignal.core.errors import InfeasibleError, InputError, some, warn
from diffsignal.core.executors import run_all
from diffsignal.core.machine import SOURCE_DIGEST
from diffsignal.io.ids import escape
from diffsignal.io.inputs import check_no_input
from diffsignal.io.networks import input_files
from diffsignal.io.run_folders import read_summary
from diffsignal.io.runs import save
from diffsignal.io.writing import check_writable, set_aside, staged, write_csv, write_json
from diffsignal.planning import Result, Solution
from diffsignal.planning.results.summary import summary_of

MAX_CASES = 1_000_000
_ROW_FILE = "row.json"
_RESULTS, _SEED_SUMMARY = "results.csv", "seed_summary.csv"


@dataclass(frozen=True)
class Case:
    config: Config
    folder: Path
    """Where the case is saved, named after a hash of everything that the result depends on."""
    source_digest: str
    stamps: tuple
    """The sizes and change times of the input files when they were hashed."""


def sweep(
    config: Config,
    values: Mapping[str, Iterable[Any]] | None = None,
    *,
    out: str | Path | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Row]:
    """Train every combination of some values, and give a row for each.

    Args:
        config: What the cases have in common.
        values: The values to try, by dotted key. The default is the config's own `sweep` section.
        out: A folder that keeps each case. Cases that are there already are not run again.
        workers: The number of local processes.
        scheduler: The address of a Dask cluster, in place of local processes.
        progress: Called with the number of cases that are done, and the total.
    """
    values = config.sweep if values is None else values
    grid = {key: list(choices) for key, choices in values.items()}
    combinations = _combinations(grid)
    with nullcontext(out) if out else tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        _claim(folder)
        digest = cache(lambda path: (_stamps(path), _digest(path)))
        cases = [_case(config, changes, folder / "cases", digest) for changes in combinations]
        runnable = {case.folder: case for case in cases if isinstance(case, Case)}
        named = {path for case in runnable.values() for path in case.config.paths}
        check_no_input(folder, (_RESULTS, _SEED_SUMMARY), map(Path, named))
        rows = {path: row for path in runnable if (row := _saved_row(path))}
        waiting = [case for path, case in runnable.items() if path not in rows]
        if damaged := [set_aside(case.folder).name for case in waiting if case.folder.exists()]:
            warn(f"{len(damaged):,} saved cases are damaged, and run again. Kept {some(damaged)}.")

        def result_of(case: Case | Row) -> Row:
            return rows.get(case.folder, _row("pending")) if isinstance(case, Case) else case

        try:
            progress(len(rows), len(runnable))
            for case, result in run_all(run_case, waiting, workers, scheduler):
                if isinstance(result, str):
                    # A worker may have saved its case before it, or the scheduler, was lost.
                    result = _saved_row(case.folder) or _row("failed", result)
                rows[case.folder] = result
                progress(len(rows), len(runnable))
        finally:
            results = zip(combinations, map(result_of, cases), strict=True)
            table = [changes | row for changes, row in results]
            _write(folder, table, list(grid))
        return table


def run_case(case: Case) -> Row:
    """Solve one case. Its folder appears whole or not at all."""
    if case.source_digest != SOURCE_DIGEST:
        return _row("failed", "The worker has other source code than the sweep began with.")
    case.folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".running-", dir=case.folder.parent) as scratch:
        stage = Path(scratch) / "case"
        stage.mkdir()
        try:
            solution = train(case.config)
        except InputError as error:
            return _row("invalid", str(error))
        except InfeasibleError as error:
            row = _row("infeasible", str(error))
        else:
            if solution.run["interrupted"]:
                raise KeyboardInterrupt
            row = _row("no_feasible_plan")
            if solution.feasible:
                save(solution, stage, case.config)
                row = _row("ok") | _figures(solution)
        if tuple(map(_stamps, case.config.paths)) != case.stamps:
            return _row("failed", "An input file changed during the sweep. Repeat the command.")
        write_json(stage / _ROW_FILE, row | {"case": case.folder.name})
        try:
            stage.rename(case.folder)
        except OSError:  # A worker that was taken for dead may have finished it first.
            if not (case.folder / _ROW_FILE).exists():
                raise
    return _saved_row(case.folder) or _row("failed", f"{case.folder} could not be written.")


def _figures(solution: Result) -> Row:
    """The summary's single values, which fit in a table's cells."""
    summary = summary_of(solution) if isinstance(solution, Solution) else solution.summary()
    summary["solver_status"] = summary.pop("status")
    return {key: value for key, value in summary.items() if not isinstance(value, dict | list)}


def _row(status: str, message: str | None = None) -> Row:
    return {"status": status, "total_travel_time_h": None, "message": message}


def _saved_row(folder: Path) -> Row | None:
    """A saved case's row, or None if any of its files is missing or damaged."""
    try:
        row = json.loads((folder / _ROW_FILE).read_bytes())
        whole = row.keys() >= _row("").keys() and (row["status"] != "ok" or _has_its_files(folder))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return row if whole else None


def _has_its_files(run: Path) -> bool:
    summary = read_summary(run)
    periods = (_has_its_files(run / name) for name in summary.get("periods", ()))
    return all((run / name).stat().st_size for name in summary["files"]) and all(periods)


def _combinations(grid: dict[str, list[Any]]) -> list[Row]:
    if not grid or not all(grid.values()):
        raise InputError("sweep: list values for some keys, as in network.demand_scale: [1, 1.5].")
    for key in grid:
        check_key(key)
    if math.prod(map(len, grid.values())) > MAX_CASES:
        raise InputError(f"sweep: that is over the limit of {MAX_CASES:,} cases.")
    # NumPy's scalars would not survive YAML or JSON.
    plain = [[v.tolist() if hasattr(v, "tolist") else v for v in grid[key]] for key in grid]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*plain)]


def _case(config: Config, values: Row, folder: Path, digest: Callable[[str], tuple]) -> Case | Row:
    try:
        config = config.with_values({**values, "sweep": {}})
        stamps, inputs = zip(*map(digest, config.paths), strict=True)
    except InputError as error:
        return _row("invalid", str(error))
    # With real programs, a limit that is left unset has another default.
    settings = config.model_dump(mode="json"), sorted(config.signals.model_fields_set)
    identity = json.dumps([SOURCE_DIGEST, settings, inputs], default=str)
    name = hashlib.sha256(identity.encode()).hexdigest()[:16]
    return Case(config, folder / name, SOURCE_DIGEST, stamps)


def _stamps(path: str) -> tuple:
    """Each input file's size and change time, which show an edit even if it has been undone."""
    stats = [(file.name, file.stat()) for file in input_files(path) if file.exists()]
    stamps = tuple((name, stat.st_size, stat.st_ctime_ns) for name, stat in stats)
    return () if path in BUNDLED else stamps


def _digest(path: str) -> str:
    total = hashlib.sha256()
    for file in input_files(path):
        try:
            with file.open("rb") as content:
                total.update(file.name.encode() + hashlib.file_digest(content, "sha256").digest())
        except OSError as error:
            raise InputError(f"{file}: {error.strerror}. Check the path.") from None
    return total.hexdigest()


def _claim(folder: Path) -> None:
    if (folder / _RESULTS).exists() and not (folder / "cases").is_dir():
        raise InputError(f"{folder / _RESULTS} is not from a sweep. Choose another --out.")
    check_writable(folder / "cases")


def _write(folder: Path, rows: list[Row], keys: Sequence[str]) -> None:
    tables = {_RESULTS: rows}
    if "solver.seed" in keys:
        tables[_SEED_SUMMARY] = summarise(rows, by=[k for k in keys if k != "solver.seed"])
    with staged(folder) as stage:
        for name, table in tables.items():
            header = dict.fromkeys(key for row in table for key in row)
            write_csv(stage / name, {key: [_cell(row.get(key)) for row in table] for key in header})


def _cell(value: Any) -> Any:
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, default=str)
    return escape(value) if isinstance(value, str) else value
