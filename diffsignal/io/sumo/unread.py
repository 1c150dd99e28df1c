"""Warnings for whatever a scenario holds that may change its traffic, but is not read.

The lists name the elements that are read or harmless, so that one new to SUMO draws a warning too.
"""

import re
from collections import Counter
from collections.abc import Iterator

from diffsignal.core.errors import some, warn
from diffsignal.io.sumo.scenario import Scenario

DETECTORS = (
    "e1Detector", "inductionLoop", "instantInductionLoop", "e2Detector", "laneAreaDetector",
    "e3Detector", "entryExitDetector", "edgeData", "laneData", "routeProbe", "vTypeProbe",
)  # fmt: skip
_READ = {
    "vehicle", "trip", "flow", "route", "routeDistribution", "stop", "vType", "vTypeDistribution",
    "taz", "tazSource", "tazSink", "tlLogic", "phase", "rerouter", "interval", "closingReroute",
    "param", "WAUT", "wautSwitch", "wautJunction",
}  # fmt: skip
# Their children are harmless too.
_HARMLESS = {
    *DETECTORS, "busStop", "trainStop", "containerStop", "chargingStation", "parkingArea", "poly",
    "poi", "location", "metadata", "timedEvent", "overheadWire", "overheadWireClamp",
    "overheadWireSegment", "tractionSubstation",
}  # fmt: skip
_ATTRIBUTES = {
    **dict.fromkeys(("vehicle", "trip", "flow"), re.compile("reroute")),
    "stop": re.compile("jump|jumpUntil|split|join|onDemand"),
    "vType": re.compile("carFollowModel|startupDelay|actionStepLength|jm(Drive|Ignore).*"),
    "wautJunction": re.compile("procedure"),
    "closingReroute": re.compile("until"),
}
_PARAMETERS = re.compile(r"(has|device)\.(rerouting|taxi|glosa|toc|stationfinder)\b.*")
_OPTIONS = re.compile(
    r"load-state|weight-files|max-num-vehicles|max-depart-delay|random-depart-offset|mesosim"
    r"|replay-rerouting|default\.carfollowmodel|weights\..*|astar\..*"
    r"|device\.(rerouting|taxi|glosa|toc|stationfinder)\.(probability|explicit|period|with-taz)"
)
_INACTIVE = ("false", "0", "-1", "0.0", "-1.0", "0.00", "-1.00", "Krauss")


def warn_of_unread(scenario: Scenario) -> None:
    if unread := Counter(_unread(scenario)):
        names = (name if n == 1 else f"{name} ({n:,} times)" for name, n in unread.items())
        warn(
            f"{scenario.path}: the model leaves out {some(names, 30)}. SUMO does not, so "
            "simulate the plan before you trust it."
        )
    if off := sorted({signal for signal, _ in scenario.loaded_programs} - scenario.programs.keys()):
        warn(f"{scenario.path}: signals {some(off)} are switched off, so they get no plan.")


def _unread(scenario: Scenario) -> Iterator[str]:
    for option, value in scenario.options.items():
        if _OPTIONS.fullmatch(option) and value not in _INACTIVE:
            yield f"the option {option}"
    waiting = [element for _, element in (*scenario.additional, *scenario.routes)]
    for element in waiting:  # It grows as children are found.
        if element.tag in _READ:
            waiting += element
        elif element.tag not in _HARMLESS:
            yield f"<{element.tag}>"
        if pattern := _ATTRIBUTES.get(element.tag):
            for key, value in element.items():
                if pattern.fullmatch(key) and value not in _INACTIVE:
                    yield f"{key} of <{element.tag}>"
        if element.tag == "param" and _PARAMETERS.fullmatch(key := element.get("key", "")):
            yield f"the parameter {key}"
