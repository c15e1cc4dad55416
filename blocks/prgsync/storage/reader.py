"""Frames from an array file: find the one variable that fits, and the values that go with it."""

import dataclasses
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, whole_pair
from prgsync.frame import AXES, Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.storage.axes import Layout, channel_axes, parse_axes, slot_cells
from prgsync.storage.detect import read_contents, reading
from prgsync.storage.note import Note
from prgsync.storage.stored import Contents, Raw, Stored, describe_shape
from prgsync.wire import limits

_COMPANIONS = ("prg", "pilots", "noise_var", "error_var", "truth", "time_cov", "freq_cov")

log = logging.getLogger("prgsync")


class ArrayReader:
    """The frames in a .npy, .npz, .mat or SigMF file. The arguments are those of `FileSource`.

    Construction reads the headers and checks every limit; samples are read as frames are taken.

    Attributes:
        array: the variable that holds the samples.
        layout: how it divides into frames.
        contents: all that the file holds.
        radio: a waveform's `sample_rate_hz` and `carrier_hz`, where the file states them.
    """

    def __init__(
        self,
        path: Path,
        stack: ExitStack,
        *,
        prg: tuple[int, int] | None = None,
        pdsch: Pdsch | None = None,
        offset: int | None = None,
        kind: str = "auto",
        variable: str = "",
        axes: str = "",
        shape: tuple[int, ...] | None = None,
        pilots: str = "",
    ) -> None:
        self.contents = contents = read_contents(path, stack)
        self._note = note = _own_note(contents, variable)
        if note.pdsch:
            check_agreement(note, prg, pdsch)
            prg, pdsch = None, note.pdsch
        elif prg is None and pdsch is None:
            prg = note.prg or self._stored_prg()
        shape = shape or (note.shape if contents.radio is not None else None)
        if kind == "auto":
            is_waveform = "sample" in axes.lower() or (contents.radio is not None and not shape and not prg)
            kind = note.kind or ("waveform" if is_waveform else "slot" if pdsch else "observed")
        if kind != "waveform" and pdsch is None and (prg is None or kind in ("slot", "layers", "equalized")):
            raise InputError(
                f"it holds {contents}, but not their layout; give --prg SYMBOLS SUBCARRIERS for a channel "
                "grid, or a PDSCH configuration (--pdsch FILE, or --n-rb and --layers) for received slots"
            )
        if kind != "waveform" and contents.radio is not None and not shape:
            raise InputError(f"SigMF stores no shape for {contents}; give --shape, such as 14 576 4")
        self._pdsch, self.radio = pdsch, contents.radio or note.radio
        self._fields: dict[str, Any] = {"kind": kind, "prg": prg, "stride": whole_pair("stride", note.stride)}
        self._fields["offset"] = note.offset if offset is None else offset
        names = parse_axes(axes or ",".join(note.axes or ()), kind) if axes or note.axes else None
        cells = slot_cells(pdsch, self._fields["stride"])
        self.array, self.layout = self._choose(variable or note.variable, kind, names, shape, cells, pilots)
        self._check_limits(prg)
        if names is None and kind == "observed":
            self._question_axes(path, prg)
        if pilots or kind == "observed":
            self._fields["pilots"] = self._mask(pilots, stack)
        self._variances = {name: self._per_frame(name) for name in ("noise_var", "error_var")}
        self._truth = self._truth_layout()

    def __len__(self) -> int:
        return len(self.layout)

    def __str__(self) -> str:
        taken = [name for name, values in self._variances.items() if values is not None]
        taken += ["pilots"] * (self._fields.get("pilots") is not None) + ["truth"] * (self._truth is not None)
        return f"{self.array} as {','.join(self.layout.axes)}" + f", with {' and '.join(taken)}" * bool(taken)

    def __iter__(self) -> Iterator[Frame]:
        for index in range(len(self)):
            fields: dict[str, Any] = self._fields | {"seq": index}
            if self.layout.kind == "waveform":
                fields["meta"] = self.radio
            elif self._pdsch:
                slots = self._note.slots
                fields["pdsch"] = (
                    self._pdsch.replace(slot=slots[index]) if slots else self._pdsch.advance(index)
                )
            for name, values in self._variances.items():
                if values is not None:
                    fields[name] = float(values[index % len(values)])
            if self._truth:
                fields["truth"] = self._truth.read(self.contents.arrays["truth"], index)
            yield Frame(self.layout.read(self.array, index, self.contents.full_scale), **fields)

    def _choose(
        self,
        variable: str | None,
        kind: str,
        axes: tuple[str, ...] | None,
        shape: tuple[int, ...] | None,
        cells: tuple[int, int] | None,
        pilots: str,
    ) -> tuple[Stored, Layout]:
        arrays = self.contents.arrays
        if variable and variable not in arrays:
            raise InputError(f"it has no array {variable!r}; it holds {self.contents}")
        candidates = [arrays[variable]] if variable else [a for a in arrays.values() if a.size > 1]
        candidates = [array for array in candidates if array.dtype.kind != "b" and array.name != pilots]
        candidates = [array for array in candidates if array.name not in _COMPANIONS] or candidates
        if kind != "waveform" and not shape:  # MATLAB gives every vector two axes.
            candidates = [
                array for array in candidates if array.size > max(array.shape, default=1)
            ] or candidates
        fitting, reasons = [], []
        for array in candidates:
            try:
                shaped = _reshaped(array, shape) if shape else array
                fitting.append((shaped, Layout.of(shaped, kind, axes, cells)))
            except InputError as error:
                reasons.append((array.size, f"{array} does not fit: {error}"))
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            found = ", ".join(str(array) for array, _ in fitting[:20])
            raise InputError(f"several arrays fit: {found}; choose one with --variable NAME")
        if len(reasons) == 1:
            raise InputError(reasons[0][1])
        raise InputError(
            f"no array of samples fits among {self.contents}" + (f". {max(reasons)[1]}" if reasons else "")
        )

    def _check_limits(self, prg: tuple[int, int] | None) -> None:
        kind, shape = self.layout.kind, self.layout.frame_shape
        try:
            limits.check_shape("a frame", shape, AXES[kind])
            if kind == "slot" and self._pdsch:
                limits.check_work((*shape, self._pdsch.layers), self._pdsch.prg)
            elif kind == "observed" and prg:
                limits.check_work(shape, whole_pair("prg", prg))
        except InputError as error:
            raise InputError(
                f"{self.array}, read as {','.join(self.layout.axes)} (see --axes): {error}"
            ) from None

    def _question_axes(self, path: Path, prg: tuple[int, int] | None) -> None:
        """Warn where the usual order of axes may not be the one meant."""
        symbols, subcarriers, rx, _ = self.layout.frame_shape
        if len(self.layout.shape) == 3 and rx > 1:
            log.warning(
                "%s: taking the last axis as %d receive antennas with one layer; if it holds layers, "
                "give --axes symbol,subcarrier,layer",
                *(path, rx),
            )
        if (
            prg
            and (symbols % prg[0] or subcarriers % prg[1])
            and not (subcarriers % prg[0] or symbols % prg[1])
        ):
            log.warning(
                "%s: taking %d symbols and %d subcarriers, which leaves partial PRGs; if the subcarriers "
                "come first, as in MATLAB, give --axes subcarrier,symbol,rx,layer",
                *(path, symbols, subcarriers),
            )

    def _stored_prg(self) -> tuple[int, int] | None:
        array = self.contents.arrays.get("prg")
        if array is None or array.size != 2 or array.is_complex:
            return None
        return whole_pair(
            "prg", [int(n) if float(n).is_integer() else n for n in array.whole().ravel().tolist()]
        )

    def _mask(self, pilots: str, stack: ExitStack) -> NDArray[np.bool_] | None:
        """The observed cells, from a variable or a file of their own."""
        arrays = self.contents.arrays
        if pilots and self.layout.kind != "observed":
            raise InputError(
                "--pilots is for channel grids; a slot's pilots follow from its PDSCH configuration"
            )
        if pilots and pilots not in arrays:
            path = Path(pilots).expanduser()
            if not path.exists():
                raise InputError(
                    f"--pilots {pilots!r} is neither a file nor a variable among {self.contents}"
                )
            with reading(path):
                return self._as_mask(_only_mask(read_contents(path, stack)))
        array = arrays.get(pilots or "pilots")
        if (
            array
            and not pilots
            and (array.size != math.prod(self.layout.frame_shape[:2]) or array.is_complex)
        ):
            log.warning("passing over %s: it is no mask of the grid's cells", array)
            return None
        return None if array is None else self._as_mask(array)

    def _as_mask(self, array: Stored) -> NDArray[np.bool_]:
        order = [name for name in self.layout.axes if name in ("symbol", "subcarrier")]
        shape = tuple(self.layout.length(name) for name in order)
        if array.shape != shape or not np.isin(array.whole(), (0, 1)).all():
            raise InputError(
                f"the pilots {array} must be a mask of 0 and 1, {describe_shape(shape)} ({','.join(order)})"
            )
        mask = array.whole() != 0
        return mask if order[0] == "symbol" else np.ascontiguousarray(mask.T)

    def _per_frame(self, name: str) -> NDArray[Any] | None:
        array = self.contents.arrays.get(name)
        if array is None:
            return None
        if array.is_complex or array.size not in (1, len(self)):
            log.warning("passing over %s: it is neither one real number nor one for each frame", array)
            return None
        return array.whole().ravel()

    def _truth_layout(self) -> Layout | None:
        array, kind = self.contents.arrays.get("truth"), self.layout.kind
        if array is None or array is self.array or kind in ("waveform", "field"):
            return None
        try:
            layout = Layout.of(
                array, "estimate", channel_axes(self.layout.axes, kind), slot_cells(self._pdsch, (1, 1))
            )
            limits.check_shape("it", layout.frame_shape)
            strided = tuple(
                -(-n // step) for n, step in zip(layout.frame_shape, self._fields["stride"], strict=False)
            )
            if len(layout) != len(self) or strided != self.layout.frame_shape[:2]:
                raise InputError(f"its shape does not go with that of {self.array}")
        except InputError as error:
            log.warning("passing over %s: %s", array, error)
            return None
        return layout


def check_agreement(stored: Frame | Note, prg: tuple[int, int] | None, pdsch: Pdsch | None) -> None:
    """Refuse options that contradict a stored layout. Stored slot numbers always hold."""
    if prg and prg != stored.prg:
        raise InputError(f"it was recorded with prg {stored.prg}, not {prg}; leave that option out")
    if (
        pdsch
        and stored.kind != "waveform"
        and (not stored.pdsch or stored.pdsch.replace(slot=0) != pdsch.replace(slot=0))
    ):
        raise InputError(f"it was recorded with pdsch {stored.pdsch}, not {pdsch}; leave that option out")


def _own_note(contents: Contents, variable: str) -> Note:
    """The file's note, unless it is about another array than the one there now, or the one asked for."""
    note = Note.loads(contents.note) if contents.note else Note()
    array = contents.arrays.get("samples" if contents.radio is not None else note.variable or "")
    if array is None or variable not in ("", array.name) or array.size != math.prod(note.shape or [0]):
        return Note()
    if contents.radio is None and [n for n in array.shape if n > 1] != [n for n in note.shape or () if n > 1]:
        return Note()
    return dataclasses.replace(note, variable=array.name)


def _only_mask(contents: Contents) -> Stored:
    masks = [array for array in contents.arrays.values() if len(array.shape) == 2 and array.size > 1]
    if len(masks) != 1 and "pilots" not in contents.arrays:
        raise InputError(f"it must hold one mask, or one named 'pilots', but holds {contents}")
    return contents.arrays.get("pilots") or masks[0]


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
