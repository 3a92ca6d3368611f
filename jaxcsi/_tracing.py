"""How settings and functions meet JAX's tracer: what is traced, and at what precision."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax

from jaxcsi.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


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

    Fields annotated ``float``, ``float | None`` or as an array are traced, so a new value
    compiles nothing. All others are static and must be hashable.
    """
    cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    traced = [field.name for field in fields if _is_traced(field.type)]
    static = [field.name for field in fields if field.name not in traced]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, n) for n in traced], tuple(getattr(self, n) for n in static)

    def unflatten(constants: tuple[Any, ...], leaves: Any) -> T:
        # Skips __post_init__: JAX rebuilds trees from placeholders that no check would pass.
        self = object.__new__(cls)
        self.__dict__.update(zip(traced + static, (*leaves, *constants), strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def _is_traced(annotation: Any) -> bool:
    text = annotation if isinstance(annotation, str) else repr(annotation)
    return annotation is float or text in ("float", "float | None") or "Array," in text


def check_range(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Refuse a number that is not finite or lies outside ``[low, high]``; tracers pass."""
    if isinstance(value, numbers.Real) and not (low <= float(value) <= high and value != math.inf):
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} is {value}; it must be a finite number, {allowed}.")
