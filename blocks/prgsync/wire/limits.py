"""What one message or stored frame may demand. Readers check these before they take the memory.

The largest real slot, 275 RB with 8 antennas and 8 layers, has 3.0 million entries. With its truth and
in double precision it makes a message of 107 MB.
"""

import math
from collections.abc import Sequence

from prgsync.checks import MAX_LAYERS, MAX_PRGS
from prgsync.errors import InputError
from prgsync.frame import AXES

MAX_MESSAGE_BYTES = 256 * 2**20
MAX_DEPTH = 64
MAX_VALUES = 65536  # PMT values in a message; a uniform vector is one
MAX_KEYS = 1024  # over all dicts in a message, since GNU Radio's reader recurses once per key
MAX_SYMBOL_BYTES = 1024  # GNU Radio cannot read a longer one

MAX_ENTRIES = 2**24
MAX_ESTIMATE_ENTRIES = 2**22
MAX_AXIS = {
    "symbol": 1024,
    "subcarrier": 4096,
    "rx": 256,
    "tx": 256,
    "antenna": 256,
    "layer": MAX_LAYERS,
    "sample": MAX_ENTRIES,
    "lag": 4096,
}


def check_bytes(size: int, what: str = "the message") -> None:
    """Refuse a message or stored frame of more than `MAX_MESSAGE_BYTES`."""
    if size > MAX_MESSAGE_BYTES:
        raise InputError(f"{what} has {size} bytes, over the limit of {MAX_MESSAGE_BYTES}")


def check_shape(name: str, shape: Sequence[int], axes: Sequence[str] = AXES["observed"]) -> None:
    """Refuse an array whose `shape` does not fit the named `axes` or their limits."""
    if len(shape) != len(axes) or min(shape) < 1:
        raise InputError(
            f"{name} must have the axes ({', '.join(axes)}), none empty, not shape {tuple(shape)}"
        )
    for size, axis in zip(shape, axes, strict=True):
        if size > MAX_AXIS[axis]:
            raise InputError(f"{name} has {size} along its {axis} axis, over the limit of {MAX_AXIS[axis]}")
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"{name} has {math.prod(shape)} entries, over the limit of {MAX_ENTRIES}")


def check_work(shape: Sequence[int], prg: Sequence[int], offset: int = 0) -> None:
    """Refuse to estimate a channel of `shape` (symbol, subcarrier, rx, layer) that is too large a job."""
    if (entries := math.prod(shape)) > MAX_ESTIMATE_ENTRIES:
        raise InputError(f"the estimate has {entries} entries, over the limit of {MAX_ESTIMATE_ENTRIES}")
    check_shape("the estimate", shape)
    check_shape("prg", prg, AXES["observed"][:2])
    count = -(-shape[0] // prg[0]) * -(-(shape[1] + offset) // prg[1])
    if count > MAX_PRGS:
        raise InputError(f"prg {tuple(prg)} cuts the grid into {count} PRGs, over the limit of {MAX_PRGS}")
