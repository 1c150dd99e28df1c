"""How time and memory grow with the network, the starts and the intervals.

python experiments/benchmark_scaling.py DATA
"""

import sys
import tempfile
from pathlib import Path

from grids import grid
from harness import city, command, print_machine, print_table

import diffsignal as ds
from diffsignal.io.archive import write_archive


def by_size():
    """Trips are local, so the routes' total length grows as the area does."""
    for factor, side in [(1, 8), (10, 25), (100, 80)]:
        network = grid(side, pairs=200 * factor, load=60, reach=5)
        length = len(ds.Problem(network).route_set.arcs)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "grid.npz"
            write_archive(path, network=network)
            case = "--config", "siouxfalls.yaml", f"network.path={path}", "solver.starts=1"
            cold, cached = command(*case, cache=folder), command(*case, cache=folder)
        times = cold.seconds, cached.seconds, cached.summary["elapsed_s"]["solve"]
        sizes = (f"{size:,}" for size in (network.n_links, network.n_pairs, length))
        yield (
            factor,
            *sizes,
            *(f"{t:.1f}" for t in times),
            f"{cold.peak_gib:.2f}",
            cold.summary["converged"],
        )


def by_starts(data):
    for starts in (1, 16, 256):
        run = command(*city(data, "Anaheim"), f"solver.starts={starts}")
        yield (
            starts,
            f"{run.summary['total_travel_time_h']:,.4f}",
            f"{run.seconds:.0f}",
            f"{run.peak_gib:.2f}",
        )


def by_intervals():
    """The bundled peak, once and ten times over, for the same 32 steps of one start."""
    profile = list(ds.load_config("peak.yaml").dynamics.profile)
    for repeats in (1, 10):
        case = "--config", "peak.yaml", f"dynamics.profile={repeats * profile}"
        run = command(*case, "solver.starts=1", "solver.max_steps=32")
        yield repeats * len(profile), f"{run.seconds:.0f}", f"{run.peak_gib:.2f}"


if __name__ == "__main__":
    print_machine()
    sizes = ["Size", "Links", "Pairs", "Links on shortest routes"]
    print_table(
        [*sizes, "Cold, s", "Cached, s", "Its solve, s", "Peak GiB", "Converged"], by_size()
    )
    print_table(
        ["Starts on Anaheim", "Hours", "Seconds", "Peak GiB"],
        by_starts(Path(sys.argv[1]).resolve()),
    )
    print_table(["Intervals", "Seconds", "Peak GiB"], by_intervals())
