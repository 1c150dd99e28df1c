"""The figures of a run that has emptied, as NumPy arrays."""

from dataclasses import dataclass

import numpy as np

from diffsignal.core.arrays import Floats, sum_by
from diffsignal.network import DynamicPlan
from diffsignal.planning.dynamic.drivers import drivers_gap
from diffsignal.planning.dynamic.run import Run


@dataclass(frozen=True, eq=False)
class DynamicMeasures:
    """Totals are for all trips. Arcs are the network's links and then its turns.

    Arrays of (slice, link) hold means, and go on until the network is empty.
    """

    travel_time_h: float
    """Vehicle-hours, from each trip's wish to depart until it arrives."""
    objective_h: float
    """The objective, in vehicle-hours."""
    trips: float
    """The number of vehicles."""
    stops: float
    """Stops at signals."""
    co2_kg: float
    """From all vehicles."""
    human_gap: float
    """The part of their cost that human drivers would save on their cheapest routes."""
    step_s: float
    """The time step that was used."""
    slice_s: float
    """The time that each row of the arrays covers."""
    flow: Floats
    """The vehicles that use each arc."""
    running_time_s: Floats
    """For each arc, the mean free-flow time and wait in queues that carry over."""
    delay_s: Floats
    """For each arc, the mean wait within a signal's cycle."""
    inflow: Floats
    """veh/h for each (slice, link)."""
    outflow: Floats
    """veh/h for each (slice, link)."""
    vehicles: Floats
    """Those on each (slice, link)."""
    queued: Floats
    """Those of `vehicles` that would have left at free flow."""
    held_in_cycle: Floats
    """Further vehicles, which wait within a cycle or for a gap."""
    waiting: Floats
    """Further vehicles, which wait at an origin to enter the link."""
    route_time_s: Floats
    """The mean time of each of the plan's routes, for each interval in turn."""

    @property
    def in_network(self) -> Floats:
        """For each slice, the vehicles that have wished to depart and have not arrived."""
        return (self.vehicles + self.held_in_cycle + self.waiting).sum(1)

    def hours(self, vehicles: Floats) -> float:
        """The vehicle-hours in one of the arrays of (slice, link)."""
        return float(vehicles.sum() * self.slice_s / 3600)


def measures_of(run: Run, plan: DynamicPlan) -> DynamicMeasures:
    """`plan` is the run's own, and gives the order of the routes."""
    builder, traffic, slices = run.builder, run.figures.traffic, run.figures.slices
    network, demand, count = builder.problem.network, builder.demand, run.n_busy_slices

    def by_slice(per_step: Floats) -> Floats:
        means = per_step.reshape(-1, builder.steps_per_slice, per_step.shape[1]).mean(1)
        return means[:count].round(9).clip(0)

    def over_each_step(at_its_end: Floats) -> Floats:
        return at_its_end - np.diff(at_its_end, axis=0, prepend=0) / 2

    link = np.append(np.arange(network.n_links), network.turns.from_link)
    held = (slices.flow * (slices.delay_s + slices.gap_wait_s))[:count] / 3600
    gained = np.diff(traffic.vehicles, axis=0, prepend=0) * 3600 / builder.step_s
    cost_s, routes = run.route_costs_s(run.times), run.assignment.routes
    used = (interval.flows.routes for interval in plan.intervals if interval.flows)
    route_time_s = [row[routes.extended(some)[1]] for row, some in zip(cost_s, used, strict=True)]
    return DynamicMeasures(
        travel_time_h=float(traffic.total_travel_time) / 3600,
        objective_h=run.objective_h,
        trips=demand.n_trips,
        stops=float(traffic.total_stops),
        co2_kg=float(traffic.total_co2_g) / 1000,
        human_gap=drivers_gap(run),
        step_s=builder.step_s,
        slice_s=demand.slice_s,
        flow=traffic.flow,
        running_time_s=traffic.running_time_s,
        delay_s=traffic.delay_s,
        inflow=by_slice(traffic.outflow + gained),
        outflow=by_slice(traffic.outflow),
        vehicles=by_slice(over_each_step(traffic.vehicles)),
        queued=by_slice(over_each_step(traffic.queued)),
        held_in_cycle=np.array([sum_by(link, row, network.n_links) for row in held]),
        waiting=by_slice(over_each_step(traffic.waiting)),
        route_time_s=np.concatenate(route_time_s),
    )
