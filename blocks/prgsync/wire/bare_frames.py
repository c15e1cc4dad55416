"""The quick way through the codec, for a link's frames that hold samples and a layout and no more.

Their messages differ in two numbers and the samples, so the rest is joined from pieces and matched as
bytes. Anything else, valid or not, is left to `codec`, whose bytes these are.
"""

import itertools
import operator
from functools import lru_cache
from struct import Struct
from typing import Any

import numpy as np

from prgsync.frame import Frame
from prgsync.wire import limits, pmt
from prgsync.wire.allocations import format_version
from prgsync.wire.layout_keys import blank_frame, layout_to_wire

_EXTRAS = operator.attrgetter(
    "pilots", "noise_var", "error_var", "time_corr", "freq_corr", "truth", "sent", "received"
)
_NONE = itertools.repeat(None)
_START = bytes([pmt.PAIR]) + pmt.Entries({"iq_check": np.array([1 + 2j], np.complex64)}).data
_SEQ = b"\x09\x07\x02\x00\x03seq\x03"
_STAMP = b"\x09\x07\x02\x00\x0cprgsync_link\x0c\x00\x00\x00\x03\x0d"
_VERSION = b"\x09\x07\x02\x00\x0fprgsync_version\x03"
_COMPLEX64 = b"\x06\x0a\x0a"
# seq; the stamp's stream, position and truth value; the version; the vector's size and pad
_TAIL = Struct(f">{len(_SEQ)}si{len(_STAMP)}sqBiB{len(_VERSION)}si3sIH")
_PAD = 0x100
_INT32_END = 2**31  # other integers have other tags
_HEADER_BYTES = 1024
_C8 = np.dtype(np.complex64)


def pack_bare(frame: Frame, stamp: tuple[int, int, bool], spare: bytearray | None) -> bytearray | None:
    """The frame's message, in `spare` if that fits. None if the frame is not bare."""
    samples, (stream, position, relayed) = frame.samples, stamp
    if frame.meta or samples.dtype != _C8 or any(map(operator.is_not, _EXTRAS(frame), _NONE)):
        return None
    if not (frame.seq < _INT32_END and position < _INT32_END <= stream < 2**63):
        return None
    head, version = _head(frame.kind, samples.shape, frame.prg, frame.offset, frame.stride, frame.pdsch)
    start = len(head) + _TAIL.size
    size = start + samples.nbytes
    limits.check_bytes(size)
    out = spare if spare is not None and len(spare) == size else bytearray(size)
    out[:start] = head + _TAIL.pack(
        _SEQ, frame.seq, _STAMP, stream, pmt.INT32, position, pmt.TRUE if relayed else pmt.FALSE,
        _VERSION, version, _COMPLEX64, samples.size, _PAD,
    )  # fmt: skip
    pmt.write_elements(out, start, samples)
    return out


@lru_cache(256)
def _head(*layout: Any) -> tuple[bytes, int]:
    return _START + layout_to_wire(*layout).data, format_version(layout[0], layout[-1])


def unpack_bare(data: pmt.Buffer, consume: bool) -> tuple[Frame, int, int, bool] | None:
    """The frame in a message, and the fields of its stamp. None if it is no bare frame."""
    header = bytes(data[:_HEADER_BYTES])
    at = header.find(_SEQ) if header.startswith(_START) else -1
    start = at + _TAIL.size
    if at < 0 or start > len(header) or not (blank := blank_frame(header[len(_START) : at])):
        return None
    _, seq, key, stream, tag, position, relayed, *rest = _TAIL.unpack_from(header, at)
    shape, size = blank.samples.shape, blank.samples.size
    if (
        (key, tag, len(data)) != (_STAMP, pmt.INT32, start + _C8.itemsize * size)
        or rest != [_VERSION, format_version(blank.kind, blank.pdsch), _COMPLEX64, size, _PAD]
        or min(seq, stream, position) < 0
        or relayed not in (pmt.TRUE, pmt.FALSE)
    ):
        return None
    samples = pmt.read_elements(data, start, _C8, size, consume).reshape(shape)
    return blank.replace(samples=samples, seq=seq), stream, position, relayed == pmt.TRUE
