"""The map: flows as widths, saturation as colour, and the junctions."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from diffsignal.core.arrays import Floats
from diffsignal.network import Network
from diffsignal.network.geometry import planar
from diffsignal.planning import Solution
from diffsignal.planning.results import tabulate
from diffsignal.report.style import GREY, INK, Chart, canvas, shortened

_LOAD_STEPS = (0.5, 0.7, 0.85, 1.0)
_LOAD_NAMES = ("under 0.5", "0.5 to 0.7", "0.7 to 0.85", "0.85 to 1", "over 1")
_WIDTH_STEPS = 8
_MOST_LABELS = 40


def network_map(solution: Solution) -> Chart:
    network, links = solution.problem.network, tabulate.links(solution)
    xy, schematic = node_positions(network)
    tail, head = xy[network.links.tail], xy[network.links.head]
    extent = np.maximum(np.nanmax([*tail, *head], 0) - np.nanmin([*tail, *head], 0), 1e-9)
    figure, axes = canvas(float(np.clip(6.5 * extent[1] / extent[0], 4, 8)))
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()

    widest = float(np.clip(70 / np.sqrt(network.n_links), 2.2, 7))
    along = head - tail
    right = along[:, ::-1] * (1, -1) / np.maximum(np.hypot(*along.T), 1e-30)[:, None]
    flow, top = links["flow"], max(links["flow"].max(), 1e-9)
    width = np.ceil(flow / top * _WIDTH_STEPS) / _WIDTH_STEPS * widest
    # Each direction is drawn to the right of the road's centre line.
    shift = right * ((width / 2 + 0.3) * extent.max() / 480)[:, None]
    segments = np.stack([tail + shift, head + shift, np.full_like(tail, np.nan)], 1)
    load = np.where(np.isnan(links["saturation"]), links["volume_to_capacity"], links["saturation"])
    level = np.digitize(np.nan_to_num(load), _LOAD_STEPS)
    colours = colormaps["viridis"](np.linspace(0.75, 0, len(_LOAD_NAMES)))

    # One path for each class, rather than for each link, keeps a city's file small and quick.
    axes.plot(*segments[flow == 0].reshape(-1, 2).T, color=GREY, linewidth=widest / 10)
    for class_level, class_width in sorted(set(zip(level[flow > 0], width[flow > 0], strict=True))):
        points = segments[(level == class_level) & (width == class_width)].reshape(-1, 2)
        colour, linewidth = colours[class_level], max(class_width, 0.5)
        axes.plot(*points.T, color=colour, linewidth=linewidth, solid_capstyle="butt")

    junctions = network.at_junctions(xy)
    size = float(np.clip(45 / np.sqrt(max(len(junctions), 1)), 1.0, 9))
    dot = {"marker": "o", "linestyle": "", "color": INK, "markerfacecolor": "white"}
    axes.add_line(Line2D(*junctions.T, markersize=size, markeredgewidth=size / 7, **dot))  # type: ignore[arg-type]
    by_load = [
        Line2D([], [], color=colour, linewidth=4, label=name)
        for colour, name in zip(colours, _LOAD_NAMES, strict=True)
    ]
    figure.legend(handles=by_load, title="Flow / capacity", loc="outside right upper")
    by_flow = [
        Line2D([], [], color=INK, linewidth=widest * part, label=f"{top * part:,.0f} veh/h")
        for part in (1, 0.5, 0.125)
    ]
    by_flow.append(Line2D([], [], color=GREY, linewidth=1, label="unused"))
    by_flow += [Line2D([], [], label="signal", **dot)] if len(junctions) else []  # type: ignore[arg-type]
    figure.legend(handles=by_flow, title="Flow, up to", loc="outside right lower")
    if len(junctions) <= _MOST_LABELS:
        _label(axes, junctions, [shortened(junction.id, 14) for junction in network.junctions])

    caption = "Traffic is drawn on the right. At a signal, capacity is that of the green."
    return Chart("map", "Network", caption + schematic, figure)


def node_positions(network: Network) -> tuple[Floats, str]:
    """Where to draw each node, and a sentence for the caption if that is made up."""
    if np.isfinite(network.nodes.xy[network.links.tail]).mean() > 0.9:
        return planar(network.nodes.xy), ""
    return _layout(network), " The network has no coordinates, so this layout is schematic."


def _label(axes: Axes, points: Floats, names: list[str]) -> None:
    """Label the points, leaving out any label that would touch an earlier one."""
    axes.margins(0.08)
    axes.figure.draw_without_rendering()  # type: ignore[union-attr]
    taken: list[Bbox] = []
    for point, name in zip(points, names, strict=True):
        text = axes.annotate(name, point, (9, 9), textcoords="offset points", fontsize=9)
        text.set_in_layout(False)
        box = text.get_window_extent().padded(4)
        if box.count_overlaps(taken) or box.x1 > axes.bbox.x1:
            text.remove()
        else:
            taken.append(box)


def _layout(network: Network) -> Floats:
    """Schematic coordinates, by pivot multidimensional scaling of the hops between nodes."""
    size, links = len(network.nodes.ids), network.links
    graph = csr_array((np.ones(network.n_links), (links.tail, links.head)), (size, size))
    pivots = np.unique(np.linspace(0, size - 1, 50).astype(int))
    hops = dijkstra(graph, directed=False, indices=pivots, unweighted=True).T
    squares = np.where(np.isinf(hops), hops[np.isfinite(hops)].max() + 1, hops) ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    directions, scales, _ = np.linalg.svd(centred, full_matrices=False)
    return directions[:, :2] * np.sqrt(scales[:2])
