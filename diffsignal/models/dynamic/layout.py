"""Where vehicles can be: the network's queues, and the legs of the routes through them.

A *queue* is traffic that keeps its order. There is one for each lane group, one for the rest of
each link's traffic, and one before each link that trips begin with, in that order.

Vehicles on a link that have the same way still to go are alike, wherever they came from. That way
is a *tail*. A *leg* is the part of a tail's traffic that is in one queue, and a *movement* is all
the legs of a queue that make the same turn. An index named `a_b` gives the b of each a.
"""

import equinox as eqx
from jaxtyping import Float

from diffsignal.core.index import Index
from diffsignal.core.numerics import Array


class QueueLayout(eqx.Module):
    """The queues of a network, for one length of time step."""

    step_s: Float[Array, ""]
    queue_link: Index
    """The link that each queue is on, or for an origin, the link that it waits to enter."""
    on_link: Float[Array, " queue"]
    """0 for an origin, and otherwise 1."""
    crossing_steps: Float[Array, " link"]
    """The time to cross each link and its node at free flow. It is at least one step."""
    storage: Float[Array, " link"]
    """The vehicles on each link when it is jammed."""
    memory_steps: int = eqx.field(static=True)
    """Vehicles keep their order for this long. Those that have queued for longer are mixed."""

    @property
    def lag_steps(self) -> Float[Array, " queue"]:
        """The time from entering each queue's link to reaching its front at free flow."""
        return self.on_link * self.queue_link.gather(self.crossing_steps)


class RouteTree(eqx.Module):
    """Routes, joined wherever they have the same tail.

    The first legs are those at the origins, one for each route. The last tail stands for having
    arrived, the last exit for a destination, and the last stream and turn for none.
    """

    leg_queue: Index
    leg_movement: Index
    leg_tail: Index
    leg_share: Float[Array, " leg"]
    """The part of its tail's traffic that each leg takes. It is 0 at an origin."""
    leg_next: Index
    """The tail that is left once the node is crossed."""
    movement_queue: Index
    movement_exit: Index
    """The link that it enters."""
    movement_stream: Index
    """Into the streams of `Signals`."""
    movement_turn: Index
    """Into the network's modelled turns."""
    movement_limit: Float[Array, " movement"]
    """veh/h for a turn that gives way where there is no signal, and very many for the others."""
    route_free_time_s: Float[Array, " route"]
