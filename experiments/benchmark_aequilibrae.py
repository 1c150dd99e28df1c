"""Chicago-Sketch's system optimum without signals, beside AequilibraE's biconjugate Frank-Wolfe.

    python experiments/benchmark_aequilibrae.py DATA

AequilibraE's time is its solve alone. Ours is the whole command, without and with its cache.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.routing import Network
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import bpr
from harness import city, command, print_machine, print_table, usable_cores

import diffsignal as ds


def aequilibrae(network, gap):
    """Seconds and total hours. The optimum is the equilibrium on marginal costs."""
    links, demand = network.links, network.demand
    node_ids, zone_ids = (np.array(part.ids, int) for part in (network.nodes, network.zones))
    table = {
        "link_id": np.arange(1, network.n_links + 1),
        "a_node": node_ids[links.tail],
        "b_node": node_ids[links.head],
        "direction": 1,
        "modes": "c",
        "capacity": links.capacity,
        "time": np.maximum(links.free_time_s, 1e-6),  # It refuses zero.
        "alpha": links.alpha * (links.beta + 1),
        "beta": links.beta,
    }
    trips = np.zeros((len(zone_ids),) * 2)
    trips[demand.origin, demand.destination] = demand.volume
    matrix = AequilibraeMatrix(index=zone_ids)
    matrix["cars"] = trips
    blocked = {"block_centroid_flows": bool(network.nodes.centroid.any())}
    assignment = TrafficAssignment(
        network=Network(pd.DataFrame(table), centroids=zone_ids),
        classes=[TrafficClass(mode="c", cost="time", demand=matrix, graph_options=blocked)],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "alpha", "beta": "beta"},
        algorithm="bfw",
    )
    began = time.perf_counter()
    results = assignment.execute(max_iterations=100_000, rgap=gap, cores=usable_cores())
    seconds = time.perf_counter() - began
    flow = results["PCE_tot"].sort_index().to_numpy()
    running_s = links.free_time_s * (1 + links.alpha * (flow / links.capacity) ** links.beta)
    return seconds, flow @ running_s / 3600


def rows(data):
    network = ds.load_network(data / "tntp" / "Chicago-Sketch")
    for gap in (1e-5, 1e-6):
        seconds, hours = aequilibrae(network, gap)
        case = *city(data, "Chicago-Sketch", signals=False), f"solver.tolerance={gap}"
        with tempfile.TemporaryDirectory() as cache:
            cold, run = command(*case, cache=cache), command(*case, cache=cache)
        assert run.summary["converged"]
        ours = (
            f"{cold.seconds:.1f}",
            f"{run.seconds:.1f}",
            f"{run.summary['total_travel_time_h']:,.2f}",
        )
        yield (
            f"{gap:g}",
            f"{seconds:.1f}",
            f"{hours:,.2f}",
            *ours,
            f"{seconds / cold.seconds:.1f}, {seconds / run.seconds:.1f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ds.InputWarning)
    print_machine()
    header = ["Gap", "AequilibraE, s", "Hours", "Cold, s", "Cached, s", "Hours", "Times faster"]
    print_table(header, rows(Path(sys.argv[1]).resolve()))
