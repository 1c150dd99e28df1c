"""One step of one start: settle the inner equilibrium, differentiate, measure, and move.

To *measure* is to compute the gaps, and keep the point if it is the round's best. Every few steps,
a *refresh* also renews the curvature and, if they are due, the multipliers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from diffsignal.core.numerics import TINY, Array
from diffsignal.core.trees import where
from diffsignal.optim.blocks import map_blocks
from diffsignal.optim.lagrangian import lagrangian, nearly_active, update_multipliers
from diffsignal.optim.method import LocalModel, Method
from diffsignal.optim.state import REFRESH_EVERY, ROUND_STEPS, Budget, Report, Start
from diffsignal.optim.task import Point, Task, Variables

# The most iterations that one step spends on the equilibrium's adjoint.
_ADJOINT_STEPS = 60
# No curvature is under this share of the objective, so that no step divides by zero.
_LEAST_CURVATURE = 1e-7


def step(method: Method, task: Task, any_refresh: Array, start: Start, budget: Budget) -> Start:
    """The start after one step.

    `any_refresh` is the same for all starts of a batch, so the branch on it survives `vmap`.
    """
    task = task.at(budget.round_start, start.steps)
    # Jitted so that it is traced once, though the curvature calls it again. The `partial` is a
    # new function each time, so JAX cannot reuse a trace of a task that has changed since.
    differentiate = jax.jit(jax.value_and_grad(partial(lagrangian), argnums=3, has_aux=True))

    variables, equilibrium_gap, adjoint = start.variables, jnp.zeros_like(budget.tolerance), None
    if (equilibrium := task.equilibrium) is not None:
        last, inner_tolerance = start.equilibrium_state, budget.tolerance / 10
        settled, equilibrium_gap = equilibrium.settle(last, variables, inner_tolerance)
        variables = equilibrium.insert(settled, variables)
        if method.anticipates:
            outputs = task.outputs(variables)
            _, plain_gradient = differentiate(task, start.multipliers, None, outputs)
            settled, adjoint = equilibrium.adjoint(settled, outputs, plain_gradient, _ADJOINT_STEPS)
        start = start._replace(equilibrium_state=settled)

    outputs = task.outputs(variables)
    (merit, outcome), output_gradient = differentiate(task, start.multipliers, adjoint, outputs)
    gradient = map_blocks(lambda block, g: block.pull_back(g), task.blocks, output_gradient)
    point = Point(variables, outputs, outcome, merit, output_gradient, gradient)

    measure = partial(_measure, method, task, differentiate, point, equilibrium_gap, start, budget)
    if _always_measures(method, task):
        measured = measure()
    else:
        unchanged = start._replace(merit_changed=jnp.array(False))
        measured = jax.lax.cond(any_refresh, measure, lambda: unchanged)

    moved, state = _move(method, task, point, adjoint, start, measured.curvature)
    steps = start.steps + start.is_running(budget).astype(start.steps.dtype)
    return measured._replace(variables=moved, optimiser_state=state, steps=steps)


def _move(
    method: Method, task: Task, point: Point, adjoint: Array, start: Start, curvature: Any
) -> tuple[Variables, Any]:
    """Ask the optimiser for the next variables."""

    def merit_of(variables: Variables) -> Array:
        if task.equilibrium is not None:
            variables = task.equilibrium.insert(start.equilibrium_state, variables)
        return lagrangian(task, start.multipliers, adjoint, task.outputs(variables))[0]

    gradient = method.gradient(merit_of, point.variables) if method.gradient else point.gradient
    changed = start.merit_changed
    if task.hints.changing_steps:  # A schedule changes the task at the start of each round.
        changed |= start.steps == 0
    local = LocalModel(
        task,
        method.parameterisation,
        start.variables,
        point.merit,
        gradient,
        curvature,
        merit_of,
        changed,
    )
    moved = method.optimiser.update(start.optimiser_state, local)
    if point.outcome.valid is None:
        return moved
    # Stay where the task has failed, so that the next report can say where that is.
    return where(_is_valid(point), moved, (start.variables, start.optimiser_state))


def _measure(
    method: Method,
    task: Task,
    differentiate: Callable[..., Any],
    point: Point,
    equilibrium_gap: Array,
    start: Start,
    budget: Budget,
) -> Start:
    """The start with a new report and history, and on a refresh new multipliers and curvature."""
    count, tolerance, outcome = start.steps, budget.tolerance, point.outcome
    refresh = start.needs_refresh(budget)
    reports = start.is_running(budget) if _always_measures(method, task) else refresh
    gaps = map_blocks(lambda b, x, g: b.gap(x, g), task.blocks, point.variables, point.gradient)
    # The multipliers wait for the gap to close. At a kink in an equilibrium's response it never
    # does, so there they are also updated in the middle of each round.
    mid_round = (task.equilibrium is not None) & (count == ROUND_STEPS // 2 - 1)
    total_gap = jnp.where(mid_round, 0.0, sum(gaps.values()))
    update = update_multipliers(task, start.multipliers, outcome, total_gap, tolerance)

    seen = Report(
        variables=point.variables,
        notes=task.notes(point.outputs, point.output_gradient, outcome),
        valid=(valid := _is_valid(point)),
        feasible=valid & update.feasible & outcome.feasible,
        merit=point.merit,
        objective=outcome.objective,
        gaps=task.relative_gaps(point, gaps, update.slack) | {"equilibrium": equilibrium_gap},
    )
    ended = reports & ((seen.feasible & (seen.gap <= tolerance)) | ~valid)
    better = (count == 0) | ended | _improves(method, seen, start.report, tolerance)
    report = where(reports & better, seen, start.report)

    changed = update.due & refresh
    multipliers = where(changed, update.multipliers, start.multipliers)
    # Merits under other multipliers do not compare, so the next report replaces this one.
    report = report._replace(merit=jnp.where(changed, jnp.inf, report.merit))
    if start.curvature is not None:
        raised = nearly_active(task, multipliers, outcome)
        diagonal = task.hessian_diagonal(point, lambda t, x: differentiate(t, raised, None, x)[1])
        renewed = reports if task.hints.curvature_jumps else refresh
        curvature = where(renewed, _curvature(task, point, diagonal), start.curvature)
        start = start._replace(curvature=curvature)

    every_step = method.measure_every_step
    row = count if every_step else (count + 1) // REFRESH_EVERY
    recorded = reports & (every_step | (count == 0) | ((count + 1) % REFRESH_EVERY == 0))
    is_row = recorded & (jnp.arange(ROUND_STEPS, dtype=row.dtype) == row)
    history = jnp.where(is_row[:, None], jnp.stack([seen.objective, seen.gap])[None], start.history)
    start = start._replace(multipliers=multipliers, merit_changed=changed)
    return start._replace(report=report, done=start.done | ended, history=history)


def _curvature(task: Task, point: Point, diagonal: Variables) -> Variables:
    floor = _LEAST_CURVATURE * (jnp.abs(point.outcome.objective) + TINY) / task.scale
    return {
        name: block.curvature(point.variables[name], point.gradient[name], diagonal[name], floor)
        for name, block in task.blocks.items()
    }


def _always_measures(method: Method, task: Task) -> bool:
    """Beside the cost of settling an equilibrium, a measure is cheap."""
    return method.measure_every_step or task.equilibrium is not None or task.hints.curvature_jumps


def _is_valid(point: Point) -> Array:
    if point.outcome.valid is None:
        return jnp.isfinite(point.merit)
    total = point.merit + sum(map(jnp.sum, jax.tree.leaves(point.output_gradient)))
    return point.outcome.valid & jnp.isfinite(total)


def _improves(method: Method, seen: Report, best: Report, tolerance: Array) -> Array:
    """A merit counts only once the inner equilibrium has settled."""
    seen_gap, best_gap = seen.gaps["equilibrium"], best.gaps["equilibrium"]
    # Written with negations, so that a NaN replaces the best report and is noticed.
    cheaper = ~(seen.merit > best.merit) | (not method.anticipates)
    return jnp.where(jnp.maximum(seen_gap, best_gap) <= tolerance, cheaper, ~(seen_gap > best_gap))
