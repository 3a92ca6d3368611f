"""The one rule for what a program takes as input: floats and arrays. All else shapes it."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np


class Static(NamedTuple):
    """Arguments without their floats and arrays, whose places hold None.

    Attributes:
        types: Of the leaves, since ``1`` equals ``True``.
    """

    tree: jax.tree_util.PyTreeDef
    leaves: tuple[Hashable, ...]
    types: tuple[type, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        """The arguments again, with these values in the empty places."""
        rest = iter(arrays)
        return self.tree.unflatten([next(rest) if x is None else x for x in self.leaves])


def split(arguments: Any) -> tuple[Static, list[Any]]:
    """The static part of a pytree, and its floats and arrays. Any leaf with a type is an array."""
    leaves, tree = jax.tree.flatten(arguments)
    static = tuple(None if _is_input(leaf) else leaf for leaf in leaves)
    arrays = [_as_array(leaf) for leaf in leaves if _is_input(leaf)]
    return Static(tree, static, tuple(map(type, static))), arrays


def _is_input(leaf: object) -> bool:
    return isinstance(leaf, float | complex) or hasattr(leaf, "dtype")


def _as_array(leaf: Any) -> Any:
    """A number as an array of JAX's precision, so that its origin does not change the program."""
    if isinstance(leaf, float | complex | np.generic):
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
    return leaf
