"""Starts a second against the number of starts, on whatever device JAX finds.

python experiments/benchmark_starts.py [STARTS ...]
"""

import sys
import time

import numpy as np
from harness import print_machine, print_table

import diffsignal as ds

PROBLEM = ds.Problem(ds.load_network("siouxfalls"), routes="efficient")


def cells(count, precision):
    solver = ds.Solver(starts=count, restarts=0, precision=precision)
    first, seconds = ds.solve(PROBLEM, solver).starts, []  # Compiles.
    for _ in range(3):
        began = time.perf_counter()
        starts = ds.solve(PROBLEM, solver).starts
        seconds.append(time.perf_counter() - began)
    same = np.array_equal(first.objective_h, starts.objective_h)
    near = np.mean(starts.objective_h <= 1.0001 * starts.objective_h.min())
    return f"{count / np.median(seconds):,.0f}", f"{near:.0%}", "yes" if same else "NO"


if __name__ == "__main__":
    print_machine()
    columns = ["starts a second", "Within 0.01 %", "Repeats exactly"]
    header = [
        "Starts",
        f"float64, {columns[0]}",
        *columns[1:],
        f"float32, {columns[0]}",
        *columns[1:],
    ]
    counts = list(map(int, sys.argv[1:])) or [64, 1024, 4096]
    print_table(header, ((f"{n:,}", *cells(n, "float64"), *cells(n, "float32")) for n in counts))
