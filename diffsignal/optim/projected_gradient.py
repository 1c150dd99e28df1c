"""Projected gradient with finite differences: the method of Gallo (2024), for comparison."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

if TYPE_CHECKING:  # The default solve needs no Optax, so it is imported where it is used.
    import optax

# Armijo's rule accepts a step that gains this share of what the gradient promises.
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-12


@dataclass(frozen=True)
class FiniteDifferences:
    """A `Solver.gradient` of forward differences: one more evaluation for each variable.

    Args:
        step: What is added to each variable in turn, such as a share or a green ratio.
    """

    step: float = 1e-7

    def __call__(self, function: Callable[[Any], Array], variables: Any) -> Any:
        flat, unravel = ravel_pytree(variables)
        ahead = jax.lax.map(
            lambda i: function(unravel(flat.at[i].add(self.step))), jnp.arange(len(flat))
        )
        return unravel((ahead - function(variables)) / self.step)


@cache
def projected_gradient() -> "optax.GradientTransformationExtraArgs":
    """Steepest descent with Armijo's backtracking along the projection arc (Bertsekas, 1976)."""
    import optax

    def update(
        grads: Any,
        step: Any,
        parameters: Any,
        *,
        value: Array,
        value_fn: Callable[[Any], Array],
        project: Callable[[Any], Any],
        **_: Any,
    ) -> tuple[Any, Array]:
        def move(length: Array) -> Any:
            target = project(jax.tree.map(lambda p, g: p - length * g, parameters, grads))
            return jax.tree.map(jnp.subtract, target, parameters)

        def too_long(length: Array) -> Array:
            change = move(length)
            promised = _SUFFICIENT_DECREASE * optax.tree.vdot(grads, change)
            reached = value_fn(jax.tree.map(jnp.add, parameters, change))
            return ~(reached <= value + promised) & (length > _SHORTEST_STEP)

        step = jax.lax.while_loop(too_long, lambda length: length / 2, jnp.minimum(2 * step, 1e3))
        return move(step), step

    return optax.GradientTransformationExtraArgs(lambda _: jnp.ones(()), update)  # type: ignore[arg-type]
