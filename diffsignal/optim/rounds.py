"""The compiled loops: `step`, mapped over a batch of starts and repeated for a round.

The last axis of a batch's arrays is that of its starts.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from diffsignal.core.compilation import compiled
from diffsignal.core.numerics import Array
from diffsignal.core.trees import where
from diffsignal.optim.lagrangian import Multipliers
from diffsignal.optim.method import Method
from diffsignal.optim.state import REFRESH_EVERY, ROUND_STEPS, Budget, Report, Start
from diffsignal.optim.step import step
from diffsignal.optim.task import Point, Task, Variables
from diffsignal.optim.vmap_last import vmap_last


@compiled(n_static=1)
def begin(method: Method, task: Task, variables: Variables, multipliers: Multipliers) -> Start:
    """A batch of starts that have taken no step. The arguments have a batch's axes."""
    return jax.vmap(partial(_begin, method, task), -1, -1)(variables, multipliers)


@compiled(n_static=1)
def advance(method: Method, task: Task, batch: Start, budget: Budget, n_left: Array) -> Start:
    """Step each start until it is done or has used its budget, or until only `n_left` are running.

    A start that is not running stays as it is, so no start's result depends on the others.
    """

    def goes_on(starts: Start) -> Array:
        running = starts.is_running(budget)
        # Pausing only after a refresh lets the starts of several batches refresh together later.
        may_pause = ~jnp.any(running & (starts.steps % REFRESH_EVERY != 0))
        return running.sum() > jnp.where(may_pause, n_left, 0)

    def step_all(starts: Start) -> Start:
        any_refresh = starts.needs_refresh(budget).any()

        def step_if_running(start: Start, budget: Budget) -> Start:
            stepped = _with_dtypes_of(start, step(method, task, any_refresh, start, budget))
            return _held_unless(start.is_running(budget), stepped, start)

        return vmap_last(step_if_running)(starts, budget)

    if len(batch.done) == 1:
        alone = jax.tree.map(lambda leaf: leaf[..., 0], (budget, batch))
        return jax.tree.map(lambda leaf: leaf[..., None], _run_alone(method, task, *alone))
    return jax.lax.while_loop(goes_on, step_all, batch)


def begin_alone(method: Method, task: Task, variables: Variables) -> Start:
    """One start with fresh multipliers, for use inside a caller's own compiled code."""
    multipliers = jax.tree.map(lambda rows: jnp.asarray(rows[0]), Multipliers.initial(task, 1))
    return _begin(method, task, jax.tree.map(jnp.asarray, variables), multipliers)


def advance_alone(method: Method, task: Task, start: Start, budget: Budget) -> Start:
    """A round for one start, for use inside a caller's own compiled code."""
    start = start._replace(done=jnp.array(False), steps=jnp.zeros_like(start.steps))
    return _run_alone(method, task, budget, start)


def take_steps(method: Method, task: Task, variables: Variables, n_steps: int) -> Start:
    """One start after exactly this many steps. It is pure, so `jit` and `vmap` apply."""
    budget = Budget(jnp.zeros(()), jnp.array(n_steps), jnp.array(0))

    def one_step(count: Array, start: Start) -> Start:
        start = start._replace(done=jnp.array(False), steps=count)
        return _step_alone(method, task, budget, start)

    return jax.lax.fori_loop(0, n_steps, one_step, begin_alone(method, task, variables))


def has_stalled(
    objective: Array, objective_before: Array, gap: Array, gap_before: Array, tolerance: Array
) -> Array:
    """Whether a round has left the objective where it was, without halving the gap."""
    unmoved = abs(objective - objective_before) <= tolerance * abs(objective)
    return unmoved & (gap > 0.5 * gap_before)


def _begin(method: Method, task: Task, variables: Variables, multipliers: Multipliers) -> Start:
    zero, no = jnp.zeros((), jax.tree.leaves(variables)[0].dtype), jnp.array(False)

    def example_of_measures() -> tuple[Any, dict[str, Array]]:
        outputs = task.outputs(variables)
        outcome = task.evaluate(outputs)
        point = Point(variables, outputs, outcome, zero, outputs, variables)
        gaps = task.relative_gaps(point, dict.fromkeys(task.blocks, zero), zero)
        return task.notes(outputs, outputs, outcome), gaps | {"equilibrium": zero}

    notes, gaps = jax.tree.map(jnp.zeros_like, jax.eval_shape(example_of_measures))
    first, optimiser_state = method.optimiser.init(task, method.parameterisation, variables)
    equilibrium = task.equilibrium
    return Start(
        variables=first,
        optimiser_state=optimiser_state,
        equilibrium_state=None if equilibrium is None else equilibrium.initial_state(variables),
        multipliers=multipliers,
        curvature=variables if method.optimiser.uses_curvature else None,  # The first step sets it.
        merit_changed=no,
        report=Report(variables, notes, no, no, zero, zero, gaps),
        done=no,
        steps=jnp.zeros((), int),
        history=jnp.zeros((ROUND_STEPS, 2), zero.dtype),
    )


def _run_alone(method: Method, task: Task, budget: Budget, start: Start) -> Start:
    """With no batch, a `cond` can skip its other branch, and nothing has to be held."""
    one_step = partial(_step_alone, method, task, budget)
    return jax.lax.while_loop(lambda now: now.is_running(budget), one_step, start)


def _held_unless(running: Array, stepped: Start, start: Start) -> Start:
    """Undo a step of a start that is not running. A step leaves the other fields alone then."""
    names = "variables", "optimiser_state", "equilibrium_state", "merit_changed"
    new, old = ({name: getattr(which, name) for name in names} for which in (stepped, start))
    return stepped._replace(**where(running, new, old))


def _step_alone(method: Method, task: Task, budget: Budget, start: Start) -> Start:
    return _with_dtypes_of(start, step(method, task, start.needs_refresh(budget), start, budget))


def _with_dtypes_of(old: Start, new: Start) -> Start:
    """A loop's state must keep its types, which an optimiser's may not."""
    return jax.tree.map(lambda before, after: after.astype(before.dtype), old, new)
