"""A .sumocfg file and the XML that it names."""

import os
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from diffsignal.core.errors import InputError, import_extra
from diffsignal.io.xml import Document, read_xml

_SHORT_NAMES = {
    "n": "net-file", "net": "net-file", "r": "route-files", "routes": "route-files",
    "a": "additional-files", "additional": "additional-files", "b": "begin", "e": "end",
    "s": "route-steps", "w": "weight-files", "weights": "weight-files",
}  # fmt: skip
_TRUE = ("1", "yes", "true", "on", "x", "t")
RATES = frozenset({"period", "vehsPerHour", "perHour", "probability"})

Elements = list[tuple[Path, ET.Element]]
Connection = Any  # sumolib's connection from one lane to another.
Turn = tuple[str, str]  # The ids of the edges before and after a junction.


def turn_of(connection: Connection) -> Turn:
    return connection.getFrom().getID(), connection.getTo().getID()


def seconds(text: str | None, where: str) -> float:
    """A time as SUMO writes it: seconds, or hours:minutes:seconds."""
    parts = reversed((text or "").split(":"))
    units_s = 1, 60, 3600, 86_400
    try:
        value = sum(float(part) * unit for part, unit in zip(parts, units_s, strict=False))
    except ValueError:
        value = float("nan")
    if not abs(value) < 1e16:
        raise InputError(f"{where} needs a time in seconds, not {text!r}.")
    return value


def amount(text: str | float, where: str) -> float:
    """A finite number, zero or more."""
    try:
        if 0 <= float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{where} needs a number, zero or more, not {text!r}.")


def rate_of(flow: ET.Element, where: str) -> float:
    """Vehicles a second, or zero if the flow has no rate."""
    period = flow.get("period", "")
    if period.startswith("exp("):
        return amount(period[4:-1], f"{where}: period")
    if period:
        return 1 / amount(seconds(period, f"{where}: period") or "zero", f"{where}: period")
    hourly = amount(flow.get("vehsPerHour", flow.get("perHour", 0)), f"{where}: vehsPerHour")
    return hourly / 3600 or amount(flow.get("probability", 0), f"{where}: probability")


def is_true(text: str | None) -> bool:
    return (text or "").lower() in _TRUE


@dataclass(frozen=True)
class Scenario:
    path: Path

    @cached_property
    def options(self) -> dict[str, str]:
        """The config's options, from attributes or text, with environment variables filled in."""
        return {
            _SHORT_NAMES.get(element.tag, element.tag): re.sub(
                r"\$\{(.+?)\}", lambda name: os.environ.get(name[1], name[0]), value.strip()
            )
            for element in read_xml(self.path).iter()
            if (value := element.get("value", element.get("v", element.text or ""))).strip()
            if not len(element)
        }

    def flag(self, option: str) -> bool:
        return is_true(self.options.get(option))

    def time(self, option: str) -> float | None:
        if option not in self.options:
            return None
        value = seconds(self.options[option], f"{self.path}: {option}")
        return value if value >= 0 else None

    @property
    def scale(self) -> float:
        return amount(self.options.get("scale", 1), f"{self.path}: scale")

    @property
    def step_s(self) -> float:
        return self.time("step-length") or 1.0

    def files(self, option: str) -> list[Path]:
        def located(name: str) -> Path:
            written = self.path.parent / os.path.expanduser(name)
            decoded = self.path.parent / os.path.expanduser(unquote(name))
            return (decoded if decoded.exists() else written).resolve()

        names = re.split(r"\s*[,;]\s*", self.options.get(option, ""))
        return [located(name) for name in names if name]

    @property
    def net_file(self) -> Path:
        if len(files := self.files("net-file")) != 1:
            raise InputError(f"{self.path} needs one net-file.")
        return files[0]

    @property
    def inputs(self) -> list[Path]:
        """Every file that the scenario is read from."""
        listed = [*self.files("additional-files"), *self.files("route-files")]
        with_includes = (file for path in listed for file in Document(path).roots)
        return [self.path, self.net_file, *with_includes]

    @cached_property
    def net_xml(self) -> ET.Element:
        root = read_xml(self.net_file)
        for lane in root.iter("lane"):
            for key in ("speed", "length"):
                where = f"{self.net_file}: lane {lane.get('id')!r}: {key}"
                if amount(lane.get(key, ""), where) == 0 and key == "speed":
                    raise InputError(f"{where} is 0. Give it a speed, or close it with disallow.")
        return root

    @cached_property
    def net(self) -> Any:
        """The road network, as sumolib reads it."""
        sumolib = import_extra("sumolib", "sumo")
        _ = self.net_xml  # Its checks come first, for their clearer messages.
        try:
            return sumolib.net.readNet(str(self.net_file), withInternal=True)
        except Exception as error:
            raise InputError(f"{self.net_file} is not a SUMO network ({error!r}).") from None

    @cached_property
    def additional(self) -> Elements:
        return self._elements("additional-files", "ignore.additionalelements")

    @cached_property
    def routes(self) -> Elements:
        return self._elements("route-files", "ignore.routeelements")

    def all(self, *tags: str) -> Iterator[tuple[Path, ET.Element]]:
        """The elements with these tags, at any depth, in the order in which SUMO loads them."""
        for path, top in (*self.additional, *self.routes):
            yield from ((path, element) for element in top.iter() if element.tag in tags)

    def _elements(self, option: str, ignore_option: str) -> Elements:
        skipped = re.split(r"[\s,;]+", self.options.get(ignore_option, ""))
        elements = [
            (path, element)
            for path in self.files(option)
            for top in read_xml(path)
            for element in _out_of_intervals(top)
            if element.tag not in skipped
        ]
        end = self.time("end")
        if end is None:
            return elements
        for flow in (element for _, element in elements if element.tag == "flow"):
            # A flow with no end lasts the whole run, and ours go on until all vehicles arrive.
            if not (flow.attrib.keys() & RATES and "number" in flow.attrib):
                flow.attrib.setdefault("end", f"{end:.10g}")
        return elements

    @cached_property
    def loaded_programs(self) -> dict[tuple[str, str], ET.Element]:
        """By signal and programID, in the order of loading."""
        elements = [*self.net_xml, *(element for _, element in self.additional)]
        programs: dict[tuple[str, str], ET.Element] = {}
        for element in (element for element in elements if element.tag == "tlLogic"):
            key = element.get("id", ""), element.get("programID", "")
            if element.find("phase") is not None or key[1] == "off":
                programs.pop(key, None)
                programs[key] = element
            elif key in programs:  # It only sets the offset and parameters.
                programs[key].attrib |= {k: v for k, v in element.items() if k == "offset"}
                programs[key].extend(element)
        return programs

    @cached_property
    def switches(self) -> dict[str, list[tuple[float, ET.Element]]]:
        """For each signal that changes programs by time of day, each time and its program."""
        wauts, switches = {waut.get("id"): waut for _, waut in self.all("WAUT")}, {}
        for path, use in self.all("wautJunction"):
            signal, where = use.get("junctionID", ""), f"{path}: WAUT {use.get('wautID')!r}"
            if (waut := wauts.get(use.get("wautID"))) is None:
                raise InputError(f"{where} is not defined.")
            if seconds(waut.get("period", "0"), where) > 0:
                raise InputError(f"{where} has a period. List each of its switches instead.")
            zero_s = seconds(waut.get("refTime", "0"), where)
            later = (
                (zero_s + seconds(s.get("time"), where), s.get("to", ""))
                for s in waut.iter("wautSwitch")
            )
            named = [(-float("inf"), waut.get("startProg", "")), *sorted(later)]
            for name in (name for _, name in named if (signal, name) not in self.loaded_programs):
                raise InputError(f"{where}: signal {signal} has no program {name!r}.")
            switches[signal] = [(time, self.loaded_programs[signal, name]) for time, name in named]
        return switches

    @cached_property
    def programs(self) -> dict[str, ET.Element]:
        """For each signal that is not off, the program that runs first.

        That is the one loaded last, unless the signal has `switches`.
        """
        last = {signal: program for (signal, _), program in self.loaded_programs.items()}
        for signal, switches in self.switches.items():
            last[signal] = [new for time, new in switches if time <= (self.time("begin") or 0)][-1]
        on = {name: program for name, program in last.items() if program.get("programID") != "off"}
        return {} if self.flag("tls.all-off") else on


def _out_of_intervals(top: ET.Element) -> list[ET.Element]:
    """An element, or an <interval>'s children, whose flows inherit its begin and end."""
    if top.tag != "interval":
        return [top]
    for flow in (child for child in top if child.tag.lower().endswith("flow")):
        inherited = {key: time for key, time in top.items() if key in ("begin", "end")}
        flow.attrib = inherited | flow.attrib
        if flow.attrib.keys() >= {"number", "end"} and flow.attrib.keys() & RATES:
            # Outside an interval a flow with a rate has a number or an end: keep the earlier.
            where = f"flow {flow.get('id')!r}"
            lasts_s = seconds(flow.get("end"), where) - seconds(flow.get("begin", "0"), where)
            number_ends_it = amount(flow.attrib["number"], where) <= rate_of(flow, where) * lasts_s
            del flow.attrib["end" if number_ends_it else "number"]
    return list(top)
