"""Paired differences within a result, and pooling of several."""

import os
from collections.abc import Iterable
from typing import Any

import xarray as xr

from jaxcsi.errors import InputError, choose
from jaxcsi.io.arrays import FileName
from jaxcsi.io.results import as_result, save_result
from jaxcsi.io.write import check_output
from jaxcsi.result.dataset import described
from jaxcsi.result.pool import pooled
from jaxcsi.result.statistics import contributions, summarise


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

    Args:
        result: A result or its file.
        first: A value along ``dim``, such as ``"sa-joint"``.
        second: The value to subtract.
        dim: The dimension that has both.
        metric: A variable of the result.

    Returns:
        ``difference`` and ``difference_ci95`` over the other dimensions, in the metric's units,
        and in ``difference_nonfinite`` the trials that either side lacks.
    """
    dataset = as_result(result)
    metrics = {
        str(n).lower().removesuffix("_trials"): v for n, v in dataset.items() if "trial" in v.dims
    }
    values = choose("metric", metric, metrics).transpose(..., "trial")
    dim = choose("dimension", dim, {str(name): str(name) for name in values.dims[:-1]})
    sides = []
    for value in (first, second):
        if values[dim].values.tolist().count(value) != 1:
            known = ", ".join(map(str, values[dim].values))
            raise InputError(f"{dim} has no single value {value!r}; choose from: {known}.")
        sides.append(values.sel({dim: value}, drop=True))
    a, b = (contributions(str(values.name).removesuffix("_trials"), side.values) for side in sides)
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
