"""What the caller and the study's ``[plot]`` table ask a figure to show."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, unknown_name
from jaxcsi.plots.source import Names


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of :func:`jaxcsi.plot` that say what is shown; None leaves a choice open."""

    metric: str | None = None
    x: str | None = None
    lines: Names = None
    panels: Names = None
    heatmap: str | None = None
    select: Mapping[str, Any] | None = None
    cdf: bool | str | Sequence[str] | None = None
    rank: bool | str | None = None
    labels: Mapping[Any, str] | None = None


def with_stored_kind(request: Request, stored: Mapping[str, Any], dims: Sequence[Any]) -> Request:
    """The study's CDF or ranking, unless the caller asks for another kind of figure."""
    kinds = [name for name in ("cdf", "rank", "heatmap", "x") if getattr(request, name)]
    if len(kinds) > 1 and kinds[0] != "heatmap":
        raise InputError(f"{kinds[0]} chooses both axes itself, so leave out {kinds[1]}.")
    if not isinstance(request.labels, Mapping | None):
        raise InputError("labels is a dict of names and their words, such as {'sa-bce': 'Prior'}.")
    if kinds:
        return request
    if request.cdf is None and stored.get("cdf"):
        return dataclasses.replace(request, cdf=stored["cdf"])
    rank = stored.get("rank")
    if request.rank is None and not request.lines and ranked_dimension(rank) in dims:
        return dataclasses.replace(request, rank=rank)
    return request


def ranked_dimension(rank: bool | str | None) -> str | None:
    """The dimension that ``rank`` stands for."""
    return "estimator" if rank is True else str(rank) if rank else None


def add_defaults(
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


def select_values(data: xr.Dataset, name: str, wanted: Any) -> xr.Dataset:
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
