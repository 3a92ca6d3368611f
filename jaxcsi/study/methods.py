"""Methods: the estimators, SCSI sources, scenarios and metrics of a study, built in or a user's."""

import dataclasses
import functools
import inspect
import json
import numbers
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Final

import jax

from jaxcsi._tracing import is_array
from jaxcsi.errors import InputError, choose, unknown_name
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.base import DatabaseUse
from jaxcsi.metrics import METRICS
from jaxcsi.metrics.base import Metric, metric
from jaxcsi.scsi import SOURCES
from jaxcsi.study.imports import import_path_of, load_reference
from jaxcsi.study.options import options_of, written

IDEAL: Final = "ideal"
NONE: Final = "none"
_BUILT_IN: Mapping[str, Mapping[str, Any]] = {
    "estimator": ESTIMATORS,
    "scsi": {**SOURCES, IDEAL: IDEAL, NONE: NONE},
    "scenario": {},  # the built-in ones are values of a field, and have no options
}


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Method:
    """A method with all its options set. As a pytree, its leaves are those of its instance.

    Attributes:
        name: Its built-in name or its label, and its options. It tells the methods of one study
            apart, and says nothing of their code.
        label: What the result calls it.
        is_constant: Whether its numbers are part of the program, and no leaves.
    """

    name: str
    label: str = dataclasses.field(compare=False)
    instance: Any = dataclasses.field(compare=False, repr=False)
    is_constant: bool = dataclasses.field(default=False, repr=False)

    @property
    def database(self) -> DatabaseUse:
        """Which SCSI an estimator gets; without a word from it, whatever the study has."""
        return getattr(self.instance, "database", "optional")

    @functools.cached_property
    def trains(self) -> bool:
        """Whether an estimator learns from trials before it is scored."""
        try:
            inspect.signature(self.instance.fit).bind("trials")
        except (AttributeError, TypeError, ValueError):
            return False  # it has no fit, or one that is meant for something else
        return getattr(self.instance, "is_trained", False) is not True

    def as_constant(self) -> "Method":
        """The same method, for code that cannot work with traced options."""
        return dataclasses.replace(self, is_constant=True)

    def tree_flatten(self) -> tuple[tuple[Any, ...], "Method | str"]:
        # The label stands for the name, so that all values of a traced option share one trace.
        return ((), self) if self.is_constant else ((self.instance,), self.label)

    @classmethod
    def tree_unflatten(cls, static: "Method | str", children: Iterable[Any]) -> "Method":
        return static if isinstance(static, Method) else cls(static, static, next(iter(children)))


def method_of(name: str, label: str, instance: object) -> Method:
    """A method whose instance is traced if it is a pytree of numbers, and else constant."""
    leaves = jax.tree.leaves(instance)
    numeric = all(is_array(leaf) or isinstance(leaf, numbers.Number) for leaf in leaves)
    return Method(name, label, instance, is_constant=not numeric)


def label_of(entry: Any) -> str:
    """The name under which a name, import path, class or instance appears in results."""
    if not isinstance(entry, str):
        named = entry if isinstance(entry, type) or inspect.isfunction(entry) else type(entry)
        entry = _built_in_name(named) or named.__name__
    return entry.rpartition(":")[2].strip().lower().replace("_", "-").replace(" ", "-")


def resolve(kind: str, entry: Any) -> Any:
    """The instance that ``entry`` stands for, as an ``estimator``, ``scsi`` or ``scenario``."""
    known = _BUILT_IN[kind]
    if isinstance(entry, str) and ":" in entry:
        entry = load_reference(entry)
    elif isinstance(entry, str | int | float | list | dict):
        if label_of(str(entry)) not in known:
            raise unknown_name(kind, str(entry), known)
        entry = known[label_of(str(entry))]
        if isinstance(entry, str):
            return entry
    try:
        instance = entry() if isinstance(entry, type) else entry
    except TypeError as error:
        raise InputError(f"{kind} {label_of(entry)}: {error}; give each a default.") from None
    for step in ("prepare", "apply") if kind == "estimator" else ("__call__",):
        if not callable(getattr(instance, step, None)):
            raise InputError(f"{kind} {label_of(entry)} has no method {step}; add one.")
    if getattr(instance, "database", "optional") not in typing.get_args(DatabaseUse):
        raise unknown_name("database use", str(instance.database), typing.get_args(DatabaseUse))
    return instance


def resolve_metric(entry: Any) -> Metric:
    """The metric that a name, an import path or a function stands for."""
    built_in = {name: known for known in METRICS.values() for name in (known.name, known.variable)}
    if isinstance(entry, str) and ":" in entry:
        entry = load_reference(entry)
    if not callable(entry):
        return choose("metric", str(entry), built_in)
    own = entry if isinstance(entry, Metric) else metric(entry)
    if built_in.get(own.name, own) is not own:
        raise InputError(f"{own.name} is the name of a built-in metric; give yours another.")
    return own


def reference_to(instance: Any) -> str:
    """The built-in name or the import path of a method."""
    if isinstance(instance, str):
        return instance
    if isinstance(instance, Metric):
        if METRICS.get(instance.name) is instance:
            return instance.name
        instance = instance.function
    named = instance if inspect.isfunction(instance) else type(instance)
    return _built_in_name(named) or import_path_of(named)


def is_built_in(instance: object) -> bool:
    """Whether an estimator or source comes with jaxcsi."""
    return _built_in_name(type(instance)) is not None


def configure(label: str, instance: Any, options: Mapping[str, Any], place: str = "") -> Method:
    """``instance`` with ``options`` set.

    Args:
        place: What tells it from other settings of the same method that are written alike.
    """
    try:
        instance = dataclasses.replace(instance, **options) if options else instance
    except InputError as error:
        raise InputError(f"options of {label}: {error}") from None
    values = {name: written(value) for name, value in options_of(instance).items()}
    # Defaults are left out, so that a new option does not rename what users have stored.
    for field in dataclasses.fields(instance) if values else ():
        if field.name in values and values[field.name] == written(field.default):
            del values[field.name]
    built_in = _built_in_name(type(instance))
    name = f"{built_in or f'own {label}'} {json.dumps(values, sort_keys=True)}{place}"
    return method_of(name, label, instance)


def _built_in_name(cls: object) -> str | None:
    return next((name for name, known in (ESTIMATORS | SOURCES).items() if known is cls), None)
