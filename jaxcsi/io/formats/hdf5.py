"""HDF5 files, among them netCDF-4 and MAT 7.3, and the classic netCDF that came before.

Values of variable length are never touched: libhdf5 can loop for ever on a damaged heap of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from jaxcsi.errors import InputError
from jaxcsi.io.formats.stored import Block, Contents, Stored, in_memory, join_parts

_NETCDF_FILL = 9.969209968386869e36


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


def list_netcdf3(file: Any) -> Contents:
    """The variables and attributes of a ``scipy.io.netcdf_file``."""

    # Holds no view of the mapped file, which could not close otherwise.
    def fetch(name: str, block: Block) -> np.ndarray:
        variable = file.variables[name]
        return _decode(np.array(variable.data[block]), variable._attributes.get)

    contents = {name: in_memory(value) for name, value in file._attributes.items()}
    for name, variable in file.variables.items():
        read = functools.partial(fetch, name)
        contents[name] = Stored(variable.shape, variable.itemsize(), read, dims=variable.dimensions)
    return contents


def _attribute(item: Any, name: str, default: Any) -> Any:
    if name not in item.attrs or item.attrs.get_id(name).dtype.hasobject:
        return default
    value = item.attrs[name]
    return default if isinstance(value, h5py.Empty) else value


def _stored(dataset: h5py.Dataset, matlab: bool, dims: tuple[str, ...]) -> Stored:
    attribute = functools.partial(_attribute, dataset)
    if dataset.shape is None or attribute("MATLAB_empty", 0):
        return in_memory(np.empty(0))
    if dataset.dtype.hasobject or attribute("MATLAB_class", b"") == b"char":
        return in_memory("")

    def fetch(block: Block) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise InputError("its values lie in another file; store them in this one.")
        return _decode(np.asarray(dataset[block]), attribute)

    return Stored(dataset.shape, dataset.dtype.itemsize, fetch, reverse=matlab, dims=dims)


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
