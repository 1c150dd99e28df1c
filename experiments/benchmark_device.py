"""JAX's default device beside two CPU cores, within ten minutes. It needs no data.

    python experiments/benchmark_device.py [RESULTS.md] [--only CASE ...]

Each case runs in a process of its own, with a time limit, and its row is written as soon as it
ends. The peer is the same case on two cores. It runs at the same time, unless there are no more
cores, and then all may take twice as long.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from harness import print_table

ROOT = Path(__file__).resolve().parents[1]
TESTS = "tests/planning/test_devices.py", "tests/optim/test_vmap_last.py"
TESTS_LIMIT_S = 110


def sioux_falls(starts):
    import diffsignal as ds

    problem = ds.Problem(ds.load_network("siouxfalls"), routes="efficient")
    return partial(ds.solve, problem, ds.Solver(starts=starts, restarts=0))


def city(starts):
    from grids import grid

    import diffsignal as ds

    problem = ds.Problem(grid(25, pairs=2000, load=60, reach=5))
    return partial(ds.solve, problem, ds.Solver(starts=starts, restarts=0, max_steps=256))


def peak(starts):
    """One stage of the search, which has up to ten."""
    import diffsignal as ds
    from diffsignal.app.runs import problem_of

    problem = problem_of(ds.load_config("peak.yaml"))
    return partial(ds.solve, problem, ds.Solver(starts=starts, max_steps=32))


class Case(NamedTuple):
    solve: Callable
    starts: int
    peer_starts: int
    """Two cores take the starts in turn, so where all would take too long, fewer give the rate."""
    limit_s: int


# With that of the tests, the limits add up to 590 s.
CASES = {
    "siouxfalls-4096": Case(sioux_falls, 4096, 4096, 70),
    "siouxfalls-16384": Case(sioux_falls, 16384, 16384, 90),
    "peak": Case(peak, 256, 16, 220),
    "city": Case(city, 64, 8, 100),
}


def measure(name, starts):
    """In this process: solve twice, and print a line after each. Only the first compiles."""
    solve = CASES[name].solve(int(starts))
    for _ in range(2):
        began = time.perf_counter()
        solution = solve()
        figures = time.perf_counter() - began, solution.objective_h, solution.run["device"]
        print(json.dumps(figures), flush=True)


def within(limit_s, line, **options):
    """What a program prints before it ends or is stopped, and why it failed, if it did."""
    try:
        ended = subprocess.run(line, capture_output=True, timeout=limit_s, cwd=ROOT, **options)
    except subprocess.TimeoutExpired as stopped:
        return (stopped.stdout or b"").decode().splitlines(), f"stopped after {limit_s} s"
    last_words = (ended.stderr or ended.stdout).decode().splitlines()[-1:]
    return ended.stdout.decode().splitlines(), " ".join(last_words) if ended.returncode else ""


def solves(name, starts, cores, **settings):
    """The cells for one device, and its starts a second."""
    pinned = "taskset", "-c", ",".join(map(str, cores))
    line = [*pinned, sys.executable, __file__, "--measure", name, str(starts)]
    printed, failure = within(CASES[name].limit_s, line, env=os.environ | settings)
    if failure:
        first_s = f"{json.loads(printed[0])[0]:.1f}" if printed else ""
        return [name, "", starts, first_s, failure, "", "", ""], float("nan")
    (first_s, first_h, device), (again_s, again_h, _) = map(json.loads, printed)
    figures = f"{first_s:.1f}", f"{again_s:.2f}", f"{starts / again_s:,.1f}", f"{again_h:,.2f}"
    return [
        name,
        f"{device}, {len(cores)} cores",
        starts,
        *figures,
        first_h == again_h,
    ], starts / again_s


def rows(names):
    cores = sorted(os.sched_getaffinity(0))
    for name in names:
        if name == "tests":
            printed, failure = within(TESTS_LIMIT_S, [sys.executable, "-m", "pytest", "-q", *TESTS])
            yield name, failure or printed[-1], *[""] * 7
            continue
        with ThreadPoolExecutor(2 if cores[2:] else 1) as threads:
            peer = threads.submit(
                solves, name, CASES[name].peer_starts, cores[:2], JAX_PLATFORMS="cpu"
            )
            device = threads.submit(solves, name, CASES[name].starts, cores[2:] or cores)
            (peer_cells, peer_rate), (cells, rate) = peer.result(), device.result()
        yield *peer_cells, ""
        yield *cells, f"{rate / peer_rate:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="?", help="a file to add the table to")
    parser.add_argument("--only", nargs="+", choices=[*CASES, "tests"], default=[*CASES, "tests"])
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        sys.exit(measure(*options.measure))
    if options.results:
        sys.stdout = options.results.open("a")
    figures = "Starts", "First, s", "Again, s", "Starts a second", "Hours", "Repeats exactly"
    header = "Case", "Device", *figures, "Times the peer's rate"
    print_table(header, rows(options.only))
