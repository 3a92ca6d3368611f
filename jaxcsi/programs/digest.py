"""A traced function as a value: it can be run, and compared by all that it computes."""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcsi._tracing import is_array

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What a function did with arguments of some shapes, with every constant that it read.

    Attributes:
        digest: The same, in any process, for programs that do the same with the same constants.
        is_opaque: The digest does not tell all that it does, as when it calls back into Python.
    """

    jaxpr: core.ClosedJaxpr
    result_tree: jax.tree_util.PyTreeDef
    digest: str
    is_opaque: bool

    def __call__(self, *arguments: Any) -> Any:
        return self.result_tree.unflatten(self._jitted(*jax.tree.leaves(arguments)))

    @functools.cached_property
    def outline(self) -> str:
        """A digest of its steps alone, which stays the same when only its constants change."""
        return _Reader(reads_values=False).text(self.jaxpr)

    @functools.cached_property
    def _jitted(self) -> Callable[..., list[jax.Array]]:
        return jax.jit(core.jaxpr_as_fun(self.jaxpr))


def trace(function: Callable[..., Any], *arguments: Any) -> Program:
    """Trace ``function`` now. JAX would remember an earlier trace of the same function object."""
    jaxpr, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    reader = _Reader()
    return Program(jaxpr, jax.tree.structure(result), reader.text(jaxpr), reader.is_opaque)


class _Reader:
    """Turns a program into a digest. JAX's own text of it leaves out the constants' values."""

    def __init__(self, reads_values: bool = True) -> None:
        self.reads_values, self.is_opaque = reads_values, False
        self._known: dict[int, tuple[object, str]] = {}

    def text(self, thing: Any) -> str:
        if isinstance(thing, core.Jaxpr | core.ClosedJaxpr):
            if id(thing) not in self._known:
                self._known[id(thing)] = thing, self._program(thing)
            return self._known[id(thing)][1]
        if isinstance(thing, tuple | list):
            return f"({','.join(map(self.text, thing))})"
        if isinstance(thing, set | frozenset):
            return self.text(sorted(map(self.text, thing)))
        if is_array(thing) or (hasattr(thing, "__array__") and not isinstance(thing, type)):
            return self._array(thing)
        return _ADDRESS.sub("", repr(thing))

    def _array(self, array: Any) -> str:
        if isinstance(array, jax.core.Tracer):
            # A value of the caller's own transformation, which no digest can stand for.
            self.is_opaque = True
        if not self.reads_values or isinstance(array, jax.core.Tracer):
            return f"{array.dtype}{np.shape(array)}"
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        values = np.asarray(array)
        return f"{values.dtype}{values.shape}{hashlib.sha256(values.tobytes()).hexdigest()}"

    def _program(self, closed: Any) -> str:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[core.Var, int] = {}

        def name(var: Any) -> str:
            if isinstance(var, core.Literal):
                value = self.text(var.val) if self.reads_values else ""
                return f"{var.aval.dtype}{value}"  # type: ignore[attr-defined]
            return str(numbers.setdefault(var, len(numbers)))

        lines = [self.text(list(getattr(closed, "consts", ())))]
        lines += [f"{name(var)} {var.aval!r}" for var in (*jaxpr.constvars, *jaxpr.invars)]
        for step in jaxpr.eqns:
            self.is_opaque |= "callback" in step.primitive.name
            # A derivative rule is not run: what was differentiated is in the program already.
            settings = [(k, v) for k, v in sorted(step.params.items()) if not _is_rule(v)]
            variables = " ".join(map(name, (*step.invars, *step.outvars)))
            lines.append(f"{step.primitive.name} {self.text(settings)} {variables}")
        lines += map(name, jaxpr.outvars)
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:24]


def _is_rule(setting: object) -> bool:
    return inspect.isfunction(setting) or hasattr(setting, "call_wrapped")
