"""Roads, demand and junctions: validated NumPy data, with no JAX."""

from diffsignal.network.calibration import Calibration
from diffsignal.network.demand import Demand, Zones
from diffsignal.network.flows import RouteFlows
from diffsignal.network.junctions import Junction, LaneGroup, Phase, Stream
from diffsignal.network.network import Network, Source
from diffsignal.network.plan import DynamicPlan, Plan
from diffsignal.network.roads import Links, Nodes, Turns
from diffsignal.network.routeset import RouteSet
from diffsignal.network.signal_program import SignalProgram
from diffsignal.network.streets import Grouping, Streets

__all__ = [
    "Calibration", "Demand", "DynamicPlan", "Grouping", "Junction", "LaneGroup", "Links",
    "Network", "Nodes", "Phase", "Plan", "RouteFlows", "RouteSet", "SignalProgram", "Source",
    "Stream", "Streets", "Turns", "Zones",
]  # fmt: skip
