"""Frames as GNU Radio's own PMT objects, converted through the bytes of the wire format."""

from typing import Any

import pmt

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.wire.codec import End, decode, encode, encode_end

IN, OUT, FIGURES, SYSTEM = map(pmt.intern, ("in", "out", "figures", "system"))
DONE = pmt.cons(pmt.intern("done"), pmt.from_long(1))


def to_pmt(content: Frame | End) -> Any:
    """A frame, or the end of a stream, as a PDU."""
    return pmt.deserialize_str(encode(content) if isinstance(content, Frame) else encode_end(content.count))


def from_pmt(message: Any) -> Frame | End:
    """The frame or end of stream in a PDU. Anything else raises an `InputError` that says what it is."""
    return decode(serialize(message))


def serialize(message: Any) -> bytes:
    """The bytes of any message that has a serial form."""
    try:
        return pmt.serialize_str(message)
    except (RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"the message is no PDU of plain values: {str(error)[:100]}") from None
