"""Charts of a run through time."""

import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.planning import DynamicSolution
from diffsignal.planning.dynamic.measures import DynamicMeasures
from diffsignal.report.dynamic_headlines import alternatives
from diffsignal.report.style import BLUE, GREY, INK, ORANGE, VERMILION, Chart, canvas, styled


def dynamic_charts(solution: DynamicSolution) -> list[Chart]:
    with styled():
        return [_in_network(solution), _where_time_goes(solution.measures)]


def _in_network(solution: DynamicSolution) -> Chart:
    figure, axes = canvas(3.6)
    caption = (
        "Vehicles that have wished to depart and have not arrived. The area is the travel time."
    )
    for (label, other), colour in zip(alternatives(solution).items(), (INK, ORANGE), strict=False):
        if other.measures:
            axes.plot(
                *_from_empty_to_empty(other.measures, other.measures.in_network),
                color=colour,
                label=label,
            )
        else:
            caption += f" {label}: {other.gridlock}."
    measures = solution.measures
    axes.plot(
        *_from_empty_to_empty(measures, measures.in_network),
        color=BLUE,
        linewidth=2.5,
        label="This plan",
    )
    axes.set(xlabel="Minutes", ylabel="Vehicles", xlim=0, ylim=0)
    axes.legend()
    return Chart("in_network", "Vehicles in the network", caption, figure)


def _where_time_goes(measures: DynamicMeasures) -> Chart:
    figure, axes = canvas(3.2)
    parts = {
        "Moving": measures.vehicles - measures.queued,
        "More waiting at signals and for gaps": measures.held_in_cycle,
        "In queues": measures.queued,
        "Waiting at origins": measures.waiting,
    }
    curves = [_from_empty_to_empty(measures, part.sum(1)) for part in parts.values()]
    colours = GREY, BLUE, ORANGE, VERMILION
    axes.stackplot(curves[0][0], [vehicles for _, vehicles in curves], labels=parts, colors=colours)
    axes.set(xlabel="Minutes", ylabel="Vehicles", xlim=0)
    figure.legend(loc="outside upper center", ncols=len(parts))
    return Chart("where_time_goes", "Where the time goes", "Under this plan.", figure)


def _from_empty_to_empty(measures: DynamicMeasures, by_slice: Floats) -> tuple[Floats, Floats]:
    """Minutes and values: at the start, in the middle of each slice, and at the end."""
    slices = np.concatenate([[0], np.arange(len(by_slice)) + 0.5, [len(by_slice)]])
    return slices * measures.slice_s / 60, np.pad(by_slice, 1)
