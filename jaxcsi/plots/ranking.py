"""Methods in order of merit, with a row for each set-up."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from jaxcsi.plots.heatmap import CELL_FONT_SHARE, cell_text
from jaxcsi.plots.labels import axis_label, describe, name_and_units
from jaxcsi.plots.scales import tick_labels
from jaxcsi.plots.style import PT_PER_IN, add_colour_bar, characters_in, font_pt
from jaxcsi.plots.view import View

_HIGHER_IS_BETTER = ("rate", "throughput", "weakest_throughput")
# A bound is no method that a receiver could choose, so the others are not measured against it.
_BOUNDS = ("ideal-bound", "ideal")
# Beyond this, how far a method is behind no longer matters.
_FAR_BEHIND_DB = 10.0
# The size of a cell, in units of the tick labels' type size.
_CELL_EM = (2.7, 1.7)


def set_ups(view: View) -> dict[int, str]:
    """The words for each row that has values, by its position among all rows."""
    filled = (abs(view.values) < np.inf).any([view.x, *view.panels]).transpose(*view.lines).values
    return {
        row: describe(view.values, dict(zip(view.lines, index, strict=True)), brief=True)
        for row, index in enumerate(np.ndindex(filled.shape))
        if filled[index]
    }


def ranking_inches(view: View) -> tuple[float, float, float]:
    """The width and height of one panel, and the width of the rows' labels."""
    em_in, rows = font_pt("ytick.labelsize") / PT_PER_IN, set_ups(view)
    longest_method = max(map(len, tick_labels(view.values, view.x)))
    return (
        max(_CELL_EM[0] * em_in * view.values.sizes[view.x], 1.5),
        em_in * (_CELL_EM[1] * (len(rows) + 1) + 0.6 * longest_method + 4),
        0.55 * em_in * max(map(len, rows.values())),
    )


def ranking_note(view: View) -> str:
    """How to read the figure."""
    best = "highest" if view.values.name in _HIGHER_IS_BETTER else "lowest"
    return f"{axis_label(view.values)}, with the {best} on average at the left"


def draw_ranking(view: View, panels: Sequence[tuple[Axes, Mapping[str, int]]]) -> None:
    """Write the metric in each cell, and colour it by how far it is behind the best of its row."""
    rows, methods = set_ups(view), tick_labels(view.values, view.x)
    tables = [view.values.isel(where).transpose(*view.lines, view.x).values for _, where in panels]
    values = np.array(tables, float).reshape(len(panels), -1, len(methods))[:, list(rows)]
    values[~np.isfinite(values)] = np.nan
    loss = -values if view.values.name in _HIGHER_IS_BETTER else values
    behind = loss - _best(loss, np.isin(view.values[view.x].values, _BOUNDS))
    order = np.argsort(_mean(behind.reshape(-1, len(methods))), kind="stable")

    units, farthest = name_and_units(view.values)[1], float(np.nanmax(behind))
    top = min(farthest, _FAR_BEHIND_DB) if units == "dB" else farthest
    norm = Normalize(0, top if top > 0 else 1)
    labels = list(rows.values())
    for (axes, _), table, gaps in zip(panels, values[..., order], behind[..., order], strict=True):
        if len(rows) > 1:
            # A mean over fewer set-ups than its neighbours' would mislead, and is left out.
            ran = np.isfinite(table).any(axis=1)
            table, gaps = (np.vstack([a, a[ran].mean(axis=0)]) for a in (table, gaps))
            axes.axhline(len(rows) - 0.5, color="black", linewidth=0.8)
        edges = np.arange(len(methods) + 1) - 0.5, np.arange(len(table) + 1) - 0.5
        mesh = axes.pcolormesh(*edges, gaps, norm=norm, cmap="YlOrBr", ec="white", linewidth=0.4)
        ticks = [methods[i] for i in order]
        axes.set_xticks(range(len(ticks)), ticks, rotation=90)
        axes.set_yticks(range(len(table)), [*labels, "Mean"][: len(table)])
        axes.set_ylim(len(table) - 0.5, -0.5)
        axes.tick_params(length=0)
        for row, column in np.argwhere(np.isfinite(table)):
            colour = "white" if norm(np.nan_to_num(gaps[row, column])) > 0.6 else "black"
            value = table[row, column]
            text = cell_text(round(value, 1) if units == "dB" else value)
            axes.text(column, row, text, color=colour, ha="center", va="center", in_layout=False)
    label = "Behind the row's best" + (f" ({units})" if units else "")
    add_colour_bar(
        mesh, [axes for axes, _ in panels], label, "max" if farthest > top else "neither"
    )


def fit_numbers(axes: Axes) -> None:
    """Once the panel has its width, size the cells' numbers, and round them if they do not fit."""
    cell_in = axes.bbox.width / axes.figure.dpi / np.ptp(axes.get_xlim())
    size_pt = CELL_FONT_SHARE * font_pt("xtick.labelsize")
    room = characters_in(cell_in, size_pt)
    crowded = any(len(text.get_text()) > room for text in axes.texts)
    for text in axes.texts:
        value = float(text.get_text().replace("\N{MINUS SIGN}", "-"))
        if crowded and abs(value) >= 1:
            text.set_text(f"{value:.0f}".replace("-", "\N{MINUS SIGN}"))
        text.set_fontsize(size_pt)
    if any(len(text.get_text()) > room for text in axes.texts):
        for text in list(axes.texts):
            text.remove()


def _best(loss: Float[np.ndarray, "panel row method"], is_bound: np.ndarray) -> np.ndarray:
    best = np.fmin.reduce(np.where(is_bound, np.nan, loss), axis=-1, keepdims=True)
    return np.where(np.isnan(best), np.fmin.reduce(loss, axis=-1, keepdims=True), best)


def _mean(table: Float[np.ndarray, "row method"]) -> Float[np.ndarray, " method"]:
    return np.ma.masked_invalid(table).mean(axis=0).filled(np.inf)
