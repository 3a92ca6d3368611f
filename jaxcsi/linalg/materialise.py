"""Keeping a value in memory, where the compiler would rather compute it at each use."""

from typing import TypeVar

import jax

Arrays = TypeVar("Arrays")


def materialise(arrays: Arrays) -> Arrays:
    """The same arrays, computed once and apart from what reads them.

    XLA fuses a formula into each of its readers. On a CPU that repeats work, and it keeps a
    formula from being vectorised if the reader is complex or changes the order of the entries.
    """
    return jax.lax.optimization_barrier(arrays)
