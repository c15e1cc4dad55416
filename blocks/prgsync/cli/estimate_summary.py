"""What `prgsync estimate` prints of its allocations, warnings and estimates."""

import logging
import re
from collections import Counter
from collections.abc import Mapping

from prgsync.errors import ranges
from prgsync.frame import AXES, Frame
from prgsync.probes import MseProbe
from prgsync.storage.stored import describe_shape

_SHOWN_WARNINGS = 10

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
        if frame.truth is not None and frame.truth.shape[2:] == frame.samples.shape[2:]:
            self._probe.work(frame)
        for text in warnings:
            kind = re.sub(r"[-+\d.,() ]+", " ", text)  # Warnings of one kind differ in their numbers.
            if kind not in self._shown and len(self._shown) < _SHOWN_WARNINGS:
                self._shown.add(kind)
                log.warning("%s: %s", _place(frame), text)

    def closing_line(self, left_out: Mapping[str, int]) -> str:
        """All in one line, with the counts of what gave no estimate."""
        count, largest = len(self), tuple(map(max, zip(*self._shapes, strict=True)))
        shape = "up to " * (len(self._shapes) > 1) + describe_shape(largest)
        parts = [
            f"{_counted(count, 'estimates')} of {shape} "
            f"({', '.join(AXES['estimate'])}) by {' and '.join(self._methods)}",
            f"noise variance {self._noise_var / count:.4g}, expected error {self._error_var / count:.4g}",
        ]
        if self._probe.frames:
            parts.append(f"NMSE against the stored truth {self._probe.nmse_db:.2f} dB")
        parts += [_counted(number, what) for what, number in left_out.items() if number]
        if self._warned:
            causes = ", ".join(f"{cause} {number}" for cause, number in self._causes.most_common())
            parts.append(f"a warning on {self._warned} of {count}" + f" ({causes})" * bool(causes))
        if self._silent:
            parts.append(f"no channel above the noise in {self._silent} of {count}")
        return "; ".join(parts)
