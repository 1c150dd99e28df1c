"""Two signals on a street, with protected left turns and crosswalks, for all tests of live control.

West of the first signal, a road by way of P leads round both. One shape keeps compiling short.
"""

import xml.etree.ElementTree as ET

import jax
import towns

import diffsignal as ds
from diffsignal.control.rules import fixed_plan_request
from diffsignal.io.sumo.programs import run_program

NODES = {
    "G": (-500, 0), "W": (-250, 0), "A": (0, 0), "B": (250, 0), "E": (500, 0), "F": (700, 0),
    "M": (0, 250), "S": (0, -250), "N": (250, 250), "T": (250, -250), "P": (125, 900),
}  # fmt: skip
STREETS = "GW", "WA", "AB", "BE", "EF", "MA", "SA", "NB", "TB", "WP", "PE"
WIDE = "WA", "AW", "AB", "BA", "BE", "EB"
FLOWS = {
    ("GW", "EF"): 450,
    ("FE", "WG"): 300,
    ("GW", "AM"): 80,
    ("MA", "AS"): 150,
    ("TB", "BN"): 90,
}
DEMAND_S = 240


def build(folder):
    kinds = {name: "traffic_light" if name in "AB" else "priority" for name in NODES}
    nodes = (f'<node id="{n}" x="{x}" y="{y}" type="{kinds[n]}"/>' for n, (x, y) in NODES.items())
    edges = (
        f'<edge id="{a}{b}" from="{a}" to="{b}" speed="13.89" numLanes="{1 + (a + b in WIDE)}" '
        + ('sidewalkWidth="2"/>' if "N" in street else 'disallow="pedestrian"/>')
        for street in STREETS
        for a, b in (street, street[::-1])
    )
    (folder / "n.xml").write_text(f"<nodes>{''.join(nodes)}</nodes>")
    (folder / "e.xml").write_text(f"<edges>{''.join(edges)}</edges>")
    turns = (("WA", "AB", 0), ("WA", "AS", 0), ("WA", "AM", 1), ("BA", "AW", 0), ("BA", "AS", 1))
    joins = (f'<connection from="{a}" to="{b}" fromLane="{n}" toLane="0"/>' for a, b, n in turns)
    crosswalk = '<crossing node="B" edges="NB BN"/>'
    (folder / "c.xml").write_text(f"<connections>{''.join(joins)}{crosswalk}</connections>")
    files = {"node-files": "n.xml", "edge-files": "e.xml", "connection-files": "c.xml"}
    options = {"no-turnarounds": True, "tls.allred.time": 2, "output-file": "town.net.xml"}
    run_program("netconvert", files | options, folder)
    return folder / "town.net.xml"


def scenario(folder, net, additional="", demand_s=DEMAND_S, options=""):
    flows = "".join(
        f'<flow id="{a}-{b}" from="{a}" to="{b}" begin="0" end="{demand_s}" '
        f'probability="{flow / 3600}" departLane="best"/>'
        for (a, b), flow in FLOWS.items()
    )
    times = f'<begin value="0"/><end value="{demand_s}"/>'
    return towns.scenario(folder, net, flows, additional, times + options)


def problem_at(path, **options):
    return ds.Problem(ds.load_network(path), **options)


def cycles(net):
    """Each signal's letters in each second of today's cycle."""
    return {
        program.get("id"): [
            phase.get("state")
            for phase in program.iter("phase")
            for _ in range(int(phase.get("duration")))
        ]
        for program in ET.parse(net).iter("tlLogic")
    }


class FixedPlan(ds.Controller):
    @jax.jit
    def __call__(self, site, state, observation):
        stage = fixed_plan_request(site, observation.time_s, observation.stage)
        return state, jax.nn.one_hot(stage, site.stages.min_s.shape[1])
