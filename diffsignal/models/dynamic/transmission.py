"""The link transmission model of Yperman (2007), step by step.

It counts the vehicles that have ever entered and left each link. In one step:

    a link sends      those that entered a free-flow time ago, in order, up to its capacity;
    a link receives   up to its capacity, and the room that a backward wave has brought it;
    a node passes     what `node_model.py` makes of the two.

A signal is a capacity that changes: `Conditions.lights` holds either real greens or their means.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from diffsignal.core.index import Index
from diffsignal.core.numerics import Array, not_negative
from diffsignal.models.dynamic.layout import QueueLayout, RouteTree
from diffsignal.models.dynamic.node_model import crossing_flows
from diffsignal.models.static.lane_groups import Signals

# The front of a queue, within which vehicles are mixed, holds this many steps of saturation flow
# and one vehicle more. So it is never the front that limits the flow, and one vehicle that waits
# for its own green blocks a shared lane.
_FRONT_STEPS, _FRONT_VEHICLES = 1.25, 1.0
_NOTHING = 1e-12


class Lights(NamedTuple):
    """What the signals do in each step."""

    green: Float[Array, "step green"]
    """The share of the step for which each of the `Signals`' greens discharges."""
    open_share: Float[Array, "step stream"]
    """The share of the step's arrivals that come before their green ends, and so may pass."""
    lane_share: Float[Array, "step stream"]
    """The share of its lanes' green time in which each stream has green, and so can use them."""


class Conditions(NamedTuple):
    """What comes from outside in each step. Flows are in veh/h."""

    departures: Float[Array, "step route"]
    """The vehicles that wish to depart."""
    lights: Lights
    link_capacity: Float[Array, "step link"]
    """The most that can enter each link."""
    saturation_flow: Float[Array, "step queue"]
    """The most that can leave each queue, while it has green."""


class Counts(NamedTuple):
    """Vehicles so far, with a row for each of the last steps. The newest comes last."""

    entered_leg: Float[Array, "row leg"]
    entered_queue: Float[Array, "row queue"]
    left_link: Float[Array, "row link"]


class State(NamedTuple):
    """The traffic at one moment. It is all that a run needs in order to go on."""

    counts: Counts
    left_leg: Float[Array, " leg"]
    left_over: Float[Array, " movement"]
    """The vehicles that stayed at the front of their queue in the last step."""
    arc_flow: Float[Array, " arc"]
    """The veh/h that left each arc in the last step, which is what other turns give way to."""


class Record(NamedTuple):
    """What happened in each step."""

    moved: Float[Array, "step movement"]
    """The vehicles that crossed a node."""
    vehicles: Float[Array, "step queue"]
    """Those in each queue or on their way to it, at the end of the step."""
    queued: Float[Array, "step queue"]
    """Those of them that would have left at free flow."""


class _Totals(NamedTuple):
    """What the loop carries besides the `State`, to save adding it up in every step."""

    entered_leg: Array
    entered_link: Array
    left_queue: Array


class Transmission(eqx.Module):
    """The queues, routes and signals that traffic moves through."""

    layout: QueueLayout
    tree: RouteTree
    signals: Signals

    def holding(self, vehicles: Float[Array, "age leg"]) -> State:
        """A state with these vehicles in each leg, by the steps since they entered it.

        The first row entered in the last step. A standing queue belongs in a row that is older than
        its link's free-flow time. There may be up to `layout.memory_steps` rows.
        """
        missing_rows = self.layout.memory_steps - len(vehicles)
        entered = jnp.cumsum(jnp.pad(vehicles, ((0, missing_rows), (0, 0)))[::-1], 0)
        left_link = jnp.zeros((len(entered), len(self.layout.storage)))
        counts = Counts(entered, self.tree.leg_queue.sum(entered.T).T, left_link)
        sizes = entered.shape[1], self.tree.leg_movement.size, self.signals.stream_arc.size
        return State(counts, *map(jnp.zeros, sizes))

    def empty(self) -> State:
        """The state with no vehicles."""
        return self.holding(jnp.zeros((1, len(self.tree.leg_share))))

    def step(self, state: State, conditions: Conditions) -> tuple[State, Record]:
        """One step. Neither the conditions nor the record have an axis of steps."""
        state, record = self.run(state, jax.tree.map(lambda now: now[None], conditions))
        return state, jax.tree.map(lambda rows: rows[0], record)

    def run(self, state: State, conditions: Conditions) -> tuple[State, Record]:
        """As many steps as the conditions have. Time and memory are proportional to those."""
        layout, tree = self.layout, self.tree
        n_steps, n_routes = conditions.departures.shape
        on_link = tree.leg_queue.gather(layout.on_link)
        entered_leg, entered_queue, _ = (rows[-1] for rows in state.counts)

        # The counts get a row for every step now. Those of the origins are known already.
        departed = entered_leg[None, :n_routes] + jnp.cumsum(conditions.departures, 0)
        origin = Index(
            tree.leg_queue.gather(jnp.arange(len(entered_queue)))[:n_routes], len(entered_queue)
        )
        by_origin = origin.sum(departed.T).T
        departed = jnp.pad(departed, ((0, 0), (0, len(on_link) - n_routes)))
        ahead = Counts(departed, by_origin, jnp.zeros_like(conditions.link_capacity))
        counts = jax.tree.map(lambda *rows: jnp.concatenate(rows), state.counts, ahead)
        totals = _Totals(
            on_link * entered_leg,
            layout.queue_link.sum(layout.on_link * entered_queue),
            tree.leg_queue.sum(state.left_leg),
        )
        rows = layout.memory_steps + jnp.arange(n_steps, dtype=jnp.int32)
        (state, _), record = jax.lax.scan(
            lambda carried, given: self._advance(*carried, *given),
            (state._replace(counts=counts), totals),
            (rows, conditions._replace(departures=None)),
        )
        entered = state.counts.entered_queue[layout.memory_steps :]
        record = record._replace(vehicles=entered + record.vehicles)
        kept = jax.tree.map(lambda rows: rows[n_steps:], state.counts)
        return state._replace(counts=kept), record

    def _advance(
        self, state: State, totals: _Totals, row: Array, now: Conditions
    ) -> tuple[tuple[State, _Totals], Record]:
        """The step that fills in this row of the counts."""
        layout, tree, hours = self.layout, self.tree, self.layout.step_s / 3600
        front_room = _FRONT_STEPS * now.saturation_flow * hours + _FRONT_VEHICLES
        reached, released = self._released(state.counts, row, totals.left_queue + front_room)
        front = not_negative(released - state.left_leg)
        waiting = tree.leg_movement.sum(front)

        # Movements take turns in their queue's lanes, so it is their headways that add up.
        capacity = self._movement_capacity(now, state.arc_flow) * hours
        most = jnp.minimum(capacity, tree.movement_limit * hours)
        open_share, lane_share = map(self._by_movement, now.lights[1:])
        in_time = waiting - (1 - open_share) * not_negative(waiting - state.left_over)
        demand = jnp.where(in_time > most, most, in_time)
        load = tree.movement_queue.sum(lane_share * demand / (capacity + _NOTHING))
        supply = self._supply(state.counts, row, now.link_capacity * hours, totals.entered_link)
        moved = crossing_flows(demand, load, supply, tree.movement_queue, tree.movement_exit)

        is_any = waiting > _NOTHING
        share = jnp.where(is_any, moved / jnp.where(is_any, waiting, 1.0), 1.0)
        moved_leg = front * tree.leg_movement.gather(share)
        entering = tree.leg_share * tree.leg_tail.gather(tree.leg_next.sum(moved_leg))
        left_queue = tree.movement_queue.add_to(totals.left_queue, moved)
        entered_link = totals.entered_link + tree.movement_exit.sum(moved)[:-1]
        totals = _Totals(totals.entered_leg + entering, entered_link, left_queue)
        new_rows = Counts(
            totals.entered_leg,
            tree.leg_queue.sum(totals.entered_leg),
            layout.queue_link.sum(layout.on_link * left_queue),
        )
        counts = jax.tree.map(lambda rows, new: rows.at[row].add(new), state.counts, new_rows)
        arc_flow = self.on_arcs(moved[:, None])[:, 0] / hours
        state = State(counts, state.left_leg + moved_leg, waiting - moved, arc_flow)
        return (state, totals), Record(moved, -left_queue, reached - left_queue)

    def on_arcs(self, moved: Float[Array, "movement time"]) -> Float[Array, "arc time"]:
        """The vehicles that leave each link, and then those that make each modelled turn."""
        by_queue = self.tree.movement_queue.sum(moved) * self.layout.on_link[:, None]
        by_turn = self.tree.movement_turn.sum(moved)[:-1]
        return jnp.concatenate([self.layout.queue_link.sum(by_queue), by_turn])

    def _released(self, counts: Counts, row: Array, most: Array) -> tuple[Array, Array]:
        """The vehicles that have reached each queue, and by leg, those let into its front.

        The front takes them in order, up to the vehicle whose number is `most`.
        """
        layout, leg_queue = self.layout, self.tree.leg_queue
        later, weight = _rows_at(row, layout.lag_steps)
        reached = _between(counts.entered_queue, later, weight)

        # Bisect for the row in which that vehicle entered.
        entered, oldest = jax.lax.stop_gradient(counts.entered_queue), row - layout.memory_steps + 1
        found = later
        for power in reversed(range((layout.memory_steps - 1).bit_length())):
            earlier = jnp.maximum(found - 2**power, oldest)
            found = jnp.where(_in_rows(entered, earlier) >= most, earlier, found)
        before, after = (_in_rows(counts.entered_queue, at) for at in (found - 1, found))
        inside = (before < most) & (after > before)
        found_weight = jnp.where(
            inside, (most - before) / jnp.where(inside, after - before, 1), 0.0
        )

        is_long = reached > most
        later, weight = jnp.where(is_long, found, later), jnp.where(is_long, found_weight, weight)
        released = _between(counts.entered_leg, leg_queue.gather(later), leg_queue.gather(weight))
        return reached, released

    def _movement_capacity(self, now: Conditions, arc_flow: Array) -> Array:
        """The veh/h that each movement could pass if it had its queue's lanes to itself."""
        signals, tree = self.signals, self.tree
        by_stream = signals.stream_capacity(arc_flow, now.lights.green)
        of_saturation = by_stream / signals.stream_group.gather(signals.saturation_flow)
        return self._by_movement(of_saturation) * tree.movement_queue.gather(now.saturation_flow)

    def _by_movement(self, per_stream: Array) -> Array:
        """1 for a movement that has no signal."""
        return self.tree.movement_stream.gather(jnp.append(per_stream, 1.0))

    def _supply(self, counts: Counts, row: Array, capacity: Array, entered: Array) -> Array:
        """The vehicles that each link can take in this step, and last, those of a destination."""
        layout = self.layout
        # A link that is crossed in about a step needs room for two steps' traffic to pass its
        # capacity. On the others, the wave's speed follows from a triangular fundamental diagram.
        storage = jnp.maximum(layout.storage, capacity * (layout.crossing_steps + 1))
        wave_steps = storage / (capacity + _NOTHING) - layout.crossing_steps
        wave_steps = jnp.clip(wave_steps, 1, layout.memory_steps - 1)
        room = _between(counts.left_link, *_rows_at(row, wave_steps)) + storage - entered
        return jnp.append(jnp.where(room < capacity, not_negative(room), capacity), 1 / _NOTHING)


def _rows_at(row: Array, lag_steps: Array) -> tuple[Array, Array]:
    """The later of the two rows around a time, and its weight."""
    whole = jnp.floor(lag_steps)
    return row - whole.astype(jnp.int32), 1 - (lag_steps - whole)


def _between(counts: Array, later: Array, weight: Array) -> Array:
    """Each column, interpolated between its own `later` row and the one before."""
    before = _in_rows(counts, later - 1)
    return before + weight * (_in_rows(counts, later) - before)


def _in_rows(counts: Array, rows: Array) -> Array:
    """Each column's count in its own row."""
    # Do not flatten the counts first: XLA would then copy them all in each step of a gradient.
    return jnp.take_along_axis(counts, rows[None], 0, mode="promise_in_bounds")[0]
