"""Any rows of a large array in bounded memory, however its file is ordered or compressed."""

import math
from typing import IO

import numpy as np
from jaxtyping import Complex, Int

from jaxcsi.io.arrays import FileVariable
from jaxcsi.io.formats.stored import blocks

_BLOCK_ENTRIES = 2**20


class Spool:
    """A single-precision copy of ``variable`` in ``scratch``, made in one pass over its file.

    A compressed file cannot be read out of order, and MATLAB scatters a row over the whole file.
    The copy keeps each block's rows together. The pass also reads every value, so bad input
    shows before any work is done.

    Attributes:
        power: Each row's mean squared magnitude, which is finite only if all its values are.
    """

    def __init__(self, variable: FileVariable, scratch: IO[bytes]) -> None:
        self._scratch, self._shape = scratch, variable.shape
        self._pieces: list[tuple[int, tuple[range, ...]]] = []
        self.power = np.zeros(variable.shape[0])
        for block in blocks(variable.stored.shape, _BLOCK_ENTRIES):
            values = variable.numbers(variable.fetch(block), np.complex64, finite=False)
            cuts = [block[axis] for axis in variable.order] + [slice(None)] * len(self._shape)
            spans = tuple(range(size)[cut] for size, cut in zip(self._shape, cuts, strict=False))
            self._pieces.append((scratch.tell(), spans))
            scratch.write(values.data)
            parts = values.reshape(len(values), -1).view(np.float32)
            self.power[cuts[0]] += np.einsum("ij,ij->i", parts, parts, dtype=np.float64)
        self.power /= math.prod(self._shape[1:])
        self._first = np.array([spans[0].start for _, spans in self._pieces])
        self._stop = np.array([spans[0].stop for _, spans in self._pieces])

    def rows(self, index: Int[np.ndarray, " row"], size: int) -> Complex[np.ndarray, "size *rest"]:
        """The rows at ``index``, followed by rows of zeros up to ``size``."""
        rows = np.zeros((size, *self._shape[1:]), np.complex64)
        for out, row in zip(rows, index, strict=False):
            for piece in np.flatnonzero((self._first <= row) & (row < self._stop)):
                offset, (held, *spans) = self._pieces[piece]
                part = out[tuple(slice(span.start, span.stop) for span in spans)]
                self._scratch.seek(offset + int(row - held.start) * part.nbytes)
                data = self._scratch.read(part.nbytes)
                part[...] = np.frombuffer(data, np.complex64).reshape(part.shape)
        return rows
