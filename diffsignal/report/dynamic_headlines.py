"""The main figures of a plan through time in words, for the terminal and the report."""

from datetime import timedelta

from diffsignal.planning import DynamicSolution
from diffsignal.planning.dynamic.model_builder import REAL_GREENS_UP_TO_S
from diffsignal.planning.dynamic.solution import Alternative
from diffsignal.report.headlines import ENDINGS, simulation_verdicts


def dynamic_headlines(solution: DynamicSolution) -> list[tuple[str, str]]:
    """Rows of (label, text)."""
    notes = [("Caveat", text) for text in solution.summary()["caveats"]]
    return dynamic_outcome(solution) + notes + simulation_verdicts(solution.simulation)


def alternatives(solution: DynamicSolution) -> dict[str, Alternative]:
    """The plans to compare with, by their labels."""
    labelled = {"Today's timings": solution.today, "The static optimum": solution.static_plan}
    return {label: other for label, other in labelled.items() if other}


def dynamic_outcome(solution: DynamicSolution) -> list[tuple[str, str]]:
    problem, plan, summary = solution.problem, solution.plan, solution.summary()
    total_h, trips = solution.total_travel_time_h, summary["routed_trips"]
    rows = [("Total travel time", f"{total_h:,.3f} h ({3600 * total_h / trips:,.1f} s a trip)")]
    for label, other in alternatives(solution).items():
        text = str(other.gridlock)
        if hours := other.total_travel_time_h:
            text = f"{hours:,.3f} h; the plan saves {100 * (1 - total_h / hours):z.2f} %"
        rows.append((label, text))
    waits = {
        "queueing_h": "in queues",
        "origin_wait_h": "at origins",
        "signal_delay_h": "more at signals",
    }
    rows.append(("Waiting", ", ".join(f"{summary[key]:z,.1f} h {waits[key]}" for key in waits)))
    intervals = f"{len(plan.intervals):,} intervals of {plan.interval_s:g} s"
    if clock_s := summary["clock_s"]:
        intervals += f"; time 0 is {timedelta(seconds=round(clock_s))} in the input"
    rows.append(("Demand", f"{trips:,.0f} trips in {intervals}"))
    rows.append(("Empty after", f"{summary['empty_after_s']:,.0f} s"))
    if (share := problem.automated_share) < 1:
        gap = f"drivers' equilibrium gap {solution.human_gap:.1e}"
        rows.append(("Automated share", f"{100 * share:g} %; {gap}"))
    if abs(solution.objective_h - total_h) > 5e-4:
        rows.append(("Objective", f"{solution.objective_h:,.3f} h"))
    greens = "real greens" if summary["step_s"] <= REAL_GREENS_UP_TO_S else "mean capacities"
    rows.append(("Time step", f"{summary['step_s']:.3g} s, with {greens} at signals"))
    if solution.starts:
        ended = (
            "no more gain was found" if solution.status == "stalled" else ENDINGS[solution.status]
        )
        rows.append(("Search", f"{ended}, after {solution.starts.steps.max():,} steps"))
    return rows


def timings_table(solution: DynamicSolution) -> tuple[list[str], list[list[str]]]:
    """A row for each junction, and for each interval in which its timings change."""
    plan, rules, rows = solution.plan, solution.problem.rules, []
    by_junction = zip(*map(rules.by_junction, plan.intervals), strict=True)
    for through_time, offset_s in zip(by_junction, plan.intervals[0].offsets_s, strict=True):
        shown, offset = None, f"{offset_s:.1f}" if offset_s == offset_s else ""
        for start_s, (program, green_s, cycle_s) in zip(plan.start_s, through_time, strict=True):
            cells = [f"{cycle_s:.1f}", " / ".join(f"{green:.1f}" for green in green_s), offset]
            rows += [[program.id, f"{start_s:,.0f}", *cells]] * (cells != shown)
            shown = cells
    return ["Junction", "From, s", "Cycle, s", "Greens, s", "Offset, s"], rows
