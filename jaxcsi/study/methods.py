"""Estimators and SCSI sources, built in or a user's own, with their options."""

import dataclasses
import hashlib
import importlib
import inspect
import sys
import types
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcsi.errors import InputError, unknown_name
from jaxcsi.estimators import ESTIMATORS
from jaxcsi.estimators.base import DatabaseUse
from jaxcsi.scsi import SOURCES
from jaxcsi.study.fields import checked, plain

IDEAL, NONE = "ideal", "none"
OWN_MODULE_PREFIX = "_jaxcsi_own_"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """An estimator or source with all its options set.

    Attributes:
        identity: Its name or a digest of its code, and its options; the same in every process.
    """

    identity: str
    cls: type = dataclasses.field(repr=False)
    instance: Any = dataclasses.field(repr=False, compare=False)

    @property
    def database(self) -> DatabaseUse:
        """Which SCSI an estimator gets; without a word from it, whatever the study has."""
        return getattr(self.instance, "database", "optional")

    @property
    def argument(self) -> Any:
        """What to pass through ``jit``: the instance if it is a pytree, else this constant."""
        return self if jax.tree_util.all_leaves([self.instance]) else self.instance


def unwrap(argument: Any) -> Any:
    """The instance behind :attr:`Method.argument`."""
    return argument.instance if isinstance(argument, Method) else argument


def label_of(entry: Any) -> str:
    """The name under which a name, import path, class or instance appears in results."""
    if not isinstance(entry, str):
        cls = entry if isinstance(entry, type) else type(entry)
        entry = _registered_name(cls) or cls.__name__
    return entry.rpartition(":")[2].strip().lower().replace("_", "-").replace(" ", "-")


def resolve(kind: str, entry: Any) -> Any:
    """The instance that ``entry`` stands for; ``kind`` is ``estimator`` or ``scsi``."""
    known: Mapping[str, Any] = ESTIMATORS
    if kind == "scsi":
        known = {**SOURCES, IDEAL: IDEAL, NONE: NONE}
    if isinstance(entry, str) and ":" in entry:
        entry = _import(entry)
    elif isinstance(entry, str | int | float | list | dict):
        if label_of(str(entry)) not in known:
            raise unknown_name(kind, str(entry), known)
        entry = known[label_of(str(entry))]
        if isinstance(entry, str):
            return entry
    try:
        instance = entry() if isinstance(entry, type) else entry
    except TypeError as error:
        raise InputError(f"{kind} {label_of(entry)}: {error}; give each a default.") from None
    for step in ("prepare", "apply") if kind == "estimator" else ("__call__",):
        if not callable(getattr(instance, step, None)):
            raise InputError(f"{kind} {label_of(entry)} has no method {step}; add one.")
    if getattr(instance, "database", "optional") not in typing.get_args(DatabaseUse):
        raise unknown_name("database use", str(instance.database), typing.get_args(DatabaseUse))
    return instance


def reference_to(instance: Any) -> str:
    """The registered name or import path of an instance's class."""
    if isinstance(instance, str):
        return instance
    cls = type(instance)
    own_file = cls.__module__.startswith(OWN_MODULE_PREFIX)
    module = sys.modules[cls.__module__].__file__ if own_file else cls.__module__
    return _registered_name(cls) or f"{module}:{cls.__qualname__}"


def options_of(instance: Any) -> dict[str, Any]:
    """The options of an instance, which are its dataclass fields."""
    if not dataclasses.is_dataclass(instance):
        return {}
    return {f.name: getattr(instance, f.name) for f in dataclasses.fields(instance) if f.init}


def option_values(label: str, instance: Any, name: str, given: Any) -> Any:
    """One checked value of an option, or a list of them if ``given`` is an axis."""
    if name not in options_of(instance):
        raise unknown_name(f"option of {label}", name, [*options_of(instance), "use"])
    kind = next(f.type for f in dataclasses.fields(instance) if f.name == name)
    if isinstance(kind, str):
        kind = typing.get_type_hints(type(instance))[name]
    given, where = plain(given), f"{name} of {label}"
    if "Array" in repr(kind):
        kind = tuple[float, ...] | None
    if not isinstance(given, list):
        return checked(where, given, kind)
    if "tuple" in repr(kind) and given and not any(isinstance(item, list) for item in given):
        return checked(where, given, kind)
    return [checked(where, item, kind) for item in given]


def configure(label: str, instance: Any, options: Mapping[str, Any]) -> Method:
    """``instance`` with ``options`` set."""
    try:
        instance = dataclasses.replace(instance, **options) if options else instance
    except InputError as error:
        raise InputError(f"options of {label}: {error}") from None
    cls = type(instance)
    code = _registered_name(cls) or digest(*_parts(cls, cls.__module__, set()))
    state = instance if inspect.isfunction(instance) else getattr(instance, "__dict__", {})
    module = getattr(instance, "__module__", "")
    return Method(f"{code}:{digest(*_parts(state, module, set()))}", cls, instance)


def digest(*parts: str) -> str:
    """A short name for some text, the same in every process."""
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:24]


def _registered_name(cls: type) -> str | None:
    return next((name for name, known in (ESTIMATORS | SOURCES).items() if known is cls), None)


def _parts(thing: Any, module: str, seen: set[int]) -> Iterator[str]:
    """What decides how ``thing`` behaves, as far as ``module`` defines it.

    Byte code, not source: notebooks have none, and a new comment must not void a result.
    """
    children: list[Any] = []
    thing = getattr(thing, "__wrapped__", getattr(thing, "fget", thing))
    if isinstance(thing, type | types.FunctionType):
        yield thing.__name__
        if thing.__module__ != module or id(thing) in seen:
            return
        seen.add(id(thing))
    if isinstance(thing, type):
        called = ("__call__", "__post_init__")
        members = {n: v for n, v in vars(thing).items() if n in called or not n.startswith("__")}
        children = [members, *thing.__bases__]
    elif isinstance(thing, types.FunctionType):
        used = {n: thing.__globals__[n] for n in _names(thing.__code__) & set(thing.__globals__)}
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        children = [thing.__code__, thing.__defaults__, used, cells]
    elif isinstance(thing, types.CodeType):
        children = [thing.co_code, thing.co_names, thing.co_consts]
    elif isinstance(thing, dict):
        children = sorted(thing.items(), key=lambda item: str(item[0]))
    elif isinstance(thing, list | tuple):
        children = list(thing)
    elif isinstance(thing, np.ndarray | np.generic | jax.Array):
        yield hashlib.sha256(np.asarray(thing).tobytes()).hexdigest()
    elif isinstance(thing, str | bytes | int | float | complex | None):
        yield repr(thing)
    elif dataclasses.is_dataclass(thing):
        children = [type(thing), options_of(thing)]
    for child in children:
        yield from _parts(child, module, seen)


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*inner)


def own_file(module: str, folder: Path) -> Path:
    """Where the module of an import path would lie in ``folder``."""
    return folder / (module if module.endswith(".py") else f"{module}.py")


def _import(reference: str) -> Any:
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
    source = path.read_bytes()
    name = OWN_MODULE_PREFIX + digest(str(path), source.hex())
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # for its own imports, as when it is run
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
