"""Stages: the steps of a trial, which an engine can share among the points of a sweep.

A stage is a pure function that gets only what it depends on. Called by itself, it is a plain
function. While an engine listens, the call goes to the engine, which runs the stage once for all
callers with the same arguments. The arrays that the caller gets back are then only promises, so
between stages a trial passes them on and computes nothing with them.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Listener = Callable[[Callable[..., Any], tuple[Any, ...]], Any]
# A decision that rests on a traced number is itself traced.
Switch = bool | Bool[Array, ""]

_LISTENER: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("engine", default=None)


def stage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function as a stage. It takes its arguments by position."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        listener = _LISTENER.get()
        return function(*arguments) if listener is None else listener(function, arguments)  # type: ignore[call-arg]

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Within this block, calls of stages go to ``listener``, or with None to their functions."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def for_each(call_stage: Callable[[Any], Result], items: np.ndarray) -> list[Result]:
    """A stage's result for each item, such that the stage is compiled only once."""
    if _LISTENER.get() is not None:
        return [call_stage(item) for item in items]
    stacked = jax.lax.map(call_stage, items)
    return [jax.tree.map(lambda x, n=n: x[n], stacked) for n in range(len(items))]


def when(switch: Switch, change: Callable[[Result], Result], value: Result) -> Result:
    """``change(value)`` if the switch is on, and else ``value``."""
    if isinstance(switch, bool):
        return change(value) if switch else value
    return jax.lax.cond(switch, change, lambda same: same, value)
