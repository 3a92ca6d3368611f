"""Paired differences within a result, and pooling of several."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, choose
from jaxcsi.io.arrays import FileName
from jaxcsi.io.results import as_result, save_result
from jaxcsi.io.write import check_output
from jaxcsi.plots.source import as_dataset
from jaxcsi.result.dataset import described
from jaxcsi.result.error_rates import bounded_limits, full_scale_of
from jaxcsi.result.pool import pooled
from jaxcsi.result.statistics import contributions, drops_of, summarise


def paired_difference(
    result: xr.Dataset | xr.DataArray | FileName,
    first: Any,
    second: Any,
    *,
    dim: str = "estimator",
    metric: str = "nmse_db",
) -> xr.Dataset:
    """``metric`` at ``first`` minus that at ``second``, two values of the dimension ``dim``.

    Both saw the same channels and noise, so the interval of their trial-by-trial difference is
    mostly far narrower than their own intervals suggest.

    Args:
        result: A result, its file, or an array by trial such as ``result.bler_trials``. Trials
            are independent, unless a coordinate ``drop`` says which belong together.
        first: A value along ``dim``, such as ``"sa-joint"``.
        second: The value to subtract.
        dim: The dimension that has both.
        metric: A variable of the result. An array is its own metric.

    Returns:
        ``difference`` and ``difference_ci95`` over the other dimensions, in the metric's units,
        and in ``difference_nonfinite`` the trials that either side lacks. An error rate or a
        throughput also has ``difference_lower`` and ``difference_upper``, which allow for an
        unseen drop in which only one side fails.
    """
    dataset = as_dataset(result) if isinstance(result, xr.DataArray) else as_result(result)
    metrics = {
        str(n).lower().removesuffix("_trials"): v for n, v in dataset.items() if "trial" in v.dims
    }
    if not metrics:
        raise InputError(
            "a paired difference needs the value of each trial, and this has no dimension trial; "
            "give the whole result, or one of its variables that end in _trials."
        )
    if isinstance(result, xr.DataArray) and metric == "nmse_db":
        (metric,) = metrics
    values = choose("metric", metric, metrics).transpose(..., "trial")
    name = str(values.name).removesuffix("_trials")
    dim = choose("dimension", dim, {str(each): str(each) for each in values.dims[:-1]})
    for value in (first, second):
        if values[dim].values.tolist().count(value) != 1:
            known = ", ".join(map(str, values[dim].values))
            raise InputError(f"{dim} has no single value {value!r}; choose from: {known}.")

    def sides(data: xr.DataArray) -> list[np.ndarray]:
        return [data.sel({dim: value}).values.astype(float) for value in (first, second)]

    a, b = (contributions(name, side) for side in sides(values))
    drop, units = drops_of(values), values.attrs.get("units", "1")
    mean, ci95, nonfinite = summarise(a - b, drop)
    ends = {}
    if (full_scale := full_scale_of(dataset, name)) is not None:
        most_a, most_b = sides(full_scale)
        limits = bounded_limits(a - b, drop, -most_b, most_a)
        ci95 = limits.half_width(mean)
        ends["_lower"] = limits.lower, ": lower end of the 95 % interval", units
        ends["_upper"] = limits.upper, ": upper end of the 95 % interval", units
    parts = {
        "": (mean, "", units),
        "_ci95": (ci95, ": half-width of the 95 % interval", units),
        **ends,
        "_nonfinite": (nonfinite, ": trials without a finite difference", "1"),
    }
    points, label = values.isel({dim: 0, "trial": 0}, drop=True), f"{first} minus {second}"
    variables = {
        f"difference{ending}": (points.dims, data, described(label + words, unit))
        for ending, (data, words, unit) in parts.items()
    }
    return xr.Dataset(variables, points.coords)


def pool_results(
    results: Iterable[xr.Dataset | FileName] | xr.Dataset, out: FileName | None = None
) -> xr.Dataset:
    """Join runs of one study with different seeds, as from a job array, into one result.

    Args:
        results: The results or their files, or one dataset with the dimension ``seed``.
        out: A ``.nc`` file for the pooled result.

    Returns:
        A result with the trials of all runs, and with means and intervals over all their drops.

    Raises:
        InputError: If the runs are of different studies, or two of them share a seed.
    """
    if isinstance(results, xr.Dataset) and "seed" in results.dims:
        results = [results.isel(seed=n) for n in range(results.sizes["seed"])]
    given = [results] if isinstance(results, xr.Dataset | str | os.PathLike) else list(results)
    path = None if out is None else check_output(out, (".nc",), inputs=given)
    dataset = pooled(list(map(as_result, given)))
    if path is not None:
        save_result(path, dataset, None)
    return dataset
