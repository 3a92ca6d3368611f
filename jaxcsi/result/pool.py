"""Several runs of one study, with different seeds, as one result."""

import json
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, InputWarning
from jaxcsi.result.dataset import metric_names, positions_of, summarised, trial_coords

# Keys of a study that change no value of a trial.
_FREE_KEYS = ("seed", "title", "trials", "trials_per_drop", "plot")


def pooled(runs: Sequence[xr.Dataset]) -> xr.Dataset:
    """All trials of ``runs``, summarised afresh."""
    if not runs or not all(metric_names(run) and "drop" in run.coords for run in runs):
        raise InputError(
            "pooling needs results with their trials, as sweep or evaluate wrote them."
        )
    seeds = [seed for run in runs for seed in _seeds_of(run)]
    if len(set(seeds)) < len(seeds):
        twice = next(seed for seed in seeds if seeds.count(seed) > 1)
        raise InputError(
            f"two runs have seed {twice}, so their trials are the same ones; give each its own."
        )
    runs = [run.drop_vars("seed", errors="ignore") for run in runs]
    for run in runs[1:]:
        _check_alike(runs[0], run)
    is_recorded = "channels" in runs[0].attrs
    units = [_units(run, is_recorded and len(runs) > 1) for run in runs]
    before = np.cumsum([0, *(unit.max() + 1 for unit in units[:-1])])
    drop = np.concatenate([unit + start for unit, start in zip(units, before, strict=True)])

    variables: dict[str, xr.Variable] = {}
    for name in metric_names(runs[0]):
        parts = [run[f"{name}_trials"].variable for run in runs]
        by_trial = xr.Variable.concat(parts, "trial").transpose(*runs[0][name].dims, "trial")
        by_trial = xr.Variable(by_trial.dims, by_trial.values.astype(float), runs[0][name].attrs)
        failed = sum(run[f"{name}_nonfinite"].variable for run in runs)
        not_run = np.sum(~np.isfinite(by_trial.values), axis=-1) - np.asarray(failed)
        full_scale = None
        if f"{name}_upper" in runs[0]:
            full_scale = runs[0].get(f"{name}_peak", xr.ones_like(runs[0][name])).values
        variables |= summarised(name, by_trial, drop, not_run, full_scale)

    unit = "run, which has its own database," if is_recorded else "drop"
    attrs = {name: value for name, value in runs[0].attrs.items() if name != "seed"} | {
        "seeds": json.dumps(seeds),
        "intervals": f"{len(drop)} trials from {len(seeds)} seeds; intervals take each {unit} as "
        f"one of {drop.max() + 1} independent units.",
    }
    coords = {n: c.variable for n, c in runs[0].coords.items() if "trial" not in c.dims}
    for name in map(str, positions_of(runs[0])):
        if all(name in run.coords and "trial" in run[name].dims for run in runs):
            coords[name] = xr.Variable.concat([run[name].variable for run in runs], "trial")
    return xr.Dataset(variables, coords | trial_coords(drop), attrs)


def _seeds_of(run: xr.Dataset) -> list[int]:
    if "seeds" in run.attrs:
        return json.loads(run.attrs["seeds"])
    return [int(run["seed"] if "seed" in run.coords else run.attrs["seed"])]


def _units(run: xr.Dataset, whole_run: bool) -> np.ndarray:
    """The independent unit of each trial, counted from zero."""
    if whole_run and "seeds" not in run.attrs:
        return np.zeros(run.sizes["trial"], int)
    # Runs of different lengths are padded by xarray, and a padded trial has no drop.
    return np.unique(np.nan_to_num(run["drop"].values, nan=np.inf), return_inverse=True)[1]


def _check_alike(first: xr.Dataset, other: xr.Dataset) -> None:
    ours, theirs = _description(first), _description(other)
    if differing := [name for name in ours if name in theirs and ours[name] != theirs[name]]:
        name = differing[0]
        raise InputError(
            f"these are runs of different studies: {name} is {ours[name]!s:.80} in one and "
            f"{theirs[name]!s:.80} in another. Pool runs that differ only in their seed, and join "
            "others with xarray.concat."
        )
    if doubt := _doubt_of_code(first, other):
        warnings.warn(doubt, InputWarning, stacklevel=4)


def _doubt_of_code(first: xr.Dataset, other: xr.Dataset) -> str | None:
    """``programs`` has a digest for each method, without the weights that each seed trains anew."""
    if "programs" in first.attrs and "programs" in other.attrs:
        ours, theirs = (json.loads(run.attrs["programs"]) for run in (first, other))
        differing = ", ".join(name for name in ours if ours[name] != theirs.get(name))
    else:
        is_same = first.attrs.get("code") == other.attrs.get("code")
        differing = "" if is_same else "a method, its trained weights, jaxcsi or JAX"
    if not differing:
        return None
    return (
        f"these runs were computed by different programs for {differing}. Pool them only if you "
        "know that no method has changed."
    )


def _description(run: xr.Dataset) -> dict[str, Any]:
    run = run.drop_vars(positions_of(run))
    study = json.loads(run.attrs.get("study", "{}"))
    options = {
        f"{name} of {label}": value
        for label, table in study.get("options", {}).items()
        for name, value in table.items()
        if name != "use"  # a file's path differs from machine to machine
    }
    free = (*_FREE_KEYS, "options", "metrics")
    coords = {str(n): c.values.tolist() for n, c in run.coords.items() if "trial" not in c.dims}
    return {
        **{key: value for key, value in study.items() if key not in free and "stop" not in key},
        **options,
        **{f"the coordinate {name}": values for name, values in coords.items()},
        "the list of metrics": metric_names(run),
        "the shape": {dim: size for dim, size in run.sizes.items() if dim != "trial"},
        "the digest of the channels": run.attrs.get("channels_digest"),
    }
