"""The figures of a result and of a database."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcsi._files import storable_text
from jaxcsi.data.site import SiteDatabase
from jaxcsi.io.arrays import FileName
from jaxcsi.io.database import as_database
from jaxcsi.io.results import as_result
from jaxcsi.io.write import check_output
from jaxcsi.plots.database import draw_database
from jaxcsi.plots.ground import draw_ground
from jaxcsi.plots.results import draw_result
from jaxcsi.plots.saving import FORMATS, save_figure
from jaxcsi.plots.source import as_dataset


def plot(
    result: xr.Dataset | xr.DataArray | FileName,
    out: FileName | None = None,
    *,
    metric: str | None = None,
    x: str | None = None,
    lines: str | Sequence[str] | None = None,
    panels: str | Sequence[str] | None = None,
    heatmap: str | None = None,
    select: Mapping[str, Any] | None = None,
    cdf: bool | str | Sequence[str] | None = None,
    rank: bool | str | None = None,
    labels: Mapping[Any, str] | None = None,
    title: str | None = None,
    size: str | float | Sequence[float] | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Figure:
    """Draw one metric of a result, with its 95 % intervals.

    What is not given comes from the study's ``[plot]`` table, or is chosen to show every dimension.

    Args:
        result: A result, its file, or any labelled array. An array with the dimension ``trial``
            is drawn as its mean, with the interval over its coordinate ``drop``.
        out: A ``.png``, ``.pdf`` or ``.svg`` file to write.
        metric: A numeric variable such as ``nmse_db``, or a study's name for it such as ``nmse``.
        x: The dimension along the horizontal axis, or another variable for a scatter plot. If
            ``lines`` then leaves one numeric dimension, the points are joined along it.
        lines: The dimensions that get a curve for each value.
        panels: One or two dimensions that get a panel for each value; two are rows and columns.
        heatmap: The vertical axis of a heat map, which is drawn in place of curves.
        select: For some dimensions, the value or the list of values to keep.
        cdf: True draws the distribution over the trials and the metric's own dimensions, such as
            ``user``. It can also name the metric, or the dimensions to pool with the trials.
        rank: True ranks the estimators, with a row for each set-up; or the dimension to rank.
        labels: Your words for values such as ``"sa-bce"``, for dimensions and for the metric.
        title: In place of the study's. An empty one also removes the note under it.
        size: ``"column"`` (3.5 inches wide), ``"page"`` (7.16), a width in inches, or a width and
            a height. The legend then goes below the panels, and the study's title is left out.
        ax: Your own Matplotlib axes to draw on, or a list with one for each panel.

    Returns:
        The Matplotlib figure. However it is saved, it has no Type 3 fonts.

    Example:
        >>> import xarray as xr
        >>> gain = xr.DataArray([1.0, 2.5, 3.1], {"snr_db": [0, 10, 20]}, name="gain_db")
        >>> plot(gain, size="column").axes[0].get_ylabel()
        'Gain (dB)'
    """
    path = None if out is None else check_output(out, FORMATS)
    figure = draw_result(
        as_dataset(result) if isinstance(result, xr.DataArray) else as_result(result),
        metric,
        x=x,
        lines=lines,
        panels=panels,
        heatmap=heatmap,
        select=select,
        cdf=cdf,
        rank=rank,
        labels=labels and {name: storable_text(str(words)) for name, words in labels.items()},
        title=title and storable_text(title),
        size=size,
        ax=ax,
    )
    if path is not None:
        save_figure(figure, path)
    return figure


def plot_map(
    result: xr.Dataset | FileName,
    out: FileName | None = None,
    *,
    metric: str | None = None,
    select: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw each user's NMSE where the user stood, with the soundings marked.

    Every point of the study gets a panel. Of generated channels one trial is drawn, since each
    drop has a scene of its own.

    Args:
        result: A result with a metric of each user, such as ``nmse_by_user``, or its file.
        out: A ``.png``, ``.pdf`` or ``.svg`` file to write.
        metric: Another variable with the dimension ``user``.
        select: For some dimensions, ``trial`` among them, the value or the values to keep.

    Returns:
        The Matplotlib figure.
    """
    path = None if out is None else check_output(out, FORMATS)
    figure = draw_ground(as_result(result), metric, select or {})
    if path is not None:
        save_figure(figure, path)
    return figure


def plot_database(
    database: SiteDatabase | FileName, out: FileName | None = None, *, cell: int | None = None
) -> Figure:
    """Draw a map of the cells, coloured by RMS delay spread, and one cell's delay-angle profile.

    Both use the paths within 30 dB of their cell's strongest.

    Args:
        database: What :func:`build_database` returned or wrote.
        out: A ``.png``, ``.pdf`` or ``.svg`` file to write.
        cell: The cell's number in the database; by default one of median delay spread.

    Returns:
        The Matplotlib figure.
    """
    figure = draw_database(as_database(database), cell)
    if out is not None:
        save_figure(figure, out)
    return figure
