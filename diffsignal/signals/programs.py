"""The configured limits, added to each junction's signal program.

A lock or a freeze is only a tighter limit, so the optimiser needs to know nothing about either.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from diffsignal.config.settings import JunctionLimits, SignalLimits
from diffsignal.core.arrays import Floats
from diffsignal.core.errors import InputError, some, warn
from diffsignal.network import Junction, Network, SignalProgram
from diffsignal.network.signal_program import LEAST_GREEN_S
from diffsignal.signals.intergreens import clearing_minimums_s, may_collide
from diffsignal.signals.traps import ties_against_traps

OPEN_SHARES = 0.01, 0.99
"""The default `green_share` of real programs, whose minimum greens are the real limit."""
_NO_LIMITS = JunctionLimits()
# What sets the least cycle of a real program, in each format's own words.
_STATED_TIMES = {
    "utdf": "MinSplit, MinGreen, Walk, DontWalk, Yellow and AllRed",
    "gmns": "min_green, clearance and crossings",
    "sumo": "minDur, clearances and crossings",
}


def limited_programs(
    network: Network, settings: SignalLimits, unit_s: float | None
) -> list[SignalProgram]:
    """Each junction's program, under the settings. Splits will be multiples of any `unit_s`."""
    ids = {junction.id for junction in network.junctions}
    for key in ("junctions", "unlock"):
        named = getattr(settings, key)
        for name in sorted(set(() if named is True else named or ()) - ids):
            raise InputError(
                f"signals.{key}: the network has no junction {name!r} that is modelled."
            )
    return [_limited(junction, settings, unit_s) for junction in network.junctions]


def check_cycles(network: Network, settings: SignalLimits, programs: list[SignalProgram]) -> None:
    """Refuse a cycle that is too short for what the input states, which no setting can lower."""
    if network.source is None:
        return
    for junction, program in zip(network.junctions, programs, strict=True):
        if program.cycle_s(program.min_green_s) <= program.longest_s + 1e-9:
            continue
        stated_s = np.fmin(_stated_minimums_s(junction, settings), program.min_green_s)
        if (needed_s := program.cycle_s(stated_s)) > program.longest_s + 1e-9:
            raise InputError(
                f"Junction {junction.id} needs a cycle of at least {needed_s:g} s for its "
                f"{_STATED_TIMES[network.source.kind]} in {network.source.path}, but "
                f"signals.cycle_s ends at {program.longest_s:g} s. Allow a longer cycle, or change "
                "the file."
            )


def is_locked(junction: Junction, settings: SignalLimits) -> bool:
    """Whether the input locks its timings, and the settings leave that so."""
    unlocked = settings.unlock is True or junction.id in (settings.unlock or ())
    return junction.locked and not unlocked


def why_kept(junction: Junction, settings: SignalLimits) -> str | None:
    """Why a real program must keep today's timings, if it must."""
    if is_locked(junction, settings):
        return "locked in the file; signals.unlock lifts that"
    if junction.uncounted:
        return "no counts"
    if junction.program.has_rings and may_collide(junction.today):
        return "crossing movements are in two rings of one barrier"
    if junction.program.has_rings and ties_against_traps(junction.today) is None:
        return "other splits could make a yellow trap"
    return None


def configured_minimums_s(junction: Junction, settings: SignalLimits) -> Floats:
    """For each phase, the least green that the settings ask for."""
    local = settings.junctions.get(junction.id, _NO_LIMITS)
    wanted_s = settings.min_green_s if local.min_green_s is None else local.min_green_s
    return np.fmin(np.broadcast_to(wanted_s, len(junction.phases)), local.green_s or np.inf)


def rounding_unit_s(network: Network, settings: SignalLimits) -> float | None:
    """What timings must be multiples of, if anything. Real programs are always rounded."""
    return settings.round_s or (1.0 if network.source else None)


def frozen(
    program: SignalProgram, green_s: Floats, cycle_s: float, freeze: Collection[str]
) -> SignalProgram:
    """With limits that keep these splits, this cycle or both, as `freeze` says."""
    if "splits" in freeze and "cycles" in freeze:
        return program.locked(green_s, cycle_s)
    if "cycles" in freeze:
        if (needed_s := program.staged.lost_s + program.staged.min_green_s.sum()) > cycle_s + 1e-9:
            raise InputError(
                f"solver.freeze keeps junction {program.id} at a cycle of {cycle_s:g} s, but its "
                f"minimum greens and lost time need {needed_s:g} s. Free the cycles, or lower its "
                "minimum greens under signals.junctions."
            )
        return replace(program, shortest_s=cycle_s, longest_s=cycle_s)
    if "splits" in freeze and program.has_rings:
        raise InputError(
            "solver.freeze: rings with fixed splits fit only one cycle, so freeze cycles too."
        )
    return replace(program, min_share=green_s / green_s.sum()) if "splits" in freeze else program


def check_barriers(program: SignalProgram, green_s: Floats, place: str) -> None:
    """Refuse greens under which the rings do not reach a barrier together."""
    if (slack_s := program.slack_s(green_s).max(initial=0)) > 0.2:
        raise InputError(
            f"{place}: the rings must reach each barrier together, but one is {slack_s:.3g} s "
            "early. Count the yellows and all-reds."
        )


def _stated_minimums_s(junction: Junction, settings: SignalLimits) -> Floats:
    """The least greens for the input's own minimums, its crossings and its intergreens."""
    walking_s = junction.walking_minimums_s(settings.walk_s, settings.walking_speed_m_s)
    clearing_s = clearing_minimums_s(junction.today) if junction.lights else 0.0
    return np.maximum(junction.program.min_green_s, np.maximum(walking_s, clearing_s))


def _limited(junction: Junction, settings: SignalLimits, unit_s: float | None) -> SignalProgram:
    program, n_phases = junction.program, len(junction.phases)
    local, key = settings.junctions.get(junction.id, _NO_LIMITS), f"signals.junctions.{junction.id}"
    for name in ("green_s", "min_green_s"):
        if isinstance(values := getattr(local, name), tuple) and len(values) != n_phases:
            raise InputError(
                f"{key}.{name} needs {n_phases} greens, one for each phase, in the order "
                f"{some((phase.id for phase in junction.phases), 20)}."
            )
    if junction.takes_lost_time:
        lost_s = settings.lost_time_s if local.lost_time_s is None else local.lost_time_s
        program = replace(program, clearance_s=np.full(n_phases, float(lost_s)))
    if settings.fixed_time:
        fixed = np.full(n_phases, np.nan)
        program = replace(
            program, max_green_s=fixed, actuation=(), free_running=junction.free_running
        )
    if local.green_s is not None:
        return _locked_by_user(program, local, key)
    if not n_phases or why_kept(junction, settings):
        return program.locked(program.today_green_s, junction.current_cycle_s)

    wanted_s = configured_minimums_s(junction, settings)
    least_s = np.maximum(_stated_minimums_s(junction, settings), wanted_s).clip(LEAST_GREEN_S)
    # What is too short today may stay so, unless the minimum is meant for that very phase.
    least_s = np.fmin(least_s, program.today_green_s)
    if isinstance(local.min_green_s, tuple) or (program.has_rings and local.min_green_s):
        least_s = np.maximum(least_s, wanted_s)
    elif local.min_green_s and np.any(least_s < wanted_s):
        warn(f"{key}.min_green_s lets phases that are shorter today stay so. A list would not.")
    min_share, (shortest_s, longest_s) = program.min_share, local.cycle_s or settings.cycle_s
    if program.has_rings:
        program = replace(program, ties=ties_against_traps(junction.today) or ())
        least_s, staged = np.maximum(least_s, program.min_green_s), program.staged
        # Minimums that fit the cycle only as they are stay so, and the splits keep fractions.
        whole_s = staged.rounded_up(least_s, unit_s) if unit_s else least_s
        least_s = whole_s if staged.cycle_s(whole_s) <= longest_s + 1e-9 else least_s
        if local.green_share or settings.green_share != OPEN_SHARES:
            warn("green_share does not apply to ring-and-barrier controllers. Use min_green_s.")
    elif n_phases == 2:
        low, high = local.green_share or settings.green_share
        min_share = np.array([low, 1 - high])
    cycles = {"shortest_s": shortest_s, "longest_s": longest_s}
    return replace(program, min_green_s=least_s, min_share=min_share, **cycles)  # type: ignore[arg-type]


def _locked_by_user(program: SignalProgram, local: JunctionLimits, key: str) -> SignalProgram:
    green_s = np.array(local.green_s, float)
    cycle_s = program.cycle_s(green_s)
    if local.cycle_s and not local.cycle_s[0] - 1e-6 <= cycle_s <= local.cycle_s[1] + 1e-6:
        raise InputError(f"{key}: green_s and lost time make {cycle_s:g} s, not its cycle_s.")
    check_barriers(program, green_s, f"{key}.green_s")
    return program.locked(green_s, cycle_s)
