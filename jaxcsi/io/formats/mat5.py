"""Level 5 MAT files, which MATLAB writes with ``-v6``, ``-v7`` and by default.

SciPy's reader loads a variable whole, and one wrong type code in a damaged file crashes the
interpreter. This one reads blocks, and only numbers, cells and structs.
"""

import functools
import math
import struct
import zlib
from collections.abc import Callable, Iterable
from typing import IO, NamedTuple

import numpy as np

from jaxcsi.io.formats.stored import Block, Contents, Stored, join_parts, read_block

ReadAt = Callable[[int, int], bytes]

HEADER_BYTES = 128
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPRESSED = 15
_CELL, _STRUCT, _NUMBERS, _OPAQUE = 1, 2, range(6, 16), 17
_COMPLEX_FLAG = 0x800
# Room for an array's flags, axes and name.
_ARRAY_HEADER_BYTES = 512
_SKIP_BYTES = 2**16


class _Element(NamedTuple):
    kind: int
    start: int
    size: int
    next: int


class _Header(NamedTuple):
    name: str
    kind: int
    is_complex: bool
    shape: tuple[int, ...]
    body: int
    end: int


def list_mat5(file: IO[bytes]) -> Contents:
    """The variables of a file."""
    file_bytes = file.seek(0, 2)

    def read_file(start: int, offset: int, count: int) -> bytes:
        file.seek(start + offset)
        return file.read(count)

    order = {b"IM": "<", b"MI": ">"}[read_file(0, HEADER_BYTES - 2, 2)]

    def reader(element: _Element) -> ReadAt:
        if element.kind == _COMPRESSED:
            return _Inflater(functools.partial(read_file, element.start), element.size).read_at
        return functools.partial(read_file, element.start - 8)

    # Real and imaginary parts lie apart, so each keeps its own place in the compressed stream.
    @functools.lru_cache(maxsize=2)
    def streams(element: _Element, header: _Header) -> list[tuple[_Element, ReadAt]]:
        return [(part, reader(element)) for part in _parts(reader(element), order, header)]

    def fetch(element: _Element, header: _Header, block: Block) -> np.ndarray:
        if block and header.kind in _NUMBERS:
            return _numbers(streams(element, header), order, header, block)
        return _value(_slicer(reader(element)(0, header.end)), order, header)[block]

    contents, offset = {}, HEADER_BYTES
    while offset < file_bytes:
        element = _element(functools.partial(read_file, 0), order, offset)
        offset = element.start + element.size
        if offset > file_bytes:
            raise EOFError("its last variable is incomplete")
        header = _header(_slicer(reader(element)(0, _ARRAY_HEADER_BYTES)), order, 0)
        count = max(1, math.prod(header.shape))
        read = functools.partial(fetch, element, header)
        contents[header.name] = Stored(
            header.shape, max(8, header.end // count), read, reverse=True
        )
    return contents


class _Inflater:
    """A zlib stream that is quick to read in order."""

    def __init__(self, read_at: ReadAt, size: int) -> None:
        self._read_at, self._size = read_at, size
        self._rewind()

    def _rewind(self) -> None:
        self._zlib, self._taken, self._given = zlib.decompressobj(), 0, 0

    def read_at(self, offset: int, count: int) -> bytes:
        if offset < self._given:
            self._rewind()
        while self._given < offset and self._inflate(min(offset - self._given, _SKIP_BYTES)):
            pass
        data = self._inflate(count)
        if self._size - self._taken + len(self._zlib.unconsumed_tail) < 64:
            self._check_sum()
        return data

    def _check_sum(self) -> None:
        """Run a copy to the stream's end, where zlib compares its checksum."""
        rest = self._zlib.unconsumed_tail + self._read_at(self._taken, self._size - self._taken)
        self._zlib.copy().decompress(rest)

    def _inflate(self, count: int) -> bytes:
        pieces = []
        while count and not self._zlib.eof:
            data = self._zlib.unconsumed_tail
            if not data:
                data = self._read_at(self._taken, min(self._size - self._taken, count + 1024))
                self._taken += len(data)
            pieces.append(self._zlib.decompress(data, count))
            if not (data or pieces[-1]):
                break
            count -= len(pieces[-1])
            self._given += len(pieces[-1])
        return b"".join(pieces)


def _slicer(data: bytes) -> ReadAt:
    return lambda offset, count: data[offset : offset + count]


def _element(read_at: ReadAt, order: str, offset: int) -> _Element:
    kind, size = struct.unpack(order + "II", read_at(offset, 8))
    if kind >> 16:  # up to four bytes share the eight of their tag
        return _Element(kind & 0xFFFF, offset + 4, kind >> 16, offset + 8)
    return _Element(kind, offset + 8, size, offset + 8 + -(-size // 8) * 8)


def _header(read_at: ReadAt, order: str, offset: int) -> _Header:
    array = _element(read_at, order, offset)
    end = array.start + array.size
    if not array.size:
        return _Header("", _CELL, False, (0, 0), end, end)
    field = _element(read_at, order, array.start)
    (flags,) = struct.unpack(order + "I", read_at(field.start, 4))
    shape: tuple[int, ...] = ()
    if flags & 0xFF != _OPAQUE:
        field = _element(read_at, order, field.next)
        shape = struct.unpack(f"{order}{field.size // 4}I", read_at(field.start, field.size))
    field = _element(read_at, order, field.next)
    name = read_at(field.start, field.size).decode("latin-1")
    return _Header(name, flags & 0xFF, bool(flags & _COMPLEX_FLAG), shape[::-1], field.next, end)


def _parts(read_at: ReadAt, order: str, header: _Header) -> list[_Element]:
    """Where the real values lie, and the imaginary ones if there are any."""
    real = _element(read_at, order, header.body)
    return [real, _element(read_at, order, real.next)] if header.is_complex else [real]


def _numbers(
    parts: Iterable[tuple[_Element, ReadAt]], order: str, header: _Header, block: Block
) -> np.ndarray:
    values = []
    for part, read_at in parts:
        dtype = np.dtype(order + _TYPES[part.kind])
        if part.size != math.prod(header.shape) * dtype.itemsize:
            raise ValueError("its values do not fill its shape")
        values.append(read_block(read_at, part.start, header.shape, dtype, block))
    return join_parts(*values) if header.is_complex else values[0]


def _value(read_at: ReadAt, order: str, header: _Header) -> np.ndarray:
    """Numbers as they are, a cell array as objects, a struct array as dicts, all else as None."""
    if header.kind in _NUMBERS:
        return _numbers([(p, read_at) for p in _parts(read_at, order, header)], order, header, ())
    if header.kind not in (_CELL, _STRUCT):
        return np.broadcast_to(np.array(None), header.shape)
    names, offset = [""], header.body
    if header.kind == _STRUCT:
        field = _element(read_at, order, offset)
        (width,) = struct.unpack(order + "I", read_at(field.start, 4))
        field = _element(read_at, order, field.next)
        text, offset = read_at(field.start, field.size).decode("latin-1"), field.next
        names = [text[n : n + width].partition("\0")[0] for n in range(0, len(text), width)]
    if 8 * math.prod(header.shape) > header.end - header.body:
        raise ValueError("its values do not fill its shape")
    values = np.empty(math.prod(header.shape), object)
    for n in range(len(values)):
        fields = {}
        for name in names:
            child = _header(read_at, order, offset)
            fields[name], offset = _value(read_at, order, child).T, child.end
        values[n] = fields if header.kind == _STRUCT else fields[""]
    return values.reshape(header.shape)
