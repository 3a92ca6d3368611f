"""From a result, or any labelled array, to the one metric that a figure or a table shows."""

import json
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, InputWarning, choose
from jaxcsi.metrics import METRICS
from jaxcsi.plots.labels import RENAMED, value_text
from jaxcsi.result.dataset import OF_METRIC, positions_of, settings_of, summarised
from jaxcsi.result.error_rates import full_scale_of

Names = str | Sequence[str] | None

ROLES = ("x", "heatmap", "lines", "panels")
_USUAL = ("nmse_db", "scsi_error_db", "rate", "bler", "ber", "throughput", "slot_nmse_db")
_COMPANIONS = ("_ci95", "_lower", "_upper", "_perfect", "_perfect_upper")


def split_names(names: Names) -> list[str]:
    """A list of names, from a list or from text with commas."""
    parts = names.split(",") if isinstance(names, str) else names or ()
    return [str(part).strip() for part in parts if str(part).strip()]


def as_dataset(values: xr.DataArray) -> xr.Dataset:
    """An array as a result whose default metric it is."""
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"the array has {values.size} values of type {values.dtype}; a figure needs real "
            "numbers, so take abs() of complex ones."
        )
    name = str(values.name)
    if values.name is None or name.removesuffix("_trials") in (*values.coords, *values.dims):
        name = "value"
    return (
        values.astype(float).to_dataset(name=name).assign_attrs(plot=json.dumps({"metric": name}))
    )


def stored_defaults(dataset: xr.Dataset) -> dict[str, Any]:
    """The study's ``[plot]`` table."""
    try:
        stored = json.loads(dataset.attrs.get("plot", "{}")) or {}
        for table in ("select", "labels"):
            stored[table] = dict(stored.get(table) or {})
        for role in ROLES:
            stored[role] = split_names(stored.get(role))
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            "the result's attribute 'plot' is not a JSON object of plot options; delete it."
        ) from None
    return stored


def variable_names(dataset: xr.Dataset) -> dict[str, str]:
    """The numeric variables, by their own names in lower case and by a study's names for them."""
    numeric = [str(n) for n, v in dataset.data_vars.items() if v.dtype.kind in "iuf" and v.size]
    names = {m.name: m.variable for m in METRICS.values() if m.variable in numeric}
    return {name.lower(): name for name in numeric} | names


def find_metric(
    dataset: xr.Dataset, given: str | None, stored: Any = None, dims: Collection[str] = ()
) -> str:
    """The variable that ``given`` names, or else the most usual one, with ``dims`` if possible."""
    names = variable_names(dataset)
    if given is not None:
        built_in = (*_USUAL, *METRICS, *(metric.variable for metric in METRICS.values()))
        if given in built_in and given not in names:
            raise InputError(
                f"this result has no {given}; add it to the study's metrics, and run the study "
                "again."
            )
        return choose("metric", given, names)
    with_interval = [name for name in names if f"{name}_ci95" in names]
    found = [names[n] for n in (str(stored).lower(), *_USUAL, *with_interval) if n in names]
    if not found:
        raise InputError(
            f"this is no result: it has none of {', '.join(_USUAL)}. "
            "Give a file that sweep or evaluate wrote, or name the metric."
        )
    return max(found, key=lambda name: set(dims) <= {"trial", *dataset[name].dims})


def own_dimensions(values: xr.DataArray) -> list[str]:
    """The dimensions that the metric's function returns, such as ``user``."""
    built_in = {dim for metric in METRICS.values() for dim in metric.dims}
    marked = {dim for dim in values.dims if OF_METRIC.items() <= values[dim].attrs.items()}
    return [str(dim) for dim in values.dims if dim in built_in | marked]


def metric_data(dataset: xr.Dataset, variable: str, by_trial: bool) -> tuple[str, xr.Dataset]:
    """The metric's name, and the metric with its interval and ceiling on the same dimensions.

    Args:
        dataset: A result.
        variable: A metric, or its values by trial.
        by_trial: Give the values of single trials where there are any, and not their means.
    """
    dataset = dataset.drop_vars(positions_of(dataset))
    if by_trial and f"{variable}_trials" in dataset:
        variable = f"{variable}_trials"
    values, metric = dataset[variable], variable.removesuffix("_trials")
    if "trial" in values.dims or variable != metric:
        if "long_name" in values.attrs:
            values = values.assign_attrs(long_name=values.long_name.removesuffix(" by trial"))
        ceiling = dataset.get(f"{metric}_perfect_trials")
        full_scale = full_scale_of(dataset, metric)
        dataset = values.to_dataset(name=metric)
        if "trial" in values.dims and not by_trial:
            dataset = _means(values, metric, full_scale)
        elif ceiling is not None:
            dataset[f"{metric}_perfect"] = ceiling
    values = dataset[metric]
    data = xr.Dataset({metric: values, f"{metric}_ci95": values * np.nan})
    for name in (metric + ending for ending in _COMPANIONS):
        if name in dataset and set(dataset[name].dims) <= set(values.dims):
            data[name] = dataset[name].broadcast_like(values)
    if "estimator" in data.coords and "estimator" not in data.dims and not data["estimator"].ndim:
        data = data.expand_dims("estimator")
    return metric, data


def _means(values: xr.DataArray, metric: str, full_scale: xr.DataArray | None) -> xr.Dataset:
    """Means over trials. Intervals need the coordinate ``drop``, the independent unit."""
    values = values.transpose(..., "trial").astype(float)
    has_drops = "drop" in values.coords and values["drop"].dims == ("trial",)
    drop = values["drop"].values if has_drops else np.zeros(values.sizes["trial"], int)
    by_trial = xr.Variable(values.dims, values.values, {"long_name": "", "units": ""})
    most = None if full_scale is None else full_scale.values
    variables = summarised(metric, by_trial, drop, values.isnull().all("trial").values, most)
    variables[metric].attrs = values.attrs
    return xr.Dataset(variables, {n: c for n, c in values.coords.items() if "trial" not in c.dims})


def without_clutter(data: xr.Dataset, named: Collection[str]) -> xr.Dataset:
    """``data`` without the settings that tell none of its points apart, unless they are named.

    ``xarray.concat`` can spread settings along its new dimension, where most stay constant.
    """
    spare = set(settings_of(data))
    for dim in data.dims:
        along = [n for n, c in data.coords.items() if c.dims == (dim,) and n != dim]
        settings = [n for n in along if n in settings_of(data.isel({dim: 0}))]
        spare |= {n for n in settings if len(set(data[n].values.tolist())) == 1}
        if "seed" in along and (dim in data.coords or set(along) - spare - {"seed"}):
            spare.add("seed")
    return data.drop_vars(spare - set(named))


def relabelled(data: xr.Dataset, labels: Mapping[Any, str], warn: bool) -> xr.Dataset:
    """``data`` with the caller's words for variables, dimensions and their values."""
    words = {str(key).lower(): str(text) for key, text in labels.items()}
    data, used = data.assign_coords({d: data[d] for d in data.dims if d in words}).copy(), False
    for name, variable in data.variables.items():
        renamed = {}
        for value in np.ravel(variable.values).tolist() if name in data.coords else ():
            keys = str(value).lower(), value_text(data[name], value).lower()
            if found := [words[key] for key in keys if key in words]:
                renamed[value] = found[0]
        aliases = [m.name for m in METRICS.values() if m.variable == name]
        named = [words[key] for key in (str(name).lower(), *aliases) if key in words]
        variable.attrs = variable.attrs | {RENAMED: renamed}
        variable.attrs |= {"long_name": named[0]} if named else {}
        used = used or bool(renamed or named)
    if warn and words and not used:
        message = (
            f"labels changes nothing, since nothing here is called {' or '.join(words)}. "
            "Its keys are names such as 'sa-bce' or 'snr_db'."
        )
        warnings.warn(message, InputWarning, stacklevel=5)
    return data
