"""Ids are text. Here is how they are matched on the way in and protected on the way out."""

import re
from collections.abc import Iterable
from functools import cached_property
from urllib.parse import unquote

import numpy as np

from diffsignal.arrays import Ints

REVERSE_SUFFIX = "_rev"
"""Names the second direction of a two-way link."""

_TRAILING_ZEROS = re.compile(r"^([+-]?\d+)[.,]0+$")
_UNSAFE = re.compile(r"^[=+\-@ ]|[;\t\r\n]|%(?=[0-9A-Fa-f]{2})")


def escape(name: str) -> str:
    """Percent-encode `;` and whatever would make a spreadsheet run the text as a formula."""
    return _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", name)


def unescape(name: str) -> str:
    return unquote(name)


def canonical(name: str) -> str:
    """`1` for `1.0`, which is how a spreadsheet or a data frame may have saved it."""
    return _TRAILING_ZEROS.sub(r"\1", name)


class IdIndex:
    """Finds ids by position. `1.0` matches `1` unless that would be ambiguous."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.ids = tuple(ids)
        self._exact = {name: position for position, name in enumerate(self.ids)}

    @cached_property
    def _loose(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, name in enumerate(self.ids):
            short = canonical(name)
            positions[short] = -1 if short in positions else position
        return positions

    def position(self, name: str) -> int:
        """-1 for an unknown id."""
        found = self._exact.get(name)
        return self._loose.get(canonical(name), -1) if found is None else found

    def find(self, names: Iterable[str]) -> Ints:
        return np.fromiter(map(self.position, names), np.int64)


def merged(names: Iterable[str]) -> list[str]:
    """The names, with every spelling of a number replaced by its first."""
    first: dict[str, str] = {}
    return [first.setdefault(canonical(name), name) for name in names]
