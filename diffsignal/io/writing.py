"""Writing files so that a failure or a Ctrl-C leaves the earlier ones whole."""

import csv
import json
import os
import signal
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from diffsignal.errors import InputError


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them have been written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as name:
            yield Path(name)
            # The summary says that a run is whole, so it goes last.
            files = sorted(Path(name).iterdir(), key=lambda file: file.name == "summary.json")
            with _signals_held():
                for file in files:
                    os.replace(file, folder / file.name)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None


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
    """Numbers keep full precision, NaN is blank, and booleans are `true` or `false`."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*map(_cells, columns.values()), strict=True))


def _cells(column: Iterable[Any]) -> list[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "f" and not np.isnan(column).any():
        return column.tolist()
    values = column.tolist() if isinstance(column, np.ndarray) else column
    return ["true" if v is True else "false" if v is False else "" if v != v else v for v in values]


def write_json(path: Path, content: Any) -> None:
    # The round trip turns NaN and infinity, which JSON lacks, into null.
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    path.write_text(json.dumps(strict, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
