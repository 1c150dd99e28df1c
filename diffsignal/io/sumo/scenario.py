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


def read_xml(path: Path, within: tuple[Path, ...] = ()) -> ET.Element:
    """The file's root, with whatever it includes put in place."""
    if path in within:
        raise InputError(f"{path} includes itself.")
    root = _parse(path)
    parts = (read_xml(own, (*within, path)) for own in _included(path, root))
    root[:] = [
        own for child in root for own in (next(parts) if child.tag == "include" else [child])
    ]
    return root


def _included(path: Path, root: ET.Element) -> list[Path]:
    return [(path.parent / own.get("href", "")).resolve() for own in root.findall("include")]


def _parse(path: Path) -> ET.Element:
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            return ET.parse(file).getroot()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path.") from None
    except (ET.ParseError, EOFError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not valid XML: {error}. Is it truncated?") from None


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
        """Every file that the scenario is read from."""
        listed = [*self.files("additional-files"), *self.files("route-files")]
        for path in listed:  # It grows as includes are found.
            listed += [own for own in _included(path, _parse(path)) if own not in listed]
        return [self.path, self.net_file, *listed]

    @cached_property
    def additional(self) -> list[tuple[Path, ET.Element]]:
        return self._elements("additional-files")

    @cached_property
    def routes(self) -> list[tuple[Path, ET.Element]]:
        return self._elements("route-files")

    def _elements(self, option: str) -> list[tuple[Path, ET.Element]]:
        elements = [(path, own) for path in self.files(option) for own in read_xml(path)]
        for _, flow in elements:
            # Such a flow lasts as long as the run, and a run until all arrive is longer.
            timed = flow.attrib.keys() & {"period", "vehsPerHour", "perHour", "probability"}
            open_ended = flow.tag == "flow" and not (timed and "number" in flow.attrib)
            if open_ended and (end := self.time("end")) is not None:
                flow.attrib.setdefault("end", f"{end:.10g}")
        return elements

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
