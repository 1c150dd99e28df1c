"""From a problem to a solution. Nothing here reads or writes a file."""

from diffsignal.planning.dynamic.solution import DynamicSolution
from diffsignal.planning.problem import Problem
from diffsignal.planning.results.measure import Measures
from diffsignal.planning.results.periods import Periods
from diffsignal.planning.results.records import Bound, Refinement, Simulated
from diffsignal.planning.results.solution import Solution
from diffsignal.planning.solver import Solver

Result = Solution | DynamicSolution | Periods
"""Whatever a command can solve, save and report."""

__all__ = [
    "Bound", "DynamicSolution", "Measures", "Periods", "Problem", "Refinement", "Result",
    "Simulated", "Solution", "Solver",
]  # fmt: skip
