"""The figure of any result."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxcsi.plots.curves import draw_curves
from jaxcsi.plots.heatmap import draw_heatmaps, is_numbered
from jaxcsi.plots.labels import axis_label, describe, describe_values, one_line
from jaxcsi.plots.scales import dimension_label
from jaxcsi.plots.style import FONT_PT, SMALL_FONT_PT, dress, keep_text_plain
from jaxcsi.plots.view import Names, View, make_view
from jaxcsi.result.dataset import without_settings

_LONE_PANEL_IN = (4.8, 3.7)
_PANEL_IN = (3.4, 2.9)
_LEGEND_ROW_IN = 0.175
_CHARACTERS_PER_IN = 12


def draw_result(
    dataset: xr.Dataset,
    metric: str | None = None,
    x: str | None = None,
    lines: Names = None,
    panels: Names = None,
    heatmap: str | None = None,
    select: Mapping[str, Any] | None = None,
) -> Figure:
    """The figure that :func:`jaxcsi.plot` describes."""
    roles = {"x": x, "heatmap": heatmap, "lines": lines, "panels": panels}
    view = make_view(dataset, metric, roles, select)
    figure = Figure()
    FigureCanvasAgg(figure)
    grid = _make_panels(figure, view)
    if view.y is None:
        legend = draw_curves(view, grid)
    else:
        legend = {}
        draw_heatmaps(view, grid)
    fixed = [value for value in without_settings(view.values).coords.values() if value.ndim == 0]
    notes = [describe_values(fixed)]
    if np.isfinite(view.half_width).any():
        if view.y is None:
            notes.append("bars are 95 % intervals")
        elif is_numbered(view):
            notes.append("± gives the 95 % interval")
    note = "; ".join(filter(None, notes))
    _add_margins(figure, one_line(dataset.attrs.get("title", ""), 200), note, legend)
    return figure


def _make_panels(figure: Figure, view: View) -> list[tuple[Axes, dict[str, int]]]:
    """A labelled panel for each combination that has values."""
    shape = [view.values.sizes[name] for name in view.panels]
    places = [dict(zip(view.panels, index, strict=True)) for index in np.ndindex(*shape)]
    filled = [bool(np.isfinite(view.values.isel(where)).any()) for where in places]
    if len(shape) > 1:
        columns, slots = shape[-1], np.flatnonzero(filled).tolist()
    else:
        slots = list(range(sum(filled)))
        columns = len(slots) if len(slots) <= 3 else math.ceil(math.sqrt(len(slots)))
    rows = slots[-1] // columns + 1
    width, height = _LONE_PANEL_IN if rows * columns == 1 else _PANEL_IN
    figure.set_size_inches(width * columns + (0.8 if view.y else 0), height * rows)

    x_label = dimension_label(view.values, view.x)
    y_label = dimension_label(view.values, view.y) if view.y else axis_label(view.values)
    characters = round(width * _CHARACTERS_PER_IN)
    grid: list[tuple[Axes, dict[str, int]]] = []
    for slot, where in zip(
        slots, (w for w, f in zip(places, filled, strict=True) if f), strict=True
    ):
        first = grid[0][0] if grid else None
        axes = figure.add_subplot(rows, columns, slot + 1, sharex=first, sharey=first)
        leftmost = slot % columns == 0 or slot - 1 not in slots
        words = describe(view.values, where), x_label, y_label if leftmost else ""
        dress(axes, *(textwrap.fill(text, characters) for text in words))
        axes.tick_params(labelleft=leftmost)
        grid.append((axes, where))
    return grid


def _add_margins(figure: Figure, title: str, note: str, entries: Mapping[str, Artist]) -> None:
    """Grow the figure to hold the heading above the panels and the legend beside them."""
    width, height = figure.get_size_inches()
    inches = figure.dpi_scale_trans
    legend_width = 0.0
    if entries:
        legend = figure.legend(
            list(entries.values()),
            [" "] * len(entries),
            loc="upper left",
            bbox_to_anchor=(width, height),
            bbox_transform=inches,
            ncols=math.ceil(len(entries) * _LEGEND_ROW_IN / (height - 0.1)),
            fontsize=SMALL_FONT_PT,
            frameon=False,
            handlelength=3.4,
            borderaxespad=0.2,
        )
        # Matplotlib leaves out labels that start with an underscore, so they are set afterwards.
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)
        keep_text_plain(figure)
        legend_width = legend.get_window_extent().width / figure.dpi + 0.1

    full_width, top = width + legend_width, height
    for words, size, colour in ((note, SMALL_FONT_PT, "0.3"), (title, FONT_PT + 1, "black")):
        if words:
            wrapped = textwrap.wrap(words, round(full_width * _CHARACTERS_PER_IN * 10 / size))
            style: dict[str, Any] = {"fontsize": size, "color": colour, "transform": inches}
            figure.text(0.1, top + 0.02, "\n".join(wrapped), va="bottom", **style)
            top += len(wrapped) * 1.25 * size / 72 + 0.04
    top += 0.06
    figure.set_size_inches(full_width, top)
    figure.set_layout_engine("constrained", rect=(0, 0, width / full_width, height / top))
    keep_text_plain(figure)
