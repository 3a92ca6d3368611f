"""Which dimension of a result goes where in its figure."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import xarray as xr

from jaxcsi.errors import InputError, InputWarning, choose
from jaxcsi.plots import source
from jaxcsi.plots.choices import (
    Request,
    add_defaults,
    ranked_dimension,
    select_values,
    with_stored_kind,
)
from jaxcsi.plots.labels import coordinates_along, describe, name_and_units
from jaxcsi.plots.source import ROLES, own_dimensions, split_names
from jaxcsi.plots.style import METHOD_STYLES

Kind = Literal["curves", "heatmap", "cdf", "ranking", "scatter"]

MAX_PANELS = 36
MAX_CURVES = 96
_EASY_CURVES = 16
_EASY_VARIANTS = 4
# The dimension that holds the values of one CDF, or the one point of a scatter plot's entry.
_SAMPLE = "_sample"


@dataclasses.dataclass(frozen=True)
class View:
    """A metric with a role for each of its dimensions. Fixed ones are scalar coordinates.

    Attributes:
        values: The metric.
        half_width: Its 95 % interval, NaN where there is none; same dimensions.
        limits: The interval's lower and upper end, which for a rate are not symmetric.
        ceiling: What perfect CSI reaches, if the result says; same dimensions.
        ceiling_upper: The upper end of its interval, NaN where there is none; same dimensions.
        against: The variable on the horizontal axis of a scatter plot; same dimensions.
        x: The horizontal axis.
        y: The vertical axis of a heat map.
        lines: The first is shown by colour and marker, the rest by dashes and fill. In a ranking
            they are the rows.
        panels: With two, rows and columns.
        pooled: In words, the dimensions that a CDF has gathered along ``x``.
    """

    kind: Kind
    values: xr.DataArray
    half_width: xr.DataArray
    limits: tuple[xr.DataArray, xr.DataArray]
    ceiling: xr.DataArray | None
    ceiling_upper: xr.DataArray
    against: xr.DataArray | None
    x: str
    y: str | None
    lines: tuple[str, ...]
    panels: tuple[str, ...]
    pooled: tuple[str, ...]


def make_view(dataset: xr.Dataset, request: Request) -> View:
    """Take roles from the caller, then from the dataset's defaults, and choose the rest."""
    stored = source.stored_defaults(dataset)
    request = with_stored_kind(request, stored, list(dataset.dims))
    variables = source.variable_names(dataset)
    asked = {role: split_names(getattr(request, role)) for role in ROLES}
    named = [n.lower() for names in (*asked.values(), request.select or ()) for n in names]
    to_pool = [] if isinstance(request.cdf, bool) else split_names(request.cdf)
    metric = request.metric or next((n for n in to_pool if n.lower() in variables), None)
    to_pool = [name for name in to_pool if name.lower() not in variables]
    variable = source.find_metric(dataset, metric, stored.get("metric"), to_pool)
    metric, data = source.metric_data(dataset, variable, bool(request.cdf) or "trial" in named)
    data = data if data.dims else data.expand_dims(result=[""])
    data = source.without_clutter(data, [*named, ranked_dimension(request.rank) or ""])

    against = None
    if request.cdf or request.rank:
        # The study's roles were chosen for another kind of figure, unless it ranks too.
        lapsed = ROLES if request.rank and not stored.get("rank") else ("x", "heatmap")
        stored = stored | {role: [] for role in lapsed}
    elif (x := (asked["x"] or stored["x"] or [""])[0].lower()) in variables:
        against, request = variables[x], dataclasses.replace(request, x=None)
        if request.heatmap or not set(dataset[against].dims) <= set(data.dims):
            raise InputError(f"{metric} cannot be drawn against {against}; give a dimension as x.")
        data[against] = dataset[against].variable.set_dims(data[metric].sizes)

    known = {str(n).lower(): str(n) for n in (*data.dims, *data.coords) if data[n].ndim <= 1}

    def dimensions(names: Sequence[str]) -> list[str]:
        return [choose(f"dimension of {metric}", name, known) for name in names]

    given = {r: dimensions(asked[r]) for r in ROLES if getattr(request, r) is not None}
    select = request.select or {}
    fixed = dict(zip(dimensions(list(select)), select.values(), strict=True))
    if request.cdf:
        given["cdf"] = _pooled(data[metric], dimensions(to_pool), given)
    elif ranked := ranked_dimension(request.rank):
        given["x"] = dimensions([ranked])
    add_defaults(data, stored, known, given, fixed)
    for name, wanted in fixed.items():
        data = select_values(data, name, wanted)
    data = _make_dimensions(data, given)
    data = source.relabelled(
        data, stored["labels"] | {**(request.labels or {})}, bool(request.labels)
    )

    pooled = given.pop("cdf", [])
    words = tuple(name_and_units(data[name])[0] for name in pooled)
    if pooled:
        data = data.drop_vars([n for n, c in data.coords.items() if set(c.dims) & set(pooled)])
        data = data.stack({_SAMPLE: pooled}, create_index=False)
    elif against and (along := _traced(data[against], dataset[against].dims, given)):
        given["x"] = [along]
    elif against:
        data = data.expand_dims(_SAMPLE)
    if _SAMPLE in data.dims:
        given["x"] = [_SAMPLE]
    if request.rank:
        _place_set_ups(data[metric], given)
    data, x, y, lines, panels = _arrange(data, metric, given)

    kinds: dict[Kind, object] = {"cdf": pooled, "ranking": request.rank, "scatter": against}
    values, half_width = data[metric], data[f"{metric}_ci95"]
    lower = data.get(f"{metric}_lower", values - abs(half_width))
    upper = data.get(f"{metric}_upper", values + abs(half_width))
    return View(
        kind=next((kind for kind in kinds if kinds[kind]), "heatmap" if y else "curves"),
        values=values,
        half_width=half_width,
        limits=(lower, upper),
        ceiling=None if against else data.get(f"{metric}_perfect"),
        ceiling_upper=data.get(f"{metric}_perfect_upper", values * np.nan),
        against=data[against] if against else None,
        x=x,
        y=y,
        lines=tuple(lines),
        panels=tuple(panels),
        pooled=words,
    )


def _pooled(values: xr.DataArray, named: list[str], given: Mapping[str, list[str]]) -> list[str]:
    """The dimensions that one CDF gathers.

    Trials are always among them: user 3 of one drop has nothing to do with user 3 of the next, so
    a CDF of means over trials would be too narrow.
    """
    free = [str(d) for d in values.dims if not any(d in names for names in given.values())]
    usual = [*([] if named else own_dimensions(values)), "trial"]
    pooled = list(dict.fromkeys([*named, *(name for name in usual if name in free)]))
    pooled = pooled or [name for name in free if name not in values.coords]
    if not pooled:
        raise InputError(
            f"{values.name} has no trials to make a CDF of. Give the whole result or its variable "
            f"{values.name}_trials, or name the dimensions to pool: {', '.join(free)}."
        )
    return pooled


def _traced(
    against: xr.DataArray, its_dims: Sequence[object], given: Mapping[str, list[str]]
) -> str | None:
    """The one numeric dimension that the lines leave, along which a trade-off is then traced."""
    taken = [name for names in given.values() for name in names]
    rest = [str(dim) for dim, size in against.sizes.items() if size > 1 and dim not in taken]
    is_traced = "lines" in given and len(rest) == 1 and rest[0] in its_dims
    return rest[0] if is_traced and is_numeric(against[rest[0]]) else None


def _place_set_ups(values: xr.DataArray, given: dict[str, list[str]]) -> None:
    """A ranking has a row for each set-up, and a panel for each of a few SNRs."""
    taken = [name for names in given.values() for name in names]
    rest = [str(d) for d, size in values.sizes.items() if size > 1 and d not in taken]
    if "panels" not in given:
        has_few = "snr_db" in rest and len(rest) > 1 and values.sizes["snr_db"] <= _EASY_VARIANTS
        given["panels"] = ["snr_db"] if has_few else []
    given["lines"] = [*given.get("lines", []), *(d for d in rest if d not in given["panels"])]


def _arrange(
    data: xr.Dataset, metric: str, given: Mapping[str, list[str]]
) -> tuple[xr.Dataset, str, str | None, list[str], list[str]]:
    """The data that fits in one figure, with its x, y, lines and panels."""
    x, y, lines, panels = _assign(data[metric], given)
    for name in [n for n in panels if n not in (*given.get("panels", []), *METHOD_STYLES)]:
        if _is_constant(data, name):  # such as an option of an estimator that is not selected
            data = data.isel({name: 0}, drop=True)
            panels.remove(name)
    data = _fit(data, metric, panels, MAX_PANELS, given.get("panels", []), "panels")
    data = _fit(data, metric, lines, MAX_CURVES, given.get("lines", []), "curves")
    data = data.squeeze([d for d in data.dims if d not in (x, y, *lines, *panels)])
    if not np.isfinite(data[metric]).any():
        raise InputError(f"{metric} has no values here: these combinations were skipped.")
    return data, x, y, lines, panels


def is_numeric(coordinate: xr.DataArray) -> bool:
    """Whether the values can be placed on a number line, each at a place of its own."""
    values = coordinate.values
    finite = values.dtype.kind in "iuf" and bool(np.isfinite(values).all())
    return finite and coordinate.name != "seed" and len(np.unique(values)) == values.size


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
        own = name in own_dimensions(values) and sizes[name] > _EASY_VARIANTS
        usual = name not in METHOD_STYLES, sizes[name], name == "snr_db"
        return several, alone, name != "seed", own, numeric, *usual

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
        lines = [name for name in METHOD_STYLES if name in free and name != x][:1]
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
            stacklevel=6,
        )
        names.remove(name)
        data = data.isel({name: index})
    return data
