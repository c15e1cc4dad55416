"""Time samples that lie in several files, one for each antenna or group of antennas."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.storage.formats.stored import Contents, Stored

log = logging.getLogger("prgsync")


@dataclass
class _Antennas(Stored):
    streams: list[Stored]

    def part(self, axis: int, start: int, stop: int) -> NDArray[Any]:
        if axis:
            return super().part(axis, start, stop)
        return np.concatenate([stream.part(0, start, stop) for stream in self.streams], 1, dtype=self.dtype)

    def _load(self) -> NDArray[Any]:
        return self.part(0, 0, self.shape[0])


def side_by_side(parts: Sequence[Contents], names: Sequence[str]) -> Contents:
    """The antennas of all `parts` as one (sample, antenna) array, as long as the shortest of them."""
    for part, name in zip(parts, names, strict=True):
        if part.radio is None or not part.arrays:
            raise InputError(
                f"{name} holds no time samples; only headerless and SigMF files join as antennas"
            )
    streams = [part.arrays["samples"] for part in parts]
    if len({(s.dtype, str(p.radio), str(p.jumps)) for s, p in zip(streams, parts, strict=True)}) > 1:
        raise InputError(f"the files {', '.join(names)} differ in type, sample rate, frequency or gaps")
    lengths = [stream.shape[0] for stream in streams]
    if len(set(lengths)) > 1:
        log.warning(
            "the antennas' files differ in length (%s); taking the first %d samples of each",
            *(", ".join(f"{name}: {n}" for name, n in zip(names, lengths, strict=True)), min(lengths)),
        )
    shape = min(lengths), sum(stream.shape[1] for stream in streams)
    samples = _Antennas("samples", shape, streams[0].dtype, streams)
    return Contents({"samples": samples}, radio=parts[0].radio, full_scale=True, jumps=parts[0].jumps)
