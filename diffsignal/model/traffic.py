"""The whole model: from route shares and timings to the traffic that results, and its cost."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from diffsignal.model.costs import running_time
from diffsignal.model.loading import Loading
from diffsignal.model.signals import Queues, Signals
from diffsignal.model.timing import Timing, TimingLimits
from diffsignal.model.types import Array

PerArc = Float[Array, " arc"]
Scalar = Float[Array, ""]


class Controls(eqx.Module):
    """What the operator decides."""

    shares: Float[Array, " route"]
    timing: Timing


class Traffic(NamedTuple):
    """Flows in veh/h and times in seconds, on each arc and in each lane group."""

    flow: PerArc
    running_time_s: PerArc
    charge_s: PerArc
    """Tolls and distance, weighted into seconds."""
    queues: Queues
    timing: Timing
    diversion_s: Scalar | float = 0.0
    """A charge on traffic above today's, in vehicle-seconds."""

    @property
    def total_travel_time(self) -> Scalar:
        """Vehicle-seconds for each hour of demand."""
        queues = self.queues
        return jnp.sum(self.flow * self.running_time_s) + jnp.sum(queues.flow * queues.delay_s)


Objective = Callable[[Traffic], Scalar]


def generalised_cost(traffic: Traffic) -> Scalar:
    """The default objective: travel time, plus any tolls, distance and diversion."""
    return (
        traffic.total_travel_time + jnp.sum(traffic.flow * traffic.charge_s) + traffic.diversion_s
    )


class Roads(eqx.Module):
    free_time_s: PerArc
    capacity: PerArc
    alpha: PerArc
    beta: PerArc | None
    """None where every link has the usual fourth power, which is far cheaper than `pow`."""
    charge_s: PerArc

    def running_time(self, flow: PerArc) -> PerArc:
        beta = 4 if self.beta is None else self.beta
        return running_time(flow, self.free_time_s, self.capacity, self.alpha, beta)


class Diversion(eqx.Module):
    """The further flows move from today's, the more a plan leans on what the model leaves out."""

    today: PerArc
    weight: PerArc

    def charge(self, flow: PerArc) -> Scalar:
        added = flow - self.today
        return jnp.sum(self.weight * jnp.where(added > 0, added, 0.0) ** 2)


class Model(eqx.Module):
    """A problem as arrays. It is a pytree, so models of one shape share compiled code."""

    roads: Roads
    signals: Signals
    limits: TimingLimits
    loading: Loading
    trips: Scalar
    max_saturation: Scalar | None
    diversion: Diversion | None
    objective: Objective = eqx.field(static=True)

    def traffic(self, flow: PerArc, timing: Timing) -> Traffic:
        running_s, queues = self.roads.running_time(flow), self.signals.queues(flow, timing)
        diversion_s = 0.0 if self.diversion is None else self.diversion.charge(flow)
        return Traffic(flow, running_s, self.roads.charge_s, queues, timing, diversion_s)

    def experienced_cost(self, flow: PerArc, timing: Timing) -> PerArc:
        """What one driver pays on each arc."""
        traffic = self.traffic(flow, timing)
        delay_s = self.signals.on_arcs(traffic.queues.delay_s)
        return traffic.running_time_s + delay_s + traffic.charge_s

    def cost(self, controls: Controls) -> Scalar:
        """The objective when every vehicle follows `controls`."""
        return self.objective(self.traffic(self.loading.flows(controls.shares), controls.timing))
