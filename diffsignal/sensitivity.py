"""Where one more trip or one more lane matters most.

At an optimum the controls' own response has no first-order effect (the envelope theorem). So each
sensitivity is a partial derivative of the Lagrangian, which allows for the saturation limit and
for the human drivers' response.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffsignal.arrays import sum_by
from diffsignal.model.limits import timing_of
from diffsignal.model.loading import Detours
from diffsignal.model.timing import Timing
from diffsignal.model.traffic import Model
from diffsignal.model.types import Array
from diffsignal.solution import Solution
from diffsignal.solvers.equilibrium import adjoint
from diffsignal.solvers.reduction import reduce_problem
from diffsignal.studies import Row

_ADJOINT_STEPS = 2000


def sensitivities(solution: Solution) -> list[Row]:
    """The change in the optimised objective with each demand, capacity and saturation flow.

    Rows are grouped by `kind`, with the largest effect of one more veh/h first.
    """
    network, signals = solution.problem.network, solution.problem.lane_groups
    reduction = reduce_problem(solution.problem, solution.plan, ())
    reduced, flows = reduction.problem, reduction.reduce(solution.plan).flows
    assert flows is not None
    demand = reduced.network.demand
    flows = flows.scaled_to(demand.volume)
    detours = Detours(flows.routes, demand, flows.total, network.n_arcs)
    shares = (flows.total / demand.volume[flows.routes.pair])[detours.choices]
    price = np.zeros(len(network.groups)) if solution.limit_price is None else solution.limit_price
    with jax.enable_x64(True):
        model = reduced.model(detours.padded(detours.shape))
        slopes = _slopes(model, shares, timing_of(solution.plan, reduced.limits), price)
    by_flow, by_capacity, by_green = (np.asarray(slope) / 3600 for slope in slopes)

    used = solution.flows
    by_demand = sum_by(used.routes.pair, used.total * used.routes.costs(by_flow), network.n_pairs)
    group = signals.stream_group.positions[signals.green_stream.positions]
    by_group = sum_by(group, by_green * signals.green_saturation_flow, len(network.groups))
    kinds: dict[str, Any] = {
        "demand": (network.pair_name, network.demand.volume, by_demand / network.demand.volume),
        "capacity": (
            lambda link: f"link {network.links.ids[link]}",
            network.links.capacity,
            by_capacity[: network.n_links],
        ),
        "saturation_flow": (
            network.group_name,
            signals.typical_flow,
            by_group / signals.typical_flow,
        ),
    }
    return [
        {
            "kind": kind,
            "rank": rank,
            "item": name(i),
            "value": float(value[i]),
            "hours_per_unit": float(slope[i]),
            "hours_per_percent": float(slope[i] * value[i] / 100),
        }
        for kind, (name, value, slope) in kinds.items()
        for rank, i in enumerate(np.argsort(-np.abs(slope), kind="stable").tolist(), 1)
    ]


@jax.jit
def _slopes(model: Model, shares: Array, timing: Timing, limit_price: Array) -> tuple[Array, ...]:
    def lagrangian(flow: Array, capacity: Array, saturation_flow: Array, shift: Array) -> Array:
        changed = eqx.tree_at(
            lambda m: (m.roads.capacity, m.signals.green_saturation_flow),
            model,
            (capacity, saturation_flow),
        )
        traffic = changed.traffic(flow, timing)
        value = changed.objective(traffic) - shift @ changed.experienced_cost(flow, timing)
        if model.max_saturation is None:
            return value
        queues = traffic.queues
        return value + limit_price @ (queues.flow - model.max_saturation * queues.capacity)

    point = model.loading.flows(shares), model.roads.capacity, model.signals.green_saturation_flow
    shift = jnp.zeros_like(point[0])
    if model.loading.human is not None:
        prices = jax.grad(lagrangian)(*point, shift)
        shift, _ = adjoint(model, shares, timing, prices, jnp.zeros_like(shares), _ADJOINT_STEPS)
    return jax.grad(lagrangian, (0, 1, 2))(*point, shift)
