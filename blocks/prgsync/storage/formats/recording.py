"""Recordings: streams of frames on disk, written and read one frame at a time.

After `MAGIC` and a version come records. Each is a length, the CRC-32 of its message and the CRC-32
of those eight bytes, then one message of the wire format. All four numbers are big-endian u32. The
last record is the stream's end frame. The version is the highest of the frames'.
"""

import logging
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.storage.formats.outputs import open_output
from prgsync.wire import codec, limits
from prgsync.wire.allocations import VERSIONS, format_version

SUFFIX = ".prgs"
MAGIC = b"\x89PRGSYNC\r\n\x1a\n"  # As in PNG, a transfer in text mode spoils it.
_HEADERS = {version: MAGIC + version.to_bytes(4) for version in VERSIONS}
_RECORD = struct.Struct(">III")

log = logging.getLogger("prgsync")


class Recorder:
    """Appends frames to a new recording. Each has reached the operating system when `write` returns."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self._file = open_output(path, "wb", overwrite=overwrite, buffering=0)
        self._path, self._count, self._version = path, 0, 1
        self._put(_HEADERS[1])

    def write(self, frame: Frame) -> None:
        """Append one frame."""
        message, version = codec.encode(frame), format_version(frame.kind, frame.pdsch)
        if version > self._version and self._file.seekable():
            self._file.seek(0)
            self._put(_HEADERS[version])
            self._file.seek(0, os.SEEK_END)
            self._version = version
        self._record(message)
        self._count += 1

    def close(self, complete: bool) -> None:
        """Close the file. Only a `complete` stream gets its end frame."""
        if complete:
            self._record(codec.encode_end(self._count))
        self._file.close()

    def _record(self, message: bytearray) -> None:
        limits.check_bytes(len(message), "the frame")
        sizes = struct.pack(">II", len(message), zlib.crc32(message))
        self._put(sizes + zlib.crc32(sizes).to_bytes(4))
        self._put(message)

    def _put(self, data: bytes | bytearray) -> None:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._file.close()  # Nothing may follow a partial record.
            kept = f"{error.strerror}; {self._path} keeps its first {self._count} frames"
            raise OSError(error.errno, kept) from None


def read_recording(path: Path) -> Iterator[Frame]:
    """The frames of a recording. One that was cut short gives its whole frames and logs a warning."""
    with path.open("rb") as file:
        header = file.read(len(_HEADERS[1]))
        if not any(known.startswith(header) for known in _HEADERS.values()):
            if not header.startswith(MAGIC):
                raise InputError("its header is damaged, as by a transfer in text mode")
            version = int.from_bytes(header[len(MAGIC) :])
            raise InputError(f"it has recording format version {version}; this prgsync reads 1 and 2")
        count = 0
        while (message := _next_message(file, count)) is not None:
            content = codec.decode(message)
            if isinstance(content, codec.End):
                if content.count != count:
                    raise InputError(f"it holds {count} frames, but its end frame says {content.count}")
                if file.read(1):
                    raise InputError(f"more data follows the end of its {count} frames")
                return
            yield content
            count += 1
    log.warning("%s was cut short: it has no end frame after its %d whole frames", path, count)


def _next_message(file: IO[bytes], count: int) -> bytes | None:
    """The next record's message, or None where the file was cut."""
    data = file.read(_RECORD.size)
    if len(data) < _RECORD.size:
        return None
    size, message_sum, own_sum = _RECORD.unpack(data)
    if zlib.crc32(data[:8]) == own_sum:
        limits.check_bytes(size, f"frame {count}")
        if file.tell() + size > os.fstat(file.fileno()).st_size:
            return None
        data = file.read(size)
        if zlib.crc32(data) == message_sum:
            return data
    # After a power cut, a file system can leave zeros in place of what it had not yet written.
    if data[-1:] == b"\0" and not any(block.strip(b"\0") for block in iter(lambda: file.read(2**20), b"")):
        return None
    raise InputError(f"it is damaged after its first {count} frames: a checksum fails")
