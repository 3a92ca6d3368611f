"""Sending a user's own code to workers that do not have it."""

import contextlib
import importlib
import io
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

from jaxcsi.study.imports import OWN_MODULE_PREFIX


class _Node(NamedTuple):
    """A class with the functions that make it a pytree."""

    cls: type
    flatten: Callable[..., Any]
    unflatten: Callable[..., Any]


def pack(thing: object) -> bytes:
    """``thing`` with the classes and functions from scripts, notebooks and files beside a study."""
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith(OWN_MODULE_PREFIX):
            cloudpickle.register_pickle_by_value(module)
    registry, nodes = _pytree_registry(), {}

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            reduced = super().reducer_override(part)
            # A class that travels by value arrives as a new class, which JAX has never seen.
            if isinstance(part, type) and part in registry and reduced is not NotImplemented:
                nodes[part] = _Node(part, *registry[part])
            return reduced

    Finder(io.BytesIO()).dump(thing)
    return cloudpickle.dumps((list(nodes.values()), thing))


def unpack(packed: bytes) -> Any:
    """What :func:`pack` was given."""
    import cloudpickle

    nodes, thing = cloudpickle.loads(packed)
    for node in nodes:
        with contextlib.suppress(ValueError):  # this process has met the class before
            jax.tree_util.register_pytree_node(*node)
    return thing


def _pytree_registry() -> Mapping[type, tuple[Callable[..., Any], Callable[..., Any]]]:
    """JAX has no public way to ask how a class was registered. Without it, none is sent along."""
    try:
        return dict(importlib.import_module("jax._src.tree_util")._registry)
    except (ImportError, AttributeError, TypeError):
        return {}
