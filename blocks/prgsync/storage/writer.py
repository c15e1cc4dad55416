"""Frames to an array file, which appears when they are all there."""

import logging
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.frame import AXES, Frame
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch
from prgsync.storage import slot_table
from prgsync.storage.formats import headerless, mat5, npy, recording, sigmf
from prgsync.storage.formats.axes import (
    FRAME,
    IQ,
    SIDE_GRIDS,
    allocated_part,
    parse_axes,
    rearrange,
    side_axes,
)
from prgsync.storage.formats.outputs import whole_output
from prgsync.storage.formats.stored import MAX_ARRAY_BYTES, RADIO_KEYS, write_samples
from prgsync.storage.note import Note
from prgsync.storage.spools import MapSpools, Spool
from prgsync.wire.allocations import format_version

_WRITERS = {".npy": npy.write_npy, ".npz": npy.write_npz, ".mat": mat5.write_mat5}
SUFFIXES = (*_WRITERS, ".sigmf", sigmf.META, sigmf.DATA, recording.SUFFIX, *headerless.ENDINGS)
WITH_VARIABLES = (".npz", ".mat")
_MAX_MAT_BYTES = MAX_ARRAY_BYTES - 1024  # With its header, a variable can then be read back.
_CARRIER_KEYS = {"scs_hz": float, "carrier_first_rb": int, "n_id": int}

log = logging.getLogger("prgsync")


def output_paths(path: Path) -> tuple[Path, ...]:
    """The files that writing to `path` makes: two for a SigMF pair."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"cannot tell a format from the name {path.name!r}; end it in {', '.join(SUFFIXES)}")
    pair = path.with_suffix(sigmf.META), path.with_suffix(sigmf.DATA)
    return pair if suffix in (sigmf.META, sigmf.DATA) else (path,)


class ArrayWriter:
    """Gathers frames into a .npy, .npz, .mat, SigMF or headerless file, which appears on `close`.

    Without `axes`, one frame keeps its own axes, and several get a leading `frame` axis. Where `axes`
    lacks `frame`, slots follow each other along `symbol`. A waveform always runs on along `sample`.
    In .npz and .mat the allocation may change: zeros then fill each frame to all RBs and layers in use.
    """

    def __init__(self, path: Path, overwrite: bool = False, axes: str = "", received: bool = False) -> None:
        self._path, self._overwrite, self._axes, self._received = path, overwrite, axes, received
        self._suffix = path.suffix.lower()
        self._first: Frame | None = None
        self._spools: dict[str, Spool] = {}
        self._maps = MapSpools(path.parent)
        self._slots: list[slot_table.Row] = []
        self._known: dict[Pdsch | None, Pdsch | None] = {}  # so that a long run keeps each allocation once
        self._span, self._layers, self._varies = range(0), 0, False
        self._rows = 0

    def write(self, frame: Frame) -> None:
        """Add one frame. One that the file cannot hold is refused, and the earlier ones stay."""
        first, arrays = self._first or frame, self._arrays(frame)
        varies = self._allocation_differs(frame, first) or self._varies
        span, layers = self._span, self._layers
        if (pdsch := frame.pdsch) and frame.kind != "waveform":
            low, high = pdsch.first_rb, pdsch.first_rb + pdsch.n_rb
            span = range(min(span.start, low) if span else low, max(span.stop, high))
            layers = max(layers, pdsch.layers)
        rows = self._rows + (len(frame.samples) if frame.kind == "waveform" else 1)
        shapes = self._padded(frame, span, layers) if varies else {}
        size = max(math.prod(shapes.get(name, a.shape[1:])) * a.itemsize for name, a in arrays.items())
        if self._suffix == ".mat" and rows * size > _MAX_MAT_BYTES:
            raise InputError(
                f"{self._path}: a .mat variable holds up to {MAX_ARRAY_BYTES >> 20} MiB; use .npz"
            )
        start, position = first.meta.get("first_sample"), frame.meta.get("first_sample")
        if frame.kind == "waveform" and start is not None and position not in (None, start + self._rows):
            raise InputError(
                f"{self._path}: the waveform jumps from sample {start + self._rows} to {position}; only a "
                f"{recording.SUFFIX} recording holds gaps"
            )
        names = self._names(frame, rows)
        if self._first is None:
            self._begin(frame, arrays, names)
        for name, values in arrays.items():
            self._spools[name].add(values)
        if frame.kind == "estimate" and self._suffix in WITH_VARIABLES:
            self._maps.add(frame)
        self._first, self._rows, self._span, self._layers, self._varies = first, rows, span, layers, varies
        if span or frame.kind == "carrier":
            row = slot_table.Row.of(frame)
            self._slots.append(row._replace(pdsch=self._known.setdefault(row.pdsch, row.pdsch)))

    def close(self, keep: bool) -> None:
        """Write the file from the frames so far, or drop them."""
        try:
            if keep and self._first is None:
                log.warning("%s was not written: no frame arrived", self._path)
            elif keep and self._first is not None:
                self._finish(self._first)
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror or error}; {self._path} was not written") from None
        finally:
            for spool in self._spools.values():
                spool.close()
            self._maps.close()

    def _begin(self, frame: Frame, arrays: dict[str, NDArray[Any]], names: tuple[str, ...]) -> None:
        _arrange(frame, arrays, names)  # Axes that cannot hold it fail now, not after the run.
        if frame.kind == "observed" and frame.pilots is not None and self._suffix not in WITH_VARIABLES:
            log.warning("%s cannot hold the pilot mask; .npz and .mat can", self._path)
        if self._received and frame.received is None and frame.kind not in ("slot", "carrier"):
            log.warning("%s gets no received grid, since the frames carry none", self._path)
        self._spools = {name: Spool(self._path.parent, values.dtype) for name, values in arrays.items()}

    def _arrays(self, frame: Frame) -> dict[str, NDArray[Any]]:
        """What the file keeps of a frame, each with a first axis along which frames are joined."""
        if self._suffix in headerless.ENDINGS and frame.kind != "waveform":
            raise InputError(
                f"{self._path} can hold time samples alone; write {frame.kind} frames to .npz or .mat"
            )
        if frame.kind == "waveform":
            return {"samples": frame.samples}
        names = ["samples"]
        if self._suffix in WITH_VARIABLES:
            names += ["truth", "noise_var", "error_var"] + ["received"] * self._received
        return {
            name: np.asarray(value)[None] for name in names if (value := getattr(frame, name)) is not None
        }

    def _allocation_differs(self, frame: Frame, first: Frame) -> bool:
        """Whether the frame has another allocation than the first. Any other difference is refused."""
        own, usual = self._traits(frame), self._traits(first)
        differs = (frame.pdsch and frame.pdsch.replace(slot=0)) != (
            first.pdsch and first.pdsch.replace(slot=0)
        )
        holders = f"a {recording.SUFFIX} recording holds"
        if differs and self._pads(frame) and self._pads(first):
            if self._suffix in WITH_VARIABLES:
                own, usual = self._traits(frame, padded=True), self._traits(first, padded=True)
            else:
                own, usual = {"allocation": 0}, {"allocation": 1}
                holders = f".npz, .mat and {recording.SUFFIX} files hold"
        for name, value in usual.items():
            if not np.array_equal(own[name], value):
                raise InputError(
                    f"{self._path}: frame {frame.seq} differs from the first in its {name}; only "
                    f"{holders} frames that differ so"
                )
        return differs

    def _traits(self, frame: Frame, padded: bool = False) -> dict[str, Any]:
        """What all frames of one file share."""
        shapes = self._padded(frame, range(1), 1) if padded else {}
        arrays = {name: (shapes.get(name, a.shape[1:]), a.dtype) for name, a in self._arrays(frame).items()}
        return {
            "kind": frame.kind,
            "shape, precision or fields": repr(arrays),
            "PRGs or stride": repr((frame.stride, padded or (frame.prg, frame.offset))),
            "PDSCH configuration": padded or (frame.pdsch and frame.pdsch.replace(slot=0)),
            "pilots": frame.pilots if frame.kind == "observed" else None,
            "sample rate or carrier": repr((_radio(frame), _carrier(frame))),
        }

    def _pads(self, frame: Frame) -> bool:
        """Whether the frame's arrays have its allocation's width and layers, as padding needs."""
        if (
            not (pdsch := frame.pdsch)
            or frame.kind in ("waveform", "observed")
            or RB_SUBCARRIERS % frame.stride[1]
        ):
            return False
        shapes = self._padded(frame, range(pdsch.n_rb), pdsch.layers)
        return all(getattr(frame, name).shape == shape for name, shape in shapes.items())

    def _padded(self, frame: Frame, span: range, layers: int) -> dict[str, tuple[int, ...]]:
        """The shapes of the frame's grids with these RBs and layers."""
        shapes = {}
        for name, (kind, stride) in _grids(frame).items():
            if name in self._arrays(frame):
                wide = {"subcarrier": RB_SUBCARRIERS * len(span) // stride, "layer": layers}
                shapes[name] = tuple(
                    wide.get(axis, n) for axis, n in zip(AXES[kind], getattr(frame, name).shape, strict=True)
                )
        return shapes

    def _names(self, frame: Frame, rows: int) -> tuple[str, ...]:
        """The axes of the stored samples."""
        own = AXES[frame.kind]
        if not self._axes:
            return own if rows == 1 or frame.kind == "waveform" else (FRAME, *own)
        names = parse_axes(self._axes, frame.kind)
        if IQ in names:
            raise InputError(f"{self._path}: samples are written as complex numbers, with no axis {IQ}")
        if frame.kind == "waveform" and self._suffix not in _WRITERS:
            return own
        if rows > 1 and FRAME not in names and frame.kind not in ("waveform", "carrier") and not frame.pdsch:
            raise InputError(f"{self._path}: several frames need an axis named {FRAME} among {self._axes}")
        return names

    def _joined(self, first: Frame) -> dict[str, NDArray[Any]]:
        shapes = self._padded(first, self._span, self._layers) if self._varies else {}
        for name, shape in shapes.items():
            kind, stride = _grids(first)[name]
            slots = (row.pdsch for row in self._slots if row.pdsch)
            self._spools[name].pad(shape, (allocated_part(kind, p, self._span[0], stride) for p in slots))
        return {
            name: self._spools[name].joined((self._rows, *shapes.get(name, values.shape[1:])))
            for name, values in self._arrays(first).items()
        }

    def _table(self, first: Frame) -> dict[str, NDArray[Any]]:
        """A plain run of one allocation of version 1 needs no table, and keeps its bytes without."""
        is_placed = "first_sample" in first.meta or "slot_index" in first.meta
        needed = self._varies or is_placed or format_version(first.kind, first.pdsch) > 1
        fits = self._slots and self._suffix in WITH_VARIABLES
        return slot_table.columns(self._slots, self._span) if needed and fits else {}

    def _finish(self, first: Frame) -> None:
        names = self._names(first, self._rows)
        joined = self._joined(first)
        arrays, table = _arrange(first, joined, names), self._table(first)
        is_estimate = first.kind == "estimate"
        maps = (
            self._maps.joined(joined["samples"].shape[1:], self._span, first.stride[1]) if is_estimate else {}
        )
        samples = arrays.pop("samples")
        variable = "channel" if first.kind == "estimate" else "samples"
        if first.kind == "observed" and first.pilots is not None:
            arrays["pilots"] = rearrange(
                first.pilots, AXES["observed"][:2], [n for n in names if n in AXES["observed"][:2]]
            )
        note = Note(first.kind, variable, samples.shape, names, stride=first.stride)
        note.table, note.maps = list(table), list(maps)
        if not self._varies:
            note.prg, note.offset, note.pdsch = first.prg, first.offset, first.pdsch
            note.slots = [row.slot for row in self._slots]
        note.radio, note.carrier, note.received = _radio(first), _carrier(first), "received" in arrays
        with ExitStack() as stack:
            targets = [
                stack.enter_context(whole_output(p, overwrite=self._overwrite))
                for p in output_paths(self._path)
            ]
            if self._suffix in _WRITERS:
                _WRITERS[self._suffix](
                    targets[0], {variable: samples, **arrays, **maps, **table}, note.dumps()
                )
            elif self._suffix in headerless.ENDINGS:
                if clipped := headerless.write_headerless(
                    targets[0], samples, headerless.ENDINGS[self._suffix]
                ):
                    log.warning(
                        "%s: %d values beyond ±1 were clipped; lower the gain, or use .cf32",
                        self._path,
                        clipped,
                    )
            else:
                self._write_sigmf(targets, samples, note)

    def _write_sigmf(self, targets: list[Path], samples: NDArray[Any], note: Note) -> None:
        metadata = sigmf.describe(samples, note.dumps(), note.radio if note.kind == "waveform" else None)
        if self._suffix == ".sigmf":
            sigmf.write_archive(targets[0], self._path.stem, samples, metadata)
        else:
            targets[0].write_bytes(metadata)
            with targets[1].open("wb") as file:
                write_samples(file, samples)


def _arrange(
    frame: Frame, arrays: dict[str, NDArray[Any]], names: tuple[str, ...]
) -> dict[str, NDArray[Any]]:
    """The joined arrays with the axes `names`."""
    if frame.kind == "waveform":
        return {"samples": rearrange(arrays["samples"], AXES["waveform"], names)}
    arranged = {}
    for name, values in arrays.items():
        if values.ndim == 1:
            arranged[name] = values if len(values) > 1 else values.reshape(())
            continue
        wanted = side_axes(name, names, frame.kind) if name in SIDE_GRIDS else names
        if FRAME not in wanted:
            values = values.reshape(1, -1, *values.shape[2:])
        arranged[name] = rearrange(values, (FRAME, *AXES[SIDE_GRIDS.get(name, frame.kind)]), wanted)
    return arranged


def _grids(frame: Frame) -> dict[str, tuple[str, int]]:
    """The kind whose axes each grid has, and its stride along the subcarriers."""
    return {"samples": (frame.kind, frame.stride[1])} | {name: (kind, 1) for name, kind in SIDE_GRIDS.items()}


def _radio(frame: Frame) -> dict[str, float]:
    keys = RADIO_KEYS if frame.kind == "waveform" else ()
    return {key: float(frame.meta[key]) for key in keys if frame.meta.get(key) is not None}


def _carrier(frame: Frame) -> dict[str, Any]:
    keys = _CARRIER_KEYS if frame.kind == "carrier" else {}
    return {key: number(frame.meta[key]) for key, number in keys.items() if frame.meta.get(key) is not None}
