"""NumPy's ``.npy`` and ``.npz`` files. Pickles in them are never loaded."""

import contextlib
import zipfile
from typing import IO

import numpy as np

from jaxcsi.errors import InputError
from jaxcsi.io.formats.stored import Block, Contents, FileArray, read_block


def list_npz(file: IO[bytes], stack: contextlib.ExitStack) -> Contents:
    """The arrays of an archive; ``stack`` closes them."""
    archive = stack.enter_context(zipfile.ZipFile(file))
    if (names := archive.namelist()) and not any(name.endswith(".npy") for name in names):
        if any(name.endswith(".pkl") for name in names):
            raise InputError("it is a PyTorch file, whose pickles are never loaded; use np.save.")
        raise InputError("it is a zip archive without NumPy arrays; unpack it first.")
    return {
        name.removesuffix(".npy"): stored_npy(stack.enter_context(archive.open(name)))
        for name in archive.namelist()
        if name.endswith(".npy")
    }


def stored_npy(file: IO[bytes]) -> FileArray:
    """The one array of a ``.npy`` stream."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    shape, start = shape[::-1] if fortran else shape, file.tell()

    def read_at(offset: int, count: int) -> bytes:
        file.seek(offset)
        return file.read(count)

    def fetch(block: Block) -> np.ndarray:
        if dtype.hasobject:
            raise InputError("it holds pickled objects, which are never loaded; save numbers.")
        return read_block(read_at, start, shape, dtype, block)

    return FileArray(shape, dtype.itemsize, fetch, reverse=fortran)
