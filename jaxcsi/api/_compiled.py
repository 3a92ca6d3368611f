"""Compiling a step around an estimator or source, without ever reusing a stale trace."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from jaxcsi.estimators import ESTIMATORS
from jaxcsi.scsi import SOURCES

T = TypeVar("T")


def compiled(step: Callable[..., T], method: object, static: Hashable) -> Callable[..., T]:
    """``step(method, static, *arrays)`` under ``jit``, as a function of the arrays.

    JAX keys its traces by identity and by static values. Neither changes when a user redefines a
    helper or swaps the weights in a global, so only built-in methods share traces between calls.
    """
    if _is_built_in(method):
        return functools.partial(_shared(step), method, static)
    return jax.jit(lambda *arrays: step(method, static, *arrays))


@functools.cache
def _shared(step: Callable[..., T]) -> Callable[..., T]:
    return jax.jit(step, static_argnums=1)


def _is_built_in(method: object) -> bool:
    """Whether the class is ours, a pytree, and holds nothing but numbers, text and arrays."""
    ours = type(method) in (*ESTIMATORS.values(), *SOURCES.values())
    if not ours or not dataclasses.is_dataclass(method) or jax.tree_util.all_leaves([method]):
        return False
    plain = numbers.Number | str | np.ndarray | np.generic | jax.Array
    return all(isinstance(leaf, plain) for leaf in jax.tree.leaves(list(vars(method).values())))
