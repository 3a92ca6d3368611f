"""Writing named arrays as netCDF, MATLAB or NumPy files, whole or not at all."""

import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import xarray as xr

from jaxcsi._files import atomic_path, check_writable, storable_text
from jaxcsi.errors import InputError
from jaxcsi.io.arrays import FileName

ARRAY_SUFFIXES = (".npz", ".mat", ".nc")
_MAX_MAT_BYTES = 2**31


def check_output(
    path: FileName, suffixes: Collection[str] = ARRAY_SUFFIXES, inputs: Iterable[Any] = ()
) -> Path:
    """Refuse, before any work, a path that is unwritable, names no format or is an input's."""
    path = Path(path)
    check_writable(path)
    files = [Path(given) for given in inputs if isinstance(given, str | os.PathLike)]
    if path.exists() and any(file.exists() and file.samefile(path) for file in files):
        raise InputError(f"{path} is also an input, which would be lost; choose another name.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the ending picks the format; use {' or '.join(suffixes)}.")
    return path


def write_arrays(path: FileName, dataset: xr.Dataset) -> None:
    """Write ``dataset`` in the format that the ending of ``path`` names.

    netCDF has no complex type that all readers share, so there ``x`` becomes ``x_real`` and
    ``x_imag``. In the other formats attributes become variables.
    """
    path, dataset = check_output(path), storable(dataset)
    suffix = path.suffix.lower()
    flat = {**dataset.attrs, **{str(name): v.values for name, v in dataset.variables.items()}}
    if suffix == ".mat" and any(v.nbytes >= _MAX_MAT_BYTES for v in dataset.variables.values()):
        raise InputError(f"{path}: a MAT file holds arrays of up to 2 GiB; use .nc.")
    with atomic_path(path) as scratch:
        if suffix == ".nc":
            _split_parts(dataset).to_netcdf(scratch, engine="h5netcdf")
            return
        with scratch.open("wb") as file:
            if suffix == ".mat":
                scipy.io.savemat(file, flat, oned_as="column", long_field_names=True)
            else:
                np.savez(file, **flat)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy whose text any file can hold: see :func:`storable_text`. In names, ``/`` is ``_``."""
    taken, renamed = {*dataset.variables, *dataset.dims}, {}
    for name in sorted(name for name in taken if isinstance(name, str)):
        allowed = re.sub(r"/|^\.?$", "_", storable_text(name))
        if allowed != name:
            while allowed in taken:
                allowed += "_"
            taken.add(allowed)
            renamed[name] = allowed
    dataset = dataset.rename(renamed).copy()
    for key, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "OTU":
            values = variable.values.ravel().tolist()
            if (escaped := list(map(_escaped, values))) != values:
                dataset[key] = variable.dims, np.reshape(escaped, variable.shape), variable.attrs
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        attrs.update({key: _escaped(value) for key, value in attrs.items()})
    return dataset


def _escaped(value: Any) -> Any:
    return storable_text(value) if isinstance(value, str) else value


def _split_parts(dataset: xr.Dataset) -> xr.Dataset:
    for name, values in dataset.data_vars.items():
        if values.dtype.kind == "c":
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
            dataset = dataset.drop_vars([name]).assign(parts)
    return dataset
