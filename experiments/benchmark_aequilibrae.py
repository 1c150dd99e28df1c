"""Chicago-Sketch's system optimum without signals, beside AequilibraE's biconjugate Frank-Wolfe.

    python experiments/benchmark_aequilibrae.py DATA

AequilibraE's time is its solve alone. diffsignal's is the whole command, compiled from scratch.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import city, command, print_machine, print_table, usable_cores

import diffsignal as ds

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"


def aequilibrae(network, gap):
    """Seconds and total hours. The optimum is the equilibrium on marginal costs, also a BPR curve."""
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    links, demand = network.links, network.demand
    node_ids, zone_ids = (np.array(part.ids, int) for part in (network.nodes, network.zones))
    graph = Graph()
    graph.network = pd.DataFrame(
        {
            "link_id": np.arange(1, network.n_links + 1),
            "a_node": node_ids[links.tail],
            "b_node": node_ids[links.head],
            "direction": 1,
            "capacity": links.capacity,
            "time": np.maximum(links.free_time_s, 1e-6),  # It refuses zero.
            "alpha": links.alpha * (links.beta + 1),
            "beta": links.beta,
        }
    )
    graph.prepare_graph(zone_ids)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(network.nodes.centroid.any()))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zone_ids), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = zone_ids
    matrix.matrices[:] = 0
    matrix.matrices[demand.origin, demand.destination, 0] = demand.volume
    matrix.computational_view(["trips"])

    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("car", graph, matrix)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "alpha", "beta": "beta"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(usable_cores())
    assignment.max_iter, assignment.rgap_target = 100_000, gap
    began = time.perf_counter()
    assignment.execute()
    seconds = time.perf_counter() - began
    flow = assignment.results()["PCE_tot"].sort_index().to_numpy()
    running_s = links.free_time_s * (1 + links.alpha * (flow / links.capacity) ** links.beta)
    return seconds, flow @ running_s / 3600


def rows(data):
    network = ds.load_network(data / "tntp" / "Chicago-Sketch")
    for gap in (1e-5, 1e-6):
        seconds, hours = aequilibrae(network, gap)
        run = command(*city(data, "Chicago-Sketch", signals=False), f"solver.tolerance={gap}")
        assert run.summary["converged"]
        ours = f"{run.seconds:.1f}", f"{run.summary['total_travel_time_h']:,.2f}"
        yield f"{gap:g}", f"{seconds:.1f}", f"{hours:,.2f}", *ours, f"{seconds / run.seconds:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ds.InputWarning)
    print_machine()
    header = ["Gap", "AequilibraE, s", "Hours", "diffsignal, s", "Hours", "Times faster"]
    print_table(header, rows(Path(sys.argv[1]).resolve()))
