"""Joint optimisation of signal timings and automated vehicles' routes."""

from diffsignal.config import load_config
from diffsignal.errors import InfeasibleError, InputError, InputWarning
from diffsignal.io.networks import load_network
from diffsignal.io.plans import load_plan
from diffsignal.io.results import load, save
from diffsignal.model.costs import HcmDelay, hcm_delay, running_time
from diffsignal.model.parameterisation import Parameters, Projection, Softmax
from diffsignal.network.build import build_network
from diffsignal.network.roads import Network
from diffsignal.plan import Plan
from diffsignal.problem import Problem
from diffsignal.run import train
from diffsignal.settings import CostWeights, SignalLimits
from diffsignal.solution import Solution
from diffsignal.solvers.optimisers import curvature_scaled
from diffsignal.solvers.solve import evaluate, solve
from diffsignal.solvers.solver import Solver

__all__ = [
    "CostWeights",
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
    "curvature_scaled",
    "evaluate",
    "hcm_delay",
    "load",
    "load_config",
    "load_network",
    "load_plan",
    "running_time",
    "save",
    "solve",
    "train",
]
