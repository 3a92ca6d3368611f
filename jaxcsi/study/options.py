"""The options of a method: checking their values, and writing them down."""

import dataclasses
import hashlib
import json
import numbers
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcsi._tracing import field_type, is_array, is_weights, mentions_array
from jaxcsi.errors import InputError, unknown_name
from jaxcsi.study.values import checked, plain

_WEIGHTS_PREFIX = "sha256:"
_SIMPLE_TYPES = (bool, int, float, str, type(None), Ellipsis)


def options_of(instance: object) -> dict[str, Any]:
    """The options of an instance, which are its dataclass fields."""
    if not dataclasses.is_dataclass(instance):
        return {}
    return {f.name: getattr(instance, f.name) for f in dataclasses.fields(instance) if f.init}


def option_values(label: str, instance: Any, name: str, given: Any) -> Any:
    """One checked value of an option, or a list of them if ``given`` is an axis."""
    if name not in options_of(instance):
        raise unknown_name(f"option of {label}", name, [*options_of(instance), "use"])
    field = next(f for f in dataclasses.fields(instance) if f.name == name)
    kind, where = field_type(type(instance), field), f"{name} of {label}"
    if any(text.startswith(_WEIGHTS_PREFIX) for text in _strings_in(given)):
        raise InputError(f"{where} is only a digest of weights; give the weights themselves.")
    if not _is_simple(kind) and is_weights(given):
        is_one_list = isinstance(given, list) and not _is_axis_of_weights(kind, given)
        return tuple(given) if is_one_list else given
    given = plain(given)
    if mentions_array(kind):
        kind = tuple[float, ...] | None
    if not isinstance(given, list):
        return checked(where, given, kind)
    if "tuple" in repr(kind) and given and not any(isinstance(item, list) for item in given):
        return checked(where, given, kind)
    return [checked(where, item, kind) for item in given]


def written(value: Any) -> Any:
    """An option's value as plain data: weights as their digest, any other object as its name."""
    if is_weights(value):
        return _WEIGHTS_PREFIX + weights_digest(value)
    if isinstance(value, list | tuple):
        return [written(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): written(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, numbers.Number):
        return str(value)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def weights_digest(weights: object) -> str:
    """A short name for the arrays of a pytree and their places in it."""
    content = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(weights):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if is_array(leaf) or isinstance(leaf, numbers.Number):
            array = np.asarray(leaf)
            content.update(f"{jax.tree_util.keystr(path)} {array.dtype} {array.shape}".encode())
            content.update(array.tobytes())
    return content.hexdigest()[:24]


def labels_of(values: Sequence[Any]) -> list[Any]:
    """An axis's values as plain data. Objects that are written alike get their number."""
    labels = map(written, values)
    return [f"{label} {n}" if "<" in str(label) else label for n, label in enumerate(labels)]


def digest(data: object) -> str:
    """A short name for plain data, the same in every process."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:24]


def _strings_in(value: object) -> list[str]:
    return [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, str)]


def _is_simple(kind: Any) -> bool:
    """Whether a type holds only numbers and text, so that an array given for it is an axis."""
    if kind in _SIMPLE_TYPES or typing.get_origin(kind) is typing.Literal:
        return True
    parts = typing.get_args(kind)
    return bool(parts) and all(map(_is_simple, parts))


def _is_axis_of_weights(kind: Any, items: list[Any]) -> bool:
    """A list is an axis if its items are alike, unless the option is itself a list of layers."""
    kinds = {typing.get_origin(part) or part for part in (kind, *typing.get_args(kind))}
    if kinds & {list, tuple, Sequence}:
        return all(isinstance(item, list) for item in items)
    shapes = [jax.tree.map(np.shape, item) for item in items]
    return mentions_array(kind) or dict in kinds or all(shape == shapes[0] for shape in shapes)
