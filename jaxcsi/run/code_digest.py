"""A digest of a user's ``fit`` and all that it reaches, to tell whether kept weights are its own.

Training is any Python code, so it has no traced program. This digest never identifies numbers:
where it changes, the estimator is trained again.
"""

import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxcsi._tracing import is_array
from jaxcsi.study.options import weights_digest

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Python writes these into a class, some of them only when they are first needed.
_BOOKKEEPING = (
    *("__dict__", "__weakref__", "__doc__", "__slotnames__", "__annotations__"),
    *("__firstlineno__", "__dataclass_fields__", "_abc_impl"),
)


def code_digest(thing: object) -> str:
    """The same, in any process, while an object and the user's code behind it are unchanged."""
    content = hashlib.sha256()
    for part in _parts(thing, {}):
        content.update(part.encode(errors="replace") + b"\0")
    return content.hexdigest()[:24]


def _parts(thing: Any, seen: dict[int, object]) -> Iterator[str]:
    """Byte code, not source: notebooks have none, and a new comment changes nothing."""
    if isinstance(thing, str | bytes | int | float | complex | None):
        yield repr(thing)
    elif is_array(thing):
        yield weights_digest(thing)
    elif isinstance(thing, set | frozenset):
        yield from sorted("".join(_parts(item, seen)) for item in thing)
    elif isinstance(thing, tuple):
        yield from (part for item in thing for part in _parts(item, seen))
    elif id(thing) not in seen:
        seen[id(thing)] = thing
        yield from _parts(_contents(thing), seen)


def _contents(thing: Any) -> tuple[Any, ...]:
    if isinstance(thing, dict | list):
        return tuple(thing.items() if isinstance(thing, dict) else thing)
    if isinstance(thing, types.ModuleType):
        return (thing.__name__,) if _is_library(thing.__name__) else (_members(thing),)
    if isinstance(thing, types.CodeType):
        return thing.co_code, thing.co_names, thing.co_consts
    if isinstance(thing, type):
        own = not _is_library(thing.__module__)
        return (thing.__qualname__, *((_members(thing), thing.__bases__) if own else ()))
    if isinstance(thing, types.FunctionType):
        # A library's function may be a closure around a user's settings, as optax's are.
        cells = tuple(_held_by(cell) for cell in thing.__closure__ or ())
        if _is_library(thing.__globals__.get("__name__", "")):
            return thing.__qualname__, cells
        used = tuple(thing.__globals__.get(name) for name in sorted(_names(thing.__code__)))
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used
    for inner in ("__wrapped__", "fget"):
        if hasattr(type(thing), inner) or inner in getattr(thing, "__dict__", ()):
            return (getattr(thing, inner),)
    try:
        recipe = thing.__reduce_ex__(4)
        return tuple(list(x) if isinstance(x, Iterator) else x for x in recipe)
    except Exception:  # an open file, a lock or the like, which each refuse in their own way
        return (type(thing),)


def _members(owner: Any) -> tuple[tuple[str, Any], ...]:
    is_module = isinstance(owner, types.ModuleType)
    members = vars(owner).items()
    return tuple(
        (name, value)
        for name, value in members
        if name not in _BOOKKEEPING and not (is_module and name.startswith("__"))
    )


def _held_by(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None)
    is_installed = file is not None and any(map(Path(file).is_relative_to, _LIBRARY_FOLDERS))
    return package in ("jaxcsi", *sys.stdlib_module_names) or (
        is_installed and package != "__main__"
    )
