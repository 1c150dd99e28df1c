import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import small

import diffsignal as ds
from diffsignal.core.compilation import Program
from diffsignal.optim import batches, rounds
from diffsignal.optim.vmap_last import vmap_last


def test_vmap_last_equals_vmap():
    index = np.array([2, 0, 2, 1])

    def function(x, y):
        summed = jax.ops.segment_sum(x[index] * y, index, 3)
        table = jnp.outer(summed, x).T.reshape(-1)
        looped = jax.lax.while_loop(lambda v: v < 5, lambda v: v + jnp.exp(y), y)
        chosen = jax.lax.cond(jnp.array(index[0]) > 1, lambda: jnp.sort(table), lambda: table)
        return jax.nn.softplus(chosen).max(), jnp.where(x > 0, looped, 1.0), jnp.ones(2)

    random = np.random.default_rng(0)
    x, y = jnp.array(random.normal(size=(3, 5))), jnp.array(random.normal(size=5))
    expected = jax.vmap(function, -1, -1)(x, y)
    for ours, theirs in zip(vmap_last(function)(x, y), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def equations_in(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from equations_in(inner)


@pytest.mark.parametrize("fast", [True, False], ids=["vmap_last", "plain vmap"])
def test_a_real_step_gathers_and_scatters_with_the_starts_innermost(monkeypatch, fast):
    """That layout is all that `vmap_last` is for. Plain `vmap` shows that the check can fail."""
    n_starts, programs = 7, []  # No other axis has 7 elements.

    class Traced(Exception):
        pass

    def mapped(function):
        def trace(*arguments):
            batched = vmap_last(function) if fast else jax.vmap(function, -1, -1)
            programs.append(jax.make_jaxpr(batched)(*arguments))
            raise Traced

        return trace

    monkeypatch.setattr(rounds, "vmap_last", mapped)
    monkeypatch.setattr(batches, "batch_size", lambda *_: n_starts)
    monkeypatch.setattr(batches, "advance", Program(rounds.advance.function, 1))
    with pytest.raises(Traced):
        ds.solve(small(), ds.Solver(starts=n_starts))
    shapes = [
        equation.outvars[0].aval.shape
        for equation in equations_in(programs[0])
        if equation.primitive.name.startswith(("gather", "scatter"))
    ]
    batched = [shape for shape in shapes if n_starts in shape]
    assert len(batched) > 20 and all(shape[-1] == n_starts for shape in batched) == fast


def test_what_it_has_no_rule_for_is_left_to_vmap():
    def function(x):
        return jnp.cumsum(x).at[jnp.argmax(x)].set(0.0) @ jnp.outer(x, x)

    x = jnp.arange(12.0).reshape(3, 4) % 5
    np.testing.assert_allclose(vmap_last(function)(x), jax.vmap(function, -1, -1)(x))


def test_a_rule_that_goes_wrong_falls_back_with_a_warning(monkeypatch):
    """As one may under another version of JAX."""
    monkeypatch.setattr("diffsignal.optim.vmap_last._KEEP_AXES", {"slice"})
    x = jnp.arange(12.0).reshape(3, 4)
    with pytest.warns(RuntimeWarning, match="descent is slower"):
        np.testing.assert_allclose(vmap_last(lambda row: row[1:] * 2)(x), x[1:] * 2)


def test_printing_falls_back_and_says_so(caplog):
    def function(x):
        jax.debug.callback(lambda _: None, x)
        return 2 * x

    assert vmap_last(function)(jnp.arange(3.0)).tolist() == [0, 2, 4]
    assert "slower" in caplog.text
