"""What every format lists: arrays whose shapes are known and whose values are read on demand."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Block = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class FileArray:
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

    def __post_init__(self) -> None:
        if min(self.shape, default=0) < 0:
            raise ValueError("an axis has a negative length")


Contents = dict[str, FileArray]


def in_memory(value: Any) -> FileArray:
    """An array that is already there, or that slices like one."""
    if np.isscalar(value) or not isinstance(getattr(value, "dtype", None), np.dtype):
        value = np.asarray(value)
    dims = tuple(map(str, getattr(value, "dims", ())))
    return FileArray(tuple(value.shape), value.dtype.itemsize, value.__getitem__, dims=dims)


def read_block(
    read_at: Callable[[int, int], bytes],
    start: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    block: Block,
) -> np.ndarray:
    """A block of an array whose bytes lie in order from ``start``; ``read_at(offset, count)``."""
    spans = [range(n)[part] for n, part in zip(shape, block, strict=False)]
    first = sum(span.start * math.prod(shape[i + 1 :]) for i, span in enumerate(spans))
    size = (*map(len, spans), *shape[len(spans) :])
    data = read_at(start + first * dtype.itemsize, math.prod(size) * dtype.itemsize)
    return np.frombuffer(data, dtype).reshape(size)


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """``real + j imag``, in single precision if both are."""
    values = real.astype(np.result_type(real, imag, np.complex64))
    values.imag = imag
    return values


def blocks(shape: tuple[int, ...], most: int) -> Iterator[Block]:
    """Contiguous blocks of at most ``most`` entries that cover an array in its order of storage."""
    if not shape:
        yield ()
        return
    axis = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= most)
    step = most // math.prod(shape[axis + 1 :])
    whole = (slice(None),) * (len(shape) - axis - 1)
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*(slice(n, n + 1) for n in outer), slice(start, start + step), *whole)
