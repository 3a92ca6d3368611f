"""One point of a study, as a pytree whose floats are traced."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcsi.errors import InputError, unknown_name
from jaxcsi.link import Link
from jaxcsi.metrics.base import Metric
from jaxcsi.programs.method import Method, method_of
from jaxcsi.study import methods
from jaxcsi.study.imports import files_run_once
from jaxcsi.study.reading import SCALARS, check_keys, check_point, read_metrics
from jaxcsi.study.values import checked, field_value, plain, standard_keys
from jaxcsi.trial.fields import FIELDS, Point

_SCALARS = ("seed", "trials_per_drop")
# The one float that is no leaf, since the link that holds it is static.
_STATIC_FLOAT = "subcarrier_spacing_khz"


class _Fixed(NamedTuple):
    """What shapes the program. In ``point``, the fields that are leaves are at their defaults."""

    point: Point
    metrics: tuple[Metric, ...]
    seed: int
    trials_per_drop: int


@jax.tree_util.register_pytree_node_class
class Setup:
    """What :func:`simulate` and the stages take: one point of a study.

    It is a pytree. Its leaves are the floats, the methods' float options and their weights, so
    ``jit``, ``vmap`` and ``grad`` go through those. Each key can be read as an attribute.

    Args:
        **keys: A study's fields with one value each, and its ``metrics``, ``options``, ``seed``
            and ``trials_per_drop``. The default estimator is ``"sa-bce"``.

    Raises:
        InputError: For an unknown key, a list of values, or a value that cannot be used.

    Example:
        >>> setup = Setup(estimator="trivial", array="2x4", num_prb=4)
        >>> setup.replace(snr_db=5).snr_db, setup.link.channel_shape
        (5.0, (24, 48, 2, 4))
    """

    _fixed: _Fixed
    _floats: dict[str, Any]
    _methods: dict[str, Method]

    def __init__(self, /, **keys: Any) -> None:
        fixed = _Fixed(Point(), tuple(read_metrics("nmse")), seed=0, trials_per_drop=1)
        vars(self).update(_fixed=fixed, _floats={}, _methods={})
        keys = standard_keys(keys, "the set-up")
        defaults = {name: field.default for name, field in FIELDS.items()}
        vars(self).update(vars(self.replace(**defaults | keys)))

    @files_run_once()
    def replace(self, /, **changes: Any) -> "Setup":
        """A copy with some keys changed.

        Args:
            **changes: The keys to set. A float, a float option or weights may be traced.

        Returns:
            The new set-up, checked like any other as far as its values are known.
        """
        changes = standard_keys(changes, "the set-up")
        check_keys(changes)
        tables = methods.option_tables(changes.pop("options", {}))
        fixed, floats, chosen = self._fixed, dict(self._floats), dict(self._methods)
        static: dict[str, Any] = {}
        for name, value in changes.items():
            if name == "metrics":
                fixed = fixed._replace(metrics=tuple(read_metrics(value)))
            elif name in _SCALARS:
                kind, limits = SCALARS[name].kind, SCALARS[name].limits
                fixed = fixed._replace(**{name: checked(name, plain(value), kind, **limits)})
            elif name not in FIELDS:
                raise InputError(f"{name} belongs to a sweep, and a Setup is one point; remove it.")
            elif methods.is_method(name, _single(name, value), tables):
                label = static[name] = methods.label_of(value)
                entry = tables.get(label, {}).get("use", value)
                chosen[name] = _method(label, methods.resolve(name, entry))
            else:
                chosen.pop(name, None)
                floats.pop(name, None)
                static[name] = _field_value(name, value)
                if _is_leaf(name, static[name]):
                    floats[name], static[name] = static[name], FIELDS[name].default
        fixed = fixed._replace(point=dataclasses.replace(fixed.point, **static))
        setup = self.tree_unflatten(fixed, (floats, _with_options(chosen, tables)))
        check_point(point_of(setup), has_own_scenario="scenario" in chosen)
        return setup

    @property
    def link(self) -> Link:
        """What the receiver knows of this set-up."""
        return self._fixed.point.link

    def __getattr__(self, name: str) -> Any:
        if name in FIELDS and name in self._methods:
            return self._methods[name].instance
        if name in FIELDS:
            return self._floats.get(name, getattr(self._fixed.point, name))
        if name in (*_SCALARS, "metrics"):
            return getattr(self._fixed, name)
        raise AttributeError(f"a Setup has no key {name}.")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Setup cannot change; use setup.replace({name}=...).")

    def __repr__(self) -> str:
        point = point_of(self)
        values = {name: repr(getattr(point, name)) for name in FIELDS}
        changed = [f"{n}={text}" for n, text in values.items() if text != repr(FIELDS[n].default)]
        return f"Setup({', '.join(changed)})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Fixed]:
        """The leaves and the rest, for JAX."""
        return (self._floats, self._methods), self._fixed

    @classmethod
    def tree_unflatten(cls, fixed: _Fixed, children: Any) -> "Setup":
        """The set-up again, for JAX."""
        setup, (floats, chosen) = object.__new__(cls), children
        vars(setup).update(_fixed=fixed, _floats=floats, _methods=chosen)
        return setup


def point_of(setup: Setup) -> Point:
    """A set-up's value of every field."""
    return dataclasses.replace(setup._fixed.point, **setup._floats)


def methods_of(setup: Setup) -> Mapping[str, Method]:
    """A set-up's methods by their field."""
    return setup._methods


def _is_leaf(name: str, value: Any) -> bool:
    # Without indoor users, or without offsets to measure, it is another and smaller program.
    if name in ("indoor_share", "frequency_offset_hz") and isinstance(value, float):
        return value > 0
    return name != _STATIC_FLOAT and isinstance(value, float | jax.core.Tracer)


def _single(name: str, value: Any) -> Any:
    is_list = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    if is_list and name != "ports":
        raise InputError(
            f"{name} has several values, but a Setup is one point. Use jax.vmap over "
            f"setup.replace({name}=...) for floats, or run_sweep."
        )
    return value


def _field_value(name: str, value: Any) -> Any:
    if not isinstance(value, jax.core.Tracer):
        return field_value(name, plain(value))
    if "float" not in str(FIELDS[name].type) or name == _STATIC_FLOAT:
        raise InputError(
            f"{name} shapes the program, so it cannot be traced; loop over its values."
        )
    return value.astype(np.dtype(jax.dtypes.canonicalize_dtype(float)))


def _method(label: str, instance: Any) -> Method:
    """JAX tells constant methods apart by their names, so each instance has its own."""
    name = instance if isinstance(instance, str) else f"{label} {id(instance)}"
    return method_of(name, label, instance)


def _with_options(
    chosen: dict[str, Method], tables: Mapping[str, Mapping[str, Any]]
) -> dict[str, Method]:
    field_of = {method.label: field for field, method in chosen.items()}
    for label, table in tables.items():
        if label not in field_of:
            raise unknown_name("estimator or source in options", label, field_of)
        options = {name: value for name, value in table.items() if name != "use"}
        instance = methods.with_one_value_each(label, chosen[field_of[label]].instance, options)
        chosen[field_of[label]] = _method(label, instance)
    return chosen
