"""Which start's plan a search returns."""

import numpy as np

from diffsignal.core.arrays import Ints
from diffsignal.planning.joint import JointProblem
from diffsignal.planning.results.records import StartResults


def best_start(joint: JointProblem, starts: StartResults, tolerance: float) -> int:
    """The cheapest feasible start. Objectives within the relative `tolerance` count as equal."""
    order = starts.ranking()
    order = order[_count_unsettled(joint, starts, order) :]
    least = starts.objective_h[order[0]]
    near = starts.objective_h[order] <= least + tolerance * abs(least)
    # Among equals, prefer a start that has converged, and then one that has come to rest.
    return int(order[np.argmax(near * (1 * starts.converged[order] + starts.at_rest[order]))])


def _count_unsettled(joint: JointProblem, starts: StartResults, order: Ints) -> int:
    """How many of the leading starts were cut short before their drivers or operators settled.

    Their cost is too low to be real, so they are passed over if any feasible start came to rest.
    """
    if not joint.shared.has_followers:
        return 0
    # Zero if there is none, so that no start is passed over.
    first_at_rest = int(np.argmax((starts.at_rest & starts.feasible)[order]))
    for rank in range(first_at_rest):
        if all(period.settled for period in joint.costed(starts.plan(order[rank]))):
            return rank
    return first_at_rest
