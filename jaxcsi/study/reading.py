"""From the keys that a user wrote to a checked grid."""

import difflib
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcsi.errors import InputError, InputWarning, choose, unknown_name
from jaxcsi.metrics import METRICS
from jaxcsi.metrics.base import Metric
from jaxcsi.pusch.mcs import scheme
from jaxcsi.study import methods
from jaxcsi.study.grid import Choice, Grid
from jaxcsi.study.options import option_values, options_of, written
from jaxcsi.study.plan import check_names, check_size
from jaxcsi.study.powers import check_path_loss, with_user_snr
from jaxcsi.study.values import as_list, field_value, plain, standard_keys
from jaxcsi.trial.fields import FIELDS, Point, Stage, fields_of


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
PLOT_KEYS = ("metric", "x", "lines", "panels", "heatmap", "select", "cdf", "rank", "labels", "size")
_ALWAYS_AXES = {"estimator": ["trivial", "sa-bce", "sa-wbce"], "snr_db": [Point.snr_db]}
_KEYS = (*FIELDS, *SCALARS, "metrics", "zip", "options", "only_with", "plot")
_RESERVED = (*_KEYS, "trial", "drop")


def check_keys(given: Mapping[str, Any]) -> None:
    """Refuse a key that a study does not have."""
    unknown = [key for key in given if key not in _KEYS]
    if unknown:
        key = unknown[0]
        is_typo = difflib.get_close_matches(key, ("options", "only_with", "plot"))
        if isinstance(given[key], Mapping) and not is_typo:
            raise InputError(
                f"unknown table [{key}]; fields stand at the top of a study, and a method's "
                f"options in [options.{methods.label_of(key)}]."
            )
        raise unknown_name("key", key, _KEYS)


def read_grid(given: Mapping[str, Any], trials: int) -> Grid:
    """The grid of a study. Every link and method is built, so that mistakes show before a run."""
    grid = Grid(given, read_metrics(given.get("metrics", "nmse")))
    _read_fields(grid)
    grid.metrics = with_user_snr(grid)
    grid.only_with = _read_only_with(grid, given.get("only_with", {}))
    grid.dims = _read_zip(grid, plain(given.get("zip", [])))
    check_size({dim: len(grid.axes[dim]) for dim in grid.dims}, trials)
    check_names(grid.metrics, {*_RESERVED, *grid.axes})
    _warn_of_unused_fields(grid)
    if given.get("stop_block_errors") is not None and METRICS["bler"] not in grid.metrics:
        raise InputError(
            "stop_block_errors counts the errors of the metric bler; add it to metrics."
        )
    if given.get("stop_ci95_db") is not None and all(m.units != "dB" for m in grid.metrics):
        message = "stop_ci95_db has no effect, since no metric is in dB; use stop_block_errors."
        warnings.warn(message, InputWarning, stacklevel=3)
    for point, _ in grid.points(grid.dims_with(FIELDS.keys() - {"estimator", "scsi", "snr_db"})):
        check_point(point, has_own_scenario=point.scenario in grid.choices)
    for label, choice in grid.choices.items():
        for _, place in grid.points(grid.dims_with(set(choice.swept.values()))):
            grid.method(label, place)
    return grid


def check_point(point: Point, has_own_scenario: bool) -> None:
    """Refuse values that cannot go together."""
    point.layout(point.link.dmrs)
    scheme(point.mcs, point.mcs_table)
    if point.map_soundings is None and (point.area_m is not None or point.map != Point.map):
        raise InputError(
            f"{'area_m' if point.map == Point.map else f'the map {point.map}'} needs map_soundings,"
            " the number of soundings in the whole area, and generated channels need area_m too."
        )
    if not has_own_scenario:
        _ = point.model
        check_path_loss(point)
        return
    if isinstance(point.stale_share, float) and point.stale_share > 0:
        raise InputError(
            f"stale_share replaces clusters, which {point.scenario} does not have; remove it."
        )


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


def read_metrics(entries: Any) -> list[Metric]:
    """The built-in metrics in their usual order, and then the user's."""
    asked: dict[str, Metric] = {}
    for metric in map(methods.resolve_metric, as_list("metrics", entries)):
        if asked.setdefault(metric.name, metric) != metric:
            raise InputError(f"two metrics are called {metric.name}; rename one.")
    return [asked[name] for name in dict.fromkeys([*METRICS, *asked]) if name in asked]


def _read_fields(grid: Grid) -> None:
    tables = methods.option_tables(grid.given.get("options", {}))
    defaults = {name: FIELDS[name].default for name, kind in methods.KINDS.items() if kind.built_in}
    values = defaults | _ALWAYS_AXES | dict(grid.given)
    chosen: list[tuple[str, Any]] = []

    def read(name: str, item: Any) -> Any:
        if not methods.is_method(name, item, tables):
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
    unused = [label for label in tables if label not in grid.choices]
    if unused:
        raise unknown_name("estimator or source in options", unused[0], grid.choices)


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


def _warn_of_unused_fields(grid: Grid) -> None:
    own = [label for label in grid.values("scenario") if label in grid.choices]
    of_model = [
        name for name in fields_of(Stage.SCENE) if name not in ("scenario", "element_spacing")
    ]
    unused = [name for name in of_model if grid.values(name) != [FIELDS[name].default]]
    if unused and own == grid.values("scenario"):
        message = f"{' and '.join(unused)}: no effect on {own[0]}, only on built-in scenarios."
        warnings.warn(message, InputWarning, stacklevel=4)
