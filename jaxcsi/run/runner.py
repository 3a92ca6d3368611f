"""Running a step over drops: traced afresh in each run, compiled once, and shared out to devices.

JAX finds a compiled function by the identity of Python objects, which stays the same when a helper
is redefined or weights change. Here a compiled step is found by the digest of its traced program.
"""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcsi._tracing import full_precision
from jaxcsi.programs.batching import map_leading, tuned_for
from jaxcsi.programs.digest import Program, trace
from jaxcsi.run.compiler import compiler_options
from jaxcsi.run.devices import Batch, local_devices
from jaxcsi.study.methods import Method
from jaxcsi.trial.audit import Audit

# Enough for the largest shipped study, and few enough that a long session does not fill the memory.
_KEPT_PROGRAMS = 256
# Arrays up to this size are compared by value, and larger ones by identity.
_SMALL_ARRAY = 2**14
_BY_DROP = PartitionSpec("drop")
_compiled: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
_compiled_lock = threading.Lock()


class Call(NamedTuple):
    """A step with its arguments, as :class:`jaxcsi.trial.drops.Run` describes them."""

    step: Callable[..., Any]
    static: tuple[Hashable, ...]
    shared: Any
    per_drop: Any

    @property
    def arrays(self) -> tuple[Any, Any]:
        """The arguments that are traced: ``shared`` and ``per_drop``."""
        return jax.tree.map(_as_array, self.shared), self.per_drop

    @property
    def signature(self) -> Hashable:
        """What decides the call's program within one run."""
        leaves, tree = jax.tree.flatten(self.arrays)
        return self.step, self.static, tree, tuple(map(jax.typeof, leaves))


class Traces:
    """The programs of one run, for one batch. They are never used in another run."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.audit = batch, Audit()
        self._programs: dict[Hashable, Program | None] = {}

    def of(self, call: Call) -> tuple[Program, Call]:
        """The program of a call, and the call as that program takes it."""
        signature = call.signature
        if signature not in self._programs:
            try:
                self._programs[signature] = self._trace(call)
            except (TypeError, jax.errors.NonConcreteBooleanIndexError):
                if _with_constant_methods(call).signature == signature:
                    raise
                self._programs[signature] = None
        program = self._programs[signature]
        # A method may use an option in an `if` or in NumPy, which works only if it is not traced.
        return self.of(_with_constant_methods(call)) if program is None else (program, call)

    def _trace(self, call: Call) -> Program:
        @full_precision
        def over_drops(shared: Any, per_drop: Any) -> Any:
            return map_leading(lambda drop: call.step(*call.static, *shared, *drop), per_drop)

        with self.audit.listening(), tuned_for(self.batch.form, self.batch.method_bytes):
            return trace(over_drops, *call.arrays)


class Runner:
    """Runs steps on the local devices. See :class:`jaxcsi.trial.drops.Run`."""

    is_dry = False

    def __init__(self, traces: Traces) -> None:
        self.traces, self.batch = traces, traces.batch
        self.devices = tuple(local_devices()[: self.batch.devices])
        self.num_drops = self.batch.drops * len(self.devices)
        self._latest: dict[Callable[..., Any], tuple[Call, Any]] = {}

    def width(self, item_elements: int) -> int:
        """How many items of this size to put side by side within one drop."""
        return max(1, self.batch.elements // (self.batch.drops * item_elements))

    def __call__(
        self,
        step: Callable[..., Any],
        *static: Hashable,
        shared: tuple[object, ...] = (),
        per_drop: tuple[object, ...] = (),
    ) -> Any:
        """``step(*static, *shared, *per_drop)`` for each drop."""
        call = Call(step, static, shared, per_drop)
        if step not in self._latest or not _repeats(self._latest[step][0], call):
            self._latest.pop(step, None)  # so that its arrays can be freed first
            self._latest[step] = call, self.execute(call)
        return self._latest[step][1]

    def execute(self, call: Call) -> Any:
        """Do the work of a call."""
        # The program is that of one device, which takes its share of the drops.
        share = jax.tree.map(lambda x: _with_drops(x, self.batch.drops), call.per_drop)
        program, traced = self.traces.of(call._replace(per_drop=share))
        shared, per_drop = map(jax.tree.leaves, traced._replace(per_drop=call.per_drop).arrays)
        if len(self.devices) > 1:
            per_drop = jax.device_put(per_drop, NamedSharding(_mesh(self.devices), _BY_DROP))
        function = _compile(program, call.step.__name__, self.devices)
        return program.result_tree.unflatten(function(shared, per_drop))


def _compile(program: Program, name: str, devices: tuple[Any, ...]) -> Callable[..., Any]:
    # A callback is a Python object that the digest cannot see, so its program equals only itself.
    key = program if program.calls_python else program.digest, devices
    with _compiled_lock:
        if key not in _compiled:

            def function(shared: list[Any], per_drop: list[Any]) -> list[Any]:
                return core.jaxpr_as_fun(program.jaxpr)(*shared, *per_drop)

            function.__name__ = name
            options = compiler_options(devices[0].platform, len(devices))
            _compiled[key] = jax.jit(_on_devices(function, devices), compiler_options=options)
            if len(_compiled) > _KEPT_PROGRAMS:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]


def _on_devices(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    if len(devices) == 1:
        return function
    specs = (PartitionSpec(), _BY_DROP)
    return jax.shard_map(
        function, mesh=_mesh(devices), in_specs=specs, out_specs=_BY_DROP, check_vma=False
    )


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("drop",), axis_types=(AxisType.Auto,))


def _with_drops(array: Any, count: int) -> np.ndarray:
    return placeholder((count, *array.shape[1:]), jax.dtypes.canonicalize_dtype(array.dtype))


def placeholder(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that take no memory, and that NumPy code between the steps can handle."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def _as_array(leaf: Any) -> Any:
    """A Python number as an array, so that ``1`` and ``1.0`` compile alike."""
    if type(leaf) in (int, float):
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(float))
    return leaf


def _with_constant_methods(call: Call) -> Call:
    def is_method(thing: object) -> bool:
        return isinstance(thing, Method)

    constant = jax.tree.map(
        lambda x: x.as_constant() if is_method(x) else x, call.shared, is_leaf=is_method
    )
    return call._replace(shared=constant)


def _repeats(old: Call, new: Call) -> bool:
    (old_leaves, old_tree), (leaves, tree) = (jax.tree.flatten(call.arrays) for call in (old, new))
    return (old.static, old_tree) == (new.static, tree) and all(map(_is_same, old_leaves, leaves))


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, jax.Array) or isinstance(new, jax.Array) or np.size(new) > _SMALL_ARRAY:
        return old is new
    return bool(np.array_equal(old, new))
