"""A metric of each user over the ground, with the soundings marked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxcsi.errors import InputError, choose
from jaxcsi.plots.choices import select_values
from jaxcsi.plots.labels import axis_label, describe, one_line
from jaxcsi.plots.page import add_margins
from jaxcsi.plots.saving import new_figure
from jaxcsi.plots.source import find_metric
from jaxcsi.plots.style import add_colour_bar, dress, keep_text_plain

_MAX_PANELS, _PANEL_IN, _COLOUR_BAR_IN = 12, 3.3, 1.0
# The square points of a panel that its users cover together, and the limits for one of them.
_USERS_PT2, _LEAST_PT2, _MOST_PT2 = 16_000, 4, 70
_SOUNDINGS_PT2 = 2000


def draw_ground(dataset: xr.Dataset, metric: str | None, select: Mapping[str, Any]) -> Figure:
    """The figure that :func:`jaxcsi.plot_map` describes."""
    name = find_metric(dataset, metric, "nmse_by_user", dims=["user"])
    if "user" not in dataset[name].dims or "x_m" not in dataset.coords:
        raise InputError(
            "a map needs a metric of each user, and the users' positions; add nmse_by_user to the "
            "study's metrics and run it again, on channels that have positions."
        )
    # Each generated drop has a scene of its own, so only one can be drawn.
    is_one_drop = "trial" in dataset["x_m"].dims
    label, known = axis_label(dataset[name]), {str(n): str(n) for n in dataset.dims}
    for dim, wanted in ({"trial": 0, **select} if is_one_drop else select).items():
        dataset = select_values(dataset, choose("dimension", dim, known), wanted)
    values = dataset[f"{name}_trials" if is_one_drop or "trial" in select else name]
    dims = [str(dim) for dim, size in values.sizes.items() if dim != "user" and size > 1]
    shape = [values.sizes[dim] for dim in dims]
    if np.prod(shape) > _MAX_PANELS:
        raise InputError(
            f"this map would have {np.prod(shape)} panels, one for each {' and '.join(dims)}; "
            f"use select to keep at most {_MAX_PANELS}."
        )
    finite = values.values[np.isfinite(values.values)]
    if not finite.size:
        raise InputError(f"{name} has no values here; select other points.")

    columns = min(shape[-1] if shape else 1, 4)
    rows = -(-int(np.prod(shape)) // columns)
    figure = new_figure(figsize=(_PANEL_IN * columns + _COLOUR_BAR_IN, _PANEL_IN * rows))
    norm, legend = Normalize(finite.min(), finite.max()), {}
    panels: list[Axes] = []
    for index in np.ndindex(*shape):
        where = dict(zip(dims, index, strict=True))
        axes = figure.add_subplot(rows, columns, len(panels) + 1)
        at = dataset.isel({dim: where.get(str(dim), 0) for dim in values.dims if dim != "user"})
        dots = _draw_users(axes, at[values.name], norm)
        if "sounding_x_m" in at.coords:
            legend["Sounding"] = _draw_soundings(axes, at)
        title = ",\n".join(describe(values, {dim: n}) for dim, n in where.items())
        dress(axes, title, "x (m)", "y (m)")
        panels.append(axes)
    add_colour_bar(dots, panels, label)
    single = {str(dim): 0 for dim, size in values.sizes.items() if size == 1 and dim != "user"}
    heading = one_line(dataset.attrs.get("title", "")), describe(values, single)
    add_margins(figure, heading, {**legend}, [], None)
    keep_text_plain(figure)
    return figure


def _draw_users(axes: Axes, values: xr.DataArray, norm: Normalize) -> PathCollection:
    worst_last = values.isel(user=np.argsort(values.values))
    size = np.clip(_USERS_PT2 / values.size, _LEAST_PT2, _MOST_PT2)
    axes.set(aspect="equal", facecolor="0.93")
    axes.ticklabel_format(useOffset=False, style="plain")
    x_m, y_m = worst_last["x_m"], worst_last["y_m"]
    return axes.scatter(x_m, y_m, size, worst_last, norm=norm, cmap="viridis", linewidths=0)


def _draw_soundings(axes: Axes, at: xr.Dataset) -> PathCollection:
    x_m, y_m = at["sounding_x_m"], at["sounding_y_m"]
    size = np.clip(_SOUNDINGS_PT2 / max(1, int(x_m.count())), _LEAST_PT2, _MOST_PT2 / 2)
    return axes.scatter(x_m, y_m, size, "#d00000", marker="+", linewidths=size**0.5 / 5)
