"""Building a problem from a config, and the config that repeats a solved problem."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from diffsignal.config.schema import Config
from diffsignal.config.settings import SearchSettings
from diffsignal.core.arrays import Floats, sum_by
from diffsignal.core.errors import InputError
from diffsignal.io.demand import find_pairs, read_trips
from diffsignal.io.ids import IdIndex
from diffsignal.models.static.builders.costs import as_settings
from diffsignal.network import Network
from diffsignal.planning import DynamicSolution, Problem, Solution

ARCHIVE = "run.npz"


def problem_from(config: Config, network: Network, **others: Any) -> Problem:
    """Build a config's problem. `others` go to `Problem`, and may replace its `operators`."""
    fleet = config.fleet
    if "operators" not in others and fleet.operators:
        others["operators"] = {
            name: _shares_in(Path(share), config, network) if isinstance(share, str) else share
            for name, share in fleet.operators.items()
        }
    settings = config.signals, config.routes.method, config.cost, fleet.automated_share
    others |= {"max_detour": fleet.max_detour, "headway_ratio": fleet.headway_ratio}
    return Problem(network, *settings, **others, dynamics=config.dynamics)


def _shares_in(path: Path, config: Config, network: Network) -> Floats:
    """An operator's demand file, as its share of each pair's automated vehicles."""
    if not path.exists():
        raise InputError(
            f"fleet.operators: there is no {path}. Give a demand file, or a share such as 0.5."
        )
    trips, zones = read_trips(path), IdIndex(network.zones.ids)
    if trips.start_s is not None:
        raise InputError(
            f"fleet.operators: {path} has start_s, but an operator's demand has no times."
        )
    origin, destination = zones.find(trips.origin), zones.find(trips.destination)
    pair = find_pairs(network, origin, destination)
    rows = np.flatnonzero((trips.volume > 0) & ((origin != destination) | (origin < 0)))
    for row in rows[np.minimum(origin, destination)[rows] < 0][:1]:
        name = (trips.origin if origin[row] < 0 else trips.destination)[row]
        raise InputError(f"{trips.where(row)}: the network has no zone {name!r}.")
    volume = trips.volume * config.network.demand_scale
    fleet = np.where(pair < 0, 0, config.fleet.automated_share * network.demand.volume[pair])
    total = sum_by(pair[rows] + 1, volume[rows], network.n_pairs + 1)[pair + 1]
    for row in rows[total[rows] > fleet[rows] * (1 + 1e-4)][:1]:
        raise InputError(
            f"{trips.where(row)}: the operator has {total[row]:g} veh/h, but the whole fleet has "
            f"{fleet[row]:g}. An operator's trips are a part of network.demand."
        )
    return np.minimum(sum_by(pair[rows], volume[rows] / fleet[rows], network.n_free_pairs), 1)


def config_to_save(solution: Solution | DynamicSolution, config: Config | None) -> Config:
    """The config with the limits and costs that applied. The default one reads run.npz."""
    problem, solver = solution.problem, solution.solver
    uniform = not any(np.ndim(share) for share in (problem.operators or {}).values())
    if config is None:
        settings = {name: getattr(solver, name) for name in SearchSettings.model_fields}
        if isinstance(optimizer := getattr(solver, "optimizer", None), str):
            settings["optimizer"] = optimizer
        sections: dict[str, Any] = {
            "network": {"path": ARCHIVE},
            "routes": {"method": problem.routes},
            "fleet": {
                "automated_share": problem.automated_share,
                "headway_ratio": problem.headway_ratio,
                "max_detour": problem.max_detour,
                "operators": dict(problem.operators) if problem.operators and uniform else None,
            },
            "baseline": {
                "compare": bool(
                    solution.today if isinstance(solution, DynamicSolution) else solution.comparison
                )
            },
            "solver": settings,
        }
        config = Config(**sections)
    named = {role: as_settings(role, function) for role, function in problem.swapped.items()}
    changes = {key: value for keys in named.values() if keys for key, value in keys.items()}
    python_only = [role for role in named if named[role] is None]
    if problem.operators and not config.fleet.operators:
        python_only.append("operators")
    if problem.variables:
        python_only.append("variables")
    cost = problem.cost.replace(**changes)
    return config.replace(
        signals=problem.signals, cost=cost, dynamics=problem.dynamics, python_only=python_only
    )


@dataclass(frozen=True)
class Unsaved:
    """Stands for a user's function in a loaded run, so that no other is used in its place."""

    role: str

    def __call__(self, *_: Any) -> NoReturn:
        raise InputError(
            f"This run was solved with its own {self.role}, which files cannot hold. Give it "
            f"again: diffsignal.load(folder, {self.role}=...)."
        )
