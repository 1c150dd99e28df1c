"""Whole commands with default settings on four signalised public cities, compiled from scratch.

    python experiments/benchmark_cities.py DATA

DATA holds tntp/<city>/ from Transportation Networks for Research, and signals/<city>.csv.
"""

import sys
from pathlib import Path

from harness import city, command, print_machine, print_table

# The least hours on record for these signal tables. They are not proven optima.
BEST_KNOWN_H = {
    "Berlin-Friedrichshain": 714.621,
    "Anaheim": 23_627.91,
    "Chicago-Sketch": 306_968.1,
    "Berlin-Center": 21_630.86,
}


def rows(data):
    for name, best_known in BEST_KNOWN_H.items():
        run = command(*city(data, name))
        hours, gap = run.summary["total_travel_time_h"], run.summary["relative_gap"]
        figures = f"{hours:,.3f}", f"{best_known:,}", f"{gap:.0e}", f"{run.seconds:.0f}"
        yield name, run.summary["starts"], *figures, f"{run.peak_gib:.1f}"


if __name__ == "__main__":
    print_machine()
    header = ["City", "Starts", "Hours", "Best known", "Gap", "Seconds", "Peak GiB"]
    print_table(header, rows(Path(sys.argv[1]).resolve()))
