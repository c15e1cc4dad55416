"""Arrays whose shape is known from a file's headers, and whose values are read only on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError

MAX_ARRAY_BYTES = 2**30
MAX_VARIABLES = 10_000
NOTE = "prgsync"
RADIO_KEYS = ("sample_rate_hz", "carrier_hz")
STRUCT_NAMES = ("carrier", "pdsch")
MAX_STRUCT_VALUES = 2**18  # ReservedRE may name every cell of 275 RB on four ports.
UNREADABLE = type("Unreadable", (), {"__repr__": lambda self: "an object"})()
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("f0", "f1"))


def describe_shape(shape: tuple[int, ...]) -> str:
    """`14x576x4`, for messages."""
    return "x".join(map(str, shape)) or "scalar"


def complex_parts(dtype: np.dtype[Any]) -> tuple[str, ...] | None:
    """The names of the real and imaginary fields, if `dtype` is a record of just those."""
    names = dtype.names or ()
    fits = tuple(name.lower() for name in names) in _PART_NAMES
    return names if fits and all(dtype[name].kind in "iuf" for name in names) else None


def check_size(what: str, size: int) -> None:
    """Refuse to take `size` bytes of memory at once if that is over the limit."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} would take {size >> 20:,} MiB at once, over the limit of {MAX_ARRAY_BYTES >> 20} MiB; "
            "-v7.3 files, and NumPy files with the frames along the first axis, are read frame by frame"
        )


def is_settings_struct(name: str) -> bool:
    """Whether a variable, or a field written as `struct.field`, has one of `STRUCT_NAMES`."""
    return name.rpartition(".")[2].lower() in STRUCT_NAMES


class Allowance:
    """Counts the values that one struct has given, since a small file can describe a huge one."""

    def __init__(self) -> None:
        self._left = MAX_STRUCT_VALUES

    def take(self, count: int) -> None:
        """Refuse the struct if it is over the limit with that many more."""
        self._left -= max(count, 1)
        if self._left < 0:
            raise InputError(f"its struct carrier or pdsch holds more than {MAX_STRUCT_VALUES:,} values")


def write_samples(file: IO[bytes], samples: NDArray[Any]) -> None:
    """Write the values in C order, little-endian, a piece at a time."""
    little = samples.dtype.newbyteorder("<")
    for piece in np.nditer(
        samples, ["external_loop", "buffered"], op_dtypes=[little], order="C", buffersize=2**16
    ):
        file.write(piece.tobytes())  # type: ignore[attr-defined]


@dataclass
class Stored:
    """One array in a file. A format supplies `_load`, and `part` if it can read less than the whole."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    _values: NDArray[Any] | None = field(default=None, init=False, repr=False)

    @property
    def size(self) -> int:
        """How many values it holds."""
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """Whether each value has a real and an imaginary part."""
        return self.dtype.kind == "c" or complex_parts(self.dtype) is not None

    def __str__(self) -> str:
        kind = f"complex {self.dtype[0].name}" if complex_parts(self.dtype) else self.dtype.name
        return f"{self.name!r} ({describe_shape(self.shape)} {kind})"

    def whole(self) -> NDArray[Any]:
        """All values, read once."""
        if self._values is None:
            check_size(str(self), self.size * self.dtype.itemsize)
            self._values = self._load()
        return self._values

    def part(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        """The values from `start` to `stop` along one axis."""
        return self.whole()[(slice(None),) * axis + (slice(start, stop),)]

    def _load(self) -> NDArray[Any]:
        raise NotImplementedError


@dataclass
class Raw(Stored):
    """Values that lie one after another in a stream. Parts along the slowest axis are read alone."""

    stream: IO[bytes]
    offset: int
    fortran: bool = False

    def part(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        if math.prod(self.shape[axis + 1 :] if self.fortran else self.shape[:axis]) > 1:
            return super().part(axis, start, stop)
        shape = (*self.shape[:axis], stop - start, *self.shape[axis + 1 :])
        return self._read(start * self.size // self.shape[axis], shape)

    def _load(self) -> NDArray[Any]:
        return self._read(0, self.shape)

    def _read(self, first: int, shape: tuple[int, ...]) -> NDArray[Any]:
        position = self.offset + first * self.dtype.itemsize
        if self.stream.tell() != position:
            self.stream.seek(position)
        size = math.prod(shape) * self.dtype.itemsize
        data = self.stream.read(size)
        if len(data) < size:
            raise InputError(f"{self} is cut short")
        return np.frombuffer(data, self.dtype).reshape(shape, order="F" if self.fortran else "C")


@dataclass
class Contents:
    """What a file holds.

    Attributes:
        arrays: the numeric and boolean arrays by name.
        others: what each other variable is, for messages.
        note: the JSON text in which prgsync described its own output, if any.
        radio: for a recording of time samples, its `sample_rate_hz` and `carrier_hz` where stated.
        full_scale: whether integers stand for fractions of full scale.
        paths: further files that the values come from.
        jumps: for each break in the time samples, where it lies in the file and where in the stream.
        texts: a reader of each text variable's rows.
        structs: a reader of each struct of `STRUCT_NAMES`, which gives dicts, lists, numbers and text.
    """

    arrays: dict[str, Stored] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    note: str | None = None
    radio: dict[str, float] | None = None
    full_scale: bool = False
    paths: tuple[Path, ...] = ()
    jumps: tuple[tuple[int, int], ...] = ()
    texts: dict[str, Callable[[], Any]] = field(default_factory=dict)
    structs: dict[str, Callable[[], Any]] = field(default_factory=dict)

    def add(self, name: str, found: Stored | str) -> None:
        """List an array, or what stands in its place."""
        if len(self.arrays) + len(self.others) >= MAX_VARIABLES:
            raise InputError(f"it holds more than {MAX_VARIABLES:,} variables")
        if isinstance(found, str):
            self.others[name] = found
        elif found.dtype.kind not in "biufc" and not found.is_complex:
            self.others[name] = "text" if found.dtype.kind in "US" else "not numbers"
            if found.dtype.kind == "U":
                self.texts[name] = found.whole
        elif not found.size:
            self.others[name] = "empty"
        else:
            self.arrays[name] = found

    def __str__(self) -> str:
        items = [
            *map(str, self.arrays.values()),
            *(f"{name!r} ({what})" for name, what in self.others.items()),
        ]
        return ", ".join(items[:20]) + (f" and {len(items) - 20} more" if items[20:] else "") or "nothing"
