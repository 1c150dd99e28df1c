"""What can go wrong, in the classes that the command line maps to exit codes."""

import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """A file, a config or an argument is wrong. The message names the cause and the remedy."""


class InfeasibleError(Exception):
    """No plan can keep the saturation limit; at most `share_that_fits` of the demand can."""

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


class InputWarning(UserWarning):
    """The input can be used, but may not mean what its author intended."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the '{extra}' extra, and {module} is not installed. "
            f'In a clone of diffsignal, run: pip install ".[{extra}]"'
        ) from error
