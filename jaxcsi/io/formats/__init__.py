"""The headers of NumPy, MATLAB, HDF5 and netCDF files, whatever they hold."""

import contextlib
import re
import struct
from pathlib import Path

import h5py
import scipy.io

from jaxcsi.errors import InputError
from jaxcsi.io.formats.hdf5 import list_hdf5, list_netcdf3
from jaxcsi.io.formats.mat5 import HEADER_BYTES, list_mat5
from jaxcsi.io.formats.npy import list_npz, stored_npy
from jaxcsi.io.formats.stored import Contents

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAT_73_HEADER_BYTES, _MAT_4_HEADER_BYTES = 512, 20
_OTHER_FORMATS = {
    b"# Created by Octave": "in Octave's text format; save it with -v7",
    b"Octave-1-": "in Octave's binary format; save it with -v7",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}


def list_contents(path: Path, stack: contextlib.ExitStack) -> Contents:
    """A file's arrays by name; none if its first bytes fit no format. ``stack`` closes it."""
    file = stack.enter_context(path.open("rb"))
    head = file.read(_MAT_73_HEADER_BYTES + len(_HDF5_SIGNATURE))
    file.seek(0)
    if head.startswith(b"PK"):
        return list_npz(file, stack)
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: stored_npy(file)}
    if _HDF5_SIGNATURE in (head[: len(_HDF5_SIGNATURE)], head[_MAT_73_HEADER_BYTES:]):
        return list_hdf5(stack.enter_context(h5py.File(path, "r")), head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\1", b"CDF\2")):
        return list_netcdf3(stack.enter_context(scipy.io.netcdf_file(path, mmap=True)))
    if head[HEADER_BYTES - 4 : HEADER_BYTES] in (b"\0\1IM", b"\1\0MI"):
        return list_mat5(file)
    if head.startswith(b"MATLAB") and head[HEADER_BYTES - 2 : HEADER_BYTES] in (b"IM", b""):
        raise EOFError("it ends within its header")
    if _is_mat4(head, path.stat().st_size):
        raise InputError(
            "it is a MAT file of version 4, whose arrays have two axes at most; save it with -v7."
        )
    for start, what in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise InputError(f"it is {what}.")
    return {}


def _is_mat4(head: bytes, file_bytes: int) -> bool:
    """Whether the file starts with a type code, a shape, a complex flag and a name's length."""
    for order in "<>" if len(head) > _MAT_4_HEADER_BYTES else "":
        code, rows, columns, is_complex, name = struct.unpack_from(order + "5i", head)
        known = re.fullmatch("[01]0[0-5][012]", f"{code:04d}") and is_complex in (0, 1)
        text = head[_MAT_4_HEADER_BYTES : _MAT_4_HEADER_BYTES + name]
        if known and 0 <= rows * columns < file_bytes and re.fullmatch(rb"\w+\0", text):
            return True
    return False
