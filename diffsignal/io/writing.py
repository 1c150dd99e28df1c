"""Writing files so that none is lost: not to a failure or a Ctrl-C, and not to a newer run.

Each folder has a record of the checksums of the files written there. A file that is not in it, or
has changed since, is the user's, and is renamed before another takes its place.

Files are written to scratch folders, and then renamed into place. A kill can still come between two
renames, so a run's folder is marked as unfinished while they last.
"""

import hashlib
import itertools
import json
import os
import signal
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from diffsignal.core.errors import InputError, some, warn

_QUOTED = frozenset(',"\r\n')
RECORD = ".diffsignal-checksums.json"
UNFINISHED = ".diffsignal-unfinished"
SUMMARY = "summary.json"
"""The file that makes a folder a run."""

StageFor = Callable[[Path], Path]
"""Gives the scratch folder for a folder."""


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them have been written."""
    with staged_together(folder) as stage_for:
        yield stage_for(folder)


@contextmanager
def staged_together(top: Path) -> Iterator[StageFor]:
    """As `staged`, for `top` and any folders in it. No file moves until all have been written."""
    stages: dict[Path, Path] = {}

    def stage_for(folder: Path) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".writing-", dir=folder)
        stages[folder] = Path(clean_up.enter_context(scratch))
        return stages[folder]

    try:
        with ExitStack() as clean_up:
            yield stage_for
            _publish({folder: stage for folder, stage in stages.items() if os.listdir(stage)})
    except OSError as error:
        raise InputError(
            f"Cannot write to {top}: {error.strerror}. Choose another --out."
        ) from None


def _publish(stages: Mapping[Path, Path]) -> None:
    edited = {folder: _record(stage, folder) for folder, stage in stages.items()}
    marks = [folder / UNFINISHED for folder, stage in stages.items() if (stage / SUMMARY).exists()]
    with _signals_held():
        for mark in marks:
            mark.touch()
        kept = {path: set_aside(path) for paths in edited.values() for path in paths}
        for folder, stage in stages.items():
            # The record goes first, so that a repeat after a kill knows the files as its own.
            for name in sorted(os.listdir(stage), key=lambda name: name != RECORD):
                os.replace(stage / name, folder / name)
        for mark in marks:
            mark.unlink(missing_ok=True)
    for folder, paths in edited.items():
        if moves := some((f"{path.name} as {kept[path].name}" for path in paths), 20):
            warn(f"{folder} had files that were edited, or not written here. Kept {moves}.")


def _record(stage: Path, folder: Path) -> list[Path]:
    """Stage the folder's new record, and give the user's files that are in the way."""
    before, names = recorded(folder), os.listdir(stage)
    with ThreadPoolExecutor() as threads:
        written = dict(zip(names, threads.map(checksum, map(stage.joinpath, names)), strict=True))
    write_json(stage / RECORD, before | written)
    return [
        folder / name
        for name in sorted(written)
        if os.path.lexists(folder / name)
        and checksum(folder / name) not in (before.get(name, ""), written[name])
    ]


def recorded(folder: Path) -> dict[str, str | None]:
    """The checksums of the files that were written there, by name."""
    try:
        return dict(json.loads((folder / RECORD).read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def checksum(path: Path) -> str | None:
    """A file's SHA-256, or None for anything but a file that can be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def set_aside(path: Path) -> Path:
    """Rename `timings.csv` to `timings.kept-1.csv`, or to the first such name that is free."""
    stem, dot, ending = path.name.partition(".")
    names = (path.with_name(f"{stem}.kept-{n}{dot}{ending}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def check_writable(folder: Path) -> None:
    """Make the folder, and fail now if a later `staged` would."""
    with staged(folder):
        pass


@contextmanager
def _signals_held() -> Iterator[None]:
    try:
        received: list[int] = []
        numbers = signal.SIGINT, signal.SIGTERM
        before = [signal.signal(number, lambda n, _: received.append(n)) for number in numbers]
    except ValueError:  # Only the main thread receives signals.
        yield
        return
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
        for arrived in received:
            signal.raise_signal(arrived)


def write_csv(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write columns as CSV, with full precision, NaN as a blank, and `true` or `false`."""
    texts = ([*_cells([name]), *_cells(column)] for name, column in columns.items())
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")


def _cells(column: Iterable[Any]) -> list[str]:
    """Format a column as CSV cells. The csv module is too slow for a city's routes."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        # JSON has the shortest text that reads back exactly, as `repr` has, in a fifth of the time.
        listed = to_json(column.tolist()).decode()[1:-1]
        return listed.replace("NaN", "").replace("Infinity", "inf").split(",")[: len(column)]
    cells = column.tolist() if isinstance(column, np.ndarray) else list(column)
    if set(map(type, cells)) != {str}:
        cells = list(map(_as_text, cells))
    joined = "".join(cells)
    return list(map(_quoted, cells)) if any(mark in joined for mark in _QUOTED) else cells


def _as_text(value: Any) -> str:
    if value is None or value != value:
        return ""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _QUOTED.intersection(cell) else cell


def write_json(path: Path, content: Any) -> None:
    # The round trip turns NaN and infinity, which JSON lacks, into null.
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    path.write_text(json.dumps(strict, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
