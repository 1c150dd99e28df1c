"""Proven gaps, as whole commands compiled from scratch.

python experiments/benchmark_bound.py DATA
"""

import sys
from pathlib import Path

from harness import city, command, print_machine, print_table


def rows(data):
    sioux_falls = ["--config", "siouxfalls.yaml"]
    cases = {"Toy": (["--config", "toy.yaml"], 1e-4)}
    for scale in (1, 1.5, 2):
        cases[f"Small, x{scale}"] = (
            ["--config", "small.yaml", f"network.demand_scale={scale}"],
            1e-4,
        )
    cases["Sioux Falls, all routes"] = sioux_falls, 1e-4
    cases["Sioux Falls, 4 s lost per phase"] = [*sioux_falls, "signals.lost_time_s=4"], 1e-3
    cases |= {name: (city(data, name), 1e-2) for name in ("Anaheim", "Chicago-Sketch")}
    for name, (arguments, gap) in cases.items():
        run = command(*arguments, f"bound.gap={gap}", "bound.time_limit_s=240")
        hours = (f"{run.summary[key]:,.3f}" for key in ("total_travel_time_h", "lower_bound_h"))
        gaps = f"{100 * gap:g} %", f"{100 * run.summary['proven_gap']:.2g} %"
        yield name, *hours, *gaps, run.summary["bound"]["nodes"], f"{run.seconds:.0f}"


if __name__ == "__main__":
    print_machine()
    header = ["Case", "Plan, h", "Bound, h", "Asked", "Proven", "Nodes", "Seconds"]
    print_table(header, rows(Path(sys.argv[1]).resolve()))
