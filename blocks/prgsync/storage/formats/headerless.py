"""Files of time samples alone: little-endian I and Q, with the antennas interleaved sample by sample."""

import logging
import os
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.storage.formats.axes import CHUNK_SAMPLES
from prgsync.storage.formats.stored import Contents, Raw

# The type of I and of Q, under the names of SoapySDR and of UHD.
SAMPLE_TYPES = {
    **dict.fromkeys(("cf32", "fc32"), "<f4"),
    **dict.fromkeys(("sc16", "cs16"), "<i2"),
    **dict.fromkeys(("cf64", "fc64"), "<f8"),
    **dict.fromkeys(("sc8", "cs8"), "i1"),
    "cu8": "u1",
}
ENDINGS = {f".{name}": name for name in SAMPLE_TYPES} | {".cfile": "cf32"}

_PROBES, _PROBE_BYTES = 16, 4096
# Floating-point samples have sizes in this range, whether in volts or in a converter's steps.
_USUAL_SIZES = 1e-12, 1e12
# Of other types taken as floats, 10 % or more lie above that range; a few bad samples stay below this.
_MAX_HUGE_SHARE = 0.02
# A test signal of a few integer levels can pass for floats, but not one with this many leading bytes.
_MIN_LEVELS = 64

log = logging.getLogger("prgsync")


def read_headerless(path: Path, stack: ExitStack, sample_type: str, antennas: int) -> Contents:
    """List the samples as one (sample, antenna) array, unless they are plainly of another type."""
    part, file = np.dtype(SAMPLE_TYPES[sample_type]), stack.enter_context(path.open("rb"))
    length = os.fstat(file.fileno()).st_size
    count, left = divmod(length, 2 * part.itemsize * antennas)
    what = f"{sample_type} sample" + f" of {antennas} antennas" * (antennas > 1)
    if not count:
        raise InputError(f"its {length} bytes hold no whole {what}" if length else "it is empty")
    _check_type(_probe(file, length), sample_type)
    if left:
        log.warning(
            "%s: its last %d bytes are no whole %s, and are left out; if it was not cut short, "
            "check --sample-type and --antennas",
            *(path, left, what),
        )
    samples = Raw("samples", (count, antennas), np.dtype([("real", part), ("imag", part)]), file, 0)
    return Contents({"samples": samples}, radio={}, full_scale=True)


def write_headerless(path: Path, samples: NDArray[Any], sample_type: str) -> int:
    """Write (sample, antenna), with ±1 as an integer's full scale. Returns how many values were clipped."""
    part, clipped = np.dtype(SAMPLE_TYPES[sample_type]), 0
    half = 2.0 ** (8 * part.itemsize - 1)
    with path.open("wb") as file:
        for start in range(0, len(samples), CHUNK_SAMPLES):
            values = np.ascontiguousarray(samples[start : start + CHUNK_SAMPLES], np.complex128).view(
                np.float64
            )
            if part.kind != "f":
                clipped += int(np.sum(~(abs(values) <= 1)))
                values = np.clip(np.rint(np.nan_to_num(values) * half), -half, half - 1) + half * (
                    part.kind == "u"
                )
            file.write(values.astype(part).data)
    return clipped


def _probe(file: IO[bytes], length: int) -> bytes:
    """Pieces from all over the file, since a capture may begin with silence."""
    pieces = []
    for start in range(0, length, max(_PROBE_BYTES, length // _PROBES // 16 * 16)):
        file.seek(start)
        pieces.append(file.read(min(_PROBE_BYTES, (length - start) // 16 * 16)))
    return b"".join(pieces)


def _check_type(probe: bytes, stated: str) -> None:
    part = np.dtype(SAMPLE_TYPES[stated])
    seen = next((name for name in ("cf32", "cf64") if _looks_like(probe, SAMPLE_TYPES[name])), None)
    if seen and SAMPLE_TYPES[seen] != SAMPLE_TYPES[stated]:
        raise InputError(
            f"it is read as {stated}, but its values look like {seen}; give --sample-type {seen}"
        )
    if part.kind == "f":
        values = np.frombuffer(probe, part)
        with np.errstate(invalid="ignore"):
            if np.sum(~(abs(values) < _USUAL_SIZES[1])) > _MAX_HUGE_SHARE * np.count_nonzero(values) + 2:
                raise InputError(
                    f"read as {stated}, many of its values are huge or not numbers; give its true "
                    "--sample-type, such as sc16"
                )


def _looks_like(probe: bytes, part: str) -> bool:
    """Whether, taken as these floats, both I and Q take many values and nearly all are of a usual size."""
    for values in np.frombuffer(probe, part).reshape(-1, 2).T:
        with np.errstate(invalid="ignore"):
            values = values[values != 0]
            usual = (abs(values) > _USUAL_SIZES[0]) & (abs(values) < _USUAL_SIZES[1])
        leading = values.view("<u2")[values.itemsize // 2 - 1 :: values.itemsize // 2]
        if len(np.unique(leading)) < _MIN_LEVELS or usual.mean() < 1 - _MAX_HUGE_SHARE:
            return False
    return True
