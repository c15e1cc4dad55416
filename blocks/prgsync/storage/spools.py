"""Scratch files in which frames wait until their count, and the width that holds them all, is known."""

import logging
import math
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.frame import Frame, variance_map_shapes
from prgsync.storage.formats.axes import map_part

log = logging.getLogger("prgsync")


class Spool:
    """Arrays of one type, one after another in a nameless file in `folder`."""

    def __init__(self, folder: Path, dtype: np.dtype[Any]) -> None:
        self._folder, self._dtype = folder, dtype
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def add(self, values: NDArray[Any]) -> None:
        """Append an array."""
        self._file.write(np.ascontiguousarray(values, self._dtype).data)
        self._file.flush()

    def joined(self, shape: tuple[int, ...]) -> NDArray[Any]:
        """All values as one array, which is read from the file as it is used."""
        return np.memmap(self._file, self._dtype, "r", shape=shape)

    def pad(self, shape: tuple[int, ...], parts: Iterable[tuple[slice, ...]]) -> None:
        """Widen each array to `shape` with zeros. It then lies at its entry of `parts`."""
        self._file.seek(0)
        with self._file as narrow:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            for part in parts:
                wide = np.zeros(shape, self._dtype)
                own = wide[part].shape
                data = narrow.read(math.prod(own) * self._dtype.itemsize)
                wide[part] = np.frombuffer(data, self._dtype).reshape(own)
                self.add(wide)

    def close(self) -> None:
        """Drop the file, with whatever a full disk left unwritten."""
        self._file.raw.close()


class MapSpools:
    """The maps of noise and error in the meta of estimates. Any frame may lack any of them."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._rows = folder, 0
        self._spools: dict[str, Spool] = {}
        self._places: dict[str, dict[int, tuple[tuple[int, ...], int]]] = {}  # Shape and first RB, by row.
        self._warned: set[str] = set()

    def add(self, frame: Frame) -> None:
        """Append those of an estimate."""
        first_rb, n_rb = (frame.pdsch.first_rb, frame.pdsch.n_rb) if frame.pdsch else (0, 0)
        for key, shape in variance_map_shapes(frame.samples.shape, n_rb).items():
            values = frame.meta.get(key)
            if isinstance(values, np.ndarray) and values.shape == shape and values.dtype.kind in "iuf":
                if key not in self._spools:
                    self._spools[key] = Spool(self._folder, np.result_type(values, np.float32))
                self._spools[key].add(values)
                self._places.setdefault(key, {})[self._rows] = shape, first_rb
            elif values is not None and key not in self._warned:
                self._warned.add(key)
                log.warning(
                    "the %s of frame %d is no real array %s, and is not stored", key, frame.seq, shape
                )
        self._rows += 1

    def joined(self, shape: tuple[int, ...], span: range, stride: int) -> dict[str, NDArray[Any]]:
        """Each map with a row for every frame, filled with zeros as for estimates of `shape` on `span`."""
        wide, joined = variance_map_shapes(shape, len(span)), {}
        for key, spool in self._spools.items():
            parts = {
                row: map_part(key, own, first_rb - span.start, stride)
                for row, (own, first_rb) in self._places[key].items()
            }
            spool.pad(wide[key], (parts.get(row, (slice(0),)) for row in range(self._rows)))
            joined[key] = spool.joined((self._rows, *wide[key]))
        return joined

    def close(self) -> None:
        """Drop the files."""
        for spool in self._spools.values():
            spool.close()
