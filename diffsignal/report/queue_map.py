"""The map of queues, with a slider for time. It needs no library and no network."""

import json
from html import escape

import numpy as np

from diffsignal.planning import DynamicSolution
from diffsignal.report import markup
from diffsignal.report.network_map import node_positions
from diffsignal.report.style import GREY, VERMILION

_WIDTH, _MARGIN, _WIDEST = 900, 20, 14
_MOST_FRAMES = 150

# Each line has its queue in every frame, so moving the slider only restyles the lines.
_SCRIPT = """
const section = document.currentScript.closest('section');
const slider = section.querySelector('input');
const [frameMinutes, longest, widest] = JSON.parse(slider.dataset.scale);
const lines = [...section.querySelectorAll('[data-queue]')]
  .map(line => [line, JSON.parse(line.dataset.queue)]);
function draw() {
  let total = 0;
  for (const [line, queues] of lines) {
    const queue = queues[slider.value];
    total += queue;
    line.setAttribute('stroke-width', widest * Math.sqrt(queue / longest));
    line.firstChild.textContent = `Link ${line.dataset.link}: ${queue} vehicles`;
  }
  const minutes = [0, 1].map(end => +((+slider.value + end) * frameMinutes).toFixed(1));
  section.querySelector('output').textContent =
    `${minutes.join(' to ')} min: ${Math.round(total).toLocaleString('en')} vehicles waiting`;
}
slider.addEventListener('input', draw);
draw();
"""


def queue_map(solution: DynamicSolution) -> str:
    """The section, as HTML. It opens at the time of the longest queues."""
    network, measures = solution.problem.network, solution.measures
    xy, schematic = node_positions(network)
    ends = np.stack([xy[network.links.tail], xy[network.links.head]], 1) * (1, -1)
    ends -= np.nanmin(ends, (0, 1))
    ends *= _WIDTH / max(np.nanmax(ends), 1e-9)
    along = ends[:, 1] - ends[:, 0]
    right = along[:, ::-1] * (-1, 1) / np.maximum(np.hypot(*along.T), 1e-9)[:, None]
    widest = float(np.clip(150 / np.sqrt(network.n_links), 4, _WIDEST))
    ends += _MARGIN + right[:, None] * widest / 2

    queue = measures.queued + measures.held_in_cycle + measures.waiting
    count = -(-len(queue) // _MOST_FRAMES)
    queue = (np.add.reduceat(queue, np.arange(0, len(queue), count)) / count).round(1)
    roads, queues = [], []
    for link in np.flatnonzero(np.isfinite(ends).all((1, 2))):
        path = "M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*ends[link].ravel())
        roads.append(path)
        if queue[:, link].any():
            name, vehicles = escape(network.links.ids[link]), queue[:, link].tolist()
            data = f'data-link="{name}" data-queue="{vehicles}"'
            queues.append(f'<path d="{path}" {data}><title></title></path>')

    width, height = np.nanmax(ends, (0, 1)) + _MARGIN
    drawing = (
        f'<figure role="img" aria-label="Queues"><svg viewBox="0 0 {width:.0f} {height:.0f}">'
        f'<path d="{"".join(roads)}" stroke="{GREY}" stroke-width="1.5" fill="none"/>'
        f'<g stroke="{VERMILION}">{"".join(queues)}</g></svg></figure>'
    )
    scale = json.dumps([count * measures.slice_s / 60, max(queue.max(), 1), widest])
    slider = (
        f'<label>Time <input type="range" min="0" max="{len(queue) - 1}" '
        f'value="{queue.sum(1).argmax()}" data-scale="{scale}"> <output></output></label>'
    )
    caption = (
        "The vehicles that wait on each link, or to enter it. The widest line is "
        f"{queue.max():,.0f}. Traffic is drawn on the right.{schematic}"
    )
    script = f"<script>{{{_SCRIPT}}}</script>"
    return markup.section(
        "Queues", markup.paragraph(caption), slider, drawing, script, kind="queues"
    )
