"""The rules of docs/safety.md, checked with none of the product's code.

It compares what the lights show in each tenth of a second.
"""

import re
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

from random_signals import MOVEMENTS, SECOND, WAYS, arms_of, turned

LONGEST_STAGED = 15 * SECOND


class Time(NamedTuple):
    """In tenths of a second. A plan must give it `needs`, or what it `has` today if less."""

    has: int
    needs: float


class Signal(NamedTuple):
    shown: dict[str, str]
    """For each movement, and each crosswalk by its arm: a letter for each tenth of a second."""
    times: dict[tuple, Time]
    """Its yellows, minimum greens and crossings. A key begins with which of those it is."""


def conflicts():
    """For each pair of lights whose paths meet, the letters that they must not show together.

    A turn may have green with oncoming traffic, or with a crosswalk at its exit, if it gives way.
    """
    for way in WAYS:
        from_left, oncoming = turned(way, 1), turned(way, 2)
        for turn, foe in "TT", "TL", "LT", "LL", "RT":
            yield way + turn, from_left + foe, "Gg"
        for turn in "TR":
            yield way + turn, oncoming + "L", "G"
    for movement in MOVEMENTS:
        source, target = arms_of(movement)
        yield movement, source, "Gg"
        yield movement, target, "Gg" if movement[2] == "T" else "G"


def runs(row, among):
    """The start and length of each stretch of a cycle that shows one of these letters."""
    found = re.finditer(f"(?<=[^{among}])[{among}]+", row * 3)
    return [(m.start() - len(row), len(m[0])) for m in found if m.start() // len(row) == 1]


def intergreens(shown):
    """The shortest time from the end of each light's green to the start of each foe's."""
    cycle = len(shown["NBT"])
    greens = {(light, go): runs(shown[light], go) for light in shown for go in ("G", "Gg")}
    every_green = [green for found in greens.values() for green in found]
    changes = {time for start, length in every_green for time in (start, start + length)}

    @cache
    def needed(end, gap):
        if any((start - end) % cycle + length <= gap for start, length in every_green):
            return 0  # Another light has a whole green in it, and intergreens of its own.
        staged = any(0 < (time - end) % cycle < gap for time in changes)
        return min(gap, LONGEST_STAGED) if staged else gap

    times = {}
    for *pair, go in conflicts():
        for first, second in permutations(pair) if shown.keys() >= set(pair) else ():
            gaps = [
                (start + length, (begin - start - length) % cycle)
                for (start, length), (begin, _) in product(greens[first, go], greens[second, go])
            ]
            if any(a in go and b in go for a, b in zip(shown[first], shown[second], strict=True)):
                times["intergreen", first, second] = Time(-1, 0)  # They are green together.
            elif gaps:
                least = min(needed(end, gap) for end, gap in gaps)
                times["intergreen", first, second] = Time(min(gap for _, gap in gaps), least)
    return times


def traps(signals):
    """The left turns that give way, and stop a second or more before the oncoming through."""
    return {
        (name, way)
        for (name, (shown, _)), way in product(signals.items(), WAYS)
        for start, length in runs(shown[way + "L"], "g")
        for end in [start + length]
        if (shown[way + "L"] * 2)[end] != "G"
        if set((shown[turned(way, 2) + "T"] * 3)[end - 1 : end + SECOND]) <= set("Gg")
    }


def compare(today, planned):
    """Each time of each signal, as (key, today's, the plan's, the least that is allowed)."""
    assert planned.keys() == today.keys()
    for name in today:
        before, after = (s.times | intergreens(s.shown) for s in (today[name], planned[name]))
        for key, old in before.items():
            assert old.has >= 0, f"Today's program {name} is not a valid case: {key}."
            new = after[key].has if key in after else -1
            yield (*key, name), old.has, new, min(old.has, old.needs)


def shortened(times):
    return {key: (old, new, least) for key, old, new, least in times if new < least}
