"""Finding a user's own code from ``file:Name``, and naming it again."""

import contextlib
import contextvars
import hashlib
import importlib
import os
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxcsi.errors import InputError

OWN_MODULE_PREFIX = "_jaxcsi_own_"
_LOADED: contextvars.ContextVar[dict[str, types.ModuleType] | None] = contextvars.ContextVar(
    "loaded_files", default=None
)


def own_file(module: str, folder: Path) -> Path:
    """Where the module of an import path would lie in ``folder``."""
    return folder / (module if module.endswith(".py") else f"{module}.py")


def import_path_of(thing: type | types.FunctionType) -> str:
    """The ``module:name`` of a class or function."""
    is_own = thing.__module__.startswith(OWN_MODULE_PREFIX)
    module = sys.modules[thing.__module__].__file__ if is_own else thing.__module__
    return f"{module}:{thing.__qualname__}"


def load_reference(reference: str) -> Any:
    """``module:name`` or ``file.py:name``; a file in the working folder comes first."""
    module, _, name = (part.strip() for part in reference.rpartition(":"))
    path = own_file(module, Path.cwd())
    try:
        is_own = path.is_file() and module not in sys.modules
        found = _load_file(path) if is_own else importlib.import_module(module)
        return getattr(found, name)
    except Exception as error:
        raise InputError(
            f"cannot import {reference}: {type(error).__name__}: {error}. "
            "Write module:Class, with the module installed or beside the study."
        ) from error


def _load_file(path: Path) -> types.ModuleType:
    """Run the file as it is now. An earlier run of it may hold weights that have changed since."""
    name = OWN_MODULE_PREFIX + hashlib.sha256(os.fsencode(path)).hexdigest()[:24]
    loaded = _LOADED.get()
    if loaded is not None and name in loaded:
        return loaded[name]
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for its own imports, as when it is run
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    if loaded is not None:
        loaded[name] = module
    return module


@contextlib.contextmanager
def files_run_once() -> Iterator[None]:
    """Within this block, all references to one file share one run of it."""
    token = _LOADED.set({} if _LOADED.get() is None else _LOADED.get())
    try:
        yield
    finally:
        _LOADED.reset(token)
