"""NumPy's .npy and .npz files. Pickled objects are listed but never loaded."""

import io
import os
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.storage.formats.documents import MAX_TEXT_BYTES
from prgsync.storage.formats.stored import NOTE, Contents, Raw, write_samples

_MAX_HEADER_BYTES = 2**14
_SKIP_BYTES = 2**20


def read_npy(path: Path, stack: ExitStack) -> Contents:
    """List the one array of a .npy file."""
    contents = Contents()
    contents.add(path.stem, _array(path.stem, stack.enter_context(path.open("rb")), os.path.getsize(path)))
    return contents


def read_npz(path: Path, stack: ExitStack) -> Contents:
    """List the arrays of a .npz file."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    contents = Contents()
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        if name == member.filename:
            contents.add(name, "not an array")
            continue
        found = _array(name, stack.enter_context(open_member(archive, member)), member.file_size)
        if name == NOTE and isinstance(found, Raw) and found.dtype.kind == "U" and found.size == 1:
            if found.dtype.itemsize <= 4 * MAX_TEXT_BYTES:
                contents.note = found.whole().item()
        else:
            contents.add(name, found)
    return contents


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """Open a member of a zip file, unless `zipfile` would inflate it without bound."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
        raise InputError(f"{member.filename!r} is encrypted, or compressed with another method than deflate")
    return cast(IO[bytes], _Member(archive.open(member), member.file_size))


class _Member(io.BufferedIOBase):
    """A member of a zip file that moves forward by reading.

    From Python 3.12, `zipfile` jumps within an uncompressed member and then skips its checksum. In 3.12.1
    and 3.13.0 it also lands in the wrong place if another member was read meanwhile.
    """

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size = stream, size

    def read(self, size: int | None = -1) -> bytes:
        return self._stream.read(-1 if size is None else size)

    def tell(self) -> int:
        return self._stream.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        target = max(0, offset + (0, self.tell(), self._size)[whence])
        if target < self.tell():
            self._stream.seek(0)
        while self.read(min(target - self.tell(), _SKIP_BYTES)):
            pass
        return self.tell()

    def close(self) -> None:
        self._stream.close()
        super().close()


def _array(name: str, stream: IO[bytes], length: int) -> Raw | str:
    head = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    major, minor = npy_format.read_magic(head)
    if major > 3:
        raise InputError(f"{name!r} has NumPy format version {major}.{minor}; versions up to 3 are read")
    read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    shape, fortran, dtype = read_header(head)
    if dtype.hasobject:
        return "pickled objects, which are never loaded"
    array = Raw(name, shape, dtype, stream, head.tell(), fortran)
    claimed, present = array.size * dtype.itemsize, length - head.tell()
    if min(shape, default=0) < 0 or claimed > present:
        raise InputError(f"{array} is cut short: it needs {claimed:,} bytes, and {present:,} are there")
    if claimed < present:
        raise InputError(f"{present - claimed:,} more bytes follow {array}; save several arrays as .npz")
    stream.seek(0)
    return array


def write_npy(path: Path, arrays: Mapping[str, NDArray[Any]], note: str) -> None:
    """Write the first array alone. `numpy.save` can miss a disk that fills at its last bytes."""
    samples = next(iter(arrays.values()))
    header = {"descr": samples.dtype.newbyteorder("<").str, "fortran_order": False, "shape": samples.shape}
    with path.open("wb") as file:
        npy_format.write_array_header_1_0(file, header)
        write_samples(file, samples)


def write_npz(path: Path, arrays: Mapping[str, NDArray[Any]], note: str) -> None:
    """Write every array, and the note as text."""
    variables: dict[str, Any] = {**arrays, NOTE: np.array(note)}
    with path.open("wb") as file:
        np.savez(file, **variables)
