"""Ticks for a swept axis, and a vertical scale that a failing method cannot squash."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcsi.plots.labels import axis_label, coordinates_along, value_text
from jaxcsi.plots.style import characters_in, font_pt

BAND_COLOUR = "0.93"

_MAX_TICKS = 10
_BAND_SHARE = 0.18
# A curve fails where its error is over half the channel's power and ten times the usual one.
_FAILED_DB = -3.0
_BEHIND_DB = 10.0
# At the harder points, such as a low SNR, a sound method that does not denoise is far behind too.
_BEHIND_WHERE_HARD_DB = 25.0


def tick_labels(data: xr.DataArray, dimension: str) -> list[str]:
    """Each position's value, with those that are zipped with it."""
    columns = [
        [value_text(coordinate, value) for value in coordinate.values.tolist()]
        for coordinate in coordinates_along(data, dimension)
    ]
    return [" / ".join(row) for row in zip(*columns, strict=True)]


def dimension_label(data: xr.DataArray, dimension: str) -> str:
    """The axis label that goes with :func:`tick_labels`."""
    return " / ".join(map(axis_label, coordinates_along(data, dimension)))


def set_x_ticks(axes: Axes, x: np.ndarray, labels: Sequence[str]) -> None:
    """Put ticks at ``x``, slanted if their labels would touch."""
    if max(map(len, labels)) * len(labels) > _room(axes):
        axes.set_xticks(x, labels, rotation=35, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(x, labels)


def _room(axes: Axes) -> int:
    """How many characters of tick labels fit side by side."""
    return characters_in(axes.bbox.width / axes.figure.dpi, font_pt("xtick.labelsize"))


def set_x_axis(axes: Axes, data: xr.DataArray, dimension: str, numeric: bool) -> np.ndarray:
    """Choose the scale and the ticks, and return where each value lies."""
    labels = tick_labels(data, dimension)
    if not numeric:
        x = np.arange(len(labels), dtype=float)
        set_x_ticks(axes, x, labels)
        axes.set_xlim(-0.5, len(x) - 0.5)
        return x

    coordinates = coordinates_along(data, dimension)
    x = coordinates[0].values.astype(float)
    place = np.sort(x)
    wide = len(x) > 2 and place[0] > 0 and place[-1] >= 8 * place[0]
    logarithmic = wide and _smallest_gap(np.log(place)) > 2 * _smallest_gap(place)
    if logarithmic:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        place = np.log(place)
    if logarithmic or len(coordinates) > 1 or _smallest_gap(place) >= 1 / _MAX_TICKS:
        shown, gap = [0], 1 / (1.5 * _MAX_TICKS)
        if len(coordinates) == 1:  # plain numbers are thinned out, not slanted
            gap = max(gap, (max(map(len, labels)) + 0.5) / _room(axes))
        for i in range(1, len(place)):
            if place[i] - place[shown[-1]] >= gap * np.ptp(place):
                shown.append(i)
        order = np.argsort(x)[shown]
        set_x_ticks(axes, x[order], [labels[i] for i in order])
    elif coordinates[0].dtype.kind in "iu":
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return x


def _smallest_gap(ascending: np.ndarray) -> float:
    return float(np.diff(ascending).min() / np.ptp(ascending)) if len(ascending) > 1 else 1.0


def set_rate_axis(panels: Sequence[Axes], curves: np.ndarray) -> None:
    """A logarithmic scale that starts at a whole decade below all of ``curves``."""
    bottom = 10 ** np.floor(np.log10(0.8 * curves[curves > 0].min()))
    top = 1.3 * max(axes.dataLim.y1 for axes in panels)
    for axes in panels:
        axes.set_yscale("log")
        axes.set_ylim(bottom, top)


def failure_level(metric: xr.DataArray, curves: np.ndarray) -> float | None:
    """The highest error of the sound curves, if failing ones reach far above it.

    Args:
        metric: Says by its name whether the values are errors in dB.
        curves: One row for each curve, NaN where it has no value.
    """
    if metric.name not in ("nmse_db", "slot_nmse_db", "scsi_error_db"):
        return None
    curves = curves[np.isfinite(curves).any(axis=1)][:, np.isfinite(curves).any(axis=0)]
    usual = np.nanquantile(curves, 0.5, axis=0, method="lower")
    allowed_db = np.where(usual > np.median(usual), _BEHIND_WHERE_HARD_DB, _BEHIND_DB)
    failing = ((curves > _FAILED_DB) & (curves > usual + allowed_db)).any(axis=1)
    if failing.all():
        return None
    low, level, high = np.nanmin(curves), np.nanmax(curves[~failing]), np.nanmax(curves)
    return float(level) if high - level > 0.4 * (level - low) else None


def compress_above(panels: Sequence[Axes], level: float) -> None:
    """Squeeze all that lies above ``level`` into a shaded band at the top of each panel."""
    low = min(axes.dataLim.y0 for axes in panels)
    high = max(axes.dataLim.y1 for axes in panels)
    margin = 0.06 * max(level - low, 1.0)
    bottom, knee = low - margin, level + margin
    top = high + 0.25 * (high - knee)
    slope = _BAND_SHARE * (knee - bottom) / (top - knee)

    def forward(y: np.ndarray) -> np.ndarray:
        return np.where(y > knee, knee + (y - knee) * slope, y)

    def inverse(y: np.ndarray) -> np.ndarray:
        return np.where(y > knee, knee + (y - knee) / slope, y)

    steps = [1, 2, 5, 10]
    lower = np.asarray(MaxNLocator(7, steps=steps).tick_values(bottom, knee))
    upper = np.asarray(MaxNLocator(3, steps=steps).tick_values(knee, top))
    upper = upper[(upper > knee + 0.3 * (top - knee)) & (upper <= top)]
    ticks = [*lower[(lower >= bottom) & (lower <= knee)], *upper]
    for axes in panels:
        axes.set_yscale("function", functions=(forward, inverse))
        axes.axhspan(knee, top, facecolor=BAND_COLOUR, edgecolor="0.5", linewidth=0.6, zorder=0)
        axes.set_yticks(ticks)
        axes.set_ylim(bottom, top)
