"""A view's panels as curves with intervals, as CDFs or as scatter plots."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxcsi.plots.labels import coordinates_along, describe, name_and_units
from jaxcsi.plots.scales import (
    BAND_COLOUR,
    compress_above,
    failure_level,
    is_logarithmic,
    set_rate_axis,
    set_x_axis,
)
from jaxcsi.plots.style import CEILING, METHOD_LOOKS, Look, line_style, method_looks, ordered_looks
from jaxcsi.plots.view import View, is_numeric

Where = Mapping[str, int]
_NEUTRAL = Look("", "#444444", "o")
_MAX_MARKERS = 16
_CDF_MARKERS = 8
# More bars than this hide their curve, and become a shaded band.
_MAX_BARS = 32
# A scatter plot's axis is logarithmic if its values span this ratio.
_WIDE_RATIO = 10


class Curve(NamedTuple):
    """One line of one panel; ``rank`` is its place in the legend."""

    label: str
    rank: tuple[int, ...]
    style: dict[str, Any]
    values: np.ndarray
    limits: np.ndarray
    against: np.ndarray | None = None


def draw_curves(view: View, panels: Sequence[tuple[Axes, Where]]) -> dict[str, Artist]:
    """Draw all panels on one vertical scale, and return the legend's entries."""
    numeric = view.kind != "scatter" and is_numeric(coordinates_along(view.values, view.x)[0])
    curves = [list(_curves(view, where)) for _, where in panels]
    every = sorted((curve for panel in curves for curve in panel), key=lambda curve: curve.rank)
    legend: dict[str, Artist] = {}
    for curve in every:
        if curve.label:
            lone: dict[str, Any] = (
                {} if numeric or not curve.style["marker"] else {"linestyle": "none"}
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
    if is_logarithmic(view.values):
        set_rate_axis([axes for axes, _ in panels], values)
    level = failure_level(view.values, values)
    if level is not None and were_empty:
        compress_above([axes for axes, _ in panels], level)
        legend["Compressed scale"] = Patch(facecolor=BAND_COLOUR, edgecolor="0.5", linewidth=0.6)
    return legend


def has_bands(view: View) -> bool:
    """Whether intervals are shaded bands and not bars."""
    x = coordinates_along(view.values, view.x)[0]
    return x.size > _MAX_BARS and is_numeric(x)


def _draw_panel(axes: Axes, curves: Sequence[Curve], view: View, numeric: bool) -> None:
    if view.kind == "cdf":
        for curve in curves:
            _draw_cdf(axes, curve)
        axes.set_ylim(-0.02, 1.02)
    elif view.against is not None:
        if 0 < _WIDE_RATIO * view.against.min() <= view.against.max():
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        for curve in curves:
            assert curve.against is not None
            _draw_points(axes, curve.against, curve, view)
    else:
        x = set_x_axis(axes, view.values, view.x, numeric)
        for number, curve in enumerate(curves):
            if numeric:
                _draw_line(axes, x, curve)
            else:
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
    if view.x in METHOD_LOOKS and curve.style["marker"] and not _coloured(view):
        variant = _variant(view, dict(zip(view.lines, curve.rank[1:], strict=True)))
        styles = [line_style(look, variant) for look in _looks(view.values, view.x)]
    for i in np.flatnonzero(np.isfinite(curve.values)):
        axes.plot(x[i], curve.values[i], label=curve.label, **styles[i] | {"linestyle": "none"})
        _draw_intervals(axes, x[[i]], curve.values[[i]], curve.limits[[i]], styles[i]["color"])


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


def _looks(values: xr.DataArray, dimension: str) -> list[Look]:
    if dimension in METHOD_LOOKS:
        return method_looks(dimension, map(str, values[dimension].values))
    return ordered_looks(values.sizes[dimension])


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

    values, coloured = of_panel(view.values), _coloured(view)
    limits = np.stack([of_panel(end) for end in view.limits], -1)
    against = None if view.against is None else of_panel(view.against)
    both = values if against is None else np.concatenate([values, against], -1)
    for index, where in distinct_curves(both, view.lines, keep="estimator"):
        owner = next((n for n in (coloured, *METHOD_LOOKS) if n in {**panel, **where}), None)
        look = _NEUTRAL
        if owner is not None and (owner == coloured or owner in panel):
            look = _looks(view.values, owner)[{**panel, **where}[owner]]
        label = describe(view.values, where)
        if view.lines and not where:
            label = "any " + ", ".join(name_and_units(view.values[n])[0] for n in view.lines)
        style = line_style(look, _variant(view, where))
        x = None if against is None else against[index]
        yield Curve(label, (0, *rank(where)), style, values[index], limits[index], x)

    if view.ceiling is not None:
        ceiling = of_panel(view.ceiling)
        for number, (index, where) in enumerate(distinct_curves(ceiling, view.lines, keep=None)):
            label = ", ".join(filter(None, (CEILING.label, describe(view.values, where))))
            style = line_style(CEILING, number) | {"linewidth": 1.6}
            yield Curve(label, (1, *rank(where)), style, ceiling[index], limits[index] * np.nan)


def distinct_curves(
    values: np.ndarray, names: Sequence[str], keep: str | None
) -> Iterator[tuple[tuple[int, ...], Where]]:
    """Each curve that has values, once, with its position on the dimensions that it depends on."""
    filled = np.isfinite(values).any(axis=-1)
    seen = set()
    for index in np.ndindex(filled.shape):
        if not filled[index]:
            continue
        where = {}
        for axis, name in enumerate(names):
            along = (*index[:axis], slice(None), *index[axis + 1 :])
            siblings = values[along][filled[along]]
            same = all(np.array_equal(other, values[index], equal_nan=True) for other in siblings)
            if name == keep or not same or (len(siblings) == 1 and keep is not None):
                where[name] = index[axis]
        key = (*where.items(), values[index].tobytes())
        if key not in seen:
            seen.add(key)
            yield index, where
