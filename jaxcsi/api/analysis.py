"""Looking at a result: figures and paired differences."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from jaxcsi.errors import InputError, choose
from jaxcsi.io.arrays import FileName
from jaxcsi.io.results import load_result
from jaxcsi.sweep.dataset import described
from jaxcsi.sweep.statistics import contributions, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
) -> "Figure":
    """Draw one metric of a result, with its 95 % intervals.

    What is not given comes from the study's ``[plot]`` table, or is chosen to show every dimension.

    Args:
        result: A result or its file.
        out: A ``.png``, ``.pdf`` or ``.svg`` file to write.
        metric: ``nmse_db``, ``rate`` or ``scsi_error_db``.
        x: The dimension along the horizontal axis.
        lines: The dimensions that get a curve for each value.
        panels: One or two dimensions that get a panel for each value.
        heatmap: The vertical axis of a heat map, which is drawn in place of curves.
        select: For some dimensions, the value or the list of values to keep.
    """
    # Matplotlib takes long to import, and a sweep without a file never needs it.
    from jaxcsi.plots.results import plot_result
    from jaxcsi.plots.style import save_figure

    figure = plot_result(_as_dataset(result), metric, x, lines, panels, heatmap, select)
    if out is not None:
        save_figure(figure, Path(out))
    return figure


def paired_difference(
    result: xr.Dataset | FileName,
    first: Any,
    second: Any,
    *,
    dim: str = "estimator",
    metric: str = "nmse_db",
) -> xr.Dataset:
    """``metric`` at ``first`` minus that at ``second``, two values of the dimension ``dim``.

    Both saw the same channels and noise, so the interval of their trial-by-trial difference is
    mostly far narrower than their own intervals suggest.

    Returns:
        ``difference`` and ``difference_ci95`` over the other dimensions, and in
        ``difference_nonfinite`` the trials that either side lacks.
    """
    dataset = _as_dataset(result)
    metrics = {str(n).removesuffix("_trials"): v for n, v in dataset.items() if "trial" in v.dims}
    values = choose("metric", metric, metrics).transpose(..., "trial")
    dim = choose("dimension", dim, {str(name): str(name) for name in values.dims[:-1]})
    sides = []
    for value in (first, second):
        if values[dim].values.tolist().count(value) != 1:
            known = ", ".join(map(str, values[dim].values))
            raise InputError(f"{dim} has no single value {value!r}; choose from: {known}.")
        sides.append(values.sel({dim: value}, drop=True))
    a, b = (contributions(metric.strip().lower(), side.values) for side in sides)
    summary = summarise(a - b, dataset["drop"].values)
    template = sides[0].isel(trial=0, drop=True)
    label, units = f"{first} minus {second}", values.attrs.get("units", "1")
    attrs = (
        described(label, units),
        described(f"{label}: half-width of the 95 % interval", units),
        described(f"{label}: trials without a finite difference"),
    )
    names = "difference", "difference_ci95", "difference_nonfinite"
    variables = zip(names, summary, attrs, strict=True)
    return xr.Dataset({n: (template.dims, data, a) for n, data, a in variables}, template.coords)


def _as_dataset(result: xr.Dataset | FileName) -> xr.Dataset:
    return result if isinstance(result, xr.Dataset) else load_result(result)
