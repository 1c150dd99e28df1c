"""Route shares by interval of departure, for the fleet and for human drivers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from diffsignal.core.arrays import Bools, Floats, Ints, min_by, sum_by
from diffsignal.network import RouteFlows, RouteSet


@dataclass(frozen=True, eq=False)
class Assignment:
    """Routes, and their shares in each interval.

    A *chooser* is the fleet or the drivers of one pair, numbered `2 * pair + is_human`. Each has
    routes of its own, whose `pair` is that number. Their shares add up to one.
    """

    choices: RouteSet
    shares: Floats
    """(..., interval, route). A search has a leading axis of starts."""

    @staticmethod
    def of(flows: Sequence[RouteFlows], part: Floats) -> "Assignment":
        """From each interval's flows. `part` is each chooser's share of its pair's demand.

        A chooser that has no flow in an interval takes the shares of its mean flow. One that has
        none at all takes those of the pair's other vehicles.
        """
        joined = RouteFlows.join(flows)
        routes, position = RouteSet.of([], []).extended(joined.routes)
        interval = np.repeat(np.arange(len(flows)), [len(one.routes) for one in flows])
        flow = np.zeros((2, len(flows), len(routes)))
        for of_class, column in zip(flow, (joined.automated, joined.human), strict=True):
            np.add.at(of_class, (interval, position), column)
        both = RouteSet.join([routes.renumbered(2 * routes.pair + human) for human in (0, 1)])
        chosen = Assignment(both, np.hstack([*flow]))
        for other in (chosen.shares.sum(0), np.tile(flow.sum(0), 2), np.tile(flow.sum((0, 1)), 2)):
            chosen = Assignment(both, np.where(chosen.totals() > 0, chosen.shares, other))
        return chosen.taking((part[both.pair] > 0) & chosen.shares.any(0))

    @staticmethod
    def stacked(assignments: Sequence["Assignment"]) -> "Assignment":
        """On the routes of all, with a leading axis."""
        choices = RouteSet.of([], []).extended(RouteSet.join([a.choices for a in assignments]))[0]
        shares = np.zeros((len(assignments), len(assignments[0].shares), len(choices)))
        for rows, assignment in zip(shares, assignments, strict=True):
            rows[:, choices.extended(assignment.choices)[1]] = assignment.shares
        return Assignment(choices, shares)

    @property
    def routes(self) -> RouteSet:
        """With the network's own numbers of pairs."""
        return self.choices.renumbered(self.choices.pair // 2)

    @property
    def is_human(self) -> Bools:
        return self.choices.pair % 2 == 1

    def totals(self, values: Floats | None = None) -> Floats:
        """For each route, the sum of the shares, or of other values, over its chooser's routes."""
        chooser, size = self.choices.pair, self.choices.pair.max() + 1
        values = self.shares if values is None else values
        return np.apply_along_axis(lambda row: sum_by(chooser, row, size)[chooser], -1, values)

    def least(self, values: Floats) -> Floats:
        """For each (interval, route), the least of the values among its chooser's routes."""
        chooser, size = self.choices.pair, self.choices.pair.max() + 1
        return np.array([min_by(chooser, row, size)[chooser] for row in values])

    def with_weights(self, weights: Floats) -> "Assignment":
        """With shares in proportion to these."""
        return replace(self, shares=weights / self.totals(weights))

    def taking(self, kept: Bools) -> "Assignment":
        """With some of the routes, which share out the traffic of the others."""
        taken = Assignment(self.choices.take(np.flatnonzero(kept)), self.shares[..., kept])
        return taken.with_weights(taken.shares)

    def without_shares_under(self, least: Floats) -> "Assignment":
        """With shares under each route's least given to the others, and without empty routes."""
        large = replace(self, shares=np.where(self.shares < least, 0.0, self.shares))
        large = replace(self, shares=np.where(large.totals() > 0, large.shares, self.shares))
        return large.taking(large.shares.reshape(-1, len(self.choices)).max(0) > 0)

    def extended(self, choices: RouteSet) -> tuple["Assignment", Ints]:
        """With those of these routes that it lacks, which are empty, and where each one stands."""
        extended, position = self.choices.extended(choices)
        empty = np.zeros((*self.shares.shape[:-1], len(extended) - len(self.choices)))
        return Assignment(extended, np.concatenate([self.shares, empty], -1)), position

    def flows(self, volume: Floats) -> list[RouteFlows]:
        """Each interval's flows, for the veh/h of each chooser in each interval."""
        routes, position = RouteSet.of([], []).extended(self.routes)
        return [
            RouteFlows(self.routes, flow * ~self.is_human, flow * self.is_human)
            .among(routes, position)
            .used()
            for flow in self.shares * volume[:, self.choices.pair]
        ]
