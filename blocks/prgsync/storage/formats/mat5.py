"""MATLAB's level 5 files, which `save` writes by default and with -v6 or -v7.

SciPy's reader takes as much memory as any inner tag claims, and cannot list a workspace that holds
objects. This one reads only plain arrays, also from the fields of single structs, text, and the 5G
Toolbox's structs. It checks each size first.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.storage.formats.documents import MAX_TEXT_BYTES
from prgsync.storage.formats.stored import (
    MAX_ARRAY_BYTES,
    NOTE,
    UNREADABLE,
    Allowance,
    Contents,
    Stored,
    check_size,
    is_settings_struct,
)

MAX_DEPTH = 4
_HEAD_BYTES = 1024
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _OPAQUE = 1, 2, 3, 4, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_ELEMENTS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ELEMENTS |= {16: "u1", 17: "u2", 18: "u4"}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_OTHERS = {_CELL: "cell array", _STRUCT: "struct array", _CHAR: "text", 5: "sparse"}


class _Matrix:
    """The header of one variable, with a cursor on the elements that follow it."""

    def __init__(self, body: memoryview, order: str) -> None:
        self.body, self.order, self.position = body, order, 0
        self.flags = int(self.numbers()[0])
        self.kind = self.flags & 0xFF
        self.shape = () if self.kind == _OPAQUE else tuple(self.numbers()[:64].tolist())
        self.name = bytes(self.element()[1][:256]).decode(errors="replace")
        if not all(isinstance(length, int) and length >= 0 for length in self.shape):
            raise ValueError(f"{self.name!r} has the shape {self.shape}")

    def element(self) -> tuple[int, memoryview]:
        kind, size = struct.unpack_from(self.order + "II", self.body, self.position)
        if kind >> 16:  # Up to four bytes share a word with their tag.
            kind, size, start = kind & 0xFFFF, kind >> 16, self.position + 4
        else:
            start = self.position + 8
        if start + size > len(self.body):
            raise ValueError("an element is longer than its variable")
        self.position = -(-(start + size) // 8) * 8
        return kind, self.body[start : start + size]

    def numbers(self) -> NDArray[Any]:
        kind, data = self.element()
        if kind not in _ELEMENTS:
            raise ValueError(f"unknown element type {kind}")
        return np.frombuffer(data, self.order + _ELEMENTS[kind])

    def fields(self) -> Iterator[tuple[str, memoryview]]:
        """Those of a struct, or of one element after another of a struct array."""
        width = int(self.numbers()[0])
        names = self.element()[1]
        for _ in range(math.prod(self.shape) if len(names) else 0):
            for start in range(0, len(names), width):
                name = bytes(names[start : start + min(width, 256)]).partition(b"\0")[0]
                yield name.decode(errors="replace"), self.element()[1]

    def rows(self) -> list[str]:
        """The rows of a matrix of ASCII text."""
        codes = self.numbers()
        if not codes.size:
            return []
        rows = codes.astype("u1").reshape(
            self.shape[0] if codes.size == math.prod(self.shape) else 1, -1, order="F"
        )
        return [row.tobytes().decode(errors="replace") for row in rows]


@dataclass
class _Variable(Stored):
    body: Callable[[], memoryview]
    order: str

    def _load(self) -> NDArray[Any]:
        matrix = _Matrix(self.body(), self.order)
        parts = [matrix.numbers().reshape(self.shape, order="F") for _ in range(1 + self.is_complex)]
        values = parts[0].astype(self.dtype)
        if self.is_complex:
            values.imag = parts[1]
        return values


def read_mat5(path: Path, stack: ExitStack) -> Contents:
    """List the variables. A field of a single struct is named `struct.field`."""
    file = stack.enter_context(path.open("rb"))
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    contents, position, length = Contents(), 128, os.path.getsize(path)
    while position < length:
        file.seek(position)
        kind, stored = struct.unpack(order + "II", file.read(8))
        if kind not in (_MATRIX, _COMPRESSED) or position + 8 + stored > length:
            raise InputError(f"it is cut short or damaged at byte {position:,}")
        read = partial(_body, file, order, position)
        head, size = read(_HEAD_BYTES)
        matrix = _Matrix(head, order)
        if matrix.kind == _STRUCT and size > MAX_ARRAY_BYTES:
            contents.add(matrix.name, "a struct too large to open")
        elif matrix.kind in _CLASSES and size > _HEAD_BYTES + 16 * math.prod(matrix.shape):
            raise InputError(f"it is damaged: {matrix.name!r} is longer than its shape allows")
        elif matrix.name == NOTE and matrix.kind == _CHAR and size <= MAX_TEXT_BYTES:
            contents.note = _Matrix(read()[0], order).numbers().astype("u1").tobytes().decode()
        elif matrix.name:
            _list(contents, matrix.name, matrix, lambda read=read: read()[0], 0)  # type: ignore[misc]
        position += 8 + stored
    return contents


def _list(contents: Contents, name: str, matrix: _Matrix, body: Callable[[], memoryview], depth: int) -> None:
    if matrix.kind in (_STRUCT, _OBJECT, _OPAQUE) and is_settings_struct(name):
        contents.structs[name] = lambda: _plain(body(), matrix.order, Allowance(), 0)
    if matrix.kind == _CHAR:
        contents.texts[name] = lambda: _Matrix(body(), matrix.order).rows()
    if matrix.kind in _CLASSES:
        dtype = np.dtype(bool if matrix.flags & _LOGICAL else _CLASSES[matrix.kind])
        dtype = np.result_type(dtype, np.complex64) if matrix.flags & _COMPLEX else dtype
        contents.add(name, _Variable(name, matrix.shape, dtype, body, matrix.order))
    elif matrix.kind == _STRUCT and math.prod(matrix.shape) == 1 and depth < MAX_DEPTH:
        for field, data in (matrix if depth else _Matrix(body(), matrix.order)).fields():
            if len(data):
                inner = partial(_field, body, matrix.order, field)
                _list(contents, f"{name}.{field}", _Matrix(data, matrix.order), inner, depth + 1)
            else:
                contents.add(f"{name}.{field}", "empty")
    else:
        contents.add(name, _OTHERS.get(matrix.kind, "object"))


def _plain(body: memoryview, order: str, allowance: Allowance, depth: int) -> Any:
    """A variable as JSON would hold it, with a list for any array and for a struct array."""
    if not len(body):
        return []
    matrix = _Matrix(body, order)
    allowance.take(count := math.prod(matrix.shape))
    if matrix.kind in _CLASSES and not matrix.flags & _COMPLEX:
        return matrix.numbers()[:count].tolist()
    if matrix.kind == _CHAR:
        return matrix.rows()
    if matrix.kind not in (_CELL, _STRUCT) or depth > MAX_DEPTH:
        return UNREADABLE
    if matrix.kind == _CELL:
        items = [_plain(matrix.element()[1], order, allowance, depth + 1) for _ in range(count)]
        return [part for item in items for part in (item if isinstance(item, list) else [item])]
    pairs = [(name, _plain(data, order, allowance, depth + 1)) for name, data in matrix.fields()]
    width = len(pairs) // max(count, 1)
    structs = [dict(pairs[n * width : (n + 1) * width]) for n in range(count)]
    return structs[0] if count == 1 else structs


def _field(body: Callable[[], memoryview], order: str, name: str) -> memoryview:
    return next(data for field, data in _Matrix(body(), order).fields() if field == name)


def _body(file: IO[bytes], order: str, position: int, most: int | None = None) -> tuple[memoryview, int]:
    """The variable at `position`, or its first `most` bytes, and its full size."""
    file.seek(position)
    kind, size = struct.unpack(order + "II", file.read(8))
    if kind == _MATRIX:
        check_size("a variable", most or size)
        return memoryview(file.read(min(size, most or size))), size
    inflater, data, left = zlib.decompressobj(), bytearray(), size

    def inflate(total: int) -> None:
        nonlocal left
        while len(data) < total and not inflater.eof:
            chunk = inflater.unconsumed_tail
            if not chunk:
                chunk = file.read(min(left, 2**16))
                left -= len(chunk)
            more = inflater.decompress(chunk, total - len(data))
            if not chunk and not more:
                break
            data.extend(more)

    inflate(8)
    size = struct.unpack(order + "II", data)[1]
    check_size("a compressed variable", most or size)
    inflate(8 + (most or size + 1))  # One byte more reaches the end, where zlib checks its sum.
    if most is None and not inflater.eof:
        raise ValueError("a compressed variable has another length than it states")
    return memoryview(data)[8:], size


def write_mat5(path: Path, arrays: Mapping[str, NDArray[Any]], note: str) -> None:
    """Write every array, and the note as text."""
    from scipy.io import savemat

    with path.open("wb") as file:
        # MATLAB computes in doubles, and mixes them badly with integers.
        doubles = {name: array.astype(float) for name, array in arrays.items() if array.dtype.kind == "i"}
        savemat(file, {**arrays, **doubles, NOTE: note})
