"""HDF5 files, among them netCDF-4 and MAT 7.3, and the classic netCDF that came before.

libhdf5 can loop for ever on a damaged heap of variable-length values. So they are never touched
here, and a reader that needs them calls :func:`check_heaps` first.
"""

import functools
import mmap
import re
import struct
from collections.abc import Callable
from typing import IO, Any

import h5py
import numpy as np

from jaxcsi.errors import InputError
from jaxcsi.io.formats.stored import Block, Contents, FileArray, in_memory, join_parts

_NETCDF_FILL = 9.969209968386869e36
_HEAP_SIGNATURE = b"GCOL\1\0\0\0"
# An entry of a heap starts with its index and its size. A heap's own header is as long.
_HEAP_ENTRY = struct.Struct("<H6xQ")


def list_hdf5(file: h5py.File, matlab: bool) -> Contents:
    """Datasets by their paths, and the attributes of groups as if they were datasets."""
    items: dict[str, Any] = {}
    file.visititems(items.__setitem__)  # follows no link to another file
    items = {name: item for name, item in items.items() if isinstance(name, str)}
    axis_names = {
        (file[reference].id, int(axis)): name.rpartition("/")[2]
        for name, item in items.items()
        if _attribute(item, "CLASS", b"") == b"DIMENSION_SCALE"
        for reference, axis in item.attrs.get("REFERENCE_LIST", ())
    }
    contents = {
        f"{name}/{key}".lstrip("/"): in_memory(_attribute(group, key, ""))
        for name, group in {"": file, **items}.items()
        if isinstance(group, h5py.Group)
        for key in group.attrs
    }
    for name, item in items.items():
        is_bare_axis = "not a netCDF variable" in str(_attribute(item, "NAME", ""))
        if isinstance(item, h5py.Dataset) and not is_bare_axis:
            dims = tuple(axis_names.get((item.id, axis), "") for axis in range(item.ndim))
            contents[name] = _stored(item, matlab, dims)
    return contents


def check_heaps(file: IO[bytes]) -> None:
    """Raise ``ValueError`` unless the entries of each global heap lead to its end."""
    header = _HEAP_ENTRY.size
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for start in [found.start() for found in re.finditer(_HEAP_SIGNATURE, data)]:
            offset, end = start + header, start + _HEAP_ENTRY.unpack_from(data, start)[1]
            while offset + header <= end:
                index, size = _HEAP_ENTRY.unpack_from(data, offset)
                # Entry 0 is the free space, whose size includes its header.
                step = header + -(-size // 8) * 8 if index else size
                offset += step
                if step < header or offset > end:
                    raise ValueError("its table of names and labels is broken")


def list_netcdf3(file: Any) -> Contents:
    """The variables and attributes of a ``scipy.io.netcdf_file``."""

    # Holds no view of the mapped file, which could not close otherwise.
    def fetch(name: str, block: Block) -> np.ndarray:
        variable = file.variables[name]
        return _decode(np.array(variable.data[block]), variable._attributes.get)

    contents = {name: in_memory(value) for name, value in file._attributes.items()}
    for name, variable in file.variables.items():
        read = functools.partial(fetch, name)
        contents[name] = FileArray(
            variable.shape, variable.itemsize(), read, dims=variable.dimensions
        )
    return contents


def _attribute(item: Any, name: str, default: Any) -> Any:
    if name not in item.attrs or item.attrs.get_id(name).dtype.hasobject:
        return default
    value = item.attrs[name]
    return default if isinstance(value, h5py.Empty) else value


def _stored(dataset: h5py.Dataset, matlab: bool, dims: tuple[str, ...]) -> FileArray:
    attribute = functools.partial(_attribute, dataset)
    if dataset.shape is None or attribute("MATLAB_empty", 0):
        return in_memory(np.empty(0))
    if dataset.dtype.hasobject or attribute("MATLAB_class", b"") == b"char":
        return in_memory("")

    def fetch(block: Block) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError("its values lie in another file; store them in this one.")
        return _decode(np.asarray(dataset[block]), attribute)

    return FileArray(dataset.shape, dataset.dtype.itemsize, fetch, reverse=matlab, dims=dims)


def _decode(values: np.ndarray, attribute: Callable[[str, Any], Any]) -> np.ndarray:
    """Join compound complex numbers, and undo netCDF's packing; what is missing becomes NaN."""
    if values.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i")):
        return join_parts(*(values[name] for name in values.dtype.names))
    if values.dtype.kind not in "iuf":
        return values
    for fill in (attribute("_FillValue", _NETCDF_FILL), attribute("missing_value", np.nan)):
        missing = values == np.ravel(fill)[0]
        if missing.any():
            values = np.where(missing, np.nan, values)
    scale, offset = (np.ravel(attribute(*a))[0] for a in (("scale_factor", 1), ("add_offset", 0)))
    return values if (scale, offset) == (1, 0) else values * scale + offset
