"""The figure of any result."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcsi.errors import InputError
from jaxcsi.plots.choices import Request
from jaxcsi.plots.curves import draw_curves, has_bands
from jaxcsi.plots.heatmap import draw_heatmaps, is_numbered
from jaxcsi.plots.labels import axis_label, describe, describe_values, one_line
from jaxcsi.plots.page import Size, SizeLike, add_legend, add_margins, read_size
from jaxcsi.plots.ranking import draw_ranking, fit_numbers, ranking_inches, ranking_note
from jaxcsi.plots.saving import embed_truetype, new_figure
from jaxcsi.plots.scales import dimension_label
from jaxcsi.plots.source import stored_defaults
from jaxcsi.plots.style import FONT_PT, characters_in, dress, font_pt, keep_text_plain
from jaxcsi.plots.view import View, make_view

Where = dict[str, int]
Panels = list[tuple[Axes, Where]]

# Sizes at the default type size, with which they grow.
_LONE_PANEL_IN = (4.8, 3.7)
_PANEL_IN = (3.4, 2.9)
_NARROWEST_PANEL_IN = 1.6
_COLOUR_BAR_IN = 0.8
# A panel of given width gets this share of it as its height, and room for its words.
_HEIGHT_SHARE, _WORDS_IN = 0.55, 0.65
_TITLE_CHARACTERS = 200


def draw_result(
    dataset: xr.Dataset,
    metric: str | None = None,
    *,
    size: SizeLike = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    title: str | None = None,
    **shown: Any,
) -> Figure:
    """The figure that :func:`jaxcsi.plot` describes; ``shown`` are the fields of a ``Request``."""
    if ax is not None and size is not None:
        raise InputError("ax has the size that its figure gives it, so leave out size.")
    request = Request(metric, **shown)
    view = make_view(dataset, request)
    formulas = [title or "", *map(str, (request.labels or {}).values())]
    if ax is not None:
        return _draw_into(np.ravel(np.asarray(ax, object)).tolist(), view, title, formulas)

    inches = read_size(stored_defaults(dataset).get("size") if size is None else size)
    figure = new_figure()
    panels = _make_panels(figure, view, inches)
    legend = _draw(view, panels)
    # In a paper, the caption takes the title's place.
    usual = "" if inches else one_line(dataset.attrs.get("title", ""), _TITLE_CHARACTERS)
    heading = ("", "") if title == "" else (title or usual, _note(view))
    add_margins(figure, heading, legend, formulas, inches)
    keep_text_plain(figure, formulas)
    if view.kind == "ranking":
        figure.draw_without_rendering()
        for axes, _ in panels:
            fit_numbers(axes)
    return figure


def _draw(view: View, panels: Panels) -> dict[str, Artist]:
    """Fill the panels, and return the legend's entries."""
    if view.kind not in ("heatmap", "ranking"):
        return draw_curves(view, panels)
    (draw_heatmaps if view.kind == "heatmap" else draw_ranking)(view, panels)
    return {}


def _draw_into(targets: list[Any], view: View, title: str | None, formulas: list[str]) -> Figure:
    """Draw on the caller's axes, and leave the rest of their figure alone."""
    places = list(_filled_panels(view).values())
    if not all(isinstance(axes, Axes) for axes in targets):
        raise InputError("ax is a Matplotlib Axes, or a list of them with one for each panel.")
    if len(targets) < len(places):
        raise InputError(
            f"this figure has {len(places)} panels, one for each {' and '.join(view.panels)}, and "
            f"ax has {len(targets)}; give more axes, or use select or lines."
        )
    panels = list(zip(targets, places, strict=False))
    figure = targets[0].figure.figure  # the whole figure, if the axes are in a subfigure
    theirs = {*figure.axes, *figure.findobj(lambda a: hasattr(a, "get_text") and a.get_text())}
    for axes, where in panels:
        words = ", ".join(filter(None, (describe(view.values, where), _fixed_values(view))))
        words = title if title is not None and len(panels) == 1 else axes.get_title() or words
        x_label, y_label = _axis_labels(view)
        dress(axes, words, axes.get_xlabel() or x_label, axes.get_ylabel() or y_label)
    earlier = dict(zip(*targets[0].get_legend_handles_labels()[::-1], strict=True))
    formulas = [*formulas, *earlier, *(a.get_text() for a in theirs if not isinstance(a, Axes))]
    if entries := _draw(view, panels):
        add_legend(targets[0], earlier | entries, formulas)
    for axes in {*targets, *(set(figure.axes) - theirs)}:
        keep_text_plain(axes, formulas)
        if view.kind == "ranking" and axes in dict(panels):
            fit_numbers(axes)
    embed_truetype(figure)
    return figure


def _fixed_values(view: View) -> str:
    return describe_values(value for value in view.values.coords.values() if value.ndim == 0)


def _note(view: View) -> str:
    notes = [_fixed_values(view)]
    if view.kind == "cdf":
        finite = (abs(view.values) < np.inf).sum(view.x).values
        count = view.values.sizes[view.x]
        notes.append(f"each curve has {count:,} values, by {' and '.join(view.pooled)}")
        if missing := int((count - finite[finite > 0]).sum()):
            notes.append(f"{missing:,} missing or infinite ones are left out")
    elif view.kind == "ranking":
        notes.append(ranking_note(view))
    elif np.isfinite(view.half_width).any():
        if view.kind != "heatmap":
            notes.append(f"{'bands' if has_bands(view) else 'bars'} are 95 % intervals")
        elif is_numbered(view):
            notes.append("± gives the 95 % interval")
    return "; ".join(filter(None, notes))


def _axis_labels(view: View) -> tuple[str, str]:
    if view.kind == "cdf":
        return axis_label(view.values), "CDF"
    if view.kind == "ranking":
        return "", ""
    if view.against is not None:
        return axis_label(view.against), axis_label(view.values)
    y_label = dimension_label(view.values, view.y) if view.y else axis_label(view.values)
    return dimension_label(view.values, view.x), y_label


def _filled_panels(view: View) -> dict[int, Where]:
    """Each combination that has values, by its position among all."""
    shape = [view.values.sizes[name] for name in view.panels]
    places = [dict(zip(view.panels, index, strict=True)) for index in np.ndindex(*shape)]
    return {
        n: where for n, where in enumerate(places) if np.isfinite(view.values.isel(where)).any()
    }


def _make_panels(figure: Figure, view: View, size: Size | None) -> Panels:
    """Size the figure for its panels alone, and label each."""
    places = _filled_panels(view)
    scale = max(1.0, font_pt("axes.labelsize") / FONT_PT)
    width, height = (scale * n for n in (_LONE_PANEL_IN if len(places) == 1 else _PANEL_IN))
    beside = scale * _COLOUR_BAR_IN if view.kind in ("heatmap", "ranking") else 0.0
    if view.kind == "ranking":
        width, height, labels_in = ranking_inches(view)
        beside += labels_in
    most = len(places)
    if size:
        narrowest = width / 2 if view.kind == "ranking" else _NARROWEST_PANEL_IN
        most = max(1, int((size.width - beside) / narrowest))

    if len(view.panels) > 1 and (not size or view.values.sizes[view.panels[-1]] <= most):
        columns = view.values.sizes[view.panels[-1]]
    else:
        places = dict(enumerate(places.values()))
        columns = min(most, len(places) if len(places) <= 3 else math.ceil(math.sqrt(len(places))))
    rows = max(places) // columns + 1
    if size:
        width = max(size.width - beside, size.width / 3) / columns
        if view.kind != "ranking":
            height = min(height, _HEIGHT_SHARE * width + scale * _WORDS_IN)
    figure.set_size_inches(size.width if size else width * columns + beside, height * rows)

    x_label, y_label = _axis_labels(view)
    label_pt = font_pt("axes.labelsize")
    across, upright = (characters_in(0.85 * inches, label_pt) for inches in (width, height))
    titles = _panel_titles(view, places, across)
    panels: Panels = []
    for slot, where in places.items():
        first = panels[0][0] if panels else None
        axes = figure.add_subplot(rows, columns, slot + 1, sharex=first, sharey=first)
        leftmost = slot % columns == 0 or slot - 1 not in places
        dress(axes, titles[slot], _wrapped(x_label, across), _wrapped(y_label * leftmost, upright))
        axes.tick_params(labelleft=leftmost)
        panels.append((axes, where))
    return panels


def _panel_titles(view: View, places: dict[int, Where], characters: int) -> dict[int, str]:
    """Each title in one line, else in a line for each dimension, else without their names."""
    for separator, brief in ((", ", False), (",\n", False), (", ", True)):
        titles = {
            slot: separator.join(describe(view.values, {dim: i}, brief) for dim, i in where.items())
            for slot, where in places.items()
        }
        if all(len(line) <= characters for title in titles.values() for line in title.split("\n")):
            return titles
        if len(view.panels) < 2:  # a lone value says too little without its name
            break
    return {slot: _wrapped(title, characters) for slot, title in titles.items()}


def _wrapped(words: str, characters: int) -> str:
    """Break long lines, but never a formula."""
    if "$" in words:
        return words
    return textwrap.fill(words, characters, break_long_words=False, break_on_hyphens=False)
