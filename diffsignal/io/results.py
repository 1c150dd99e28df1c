"""A run's folder: saving a solution, and loading it back whole."""

import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from diffsignal import tabulate
from diffsignal.config import Config, load_config
from diffsignal.errors import InputError, InputWarning, warn
from diffsignal.io.archive import read_archive, write_archive
from diffsignal.io.gmns_signals import write_programs
from diffsignal.io.ids import escape
from diffsignal.io.simulations import load_simulation
from diffsignal.io.sumo.export import ROUTES_FILE, SIGNALS_FILE, write_routes, write_signals
from diffsignal.io.sumo.scenario import Scenario
from diffsignal.io.tables import read_text
from diffsignal.io.writing import check_writable, staged, write_csv, write_json
from diffsignal.measure import Measures
from diffsignal.model.parameterisation import Softmax
from diffsignal.network.roads import Network
from diffsignal.plan import Plan
from diffsignal.settings import SearchSettings
from diffsignal.solution import Bound, Comparison, Solution, StartResults

FORMAT_VERSION = 1
ARCHIVE = "run.npz"
_ALWAYS_WRITTEN = ("summary.json", "config.yaml", "timings.csv", "routes.csv", "links.csv", ARCHIVE)
_ID_COLUMNS = ("junction_id", "phase", "link_id", "to_link_id", "origin", "destination", "item")


def save(solution: Solution, folder: str | Path, config: Config | None = None) -> None:
    """Write a run's files, all or none. Without `config`, one is made that repeats the run."""
    folder, problem, config = Path(folder), solution.problem, config or _config_of(solution)
    tables = {name: getattr(tabulate, name)(solution) for name in ("timings", "routes", "links")}
    if len(problem.network.turns.from_link):
        tables["movements"] = tabulate.movements(solution)
    if solution.starts is not None:
        tables["starts"] = tabulate.starts(solution)
        if solution.solver.history:
            tables["history"] = tabulate.history(solution)
    with staged(folder) as stage:
        for name, columns in tables.items():
            write_csv(stage / f"{name}.csv", escaped(columns))
        (stage / "config.yaml").write_text(
            config.replace(signals=problem.signals).to_yaml(), "utf-8"
        )
        _write_programs(stage, solution)
        write_archive(
            stage / ARCHIVE,
            network=problem.network,
            plan=solution.plan,
            measures=solution.measures,
            starts=solution.starts,
            limit_price=solution.limit_price,
        )
        files = sorted([*(file.name for file in stage.iterdir()), "summary.json"])
        earlier = check_free(folder, files)
        summary = {"format_version": FORMAT_VERSION, **tabulate.summary(solution), **solution.run}
        summary["python_only"] = _python_only(solution)
        summary |= {"files": files, "earlier_files": sorted(earlier - set(files))}
        write_json(stage / "summary.json", summary)


def load(folder: str | Path) -> Solution:
    """A saved solution, with its network. The original input files are not needed."""
    folder = Path(folder)
    summary, archive = read_summary(folder), folder / ARCHIVE
    config = load_config(folder / "config.yaml")
    if swapped := {"delay", "objective"} & set(summary["python_only"]):
        warn(f"{folder} was solved with its own {' and '.join(swapped)}, which files cannot hold.")
    network, plan = read_archive(archive, "network", Network), read_archive(archive, "plan", Plan)
    return Solution(
        config.problem(network),
        plan,
        read_archive(archive, "measures", Measures),
        summary["converged"],
        float(summary["relative_gap"] if summary["relative_gap"] is not None else "nan"),
        config.solver,
        read_archive(archive, "starts", StartResults),
        {key: summary[key] for key in ("versions", "device", "elapsed_s") if key in summary},
        read_archive(archive, "limit_price", np.ndarray),
        Comparison(**summary["comparison"]) if summary["comparison"] else None,
        load_simulation(folder, network, plan),
        Bound(**summary["bound"] | {"gap": summary["proven_gap"] or np.inf})
        if "bound" in summary
        else None,
    )


def _write_programs(stage: Path, solution: Solution) -> None:
    """The plan in the format that the network's own programs came in."""
    network, plan = solution.problem.network, solution.plan
    if network.source and network.source.kind == "gmns":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # Reading has already raised them.
            write_programs(stage, network, plan)
    elif network.source:
        scenario, given = Scenario(Path(network.source.path)), solution.problem.routes == "given"
        write_signals(stage / SIGNALS_FILE, scenario, network, plan)
        write_routes(stage / ROUTES_FILE, scenario, network, solution.flows, given=given)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    try:
        summary = json.loads(read_text(path))
        newer = summary["format_version"] > FORMAT_VERSION
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{path} is not a diffsignal summary. Give the folder of a run.") from None
    if newer:
        raise InputError(f"{path} has format {summary['format_version']}. Upgrade diffsignal.")
    return summary


def check_free(folder: Path, names: Iterable[str] = _ALWAYS_WRITTEN) -> set[str]:
    """Refuse to write over files that no run wrote. Returns those that runs did write there."""
    check_writable(folder)
    summary = read_summary(folder) if (folder / "summary.json").exists() else {}
    ours = {*summary.get("files", ()), *summary.get("earlier_files", ())}
    for path in (folder / name for name in names):
        if path.is_dir() or (path.exists() and path.name not in ours):
            raise InputError(
                f"{path} is not from an earlier run. Move it, or choose another --out."
            )
    return ours


def escaped(columns: tabulate.Columns) -> tabulate.Columns:
    """The table with its ids made safe for a spreadsheet, and lists of links joined."""
    safe = _Escapes()
    changed = {name: [safe[i] for i in columns[name]] for name in _ID_COLUMNS if name in columns}
    if "link_ids" in columns:
        changed["link_ids"] = [";".join(map(safe.__getitem__, ids)) for ids in columns["link_ids"]]
    return columns | changed


class _Escapes(dict[str, str]):
    def __missing__(self, name: str) -> str:
        return self.setdefault(name, escape(name))


def _config_of(solution: Solution) -> Config:
    problem, solver = solution.problem, solution.solver
    settings = {name: getattr(solver, name) for name in SearchSettings.model_fields}
    if isinstance(optimizer := getattr(solver, "optimizer", None), str):
        settings["optimizer"] = optimizer
    sections: dict[str, Any] = {
        "network": {"path": ARCHIVE},
        "signals": problem.signals,
        "routes": {"method": problem.routes},
        "cost": problem.cost,
        "fleet": {"automated_share": problem.automated_share},
        "baseline": {"compare": solution.comparison is not None},
        "solver": settings,
    }
    return Config(**sections)


def _python_only(solution: Solution) -> list[str]:
    """The choices behind this solution that its config cannot repeat."""
    problem, solver = solution.problem, dict(solution.solver)
    choices = {
        "delay": problem.delay is not None,
        "objective": problem.objective is not None,
        "optimizer": not isinstance(solver.get("optimizer", ""), str),
        "parameterisation": solver.get("parameterisation", Softmax()) != Softmax(),
        "gradient": solver.get("gradient") is not None,
    }
    return [name for name, chosen in choices.items() if chosen]
