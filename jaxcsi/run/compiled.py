"""Compiled programs, kept by their digests so that none is ever stale.

JAX finds a compiled function by the identity of Python objects, which stays the same when a helper
is redefined or weights change. So whatever holds a user's code is traced afresh for each run.
"""

import collections
import functools
import numbers
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcsi._tracing import full_precision
from jaxcsi.metrics.base import Metric
from jaxcsi.programs.arguments import Static, split
from jaxcsi.programs.digest import Program, trace
from jaxcsi.programs.method import Method, methods_in, unaudited, with_constant_methods
from jaxcsi.run.compiler import compiler_options
from jaxcsi.study.methods import is_built_in

Result = TypeVar("Result")

# What tracing raises when a method uses a traced option in an `if` or in NumPy.
NEEDS_CONSTANTS = TypeError, jax.errors.NonConcreteBooleanIndexError
# Enough for the largest shipped study. Each takes memory maps, of which Linux allows only 65,530.
_KEPT_PROGRAMS = 256
_BY_DROP = PartitionSpec("drop")
_compiled: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
_compiled_lock = threading.Lock()


def compiled(function: Callable[..., Result], *first: Any) -> Callable[..., Result]:
    """``function`` after its ``first`` arguments, which hold its methods, as compiled programs.

    A user's method is traced when it first meets arguments of some shapes, and not again. So what
    this returns must not outlive one call of a public function.
    """
    programs: dict[Hashable, Callable[..., Result]] = {}

    def call(*rest: Any) -> Result:
        if all(map(_cannot_change, methods_in(first))):
            return _call_by_identity(function, *split((*first, *rest)))
        static, arrays = split(rest)
        shapes = static, tuple(map(jax.typeof, arrays))
        if shapes not in programs:
            program, own = trace_call(function, (*first, *rest))
            programs[shapes] = functools.partial(_run, program, own[: len(own) - len(arrays)])
        return programs[shapes](arrays)

    return call


def _run(program: Program, first: list[Any], rest: list[Any]) -> Any:
    arrays = [*first, *rest]
    # A digest leaves out the rules of derivatives, which a caller's transformation may use.
    if program.is_opaque or any(isinstance(array, jax.core.Tracer) for array in arrays):
        return program(*arrays)
    jitted = _kept(program.digest, lambda: jax.jit(core.jaxpr_as_fun(program.jaxpr)))
    return program.result_tree.unflatten(jitted(*arrays))


def trace_call(function: Callable[..., Any], arguments: Any) -> tuple[Program, list[Any]]:
    """The program of a call as the code is now, and the arrays that it takes."""
    static, arrays = split(arguments)
    try:
        return trace(functools.partial(_call, function, static), arrays), arrays
    except NEEDS_CONSTANTS:
        if all(method.is_constant for method in methods_in(arguments)):
            raise
    return trace_call(function, with_constant_methods(arguments))


@full_precision
def _call(function: Callable[..., Result], static: Static, arrays: list[Any]) -> Result:
    with unaudited():
        return function(*static.filled(arrays))


_call_by_identity = jax.jit(_call, static_argnums=(0, 1))


def _cannot_change(method: Method) -> bool:
    """Whether the class is ours, and the instance holds nothing but numbers, text and arrays."""
    if isinstance(method.instance, Metric) or not is_built_in(method.instance):
        return is_built_in(method.instance)
    held = jax.tree.leaves(list(vars(method.instance).values()))
    plain = numbers.Number | str | np.ndarray | np.generic | jax.Array
    return not method.is_constant and all(isinstance(leaf, plain) for leaf in held)


def on_devices(program: Program, name: str, devices: tuple[Any, ...]) -> Callable[..., Any]:
    """A program of one device as a function of shared arrays and of those by drop, for them all."""

    def build() -> Callable[..., Any]:
        def function(shared: list[Any], by_drop: list[Any]) -> list[Any]:
            return core.jaxpr_as_fun(program.jaxpr)(*shared, *by_drop)

        function.__name__ = name
        options = compiler_options(devices[0].platform, len(devices))
        return jax.jit(_shared_out(function, devices), compiler_options=options)

    def run(shared: list[Any], by_drop: list[Any]) -> list[jax.Array]:
        if len(devices) > 1:
            by_drop = jax.device_put(by_drop, NamedSharding(_mesh(devices), _BY_DROP))
        return jitted(shared, by_drop)

    # A callback is a Python object that the digest cannot see, so its program equals only itself.
    jitted = _kept((program if program.is_opaque else program.digest, devices), build)
    return run


def _kept(key: Hashable, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    with _compiled_lock:
        if key not in _compiled:
            _compiled[key] = build()
            if len(_compiled) > _KEPT_PROGRAMS:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]


def _shared_out(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    if len(devices) == 1:
        return function
    specs = (PartitionSpec(), _BY_DROP)
    return jax.shard_map(
        function, mesh=_mesh(devices), in_specs=specs, out_specs=_BY_DROP, check_vma=False
    )


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("drop",), axis_types=(AxisType.Auto,))
