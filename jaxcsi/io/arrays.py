"""Named arrays from any file or from memory, checked as they are read."""

import contextlib
import dataclasses
import difflib
import math
import os
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcsi._versions import DATABASE_FORMAT_VERSION, FORMAT_VERSION, check_format_version
from jaxcsi.errors import InputError, InputWarning
from jaxcsi.io.formats import list_contents
from jaxcsi.io.formats.parts import PART_SUFFIXES, with_joined_parts
from jaxcsi.io.formats.stored import Block, Contents, FileArray, blocks, in_memory
from jaxcsi.io.limits import MAX_ARRAY_BYTES, check_limit, check_plausible

FileName = str | os.PathLike[str]
FileOrArrays = FileName | Mapping[Any, Any] | np.ndarray

INSPECT_HINT = " To see what it holds, run: "
_MOST_SHOWN = 4
# What netCDF and MATLAB keep for themselves.
_HIDDEN = ("_", "#")


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Report whatever a parser raises on a damaged file as one message about ``what``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    except MemoryError:
        raise InputError(f"{what} does not fit in memory; use a smaller file.") from None
    except PermissionError:
        raise InputError(f"{what} may not be read; check its permissions.") from None
    except Exception as error:  # parsers raise a dozen types, few of them documented
        raise InputError(
            f"{what} is cut off or damaged ({error or type(error).__name__}); copy or write it "
            "again."
        ) from error


@dataclasses.dataclass(frozen=True)
class FileVariable:
    """A stored array with the axes that its reader expects. Nothing is read until asked for.

    Attributes:
        label: The file and the name, for messages.
        stored: The array in its file.
        order: The stored axis behind each of the first axes; any others have length 1.
        shape: The shape as read.
    """

    label: str
    stored: FileArray
    order: tuple[int, ...]
    shape: tuple[int, ...]

    def fetch(self, block: Block = ()) -> np.ndarray:
        """A block, cut in the order of storage and turned to the order of reading."""
        with reading(self.label):
            values = np.asarray(self.stored.fetch(block)).transpose(self.order)
        rank = len(self.shape)
        return values.reshape((values.shape + (1,) * rank)[:rank])

    def head(self, most: int) -> np.ndarray:
        """The first few values in the file. Some formats only tell their type with them."""
        return self.fetch(next(blocks(self.stored.shape, most)) if 0 not in self.shape else ())

    def read(self, dtype: type[np.number], *, finite: bool = True) -> np.ndarray:
        """The whole array, as numbers of ``dtype``."""
        num_bytes = math.prod(self.shape) * np.dtype(dtype).itemsize
        check_limit(self.label, num_bytes, MAX_ARRAY_BYTES, "bytes")
        return self.numbers(self.fetch(), dtype, finite=finite)

    def numbers(
        self, values: np.ndarray, dtype: type[np.number], *, finite: bool = True
    ) -> np.ndarray:
        """Fetched ``values`` as ``dtype``; what would change its meaning on the way is refused."""
        if values.dtype.kind not in "biufc":
            raise InputError(f"{self.label} is not an array of numbers; save it as one.")
        if values.dtype.kind == "c" and not issubclass(dtype, np.complexfloating):
            if values.imag.any():
                raise InputError(f"{self.label} is complex; it must be real.")
            values = values.real
        with reading(self.label), np.errstate(all="ignore"):
            cast = values.astype(dtype, order="C")
        if issubclass(dtype, np.integer) and np.any(cast != values):
            raise InputError(f"{self.label} holds {values[cast != values][0]}; use whole numbers.")
        if finite and not np.isfinite(cast).all():
            raise InputError(
                f"{self.label} holds NaN, infinite or missing values; remove or replace them."
            )
        return cast


class Arrays:
    """The arrays of one source. Names match whatever their case and underscores.

    Attributes:
        label: What messages call the source.
        path: Its file or folder, if it has one.
        names: What it holds; nothing, if it is a folder or a file of no known format.
    """

    def __init__(self, label: str, contents: Contents, path: Path | None = None) -> None:
        self.label, self.path = label, path
        self._contents = with_joined_parts(contents)
        self._file_bytes = path.stat().st_size if path and path.is_file() else None
        self.names = list(self._contents)
        self._spellings: dict[str, list[str]] = {}
        for name in self.names:
            self._spellings.setdefault(_plain(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return _plain(name) in self._spellings

    def variable(
        self, name: str, axes: Sequence[str] | None = None, *, chosen: bool = False
    ) -> FileVariable:
        """``name`` with the given axes, which are matched by name where the file names them.

        MATLAB drops trailing axes of length 1, so those are added or removed as needed. Another
        spelling beside ``name`` draws a warning, unless the user has ``chosen`` between them.
        """
        others = sorted(set(self._spellings.get(_plain(name), ())) - {name})
        if others and name in self._contents and not chosen:
            message = f"{name} is used, and {' and '.join(others)} beside it is not."
            warnings.warn(f"{self.label}: {message}", InputWarning, stacklevel=2)
        label, stored = f"{self.label}: {name}", self._find(name)
        if self._file_bytes is not None:
            check_plausible(label, math.prod(stored.shape) * stored.itemsize, self._file_bytes)
        order = tuple(range(len(stored.shape)))[:: -1 if stored.reverse else 1]
        dims = [_plain(dim).removesuffix("s") for dim in stored.dims]
        if axes and len(dims) == len(axes) > 1 and len(set(axes) - set(dims)) <= 1:
            spare = next((n for n, dim in enumerate(dims) if dim not in axes), -1)
            order = tuple(dims.index(axis) if axis in dims else spare for axis in axes)
        shape = tuple(stored.shape[axis] for axis in order)
        if axes is not None:
            if math.prod(shape[len(axes) :]) != 1:
                raise InputError(f"{label} has the shape {shape}; it must be ({', '.join(axes)}).")
            shape = (shape + (1,) * len(axes))[: len(axes)]
        return FileVariable(label, stored, order, shape)

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape that the header gives for one of ``names``, as its writer shows it."""
        stored = self._contents[name]
        return stored.shape[:: -1 if stored.reverse else 1]

    def summary(self, name: str) -> str:
        """The shape and type of one of ``names``, or its values if they are few."""
        shape = self.shape(name)
        try:
            values = self.variable(name, chosen=True).head(_MOST_SHOWN)
        except InputError:
            return f"{shape} unreadable"
        if values.dtype.kind in "biuf" and 0 < math.prod(shape) <= _MOST_SHOWN:
            return f"{shape} = {', '.join(f'{value:g}' for value in values.flat)}"
        return f"{shape} {values.dtype.name if values.dtype.kind in 'biufc' else 'text or objects'}"

    def main_name(self, usual: str, stated: str | None, any_name: bool = False) -> str:
        """The name of the channel or the received signal: as stated, ``usual``, or the only one.

        ``H`` and ``h`` are often a response and its impulse response, so neither is preferred.
        With ``any_name``, other arrays beside the only large one do not matter.
        """
        if stated is not None:
            for name in (
                stated,
                stated.replace(".", "/"),
                re.split("[./]", stated, maxsplit=1)[-1],
            ):
                if name in self:
                    return name
            raise InputError(f"{self.label} has no variable {stated}. {self.describe()}")
        found = sorted(self._spellings.get(_plain(usual), ()))
        if not found:
            found = self.large_names()
            if not (found and (any_name or (self.path and self.path.suffix == ".npy"))):
                raise InputError(
                    f"{self.label}: {usual} is missing. {self.describe()} Add it, or name another "
                    "with --variable."
                )
        if len(found) > 1:
            raise InputError(
                f"{self.label}: any of {_some(found)} could be {usual}; choose one, such as with "
                f"--variable {found[0]}."
            )
        return found[0]

    def large_names(self) -> list[str]:
        """The arrays that could hold channels: no vector, list of positions or half of a pair."""

        def is_large(shape: tuple[int, ...]) -> bool:
            long, axes = sum(n > 3 for n in shape), sum(n > 1 for n in shape)
            return long > 1 or (long > 0 and axes > 2)

        halves = {name + end for name in self.names for ends in PART_SUFFIXES for end in ends}
        return [
            name
            for name in self.names
            if is_large(self.shape(name)) and name not in halves and not name.startswith(_HIDDEN)
        ]

    def with_fields(self, fields: Mapping[str, Any]) -> "Arrays":
        """These arrays with some added or replaced by values in memory."""
        given = {k: _from_memory(self.label, k, v) for k, v in fields.items() if v is not None}
        if not given:
            return self
        replaced = set(map(_plain, given))
        kept = {k: v for k, v in self._contents.items() if _plain(k) not in replaced}
        return Arrays(self.label, kept | given, self.path)

    def scalar(self, name: str, dtype: type[np.number] = np.float64) -> Any:
        """One finite number, however many axes of length 1 it was saved with."""
        variable = self.variable(name)
        if math.prod(variable.shape) != 1:
            raise InputError(f"{variable.label} has the shape {variable.shape}; give one number.")
        return variable.read(dtype).item()

    def text(self, name: str) -> str:
        """A text attribute, or nothing if there is none."""
        values = self.variable(name).fetch().ravel() if name in self else ()
        return "".join(
            v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values
        )

    def files(self) -> list[Path]:
        """The source's file, or the files in its folder."""
        if self.path is None:
            return []
        return sorted(self.path.iterdir()) if self.path.is_dir() else [self.path]

    def warn_of_misspelt(self, known: Sequence[str]) -> None:
        """Warn of a name that is unknown but close to a known one that is absent."""
        absent = {_plain(name): name for name in known if name not in self}
        for plain in self._spellings.keys() - set(map(_plain, known)):
            for close in difflib.get_close_matches(plain, absent, n=1, cutoff=0.7):
                message = f"{self._spellings[plain][0]} is not used. Did you mean {absent[close]}?"
                warnings.warn(f"{self.label}: {message}", InputWarning, stacklevel=2)

    def describe(self) -> str:
        """What the source holds, for a message that says why it will not do."""
        if self.path is not None and self.path.is_dir():
            inside = [file.name for file in self.files() if not file.name.startswith(".")]
            return f"It is a folder{' with ' + _some(inside) if inside else ', and empty'}."
        if not self.names:
            return "It is not a .npz, .mat, HDF5 or netCDF file with arrays in it."
        return f"It holds: {_some([name for name in self.names if not name.startswith(_HIDDEN)])}."

    def _find(self, name: str) -> FileArray:
        matches = [name] if name in self._contents else self._spellings.get(_plain(name), [])
        if len(matches) > 1:
            raise InputError(f"{self.label}: {' and '.join(matches)} could be {name}; keep one.")
        if not matches:
            close = difflib.get_close_matches(name, self.names, n=1)
            fix = f"Rename {close[0]} if that is meant." if close else "Add it."
            raise InputError(f"{self.label}: {name} is missing. {self.describe()} {fix}")
        return self._contents[matches[0]]


@contextlib.contextmanager
def open_arrays(source: FileOrArrays, label: str = "the arrays") -> Iterator[Arrays]:
    """Open a file, whose format is found from its content, or a mapping called ``label``."""
    with contextlib.ExitStack() as stack:
        if hasattr(source, "shape") and not isinstance(source, Mapping):
            source = {"h": source}
        if isinstance(source, Mapping):
            named = {**getattr(source, "attrs", {}), **getattr(source, "coords", {}), **source}
            contents = {
                str(k): _from_memory(label, k, v) for k, v in named.items() if v is not None
            }
            arrays = Arrays(label, contents)
        elif isinstance(source, str | os.PathLike):
            path = Path(source)
            if not path.exists():
                raise InputError(f"{path} does not exist; check the name and the folder.")
            with reading(str(path)):
                found = list_contents(path, stack) if path.is_file() else {}
            arrays = Arrays(str(path), _without_wrapper(found), path)
        else:
            kind = type(source).__name__
            raise InputError(f"{label} is a {kind}; give a file name or a dict of named arrays.")
        if "format_version" in arrays:
            is_database = "cell_index" in arrays or "diffuse_power" in arrays
            latest = DATABASE_FORMAT_VERSION if is_database else FORMAT_VERSION
            check_format_version(arrays.label, arrays.scalar("format_version"), latest)
        yield arrays


@contextlib.contextmanager
def pointing_to_inspect(source: FileOrArrays) -> Iterator[None]:
    """End the refusal of a file with the command that shows what it holds."""
    try:
        yield
    except InputError as error:
        if not (isinstance(source, str | os.PathLike) and Path(source).exists()):
            raise
        command = f"jaxcsi inspect {shlex.quote(os.fspath(source))}"
        raise InputError(f"{error}{INSPECT_HINT}{command}") from error.__cause__


def _from_memory(label: str, name: str, value: Any) -> FileArray:
    try:
        return in_memory(value)
    except ValueError:
        raise InputError(f"{label}: {name} has rows of unequal length; pad them.") from None


def _some(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 12 else [*names[:12], "..."])


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _without_wrapper(contents: Contents) -> Contents:
    """The fields under their own names, if the file holds nothing but one MATLAB struct."""
    tops = {name.partition("/")[0] for name in contents if not name.startswith(_HIDDEN)}
    if len(tops) != 1 or not any(stored.reverse for stored in contents.values()):
        return contents
    inside = f"{tops.pop()}/"
    fields = {n.removeprefix(inside): v for n, v in contents.items() if n.startswith(inside)}
    return fields or contents
