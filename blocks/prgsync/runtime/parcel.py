"""A frame between two stations of one flowgraph: a PMT header, then each array as a part of its own.

Both ends are this program on this machine, so arrays keep their byte order and are read where they
arrive. The single PDU of the wire format would copy every array twice at every block.
"""

import sys
from functools import lru_cache
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.wire import pmt
from prgsync.wire.allocations import pdsch_from_wire, pdsch_to_wire
from prgsync.wire.meta import from_wire, to_wire


@lru_cache(256)
def _pdsch_bytes(pdsch: Pdsch) -> NDArray[np.uint8]:
    return np.frombuffer(pmt.dumps(pdsch_to_wire(pdsch)), np.uint8)


@lru_cache(256)
def _pdsch(data: bytes) -> Pdsch:
    return pdsch_from_wire(pmt.loads(data))


def pack(frame: Frame) -> list[Any]:
    """The parts of the frame's message. The block that made it may then reuse its arrays."""
    fields = {name: value for name, value in vars(frame).items() if value is not None}
    arrays = {name: fields.pop(name) for name, value in list(fields.items()) if isinstance(value, np.ndarray)}
    if frame.pdsch:
        fields["pdsch"] = _pdsch_bytes(frame.pdsch)
    layouts = [(name, array.dtype.char, array.shape) for name, array in arrays.items()]
    try:
        header = pmt.dumps([fields | {"meta": to_wire(frame.meta)}, layouts])
    except InputError as error:
        raise InputError(f"meta cannot be sent over ZeroMQ: {error}") from None
    return [header, *(a if a.flags.c_contiguous and _sealed(a) else a.copy() for a in arrays.values())]


def unpack(parts: list[zmq.Frame]) -> Frame:
    """The frame that `pack` was given."""
    fields, layouts = pmt.loads(parts[0].buffer)
    for (name, dtype, shape), part in zip(layouts, parts[1:], strict=True):
        array = np.frombuffer(part, dtype).reshape(shape)  # type: ignore[call-overload]
        fields[name] = array if array.flags.aligned else array.copy()
    if "pdsch" in fields:
        fields["pdsch"] = _pdsch(fields["pdsch"].tobytes())
    return Frame(**fields | {"meta": from_wire(fields["meta"]) or {}})


def detach(frame: Frame) -> Frame:
    """The frame with copies of the arrays that the block which made it could still change."""
    arrays = {name: value for name, value in vars(frame).items() if isinstance(value, np.ndarray)}
    copies: dict[str, Any] = {name: array.copy() for name, array in arrays.items() if not _sealed(array)}
    return frame.replace(**copies) if copies else frame


def _sealed(view: NDArray[Any]) -> bool:
    """Whether nobody can write to a read-only view's memory: it lies in a message, or has no other user."""
    if isinstance(view.base, np.ndarray) and view.base.flags.owndata:
        return _users(view) == _ONE_USER
    owner: Any = view
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return isinstance(owner, zmq.Frame)


def _users(view: NDArray[Any]) -> int:
    return sys.getrefcount(view.base)


_ONE_USER = _users(np.empty(1).view())
