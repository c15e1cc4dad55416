"""Blocks that end a chain. They run in the caller's process in every mode."""

import csv
import logging
from collections import deque
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import IO, Any

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.probes import EvmProbe, MseProbe, Probe
from prgsync.runtime.block import Sink
from prgsync.runtime.params import REQUIRED, param
from prgsync.runtime.text import csv_cell
from prgsync.storage.formats.outputs import open_output

log = logging.getLogger("prgsync")

_ALLOCATION_COLUMNS = (
    "first_rb",
    "n_rb",
    "first_symbol",
    "n_symbols",
    "layers",
    "dmrs_symbols",
    "cdm_groups",
)


class NullSink(Sink):
    """Count frames and drop them.

    Attributes:
        count: how many frames arrived.
    """

    def reset(self) -> None:
        self.count = 0

    def work(self, frame: Frame) -> None:
        self.count += 1


class CollectSink(Sink):
    """Keep frames in memory."""

    keep: int | None = param(None, "How many of the latest frames to keep; None for all", low=1)

    def reset(self) -> None:
        self._frames: deque[Frame] = deque(maxlen=self.keep)

    @property
    def frames(self) -> list[Frame]:
        """The frames kept, oldest first."""
        return list(self._frames)

    def work(self, frame: Frame) -> None:
        self._frames.append(frame)


class CallbackSink(Sink):
    """Call a function with every frame."""

    callback: Callable[[Frame], object] = param(REQUIRED, "Function of one frame")

    def work(self, frame: Frame) -> None:
        self.callback(frame)


class CsvSink(Sink):
    """Write one row of figures for each frame.

    A row holds `seq`, `noise_var` and `error_var`, a probe's figures where the frame carries the truth,
    and the numbers and text in `meta`. Where that has a `slot_index`, the allocation's main fields follow.
    Rows are flushed one by one, so a run that is killed keeps them.
    """

    path: str | Path = param(REQUIRED, "File to write")
    columns: tuple[str, ...] = param((), "Columns to write; by default those of the first frame")
    overwrite: bool = param(False, "Replace an existing file")

    @property
    def writes(self) -> tuple[str | Path, ...]:
        """The files that this block writes."""
        return (self.path,)

    def reset(self) -> None:
        self._file: IO[str] | None = None
        self._header: list[str] = []
        self._warned = bool(self.columns)

    def start(self) -> None:
        self._file = open_output(self.path, overwrite=self.overwrite, newline="", encoding="utf-8")

    def work(self, frame: Frame) -> None:
        if self._file is None:
            raise InputError("call start before work")
        row, writer = _row(frame), csv.writer(self._file)
        if not self._header:
            self._header = list(self.columns or row)
            writer.writerow(map(csv_cell, self._header))
            if absent := [name for name in self._header if name not in row]:
                log.warning("%s: the first frame has no %s, only %s", self.name, absent, list(row))
        if not self._warned and (new := [name for name in row if name not in self._header]):
            self._warned = True
            log.warning("%s: frame %d adds %s; name them in columns to write them", self.name, frame.seq, new)
        writer.writerow(csv_cell(row.get(name)) for name in self._header)
        self._file.flush()

    def stop(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()


def _row(frame: Frame) -> dict[str, Any]:
    row: dict[str, Any] = {"seq": frame.seq, "noise_var": frame.noise_var, "error_var": frame.error_var}
    probe: Probe | None = None
    if frame.kind in ("estimate", "observed") and frame.truth is not None:
        probe = MseProbe()
    elif frame.kind == "equalized" and frame.sent is not None:
        probe = EvmProbe()
    if probe:
        probe.work(frame)
        row |= probe.last
    report = frame.meta.get("report")
    for key, value in {**(report if isinstance(report, Mapping) else {}), **frame.meta}.items():
        if isinstance(value, Real | str):
            row.setdefault(str(key), value)
    if frame.pdsch is not None and "slot_index" in frame.meta:
        for name in _ALLOCATION_COLUMNS:
            row.setdefault(name, getattr(frame.pdsch, name))
    return row
