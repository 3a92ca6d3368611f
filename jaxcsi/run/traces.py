"""The programs of one run's stages, each mapped over a batch of drops."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcsi._tracing import full_precision
from jaxcsi.programs.arguments import Static, split
from jaxcsi.programs.batching import at_most, map_leading, tuned_for
from jaxcsi.programs.digest import Program, trace
from jaxcsi.programs.method import Audit, Used, methods_in, with_constant_methods
from jaxcsi.programs.stage import listening
from jaxcsi.run.compiled import NEEDS_CONSTANTS
from jaxcsi.run.devices import Batch


@dataclasses.dataclass(frozen=True, eq=False)
class ByDrop:
    """An array of this shape for each drop of a batch: output ``index`` of ``origin``.

    It has no value yet, and equals only itself.
    """

    origin: Any
    index: int
    shape: tuple[int, ...]
    dtype: np.dtype


class TracedStage(NamedTuple):
    """A stage's program for one device. It takes the shared arrays, and then those by drop.

    Attributes:
        used: The programs of the methods that it calls.
        culprit: What to name if it needs too much memory.
    """

    name: str
    program: Program
    used: Used
    culprit: str


class Traces:
    """The traced stages of one run, for one batch. They are never used in another run."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self._audit = batch, Audit()
        self._stages: dict[Hashable, TracedStage | None] = {}

    def of(self, function: Callable[..., Any], arguments: Any) -> tuple[TracedStage, list[Any]]:
        """The traced stage of a call, and the arrays among its arguments."""
        static, arrays = split(arguments)
        signature = function, static, tuple((type(x) is ByDrop, x.shape, x.dtype) for x in arrays)
        if signature not in self._stages:
            own = [m for m in methods_in(arguments) if not hasattr(m.instance, "reads")]
            culprit = type(own[0].instance).__name__ if own else "the channels"
            try:
                program, used = self._trace(function, static, arrays)
                self._stages[signature] = TracedStage(function.__name__, program, used, culprit)
            except NEEDS_CONSTANTS:
                if all(method.is_constant for method in own):
                    raise
                self._stages[signature] = None
        traced = self._stages[signature]
        return (traced, arrays) if traced else self.of(function, with_constant_methods(arguments))

    def _trace(
        self, function: Callable[..., Any], static: Static, arrays: list[Any]
    ) -> tuple[Program, Used]:
        batch = self.batch

        @full_precision
        def over_drops(shared: list[Any], by_drop: list[Any]) -> Any:
            def in_one_drop(own: list[Any]) -> Any:
                of_all, of_this = iter(shared), iter(own)
                merged = [next(of_this if type(x) is ByDrop else of_all) for x in arrays]
                return function(*static.filled(merged))

            return map_leading(in_one_drop, by_drop)

        shared = [x for x in arrays if type(x) is not ByDrop]
        by_drop = [
            jax.ShapeDtypeStruct((batch.drops, *x.shape), x.dtype)
            for x in arrays
            if type(x) is ByDrop
        ]
        with (
            listening(None),
            self._audit.noting() as used,
            tuned_for(batch.form, batch.method_bytes),
            at_most(max(1, batch.elements // batch.drops)),
        ):
            return trace(over_drops, shared, by_drop), used
