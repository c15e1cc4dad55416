"""What `prgsync estimate` prints of its allocations, warnings and estimates."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np

from prgsync.errors import ranges
from prgsync.files import FileSink
from prgsync.frame import AXES, Frame
from prgsync.nr import dmrs
from prgsync.probes import MseProbe
from prgsync.storage.formats import recording
from prgsync.storage.formats.detect import read_contents, reading
from prgsync.storage.formats.stored import describe_shape
from prgsync.storage.note import Note
from prgsync.views import constellation, decibels, held_cells

_SHOWN_WARNINGS = 10
_EVM_SYMBOLS = 512  # of each allocation: they give its EVM to 0.2 dB

log = logging.getLogger("prgsync")


def _counted(count: int, things: str) -> str:
    """The count with a plural phrase, whose first plural noun loses its s for a count of 1."""
    return f"1 {re.sub('s(?= |$)', '', things, count=1)}" if count == 1 else f"{count} {things}"


def _place(frame: Frame) -> str:
    if frame.pdsch is None:
        return f"frame {frame.seq}"
    sample = frame.meta.get("first_sample")
    return f"slot {frame.pdsch.slot}" + ("" if sample is None else f" at sample {sample}")


def describe_allocation(frame: Frame) -> str:
    """One line that says where a slot frame's allocation lies, and what DM-RS it has."""
    pdsch = frame.pdsch
    assert pdsch is not None
    unusual = {"reference_rb": "reference RB %d", "n_scid": "n_scid %d", "dmrs_boost_db": "boost %g dB"}
    stated = {name: value for name, value in pdsch.stated().items() if (name, value) != ("n_scid", 0)}
    parts = (
        f"RB {ranges(pdsch.rb)}",
        f"symbols {ranges(pdsch.symbols)}",
        f"DM-RS type {pdsch.dmrs_type} on {','.join(map(str, pdsch.dmrs_symbols))}",
        f"port{'s' * (pdsch.layers > 1)} {ranges(pdsch.layer_ports)}",
        _counted(pdsch.cdm_groups, "CDM groups"),
        *(text % stated[name] for name, text in unusual.items() if name in stated),
    )
    return f"{_place(frame)}: {', '.join(parts)}"


def stored_shape(sink: FileSink) -> str:
    """The shape and the axes of the array that a sink has written, or "" if it wrote none."""
    path = sink.writes[0]
    if path.suffix.lower() == recording.SUFFIX or not path.is_file():
        return ""
    with ExitStack() as stack, reading(path):
        contents = read_contents(path, stack)
        note = Note.loads(contents.note) if contents.note else Note()
        shape = note.shape or next(iter(contents.arrays.values())).shape
    axes = note.axes or sink.axes.split(",")
    return describe_shape(shape) + f" ({', '.join(axes)})" * (len(axes) == len(shape))


class Tally:
    """Adds up the estimates for the closing line, and shows each kind of warning once."""

    def __init__(self) -> None:
        self._methods: Counter[str] = Counter()
        self._causes: Counter[str] = Counter()
        self._shapes: set[tuple[int, ...]] = set()
        self._shown: set[object] = set()
        self._probe = MseProbe()
        self._noise_var = self._error_var = 0.0
        self._silent = self._warned = 0
        self._sums: dict[str, float] = defaultdict(float)
        self._weights: dict[str, float] = defaultdict(float)
        self._modulations: Counter[str] = Counter()

    def __len__(self) -> int:
        return self._methods.total()

    def add(self, frame: Frame, warnings: list[str]) -> None:
        """Count an estimate, and the warnings that were raised while it was made."""
        report = frame.meta["report"]
        causes = report.get("warnings", ())
        self._methods[frame.meta["method"]] += 1
        self._shapes.add(frame.samples.shape)
        self._silent += not report.get("signal", True)
        self._warned += bool(causes or warnings)
        self._causes.update(causes)
        self._noise_var += frame.noise_var or 0.0
        self._error_var += frame.error_var or 0.0
        self._measure(frame)
        if frame.truth is not None and frame.truth.shape[2:] == frame.samples.shape[2:]:
            self._probe.work(frame)
        for text in warnings:
            kind = re.sub(r"[-+\d.,() ]+", " ", text)  # Warnings of one kind differ in their numbers.
            if kind not in self._shown and len(self._shown) < _SHOWN_WARNINGS:
                self._shown.add(kind)
                log.warning("%s: %s", _place(frame), text)

    def _measure(self, frame: Frame) -> None:
        """Add to the means of `quality`, in which each allocation counts by its size."""
        cells, report, pdsch = held_cells(frame), frame.meta["report"], frame.pdsch
        if not cells.any():
            return
        entries = frame.samples[cells].astype(complex)
        figures = {"power": np.vdot(entries, entries).real / entries.size, "noise": frame.noise_var}
        if report.get("signal", True):
            figures["power"] += frame.error_var or 0.0  # A least-error estimate lacks this much power.
            figures["delay_spread_s"] = report.get("delay_spread_s")
            if pdsch and dmrs.positions(pdsch) > 1:
                figures["doppler_hz"] = report.get("doppler_hz")
            if points := constellation(frame, _EVM_SYMBOLS):
                figures["evm"] = points.error
                self._modulations[points.modulation] += 1
        for name, value in figures.items():
            if value is not None:
                self._sums[name] += entries.size * value
                self._weights[name] += entries.size

    def quality(self) -> str:
        """The SNR of one layer at one antenna, the delay spread, Doppler shift and EVM, as far as known."""
        mean = {name: self._sums[name] / weight for name, weight in self._weights.items()}
        parts = []
        if mean.get("noise") and mean["power"]:
            parts.append(f"SNR {decibels(mean['power'] / mean['noise']):z.1f} dB")
        if "delay_spread_s" in mean:
            parts.append(f"delay spread {1e9 * mean['delay_spread_s']:.0f} ns")
        if "doppler_hz" in mean:
            parts.append(f"Doppler {mean['doppler_hz']:.0f} Hz")
        if "evm" in mean:
            names = " and ".join(name for name, _ in self._modulations.most_common())
            parts.append(f"EVM {decibels(mean['evm']):z.1f} dB against the nearest {names} points")
        return ", ".join(parts)

    def closing_line(self, stored: str, left_out: Mapping[str, int]) -> str:
        """All in one line, with the shape as stored and the counts of what gave no estimate."""
        count, largest = len(self), tuple(map(max, zip(*self._shapes, strict=True)))
        shape = (
            "up to " * (len(self._shapes) > 1) + f"{describe_shape(largest)} ({', '.join(AXES['estimate'])})"
        )
        parts = [
            f"{_counted(count, 'estimates')} of {shape} by {' and '.join(self._methods)}"
            + f", stored as {'such' if stored == shape else stored}" * bool(stored),
            self.quality(),
            f"noise variance {self._noise_var / count:.4g}, expected error {self._error_var / count:.4g}",
        ]
        if self._probe.frames:
            parts.append(f"NMSE against the stored truth {self._probe.nmse_db:.2f} dB")
        if skipped := [_counted(number, what) for what, number in left_out.items() if number]:
            parts.append(f"skipped {', '.join(skipped)}")
        if self._warned:
            causes = ", ".join(f"{cause} {number}" for cause, number in self._causes.most_common())
            parts.append(f"a warning on {self._warned} of {count}" + f" ({causes})" * bool(causes))
        if self._silent:
            parts.append(f"no channel above the noise in {self._silent} of {count}")
        return "; ".join(filter(None, parts))
