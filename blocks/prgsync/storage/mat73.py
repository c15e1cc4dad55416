"""MATLAB's -v7.3 files, which are HDF5. Nothing outside the file is ever followed."""

import math
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.storage.mat5 import MAX_DEPTH
from prgsync.storage.stored import Contents, Stored

MAX_CHUNK_BYTES = 2**27
_NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_DEFLATE, _SHUFFLE, _FLETCHER = 1, 2, 3
_DEFLATE_RATIO = 1032  # The most that deflate can shrink anything.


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
        """The dataset, once it is certain that its values exist and that no chunk inflates too far."""
        data, handle = self.dataset, self.dataset.id
        if data.chunks is None:
            if not handle.get_storage_size():
                raise InputError(f"{self} has a shape but no stored values")
            return data
        plan = handle.get_create_plist()
        filters = [plan.get_filter(index)[0] for index in range(plan.get_nfilters())]
        unsummed = [code for code in filters if code != _FLETCHER]
        if unsummed not in ([], [_SHUFFLE], [_DEFLATE], [_SHUFFLE, _DEFLATE]):
            raise InputError(f"{self} is compressed with HDF5 filters {filters}; only deflate is read")
        chunk_bytes = math.prod(data.chunks) * data.dtype.itemsize
        if chunk_bytes > MAX_CHUNK_BYTES:
            raise InputError(f"{self} has chunks over the limit of {MAX_CHUNK_BYTES >> 20} MiB")
        if handle.get_num_chunks() < math.prod(
            -(-n // c) for n, c in zip(data.shape, data.chunks, strict=True)
        ):
            raise InputError(f"{self} has a shape but lacks stored values")
        for where in data.iter_chunks() if _DEFLATE in filters else ():
            corner = tuple(span.start for span in where)
            chunk = handle.get_chunk_info_by_coord(corner)
            if chunk.size > 2 * MAX_CHUNK_BYTES:
                raise InputError(f"{self} has chunks over the limit of {MAX_CHUNK_BYTES >> 20} MiB")
            if (
                chunk.size * _DEFLATE_RATIO > MAX_CHUNK_BYTES
                and not chunk.filter_mask >> filters.index(_DEFLATE) & 1
            ):
                inflater = zlib.decompressobj()
                inflater.decompress(handle.read_direct_chunk(corner)[1], chunk_bytes + 8)
                if not inflater.eof:
                    raise InputError(f"{self} has a chunk that inflates beyond its stated size")
        return data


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
            kind = item.attrs.get("MATLAB_class", b"")
            kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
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
