"""Whole commands with default settings on four signalised public cities, compiled from scratch.

    python experiments/benchmark_cities.py DATA

DATA holds tntp/<city>/ from Transportation Networks for Research, and signals/<city>.csv.
"""

import sys
from pathlib import Path

from harness import city, command, print_machine, print_table

# Good plans' hours for these signal tables, to show a regression. They are not proven optima.
REFERENCE_H = {
    "Berlin-Friedrichshain": 714.621,
    "Anaheim": 23_627.91,
    "Chicago-Sketch": 306_968.1,
    "Berlin-Center": 21_630.86,
}


def rows(data):
    for name, reference in REFERENCE_H.items():
        run = command(*city(data, name))
        hours, gap = run.summary["total_travel_time_h"], run.summary["relative_gap"]
        figures = f"{hours:,.3f}", f"{reference:,}", f"{gap:.0e}", f"{run.seconds:.0f}"
        yield name, run.summary["starts"], *figures, f"{run.peak_gib:.1f}"


if __name__ == "__main__":
    print_machine()
    header = ["City", "Starts", "Hours", "Reference", "Gap", "Seconds", "Peak GiB"]
    print_table(header, rows(Path(sys.argv[1]).resolve()))
