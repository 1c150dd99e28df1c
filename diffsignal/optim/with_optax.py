"""Any Optax transformation as an optimiser, and the default optimiser as a transformation."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp

from diffsignal.core.numerics import Array
from diffsignal.optim.method import LocalModel, Parameterisation
from diffsignal.optim.newton import NewtonState, accelerated_step
from diffsignal.optim.task import Task, Variables

if TYPE_CHECKING:  # The default solve needs no Optax, so it is imported where it is used.
    import optax

_USUAL_LEARNING_RATE = 0.1


@dataclass(frozen=True)
class Optax:
    """An `Optimiser` that moves the parameters by a transformation, or by the name of one.

    The transformation also gets `value`, `grad`, `value_fn`, `project` and `local`.
    """

    transformation: "optax.GradientTransformation | str"
    learning_rate: float | None = None
    """For a transformation that is given by name."""
    uses_curvature: bool = False
    """Whether the transformation is, or chains, `curvature_scaled`. `inspected` finds that out."""

    def inspected(
        self, task: Task, parameterisation: Parameterisation, start: Variables
    ) -> "Optax":
        """With `uses_curvature` set, by looking for the default optimiser's state in ours."""

        def is_newton(node: Any) -> bool:
            return isinstance(node, NewtonState)

        state = jax.eval_shape(lambda t, x: self.init(t, parameterisation, x), task, start)
        return replace(self, uses_curvature=any(map(is_newton, jax.tree.leaves(state, is_newton))))

    def init(
        self, task: Task, parameterisation: Parameterisation, start: Variables
    ) -> tuple[Variables, Any]:
        parameters = parameterisation.encode(task, start)
        state = parameters, _without_keys(self._resolved.init(parameters))
        return parameterisation.decode(task, parameters), state

    def update(self, state: Any, local: LocalModel) -> tuple[Variables, Any]:
        import optax

        (parameters, inner_state), task = state, local.task
        decode = partial(local.parameterisation.decode, task)
        project = partial(local.parameterisation.project, task)
        merit_of = local.merit_of

        def value_fn(parameters: Any, local: Any = None, project: Any = None) -> Array:
            """Optax's line search insists that this takes the other extra arguments."""
            return merit_of(decode(parameters)) / task.scale

        (gradient,) = jax.vjp(decode, parameters)[1](local.gradient)
        gradient = jax.tree.map(lambda leaf: leaf / task.scale, gradient)
        extras = {"value": local.merit / task.scale, "grad": gradient, "value_fn": value_fn}
        updates, inner_state = self._resolved.update(
            gradient, _with_keys(inner_state), parameters, **extras, project=project, local=local
        )
        parameters = project(optax.apply_updates(parameters, updates))
        return decode(parameters), (parameters, _without_keys(inner_state))

    @property
    def _resolved(self) -> "optax.GradientTransformationExtraArgs":
        import optax

        if not isinstance(name := self.transformation, str):
            return optax.with_extra_args_support(name)
        if name == "lbfgs":  # Without a learning rate, its line search finds the step.
            return optax.lbfgs(self.learning_rate)
        named = getattr(optax, name)(self.learning_rate or _USUAL_LEARNING_RATE)
        return optax.with_extra_args_support(named)


class _KeyData(eqx.Module):
    """A random key as plain numbers, since starts pass through NumPy, which has no such type."""

    data: Array
    generator: Any = eqx.field(static=True)


def _without_keys(state: Any) -> Any:
    def plain(leaf: Any) -> Any:
        is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        return _KeyData(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(plain, state)


def _with_keys(state: Any) -> Any:
    def is_key(node: Any) -> bool:
        return isinstance(node, _KeyData)

    def restored(node: Any) -> Any:
        return jax.random.wrap_key_data(node.data, impl=node.generator) if is_key(node) else node

    return jax.tree.map(restored, state, is_leaf=is_key)


@cache
def curvature_scaled() -> "optax.GradientTransformationExtraArgs":
    """The default optimiser as an Optax transformation, for use in an `optax.chain`.

    It takes a projected Newton step with momentum on the shares and timings, and gives the change
    in the parameters that makes that step. It ignores incoming updates, so it belongs first.
    """
    import optax

    def update(_: Any, state: Any, parameters: Any, *, local: LocalModel, **__: Any) -> tuple:
        decode = partial(local.parameterisation.decode, local.task)
        encode = partial(local.parameterisation.encode, local.task)

        def with_previous(convert: Any, state: NewtonState) -> NewtonState:
            momentum = state.momentum
            return state._replace(momentum=momentum._replace(previous=convert(momentum.previous)))

        # Optax builds the state from the parameters, so it holds the previous point as those.
        stepped, state = accelerated_step(with_previous(decode, state), local)
        return jax.tree.map(jnp.subtract, encode(stepped), parameters), with_previous(encode, state)

    return optax.GradientTransformationExtraArgs(NewtonState.at, update)  # type: ignore[arg-type]
