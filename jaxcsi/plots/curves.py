"""A view's panels as curves with intervals, as CDFs or as scatter plots."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import offset_copy

from jaxcsi.plots.labels import coordinates_along, describe, name_and_units
from jaxcsi.plots.scales import (
    BAND_COLOUR,
    compress_above,
    failure_level,
    set_rate_axis,
    set_x_axis,
)
from jaxcsi.plots.style import (
    CEILING,
    METHOD_STYLES,
    LineStyle,
    line_keywords,
    method_styles,
    ordered_styles,
)
from jaxcsi.plots.view import View, is_numeric
from jaxcsi.result.table import Where, distinct_curves

_NEUTRAL = LineStyle("", "#444444", "o")
_MAX_MARKERS = 16
_CDF_MARKERS = 8
# More bars than this hide their curve, and become a shaded band.
_MAX_BARS = 32
# A scatter plot's axis is logarithmic if its values span this ratio.
_WIDE_RATIO = 10
# Upper limits often coincide, so each curve's are moved aside: by this step, within this span.
_ASIDE_STEP_PT, _ASIDE_SPAN_PT = 5.5, 22.0
_ASIDE_MARGIN = 0.08
_ARROW = Path(
    [(0, 0), (0, -1), (-0.17, -0.7), (0, -1), (0.17, -0.7)],
    [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO],
)
_ARROW_STYLE: dict[str, Any] = {"marker": _ARROW, "markersize": 26, "fillstyle": "none"}


class Curve(NamedTuple):
    """One line of one panel.

    Attributes:
        rank: Its place in the legend.
        limits: The two ends of each point's interval.
        bounds: The upper limit of each point without errors, which a logarithmic axis shows in
            place of the value. It is NaN at all other points.
    """

    label: str
    rank: tuple[int, ...]
    style: dict[str, Any]
    values: np.ndarray
    limits: np.ndarray
    bounds: np.ndarray
    against: np.ndarray | None = None


def draw_curves(view: View, panels: Sequence[tuple[Axes, Where]]) -> dict[str, Artist]:
    """Draw all panels on one vertical scale, and return the legend's entries."""
    numeric = view.kind != "scatter" and is_numeric(coordinates_along(view.values, view.x)[0])
    curves = [list(_curves(view, where)) for _, where in panels]
    every = sorted((curve for panel in curves for curve in panel), key=lambda curve: curve.rank)
    is_joined = numeric or (view.kind == "scatter" and view.values.sizes[view.x] > 1)
    legend: dict[str, Artist] = {}
    for curve in every:
        if curve.label:
            lone: dict[str, Any] = (
                {} if is_joined or not curve.style["marker"] else {"linestyle": "none"}
            )
            legend[curve.label] = Line2D([], [], **curve.style | lone)

    # A bent scale would distort what the caller has drawn on these axes.
    were_empty = not any(axes.has_data() for axes, _ in panels)
    for (axes, _), panel in zip(panels, curves, strict=True):
        _draw_panel(axes, panel, view, numeric)
        categories = view.kind == "curves" and not numeric
        axes.grid(axis="y" if categories else "both", color="0.88", linewidth=0.6)
    if view.kind == "cdf":
        return legend

    values = np.array([curve.values for curve in every])
    bounds = np.array([curve.bounds for curve in every])
    if _is_logarithmic(view):
        set_rate_axis([axes for axes, _ in panels], np.fmax(values, bounds))
    if np.isfinite(bounds).any():
        key: dict[str, Any] = {"marker": r"$\downarrow$", "markersize": 8, "markeredgewidth": 0}
        legend["No errors: upper limit"] = Line2D([], [], color="0.2", linestyle="none", **key)
    level = failure_level(view.values, values)
    if level is not None and were_empty:
        compress_above([axes for axes, _ in panels], level)
        legend["Compressed scale"] = Patch(facecolor=BAND_COLOUR, edgecolor="0.5", linewidth=0.6)
    return legend


def has_bands(view: View) -> bool:
    """Whether intervals are shaded bands and not bars."""
    x = coordinates_along(view.values, view.x)[0]
    return x.size > _MAX_BARS and is_numeric(x)


def _is_logarithmic(view: View) -> bool:
    """Whether the vertical axis has an error rate with a value or a limit above zero."""
    is_rate = str(view.values.name).removesuffix("_perfect") in ("ber", "bler")
    return is_rate and view.kind != "cdf" and bool((np.fmax(view.values, view.limits[1]) > 0).any())


def _draw_panel(axes: Axes, curves: Sequence[Curve], view: View, numeric: bool) -> None:
    if view.kind == "cdf":
        for curve in curves:
            _draw_cdf(axes, curve)
        axes.set_ylim(-0.02, 1.02)
    elif view.against is not None:
        if 0 < _WIDE_RATIO * view.against.min() <= view.against.max():
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:,.12g}")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        for curve in curves:
            assert curve.against is not None
            if len(curve.against) > 1:
                _draw_line(axes, curve.against, curve)
            else:
                _draw_points(axes, curve.against, curve, view)
    else:
        x = set_x_axis(axes, view.values, view.x, numeric)
        if numeric:
            for curve in curves:
                _draw_line(axes, x, curve)
            bounded = [curve for curve in curves if np.isfinite(curve.bounds).any()]
            for place, curve in enumerate(bounded, -(len(bounded) // 2)):
                step_pt = min(_ASIDE_STEP_PT, _ASIDE_SPAN_PT / len(bounded))
                # The middle place is left to the other curves' bars.
                aside_pt = step_pt * (place + 1 if place >= 0 else place)
                _draw_bounds(axes, x, curve.bounds, curve.style, aside_pt)
                axes.set_xmargin(_ASIDE_MARGIN)
        else:
            for number, curve in enumerate(curves):
                shift = min(0.12, 0.7 / len(curves)) * (number - (len(curves) - 1) / 2)
                _draw_points(axes, x + shift, curve, view)


def _draw_cdf(axes: Axes, curve: Curve) -> None:
    ascending = np.sort(curve.values[np.isfinite(curve.values)])
    share = np.arange(len(ascending) + 1) / len(ascending)
    step = -(-len(share) // _CDF_MARKERS)
    steps: dict[str, Any] = {"drawstyle": "steps-post", "markevery": (-(-step // 2), step)}
    axes.plot(np.append(ascending[0], ascending), share, label=curve.label, **steps, **curve.style)


def _draw_line(axes: Axes, x: np.ndarray, curve: Curve) -> None:
    order = np.argsort(x)
    x, y, limits = x[order], curve.values[order], curve.limits[order]
    axes.plot(x, y, label=curve.label, markevery=-(-len(x) // _MAX_MARKERS), **curve.style)
    if len(x) > _MAX_BARS:
        axes.fill_between(x, *limits.T, color=curve.style["color"], alpha=0.2, linewidth=0)
    else:
        _draw_intervals(axes, x, y, limits, curve.style["color"])


def _draw_points(axes: Axes, x: np.ndarray, curve: Curve, view: View) -> None:
    """Categories have no order, so no line joins them."""
    styles: list[Any] = [curve.style | {"marker": curve.style["marker"] or "_"}] * len(x)
    if view.x in METHOD_STYLES and curve.style["marker"] and not _coloured(view):
        variant = _variant(view, dict(zip(view.lines, curve.rank[1:], strict=True)))
        styles = [line_keywords(line, variant) for line in _styles(view.values, view.x)]
    for i in np.flatnonzero(np.isfinite(curve.values)):
        axes.plot(x[i], curve.values[i], label=curve.label, **styles[i] | {"linestyle": "none"})
        _draw_intervals(axes, x[[i]], curve.values[[i]], curve.limits[[i]], styles[i]["color"])
    for i in np.flatnonzero(np.isfinite(curve.bounds)):
        _draw_bounds(axes, x[[i]], curve.bounds[[i]], styles[i])


def _draw_bounds(
    axes: Axes, x: np.ndarray, bounds: np.ndarray, style: dict[str, Any], aside_pt: float = 0.0
) -> None:
    """Each upper limit as its curve's marker, with an arrow down from it."""
    shown = np.flatnonzero(np.isfinite(bounds))
    shown = shown[:: -(-len(shown) // _MAX_MARKERS)]
    axes.update_datalim(np.column_stack([x, bounds])[shown])
    moved = offset_copy(axes.transData, axes.figure.figure, aside_pt, units="points")
    for own in (_ARROW_STYLE | {"markeredgewidth": 0.9}, {"marker": style["marker"] or "_"}):
        marks: dict[str, Any] = style | own | {"linestyle": "none", "clip_on": False}
        axes.plot(x[shown], bounds[shown], transform=moved, **marks)
    axes.autoscale_view()


def _draw_intervals(
    axes: Axes, x: np.ndarray, y: np.ndarray, limits: np.ndarray, colour: str
) -> None:
    known = np.isfinite(y + limits.sum(-1))
    if known.any():
        bars: dict[str, Any] = {
            "ecolor": colour,
            "elinewidth": 0.7,
            "capsize": 2,
            "capthick": 0.7,
            "zorder": 1.8,
        }
        axes.errorbar(x[known], y[known], np.abs(limits.T - y)[:, known], fmt="none", **bars)


def _styles(values: xr.DataArray, dimension: str) -> list[LineStyle]:
    if dimension in METHOD_STYLES:
        return method_styles(dimension, map(str, values[dimension].values))
    return ordered_styles(values.sizes[dimension])


def _coloured(view: View) -> str | None:
    """The line dimension that colour and marker show, unless an estimator has them already."""
    if not view.lines or view.x == "estimator":
        return None
    return view.lines[0]


def _variant(view: View, where: Where) -> int:
    variant = 0
    for name in view.lines:
        if name != _coloured(view):
            variant = variant * view.values.sizes[name] + max(where.get(name, 0), 0)
    return variant


def _curves(view: View, panel: Where) -> Iterator[Curve]:
    def of_panel(data: xr.DataArray) -> np.ndarray:
        values = data.isel(panel).transpose(*view.lines, view.x).values.astype(float)
        return np.where(np.isfinite(values), values, np.nan)

    def rank(where: Where) -> tuple[int, ...]:
        return tuple(where.get(name, -1) for name in view.lines)

    def without_zeros(values: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A logarithmic axis has no place for a point without errors, but one for its limit."""
        is_zero = (values == 0) & logarithmic
        return np.where(is_zero, np.nan, values), np.where(is_zero, upper, np.nan)

    logarithmic = _is_logarithmic(view)
    values, coloured = of_panel(view.values), _coloured(view)
    limits = np.stack([of_panel(end) for end in view.limits], -1)
    against = None if view.against is None else of_panel(view.against)
    both = values if against is None else np.concatenate([values, against], -1)
    for index, where in distinct_curves(both, view.lines, keep="estimator"):
        owner = next((n for n in (coloured, *METHOD_STYLES) if n in {**panel, **where}), None)
        line = _NEUTRAL
        if owner is not None and (owner == coloured or owner in panel):
            line = _styles(view.values, owner)[{**panel, **where}[owner]]
        label = describe(view.values, where)
        if view.lines and not where:
            label = "any " + ", ".join(name_and_units(view.values[n])[0] for n in view.lines)
        style = line_keywords(line, _variant(view, where))
        x = None if against is None else against[index]
        shown, bounds = without_zeros(values[index], limits[index][:, 1])
        yield Curve(label, (0, *rank(where)), style, shown, limits[index], bounds, x)

    if view.ceiling is not None:
        ceiling, upper = of_panel(view.ceiling), of_panel(view.ceiling_upper)
        for number, (index, where) in enumerate(distinct_curves(ceiling, view.lines, keep=None)):
            label = ", ".join(filter(None, (CEILING.label, describe(view.values, where))))
            style = line_keywords(CEILING, number) | {"linewidth": 1.6}
            shown, bounds = without_zeros(ceiling[index], upper[index])
            yield Curve(label, (1, *rank(where)), style, shown, limits[index] * np.nan, bounds)
