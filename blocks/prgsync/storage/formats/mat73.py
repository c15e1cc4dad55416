"""MATLAB's -v7.3 files, which are HDF5. Nothing outside the file is ever followed."""

import logging
import math
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.storage.formats.mat5 import MAX_DEPTH
from prgsync.storage.formats.stored import UNREADABLE, Allowance, Contents, Stored, is_settings_struct

MAX_CHUNK_BYTES = 2**27
# An unwritten chunk takes no room in the file, but HDF5 needs some KiB for each one that a read touches.
MAX_UNWRITTEN_CHUNKS = 2**18
_NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_DEFLATE, _SHUFFLE, _FLETCHER = 1, 2, 3
_DEFLATE_RATIO = 1032  # The most that deflate can shrink anything.

log = logging.getLogger("prgsync")


@dataclass
class _Dataset(Stored):
    """HDF5 lists MATLAB's axes in reverse."""

    dataset: Any

    def part(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        index = (slice(None),) * (len(self.shape) - 1 - axis) + (slice(start, stop),)
        return self._checked[index].T.astype(self.dtype, copy=False)

    def _load(self) -> NDArray[Any]:
        return np.asarray(self._checked[()]).T.astype(self.dtype, copy=False)

    @cached_property
    def _checked(self) -> Any:
        """The dataset, once it is certain that it has values and that no chunk inflates too far."""
        data, handle = self.dataset, self.dataset.id
        if not handle.get_storage_size():
            raise InputError(f"{self} has a shape but no stored values")
        if data.chunks is None:
            return data
        plan = handle.get_create_plist()
        filters = [plan.get_filter(index)[0] for index in range(plan.get_nfilters())]
        unsummed = [code for code in filters if code != _FLETCHER]
        if unsummed not in ([], [_SHUFFLE], [_DEFLATE], [_SHUFFLE, _DEFLATE]):
            raise InputError(f"{self} is compressed with HDF5 filters {filters}; only deflate is read")
        chunk_bytes = math.prod(data.chunks) * data.dtype.itemsize
        if chunk_bytes > MAX_CHUNK_BYTES:
            raise InputError(f"{self} has chunks over the limit of {MAX_CHUNK_BYTES >> 20} MiB")
        self._check_unwritten()
        for chunk in _written_chunks(handle) if _DEFLATE in filters else ():
            if chunk.size > 2 * MAX_CHUNK_BYTES:
                raise InputError(f"{self} has chunks over the limit of {MAX_CHUNK_BYTES >> 20} MiB")
            if (
                chunk.size * _DEFLATE_RATIO > MAX_CHUNK_BYTES
                and not chunk.filter_mask >> filters.index(_DEFLATE) & 1
            ):
                inflater = zlib.decompressobj()
                inflater.decompress(handle.read_direct_chunk(chunk.chunk_offset)[1], chunk_bytes + 8)
                if not inflater.eof:
                    raise InputError(f"{self} has a chunk that inflates beyond its stated size")
        return data

    def _check_unwritten(self) -> None:
        """HDF5 stores no chunk that was never assigned, as in an array that `matfile` fills bit by bit."""
        data = self.dataset
        total = math.prod(-(-n // c) for n, c in zip(data.shape, data.chunks, strict=True))
        unwritten = total - data.id.get_num_chunks()
        if unwritten > MAX_UNWRITTEN_CHUNKS:
            raise InputError(
                f"{self} lacks stored values in {unwritten:,} chunks, "
                f"over the limit of {MAX_UNWRITTEN_CHUNKS:,}; save the written part alone"
            )
        if unwritten > 0:
            log.warning(
                "%s: %d of the %d chunks of %s were never written, and read as %s",
                *(data.file.filename, unwritten, total, self, data.fillvalue),
            )


def _written_chunks(handle: Any) -> list[Any]:
    """The place, size and filter mask of each chunk, from one pass over the dataset's index."""
    if not hasattr(handle, "chunk_iter"):  # Before h5py 3.8 or HDF5 1.10.10, each takes a pass of its own.
        return [handle.get_chunk_info(index) for index in range(handle.get_num_chunks())]
    chunks: list[Any] = []
    handle.chunk_iter(chunks.append)
    return chunks


def read_mat73(path: Path, stack: ExitStack) -> Contents:
    """List the variables. A field of a single struct is named `struct.field`."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            "MATLAB -v7.3 files need h5py: install prgsync's `files` extra, or save with -v7"
        ) from None

    def visit(group: Any, prefix: str, depth: int) -> None:
        for key in group:
            name = f"{prefix}{key}"
            if name.startswith("#"):
                continue
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                contents.add(name, "a link, which is never followed")
                continue
            item = group[key]
            kind = _matlab_class(item)
            if kind not in (*_NUMERIC, "", "char", "cell") and is_settings_struct(name):
                contents.structs[name] = partial(_plain_struct, item)
            if isinstance(item, h5py.Dataset):
                contents.add(name, _dataset(name, item, kind))
            elif kind == "struct" and depth < MAX_DEPTH:
                contents.add(name, "struct")
                visit(item, f"{name}.", depth + 1)
            else:
                contents.add(name, "sparse" if kind in _NUMERIC else "object")

    contents = Contents()
    visit(stack.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=2**26)), "", 0)
    return contents


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", b"")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def _plain_struct(struct: Any) -> Any:
    """A struct as JSON would hold it, with a list for any array and for a struct array."""
    import h5py

    allowance = Allowance()

    def plain(item: Any, depth: int) -> Any:
        kind = _matlab_class(item)
        if isinstance(item, h5py.Group):
            allowance.take(len(item))
            return fields(item, depth) if kind == "struct" and depth <= MAX_DEPTH else UNREADABLE
        if "MATLAB_empty" in item.attrs:
            return []
        if (
            item.external
            or item.is_virtual
            or kind not in (*_NUMERIC, "", "char", "cell")
            or depth > MAX_DEPTH
        ):
            return UNREADABLE
        allowance.take(item.size)
        values = _Dataset(item.name, item.shape[::-1], item.dtype, item).whole().ravel(order="F").tolist()
        if h5py.check_ref_dtype(item.dtype):
            items = [plain(item.file[reference], depth + 1) for reference in values]
            return [v for each in items for v in (each if kind and isinstance(each, list) else [each])]
        return "".join(map(chr, values)) if kind == "char" else values

    def fields(group: Any, depth: int) -> Any:
        own = {key: group[key] for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)}
        values = dict.fromkeys(group, UNREADABLE) | {key: plain(item, depth + 1) for key, item in own.items()}
        # In a struct array each field has no class, and refers to its value in every element.
        if own and all(
            not _matlab_class(i) and h5py.check_ref_dtype(getattr(i, "dtype", np.dtype(int)))
            for i in own.values()
        ):
            return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
        return values

    return plain(struct, 0)


def _dataset(name: str, dataset: Any, kind: str) -> Stored | str:
    if dataset.external or dataset.is_virtual:
        return "stored in other files, which are never followed"
    if kind and kind not in _NUMERIC:
        return {"char": "text", "cell": "cell array"}.get(kind, "object")
    if "MATLAB_empty" in dataset.attrs or dataset.shape is None:
        return "empty"
    return _Dataset(
        name, dataset.shape[::-1], np.dtype(bool) if kind == "logical" else dataset.dtype, dataset
    )
