"""A view's panels as heat maps."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from jaxcsi.plots.labels import axis_label
from jaxcsi.plots.scales import failure_level, set_x_ticks, tick_labels
from jaxcsi.plots.style import add_colour_bar, font_pt
from jaxcsi.plots.view import View

_MAX_TICKS = 14
_MAX_NUMBERED = 9
# Numbers in cells are this much smaller than those on the axes.
CELL_FONT_SHARE = 0.75


def draw_heatmaps(view: View, panels: Sequence[tuple[Axes, Mapping[str, int]]]) -> None:
    """Draw all panels on one colour scale; small maps also show each number and its interval."""
    assert view.y is not None
    values, half_width = (
        np.array([data.isel(where).transpose(view.y, view.x) for _, where in panels], float)
        for data in (view.values, view.half_width)
    )
    values[~np.isfinite(values)] = np.nan
    level = failure_level(view.values, values.reshape(len(values), -1))
    norm = Normalize(np.nanmin(values), np.nanmax(values) if level is None else level)
    x_labels, y_labels = tick_labels(view.values, view.x), tick_labels(view.values, view.y)
    x, y = np.arange(len(x_labels)), np.arange(len(y_labels))
    x_step, y_step = -(-len(x) // _MAX_TICKS), -(-len(y) // _MAX_TICKS)
    for (axes, _), panel, interval in zip(panels, values, half_width, strict=True):
        edges = np.arange(len(x) + 1) - 0.5, np.arange(len(y) + 1) - 0.5
        mesh = axes.pcolormesh(*edges, panel, norm=norm, cmap="viridis")
        set_x_ticks(axes, x[::x_step], x_labels[::x_step])
        axes.set_yticks(y[::y_step], y_labels[::y_step])
        if is_numbered(view):
            _write_numbers(axes, panel, interval, norm)
    extend = "neither" if level is None else "max"
    add_colour_bar(mesh, [axes for axes, _ in panels], axis_label(view.values), extend)


def is_numbered(view: View) -> bool:
    """Whether the map is small enough to show its numbers."""
    return max(view.values.sizes[view.x], view.values.sizes[view.y]) <= _MAX_NUMBERED


def cell_text(value: float) -> str:
    """A number that fits in a cell."""
    return (f"{value:.2g}" if abs(value) < 1 else f"{value:.1f}").replace("-", "\N{MINUS SIGN}")


def _write_numbers(axes: Axes, values: np.ndarray, half_width: np.ndarray, norm: Normalize) -> None:
    size_pt = CELL_FONT_SHARE * font_pt("xtick.labelsize")
    for row, column in np.argwhere(np.isfinite(values)):
        value, interval = values[row, column], half_width[row, column]
        text = cell_text(value) + (f"\n±{interval:.2f}" if np.isfinite(interval) else "")
        colour = "black" if norm(value) > 0.55 else "white"
        axes.text(column, row, text, color=colour, fontsize=size_pt, ha="center", va="center")
