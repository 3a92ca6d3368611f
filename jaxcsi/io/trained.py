"""Trained estimators, kept beside a result so that going on does not train them again.

The files hold arrays and a description in JSON. They are no pickles, so reading one runs no code.
"""

import json
import sys
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcsi._files import atomic_path
from jaxcsi._versions import FORMAT_VERSION

# Each kind comes back as it was, since an array is traced and a NumPy scalar is not.
_ARRAY_KINDS: dict[str, tuple[type, Callable[[np.ndarray], Any]]] = {
    "jax": (jax.Array, jax.device_put),
    "numpy": (np.ndarray, np.asarray),
    "scalar": (np.generic, lambda array: array[()]),
}


class NotKeepable(Exception):
    """A trained estimator holds something besides data, such as a closure."""


def trained_folder(path: Path) -> Path:
    """Where the study with the result ``path`` keeps its trained estimators."""
    return path.with_name(f"{path.name}.trained")


def save_trained(path: Path, trained: object, untrained: object) -> None:
    """Write what training added to ``untrained``."""
    arrays: dict[str, Any] = {}
    before = getattr(untrained, "__dict__", {})

    def describe(thing: Any) -> Any:
        if type(thing) in (bool, int, float, str, type(None)):
            return thing
        if isinstance(thing, np.ndarray | np.generic | jax.Array):
            if not isinstance(thing.dtype, np.dtype) or thing.dtype.kind not in "biufc":
                raise NotKeepable(f"an array of type {thing.dtype}")
            arrays[f"array_{len(arrays)}"] = np.asarray(thing)
            kind = next(name for name, (cls, _) in _ARRAY_KINDS.items() if isinstance(thing, cls))
            return {kind: f"array_{len(arrays) - 1}"}
        name = _name_of(type(thing))
        if isinstance(thing, list | tuple):
            return {"class": name, "items": list(map(describe, thing))}
        if isinstance(thing, Mapping):
            return {"class": name, "pairs": [list(map(describe, pair)) for pair in thing.items()]}
        unchanged = [field for field, value in before.items() if value is thing]
        if unchanged:
            return {"unchanged": unchanged[0]}
        if _class_named(name, untrained) is not type(thing) or not _is_data(thing):
            raise NotKeepable(f"a {type(thing).__name__}")
        return {"class": name, "fields": {k: describe(v) for k, v in vars(thing).items()}}

    try:
        description = json.dumps(describe(trained))
    except RecursionError:
        raise NotKeepable("objects that refer to each other") from None
    path.parent.mkdir(exist_ok=True)
    with atomic_path(path) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, description=description, **arrays)


def load_trained(path: Path, untrained: object) -> object | None:
    """What :func:`save_trained` wrote, or None if it is missing or cannot be built again."""

    def build(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        if "unchanged" in part:
            return vars(untrained)[part["unchanged"]]
        if "class" not in part:
            ((kind, name),) = part.items()
            return _ARRAY_KINDS[kind][1](data[name])
        cls = _class_named(part["class"], untrained)
        if "fields" in part:
            thing = object.__new__(cls)
            vars(thing).update({name: build(value) for name, value in part["fields"].items()})
            return thing
        if "pairs" in part and issubclass(cls, Mapping):
            return cls({build(key): build(value) for key, value in part["pairs"]})
        items = list(map(build, part["items"]))
        return items if cls is list else tuple.__new__(cls, items)

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as data:
            return build(json.loads(str(data["description"])))
    except (OSError, zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
        return None


def _name_of(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def _class_named(name: str, untrained: object) -> Any:
    """A class that is loaded already; nothing is imported."""
    if name == _name_of(type(untrained)):
        return type(untrained)
    module, _, qualified = name.partition(":")
    found: Any = sys.modules.get(module)
    for part in qualified.split("."):
        found = getattr(found, part, None)
    return found if isinstance(found, type) else None


def _is_data(thing: object) -> bool:
    """Whether an object is no more than its attributes."""
    cls = type(thing)
    has_slots = any(getattr(base, "__slots__", ()) for base in cls.__mro__)
    return hasattr(thing, "__dict__") and cls.__new__ is object.__new__ and not has_slots
