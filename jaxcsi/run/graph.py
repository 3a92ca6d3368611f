"""Sharing stages among the jobs of one batch of drops. This file alone decides what is shared.

The trials are first called without computing anything, which makes a graph. The rule is that a
stage with the same arguments is the same node, and runs once. A result is kept until its last use.
Only if the results that wait for later jobs exceed an allowance do the largest give way, to be
computed again.
"""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcsi.programs.stage import listening
from jaxcsi.run.compiled import on_devices
from jaxcsi.run.devices import local_devices
from jaxcsi.run.traces import ByDrop, TracedStage, Traces

# NumPy arrays up to this size are told apart by their values, and all others by their identity.
_SMALL_ARRAY = 2**14


@dataclasses.dataclass(eq=False)
class Node:
    """One computation: a stage, or arrays that come from the host.

    Attributes:
        number: Its place in the order in which the nodes were first called.
        run: From the values of ``inputs`` to those of the leaves of ``result``.
        num_bytes: What its result takes on one device.
    """

    number: int
    inputs: list[ByDrop]
    run: Callable[[list[Any]], Sequence[Any]]
    stage: TracedStage | None = None
    result: Any = None
    num_bytes: int = 0

    @property
    def sources(self) -> set["Node"]:
        """The nodes whose results it takes."""
        return {array.origin for array in self.inputs}


class Graph:
    """The calls of some trials on one batch of drops.

    Attributes:
        num_drops: How many drops the batch has on all its devices.
    """

    def __init__(self, traces: Traces) -> None:
        self.traces, self.batch = traces, traces.batch
        self.num_drops = self.batch.drops * self.batch.devices
        self.nodes: dict[Hashable, Node] = {}
        self._called: list[Node] = []
        self._by_call: dict[Hashable, Node] = {}

    @contextlib.contextmanager
    def listening(self) -> Iterator[list[Node]]:
        """Within this block, stages join the graph. It gives their nodes in calling order."""
        self._called = []
        with listening(self._call):
            yield self._called

    def given(self, tree: Any) -> Any:
        """Small arrays whose first axis is the drop, as stages take them."""
        leaves = jax.tree.leaves(tree)
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)
        key = jax.tree.structure(tree), *map(_identity, leaves)
        return self._node(key, like, [], lambda _: leaves).result

    def deferred(self, key: Hashable, like: Any, make: Callable[[], Any]) -> Any:
        """Arrays like ``like``, the same in every drop, which the host makes if they are needed."""

        def run(_: list[Any]) -> list[np.ndarray]:
            return [np.broadcast_to(x, (self.num_drops, *x.shape)) for x in jax.tree.leaves(make())]

        return self._node(key, like, [], run).result

    def results(self, wanted: Sequence[Any]) -> Iterator[Any]:
        """Compute some pytrees of the graph's arrays in turn, as NumPy arrays by drop."""
        ends = [Node(-1, jax.tree.leaves(tree), jax.device_get) for tree in wanted]
        kept = _Kept(ends)
        for tree, end in zip(wanted, ends, strict=True):
            kept.make_room(end, self.batch.spare_bytes)
            yield jax.tree.unflatten(jax.tree.structure(tree), kept.compute(end))

    def run_stage(self, stage: TracedStage, shared: list[Any], by_drop: list[Any]) -> list[Any]:
        """Do the work of one node."""
        devices = tuple(local_devices()[: self.batch.devices])
        return on_devices(stage.program, stage.name, devices)(shared, by_drop)

    def _call(self, function: Callable[..., Any], arguments: Any) -> Any:
        # Most calls are repeats, and hashing their arguments is far quicker than flattening them.
        try:
            node = self._by_call.get((function, arguments))
        except TypeError:  # an array has no hash
            node = self._stage_node(function, arguments)
        if node is None:
            node = self._by_call[function, arguments] = self._stage_node(function, arguments)
        self._called.append(node)
        return node.result

    def _stage_node(self, function: Callable[..., Any], arguments: Any) -> Node:
        stage, arrays = self.traces.of(function, arguments)
        key = stage.program, *map(_identity, arrays)
        if key not in self.nodes:
            shared = [x for x in arrays if not isinstance(x, ByDrop)]
            by_drop = [x for x in arrays if isinstance(x, ByDrop)]
            outputs = stage.program.jaxpr.out_avals
            shapes = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in outputs]
            like = stage.program.result_tree.unflatten(shapes)
            node = self._node(key, like, by_drop, lambda own: self.run_stage(stage, shared, own))
            node.stage = stage
        return self.nodes[key]

    def _node(
        self, key: Hashable, like: Any, inputs: list[ByDrop], run: Callable[[list[Any]], Any]
    ) -> Node:
        if key not in self.nodes:
            node = self.nodes[key] = Node(len(self.nodes), inputs, run)
            leaves, tree = jax.tree.flatten(like)
            outputs = [ByDrop(node, n, x.shape, x.dtype) for n, x in enumerate(leaves)]
            node.result = jax.tree.unflatten(tree, outputs)
            in_one_drop = sum(math.prod(x.shape) * x.dtype.itemsize for x in outputs)
            node.num_bytes = self.batch.drops * in_one_drop
        return self.nodes[key]


class _Kept:
    """The results that nodes are still waiting for, on the way to some ends."""

    def __init__(self, ends: Iterable[Node]) -> None:
        self.values: dict[Node, Sequence[Any]] = {}
        self.waiting: dict[Node, set[Node]] = collections.defaultdict(set)
        self.num_bytes = 0
        for node in _with_ancestors(ends):
            for source in node.sources:
                self.waiting[source].add(node)

    def compute(self, node: Node) -> Sequence[Any]:
        """Run a node, and first whatever it needs that is not kept."""
        values = node.run([self._value_of(array.origin)[array.index] for array in node.inputs])
        for source in node.sources:
            self.waiting[source].discard(node)
            if not self.waiting[source]:
                self._drop(source)
        return values

    def make_room(self, end: Node, allowed_bytes: int) -> None:
        """Drop the largest results that ``end`` does not rest on, until the others are allowed."""
        if self.num_bytes <= allowed_bytes:
            return
        spare = self.values.keys() - _with_ancestors([end])
        excess = sum(node.num_bytes for node in spare) - allowed_bytes
        for node in sorted(spare, key=lambda node: (node.num_bytes, node.number), reverse=True):
            if excess <= 0:
                break
            excess -= node.num_bytes
            self._drop(node)

    def _value_of(self, node: Node) -> Sequence[Any]:
        if node not in self.values:
            self.values[node] = self.compute(node)
            self.num_bytes += node.num_bytes
        return self.values[node]

    def _drop(self, node: Node) -> None:
        if self.values.pop(node, None) is not None:
            self.num_bytes -= node.num_bytes


def _with_ancestors(nodes: Iterable[Node]) -> set[Node]:
    found, newest = set(nodes), set(nodes)
    while newest:
        newest = {source for node in newest for source in node.sources} - found
        found |= newest
    return found


def _identity(array: Any) -> Hashable:
    """What equal arguments have in common. A node holds its arguments, so no id is used twice."""
    if isinstance(array, np.ndarray) and array.size <= _SMALL_ARRAY:
        return array.shape, array.dtype, array.tobytes()
    return id(array)
