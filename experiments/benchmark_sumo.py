"""Default plans against each scenario's own programs in SUMO.

    python experiments/benchmark_sumo.py DATA

DATA holds sumo/cologne1, cologne8 and ingolstadt7 from RESCO, and acosta from DLR's scenarios.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import print_table
from scenarios import generate

import diffsignal as ds

SEEDS, FRESH_SEEDS = [1, 2, 3], [101, 102, 103]


def rows(scenarios):
    ratios = []
    for name, path in scenarios.items():
        network = ds.load_network(path)
        given, free = ds.Problem(network, routes="given"), ds.Problem(network)
        today, programs = ds.simulate(given, ds.solve(given).plan, SEEDS + FRESH_SEEDS)
        _, _, routed = ds.simulate(free, ds.solve(free).plan, SEEDS)
        before, after = (np.reshape(case.delay_s, (2, -1)).mean(1) for case in (today, programs))
        trip_s = np.mean(programs.trip_time_s[: len(SEEDS)]), np.mean(routed.trip_time_s)
        ratios.append([*(after / before), trip_s[1] / trip_s[0]])
        yield (
            name,
            *(f"{a:.1f} → {b:.1f}" for a, b in zip(before, after, strict=True)),
            f"{today.model_delay_s:.1f} → {programs.model_delay_s:.1f}",
            f"{trip_s[0]:.1f} → {trip_s[1]:.1f}",
            " / ".join(f"{np.mean(case.teleports):.1f}" for case in (today, programs, routed)),
            "yes" if all(case.arrived == case.vehicles for case in (programs, routed)) else "NO",
        )
    means = [f"{100 * (mean - 1):+.1f} %" for mean in np.exp(np.log(ratios).mean(0))]
    yield "Geometric mean", *means[:2], "", means[2], "", ""


if __name__ == "__main__":
    header = [
        "Scenario",
        "Delay, s",
        "On fresh seeds",
        "Model's signal delay",
        "Trip time as routes are added",
        "Teleports",
        "All arrive",
    ]
    names = "cologne1", "cologne8", "ingolstadt7", "acosta"
    with tempfile.TemporaryDirectory() as scratch:
        layouts = {"grid": 3000, "arterial": 3000}
        generated = {
            name: generate(Path(scratch) / name, name, trips=trips)
            for name, trips in layouts.items()
        }
        print_table(header, rows(generated))
    public = {name: next((Path(sys.argv[1]) / "sumo" / name).glob("*.sumocfg")) for name in names}
    print_table(header, rows(public))
