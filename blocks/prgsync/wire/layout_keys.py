"""The keys that give a frame's layout. A stream repeats a few layouts, so each is checked only once."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from prgsync.errors import InputError
from prgsync.frame import AXES, Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.wire import limits, pmt
from prgsync.wire.allocations import pdsch_from_wire, pdsch_to_wire
from prgsync.wire.meta import plain, whole_number_key, whole_numbers

KEYS = frozenset(["kind", "shape", "prg", "offset", "stride", "pdsch"])

# Our writer puts these keys side by side, and `seq` after them.
_FIRST = re.compile(rb"\x09\x07\x02\x00(?:\x05pdsch|\x06stride|\x06offset|\x03prg|\x05shape)")
_AFTER = b"\x09\x07\x02\x00\x03seq"
_MOST_BYTES = 4096  # room for every RB in skip_rb and several reserved patterns
_REMEMBERED = 256  # 80 slots of a radio frame at 120 kHz, for a few users


@lru_cache(_REMEMBERED)
def layout_to_wire(
    kind: str,
    shape: tuple[int, ...],
    prg: tuple[int, int] | None,
    offset: int,
    stride: tuple[int, int],
    pdsch: Pdsch | None,
) -> pmt.Entries:
    """The dict entries of a layout that is within the limits."""
    check_layout(kind, shape, prg, offset, pdsch and pdsch.layers)
    keys: dict[str, Any] = {"kind": kind, "shape": s32(shape)}
    if prg:
        keys["prg"] = s32(prg)
    if offset:
        keys["offset"] = offset
    if stride != (1, 1):
        keys["stride"] = s32(stride)
    if pdsch:
        keys["pdsch"] = pdsch_to_wire(pdsch)
    return pmt.Entries(keys)


def layout_from_wire(keys: dict[str, Any]) -> dict[str, Any]:
    """The fields of `Frame` that these keys give."""
    readers = {"kind": plain, "prg": whole_numbers, "offset": whole_number_key, "stride": whole_numbers}
    fields = {name: read(name, keys[name]) for name, read in readers.items() if name in keys}
    return fields | {"pdsch": pdsch_from_wire(keys["pdsch"])} if "pdsch" in keys else fields


def known_layout(data: pmt.Buffer, at: int) -> pmt.Skipped | None:
    """A `pmt.Shortcut` over the layout's entries. `shape` gets a blank frame, and the rest nil."""
    if not _FIRST.match(data, at):
        return None
    ahead = bytes(data[at : at + _MOST_BYTES])
    size = ahead.find(_AFTER)
    entries = ahead[:size]
    return (size, _stand_ins(entries)) if size > 0 and blank_frame(entries) else None


@lru_cache(_REMEMBERED)
def _stand_ins(entries: bytes) -> tuple[tuple[str, Frame | None], ...]:
    keys = pmt.loads(entries + bytes([pmt.NIL]))
    return tuple((key, blank_frame(entries) if key == "shape" else None) for key in keys)


@lru_cache(_REMEMBERED)
def blank_frame(entries: bytes) -> Frame | None:
    """A frame of this layout that takes no memory; None unless the bytes are a valid one's entries."""
    try:
        keys = pmt.loads(entries + bytes([pmt.NIL]))
        if not isinstance(keys, dict) or not {"kind", "shape"} <= keys.keys() <= KEYS:
            return None
        shape, fields = whole_numbers("shape", keys["shape"]), layout_from_wire(keys)
        limits.check_shape("samples", shape, AXES.get(fields["kind"], AXES["observed"]))
        blank = Frame(np.broadcast_to(np.float32(0), shape), **fields)
        check_layout(blank.kind, shape, blank.prg, blank.offset, blank.pdsch and blank.pdsch.layers)
    except InputError:
        return None  # the plain reader names the fault
    return blank


@lru_cache(64)
def check_layout(kind: str, shape: tuple[int, ...], prg: Any, offset: int, layers: Any) -> None:
    """Refuse samples, or the work of estimating from them, that are over the limits."""
    limits.check_shape("samples", shape, AXES[kind])
    if kind in ("slot", "observed"):
        limits.check_work((*shape, layers) if kind == "slot" else shape, prg, offset)


@lru_cache(256)
def s32(numbers: tuple[int, ...]) -> pmt.Serialized:
    """Whole numbers as an s32 vector."""
    if max(numbers, default=0) >= 2**31:
        raise InputError(f"{numbers} does not fit an s32 vector")
    return pmt.Serialized(np.array(numbers, np.int32))
