"""Find the one variable of a file that holds the samples, and the order of its axes."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.numerology import SYMBOLS
from prgsync.storage.formats.axes import FRAME, Cells, Layout
from prgsync.storage.formats.stored import Contents, Raw, Stored

_COMPANIONS = ("prg", "pilots", "noise_var", "error_var", "truth", "time_cov", "freq_cov")
_MATLAB_AXES = ("subcarrier", "symbol", "rx", FRAME)

Fit = Callable[[Stored], Layout]

log = logging.getLogger("prgsync")


def candidates(contents: Contents, variable: str | None, pilots: str, vectors: bool) -> list[Stored]:
    """The arrays that could hold samples. Without `vectors`, those count only if there is nothing else."""
    arrays = contents.arrays
    if variable and variable not in arrays:
        raise InputError(f"it has no array {variable!r}; it holds {contents}")
    found = [arrays[variable]] if variable else [array for array in arrays.values() if array.size > 1]
    found = [array for array in found if array.dtype.kind != "b" and array.name != pilots]
    found = [array for array in found if array.name not in _COMPANIONS] or found
    # MATLAB gives every vector two axes.
    return [array for array in found if vectors or array.size > max(array.shape, default=1)] or found


def choose(
    contents: Contents, tries: Sequence[tuple[Sequence[Stored], Fit]], shape: tuple[int, ...] | None
) -> tuple[Stored, Layout]:
    """The only array that fits, in the first of `tries` in which any does."""
    reasons: dict[str, tuple[int, str]] = {}
    for arrays, fit in tries:
        fitting = []
        for array in arrays:
            try:
                shaped = _reshaped(array, shape) if shape else array
                fitting.append((shaped, fit(shaped)))
            except InputError as error:
                reasons.setdefault(array.name, (array.size, f"{array} does not fit: {error}"))
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            found = ", ".join(str(array) for array, _ in fitting[:20])
            raise InputError(f"several arrays fit: {found}; choose one with --variable NAME")
    reason = max(reasons.values(), default=(0, ""))[1]
    if len(reasons) == 1:
        raise InputError(reason)
    raise InputError(f"no array of samples fits among {contents}" + f". {reason}" * bool(reason))


def grid_layout(
    array: Stored, kind: str, axes: tuple[str, ...] | None, widths: Sequence[int | None]
) -> Layout:
    """Slots with one of these numbers of subcarriers. Without `axes`, in MATLAB's order or in ours."""
    fitting: list[Layout] = []
    errors = []
    for width in widths:
        cells: Cells = SYMBOLS, width
        for order in [axes] if axes else [_MATLAB_AXES, None]:
            try:
                fitting.append(Layout.of(array, kind, order, cells))
            except InputError as error:
                errors.append(str(error))
        if len(fitting) > 1 and width is None:
            raise InputError(
                "symbols or subcarriers could come first; give --axes symbol,subcarrier,rx or "
                "--axes subcarrier,symbol,rx"
            )
        if fitting:
            return fitting[0]
    raise InputError(errors[-1] if array.shape[:1] == (SYMBOLS,) or axes else errors[-2])


def waveform_layout(array: Stored) -> Layout:
    """Time samples, where nothing has said that the file holds them: no grid of one antenna may pass."""
    layout = Layout.of(array, "waveform", None, None)
    if not min(layout.length("antenna") % SYMBOLS, layout.length("sample") // (SYMBOLS * 128)):
        raise InputError("it is no waveform of a slot or more")  # The smallest FFT has 128 points.
    return layout


def question_axes(path: Path, layout: Layout, prg: tuple[int, int] | None) -> None:
    """Warn where the usual order of a channel grid's axes may not be the one meant."""
    symbols, subcarriers, rx, _ = layout.frame_shape
    if len(layout.shape) == 3 and rx > 1:
        log.warning(
            "%s: taking the last axis as %d receive antennas with one layer; if it holds layers, "
            "give --axes symbol,subcarrier,layer",
            *(path, rx),
        )
    if prg and (symbols % prg[0] or subcarriers % prg[1]) and not (subcarriers % prg[0] or symbols % prg[1]):
        log.warning(
            "%s: taking %d symbols and %d subcarriers, which leaves partial PRGs; if the subcarriers "
            "come first, as in MATLAB, give --axes subcarrier,symbol,rx,layer",
            *(path, symbols, subcarriers),
        )


@dataclasses.dataclass
class _Reshaped(Stored):
    flat: Stored

    def _load(self) -> NDArray[Any]:
        return self.flat.whole().reshape(self.shape)


def _reshaped(array: Stored, shape: tuple[int, ...]) -> Stored:
    """The array with another shape, the last axis running fastest. One length may be -1."""
    known = math.prod(length for length in shape if length != -1)
    if shape.count(-1) > 1 or any(length < 1 and length != -1 for length in shape):
        raise InputError(f"--shape takes positive lengths and at most one -1, not {shape}")
    full = tuple(array.size // known if length == -1 else length for length in shape)
    if math.prod(full) != array.size:
        raise InputError(f"its {array.size} values do not fill the shape {shape}")
    if isinstance(array, Raw) and not array.fortran:
        return dataclasses.replace(array, shape=full)
    return _Reshaped(array.name, full, array.dtype, array)
