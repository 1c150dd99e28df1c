"""What the command line shows. Results go to standard output, and all else to standard error."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar
from rich.table import Table

from diffsignal.headlines import headlines
from diffsignal.solution import Solution
from diffsignal.solvers.search import Progress

_MOST_JUNCTIONS = 16

# Ids and paths are the user's text, so nothing is read as markup.
out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def say(message: str, style: str = "") -> None:
    err.print(message, style=style, soft_wrap=True)


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int, str], None]]:
    """Yields a function of (done, total, remark)."""
    columns = BarColumn(), MofNCompleteColumn(), TextColumn(unit), TimeElapsedColumn()
    remark = TextColumn("{task.description}", markup=False)
    with Bar(*columns, remark, console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("preparing", total=None)
        yield lambda done, total, text: bar.update(
            task, completed=done, total=total, description=text
        )


@contextmanager
def search_bar() -> Iterator[Callable[[Progress], None]]:
    with progress_bar("starts") as update:

        def show(progress: Progress) -> None:
            best = (
                f"best {progress.best_h:,.3f} h" if np.isfinite(progress.best_h) else "no plan yet"
            )
            gap = f", gap {progress.gap:.0e}" if np.isfinite(progress.gap) else ""
            update(progress.finished, progress.total, best + gap)

        yield show


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for position, name in enumerate(header):
        table.add_column(name, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    out.print(table)


def print_solution(solution: Solution) -> None:
    network, plan = solution.problem.network, solution.plan
    junction_of_group = solution.problem.lane_groups.group_junction.positions
    saturation = np.zeros(len(network.junctions))
    np.maximum.at(saturation, junction_of_group, solution.measures.group_saturation)
    shown = np.sort(np.argsort(-saturation, kind="stable")[:_MOST_JUNCTIONS])
    if len(shown):
        some = "" if len(shown) == len(saturation) else f" (the {len(shown)} fullest)"
        print_table(
            [f"Junction{some}", "Cycle, s", "Greens, s", "Saturation"],
            (
                [
                    network.junctions[j].id,
                    f"{plan.cycle_s[j]:.1f}",
                    " / ".join(
                        f"{green:4.1f}" for green in plan.green_s[network.phase_junction == j]
                    ),
                    f"{saturation[j]:.2f}",
                ]
                for j in shown
            ),
        )
    grid = Table.grid(padding=(0, 2), pad_edge=True)
    grid.add_column(style="bold", no_wrap=True)
    for label, value in headlines(solution):
        grid.add_row(label, value)
    out.print(grid)
