"""Scratch files in which frames wait until their count, and the width that holds them all, is known."""

import math
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Spool:
    """Arrays of one type, one after another in a nameless file in `folder`."""

    def __init__(self, folder: Path, dtype: np.dtype[Any]) -> None:
        self._folder, self._dtype = folder, dtype
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def add(self, values: NDArray[Any]) -> None:
        """Append an array."""
        self._file.write(np.ascontiguousarray(values).data)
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
