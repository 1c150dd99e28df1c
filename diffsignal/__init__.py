"""Joint optimisation of signal timings and automated vehicles' routes."""

from diffsignal.bounds.branching import prove
from diffsignal.comparison import compare
from diffsignal.config import load_config
from diffsignal.errors import InfeasibleError, InputError, InputWarning
from diffsignal.io.geojson import save_geojson
from diffsignal.io.networks import load_network
from diffsignal.io.plans import load_plan
from diffsignal.io.results import load, save
from diffsignal.model.costs import HcmDelay, hcm_delay, running_time
from diffsignal.model.parameterisation import Parameters, Projection, Softmax
from diffsignal.network.build import build_network
from diffsignal.network.roads import Network
from diffsignal.plan import Plan
from diffsignal.problem import Problem
from diffsignal.report import figures, save_report
from diffsignal.run import train
from diffsignal.sensitivity import sensitivities
from diffsignal.settings import CostWeights, SignalLimits
from diffsignal.simulation import simulate
from diffsignal.solution import Solution
from diffsignal.solvers.baseline import FiniteDifferences, paper_solver
from diffsignal.solvers.optimisers import curvature_scaled
from diffsignal.solvers.solve import evaluate, solve
from diffsignal.solvers.solver import Solver
from diffsignal.studies import stress_test, summarise
from diffsignal.sweeps import sweep

__all__ = [
    "CostWeights",
    "FiniteDifferences",
    "HcmDelay",
    "InfeasibleError",
    "InputError",
    "InputWarning",
    "Network",
    "Parameters",
    "Plan",
    "Problem",
    "Projection",
    "SignalLimits",
    "Softmax",
    "Solution",
    "Solver",
    "build_network",
    "compare",
    "curvature_scaled",
    "evaluate",
    "figures",
    "hcm_delay",
    "load",
    "load_config",
    "load_network",
    "load_plan",
    "paper_solver",
    "prove",
    "running_time",
    "save",
    "save_geojson",
    "save_report",
    "sensitivities",
    "simulate",
    "solve",
    "stress_test",
    "summarise",
    "sweep",
    "train",
]
