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

from jaxcsi.io.formats.stored import Block, Contents, FileArray, join_parts, read_block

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
# Room for the names of a thousand fields, and for the usual flags, axes and name.
_MAX_HEADER_BYTES, _READ_AHEAD_BYTES = 2**16, 256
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
    """The variables of a file, and as ``name/field`` the fields of its single structs."""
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
        if header.kind in _NUMBERS:
            return _numbers(streams(element, header), order, header, block)
        return _value(_slicer(reader(element)(0, header.end)), order, header)[block]

    def add(element: _Element, read_at: ReadAt, name: str, header: _Header) -> None:
        count = max(1, math.prod(header.shape))
        read = functools.partial(fetch, element, header)
        itemsize = max(8, (header.end - header.body) // count)
        contents[name] = FileArray(header.shape, itemsize, read, reverse=True)
        if header.kind == _STRUCT and math.prod(header.shape) == 1 and "/" not in name:
            names, offset = _field_names(read_at, order, header)
            for field in names:
                child = _header(read_at, order, offset)
                add(element, read_at, f"{name}/{field}", child)
                offset = child.end

    contents: Contents = {}
    offset = HEADER_BYTES
    while offset < file_bytes:
        element = _element(functools.partial(read_file, 0), order, offset)
        offset = element.start + element.size
        if offset > file_bytes:
            raise EOFError("its last variable is incomplete")
        read_at = _remembering(reader(element))
        header = _header(read_at, order, 0)
        if element.kind != _COMPRESSED and header.end > element.size + 8:
            raise ValueError("a variable is longer than its place")
        add(element, read_at, header.name, header)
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


def _remembering(read_at: ReadAt) -> ReadAt:
    """For headers, which are short, and whose tags are read twice; a stream cannot step back."""
    start, data = 0, b""

    def read(offset: int, count: int) -> bytes:
        nonlocal start, data
        if count > _MAX_HEADER_BYTES:
            raise ValueError("a name or a shape is too long")
        if offset < start or offset > start + len(data):
            start, data = offset, b""
        start, data = offset, data[offset - start :]
        if count > len(data):
            data += read_at(start + len(data), count - len(data) + _READ_AHEAD_BYTES)
        return data[:count]

    return read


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


def _field_names(read_at: ReadAt, order: str, header: _Header) -> tuple[list[str], int]:
    """A struct's fields, and where the first one's value starts."""
    field = _element(read_at, order, header.body)
    (width,) = struct.unpack(order + "I", read_at(field.start, 4))
    field = _element(read_at, order, field.next)
    text = read_at(field.start, field.size).decode("latin-1")
    starts = range(0, len(text), max(1, width))
    return [text[n : n + width].partition("\0")[0] for n in starts], field.next


def _value(read_at: ReadAt, order: str, header: _Header) -> np.ndarray:
    """Numbers as they are, a cell array as objects, a struct array as dicts, all else as None."""
    if header.kind in _NUMBERS:
        return _numbers([(p, read_at) for p in _parts(read_at, order, header)], order, header, ())
    if header.kind not in (_CELL, _STRUCT):
        return np.broadcast_to(np.array(None), header.shape)
    names, offset = [""], header.body
    if header.kind == _STRUCT:
        names, offset = _field_names(read_at, order, header)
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
