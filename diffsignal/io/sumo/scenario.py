"""A .sumocfg file and the XML that it names."""

import gzip
import re
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from diffsignal.errors import InputError, import_extra

_SHORT_NAMES = {
    "n": "net-file", "net": "net-file", "r": "route-files", "routes": "route-files",
    "a": "additional-files", "additional": "additional-files", "b": "begin", "e": "end",
}  # fmt: skip


def read_xml(path: Path) -> ET.Element:
    """The file's root, with whatever it includes put in place."""
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            root = ET.parse(file).getroot()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path.") from None
    except (ET.ParseError, EOFError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not valid XML: {error}. Is it truncated?") from None
    root[:] = [
        element
        for child in root
        for element in (
            read_xml(path.parent / child.get("href", "")) if child.tag == "include" else [child]
        )
    ]
    return root


def seconds(text: str | None, where: str) -> float:
    """A time as SUMO writes it: seconds, or hours:minutes:seconds."""
    parse = import_extra("sumolib.miscutils", "sumo").parseTime
    try:
        value = float(parse(text))
    except (TypeError, ValueError, AttributeError):
        value = float("nan")
    if not abs(value) < float("inf"):
        raise InputError(f"{where} needs a time in seconds, not {text!r}.")
    return value


@dataclass(frozen=True)
class Scenario:
    path: Path

    @cached_property
    def options(self) -> dict[str, str]:
        return {
            _SHORT_NAMES.get(element.tag, element.tag): value.strip()
            for element in read_xml(self.path).iter()
            if (value := element.get("value", element.get("v"))) is not None
        }

    def files(self, option: str) -> list[Path]:
        names = re.split(r"\s*[,;]\s*", self.options.get(option, ""))
        return [(self.path.parent / name).resolve() for name in names if name]

    @property
    def net_file(self) -> Path:
        if len(files := self.files("net-file")) != 1:
            raise InputError(f"{self.path} needs one net-file.")
        return files[0]

    @property
    def inputs(self) -> list[Path]:
        return [
            self.path,
            self.net_file,
            *self.files("additional-files"),
            *self.files("route-files"),
        ]

    @cached_property
    def additional(self) -> list[tuple[Path, ET.Element]]:
        return [(path, own) for path in self.files("additional-files") for own in read_xml(path)]

    @cached_property
    def routes(self) -> list[tuple[Path, ET.Element]]:
        return [(path, own) for path in self.files("route-files") for own in read_xml(path)]

    @cached_property
    def programs(self) -> dict[str, ET.Element]:
        """For each signal, the program that runs: the one loaded last."""
        elements = [*read_xml(self.net_file), *(element for _, element in self.additional)]
        if any(element.tag == "wautJunction" for element in elements):
            raise InputError(f"{self.path} switches programs by time of day (WAUT). Remove that.")
        programs: dict[str, ET.Element] = {}
        for element in elements:
            name = element.get("id", "")
            if element.tag == "tlLogic" and element.find("phase") is not None:
                programs[name] = element
            elif element.tag == "tlLogic" and name in programs:  # It only sets the offset.
                programs[name].set("offset", element.get("offset", "0"))
        return programs

    def time(self, option: str) -> float | None:
        if option not in self.options:
            return None
        value = seconds(self.options[option], f"{self.path}: {option}")
        return value if value >= 0 else None
