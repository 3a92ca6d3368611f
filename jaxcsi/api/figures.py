"""The figures of a result and of a database."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from jaxcsi.data.database import SiteDatabase
from jaxcsi.io.arrays import FileName
from jaxcsi.io.database import as_database
from jaxcsi.io.results import as_result
from jaxcsi.plots.database import draw_database
from jaxcsi.plots.results import draw_result
from jaxcsi.plots.style import save_figure


def plot(
    result: xr.Dataset | FileName,
    out: FileName | None = None,
    *,
    metric: str | None = None,
    x: str | None = None,
    lines: str | Sequence[str] | None = None,
    panels: str | Sequence[str] | None = None,
    heatmap: str | None = None,
    select: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw one metric of a result, with its 95 % intervals.

    What is not given comes from the study's ``[plot]`` table, or is chosen to show every dimension.

    Args:
        result: A result or its file.
        out: A ``.png``, ``.pdf`` or ``.svg`` file to write.
        metric: ``nmse_db``, ``rate``, ``scsi_error_db`` or any other numeric variable.
        x: The dimension along the horizontal axis.
        lines: The dimensions that get a curve for each value.
        panels: One or two dimensions that get a panel for each value; two are rows and columns.
        heatmap: The vertical axis of a heat map, which is drawn in place of curves.
        select: For some dimensions, the value or the list of values to keep.
    """
    figure = draw_result(as_result(result), metric, x, lines, panels, heatmap, select)
    if out is not None:
        save_figure(figure, out)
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
    """
    figure = draw_database(as_database(database), cell)
    if out is not None:
        save_figure(figure, out)
    return figure
