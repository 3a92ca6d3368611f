"""A study: which fields are fixed, which are axes, and how many trials to run."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcsi._tracing import is_array
from jaxcsi.study import methods
from jaxcsi.study.grid import Grid
from jaxcsi.study.imports import files_run_once
from jaxcsi.study.options import options_of, written
from jaxcsi.study.reading import SCALARS, check_keys, read_grid, read_plot
from jaxcsi.study.values import as_list, checked, plain, standard_keys
from jaxcsi.trial.fields import FIELDS


class Study:
    """A checked, immutable description of a sweep.

    Args:
        **keywords: The keys of a study file, which docs/studies.md lists. A list makes a field
            an axis.

    Raises:
        InputError: For an unknown key or a value that cannot be used.

    Example:
        >>> study = Study(estimator=["trivial", "sa-bce"], snr_db=[0, 15], trials=32)
        >>> study.replace(trials=8).trials
        8
    """

    title: str
    trials: int
    trials_per_drop: int
    seed: int
    stop_ci95_db: float | None
    stop_block_errors: int | None
    metrics: tuple[str, ...]

    def __init__(self, /, **keywords: Any) -> None:
        given = standard_keys(keywords, "the study")
        check_keys(given)
        for name, key in SCALARS.items():
            value = plain(given.get(name, key.default))
            setattr(self, name, checked(name, value, key.kind, **key.limits))
        with files_run_once():
            self._grid = read_grid(given, self.trials)
        self.metrics = tuple(metric.name for metric in self._grid.metrics)
        self._plot = read_plot(given.get("plot", {}), self._grid)
        self._frozen = True

    def replace(self, /, **changes: Any) -> "Study":
        """A copy with some keys changed.

        Args:
            **changes: The keys to set. Tables of ``options`` are merged, not replaced.

        Returns:
            The new study, checked like any other.
        """
        changes, grid = standard_keys(changes, "the study"), self._grid
        limits = {label: list(names) for label, names in grid.only_with.items()}
        options = standard_keys(grid.given.get("options", {}), "options", "-")
        for kind in methods.KINDS.keys() & changes.keys():
            # Settings of a method leave with it.
            kept = {methods.label_of(entry) for entry in as_list(kind, changes[kind])}
            gone = {name for name, choice in grid.choices.items() if choice.kind == kind} - kept
            options = {label: table for label, table in options.items() if label not in gone}
            limits = {
                k: [n for n in v if n not in gone] for k, v in limits.items() if k not in gone
            }
        for label, table in standard_keys(changes.get("options", {}), "options", "-").items():
            where = f"options.{label}"
            options[label] = standard_keys(options.get(label, {}), where)
            options[label] |= standard_keys(table, where)
        return Study(**{**grid.given, "only_with": limits, **changes, "options": options})

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value, defaults included, as data that ``Study`` takes."""
        return _table(self, lambda method, value: _with_lists(value))

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_frozen"):
            raise AttributeError(f"a Study cannot change; use study.replace({name}=...).")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and written(self.to_dict()) == written(other.to_dict())

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{k}={v!r}' for k, v in self._grid.given.items())})"


def grid_of(study: Study) -> Grid:
    """The engine's view of a study."""
    return study._grid


def as_json(study: Study) -> str:
    """The study as a result stores it, with a user's weights as their digest."""

    def stored(method: object, value: Any) -> Any:
        return written(_with_lists(value) if methods.is_built_in(method) else value)

    return json.dumps(_table(study, stored), default=repr)


def _table(study: Study, write_option: Callable[[object, Any], Any]) -> dict[str, Any]:
    grid, options = grid_of(study), {}
    for label, choice in grid.choices.items():
        table: dict[str, Any] = {"use": methods.reference_to(choice.instance)}
        for name, value in (options_of(choice.instance) | choice.fixed).items():
            table[name] = write_option(choice.instance, value)
        for name, axis in choice.swept.items():
            table[name] = [write_option(choice.instance, v) for v in grid.axes[axis]]
        options[label] = table
    return {
        **{name: getattr(study, name) for name in SCALARS},
        "metrics": [methods.reference_to(metric) for metric in grid.metrics],
        **{name: plain(grid.axes.get(name, grid.values(name)[0])) for name in FIELDS},
        "zip": [list(axes) for axes in grid.dims.values() if len(axes) > 1],
        "options": options,
        "only_with": {label: list(names) for label, names in grid.only_with.items()},
        "plot": dict(study._plot),
    }


def _with_lists(value: Any) -> Any:
    """Vectors and tuples as the lists of a study file; other weights stay as they are."""
    if is_array(value) and np.ndim(value) <= 1 and np.isrealobj(value):
        return np.asarray(value).tolist()
    return [_with_lists(item) for item in value] if isinstance(value, list | tuple) else value
