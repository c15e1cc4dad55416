"""Blocks that measure frames against the truth that rides along, and pass them on unchanged."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.dmrs import allocated_cells, data_mask
from prgsync.nr.qam import BITS_PER_SYMBOL, bit_errors
from prgsync.runtime.block import Block

Sums = Mapping[str, float]


def _db(numerator: float, denominator: float) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(np.float64(numerator) / denominator))


def _energies(frame: Frame, values: NDArray[Any], reference: NDArray[Any]) -> dict[str, float]:
    """The energy of `reference` and that of `values - reference`."""
    error = power = 0.0
    with np.errstate(all="ignore"):
        for row, wanted in zip(values, reference, strict=True):  # one row at a time stays in the cache
            difference = row - wanted
            error += float(np.vdot(difference, difference).real)
            power += float(np.vdot(wanted, wanted).real)
    if reference.dtype != np.complex128 and not (power > 1e-15 and error + power < 1e30):
        return _energies(frame, values, reference.astype(np.complex128))
    if not math.isfinite(error + power):
        raise InputError(f"frame {frame.seq} holds values that are not finite")
    return {"error": error, "power": power}


class Probe(Block):
    """Running sums over a stream, in constant memory.

    Attributes:
        frames: how many frames were measured.
        last: the figures of `summary`, for the latest frame alone.
    """

    def reset(self) -> None:
        self.frames = 0
        self.last: dict[str, float] = {}
        self._sums: Counter[str] = Counter()

    def measure(self, frame: Frame) -> Sums:
        """What this frame adds to each sum."""
        raise NotImplementedError

    def figures(self, sums: Sums) -> dict[str, float]:
        """The figures that follow from the sums, in which a missing name counts as 0."""
        raise NotImplementedError

    def work(self, frame: Frame) -> Frame:
        sums: Counter[str] = Counter(self.measure(frame))
        total = self._sums.copy()  # another thread may be reading the sums
        total.update(sums)
        self._sums, self.last = total, self.figures(sums)
        self.frames += 1
        return frame

    def summary(self) -> dict[str, float]:
        """The figures of the whole run so far. They are NaN before the first frame."""
        return self.figures(self._sums)


class MseProbe(Probe):
    """Measure channel estimates against the true channel.

    `nmse_db` is the energy of the error over that of the truth, and `mse_db` the mean squared error
    per entry. `error_var_db` is what the estimator expected `mse_db` to be, if every frame says so.
    Of a slot, only the allocated cells count.
    """

    @property
    def nmse_db(self) -> float:
        """Normalised mean squared error of the whole run."""
        return self.summary()["nmse_db"]

    def measure(self, frame: Frame) -> Sums:
        frame.expect("estimate", "observed")
        if frame.truth is None:
            raise InputError(
                f"frame {frame.seq} has no truth to measure against; only simulated channels supply one"
            )
        truth = frame.truth[:: frame.stride[0], :: frame.stride[1]]
        if truth.shape != frame.samples.shape:
            raise InputError(
                f"the estimate has shape {frame.samples.shape}, but the truth has {truth.shape} "
                f"at stride {frame.stride}"
            )
        estimate = frame.samples
        if frame.pdsch is not None:
            cells = allocated_cells(frame.pdsch)[:: frame.stride[0], :: frame.stride[1]]
            if not cells.all():
                estimate, truth = estimate[cells][None], truth[cells][None]
        sums = {"entries": truth.size, **_energies(frame, estimate, truth)}
        if frame.error_var is not None:
            sums |= {"expected": frame.error_var * truth.size, "expected_entries": truth.size}
        return sums

    def figures(self, sums: Sums) -> dict[str, float]:
        figures = {
            "nmse_db": _db(sums["error"], sums["power"]),
            "mse_db": _db(sums["error"], sums["entries"]),
        }
        if sums["expected_entries"] == sums["entries"] > 0:
            figures["error_var_db"] = _db(sums["expected"], sums["entries"])
        return figures


class EvmProbe(Probe):
    """Measure equalized data cells against the symbols that were sent.

    `evm_db` is the energy of the error over that of the symbols. `ber` is the share of wrong bits
    after hard decisions, without a code; it is NaN unless `meta["modulation"]` names the modulation.
    """

    @property
    def evm_db(self) -> float:
        """Error vector magnitude of the whole run."""
        return self.summary()["evm_db"]

    @property
    def ber(self) -> float:
        """Uncoded bit error rate of the whole run."""
        return self.summary()["ber"]

    def measure(self, frame: Frame) -> Sums:
        frame.expect("equalized")
        assert frame.pdsch is not None
        if frame.sent is None:
            raise InputError(
                f"frame {frame.seq} has no sent symbols to measure against; simulated channels supply them"
            )
        if frame.sent.shape != frame.samples.shape:
            raise InputError(f"the symbols have shape {frame.samples.shape}, but sent has {frame.sent.shape}")
        data = data_mask(frame.pdsch).ravel()
        symbols, sent = (x.reshape(data.size, -1).compress(data, axis=0) for x in (frame.samples, frame.sent))
        sums = _energies(frame, symbols[None], sent[None])
        if (modulation := frame.meta.get("modulation")) is not None:
            sums["bit_errors"] = bit_errors(symbols, sent, modulation)
            sums["bits"] = sent.size * BITS_PER_SYMBOL[modulation]
        return sums

    def figures(self, sums: Sums) -> dict[str, float]:
        ber = sums["bit_errors"] / sums["bits"] if sums["bits"] else math.nan
        return {"evm_db": _db(sums["error"], sums["power"]), "ber": ber}
