"""A frame's further keys, in forms that GNU Radio's `pmt.to_python` can read.

PMT vectors are flat, and `to_python` refuses some element types. Such an array travels as a dict of
`prgsync_array` (its values), `shape` and `dtype`, and is restored on arrival.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.wire.limits import MAX_DEPTH, MAX_ENTRIES, MAX_VALUES
from prgsync.wire.pmt import Pair, RareVector

_ARRAY = "prgsync_array"
_READABLE = ("uint8", "int16", "uint16", "int32", "uint32", "float32", "float64", "complex64", "complex128")
_CARRIERS = {"bool": "uint8", "int8": "int16", "float16": "float32", "int64": "int32", "uint64": "uint32"}


def to_wire(value: Any, depth: int = 0) -> Any:
    """`value` in PMT's types. Bytes become a u8 vector, and an empty tuple an empty list."""
    if isinstance(value, str | int | float):
        return value
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep")
    if isinstance(value, np.ndarray):
        return _from_array(value)
    if isinstance(value, bytes | bytearray):
        return np.frombuffer(value, np.uint8)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {wire_key(key, depth + 1): to_wire(item, depth + 1) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return _like(value, [to_wire(item, depth + 1) for item in value])
    if value is None or isinstance(value, complex):
        return value
    raise InputError(f"PMT has no type for a {type(value).__name__}")


def wire_key(key: Any, depth: int = 0) -> Any:
    """`to_wire` for a dict's key, which must not turn into a vector."""
    converted = to_wire(key, depth)
    try:
        hash(converted)
    except TypeError:
        raise InputError(f"{key!r} cannot be a key, since it becomes a PMT vector") from None
    return converted


def from_wire(value: Any) -> Any:
    """Undo `to_wire`'s packing of arrays."""
    if isinstance(value, dict):
        return _to_array(value) if _ARRAY in value else {key: from_wire(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return _like(value, [from_wire(item) for item in value])
    return value


def whole_numbers(name: str, value: Any, most: int = 32) -> tuple[int, ...]:
    """A short integer vector, tuple or list from the wire, as a tuple."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "iu" and value.size <= most:
            return tuple(value.tolist())
    elif isinstance(value, tuple | list) and len(value) <= most and all(isinstance(n, int) for n in value):
        return tuple(value)
    raise InputError(f"{name} must be a short s32 vector, not {describe(value)}")


def whole_number_key(name: str, value: Any) -> int:
    """A count or a position from the wire."""
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise InputError(f"{name} must be a whole number of at least 0, not {describe(value)}")
    return int(value)


def plain(name: str, value: Any) -> Any:
    """A number or a symbol from the wire."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{name} cannot be {describe(value)}")
    return value


def describe(value: Any) -> str:
    """A few words on a value from the wire, however large it is."""
    if isinstance(value, np.ndarray):
        return f"a vector of {value.size} {value.dtype}"
    if isinstance(value, dict | tuple | list):
        return f"a {type(value).__name__.lower()} of {len(value)}"
    return repr(value)[:60]


def _like(original: Any, items: list[Any]) -> Any:
    if isinstance(original, Pair):
        return Pair(*items)
    return tuple(items) if items and isinstance(original, tuple) else items


def _from_array(array: NDArray[Any]) -> Any:
    name = array.dtype.name
    if array.ndim == 1 and (
        name in _READABLE or (isinstance(array, RareVector) and array.dtype.kind in "iu")
    ):
        return array
    values: Any = array.ravel()
    if name in _CARRIERS:
        values = values.astype(_CARRIERS[name])
        if name.endswith("64") and not np.array_equal(values, array.ravel()):
            values = array.ravel()[: MAX_VALUES + 1].tolist()  # the writer refuses what is longer
    elif name not in _READABLE:
        raise InputError(f"PMT has no vector of {name}")
    return {_ARRAY: values, "shape": np.array(array.shape, np.int32), "dtype": name}


def _to_array(packed: dict[Any, Any]) -> NDArray[Any]:
    values, name = packed[_ARRAY], packed.get("dtype")
    shape = whole_numbers("a packed array's shape", packed.get("shape"))
    if not isinstance(name, str) or name not in (*_READABLE, *_CARRIERS):
        raise InputError(f"a packed array has the unknown dtype {describe(name)}")
    if isinstance(values, np.ndarray):
        fits = values.dtype.name == _CARRIERS.get(name, name)
    else:
        limits = np.iinfo(name) if name in ("int64", "uint64") else None
        fits = bool(limits) and isinstance(values, list)
        fits = fits and all(isinstance(n, int) and limits.min <= n <= limits.max for n in values)  # type: ignore[union-attr]
    room = math.prod(abs(size) or 1 for size in shape)
    if not fits or room > MAX_ENTRIES or min(shape, default=0) < 0 or math.prod(shape) != len(values):
        raise InputError(f"a packed array of {name} and shape {shape} cannot hold {describe(values)}")
    with np.errstate(all="ignore"):
        return np.asarray(values, name).reshape(shape)
