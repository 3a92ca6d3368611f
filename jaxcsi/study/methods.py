"""Methods: the estimators, SCSI sources, scenarios and metrics of a study, built in or a user's."""

import dataclasses
import inspect
import json
import typing
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxcsi.errors import InputError, choose, unknown_name
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.base import DatabaseUse
from jaxcsi.metrics import METRICS
from jaxcsi.metrics.base import Metric, metric
from jaxcsi.programs.method import Method, method_of
from jaxcsi.receiver.detectors import DETECTORS
from jaxcsi.scsi import SOURCES
from jaxcsi.study.imports import import_path_of, load_reference
from jaxcsi.study.options import option_values, options_of, written
from jaxcsi.study.values import standard_keys
from jaxcsi.trial.configuration import IDEAL, NONE


class Kind(NamedTuple):
    """A kind of plug-in.

    Attributes:
        built_in: The classes that come with jaxcsi, and words that stand for no class, by name.
            Where there are none, the built-in choices are plain values of the field.
        steps: The methods that a user's class must have.
        plain: Built-in names that stay plain values, so that a user's method may have that label.
    """

    built_in: Mapping[str, Any]
    steps: tuple[str, ...]
    plain: tuple[str, ...] = ()


# By the field that chooses the plug-in.
KINDS = {
    "estimator": Kind(ESTIMATORS, ("prepare", "apply")),
    "scsi": Kind({**SOURCES, IDEAL: IDEAL, NONE: NONE}, ("__call__",)),
    "scenario": Kind({}, ("__call__",)),
    "map": Kind({}, ("build", "look_up")),
    "detector": Kind(DETECTORS, ("__call__",), plain=("mmse",)),
}


def is_method(field: str, entry: Any, tables: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether the ``entry`` of a field is a method, given the tables of options by label."""
    if field not in KINDS or (isinstance(entry, str) and entry in KINDS[field].plain):
        return False
    if KINDS[field].built_in:
        return True
    if not isinstance(entry, str | int | float | list | dict | None):
        return True
    return ":" in str(entry) or "use" in tables.get(label_of(str(entry)), {})


def option_tables(options: Any) -> dict[str, dict[str, Any]]:
    """The key ``options`` with its labels and names in their standard form."""
    tables = standard_keys(options, "options", "-")
    return {label: standard_keys(table, f"options.{label}") for label, table in tables.items()}


def label_of(entry: Any) -> str:
    """The name under which a name, import path, class or instance appears in results."""
    if not isinstance(entry, str):
        named = entry if isinstance(entry, type) or inspect.isfunction(entry) else type(entry)
        entry = _built_in_name(named) or named.__name__
    return entry.rpartition(":")[2].strip().lower().replace("_", "-").replace(" ", "-")


def resolve(kind: str, entry: Any) -> Any:
    """The instance that ``entry`` stands for, as a plug-in of this kind."""
    known = KINDS[kind].built_in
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
    for step in KINDS[kind].steps:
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
        if is_built_in(instance):
            return instance.name
        instance = instance.function
    named = instance if inspect.isfunction(instance) else type(instance)
    return _built_in_name(named) or import_path_of(named)


def is_built_in(instance: object) -> bool:
    """Whether a method comes with jaxcsi."""
    if isinstance(instance, Metric):
        return METRICS.get(instance.name) is instance
    return _built_in_name(type(instance)) is not None


def configure(label: str, instance: Any, options: Mapping[str, Any], place: str = "") -> Method:
    """``instance`` with ``options`` set.

    Args:
        place: What tells it from other settings of the same method that are written alike.
    """
    instance = _with_options(label, instance, options)
    values = {name: written(value) for name, value in options_of(instance).items()}
    # Defaults are left out, so that a new option does not rename what users have stored.
    for field in dataclasses.fields(instance) if values else ():
        if field.name in values and values[field.name] == written(field.default):
            del values[field.name]
    built_in = _built_in_name(type(instance))
    name = f"{built_in or f'own {label}'} {json.dumps(values, sort_keys=True)}{place}"
    return method_of(name, label, instance)


def with_one_value_each(label: str, instance: Any, table: Mapping[str, Any]) -> Any:
    """``instance`` with the options of ``table``, none of which may be an axis. Tracers pass."""
    values = {}
    for name, given in table.items():
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))
        is_known = name in options_of(instance)
        values[name] = (
            given if is_traced and is_known else option_values(label, instance, name, given)
        )
        if isinstance(values[name], list) and not is_traced:
            raise InputError(f"{name} of {label} is {given}; give one value.")
    return _with_options(label, instance, values)


def metric_method(metric: Metric) -> Method:
    """A metric as a method. Its numbers are always part of the program."""
    return Method(metric.name, metric.name, metric, is_constant=True)


def _with_options(label: str, instance: Any, options: Mapping[str, Any]) -> Any:
    try:
        return dataclasses.replace(instance, **options) if options else instance
    except InputError as error:
        raise InputError(f"options of {label}: {error}") from None


def _built_in_name(cls: object) -> str | None:
    named = (pair for kind in KINDS.values() for pair in kind.built_in.items())
    return next((name for name, known in named if known is cls), None)
