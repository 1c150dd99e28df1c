"""Timings that follow one another on a street: when each signal changes, and whether that is safe.

A signal changes its timings as a cycle ends, so that no clearance is cut. A group keeps its cycle
and offsets all through, so it needs no transition, and never loses its coordination.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from diffsignal.core.arrays import Bools, Floats
from diffsignal.core.errors import InputError
from diffsignal.network import DynamicPlan, Plan, SignalProgram
from diffsignal.network.conflicts import Conflicts
from diffsignal.signals.rules import TimingRules
from diffsignal.signals.safety import SafetyFault, safety_faults


def check_changes(rules: TimingRules, timings: Sequence[Plan]) -> None:
    """Refuse timings that could not follow one another without a transition."""
    first = timings[0]
    for plan in timings[1:]:
        has_offset = ~np.isnan(first.offsets_s) | ~np.isnan(plan.offsets_s)
        moved = ~np.isclose(plan.cycle_s, first.cycle_s) | ~np.isclose(
            plan.offsets_s, first.offsets_s
        )
        for j in np.flatnonzero(has_offset & moved)[:1]:
            raise InputError(
                f"Junction {rules.programs[j].id} is coordinated, so it needs the same cycle_s and "
                "offset_s in every interval. Only its greens may change."
            )
        for j in np.flatnonzero(rules.actuated & _differs(rules, first, plan))[:1]:
            raise InputError(
                f"Junction {rules.programs[j].id} is actuated, so it is not known when its cycles "
                "end. Give it the same timings in every interval, or set signals.fixed_time."
            )


def changes_s(rules: TimingRules, plan: DynamicPlan, clock_s: float) -> tuple[Floats, Floats]:
    """For each (interval, junction): when its timings take over, and when one of its cycles begins.

    The first is NaN where the timings stay as they were. `clock_s` is the time at the plan's zero.
    """
    first = plan.intervals[0]
    standing_s = np.nan_to_num(rules.each(SignalProgram.standing_offset_s, first))
    begins_s = [np.where(np.isnan(first.offsets_s), standing_s, first.offsets_s)]
    changes = [np.full(len(standing_s), clock_s)]
    for start_s, (before, after) in zip(plan.start_s[1:], pairwise(plan.intervals), strict=True):
        # Where a cycle is longer than an interval, each set of timings still runs once.
        due_s = np.maximum(clock_s + start_s, np.nanmax(changes, 0) + 1)
        ends_s = due_s + (begins_s[-1] - due_s).round(6) % before.cycle_s
        differs = _differs(rules, before, after)
        changes.append(np.where(differs, ends_s, np.nan))
        begins_s.append(np.where(differs, ends_s, begins_s[-1]))
    return np.array(changes), np.array(begins_s)


def faults_through_time(
    conflicts: Conflicts, rules: TimingRules, timings: Sequence[Plan], today: Plan | None
) -> list[SafetyFault]:
    """The faults of each interval's timings, and of the time around each change.

    An intergreen or a crossing may span a change. It then lies in a cycle whose later barriers have
    the old timings and whose earlier ones have the new, so each such cycle is checked too.
    """
    barrier = np.concatenate([[], *(program.barrier for program in rules.programs)])
    plans = [timings[0]]
    for before, after in pairwise(timings):
        if _differs(rules, before, after).any():
            cuts = range(1, int(barrier.max()) + 1)
            plans += [after, *(_mixed(rules, before, after, barrier < cut) for cut in cuts)]
    faults = (fault for plan in plans for fault in safety_faults(conflicts, rules, plan, today))
    return list(dict.fromkeys(faults))


def _mixed(rules: TimingRules, before: Plan, after: Plan, is_new: Bools) -> Plan:
    """The timings `before`, with the greens that `is_new` marks taken from `after`."""

    def filled_s(plan: Plan) -> Floats:
        return rules.each(lambda program, green_s, _: program.cycle_s(green_s), plan)

    mixed = replace(before, green_s=np.where(is_new, after.green_s, before.green_s))
    return replace(mixed, cycle_s=before.cycle_s + filled_s(mixed) - filled_s(before))


def _differs(rules: TimingRules, before: Plan, after: Plan) -> Bools:
    """The junctions whose greens or cycle change."""
    by_phase = rules.padded(np.abs(after.green_s - before.green_s) > 1e-6)
    return by_phase.any(0) | (np.abs(after.cycle_s - before.cycle_s) > 1e-6)
