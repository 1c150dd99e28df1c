"""A time-dependent problem as pure functions, for a user's own transforms."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.core.errors import InputError, warn
from diffsignal.core.interrupts import Stop
from diffsignal.core.numerics import Array
from diffsignal.models.dynamic.model import DynamicModel
from diffsignal.models.dynamic.traffic import DynamicTraffic
from diffsignal.models.static.traffic import Controls
from diffsignal.network import DynamicPlan, RouteSet
from diffsignal.optim.method import Logits
from diffsignal.planning.dynamic.checks import check_problem
from diffsignal.planning.dynamic.model_builder import REAL_GREENS_UP_TO_S, ModelBuilder
from diffsignal.planning.dynamic.new_routes import with_new_routes
from diffsignal.planning.dynamic.solve import run_of, static_optima
from diffsignal.planning.dynamic.space import Space
from diffsignal.planning.dynamic.task import DynamicTask
from diffsignal.planning.problem import Problem
from diffsignal.planning.solver import Solver
from diffsignal.routing.assignment import Assignment

# Other parameters may take longer to empty the network than those that the model is made from.
_SPARE_SLICES = 3
# What stands for a share of zero, which a softmax cannot give.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class DifferentiableRun:
    """What `differentiable` returns with `dynamics`. Close over it in your own functions.

    Wherever a method takes `inputs`, they may be traced. They are `demand`, which the profile
    multiplies; `profile`, a further factor for each interval; and those of `Model.replace` from
    `headway_ratio` to `objective`, apart from `variables` and `link_cost`.
    """

    problem: Problem
    """What it is a model of."""
    _space: Space
    _pool: Assignment
    _task: DynamicTask
    parameters: dict[str, Any]
    """The logits of the plan that it was made from. Any values are allowed.

    `routes` is (interval, route), `timings` is a pair of (interval, phase, junction) splits and
    (interval, cycle) cycles, and with coordination, `offsets` has one for each junction. What
    `dynamics.vary` leaves out has a single row.
    """

    @staticmethod
    def of(problem: Problem, plan: DynamicPlan | None) -> "DifferentiableRun":
        """Around a plan, or else the static optimum with routes that would improve it."""
        check_problem(problem)
        builder = ModelBuilder(problem)
        if builder.step_s <= REAL_GREENS_UP_TO_S and jnp.result_type(float) != jnp.float64:
            warn("With real greens, float32 gives poor derivatives. Use jax.enable_x64(True).")
        run = run_of(
            builder, plan or static_optima(builder, Solver(), Stop(None))[-1]
        ).until_empty()
        pool = Assignment.stacked([run.assignment])
        if plan is None and problem.routes != "given":
            builder.make_room([run.assignment])
            pool = with_new_routes([run], pool)
        builder.n_slices = run.n_busy_slices + _SPARE_SLICES
        space = Space(run, ())
        with jax.enable_x64(True):
            task = space.task(pool, _LEAST_SHARE, _LEAST_SHARE)
            task = replace(task, is_chosen=np.full(builder.sizes.routes, space.chooses_routes))
            start = jax.tree.map(lambda rows: rows[0], space.variables([run], pool))
            logits = jax.device_get(Logits().encode(task, start))
        return DifferentiableRun(problem, space, pool, task, jax.tree.map(jnp.asarray, logits))

    @property
    def routes(self) -> RouteSet:
        """The route of each column of `parameters["routes"]`. Any further columns are unused."""
        return self._pool.routes

    @property
    def model(self) -> DynamicModel:
        """The pytree of arrays. Its `transmission` can run from any state, or step by step."""
        return self._task.model

    def controls(self, parameters: dict[str, Any]) -> Controls:
        """The route shares and timings, with a row for each interval."""
        task = jax.tree.map(jnp.asarray, self._task)
        return task.controls(Logits().decode(task, parameters))

    def traffic(self, parameters: dict[str, Any], **inputs: Any) -> DynamicTraffic:
        """The flows, queues and totals. Human drivers follow `parameters` too."""
        return self._model_with(inputs).traffic_under(self.controls(parameters))

    def cost(self, parameters: dict[str, Any], **inputs: Any) -> Array:
        """The objective in vehicle-seconds. Vehicles that do not arrive in time are charged for."""
        return self._model_with(inputs).cost(self.controls(parameters))

    def to_plan(self, parameters: dict[str, Any]) -> DynamicPlan:
        """The plan for the problem's own demand. Call it outside transforms."""
        with jax.enable_x64(True):
            controls = self.controls(
                jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters)
            )
        return self._space.run_of(jax.device_get(controls), self._pool).plan

    def _model_with(self, inputs: dict[str, Any]) -> DynamicModel:
        for name in inputs.keys() & {"automated_share", "variables", "link_cost"}:
            raise InputError(f"With dynamics, {name} is not an input.")
        model, usual = jax.tree.map(jnp.asarray, self.model), self.problem.network.demand.volume
        n_intervals = len(model.trips.volume) // model.slices_per_interval
        demand = _checked("demand", inputs.pop("demand", usual), len(usual))
        profile = _checked("profile", inputs.pop("profile", 1.0), n_intervals)
        factor = jnp.outer(jnp.repeat(profile, model.slices_per_interval), demand / usual)
        trips = replace(model.trips, volume=factor * model.trips.volume)
        if objective := inputs.pop("objective", None):
            model = model.with_objective(objective, self._task.held)
        return replace(model, static=model.static.replace(**inputs), trips=trips)


def _checked(name: str, values: Any, length: int) -> Array:
    if jnp.shape(values) not in ((), (length,)):
        raise InputError(f"{name} needs the shape ({length},), not {jnp.shape(values)}.")
    return jnp.broadcast_to(jnp.asarray(values, float), length)
