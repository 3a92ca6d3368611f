"""From the jobs' values in each trial to the labelled result."""

import importlib.metadata
import json
import platform
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxcsi._versions import FORMAT_VERSION
from jaxcsi.result.error_rates import bounded_limits
from jaxcsi.result.statistics import contributions, summarise
from jaxcsi.study.plan import Plan
from jaxcsi.study.values import split_units
from jaxcsi.trial.fields import FIELDS

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

# The attribute of a coordinate that the study did not sweep.
_FIXED = {"role": "setting"}
# The attribute of a dimension that a metric's function returns.
OF_METRIC = {"role": "metric"}
# The attribute of a coordinate that says where the users or the soundings were.
POSITION = {"role": "position"}


def build_dataset(
    plan: Plan, values: Float[np.ndarray, "row trial"], trials_of_job: Int[np.ndarray, " job"]
) -> xr.Dataset:
    """The result of a plan, from so many of each job's first trials."""
    trials = np.arange(values.shape[1], dtype=np.int32)
    drop = trials // plan.unit
    stopped = trials >= trials_of_job[plan.job_of_row, None]
    values = np.where(stopped, np.nan, values.astype(float))
    variables: dict[str, xr.Variable] = {}
    for name, variable in plan.variables.items():
        shape = tuple(variable.dims.values())
        per_trial = (variable.weights @ values).reshape(*shape, -1)
        skipped = (np.diff(variable.weights.indptr) == 0).reshape(shape)
        per_trial[skipped] = np.nan
        left_out = variable.weights @ stopped.astype(float) > 0
        not_run = np.where(skipped, len(trials), left_out.sum(axis=1).reshape(shape))
        if variable.metric.averages_powers:
            with np.errstate(invalid="ignore", divide="ignore"):
                per_trial = 10 * np.log10(per_trial)
        attrs = described(variable.long_name, variable.metric.units)
        by_trial = xr.Variable([*variable.dims, "trial"], per_trial, attrs)
        full_scale = None if variable.full_scale is None else variable.full_scale.reshape(shape)
        variables |= summarised(name, by_trial, drop, not_run, full_scale)

    lengths = {dim: n for variable in plan.variables.values() for dim, n in variable.dims.items()}
    coords: dict[str, Any] = {
        axis: (dim, _coordinate(labels), _axis_attrs(axis))
        for dim, axes in plan.axes.items()
        for axis, labels in axes.items()
        if dim in lengths
    }
    for dim in (dim for dim in lengths if dim not in plan.axes):
        coords[dim] = dim, np.arange(lengths[dim], dtype=np.int32), _axis_attrs(dim) | OF_METRIC
    for name, value in (plan.settings | {"seed": plan.seed}).items():
        coords[name] = (), _coordinate([value])[0], _axis_attrs(name) | _FIXED
    return xr.Dataset(variables, coords | trial_coords(drop), _attrs(plan, len(trials)))


def summarised(
    name: str,
    by_trial: xr.Variable,
    drop: np.ndarray,
    not_run: np.ndarray,
    full_scale: np.ndarray | None = None,
) -> dict[str, xr.Variable]:
    """The variables of one metric, from its values with ``trial`` as their last dimension.

    Args:
        not_run: How many trials each point lacks, because it was skipped or stopped early.
        full_scale: For a metric that counts errors, its largest possible value at each point.
    """
    dims, label, units = by_trial.dims[:-1], by_trial.attrs["long_name"], by_trial.attrs["units"]
    summary = summarise(contributions(name, by_trial.values), drop)
    nonfinite, ci95, ends = (summary.nonfinite - not_run).astype(np.int32), summary.ci95, {}
    if full_scale is not None:
        limits = bounded_limits(by_trial.values, drop, 0, full_scale)
        ci95 = limits.half_width(summary.mean)
        ends["lower"] = limits.lower, "lower end of the 95 % interval"
        ends["upper"] = limits.upper, "upper end of the 95 % interval"
        if units != "1":
            ends["peak"] = full_scale, "without errors"
    interval = described(f"{label}: half-width of the 95 % interval", units)
    return {
        name: xr.Variable(dims, summary.mean, by_trial.attrs),
        f"{name}_ci95": xr.Variable(dims, ci95, interval),
        **{
            f"{name}_{end}": xr.Variable(dims, data, described(f"{label}: {words}", units))
            for end, (data, words) in ends.items()
        },
        f"{name}_nonfinite": xr.Variable(
            dims, nonfinite, described(f"{label}: trials that were not finite")
        ),
        f"{name}_trials": xr.Variable(
            by_trial.dims, by_trial.values.astype(np.float32), described(f"{label} by trial", units)
        ),
    }


def trial_coords(drop: np.ndarray) -> dict[str, Any]:
    """The coordinates along ``trial``."""
    return {
        "trial": ("trial", np.arange(len(drop), dtype=np.int32), described("Trial")),
        "drop": ("trial", drop.astype(np.int32), described("Independent unit of the trial")),
    }


def metric_names(dataset: xr.Dataset) -> list[str]:
    """The variables that have values for each trial."""
    return [str(name) for name in dataset.data_vars if f"{name}_trials" in dataset]


def without_settings(data: Labelled) -> Labelled:
    """``data`` without the scalar coordinates of what its study did not sweep."""
    return data.drop_vars(settings_of(data))


def settings_of(data: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """The names of the scalar coordinates of what the study did not sweep."""
    return [n for n, c in data.coords.items() if not c.ndim and _FIXED.items() <= c.attrs.items()]


def positions_of(data: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """The names of the coordinates that say where the users and the soundings were."""
    return [name for name, coord in data.coords.items() if POSITION.items() <= coord.attrs.items()]


def is_precise(dataset: xr.Dataset, plan: Plan) -> bool:
    """Whether there are intervals in dB, and all are within the study's ``stop_ci95_db``."""
    target_db = plan.stop_ci95_db
    in_db = [name for name, variable in plan.variables.items() if variable.metric.units == "dB"]
    if target_db is None or not in_db:
        return False
    return all(
        bool(((dataset[f"{name}_ci95"] <= target_db) | dataset[name].isnull()).all())
        for name in in_db
    )


def described(long_name: str, units: str = "1") -> dict[str, str]:
    """The attributes that every variable and coordinate has."""
    return {"long_name": long_name, "units": units}


def _axis_attrs(axis: str) -> dict[str, str]:
    if axis in FIELDS:
        return described(FIELDS[axis].metadata["long_name"], FIELDS[axis].metadata["units"])
    words, units = split_units(axis)
    return described(words.capitalize(), units)


def _coordinate(values: list[Any]) -> np.ndarray:
    """Numbers as they are; anything else, or a mixture, as text."""
    if all(isinstance(value, int | float) for value in values):
        return np.array(values)

    def text(value: Any) -> str:
        if isinstance(value, tuple | list):
            return ",".join(map(text, value))
        return (
            f"{value:.12g}" if isinstance(value, float) else "none" if value is None else str(value)
        )

    return np.array([text(value) for value in values])


def _attrs(plan: Plan, trials: int) -> dict[str, Any]:
    versions = {
        name: importlib.metadata.version(name)
        for name in ("jaxcsi", "jax", "jaxlib", "numpy", "xarray")
    }
    return {
        "format_version": FORMAT_VERSION,
        "study": plan.description,
        "seed": plan.seed,
        "versions": json.dumps(versions | {"python": platform.python_version()}),
        **plan.attributes(trials),
    }
