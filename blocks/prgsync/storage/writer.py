"""Frames to an array file. They wait in scratch files, since the headers need their count."""

import dataclasses
import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.frame import AXES, Frame
from prgsync.storage import mat5, npy, recording, sigmf
from prgsync.storage.axes import FRAME, IQ, channel_axes, parse_axes, rearrange
from prgsync.storage.note import Note
from prgsync.storage.outputs import whole_output
from prgsync.storage.stored import MAX_ARRAY_BYTES, RADIO_KEYS, write_samples

_WRITERS = {".npy": npy.write_npy, ".npz": npy.write_npz, ".mat": mat5.write_mat5}
SUFFIXES = (*_WRITERS, ".sigmf", sigmf.META, sigmf.DATA, recording.SUFFIX)
_MAX_MAT_BYTES = MAX_ARRAY_BYTES - 1024  # With its header, a variable can then be read back.

log = logging.getLogger("prgsync")


def output_paths(path: Path) -> tuple[Path, ...]:
    """The files that writing to `path` makes: two for a SigMF pair."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"cannot tell a format from the name {path.name!r}; end it in {', '.join(SUFFIXES)}")
    pair = path.with_suffix(sigmf.META), path.with_suffix(sigmf.DATA)
    return pair if suffix in (sigmf.META, sigmf.DATA) else (path,)


class ArrayWriter:
    """Gathers frames of one layout into a .npy, .npz, .mat or SigMF file, which appears on `close`.

    Without `axes`, one frame keeps its own axes, and several get a leading `frame` axis. Where `axes`
    lacks `frame`, slots follow each other along `symbol`. A waveform always runs on along `sample`.
    """

    def __init__(self, path: Path, overwrite: bool = False, axes: str = "") -> None:
        self._path, self._overwrite, self._axes = path, overwrite, axes
        self._suffix = path.suffix.lower()
        self._first: Frame | None = None
        self._spools: dict[str, IO[bytes]] = {}
        self._slots: list[int] = []
        self._rows = 0

    def write(self, frame: Frame) -> None:
        """Add one frame."""
        first = self._first or frame
        arrays, traits = self._arrays(frame), self._traits(frame)
        for name, value in self._traits(first).items():
            if not np.array_equal(traits[name], value):
                raise InputError(
                    f"{self._path}: frame {frame.seq} differs from the first in its {name}; only a "
                    f"{recording.SUFFIX} recording holds frames that differ"
                )
        rows = self._rows + (len(frame.samples) if frame.kind == "waveform" else 1)
        if self._suffix == ".mat" and rows * max(a[0].nbytes for a in arrays.values()) > _MAX_MAT_BYTES:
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
            self._arrange(frame, arrays, names)  # Axes that cannot hold it fail now, not after the run.
            if frame.kind == "observed" and frame.pilots is not None and self._suffix not in (".npz", ".mat"):
                log.warning("%s cannot hold the pilot mask; .npz and .mat can", self._path)
            folder = self._path.parent
            self._spools = {name: tempfile.TemporaryFile(dir=folder) for name in arrays}  # noqa: SIM115
        for name, values in arrays.items():
            self._spools[name].write(np.ascontiguousarray(values).data)
            self._spools[name].flush()
        self._first, self._rows = first, rows
        if frame.pdsch and frame.kind != "waveform":
            self._slots.append(frame.pdsch.slot)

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
                spool.raw.close()  # type: ignore[attr-defined]

    def _arrays(self, frame: Frame) -> dict[str, NDArray[Any]]:
        """What the file keeps of a frame, each with a first axis along which frames are joined."""
        if frame.kind == "waveform":
            return {"samples": frame.samples}
        names = (
            ("samples", "truth", "noise_var", "error_var")
            if self._suffix in (".npz", ".mat")
            else ("samples",)
        )
        return {
            name: np.asarray(value)[None] for name in names if (value := getattr(frame, name)) is not None
        }

    def _traits(self, frame: Frame) -> dict[str, Any]:
        """What all frames of one file share."""
        arrays = {name: (values.shape[1:], values.dtype) for name, values in self._arrays(frame).items()}
        return {
            "kind": frame.kind,
            "shape, precision or fields": repr(arrays),
            "PRGs or stride": repr((frame.prg, frame.offset, frame.stride)),
            "PDSCH configuration": frame.pdsch and frame.pdsch.replace(slot=0),
            "pilots": frame.pilots if frame.kind == "observed" else None,
            "sample rate or carrier": repr(_radio(frame)),
        }

    def _names(self, frame: Frame, rows: int) -> tuple[str, ...]:
        """The axes of the stored samples."""
        own = AXES[frame.kind]
        if not self._axes:
            return own if rows == 1 or frame.kind == "waveform" else (FRAME, *own)
        names = parse_axes(self._axes, frame.kind)
        if IQ in names:
            raise InputError(f"{self._path}: samples are written as complex numbers, with no axis {IQ}")
        if frame.kind == "waveform" and self._suffix.startswith(".sigmf"):
            return own
        if rows > 1 and FRAME not in names and frame.kind != "waveform" and not frame.pdsch:
            raise InputError(f"{self._path}: several frames need an axis named {FRAME} among {self._axes}")
        return names

    @staticmethod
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
            own = AXES["estimate" if name == "truth" else frame.kind]
            wanted = channel_axes(names, frame.kind) if name == "truth" else names
            if FRAME not in wanted:
                values = values.reshape(1, -1, *values.shape[2:])
            arranged[name] = rearrange(values, (FRAME, *own), wanted)
        return arranged

    def _finish(self, first: Frame) -> None:
        names = self._names(first, self._rows)
        joined: dict[str, NDArray[Any]] = {
            name: np.memmap(self._spools[name], values.dtype, "r", shape=(self._rows, *values.shape[1:]))
            for name, values in self._arrays(first).items()
        }
        arrays = self._arrange(first, joined, names)
        samples = arrays.pop("samples")
        variable = "channel" if first.kind == "estimate" else "samples"
        if first.kind == "observed" and first.pilots is not None:
            arrays["pilots"] = rearrange(
                first.pilots, AXES["observed"][:2], [n for n in names if n in AXES["observed"][:2]]
            )
        note = Note(
            first.kind, variable, samples.shape, names, first.prg, first.offset, first.stride, first.pdsch
        )
        note = dataclasses.replace(note, slots=self._slots, radio=_radio(first))
        with ExitStack() as stack:
            targets = [
                stack.enter_context(whole_output(p, overwrite=self._overwrite))
                for p in output_paths(self._path)
            ]
            if self._suffix in _WRITERS:
                _WRITERS[self._suffix](targets[0], {variable: samples, **arrays}, note.dumps())
                return
            metadata = sigmf.describe(samples, note.dumps(), note.radio if first.kind == "waveform" else None)
            if self._suffix == ".sigmf":
                sigmf.write_archive(targets[0], self._path.stem, samples, metadata)
            else:
                targets[0].write_bytes(metadata)
                with targets[1].open("wb") as file:
                    write_samples(file, samples)


def _radio(frame: Frame) -> dict[str, float]:
    keys = RADIO_KEYS if frame.kind == "waveform" else ()
    return {key: float(frame.meta[key]) for key in keys if frame.meta.get(key) is not None}
