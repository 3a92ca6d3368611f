"""A study as the engine sees it: its dimensions, and the point and the methods at each place."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxcsi.metrics.base import Metric
from jaxcsi.programs.method import Method
from jaxcsi.study.methods import configure
from jaxcsi.study.options import labels_of, written
from jaxcsi.trial.configuration import source_or_map
from jaxcsi.trial.fields import FIELDS, Point

# For each axis, the index of one of its values.
Place = Mapping[str, int]


class Choice(NamedTuple):
    """One entry of a field that chooses a plug-in.

    Attributes:
        fixed: The options that have one value.
        swept: The axis of each other option.
    """

    kind: str
    instance: Any
    fixed: dict[str, Any]
    swept: dict[str, str]


@dataclasses.dataclass
class Grid:
    """What a study fixes and what it sweeps.

    Attributes:
        given: The keys as the user gave them.
        axes: The values of each swept field or option.
        dims: Each dimension with its axes, the one that names it first.
        choices: The methods by label.
        only_with: For some estimators, the only sources to run them with.
    """

    given: Mapping[str, Any]
    metrics: list[Metric] = dataclasses.field(default_factory=list)
    fixed: dict[str, Any] = dataclasses.field(default_factory=dict)
    axes: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    choices: dict[str, Choice] = dataclasses.field(default_factory=dict)
    only_with: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    _methods: dict[tuple[object, ...], Method] = dataclasses.field(default_factory=dict)

    def values(self, field: str) -> list[Any]:
        """All the values that a field takes."""
        return self.axes.get(field, [self.fixed.get(field, FIELDS[field].default)])

    def labels(self, axis: str) -> list[Any]:
        """An axis's values as plain data."""
        return labels_of(self.axes[axis])

    def dims_with(self, axes: Sequence[str] | set[str]) -> list[str]:
        """The dimensions along which any of these axes changes."""
        return [dim for dim, names in self.dims.items() if set(names).intersection(axes)]

    def points(self, dims: Sequence[str]) -> Iterator[tuple[Point, Place]]:
        """The points along ``dims`` in row-major order. Other dimensions stay at their start."""
        start = dict.fromkeys(self.axes, 0)
        for indices in itertools.product(*(range(len(self.axes[dim])) for dim in dims)):
            place = start | {
                axis: index
                for dim, index in zip(dims, indices, strict=True)
                for axis in self.dims[dim]
            }
            swept = {axis: self.axes[axis][n] for axis, n in place.items() if axis in FIELDS}
            yield Point(**self.fixed, **swept), place

    def method(self, label: str, place: Place) -> Method:
        """The method ``label`` with the options that it has at ``place``."""
        choice = self.choices[label]
        key = (label, *(place[axis] for axis in choice.swept.values()))
        if key not in self._methods:
            swept = {name: self.axes[axis][place[axis]] for name, axis in choice.swept.items()}
            holds_objects = "<" in str(written([choice.fixed, swept]))
            suffix = f" as {key}" if holds_objects else ""
            self._methods[key] = configure(label, choice.instance, choice.fixed | swept, suffix)
        return self._methods[key]

    def detector(self, point: Point, place: Place) -> Method | None:
        """The detector at a point, unless it is the default."""
        choice = self.choices.get(point.detector)
        return self.method(point.detector, place) if choice and choice.kind == "detector" else None

    def source(self, point: Point, place: Place) -> Method:
        """What learns the database at a point: its SCSI source, or the user's map."""
        is_own = point.map in self.choices and self.choices[point.map].kind == "map"
        own_map = self.method(point.map, place) if is_own else None
        return source_or_map(self.method(point.scsi, place), own_map)

    def own_scenario(self, point: Point, place: Place) -> Method | None:
        """The user's channel model at a point, unless its scenario is built in."""
        return self.method(point.scenario, place) if point.scenario in self.choices else None
