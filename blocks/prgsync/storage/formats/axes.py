"""How the axes of a stored array map to a stream of frames."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.frame import AXES
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.storage.formats.stored import Stored, complex_parts

FRAME, IQ, UNUSED = "frame", "iq", "_"
CHUNK_SAMPLES = 2**15
SIDE_GRIDS = {"truth": "estimate", "received": "slot"}
"""The grids that a file may hold beside the samples, and the kinds whose axes they have."""
Cells = tuple[int, int | None]
_SYNONYMS = (
    (FRAME, "slot", "batch"),
    ("symbol", "sym"),
    ("subcarrier", "sc"),
    ("rx", "antenna"),
    ("layer", "tx", "port"),
)


def parse_axes(text: str, kind: str) -> tuple[str, ...]:
    """The names in `text`, such as "subcarrier,symbol,rx", as the axes of frames of this kind."""
    allowed = (*AXES[kind], FRAME, IQ, UNUSED)
    names = []
    for word in re.findall(r"[^\s,;()\[\]'\"]+", text.lower()):
        group = next(
            (group for group in _SYNONYMS if word.removesuffix("s") in group), [word.removesuffix("s")]
        )
        name = next((name for name in group if name in allowed), None)
        if name is None:
            raise InputError(f"{word!r} is no axis of {kind} frames; --axes takes {', '.join(allowed)}")
        if name in names and name != UNUSED:
            raise InputError(f"--axes names {name} twice")
        names.append(name)
    needed = [name for name in AXES[kind] if name in ("symbol", "subcarrier", "sample")]
    if missing := [name for name in needed if name not in names]:
        raise InputError(f"--axes must name {' and '.join(missing)}, not only {text!r}")
    return tuple(names)


def channel_axes(axes: Sequence[str], kind: str) -> tuple[str, ...]:
    """The axes of the channel that goes with frames stored as `axes`. For slots, layer follows rx."""
    names = [name for name in axes if name != IQ]
    if kind in ("observed", "estimate"):
        return tuple(names)
    if "rx" not in names:
        names.insert(max(names.index("symbol"), names.index("subcarrier")) + 1, "rx")
    if "layer" not in names:
        names.insert(names.index("rx") + 1, "layer")
    return tuple(names)


def side_axes(name: str, axes: Sequence[str], kind: str) -> tuple[str, ...]:
    """The axes of one of `SIDE_GRIDS`, beside frames that are stored as `axes`."""
    names = channel_axes(axes, kind)
    return names if name == "truth" else tuple(axis for axis in names if axis != "layer")


def allocated_part(kind: str, pdsch: Pdsch, first_rb: int, stride: int) -> tuple[slice, ...]:
    """Where a frame lies in a wider one that begins at `first_rb` and holds every `stride`-th subcarrier."""
    start = RB_SUBCARRIERS * (pdsch.first_rb - first_rb)
    parts = {
        "subcarrier": slice(start // stride, (start + pdsch.subcarriers) // stride),
        "layer": slice(pdsch.layers),
    }
    return tuple(parts.get(axis, slice(None)) for axis in AXES[kind])


def map_part(key: str, shape: tuple[int, ...], rb: int, stride: int) -> tuple[slice, ...]:
    """Likewise for a map of `variance_map_shapes`, of this shape, in one that begins `rb` RBs earlier."""
    starts = {"noise_map": (rb, 0), "error_map": (0, RB_SUBCARRIERS * rb // stride)}.get(key, (0,))
    return tuple(slice(start, start + length) for start, length in zip(starts, shape, strict=True))


@dataclass(frozen=True)
class Layout:
    """A stored array's axes by name, and its division into frames.

    Frames lie along the axis `frame`. Slots may also follow each other along `symbol`, as in
    MATLAB's 5G Toolbox, and a waveform is cut along `sample`.
    """

    kind: str
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    along: str | None
    step: int

    @classmethod
    def of(cls, array: Stored, kind: str, axes: tuple[str, ...] | None, cells: Cells | None) -> "Layout":
        """Match `axes`, or the usual ones, to the array.

        `cells` is a slot's (symbols, subcarriers). Subcarriers of None mean any, in whole RBs for a carrier.
        """
        axes = axes or _usual_axes(array, kind)
        shape = array.shape
        if len(shape) > len(axes):
            if math.prod(shape[len(axes) :]) > 1:
                raise InputError(f"it has {len(shape)} axes, more than {','.join(axes)}")
            shape = shape[: len(axes)]
        size = dict(zip(axes, (*shape, *[1] * len(axes)), strict=False))
        if any(name == UNUSED and length != 1 for name, length in zip(axes, shape, strict=False)):
            raise InputError(f"an axis named {UNUSED} must have length 1")
        if IQ in size and (size[IQ] != 2 or array.is_complex):
            raise InputError(f"the axis {IQ} must hold 2 real numbers")
        along, step = (FRAME, 1) if size.get(FRAME, 1) > 1 else (None, 1)
        if kind == "waveform":
            along, step = along or "sample", 1 if along else CHUNK_SAMPLES
            if size.get("antenna", 1) > size["sample"]:
                raise InputError("it would have more antennas than samples; give --axes antenna,sample")
        elif cells is not None:
            symbols, subcarriers = size.get("symbol", 1), size.get("subcarrier", 1)
            unit = RB_SUBCARRIERS if kind == "carrier" else 1
            if subcarriers != (cells[1] or subcarriers // unit * unit) or (
                symbols != cells[0] if along else symbols % cells[0]
            ):
                raise InputError(
                    f"as {','.join(axes)} it has {symbols} symbols and {subcarriers} subcarriers, "
                    f"but a slot has {cells[0]} and {cells[1] or 'a multiple of 12'}; "
                    f"{_advice(array, kind, cells)}"
                )
            along, step = (along, step) if symbols == cells[0] else ("symbol", cells[0])
        if kind in ("slot", "waveform", "carrier") and not array.is_complex and IQ not in size:
            raise InputError(f"it is real; if an axis holds I and Q, name it {IQ} in --axes")
        return cls(kind, axes, shape, along, step)

    def __len__(self) -> int:
        return 1 if self.along is None else -(-self.length(self.along) // self.step)

    def length(self, name: str) -> int:
        """The stored length of an axis; 1 if it is absent."""
        return dict(zip(self.axes, self.shape, strict=False)).get(name, 1)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of a whole frame."""
        return tuple(
            min(self.step, self.length(a)) if a == self.along else self.length(a) for a in AXES[self.kind]
        )

    def read(self, array: Stored, index: int, full_scale: bool = False) -> NDArray[Any]:
        """The samples of one frame, as floating-point numbers with the axes of its kind."""
        length = self.length(self.along or self.axes[0])
        step = self.step if self.along else length
        return self.read_run(array, index * step, min((index + 1) * step, length), full_scale)

    def read_run(self, array: Stored, start: int, stop: int, full_scale: bool) -> NDArray[Any]:
        """The same from `start` to `stop` along the axis that divides the frames."""
        values = array.part(self.axes.index(self.along or self.axes[0]), start, stop)
        values = values.reshape((*values.shape, *[1] * len(self.axes))[: len(self.axes)])
        axes = list(self.axes)
        if parts := complex_parts(values.dtype):
            values = _complex(values[parts[0]], values[parts[1]], full_scale)
        elif IQ in axes:
            real, imaginary = np.moveaxis(values, axes.index(IQ), 0)
            values = _complex(real, imaginary, full_scale)
            axes.remove(IQ)
        elif values.dtype.kind != "c":
            values = _real(values, full_scale, centred=full_scale)
        return np.ascontiguousarray(rearrange(values, axes, AXES[self.kind]))


def rearrange(values: NDArray[Any], axes: Sequence[str], wanted: Sequence[str]) -> NDArray[Any]:
    """A view with the axes `wanted`. Axes of length 1 come and go as needed."""
    for name, length in zip(axes, values.shape, strict=True):
        if name not in wanted and length > 1:
            raise InputError(f"the axes {','.join(wanted)} leave out {name}, which has length {length}")
    kept = [name for name in axes if name in wanted and name != UNUSED]
    values = values[tuple(slice(None) if name in kept else 0 for name in axes)]
    values = values.transpose([kept.index(name) for name in wanted if name in kept])
    return values[tuple(slice(None) if name in kept else None for name in wanted)]


def slot_cells(pdsch: Pdsch | None, stride: tuple[int, int]) -> Cells | None:
    """The (symbols, subcarriers) of one frame, where a PDSCH fixes them."""
    return None if pdsch is None else (-(-SYMBOLS // stride[0]), -(-pdsch.subcarriers // stride[1]))


def _usual_axes(array: Stored, kind: str) -> tuple[str, ...]:
    axes = AXES[kind]
    if kind == "waveform":
        return axes[::-1] if array.shape[:1] == (1,) and len(array.shape) > 1 else axes
    if len(array.shape) < 2:
        raise InputError("it has no symbol and subcarrier axes; give them with --shape")
    if len(array.shape) <= len(axes):
        return axes
    if array.dtype.kind in "iu" and array.shape[-1] == 2:
        stack = f"{FRAME}," * (len(array.shape) > len(axes) + 1)
        raise InputError(
            f"its last axis may hold I and Q; give --axes {stack}{','.join(axes)},{IQ} if so, "
            f"or --axes {FRAME},{','.join(axes)} if not"
        )
    return (FRAME, *axes)


def _advice(array: Stored, kind: str, cells: Cells) -> str:
    """The option under which the array would hold slots."""
    shape = array.shape
    names: list[str | None] = [None] * len(shape)
    if cells[1] and cells[1] in shape:
        names[shape.index(cells[1])] = "subcarrier"
        whole = [i for i, length in enumerate(shape) if not names[i] and length % cells[0] == 0]
        if whole:
            names[min(whole, key=lambda i: shape[i])] = "symbol"
            if not array.is_complex and shape[-1] == 2:
                names[-1] = IQ
            if not names[0] and names.count(None) > len(AXES[kind]) - 2:
                names[0] = FRAME
            rest = iter((*AXES[kind][2:], FRAME))
            return f"try --axes {','.join(name or next(rest, UNUSED) for name in names)}"
    flags = "--axes" if kind == "carrier" else "--n-rb and --axes"
    return f"check {flags}, or give --sample-rate-hz if it holds time samples"


def _real(values: NDArray[Any], full_scale: bool, centred: bool) -> NDArray[Any]:
    floats: NDArray[Any] = values.astype(
        np.float32 if values.dtype.itemsize <= 2 + 2 * (values.dtype.kind == "f") else np.float64
    )
    half = 2.0 ** (8 * values.dtype.itemsize - 1)
    if centred and values.dtype.kind == "u":
        floats -= half
    if full_scale and values.dtype.kind in "iu":
        floats /= half
    return floats


def _complex(real: NDArray[Any], imag: NDArray[Any], full_scale: bool) -> NDArray[Any]:
    """Unsigned I and Q are offset binary."""
    real, imag = _real(real, full_scale, centred=True), _real(imag, full_scale, centred=True)
    values = real.astype(np.result_type(real, imag, np.complex64))
    values.imag = imag
    return values
