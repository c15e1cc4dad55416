"""The header that GNU Radio's ZeroMQ stream blocks put before the items when they pass tags.

In native byte order: u16 0x5FF0, u8 version 1, u64 position of the first item, u64 count of tags.
Each tag is its u64 position and three PMTs: key, value and source.
"""

from collections.abc import Sequence
from struct import Struct
from typing import Any, NamedTuple

from prgsync.errors import InputError
from prgsync.wire import pmt

MAX_HEADER_BYTES = 2**20

_MAGIC, _VERSION = 0x5FF0, 1
_HEAD, _POSITION = Struct("=HBQQ"), Struct("=Q")
_SMALLEST_TAG = _POSITION.size + 3


class Tag(NamedTuple):
    """A key and a value on the item at `position` in the stream."""

    position: int
    key: Any
    value: Any


def write_header(position: int, tags: Sequence[Tag] = ()) -> bytes:
    """The header of a message whose first item lies at `position`."""
    parts = [_HEAD.pack(_MAGIC, _VERSION, position, len(tags))]
    for tag in tags:
        parts.append(
            _POSITION.pack(tag.position) + pmt.dumps(tag.key) + pmt.dumps(tag.value) + pmt.dumps(False)
        )
    header = b"".join(parts)
    if len(header) > MAX_HEADER_BYTES:
        raise InputError(f"the tags take {len(header)} bytes, over the limit of {MAX_HEADER_BYTES}")
    return header


def has_header(data: pmt.Buffer) -> bool:
    """Whether `data` begins like a header. Random samples do so once in 2**56 messages."""
    if len(data) < _HEAD.size:
        return False
    magic, version, _, count = _HEAD.unpack_from(data)
    return magic == _MAGIC and version == _VERSION and count < 2**32


def read_header(data: pmt.Buffer) -> tuple[int, list[Tag], int]:
    """The first item's position, the tags, and the byte at which the items begin."""
    if len(data) < _HEAD.size or _HEAD.unpack_from(data)[0] != _MAGIC:
        raise InputError("it has no tag header")
    _, version, position, count = _HEAD.unpack_from(data)
    if version != _VERSION:
        raise InputError(f"its tag header has version {version}; only version {_VERSION} is known")
    head, at, tags = memoryview(data)[:MAX_HEADER_BYTES], _HEAD.size, []
    room = f"the {len(head)} bytes " + (
        "that a header may take" if len(head) < len(data) else "of the message"
    )
    if count * _SMALLEST_TAG > len(head) - at:
        raise InputError(f"its {count} tags do not fit in {room}")
    for n in range(count):
        try:
            key, end = pmt.read(head, at + _POSITION.size)
            value, end = pmt.read(head, end)
            end = pmt.read(head, end)[1]
        except InputError as error:
            raise InputError(f"tag {n} cannot be read from {room}: {error}") from None
        tags.append(Tag(_POSITION.unpack_from(head, at)[0], key, value))
        at = end
    return position, tags, at
