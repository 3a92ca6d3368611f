"""The headers of NumPy, MATLAB, HDF5 and netCDF files, as arrays that are read only on demand."""

import contextlib
import dataclasses
import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from jaxcsi.errors import InputError

Block = tuple[slice, ...]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAT_HEADER_BYTES = 128
_MAT_73_HEADER_BYTES = 512
_NETCDF_FILL = 9.969209968386869e36


@dataclasses.dataclass(frozen=True)
class Stored:
    """One array in a file.

    Attributes:
        shape: In the order of storage, the slowest axis first.
        itemsize: Bytes of one entry.
        fetch: Reads a block that is contiguous in that order; ``()`` is the whole array.
        reverse: Whether its writer counts the axes the other way, as MATLAB does.
        dims: Names of the axes, where the format has them.
    """

    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[Block], Any]
    reverse: bool = False
    dims: tuple[str, ...] = ()


Contents = dict[str, Stored]


def in_memory(value: Any) -> Stored:
    """An array that is already there, or that slices like one."""
    if not isinstance(getattr(value, "dtype", None), np.dtype):
        value = np.asarray(value)
    dims = tuple(map(str, getattr(value, "dims", ())))
    return Stored(tuple(value.shape), value.dtype.itemsize, value.__getitem__, dims=dims)


def list_contents(path: Path, stack: contextlib.ExitStack) -> Contents | None:
    """A file's arrays by name, or None if it is of no known format. ``stack`` closes it."""
    with path.open("rb") as file:
        head = file.read(_MAT_73_HEADER_BYTES + len(_HDF5_SIGNATURE))
    if head.startswith(b"PK"):
        return _npz(stack.enter_context(zipfile.ZipFile(path)), stack)
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: _npy(stack.enter_context(path.open("rb")))}
    if _HDF5_SIGNATURE in (head[: len(_HDF5_SIGNATURE)], head[_MAT_73_HEADER_BYTES:]):
        return _hdf5(stack.enter_context(h5py.File(path, "r")), head.startswith(b"MATLAB"))
    if head.startswith(b"CDF"):
        return _netcdf3(stack.enter_context(scipy.io.netcdf_file(path, mmap=True)))
    if head.startswith(b"MATLAB") or head[_MAT_HEADER_BYTES - 4 : _MAT_HEADER_BYTES] == b"\0\1IM":
        return _mat5(stack.enter_context(path.open("rb")))
    return None


def _npz(archive: zipfile.ZipFile, stack: contextlib.ExitStack) -> Contents:
    return {
        name.removesuffix(".npy"): _npy(stack.enter_context(archive.open(name)))
        for name in archive.namelist()
        if name.endswith(".npy")
    }


def _npy(file: IO[bytes]) -> Stored:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    shape, start = shape[::-1] if fortran else shape, file.tell()

    def fetch(block: Block) -> np.ndarray:
        if dtype.hasobject:
            raise InputError("it holds pickled objects, which are never loaded; save numbers.")
        spans = [range(n)[part] for n, part in zip(shape, block, strict=False)]
        first = sum(span.start * math.prod(shape[i + 1 :]) for i, span in enumerate(spans))
        size = (*map(len, spans), *shape[len(spans) :])
        file.seek(start + first * dtype.itemsize)
        return np.frombuffer(file.read(math.prod(size) * dtype.itemsize), dtype).reshape(size)

    return Stored(shape, dtype.itemsize, fetch, reverse=fortran)


def _mat5(file: IO[bytes]) -> Contents:
    headers = scipy.io.whosmat(file)
    # SciPy walks the whole file for each call, so small arrays are all loaded by the first.
    small = [name for name, shape, kind in headers if _is_small_number(shape, kind)]
    load_small = functools.cache(lambda: scipy.io.loadmat(file, variable_names=small))

    @functools.lru_cache(maxsize=2)
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    def fetch(name: str, block: Block) -> np.ndarray:
        loaded = load_small()
        return np.asarray(loaded[name] if name in loaded else load(name)).T[block]

    return {
        name: Stored(shape[::-1], 8, functools.partial(fetch, name), reverse=True)
        for name, shape, _ in headers
    }


def _is_small_number(shape: tuple[int, ...], kind: str) -> bool:
    return math.prod(shape) <= 2**20 and kind not in ("cell", "struct", "object", "char")


def _hdf5(file: h5py.File, matlab: bool) -> Contents:
    contents: Contents = {}

    def add_attributes(prefix: str, group: h5py.Group) -> None:
        for key in group.attrs:
            contents.setdefault(prefix + key, in_memory(group.attrs[key]))

    def add(name: str, item: h5py.Dataset | h5py.Group) -> None:
        if isinstance(item, h5py.Group):
            add_attributes(f"{name}/", item)
        elif isinstance(item, h5py.Dataset) and not _is_bare_dimension(item):
            contents[name] = _hdf5_dataset(item, matlab)

    add_attributes("", file)
    file.visititems(add)  # follows no link to another file
    return contents


def _is_bare_dimension(dataset: h5py.Dataset) -> bool:
    return "not a netCDF variable" in str(dataset.attrs.get("NAME", ""))


def _hdf5_dataset(dataset: h5py.Dataset, matlab: bool) -> Stored:
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        return in_memory(np.empty(0))

    def fetch(block: Block) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError("its values lie in another file; store them in this one.")
        if dataset.attrs.get("MATLAB_class") == b"char":
            return np.array("")
        return _decode(np.asarray(dataset[block]), dataset.attrs.get)

    dims = tuple(axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in dataset.dims)
    return Stored(dataset.shape, dataset.dtype.itemsize, fetch, reverse=matlab, dims=dims)


def _netcdf3(file: Any) -> Contents:
    # Holds no view of the mapped file, which could not close otherwise.
    def fetch(name: str, block: Block) -> np.ndarray:
        variable = file.variables[name]
        return _decode(np.array(variable.data[block]), variable._attributes.get)

    contents = {name: in_memory(value) for name, value in file._attributes.items()}
    for name, variable in file.variables.items():
        read = functools.partial(fetch, name)
        contents[name] = Stored(variable.shape, variable.itemsize(), read, dims=variable.dimensions)
    return contents


def _decode(values: np.ndarray, attribute: Callable[..., Any]) -> np.ndarray:
    """Join compound complex numbers, and undo netCDF's packing; what is missing becomes NaN."""
    if values.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i")):
        real, imag = (_decode(values[name], {}.get) for name in values.dtype.names)
        return join_parts(real, imag)
    if values.dtype.kind not in "iuf":
        return values
    for fill in (attribute("_FillValue", _NETCDF_FILL), attribute("missing_value", np.nan)):
        missing = values == np.ravel(fill)[0]
        if missing.any():
            values = np.where(missing, np.nan, values)
    scale, offset = (np.ravel(attribute(*a))[0] for a in (("scale_factor", 1), ("add_offset", 0)))
    return values if (scale, offset) == (1, 0) else values * scale + offset


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """``real + j imag``, in single precision if both are."""
    values = real.astype(np.result_type(real, imag, np.complex64))
    values.imag = imag
    return values
