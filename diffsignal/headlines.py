"""A solution's main figures in words, for the terminal and the report."""

import numpy as np

from diffsignal import tabulate
from diffsignal.solution import Solution


def headlines(solution: Solution) -> list[tuple[str, str]]:
    """Rows of (label, text)."""
    summary, limit = tabulate.summary(solution), solution.problem.signals.max_saturation
    total_h, trips = solution.total_travel_time_h, summary["routed_trips"]
    rows = [("Total travel time", f"{total_h:,.3f} h ({3600 * total_h / trips:,.1f} s a trip)")]
    if not np.isclose(solution.objective_h, total_h, rtol=1e-12):
        rows.append(("Generalised cost", f"{solution.objective_h:,.3f} h"))
    if solution.problem.network.junctions:
        rows.append(("Signal delay", f"{summary['signal_delay_h']:,.3f} h"))
        against = f"limit {limit:g}" if limit else "no limit"
        rows.append(("Highest saturation", f"{solution.max_saturation:.3f} ({against})"))
    unrouted = summary["intrazonal_trips"]
    inside = f"; {unrouted:,.0f} intrazonal, not routed" if unrouted else ""
    rows.append(("Demand", f"{trips:,.0f} veh/h on {summary['routes_used']:,} routes{inside}"))
    if solution.starts is not None:
        results = solution.starts
        near = results.feasible & (results.objective_h <= solution.objective_h * (1 + 1e-4))
        rows.append(
            ("Starts", f"{len(results):,}, of which {near.sum():,} within 0.01 % of the best")
        )
    feasible = "feasible" if solution.feasible else "NOT feasible"
    converged = "converged" if solution.converged else "not converged"
    rows.append(("Status", f"{feasible}, {converged} (relative gap {solution.relative_gap:.1e})"))
    return rows
