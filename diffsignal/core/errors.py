"""What can go wrong, in the classes that the command line maps to exit codes."""

import importlib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import IntEnum
from types import ModuleType


class Exit(IntEnum):
    FAULT = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    NOT_FOUND = 4
    INTERRUPTED = 130


class InputError(ValueError):
    """A file, a config or an argument is wrong. The message names the cause and the remedy."""


class InfeasibleError(Exception):
    """No plan can keep the saturation limit.

    Args:
        share_that_fits: The most of the demand that can, from 0 to 1.
        approaches: The names of those that are overloaded.
    """

    def __init__(self, share_that_fits: float, approaches: tuple[str, ...]) -> None:
        super().__init__(share_that_fits, approaches)
        self.share_that_fits = share_that_fits
        self.approaches = approaches

    def __str__(self) -> str:
        return (
            f"The demand is infeasible: at most {100 * self.share_that_fits:.2f} % of it fits "
            f"under the saturation limit. Overloaded approaches: {some(self.approaches, 12)}. "
            "Lower the demand, raise signals.max_saturation, or allow more routes or more green "
            "(locks and solver.freeze count as limits)."
        )


class GridlockError(InfeasibleError):
    """Queues block one another, so that the network never empties.

    Its `approaches` are the links, and `share_that_fits` is NaN, since that is not known.

    Args:
        links: The ids of the locked links, beginning with the first to lock.
        time_s: When that was.
        vehicles: How many never arrive.
    """

    def __init__(self, links: tuple[str, ...], time_s: float, vehicles: float) -> None:
        super().__init__(float("nan"), links)
        Exception.__init__(self, links, time_s, vehicles)  # So that it survives pickling.
        self.links, self.time_s, self.vehicles = links, time_s, vehicles

    @property
    def where(self) -> str:
        """The time and the links, in words."""
        return f"gridlock from {self.time_s:,.0f} s on links {some(self.links, 12)}"

    def __str__(self) -> str:
        return (
            f"There is {self.where}, so {self.vehicles:,.0f} vehicles never arrive. Lower the "
            "demand, or check those links' capacities, lanes and greens, and dynamics.jam_density."
        )


class InputWarning(UserWarning):
    """The input can be used, but may not mean what its author intended."""


_gathered: ContextVar[dict[object, list[str]] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    if (gathered := _gathered.get()) is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    else:
        caller = sys._getframe(1)
        gathered.setdefault((caller.f_code, caller.f_lineno), []).append(message)


@contextmanager
def warnings_by_kind() -> Iterator[None]:
    """Hold warnings back, and then give one for each line of code that warned, with a count."""
    gathered: dict[object, list[str]] = {}
    token = _gathered.set(gathered)
    # If the block fails, a warning that a filter raises must not hide the real error.
    suppressed = [InputWarning]
    try:
        yield
        suppressed = []
    finally:
        _gathered.reset(token)
        for first, *others in (dict.fromkeys(messages) for messages in gathered.values()):
            count = f" There are {len(others):,} more like this." if others else ""
            with suppress(*suppressed):
                warnings.warn(first + count, InputWarning, stacklevel=4)


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def printable(text: str) -> str:
    """Percent-encode control characters, so that an id cannot command a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: f"%{ord(match[0]):02X}", text)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the '{extra}' extra, and {module} is not installed. "
            f'In a clone of diffsignal, run: pip install ".[{extra}]"'
        ) from error
