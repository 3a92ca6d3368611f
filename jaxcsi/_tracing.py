"""How settings and functions meet JAX's tracer: what is traced, and at what precision."""

import dataclasses
import functools
import inspect
import math
import numbers
import sys
import types
import typing
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, ParamSpec, TypeVar, dataclass_transform

import jax
import jaxtyping
import numpy as np

from jaxcsi.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

# Placeholders do not look like weights, so an object that JAX rebuilt remembers what was traced.
_TRACED_FIELDS = "_traced_fields"


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Pin matrix products to float32; accelerators otherwise round them to fewer bits."""

    @functools.wraps(function)
    def pinned(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return pinned


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make a class a frozen, keyword-only dataclass that passes through ``jit`` and ``vmap``.

    A field is traced, so that a new value compiles nothing, if it is typed as a float or an array,
    or if it holds weights: an array or a pytree of arrays. Any other field is static.

    Args:
        cls: A class whose annotated attributes become its options.

    Returns:
        The same class, as a dataclass and a pytree.

    Example:
        >>> @settings
        ... class Gate:
        ...     threshold: float = 2.0
        ...     taps: int = 8
        >>> jax.tree.leaves(Gate())
        [2.0]
    """
    cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    names = tuple(field.name for field in fields)
    by_type = tuple(field.name for field in fields if _is_traced(field_type(cls, field)))

    def flatten(self: T) -> tuple[list[Any], _Layout]:
        traced = vars(self).get(_TRACED_FIELDS) or tuple(
            name for name in names if name in by_type or is_weights(getattr(self, name))
        )
        static = tuple((name, _Static(getattr(self, name))) for name in names if name not in traced)
        return [getattr(self, name) for name in traced], _Layout(traced, static)

    def unflatten(layout: _Layout, children: Iterable[Any]) -> T:
        # Skips __post_init__: JAX rebuilds trees from placeholders that no check would pass.
        self = object.__new__(cls)
        vars(self).update(zip(layout.traced, children, strict=True))
        vars(self).update((name, static.value) for name, static in layout.static)
        if layout.traced != by_type:
            vars(self)[_TRACED_FIELDS] = layout.traced
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def is_array(value: object) -> bool:
    """Whether ``value`` is an array of numbers, from NumPy or JAX, or a tracer of one."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind not in "OSU"
    return isinstance(value, jax.Array)


def is_weights(value: object) -> bool:
    """Whether ``value`` is an array, or a pytree of numbers with at least one array in it."""
    if type(value) in (bool, int, float, str):  # most options are, and each call flattens them all
        return False
    leaves = jax.tree.leaves(value)
    numeric = all(is_array(leaf) or isinstance(leaf, numbers.Number) for leaf in leaves)
    return numeric and any(map(is_array, leaves))


def field_type(cls: type, field: dataclasses.Field[Any]) -> Any:
    """A field's type as an object, also where it was written as text; ``Any`` if it is unknown."""
    if not isinstance(field.type, str):
        return field.type
    owner = next(base for base in cls.__mro__ if field.name in inspect.get_annotations(base))
    # A class from a notebook or a function may use names that its module does not hold.
    known = vars(typing) | vars(jaxtyping) | {"jax": jax, "jnp": jax.numpy, "np": np}
    known |= getattr(sys.modules.get(owner.__module__), "__dict__", {})
    holder = types.SimpleNamespace(__annotations__={field.name: field.type})
    try:
        return typing.get_type_hints(holder, known)[field.name]
    except (NameError, AttributeError, TypeError, SyntaxError):
        return Any


def mentions_array(kind: Any) -> bool:
    """Whether a type is that of a JAX array, or is made of one."""
    if isinstance(kind, type) and issubclass(kind, jaxtyping.AbstractArray):
        return kind.array_type is jax.Array
    return kind is jax.Array or any(map(mentions_array, typing.get_args(kind)))


def _is_traced(kind: Any) -> bool:
    if typing.get_origin(kind) is typing.Annotated:
        kind = typing.get_args(kind)[0]
    return kind in (float, float | None) or mentions_array(kind)


class _Static:
    """A static value that JAX can hash and compare. A part without a hash equals only itself."""

    def __init__(self, value: object) -> None:
        self.value = value
        leaves, tree = jax.tree.flatten(value)
        self.key = tree, tuple(leaf if _has_hash(leaf) else id(leaf) for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return repr(self.value)


def _has_hash(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Layout(NamedTuple):
    traced: tuple[str, ...]
    static: tuple[tuple[str, _Static], ...]


def check_range(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Refuse a number that is not finite or lies outside ``[low, high]``; tracers pass."""
    if isinstance(value, numbers.Real) and not (low <= float(value) <= high and value != math.inf):
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} is {value}; it must be a finite number, {allowed}.")
