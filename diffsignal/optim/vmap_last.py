"""`vmap` with the batch axis innermost.

`jax.vmap` moves the batch axis to the front whenever a batched array meets an unbatched one. Then
every gather and scatter needs transposes, and little is vectorised. With the axis last, a gather
moves whole rows of starts. This applies `vmap` one primitive at a time to keep it there.
Whatever it has no rule for is left to `jax.vmap`.
"""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import core

_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "div", "eq", "ge", "gt", "le", "lt", "max", "min", "mul", "ne",
    "or", "pow", "select_n", "sub",
}  # fmt: skip


class _Value(NamedTuple):
    array: Any
    batched: bool

    def widened(self, size: int) -> Any:
        """The array with a last axis of starts."""
        return self.array if self.batched else self.broadcast_to((*self.shape, size))

    def broadcast_to(self, shape: tuple[int, ...]) -> Any:
        """The array in a shape that ends with the starts. It is a scalar, or of the same rank."""
        if self.batched and self.shape == shape:
            return self.array
        axes = *range(len(self.shape) - self.batched), *[len(shape) - 1] * self.batched
        return lax.broadcast_in_dim(self.array, shape, axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.array, "shape", ())


def vmap_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Equal to `jax.vmap(function, in_axes=-1, out_axes=-1)`. Do not differentiate through it."""

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        size = leaves[0].shape[-1]
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*one)
        if jaxpr.effects:  # Printing and callbacks must happen once, and in order.
            logging.getLogger(__name__).warning("Printing or callbacks make the descent slower.")
            return jax.vmap(function, -1, -1)(*arguments)
        try:
            values = _evaluate(jaxpr, [_Value(leaf, True) for leaf in leaves], size)
        except Exception as error:  # The rules lean on JAX's internals, which may change.
            message = f"vmap_last failed under JAX {jax.__version__}, so the descent is slower"
            warnings.warn(f"{message}: {error!r}", RuntimeWarning, stacklevel=2)
            return jax.vmap(function, -1, -1)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(result), [v.widened(size) for v in values])

    return mapped


def _evaluate(closed: core.ClosedJaxpr, arguments: Sequence[_Value], size: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = {var: _Value(c, False) for var, c in zip(jaxpr.constvars, closed.consts, strict=True)}
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(var: Any) -> _Value:
        return _Value(var.val, False) if isinstance(var, core.Literal) else known[var]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(var) for var in equation.invars], size)
        for var, value in zip(equation.outvars, results, strict=True):
            if value.shape != var.aval.shape + (size,) * value.batched:
                raise NotImplementedError(equation.primitive.name)
            known[var] = value
    return [read(var) for var in jaxpr.outvars]


def _apply(equation: Any, inputs: list[_Value], size: int) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
        return _evaluate(params.get("jaxpr") or params["call_jaxpr"], inputs, size)

    def bind(*arrays: Any, **changes: Any) -> list[Any]:
        primitive = equation.primitive
        result = primitive.bind(*arrays, **primitive.get_bind_params(params | changes))
        return result if primitive.multiple_results else [result]

    arrays = [value.array for value in inputs]
    if not any(value.batched for value in inputs):
        return [_Value(result, False) for result in bind(*arrays)]

    shape = equation.outvars[0].aval.shape
    if name == "cond" and not inputs[0].batched:
        branches = [
            lambda branch=branch: [v.widened(size) for v in _evaluate(branch, inputs[1:], size)]
            for branch in params["branches"]
        ]
        results = lax.switch(arrays[0], branches)
    elif name in _ELEMENTWISE:
        results = bind(*(v.broadcast_to((*shape, size)) for v in inputs))
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        results = [lax.broadcast_in_dim(arrays[0], (*shape, size), axes)]
    elif name == "reshape" and params["dimensions"] is None:
        results = [lax.reshape(arrays[0], (*shape, size))]
    elif name == "gather" and not inputs[1].batched:
        axes = params["dimension_numbers"]
        axes = axes._replace(offset_dims=(*axes.offset_dims, len(shape)))
        results = bind(*arrays, dimension_numbers=axes, slice_sizes=(*params["slice_sizes"], size))
    elif name in ("scatter", "scatter-add", "scatter-min", "scatter-max") and not inputs[1].batched:
        axes, updates = params["dimension_numbers"], inputs[2].widened(size)
        axes = axes._replace(update_window_dims=(*axes.update_window_dims, updates.ndim - 1))
        results = bind(inputs[0].widened(size), arrays[1], updates, dimension_numbers=axes)
    elif len(inputs) == 1 and name in _KEEP_AXES:
        results = bind(*arrays)
    else:
        in_axes = [-1 if value.batched else None for value in inputs]
        results = jax.vmap(bind, in_axes, -1)(*arrays)
    return [_Value(result, True) for result in results]


# These would come out right through `jax.vmap` too, which only takes longer to trace.
_KEEP_AXES = {
    "convert_element_type", "exp", "integer_pow", "neg", "not", "reduce_and", "reduce_max",
    "reduce_min", "reduce_or", "reduce_sum", "sqrt",
}  # fmt: skip
