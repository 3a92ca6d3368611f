"""A study: which fields are fixed, which are axes, and how many trials to run."""

import dataclasses
import difflib
import itertools
import math
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

from jaxcsi.errors import InputError, choose, unknown_name
from jaxcsi.study import methods
from jaxcsi.study.fields import FIELDS, Point, checked, field_value, plain, standard_keys

METRICS = ("nmse", "rate", "scsi_error")
PLOT_KEYS = ("metric", "x", "lines", "panels", "heatmap", "select")
MAX_POINTS, MAX_PAIRS = 10**6, 10**8
_KINDS = ("estimator", "scsi")
_ALWAYS_AXES = {"estimator": ["trivial", "sa-bce", "sa-wbce"], "snr_db": [Point.snr_db]}
_SCALARS: dict[str, tuple[Any, Any, dict[str, float]]] = {
    "title": ("", str, {}),
    "trials": (16, int, {"ge": 1, "le": 10**7}),
    "trials_per_drop": (1, int, {"ge": 1, "le": 10**7}),
    "seed": (0, int, {"ge": 0, "le": 2**32 - 1}),
    "stop_ci95_db": (None, float | None, {"gt": 0}),
}
_KEYS = (*FIELDS, *_SCALARS, "metrics", "zip", "options", "only_with", "plot")


@dataclasses.dataclass(frozen=True)
class Choice:
    """One entry of ``estimator`` or ``scsi``: its fixed options, and the axis of each other."""

    kind: str
    instance: Any
    fixed: dict[str, Any]
    swept: dict[str, str]


class Study:
    """A checked, immutable description of a sweep.

    The keywords are the keys of a study file, which ``docs/studies.md`` lists. A list makes a
    field an axis: ``Study(estimator=["trivial", "sa-bce"], snr_db=[0, 15], trials=32)``.

    Raises:
        InputError: For an unknown key or a value that cannot be used.
    """

    title: str
    trials: int
    trials_per_drop: int
    seed: int
    stop_ci95_db: float | None
    metrics: tuple[str, ...]

    def __init__(self, /, **keywords: Any) -> None:
        given = standard_keys(keywords, "the study")
        for key in given:
            if key not in _KEYS and isinstance(given[key], Mapping) and not _is_typo(key):
                raise InputError(
                    f"unknown table [{key}]; fields stand at the top of a study, and a method's "
                    f"options in [options.{methods.label_of(key)}]."
                )
            if key not in _KEYS:
                raise unknown_name("key", key, _KEYS)
        for name, (default, kind, limits) in _SCALARS.items():
            setattr(self, name, checked(name, plain(given.get(name, default)), kind, **limits))
        asked = _as_list("metrics", given.get("metrics", "nmse"))
        known = {name: name for name in METRICS} | {"nmse_db": "nmse", "scsi_error_db": METRICS[2]}
        asked = [choose("metric", str(name), known) for name in asked]
        self.metrics = tuple(name for name in METRICS if name in asked)

        self._given = MappingProxyType(given)
        self._fixed: dict[str, Any] = {}
        self._axes: dict[str, list[Any]] = {}
        self._choices: dict[str, Choice] = {}
        self._read_fields(given)
        self._only_with = self._read_only_with(given.get("only_with", {}))
        self._dims = self._read_zip(plain(given.get("zip", [])))
        self._plot = standard_keys(given.get("plot", {}), "plot")
        self._check_plot()
        self._check_size()
        self._check_points()
        self._frozen = True

    def replace(self, /, **changes: Any) -> "Study":
        """A copy with some keys changed. Tables of ``options`` are merged, not replaced."""
        changes = standard_keys(changes, "the study")
        limits = {label: list(names) for label, names in self._only_with.items()}
        options = standard_keys(self._given.get("options", {}), "options", "-")
        for kind in set(_KINDS) & set(changes):
            # Settings of a method leave with it.
            kept = {methods.label_of(entry) for entry in _as_list(kind, changes[kind])}
            gone = {name for name, c in self._choices.items() if c.kind == kind} - kept
            options = {label: table for label, table in options.items() if label not in gone}
            limits = {
                k: [n for n in v if n not in gone] for k, v in limits.items() if k not in gone
            }
        for label, table in standard_keys(changes.get("options", {}), "options", "-").items():
            where = f"options.{label}"
            options[label] = standard_keys(options.get(label, {}), where)
            options[label] |= standard_keys(table, where)
        return Study(**{**self._given, "only_with": limits, **changes, "options": options})

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value, defaults included, as plain data that ``Study`` takes."""
        fields = {
            name: self._axes.get(name, self._fixed.get(name, field.default))
            for name, field in FIELDS.items()
        }
        options = {}
        for label, choice in self._choices.items():
            table = methods.options_of(choice.instance) | choice.fixed
            table |= {name: self._axes[axis] for name, axis in choice.swept.items()}
            options[label] = {"use": methods.reference_to(choice.instance)}
            options[label] |= {name: plain(value) for name, value in table.items()}
        return {
            **{name: getattr(self, name) for name in _SCALARS},
            "metrics": list(self.metrics),
            **{name: plain(value) for name, value in fields.items()},
            "zip": [list(axes) for axes in self._dims.values() if len(axes) > 1],
            "options": options,
            "only_with": {label: list(names) for label, names in self._only_with.items()},
            "plot": dict(self._plot),
        }

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_frozen"):
            raise AttributeError(f"a Study cannot change; use study.replace({name}=...).")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{key}={value!r}' for key, value in self._given.items())})"

    def _read_fields(self, given: Mapping[str, Any]) -> None:
        tables = standard_keys(given.get("options", {}), "options", "-")
        tables = {label: standard_keys(t, f"options.{label}") for label, t in tables.items()}
        values = _ALWAYS_AXES | {"scsi": Point.scsi} | {k: given[k] for k in given if k in FIELDS}
        entries = []
        for name in filter(values.__contains__, FIELDS):
            value = plain(values[name])
            is_axis = isinstance(value, list) or name in _ALWAYS_AXES
            if name == "ports":
                is_axis = is_axis and any(isinstance(item, list) for item in value)
            items = _as_list(name, value) if is_axis else [value]
            if name in _KINDS:
                entries += [(name, entry) for entry in items]
                items = [methods.label_of(entry) for entry in items]
            else:
                items = [field_value(name, item) for item in items]
            if is_axis:
                self._axes[name] = items
            else:
                self._fixed[name] = items[0]
        for kind, entry in entries:
            self._read_choice(kind, entry, tables.get(methods.label_of(entry), {}))
        for label in tables.keys() - self._choices.keys():
            raise unknown_name("estimator or source in options", label, self._choices)

    def _read_choice(self, kind: str, entry: Any, table: Mapping[str, Any]) -> None:
        label = methods.label_of(entry)
        if label in self._choices:
            raise InputError(
                f"{kind} lists {label} twice; name a variant in options, with use = '{label}'."
            )
        instance = methods.resolve(kind, table.get("use", entry))
        choice = self._choices[label] = Choice(kind, instance, {}, {})
        for name in (name for name in table if name != "use"):
            if name in _KEYS and name not in methods.options_of(instance):
                raise InputError(
                    f"'{name}' is a key of the study, not an option of {label}; move it above "
                    "the first table."
                )
            value = methods.option_values(label, instance, name, table[name])
            if not isinstance(value, list):
                choice.fixed[name] = value
                continue
            # Methods that sweep an option over the same values share its axis.
            taken = name in (*_KEYS, "trial", "drop") or self._axes.get(name, value) != value
            axis = f"{label}_{name}".replace("-", "_") if taken else name
            choice.swept[name], self._axes[axis] = axis, _as_list(f"{name} of {label}", value)

    def _read_only_with(self, table: Any) -> dict[str, tuple[str, ...]]:
        limits = {}
        estimators = dict.fromkeys(self._axes["estimator"])
        sources = {n: n for n, choice in self._choices.items() if choice.kind == "scsi"}
        for label, names in standard_keys(table, "only_with", "-").items():
            choose("estimator in only_with", label, estimators)
            labels = map(methods.label_of, _as_list(f"only_with.{label}", names))
            limits[label] = tuple(choose("source in only_with", n, sources) for n in labels)
        return limits

    def _read_zip(self, groups: Any) -> dict[str, tuple[str, ...]]:
        """Each dimension with its axes, the one that names it first."""
        if not isinstance(groups, list):
            raise InputError(f"zip is {groups!r}; give a list of axes, or a list of such lists.")
        if groups and not any(isinstance(group, list) for group in groups):
            groups = [groups]
        dims: dict[str, tuple[str, ...]] = {name: (name,) for name in self._axes}
        axes = {name: name for name in self._axes}
        for group in groups:
            names = [choose("axis in zip", str(name), axes) for name in _as_list("zip", group)]
            names.sort(key=lambda name: name not in _ALWAYS_AXES)
            if len(set(names)) < len(names) or any(dims.get(n) != (n,) for n in names):
                raise InputError("zip names an axis twice; put axes that go together in one list.")
            if set(_ALWAYS_AXES) <= set(names):
                raise InputError("zip cannot pair estimator with snr_db; both are dimensions.")
            if len({len(self._axes[name]) for name in names}) > 1:
                lengths = ", ".join(f"{name} has {len(self._axes[name])}" for name in names)
                raise InputError(f"zip needs axes with equally many values, but {lengths}.")
            for name in names[1:]:
                del dims[name]
            dims[names[0]] = tuple(names)
        for dim, names_ in dims.items():
            rows = list(zip(*(self._axes[name] for name in names_), strict=True))
            if len(set(map(repr, rows))) < len(rows):
                raise InputError(f"{dim} lists a value twice; remove one.")
        return dims

    def _check_plot(self) -> None:
        # A field that is no axis may be named, since --set can fix what the file sweeps.
        names = {name: name for name in (*FIELDS, *self._axes, *self._option_names())}
        for key, value in self._plot.items():
            if key not in PLOT_KEYS:
                raise unknown_name("key of plot", key, PLOT_KEYS)
            if key == "select":
                value = list(standard_keys(value, "plot.select"))
            for name in () if key == "metric" or value == [] else _as_list(f"plot.{key}", value):
                choose(f"dimension in plot.{key}", str(name), names)

    def _option_names(self) -> Iterator[str]:
        return (n for choice in self._choices.values() for n in methods.options_of(choice.instance))

    def _check_size(self) -> None:
        sizes = {dim: len(self._axes[dim]) for dim in self._dims}
        points, longest = math.prod(sizes.values()), max(sizes, key=sizes.__getitem__)
        if points > MAX_POINTS or points * self.trials > MAX_PAIRS:
            raise InputError(
                f"the study has {points:,} points of {self.trials:,} trials; the limits are "
                f"{MAX_POINTS:,} points and {MAX_PAIRS:,} pairs. Shrink trials or {longest}."
            )

    def _check_points(self) -> None:
        """Build every link, channel model and method, so that a mistake shows before the run."""
        cheap = {*_KINDS, "snr_db"}
        dims = [dim for dim, axes in self._dims.items() if set(axes) & (FIELDS.keys() - cheap)]
        for point, _ in Grid(self).points(dims):
            _ = point.link, point.model
        for label, choice in self._choices.items():
            dims = [d for d, axes in self._dims.items() if set(axes) & set(choice.swept.values())]
            for _, values in Grid(self).points(dims):
                Grid(self).method(label, values)


class Grid:
    """The engine's view of a study: its dimensions, and the point and methods at each place."""

    def __init__(self, study: Study) -> None:
        self.given, self.fixed, self.axes = study._given, study._fixed, study._axes
        self.dims, self.choices, self.only_with = study._dims, study._choices, study._only_with
        self._methods: dict[tuple[Any, ...], methods.Method] = {}

    def values(self, field: str) -> list[Any]:
        """All the values that a field takes."""
        return self.axes.get(field, [self.fixed.get(field, FIELDS[field].default)])

    def points(self, dims: list[str]) -> Iterator[tuple[Point, dict[str, Any]]]:
        """The points along ``dims`` in row-major order, each with the value of every axis.

        Other dimensions stay at their first value.
        """
        first = {name: values[0] for name, values in self.axes.items()}
        for place in itertools.product(*(range(len(self.axes[dim])) for dim in dims)):
            values = first | {
                name: self.axes[name][index]
                for dim, index in zip(dims, place, strict=True)
                for name in self.dims[dim]
            }
            yield Point(**self.fixed, **{k: v for k, v in values.items() if k in FIELDS}), values

    def method(self, label: str, values: Mapping[str, Any]) -> methods.Method | str:
        """The estimator or source ``label`` with its options at the axes' ``values``."""
        choice = self.choices[label]
        if isinstance(choice.instance, str):
            return choice.instance
        swept = {name: values[axis] for name, axis in choice.swept.items()}
        key = (label, repr(swept))
        if key not in self._methods:
            self._methods[key] = methods.configure(label, choice.instance, choice.fixed | swept)
        return self._methods[key]


def _is_typo(table: str) -> bool:
    return bool(difflib.get_close_matches(table, ("options", "only_with", "plot")))


def _as_list(name: str, value: Any) -> list[Any]:
    value = plain(value)
    if isinstance(value, list) and not value:
        raise InputError(f"{name} is an empty list; give at least one value.")
    return value if isinstance(value, list) else [value]
