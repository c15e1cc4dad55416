"""Blocks that measure frames against the truth that rides along, and pass them on unchanged."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.equalizers import soft_bits_of
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.dmrs import allocated_cells, data_mask
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.qam import BITS_PER_SYMBOL, bit_errors, bits_of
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


def _data_symbols(frame: Frame) -> tuple[NDArray[Any], NDArray[Any]]:
    """The equalized symbols and those that were sent: (data cell, layer)."""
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
    return symbols, sent


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan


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
        symbols, sent = _data_symbols(frame)
        sums = _energies(frame, symbols[None], sent[None])
        if (modulation := frame.meta.get("modulation")) is not None:
            sums["bit_errors"] = bit_errors(symbols, sent, modulation)
            sums["bits"] = sent.size * BITS_PER_SYMBOL[modulation]
        return sums

    def figures(self, sums: Sums) -> dict[str, float]:
        return {"evm_db": _db(sums["error"], sums["power"]), "ber": _ratio(sums["bit_errors"], sums["bits"])}


class BitsProbe(Probe):
    """Measure how many bits of each symbol a good code could decode from a SoftDemapper's output.

    `bits_per_symbol` is the BICM information of one layer's symbol: the sum over its bits of
    1 + log2 P(the bit that was sent). Soft bits that are too sure of themselves lower it, even below 0.
    """

    @property
    def bits_per_symbol(self) -> float:
        """Decodable bits of a symbol, over the whole run."""
        return self.summary()["bits_per_symbol"]

    def measure(self, frame: Frame) -> Sums:
        _, sent = _data_symbols(frame)
        llr = soft_bits_of(frame)
        bits = bits_of(sent, frame.meta["modulation"])
        lost = np.logaddexp(0, np.where(bits, -llr, llr)).sum(dtype=float) / math.log(2)
        return {"bits": bits.size - float(lost), "symbols": sent.size}

    def figures(self, sums: Sums) -> dict[str, float]:
        return {"bits_per_symbol": _ratio(sums["bits"], sums["symbols"])}


class BlerProbe(Probe):
    """Count the transport blocks that a TransportDecoder got wrong.

    `bler` is the share of blocks that fail their CRC or differ from those sent. `throughput_mbps` is the
    bits of the others over the time from the first slot to the last, with no retransmissions.
    """

    @property
    def bler(self) -> float:
        """Block error rate of the whole run."""
        return self.summary()["bler"]

    @property
    def throughput_mbps(self) -> float:
        """Throughput of the whole run, in Mbit/s."""
        return self.summary()["throughput_mbps"]

    def reset(self) -> None:
        super().reset()
        self._slot: int | None = None

    def measure(self, frame: Frame) -> Sums:
        if frame.pdsch is None or not frame.meta.keys() >= {"sent_blocks", "decoded_blocks", "crc_ok"}:
            raise InputError(
                f"frame {frame.seq} has no transport blocks; it must pass a TransportEncoder and a "
                "TransportDecoder first"
            )
        blocks = zip(*(frame.meta[key] for key in ("sent_blocks", "decoded_blocks", "crc_ok")), strict=True)
        good = [8 * len(sent) * bool(ok and np.array_equal(sent, decoded)) for sent, decoded, ok in blocks]
        before, self._slot = self._slot, frame.meta.get("slot_index", frame.seq)
        slots = 1 if before is None or self._slot < before else self._slot - before
        seconds = slots * SYMBOLS * frame.pdsch.symbol_s
        return {"blocks": len(good), "errors": good.count(0), "bits": sum(good), "seconds": seconds}

    def figures(self, sums: Sums) -> dict[str, float]:
        return {
            "bler": _ratio(sums["errors"], sums["blocks"]),
            "throughput_mbps": _ratio(sums["bits"], 1e6 * sums["seconds"]),
        }
