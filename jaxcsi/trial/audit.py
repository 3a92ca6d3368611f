"""Noting what each method computes, so that stored numbers never meet those of other code.

No reading of Python code can know what a method will do: it may call a helper that was redefined,
or load weights from a file. Its traced program, with the constants in it, is what it does.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Concatenate, ParamSpec, TypeVar

import jax

from jaxcsi._tracing import is_array
from jaxcsi.programs.digest import Program, trace
from jaxcsi.study.methods import Method
from jaxcsi.study.options import digest

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Instance = TypeVar("Instance")

# Marks a fingerprint that proves nothing, because its program calls back into Python.
UNSURE = "?"


class Audit:
    """The programs of one run's methods. Each is traced once for each shape of its arguments.

    Attributes:
        fingerprints: A digest of each program with its method's name. Unlike the programs of
            whole steps, they do not depend on how drops, trials and SNR points are batched.
    """

    def __init__(self) -> None:
        self.fingerprints: set[str] = set()
        self.programs: dict[Hashable, Program] = {}

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Within this block, :func:`audited` functions report here."""
        token = _AUDIT.set(self)
        try:
            yield
        finally:
            _AUDIT.reset(token)


_AUDIT: contextvars.ContextVar[Audit] = contextvars.ContextVar("audit")


def audited(
    function: Callable[Concatenate[Instance, Arguments], Result],
) -> Callable[Concatenate[Method, Arguments], Result]:
    """Let a function of a method's instance take the ``Method``, and note its program."""

    @functools.wraps(function)
    def call(method: Method, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        audit = _AUDIT.get(None) or Audit()
        leaves, tree = jax.tree.flatten((method, args, kwargs))
        arrays = [leaf for leaf in leaves if is_array(leaf)]
        kinds = tuple(jax.typeof(leaf) if is_array(leaf) else leaf for leaf in leaves)

        def of_arrays(*arrays: jax.Array) -> Result:
            rest = iter(arrays)
            filled = (next(rest) if is_array(leaf) else leaf for leaf in leaves)
            method, args, kwargs = jax.tree.unflatten(tree, filled)
            return function(method.instance, *args, **kwargs)

        if (function, tree, kinds) not in audit.programs:
            program = audit.programs[function, tree, kinds] = trace(of_arrays, *arrays)
            mark = UNSURE * program.calls_python
            audit.fingerprints.add(mark + digest([method.name, program.digest]))
        return audit.programs[function, tree, kinds](*arrays)

    return call
