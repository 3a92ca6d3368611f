"""From the jobs' per-trial values to the labelled result."""

import importlib.metadata
import json
import platform
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi._versions import FORMAT_VERSION
from jaxcsi.result.statistics import contributions, summarise
from jaxcsi.run.devices import Hardware
from jaxcsi.study.fields import FIELDS
from jaxcsi.study.plan import Plan

METRIC_LABELS = {
    "nmse_db": ("NMSE", "dB"),
    "rate": ("Effective rate", "bit/s/Hz"),
    "rate_perfect": ("Effective rate with perfect CSI", "bit/s/Hz"),
    "scsi_error_db": ("SCSI error", "dB"),
}
_UNITS = {"db": "dB", "s": "s", "ns": "ns", "hz": "Hz", "m": "m", "deg": "deg", "kmh": "km/h"}
_SNR = "mean channel power of one user per resource element and antenna, over the noise variance"


def build_dataset(plan: Plan, values: np.ndarray, hardware: Hardware) -> xr.Dataset:
    """The result for ``values[job, trial]``."""
    trials = np.arange(values.shape[1], dtype=np.int32)
    variables: dict[str, Any] = {}
    for name, (dims, weights) in plan.variables.items():
        shape = [len(plan.grid.axes[dim]) for dim in dims]
        per_trial = weights @ values.astype(float)
        skipped = np.diff(weights.indptr) == 0
        per_trial[skipped] = np.nan
        if name == "scsi_error_db":
            with np.errstate(invalid="ignore", divide="ignore"):
                per_trial = 10 * np.log10(per_trial)
        mean, ci95, nonfinite = summarise(contributions(name, per_trial), trials // plan.unit)
        nonfinite = np.where(skipped, 0, nonfinite).astype(np.int32)
        label, units = METRIC_LABELS[name]
        for suffix, data, attrs in [
            ("", mean, described(label, units)),
            ("_ci95", ci95, described(f"{label}: half-width of the 95 % interval", units)),
            ("_nonfinite", nonfinite, described(f"{label}: trials that were not finite")),
        ]:
            variables[name + suffix] = dims, data.reshape(shape), attrs
        data = per_trial.astype(np.float32).reshape(*shape, -1)
        variables[f"{name}_trials"] = [*dims, "trial"], data, described(f"{label} by trial", units)

    used = {dim for variable in plan.variables.values() for dim in variable.dims}
    coords: dict[str, Any] = {
        axis: (dim, _coordinate(plan.grid.axes[axis]), _axis_attrs(axis))
        for dim, axes in plan.grid.dims.items()
        for axis in axes
        if dim in used
    }
    coords["trial"] = "trial", trials, described("Trial")
    coords["drop"] = "trial", trials // plan.unit, described("Independent unit of the trial")
    return xr.Dataset(variables, coords, _attrs(plan, len(trials), hardware))


def described(long_name: str, units: str = "1") -> dict[str, str]:
    """The attributes that every variable and coordinate has."""
    return {"long_name": long_name, "units": units}


def split_units(name: str) -> tuple[str, str]:
    """A name's words and the units that it ends in: ``delay_ns`` gives ``delay`` and ``ns``."""
    stem, _, suffix = name.rpartition("_")
    units = _UNITS.get(suffix) if stem else None
    return (stem if units else name).replace("_", " "), units or "1"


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


def _attrs(plan: Plan, trials: int, hardware: Hardware) -> dict[str, Any]:
    study = plan.study.to_dict()
    versions = {
        name: importlib.metadata.version(name)
        for name in ("jaxcsi", "jax", "jaxlib", "numpy", "xarray")
    }
    drops = -(-trials // plan.unit)
    meaning = f"{trials} trials in {drops} drops; intervals take the drop as the independent unit."
    if plan.world.is_fixed:
        meaning = (
            f"{trials} trials. The channels and the database are fixed and a trial is a new draw "
            "of the slot's noise, so intervals cover the noise only."
        )
    return {
        "title": plan.study.title,
        "format_version": FORMAT_VERSION,
        "study": json.dumps(study, default=repr),
        "plot": json.dumps(study["plot"], default=repr),
        "seed": plan.study.seed,
        "intervals": meaning,
        "snr_definition": _SNR,
        "versions": json.dumps(versions | {"python": platform.python_version()}),
        "device": f"{hardware.num_devices} x {hardware.kind} ({hardware.platform})",
    }
