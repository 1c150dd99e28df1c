"""The roads: nodes, links and turns."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from diffsignal.core.arrays import Bools, Floats, Ints, no_indices
from diffsignal.core.errors import InputError

MAX_LINKS = 2_000_000


@dataclass(frozen=True, eq=False)
class Nodes:
    """The ends of the links. Each field has an entry for each node."""

    ids: tuple[str, ...]
    """As the input wrote them."""
    xy: Floats
    """Coordinates, NaN where unknown."""
    centroid: Bools
    """Trips may start and end at a centroid, but not pass through it."""
    signalised: Bools | None = None
    """The nodes that the input marks as signals, if it marks any."""


@dataclass(frozen=True, eq=False)
class Links:
    """One-way roads. Each field has an entry for each link."""

    ids: tuple[str, ...]
    """As the input wrote them."""
    tail: Ints
    """The position in `nodes` of the node that it leaves."""
    head: Ints
    """The position in `nodes` of the node that it reaches."""
    free_time_s: Floats
    """The running time on an empty link."""
    capacity: Floats
    """veh/h, apart from any signal. Zero for no limit."""
    alpha: Floats
    """The factor of the BPR curve."""
    beta: Floats
    """The power of the BPR curve."""
    length: Floats
    """In the input's own unit."""
    toll: Floats
    """In the input's own unit."""
    names: tuple[str, ...] = ()
    """The streets' names, if the input has them."""
    lanes: Floats | None = None
    """The number of lanes, if the input has it."""
    storage: Floats | None = None
    """The vehicles on a jammed link, if the input gives their lengths."""


@dataclass(frozen=True, eq=False)
class Turns:
    """At the `nodes` whose turns are modelled, only these turns are allowed."""

    nodes: Ints = field(default_factory=no_indices)
    from_link: Ints = field(default_factory=no_indices)
    """For each turn, the position in `links` of the link that it leaves."""
    to_link: Ints = field(default_factory=no_indices)
    """For each turn, the position in `links` of the link that it enters."""
    time_s: Floats = field(default_factory=lambda: np.zeros(0))
    """Each turn's free-flow time."""
    closed: Ints = field(default_factory=no_indices)
    """Turns that only fixed routes may use, such as those into bus lanes."""
    capacity: Floats | None = None
    """veh/h for a turn that gives way where there is no signal, and infinite for the others."""


def check_links(links: Links, where: Callable[[int], str]) -> None:
    """Refuse links that the model cannot cost. `where` names a link's place in the input."""
    if not 0 < len(links.ids) <= MAX_LINKS:
        raise InputError(f"A network needs 1 to {MAX_LINKS:,} links, not {len(links.ids):,}.")
    for name in ("free_time_s", "capacity", "alpha", "beta", "length", "toll"):
        values = getattr(links, name)
        for link in np.flatnonzero(~np.isfinite(values) | (values < 0))[:1]:
            raise InputError(
                f"{where(link)}: {name} is {values[link]:g}. Give a finite number, zero or more."
            )
    congestible = (links.alpha > 0) & (links.free_time_s > 0)
    for link in np.flatnonzero(congestible & (links.capacity == 0))[:1]:
        raise InputError(
            f"{where(link)}: the capacity is 0, so the running time is infinite. "
            "Give the link a capacity, or remove it."
        )
    for link in np.flatnonzero(congestible & (links.beta > 0) & (links.beta < 1))[:1]:
        raise InputError(
            f"{where(link)}: the BPR power is {links.beta[link]:g}, which has an infinite slope "
            "at zero flow. Use 0, or 1 or more. Are alpha and beta swapped?"
        )
    for name, count in Counter(links.ids).most_common(1):
        if count > 1:
            last = len(links.ids) - 1 - links.ids[::-1].index(name)
            raise InputError(f"{where(last)}: duplicate link id {name!r}. Ids must be unique.")
