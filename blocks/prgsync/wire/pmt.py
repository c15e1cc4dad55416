"""GNU Radio's PMT serialization, without GNU Radio.

`dumps(value)` gives the bytes of `pmt.serialize_str(pmt.to_pmt(value))` in GNU Radio 3.10.5 and later, and
`loads` is its inverse. Each PMT type has a Python type of its own, so what is read is written back the same:

    nil None      bool bool     symbol str    integer int    uint64 UInt64    real float    complex complex
    pair Pair     tuple tuple   vector list   dict dict      uniform vector: a flat NumPy array

The reader refuses truncated input and trailing bytes, which GNU Radio's accepts. The writer refuses
what GNU Radio cannot read back. Both keep to `limits`.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from struct import Struct
from struct import error as StructError
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.wire.limits import MAX_DEPTH, MAX_KEYS, MAX_SYMBOL_BYTES, MAX_VALUES, check_bytes

Buffer = bytes | bytearray | memoryview
Skipped = tuple[int, tuple[tuple[Any, Any], ...]]
"""The size in bytes of consecutive dict entries, and the keys and values that stand for them."""
Shortcut = Callable[[Buffer, int], Skipped | None]
"""Knows the entries of a PDU's dict that begin at a position, if it has seen them before."""

TRUE, FALSE, SYMBOL, INT32, REAL, COMPLEX, NIL, PAIR, VECTOR, DICT, UNIFORM, UINT64, TUPLE, INT64 = range(14)

# Element types in the order of their codes. Each is swapped as words, the parts of a complex value apart.
_ELEMENTS = [np.dtype(name) for name in "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8 c8 c16".split()]  # noqa: SIM905
_WORDS = [np.dtype(f"u{dtype.itemsize // (2 if dtype.kind == 'c' else 1)}") for dtype in _ELEMENTS]
if not np.__version__.startswith("1."):  # NumPy 2 swaps unaligned complex64 faster than words; NumPy 1 slower
    _WORDS[10] = _ELEMENTS[10]
_BIG_WORDS = [word.newbyteorder(">") for word in _WORDS]
_BIG_ELEMENTS = [dtype.newbyteorder(">") for dtype in _ELEMENTS]
_CODES = {dtype: code for dtypes in (_ELEMENTS, _BIG_ELEMENTS) for code, dtype in enumerate(dtypes)}
_RARE = {_CODES[np.dtype(name)] for name in ("i1", "i8", "u8")}
_SINGLE = {_CODES[np.dtype(name)] for name in ("f4", "c8")}
_TINY_BYTES = 256  # too short to gain from swapping as words
_SMALL_BYTES = 16384  # too short to gain from saving a copy

_U16, _U32, _I32, _I64, _U64, _F64, _C128 = (
    Struct(f">B{body}") for body in ("H", "I", "i", "q", "Q", "d", "dd")
)
_SEQUENCES, _MAPPINGS = (tuple, list), (dict, Mapping)
_UNIFORM = Struct(">BBIB")
_AFTER_VALUE = (b"\x09\x07\x02", b"\x07\x07\x02", b"\x06\x0a")  # in a PDU: the next key, or the vector
_TOO_DEEP = f"PMT values are nested more than {MAX_DEPTH} deep"
_TOO_MANY = f"a PMT may hold at most {MAX_VALUES} values and {MAX_KEYS} dict keys"


class Pair(NamedTuple):
    """A PMT pair. A PDU is `Pair(metadata, vector)`."""

    car: Any
    cdr: Any


class UInt64(int):
    """A PMT uint64, which GNU Radio keeps apart from its integer."""


class Serialized:
    """A small, shallow value that is written once, for `dumps` to copy into many messages."""

    def __init__(self, value: Any) -> None:
        writer = _Writer()
        writer.write(value, 0)
        assert not writer.large
        self.data, self.cost = bytes(writer.out), (writer.values - 1, writer.keys)


class Entries(Serialized):
    """A dict's entries, written once. As a key of another dict it puts them there; its value is ignored."""

    def __init__(self, entries: dict[Any, Any]) -> None:
        super().__init__(entries)
        self.data, self.cost = self.data[:-1], (self.cost[0] - 2, self.cost[1] - 1)


class RareVector(np.ndarray):
    """An s8, s64 or u64 vector as read. GNU Radio's `to_python` refuses these three types."""


def dumps(value: Any, spare: bytearray | None = None) -> bytearray:
    """Serialize `value`. Large arrays are copied once, straight into the result.

    A `spare` of the right size is overwritten and returned, which saves mapping fresh memory.
    """
    writer = _Writer()
    writer.write(value, 0)
    if not writer.large:
        check_bytes(len(writer.out))
        return writer.out
    size = len(writer.out) + sum(array.nbytes for _, array in writer.large)
    check_bytes(size)
    out = spare if spare is not None and len(spare) == size else bytearray(size)
    done = at = 0
    for cut, array in writer.large:
        out[at : at + cut - done] = writer.out[done:cut]
        at += cut - done
        write_elements(out, at, array)
        done, at = cut, at + array.nbytes
    out[at:] = writer.out[done:]
    return out


def loads(data: Buffer, consume: bool = False, shortcut: Shortcut | None = None) -> Any:
    """The one PMT that fills `data`. Raises `InputError` for anything else.

    With `consume`, large arrays are converted where they lie: they share `data`, and spoil it.
    """
    reader = _Reader(data, 0, consume, shortcut)
    try:
        value = reader.read(0)
    except (IndexError, StructError):
        raise reader.explain(f"the PMT is cut short after {len(data)} bytes") from None
    except InputError as error:
        raise reader.explain(str(error)) from None
    if reader.at < len(data):
        raise reader.explain(f"{len(data) - reader.at} stray bytes follow the PMT")
    return value


def read(data: Buffer, start: int = 0, consume: bool = False) -> tuple[Any, int]:
    """The PMT that begins at byte `start`, and the position after it."""
    reader = _Reader(data, start, consume)
    try:
        return reader.read(0), reader.at
    except (IndexError, StructError):
        raise InputError(f"the PMT is cut short after {len(data) - start} bytes") from None


def write_elements(out: bytearray, at: int, array: NDArray[Any]) -> None:
    """Put a uniform vector's elements at byte `at`."""
    code = _CODES[array.dtype]
    words = np.ascontiguousarray(array, _ELEMENTS[code]).ravel().view(_WORDS[code])
    np.frombuffer(out, _BIG_WORDS[code], words.size, at)[:] = words


def read_elements(data: Buffer, at: int, dtype: np.dtype[Any], count: int, consume: bool) -> NDArray[Any]:
    """The elements of a uniform vector that begin at byte `at`. `consume` is as for `loads`."""
    code, size = _CODES[dtype], count * dtype.itemsize
    word = _WORDS[code]
    words = np.frombuffer(data, _BIG_WORDS[code], size // word.itemsize, at)
    if not (consume and size > _SMALL_BYTES and words.flags.writeable):
        return words.astype(word).view(dtype)
    # Step back into the header, which has been read, to reach an aligned address.
    native = np.frombuffer(data, word, words.size, at - at % 8)
    if not native.flags.aligned:
        native = np.frombuffer(data, word, words.size, at - words.ctypes.data % 8)
    native[:] = words
    return native.view(dtype)


class _Budget:
    """Counts the values and keys of one PMT."""

    values = 1
    keys = 0

    def spend(self, values: int, keys: int = 0) -> None:
        self.values += values
        self.keys += keys
        if self.values > MAX_VALUES or self.keys > MAX_KEYS:
            raise InputError(_TOO_MANY)


class _Writer(_Budget):
    def __init__(self) -> None:
        self.out = bytearray()
        self.large: list[tuple[int, NDArray[Any]]] = []  # arrays, and where in `out` they belong

    def write(self, value: Any, depth: int) -> None:
        out = self.out
        if isinstance(value, str):
            out += _symbol(value)
        elif isinstance(value, Serialized):
            out += value.data
            self.spend(*value.cost)
        elif isinstance(value, np.ndarray):
            self.uniform(value)
        elif isinstance(value, int):
            out += _integer(value)
        elif isinstance(value, float):
            out += _F64.pack(REAL, value)
        elif value is None:
            out.append(NIL)
        elif isinstance(value, complex):
            out += _C128.pack(COMPLEX, value.real, value.imag)
        elif depth >= MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        elif isinstance(value, _SEQUENCES):
            self.spend(len(value))
            if isinstance(value, Pair):
                out.append(PAIR)
            elif isinstance(value, list):
                out += _U32.pack(VECTOR, len(value))
            elif value:
                out += _U32.pack(TUPLE, len(value))
            else:
                raise InputError("an empty tuple aborts GNU Radio when it arrives; use an empty list")
            for item in value:
                self.write(item, depth + 1)
        elif isinstance(value, _MAPPINGS):
            self.spend(2 * len(value), len(value))
            for key, item in reversed(list(value.items())):
                if type(key) is Entries:
                    out += key.data
                    self.spend(*key.cost)
                    continue
                out += b"\x09\x07"
                self.write(key, depth + 1)
                self.write(item, depth + 1)
            out.append(NIL)
        else:
            raise InputError(f"PMT has no type for a {type(value).__name__}")

    def uniform(self, array: NDArray[Any]) -> None:
        code = _CODES.get(array.dtype)
        if code is None:
            raise InputError(f"PMT has no vector of {array.dtype}")
        if array.nbytes > _TINY_BYTES:
            check_bytes(array.nbytes, "an array")
        self.out += _UNIFORM.pack(UNIFORM, code, array.size, 1)
        self.out.append(0)
        if array.nbytes <= _TINY_BYTES:
            self.out += array.astype(_BIG_ELEMENTS[code]).tobytes()
            return
        if array.nbytes <= _SMALL_BYTES:
            self.out += bytes(array.nbytes)
            write_elements(self.out, len(self.out) - array.nbytes, array)
        else:
            self.large.append((len(self.out), array))


@lru_cache(1024)
def _symbol(value: str) -> bytes:
    try:
        text = value.encode()
    except UnicodeError:
        raise InputError(f"the text {value[:40]!r} is not valid Unicode") from None
    if len(text) > MAX_SYMBOL_BYTES:
        raise InputError(f"the text {value[:20]!r}... is over GNU Radio's {MAX_SYMBOL_BYTES} bytes")
    return _U16.pack(SYMBOL, len(text)) + text


def _integer(value: int) -> bytes:
    if isinstance(value, bool):
        return b"\x00" if value else b"\x01"
    if -(2**63) <= value < 2**63 and not isinstance(value, UInt64):
        return _I32.pack(INT32, value) if -(2**31) <= value < 2**31 else _I64.pack(INT64, value)
    if 0 <= value < 2**64:
        return _U64.pack(UINT64, value)
    raise InputError("PMT has no type for an integer of more than 64 bits")


class _Reader(_Budget):
    def __init__(self, data: Buffer, at: int, consume: bool, shortcut: Shortcut | None = None) -> None:
        self.data, self.at, self.consume, self.shortcut = data, at, consume, shortcut
        self.wide_ends: list[int] = []  # where each f32 or c32 vector would end if it held doubles

    def explain(self, fault: str) -> InputError:
        """The error for a fault. A vector of GNU Radio 3.8 derails the reader halfway through it."""
        data = self.data
        for end in self.wide_ends:
            if self.at <= end and (end == len(data) or bytes(data[end : end + 3]).startswith(_AFTER_VALUE)):
                return InputError(
                    "an f32 or c32 vector holds doubles, as GNU Radio 3.8 wrote them; "
                    "use 3.10.5 or later, or send f64 or c64 vectors"
                )
        return InputError(fault)

    def read(self, depth: int) -> Any:
        data, at = self.data, self.at
        tag = data[at]
        if tag == SYMBOL:
            size = data[at + 1] << 8 | data[at + 2]
            if size > MAX_SYMBOL_BYTES:
                raise InputError(f"a PMT symbol has {size} bytes, over the limit of {MAX_SYMBOL_BYTES}")
            self.at = end = at + 3 + size
            if end > len(data):
                raise IndexError
            try:
                return str(data[at + 3 : end], "utf-8")
            except UnicodeError:
                raise InputError(f"the PMT symbol at byte {at} is not UTF-8") from None
        if tag == UNIFORM:
            return self.uniform()
        if tag == INT32:
            self.at = at + 5
            return _I32.unpack_from(data, at)[1]
        if tag in _NUMBERS:
            layout, kind = _NUMBERS[tag]
            self.at = at + layout.size
            return kind(*layout.unpack_from(data, at)[1:])
        if tag in _CONSTANTS:
            self.at = at + 1
            return _CONSTANTS[tag]
        if tag > INT64:
            raise InputError(f"byte {at} is {tag:#04x}, which is no PMT tag")
        if depth >= MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        if tag == DICT:
            return self.mapping(depth + 1)
        if tag == PAIR:
            self.spend(2)
            self.at = at + 1
            return Pair(self.read(depth + 1), self.read(depth + 1))
        count = _U32.unpack_from(data, at)[1]
        self.spend(count)
        self.at = at + 5
        items = [self.read(depth + 1) for _ in range(count)]
        return items if tag == VECTOR else tuple(items)

    def mapping(self, depth: int) -> dict[Any, Any]:
        data, entries = self.data, list[Any]()
        shortcut = self.shortcut if depth == 2 else None
        while data[self.at] == DICT and data[self.at + 1] == PAIR:
            if shortcut and (skipped := shortcut(data, self.at)):
                self.spend(2 * len(skipped[1]), len(skipped[1]))
                self.at += skipped[0]
                entries += skipped[1]
                shortcut = None
                continue
            self.spend(2, 1)
            self.at += 2
            entries.append((self.read(depth), self.read(depth)))
        if data[self.at] != NIL:
            raise InputError(f"a PMT dict holds something other than a key and a value at byte {self.at}")
        self.at += 1
        try:
            result = dict(reversed(entries))
        except TypeError:
            raise InputError("a PMT dict has a vector or a dict as a key") from None
        if len(result) < len(entries):
            raise InputError("a PMT dict holds the same key twice")
        return result

    def uniform(self) -> NDArray[Any]:
        _, code, count, pad = _UNIFORM.unpack_from(self.data, self.at)
        if code >= len(_ELEMENTS):
            raise InputError(f"byte {self.at + 1} is {code:#04x}, which is no PMT element type")
        start, size = self.at + 7 + pad, count * _ELEMENTS[code].itemsize
        self.at = start + size
        if self.at > len(self.data):
            raise InputError(
                f"the PMT is cut short: a vector of {count} {_ELEMENTS[code]} needs {size} bytes, "
                f"but {max(len(self.data) - start, 0)} are left"
            )
        if code in _SINGLE and size:
            self.wide_ends.append(self.at + size)
        if size <= _TINY_BYTES and code not in _RARE:
            return np.frombuffer(self.data, _BIG_ELEMENTS[code], count, start).astype(_ELEMENTS[code])
        array = read_elements(self.data, start, _ELEMENTS[code], count, self.consume)
        return array.view(RareVector) if code in _RARE else array


_CONSTANTS = {TRUE: True, FALSE: False, NIL: None}
_NUMBERS: dict[int, tuple[Struct, Any]] = {
    INT64: (_I64, int),
    UINT64: (_U64, UInt64),
    REAL: (_F64, float),
    COMPLEX: (_C128, complex),
}
