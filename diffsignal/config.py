"""The config file: its keys, their defaults, and overrides from the command line."""

import re
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import Field, field_validator

from diffsignal.errors import InputError
from diffsignal.io.networks import BUNDLED
from diffsignal.io.tables import read_text
from diffsignal.network.roads import Network
from diffsignal.problem import Problem
from diffsignal.settings import (
    CostWeights,
    NonNegative,
    Positive,
    RouteMethod,
    SearchSettings,
    Settings,
    SignalLimits,
)
from diffsignal.solvers.optimisers import named

PATH_KEYS = (
    "network.path",
    "network.signals",
    "network.demand",
    "solver.initial_plan",
    "baseline.timings",
)

# A wheel holds the configs inside the package, and a clone beside it.
_SHIPPED = [folder / "configs" for folder in Path(__file__).parents[:2]]


class NetworkSection(Settings):
    path: Annotated[str, Field(min_length=1)]
    signals: str | None = None
    demand: str | None = None
    demand_scale: Positive = 1.0
    time_unit_s: Positive = 60
    length_unit: Literal["km", "m", "mile", "foot"] | None = None
    timing_plan: str | None = None


class RoutesSection(Settings):
    method: RouteMethod = "generated"


class FleetSection(Settings):
    automated_share: Annotated[NonNegative, Field(le=1)] = 1.0


class BaselineSection(Settings):
    timings: str | None = None
    compare: bool | None = None
    """None compares if there are timings or human drivers."""


class BoundSection(Settings):
    gap: Positive | None = None
    time_limit_s: Positive | None = 60


class SolverSection(SearchSettings):
    optimizer: str = "default"
    initial_plan: str | None = None

    @field_validator("optimizer")
    @classmethod
    def _known(cls, name: str) -> str:
        named(name, None)
        return name


class Config(Settings):
    network: NetworkSection
    signals: SignalLimits = SignalLimits()
    routes: RoutesSection = RoutesSection()
    cost: CostWeights = CostWeights()
    baseline: BaselineSection = BaselineSection()
    fleet: FleetSection = FleetSection()
    solver: SolverSection = SolverSection()
    bound: BoundSection = BoundSection()
    sweep: dict[str, list[Any]] = Field(default_factory=dict)

    @field_validator("sweep", mode="before")
    @classmethod
    def _may_be_empty(cls, section: Any) -> Any:
        return {} if section is None else section

    def with_values(self, values: Mapping[str, Any]) -> "Config":
        """A copy with dotted keys set. Paths among them are relative to the working folder."""
        return Config(**_with_values(self.model_dump(exclude_unset=True), values))

    def problem(self, network: Network) -> Problem:
        return Problem(
            network, self.signals, self.routes.method, self.cost, self.fleet.automated_share
        )

    def to_yaml(self) -> str:
        return yaml.safe_dump(self.model_dump(mode="json"), sort_keys=False, allow_unicode=True)


def load_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a config file, or one that ships with the package, and set any dotted keys."""
    path = _find(name)
    values = parse_yaml(read_text(path), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} needs keys and values, and at least network.path.")
    try:
        for key in PATH_KEYS:
            section, leaf = key.split(".")
            if isinstance(values.get(section), dict) and leaf in values[section]:
                values[section][leaf] = anchored(key, values[section][leaf], path.parent)
            if isinstance(values.get("sweep"), dict) and key in values["sweep"]:
                values["sweep"][key] = anchored(key, values["sweep"][key], path.parent)
        values = _with_values(values, overrides or {})
        return Config(**{str(key): value for key, value in values.items()})
    except InputError as error:
        raise InputError(f"{path}{' with its overrides' if overrides else ''}: {error}") from None


def anchored(key: str, value: Any, folder: Path) -> Any:
    """The value, made absolute if the key holds a path."""
    key = key.removeprefix("sweep.")
    if key in PATH_KEYS and isinstance(value, list):
        return [anchored(key, item, folder) for item in value]
    if key not in PATH_KEYS or not isinstance(value, str | Path | int) or value == "":
        return value
    if key == "network.path" and value in BUNDLED and not (folder / str(value)).is_dir():
        return value
    return str((folder / Path(str(value)).expanduser()).resolve())


def check_key(key: str) -> None:
    """Refuse a dotted key that no config has."""
    section: Any = Config
    for part in key.split("."):
        if not (isinstance(section, type) and issubclass(section, Settings)):
            return  # Below here the names are the user's own, such as junction ids.
        if part not in section.model_fields:
            raise InputError(f"{key}: {section.unknown(part)}")
        section = section.model_fields[part].annotation


def parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key:
        raise InputError(f"Cannot read {text!r}. Set a key as in network.demand_scale=1.5.")
    return key, parse_yaml(value, text)


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, which PyYAML would let silently replace the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"{key.value} is repeated", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _decimal(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    """YAML 1.1 would read 060 as octal and 1:30 as base 60. As text, the key's type decides."""
    plain = re.fullmatch(r"[+-]?(0|[1-9][\d_]*)", node.value)
    return loader.construct_yaml_int(node) if plain else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _decimal)


def parse_yaml(text: str, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: not valid YAML: {error.problem}.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: not valid YAML: {error}") from None


def _find(name: str | Path) -> Path:
    for path in (Path(name), *(folder / name for folder in _SHIPPED)):
        if path.is_file():
            return path
    shipped = sorted(path.name for folder in _SHIPPED for path in folder.glob("*.yaml"))
    raise InputError(
        f"There is no config file {name}. Give a path, or one of {', '.join(shipped)}."
    )


def _with_values(values: dict, changes: Mapping[str, Any]) -> dict:
    values = deepcopy(values)
    for key, value in changes.items():
        *sections, leaf = key.split(".", 1) if key.startswith("sweep.") else key.split(".")
        target = values
        for section in sections:
            if target.get(section) is None:
                target[section] = {}
            target = target[section]
            if not isinstance(target, dict):
                raise InputError(f"{key}: {section} is a value, not a section.")
        target[leaf] = anchored(key, value, Path.cwd())
    return values
