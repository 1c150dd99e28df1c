"""The task of minimising a reduction of the periods' costs, such as the mean of the worst.

To first order a reduction is a weighted sum, with its gradient for weights. So the descent is the
usual one, with weights that change at every step. A kink, where two periods tie, is smoothed over a
width that shrinks round by round. A period with no weight would have no best routes, so each keeps
a little of its own, and `solve` ends by routing every period for its own least cost.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.numerics import TINY, Array
from diffsignal.models.reductions import Reduction, UserReduction
from diffsignal.models.static.model import Model
from diffsignal.models.static.traffic import Traffic
from diffsignal.optim import Hints, Outcome, Point, Task, Variables
from diffsignal.optim.hessian import hessian_diagonal
from diffsignal.optim.state import ROUND_STEPS
from diffsignal.planning.task import TrafficTask

# The smoothing's width, as a share of the mean cost: at first, and after `_ROUNDS` of narrowing.
FIRST_WIDTH, _LAST_WIDTH, _ROUNDS = 1e-2, 1e-5, 4
# The share of its own weight that every period keeps.
_KEPT_WEIGHT = 1e-4
# A round that gains a smaller share of the objective gains far less than the smoothing costs.
_LEAST_GAIN = 1e-7


def weights_at(reduction: Reduction, costs_s: Floats, weights: Floats) -> Floats:
    """What each period counts for, in choices between plans near one with these costs."""
    with jax.enable_x64(True):
        return np.abs(_gradient(reduction, costs_s, weights, FIRST_WIDTH / 10))


def _smoothed_total(reduction: Reduction, costs: Array, weights: Array, width: Array) -> Array:
    """What the descent minimises, on the scale of the weighted sum. `width` is a share."""
    width_s = width * jax.lax.stop_gradient(jnp.abs(costs).mean()) + TINY
    smoothed = reduction.smoothed(costs, weights / weights.sum(), width_s)
    return weights.sum() * smoothed + _KEPT_WEIGHT * (weights @ costs)


_gradient = jax.jit(jax.grad(_smoothed_total, 1))


class RiskTask(TrafficTask):
    """The traffic task, with a reduction in place of the weighted sum."""

    reduction: Reduction
    width: Array

    def at(self, round_start: Array, step: Array) -> "RiskTask":
        narrowed = jnp.minimum(round_start.astype(self.width.dtype) / (_ROUNDS * ROUND_STEPS), 1)
        return replace(self, width=FIRST_WIDTH * (_LAST_WIDTH / FIRST_WIDTH) ** narrowed)

    @property
    def hints(self) -> Hints:
        return super().hints._replace(
            non_smooth=True,
            changing_steps=_ROUNDS * ROUND_STEPS,
            least_gain=_LEAST_GAIN,
            curvature_jumps=True,
        )

    def evaluate(self, outputs: Variables) -> Outcome:
        outcome, weights = super().evaluate(outputs), self.models.weights
        costs = outcome.details.objective
        known = jax.lax.stop_gradient(costs)
        exact = weights.sum() * self.reduction(known, weights / weights.sum())
        minimised = self._total(costs)
        if isinstance(self.reduction, UserReduction):
            # A spread falls as the best period gets worse, which is no reason to route that badly.
            by_routes = self._costs(jax.lax.stop_gradient(outputs), outputs)
            negative = jnp.minimum(jax.grad(self._total)(known), 0)
            minimised -= 2 * negative @ (by_routes - jax.lax.stop_gradient(by_routes))
        return outcome._replace(objective=exact, penalty=minimised - exact)

    def relative_gaps(self, point: Point, gaps: dict[str, Array], slack: Array) -> dict[str, Array]:
        """No start converges until the smoothing has reached its last width."""
        relative = super().relative_gaps(point, gaps, slack)
        unfinished = self.width - 1.001 * _LAST_WIDTH
        return relative | {"signals": jnp.maximum(relative["signals"], unfinished)}

    def hessian_diagonal(
        self, point: Point, gradient_of: Callable[[Task, Variables], Variables]
    ) -> Variables:
        """That of the weighted sum, and for the blocks that the periods share, the reduction's own.

        Routes go without the latter, since a move that helps one period harms no other.
        """
        outputs = point.outputs
        shared = {name: value for name, value in outputs.items() if name != "routes"}
        costs, change = jax.linearize(lambda at: self._costs(at, outputs), shared)
        models = replace(self.models, weights=jnp.abs(jax.grad(self._total)(costs)))
        weighted = TrafficTask(models, self.loading, self.ranges)
        diagonal = weighted.hessian_diagonal(point, gradient_of)
        gradient = jax.grad(lambda move: self._total(costs + change(move)))
        added = hessian_diagonal(gradient, jax.tree.map(jnp.zeros_like, shared), coupled=True)
        return diagonal | {n: jax.tree.map(jnp.add, diagonal[n], added[n]) for n in shared}

    def _total(self, costs: Array) -> Array:
        return _smoothed_total(self.reduction, costs, self.models.weights, self.width)

    def _costs(self, shared: Variables, outputs: Variables) -> Array:
        """Each period's cost, under the blocks in `shared` and the flows in `outputs`."""
        flows = outputs["routes"].arc, outputs["routes"].by_follower
        return self.by_period(_objective, shared, *flows)


def _objective(model: Model, traffic: Traffic) -> Array:
    return model.objective(traffic)
