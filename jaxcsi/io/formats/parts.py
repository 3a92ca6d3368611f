"""Complex arrays that a file stores as a real and an imaginary part."""

import dataclasses

import numpy as np

from jaxcsi.errors import InputError
from jaxcsi.io.formats.stored import Block, Contents, FileArray, join_parts

PART_SUFFIXES = (("_real", "_imag"), ("_re", "_im"), ("_r", "_i"))
_PART_DIMS = ("complex", "ri", "reim", "_pfnc_complex")


def with_joined_parts(contents: Contents) -> Contents:
    """Add a complex array for each pair of parts, and for each array with a real/imaginary axis."""
    joined = dict(contents)
    for name, stored in contents.items():
        if stored.dims and stored.dims[-1].lower() in _PART_DIMS and stored.shape[-1] == 2:
            joined[name] = _join_last_axis(stored)
        for real, imag in PART_SUFFIXES:
            stem = name.removesuffix(real)
            if stem != name and stem + imag in contents and stem not in contents:
                joined[stem] = _join_pair(stored, contents[stem + imag])
    return joined


def _join_pair(real: FileArray, imag: FileArray) -> FileArray:
    def fetch(block: Block) -> np.ndarray:
        if (real.shape, real.reverse, real.dims) != (imag.shape, imag.reverse, imag.dims):
            raise InputError("its real and imaginary parts differ in shape or order; save alike.")
        return join_parts(np.asarray(real.fetch(block)), np.asarray(imag.fetch(block)))

    return dataclasses.replace(real, itemsize=2 * real.itemsize, fetch=fetch)


def _join_last_axis(parts: FileArray) -> FileArray:
    def fetch(block: Block) -> np.ndarray:
        return join_parts(*np.moveaxis(np.asarray(parts.fetch(block)), -1, 0))

    return FileArray(parts.shape[:-1], 2 * parts.itemsize, fetch, dims=parts.dims[:-1])
