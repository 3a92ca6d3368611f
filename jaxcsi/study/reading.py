"""From the keys that a user wrote to a checked grid."""

import difflib
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcsi.errors import InputError, InputWarning, choose, unknown_name
from jaxcsi.metrics import METRICS
from jaxcsi.metrics.base import Metric
from jaxcsi.pusch.mcs import scheme
from jaxcsi.study import methods
from jaxcsi.study.fields import (
    ANTENNA_FIELDS,
    FIELDS,
    MAX_POINTS,
    MODEL_FIELDS,
    Point,
    as_list,
    field_value,
    plain,
    standard_keys,
)
from jaxcsi.study.grid import Choice, Grid
from jaxcsi.study.options import option_values, options_of, written


class Key(NamedTuple):
    """A key that holds one value for the whole study, within pydantic's ``limits``."""

    default: object
    kind: object
    limits: Mapping[str, float] = {}


SCALARS = {
    "title": Key("", str),
    "trials": Key(16, int, {"ge": 1, "le": 10**7}),
    "trials_per_drop": Key(1, int, {"ge": 1, "le": 10**7}),
    "seed": Key(0, int, {"ge": 0, "le": 2**32 - 1}),
    "stop_ci95_db": Key(None, float | None, {"gt": 0}),
    "stop_block_errors": Key(None, int | None, {"ge": 1}),
}
METHOD_KINDS = ("estimator", "scsi", "scenario")
PLOT_KEYS = ("metric", "x", "lines", "panels", "heatmap", "select", "cdf", "rank", "labels", "size")
# Pairs of a point and a trial: their values alone take a few gigabytes.
MAX_PAIRS = 10**8
_ALWAYS_AXES = {"estimator": ["trivial", "sa-bce", "sa-wbce"], "snr_db": [Point.snr_db]}
_KEYS = (*FIELDS, *SCALARS, "metrics", "zip", "options", "only_with", "plot")
_RESERVED = (*_KEYS, "trial", "drop")
_VARIABLE_ENDINGS = ("", "_ci95", "_nonfinite", "_trials", "_lower", "_upper", "_peak")


def check_keys(given: Mapping[str, Any]) -> None:
    """Refuse a key that a study does not have."""
    for key in (key for key in given if key not in _KEYS):
        is_typo = difflib.get_close_matches(key, ("options", "only_with", "plot"))
        if isinstance(given[key], Mapping) and not is_typo:
            raise InputError(
                f"unknown table [{key}]; fields stand at the top of a study, and a method's "
                f"options in [options.{methods.label_of(key)}]."
            )
        raise unknown_name("key", key, _KEYS)


def read_grid(given: Mapping[str, Any], trials: int) -> Grid:
    """The grid of a study. Every link and method is built, so that mistakes show before a run."""
    grid = Grid(given, _read_metrics(given.get("metrics", "nmse")))
    _read_fields(grid)
    grid.only_with = _read_only_with(grid, given.get("only_with", {}))
    grid.dims = _read_zip(grid, plain(given.get("zip", [])))
    _check_size(grid, trials)
    _check_metric_names(grid)
    _check_own_scenarios(grid)
    if given.get("stop_block_errors") is not None and METRICS["bler"] not in grid.metrics:
        raise InputError(
            "stop_block_errors counts the errors of the metric bler; add it to metrics."
        )
    for point, _ in grid.points(grid.dims_with(FIELDS.keys() - {"estimator", "scsi", "snr_db"})):
        _ = point.layout(point.link.dmrs), point.scenario in grid.choices or point.model
        scheme(point.mcs, point.mcs_table)
    for label, choice in grid.choices.items():
        for _, place in grid.points(grid.dims_with(set(choice.swept.values()))):
            grid.method(label, place)
    return grid


def read_plot(table: Any, grid: Grid) -> dict[str, Any]:
    """The checked ``[plot]`` table."""
    plot = standard_keys(table, "plot")
    # A field that is no axis may be named, since --set can fix what the file sweeps.
    options = [name for choice in grid.choices.values() for name in options_of(choice.instance)]
    own_dims = [dim for metric in (*METRICS.values(), *grid.metrics) for dim in metric.dims]
    names = {name: name for name in (*FIELDS, *grid.axes, *options, *own_dims)}
    names["trial"] = "trial"
    metrics = {name.lower(): name for m in grid.metrics for name in (m.name, m.variable)}
    for key, value in plot.items():
        if key not in PLOT_KEYS:
            raise unknown_name("key of plot", key, PLOT_KEYS)
        if key == "select":
            value = list(standard_keys(value, "plot.select"))
        if key == "labels" and not isinstance(value, Mapping):
            raise InputError('plot.labels is a table, such as { sa-bce = "With a database" }.')
        is_switch = key in ("cdf", "rank") and isinstance(value, bool)
        if key in ("metric", "labels", "size") or is_switch or value == []:
            continue
        known = names | (metrics if key in ("x", "cdf") else {})
        for name in as_list(f"plot.{key}", value):
            choose(f"dimension in plot.{key}", str(name), known)
    return plot


def _read_metrics(entries: Any) -> list[Metric]:
    """The built-in metrics in their usual order, and then the user's."""
    asked: dict[str, Metric] = {}
    for metric in map(methods.resolve_metric, as_list("metrics", entries)):
        if asked.setdefault(metric.name, metric) != metric:
            raise InputError(f"two metrics are called {metric.name}; rename one.")
    return [asked[name] for name in dict.fromkeys([*METRICS, *asked]) if name in asked]


def _read_fields(grid: Grid) -> None:
    tables = standard_keys(grid.given.get("options", {}), "options", "-")
    tables = {label: standard_keys(table, f"options.{label}") for label, table in tables.items()}
    values = _ALWAYS_AXES | {"scsi": Point.scsi} | dict(grid.given)
    chosen: list[tuple[str, Any]] = []

    def read(name: str, item: Any) -> Any:
        if name not in METHOD_KINDS or (name == "scenario" and _is_built_in(item, tables)):
            return field_value(name, item)
        chosen.append((name, item))
        return methods.label_of(item)

    for name in (name for name in FIELDS if name in values):
        value = plain(values[name])
        is_axis = isinstance(value, list) or name in _ALWAYS_AXES
        if name == "ports":
            is_axis = is_axis and any(isinstance(item, list) for item in value)
        if is_axis:
            grid.axes[name] = [read(name, item) for item in as_list(name, value)]
        else:
            grid.fixed[name] = read(name, value)
    for kind, entry in chosen:
        _read_choice(grid, kind, entry, tables.get(methods.label_of(entry), {}))
    for label in tables.keys() - grid.choices.keys():
        raise unknown_name("estimator or source in options", label, grid.choices)


def _is_built_in(scenario: Any, tables: Mapping[str, Mapping[str, Any]]) -> bool:
    is_code = callable(scenario) or ":" in str(scenario)
    return not is_code and "use" not in tables.get(methods.label_of(str(scenario)), {})


def _read_choice(grid: Grid, kind: str, entry: Any, table: Mapping[str, Any]) -> None:
    label = methods.label_of(entry)
    if label in grid.choices:
        raise InputError(
            f"{kind} lists {label} twice; name a variant in options, with use = '{label}'."
        )
    instance = methods.resolve(kind, table.get("use", entry))
    choice = grid.choices[label] = Choice(kind, instance, {}, {})
    for name in (name for name in table if name != "use"):
        if name in _KEYS and name not in options_of(instance):
            raise InputError(
                f"'{name}' is a key of the study, not an option of {label}; move it above "
                "the first table."
            )
        value = option_values(label, instance, name, table[name])
        if not isinstance(value, list):
            choice.fixed[name] = value
            continue
        if not value:
            raise InputError(f"{name} of {label} is an empty list; give at least one value.")
        # Methods that sweep an option over the same values share its axis.
        is_taken = name in _RESERVED or not _same_values(grid.axes.get(name, value), value)
        axis = f"{label}_{name}".replace("-", "_") if is_taken else name
        choice.swept[name], grid.axes[axis] = axis, value


def _same_values(first: list[Any], second: list[Any]) -> bool:
    if "<" in str(written(first)):
        return list(map(id, first)) == list(map(id, second))
    return bool(written(first) == written(second))


def _read_only_with(grid: Grid, table: Any) -> dict[str, tuple[str, ...]]:
    limits = {}
    estimators = dict.fromkeys(grid.axes["estimator"])
    sources = {label: label for label, choice in grid.choices.items() if choice.kind == "scsi"}
    for label, names in standard_keys(table, "only_with", "-").items():
        choose("estimator in only_with", label, estimators)
        labels = map(methods.label_of, as_list(f"only_with.{label}", names))
        limits[label] = tuple(choose("source in only_with", name, sources) for name in labels)
    return limits


def _read_zip(grid: Grid, groups: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(groups, list):
        raise InputError(f"zip is {groups!r}; give a list of axes, or a list of such lists.")
    if groups and not any(isinstance(group, list) for group in groups):
        groups = [groups]
    dims: dict[str, tuple[str, ...]] = {name: (name,) for name in grid.axes}
    axes = {name: name for name in grid.axes}
    for group in groups:
        names = [choose("axis in zip", str(name), axes) for name in as_list("zip", group)]
        names.sort(key=lambda name: name not in _ALWAYS_AXES)
        if len(set(names)) < len(names) or any(dims.get(n) != (n,) for n in names):
            raise InputError("zip names an axis twice; put axes that go together in one list.")
        if set(_ALWAYS_AXES) <= set(names):
            raise InputError("zip cannot pair estimator with snr_db; both are dimensions.")
        if len({len(grid.axes[name]) for name in names}) > 1:
            lengths = ", ".join(f"{name} has {len(grid.axes[name])}" for name in names)
            raise InputError(f"zip needs axes with equally many values, but {lengths}.")
        for name in names[1:]:
            del dims[name]
        dims[names[0]] = tuple(names)
    for dim, zipped in dims.items():
        rows = list(zip(*map(grid.labels, zipped), strict=True))
        if len(set(map(repr, rows))) < len(rows):
            raise InputError(f"{dim} lists a value twice; remove one.")
    return dims


def _check_size(grid: Grid, trials: int) -> None:
    sizes = {dim: len(grid.axes[dim]) for dim in grid.dims}
    points, longest = math.prod(sizes.values()), max(sizes, key=sizes.__getitem__)
    if points > MAX_POINTS or points * trials > MAX_PAIRS:
        raise InputError(
            f"the study has {points:,} points of {trials:,} trials; the limits are "
            f"{MAX_POINTS:,} points and {MAX_PAIRS:,} pairs. Shrink trials or {longest}."
        )


def _check_metric_names(grid: Grid) -> None:
    """Variables, dimensions and coordinates share the names of one dataset."""
    taken = {*_RESERVED, *grid.axes}
    own_dims = [dim for metric in grid.metrics for dim in metric.dims]
    names = [*dict.fromkeys(own_dims)]
    for metric in grid.metrics:
        stems = [metric.variable, *[f"{metric.variable}_perfect"] * metric.has_perfect]
        names += [stem + ending for stem in stems for ending in _VARIABLE_ENDINGS]
    for name in names:
        if name in taken:
            raise InputError(
                f"a metric uses the name '{name}', which the result needs for something else; "
                "rename the metric or its dimension."
            )
        taken.add(name)


def _check_own_scenarios(grid: Grid) -> None:
    own = [label for label in grid.values("scenario") if label in grid.choices]
    if own and any(grid.values("stale_share")):
        raise InputError(f"stale_share replaces clusters, which {own[0]} does not have; remove it.")
    for name in ANTENNA_FIELDS:
        if own and 2 in grid.values(name):
            raise InputError(
                f"{name} is 2, but the paths of {own[0]} have no polarisation; use a built-in "
                "scenario, or evaluate your channels as a ChannelSet."
            )
    unused = [name for name in MODEL_FIELDS[1:] if grid.values(name) != [FIELDS[name].default]]
    if unused and own == grid.values("scenario"):
        message = f"{' and '.join(unused)}: no effect on {own[0]}, only on built-in scenarios."
        warnings.warn(message, InputWarning, stacklevel=4)
