"""Which dimension of a result goes where in its figure."""

import dataclasses
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, InputWarning, choose, unknown_name
from jaxcsi.plots.labels import coordinates_along, describe
from jaxcsi.plots.style import METHOD_LOOKS

Names = str | Sequence[str] | None

MAX_PANELS = 36
MAX_CURVES = 96
_EASY_CURVES = 16
_EASY_VARIANTS = 4
_METRICS = ("nmse_db", "scsi_error_db", "rate", "bler", "ber", "throughput", "slot_nmse_db")


@dataclasses.dataclass(frozen=True)
class View:
    """A metric with a role for each of its dimensions. Fixed ones are scalar coordinates.

    Attributes:
        values: The metric.
        half_width: Its 95 % interval, NaN where there is none; same dimensions.
        limits: The interval's lower and upper end, which for a rate are not symmetric.
        ceiling: What perfect CSI reaches, if the result says; same dimensions.
        x: The horizontal axis.
        y: The vertical axis of a heat map.
        lines: The first is shown by colour and marker, the rest by dashes and fill.
        panels: With two, rows and columns.
    """

    values: xr.DataArray
    half_width: xr.DataArray
    limits: tuple[xr.DataArray, xr.DataArray]
    ceiling: xr.DataArray | None
    x: str
    y: str | None
    lines: tuple[str, ...]
    panels: tuple[str, ...]


def make_view(
    dataset: xr.Dataset,
    metric: str | None,
    roles: Mapping[str, Names],
    select: Mapping[str, Any] | None,
) -> View:
    """Take roles from the caller, then from the dataset's defaults, and choose the rest."""
    stored = _stored_defaults(dataset)
    metric = _metric(dataset, metric, stored.get("metric"))
    data = _with_companions(dataset, metric)
    known = {
        str(name).lower(): str(name)
        for name in (*data[metric].dims, *data.coords)
        if data[name].ndim <= 1
    }
    given = {
        role: [choose(f"dimension of {metric}", name, known) for name in _names(names)]
        for role, names in roles.items()
        if names is not None
    }
    fixed = {choose(f"dimension of {metric}", k, known): v for k, v in (select or {}).items()}
    _add_defaults(data, stored, known, given, fixed)
    for name, wanted in fixed.items():
        data = _select(data, name, wanted)
    data = _make_dimensions(data, given)

    x, y, lines, panels = _assign(data[metric], given)
    for name in [n for n in panels if n not in (*given.get("panels", []), *METHOD_LOOKS)]:
        if _is_constant(data, name):  # such as an option of an estimator that is not selected
            data = data.isel({name: 0}, drop=True)
            panels.remove(name)
    data = _fit(data, metric, panels, MAX_PANELS, given.get("panels", []), "panels")
    data = _fit(data, metric, lines, MAX_CURVES, given.get("lines", []), "curves")
    data = data.squeeze([d for d in data.dims if d not in (x, y, *lines, *panels)])
    if not np.isfinite(data[metric]).any():
        raise InputError(f"{metric} has no values here: these combinations were skipped.")
    values, half_width = data[metric], data[f"{metric}_ci95"]
    lower = data.get(f"{metric}_lower", values - abs(half_width))
    upper = data.get(f"{metric}_upper", values + abs(half_width))
    return View(
        values,
        half_width,
        (lower, upper),
        data.get(f"{metric}_perfect"),
        x,
        y,
        tuple(lines),
        tuple(panels),
    )


def is_numeric(coordinate: xr.DataArray) -> bool:
    """Whether the values can be placed on a number line, each at a place of its own."""
    values = coordinate.values
    finite = values.dtype.kind in "iuf" and bool(np.isfinite(values).all())
    return finite and len(np.unique(values)) == values.size


def _names(names: Names) -> list[str]:
    parts = names.split(",") if isinstance(names, str) else names or ()
    return [str(part).strip() for part in parts if str(part).strip()]


def _stored_defaults(dataset: xr.Dataset) -> dict[str, Any]:
    try:
        stored = json.loads(dataset.attrs.get("plot", "{}")) or {}
        stored["select"] = dict(stored.get("select") or {})
        for role in ("x", "heatmap", "lines", "panels"):
            stored[role] = _names(stored.get(role))
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            "the result's attribute 'plot' is not a JSON object of plot options; delete it."
        ) from None
    return stored


def _metric(dataset: xr.Dataset, given: str | None, stored: Any) -> str:
    numeric = [str(n) for n, v in dataset.data_vars.items() if v.dtype.kind in "iuf" and v.size]
    if given in _METRICS and given not in numeric:
        raise InputError(
            f"this result has no {given}; add it to the study's metrics, and run the study again."
        )
    if given is not None:
        return choose("metric", given, {name.lower(): name for name in numeric})
    with_interval = [name for name in numeric if f"{name}_ci95" in numeric]
    for name in (stored, *_METRICS, *with_interval):
        if name in numeric:
            return name
    raise InputError(
        f"this is no result: it has none of {', '.join(_METRICS)}. "
        "Give a file that sweep or evaluate wrote, or name the metric."
    )


def _with_companions(dataset: xr.Dataset, metric: str) -> xr.Dataset:
    """The metric with its interval and ceiling, all on the metric's own dimensions."""
    values = dataset[metric]
    data = xr.Dataset({metric: values, f"{metric}_ci95": values * np.nan})
    for name in (f"{metric}_{part}" for part in ("ci95", "lower", "upper", "perfect")):
        if name in dataset and set(dataset[name].dims) <= set(values.dims):
            data[name] = dataset[name].broadcast_like(values)
    if "estimator" in data.coords and "estimator" not in data.dims and not data["estimator"].ndim:
        data = data.expand_dims("estimator")
    return data if data.dims else data.expand_dims(result=[""])


def _add_defaults(
    data: xr.Dataset,
    stored: Mapping[str, Any],
    known: Mapping[str, str],
    given: dict[str, list[str]],
    fixed: dict[str, Any],
) -> None:
    """Stored defaults yield to the caller, and lapse where the dataset has been cut since."""

    def is_free(name: str) -> bool:
        used = (*fixed, *(n for names in given.values() for n in names))
        claimed = {
            d for n in used if n not in fixed or np.size(fixed[n]) == 1 for d in data[n].dims
        }
        return name in known.values() and bool(set(data[name].dims) - claimed)

    shown = {d for names in given.values() for n in names for d in data[n].dims}
    for name, wanted in stored["select"].items():
        if is_free(name) or (name in shown and np.size(wanted) > 1):
            present = [v for v in np.ravel(wanted).tolist() if _matches(data[name], v).any()]
            if present and name not in fixed:
                fixed[name] = present
    for role, rival in (("x", ""), ("heatmap", "lines"), ("lines", "heatmap"), ("panels", "")):
        names = [name for name in stored[role] if is_free(name)]
        if names and role not in given and rival not in given:
            given[role] = names


def _matches(coordinate: xr.DataArray, wanted: Any) -> np.ndarray:
    values = np.atleast_1d(coordinate.values)
    if values.dtype.kind not in "iuf":
        exact = values.astype(str) == str(wanted)
        loose = np.char.lower(values.astype(str)) == str(wanted).strip().lower()
        return exact if exact.any() else loose
    try:
        return np.isclose(values, float(wanted), rtol=1e-6, atol=0)
    except (TypeError, ValueError):
        return np.zeros(values.shape, bool)


def _select(data: xr.Dataset, name: str, wanted: Any) -> xr.Dataset:
    coordinate = data[name]
    values = np.atleast_1d(coordinate.values).tolist()
    texts = [f"{v:g}" if type(v) is float else str(v) for v in values]
    kept: list[int] = []
    for value in np.ravel(wanted).tolist():
        found = np.flatnonzero(_matches(coordinate, value)).tolist()
        if not found:
            raise unknown_name(f"value of {name}", str(value), texts)
        kept += [i for i in found if i not in kept]
    if not kept:
        raise InputError(f"select gives no value for {name}; choose from: {', '.join(texts)}.")
    return data.isel({coordinate.dims[0]: kept}) if coordinate.dims else data


def _make_dimensions(data: xr.Dataset, given: Mapping[str, list[str]]) -> xr.Dataset:
    """Let each named coordinate stand for its dimension, which only one role may have."""
    role_of: dict[str, str] = {}
    for role, names in given.items():
        limit = {"x": 1, "heatmap": 1, "panels": 2}.get(role, math.inf)
        if len(names) > limit:
            raise InputError(f"{role} takes at most {limit} dimension(s), not {', '.join(names)}.")
        for name in names:
            if not data[name].dims:
                data = data.expand_dims(name)
            dimension = str(data[name].dims[0])
            if dimension in role_of:
                also = "" if name == dimension else f", which is zipped with {dimension},"
                raise InputError(
                    f"{name}{also} is given for both {role_of[dimension]} and {role}; "
                    "a dimension can have one role."
                )
            data = data.swap_dims({dimension: name}) if name != dimension else data
            role_of[name] = role
    if given.get("heatmap") and given.get("lines"):
        raise InputError("a heat map has no lines; give those dimensions as panels.")
    return data


def _assign(
    values: xr.DataArray, given: Mapping[str, list[str]]
) -> tuple[str, str | None, list[str], list[str]]:
    """x, y, lines and panels, so that every dimension with several values has a role."""
    sizes = {str(name): size for name, size in values.sizes.items()}
    lines, panels = list(given.get("lines", [])), list(given.get("panels", []))
    y = next(iter(given.get("heatmap", [])), None)
    free = [name for name in sizes if not any(name in names for names in given.values())]

    def suits_x(name: str) -> tuple[int, ...]:
        numeric = is_numeric(coordinates_along(values, name)[0])
        several = sizes[name] > 1
        alone = name == "estimator" and not several
        return several, alone, numeric, name not in METHOD_LOOKS, sizes[name], name == "snr_db"

    if not given.get("x") and not free:
        raise InputError("no dimension is left for the x axis; give one of them as x.")
    x = given["x"][0] if given.get("x") else max(free, key=suits_x)
    rest = [name for name in free if name != x and sizes[name] > 1]
    rest.sort(key=lambda name: (name != "estimator", name != "scsi", sizes[name]))
    for name in rest:
        curves = math.prod(sizes[n] for n in (*lines, name))
        easy = len(lines) == 1 and sizes[name] <= _EASY_VARIANTS and curves <= _EASY_CURVES
        chosen = "lines" not in given and (not lines or easy)
        (lines if y is None and (chosen or "panels" in given) else panels).append(name)
    if y is None and not lines:
        lines = [name for name in METHOD_LOOKS if name in free and name != x][:1]
    # A method keeps its colour and marker wherever it stands in the list.
    lines.sort(key=lambda name: (name != "estimator", name != "scsi"))
    return x, y, lines, panels


def _is_constant(data: xr.Dataset, dimension: str) -> bool:
    return all(
        v.variable.broadcast_equals(v.variable.isel({dimension: 0}))
        for v in data.data_vars.values()
    )


def _fit(
    data: xr.Dataset, metric: str, names: list[str], limit: int, given: list[str], what: str
) -> xr.Dataset:
    """Fix dimensions that nobody asked for at one value, aloud, until the rest fit."""
    while (count := math.prod(data.sizes[name] for name in names)) > limit:
        spare = [name for name in names if name not in given]
        if not spare:
            raise InputError(
                f"{' and '.join(names)} would need {count} {what}, and {limit} fit; "
                "keep fewer values with select."
            )
        name = spare[-1]
        filled = data[metric].count([d for d in data.dims if d != name])
        index = int(filled.values.argmax())
        warnings.warn(
            f"{count} {what} do not fit in one figure, so it shows only "
            f"{describe(data[metric], {name: index})}; choose {name} with select.",
            InputWarning,
            stacklevel=4,
        )
        names.remove(name)
        data = data.isel({name: index})
    return data
