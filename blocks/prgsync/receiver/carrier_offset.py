"""The carrier offset and the best FFT window, measured on slots whose timing is known.

A prefix repeats its symbol's end N samples later. Where every path repeats, y[n + N] y[n]* is most
coherent, which marks the windows free of interference, and its phase is 2 pi N cfo / fs. That reads
offsets up to half a subcarrier. The turn between DM-RS symbols then gives the finer reading.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from prgsync.nr.dmrs import cover, sequence
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.waveform import Carrier, demodulate
from prgsync.receiver.slot_timing import PRESENT_SCORE, Evidence, limiter

_SIGMAS = 4.0
_SPUR_SIGMAS = 6.0
_FALSE_READINGS = 1e-5
_DRIFT_HZ = 3.0
_MEMORY = 0.8
_LEAD = (0.1, 0.6)  # Where the mean delay may lie in the window's safe range, as a share of the prefix.


@dataclass(frozen=True)
class Reading:
    """A carrier offset in Hz and its variance."""

    hz: float
    variance: float

    def agrees(self, other: "Reading") -> bool:
        """Whether both can be readings of the same offset."""
        return (self.hz - other.hz) ** 2 <= _SIGMAS**2 * (self.variance + other.variance)

    def merge(self, other: "Reading") -> "Reading":
        """The mean of both, weighted by their precision."""
        gain = self.variance / (self.variance + other.variance)
        return Reading(self.hz + gain * (other.hz - self.hz), gain * other.variance)

    def aged(self) -> "Reading":
        """What this reading says about the next slot."""
        return Reading(self.hz, self.variance + _DRIFT_HZ**2)


def _reading(parts: NDArray[Any], power: float, count: float, lag_s: float) -> Reading | None:
    """The offset from `count` products over a lag, summed in independent `parts`; None for mere noise."""
    total = parts.sum()
    unexplained = max(1 - abs(total / power) ** 2, 1e-9) if total else 1.0
    if unexplained ** (count - 1) > _FALSE_READINGS:
        return None
    # White noise gives the first; the scatter also shows interference and correlated samples.
    variance = max(unexplained / (1 - unexplained) / (2 * count), np.sum((parts / total).imag ** 2))
    return Reading(float(np.angle(total)) / (2 * np.pi * lag_s), float(variance) / (2 * np.pi * lag_s) ** 2)


def _repeats(samples: NDArray[Any], places: NDArray[np.int64], lag: int) -> tuple[Any, Any]:
    """The mean of y[n + lag] y[n]* at `places` (symbol, n), and the mean power there: (n,)."""
    early, late = (samples.take(places + shift, axis=0).astype(np.complex128) for shift in (0, lag))
    power = sum(np.einsum("sna,sna->n", x.view(float), x.view(float)) for x in (early, late))
    antennas = samples.shape[1]
    return np.einsum("sna,sna->sn", late, early.conj()) / antennas, power / (2 * len(places) * antennas)


def read_prefixes(
    samples: NDArray[Any], carrier: Carrier, pdsch: Pdsch, delay: float
) -> tuple[int, Reading | None]:
    """The window advance with the least interference, and the carrier offset, from one slot's prefixes.

    `samples` (sample, antenna) are levelled, and `delay` is the channel's mean delay in samples.
    """
    size, prefix = carrier.fft_size, carrier.prefix
    advances = np.arange(*(round(share * prefix - delay) for share in _LEAD))
    bodies = carrier.bodies(pdsch.slot)[1:-1, None]
    places, middles = (
        bodies - advances,
        bodies + np.arange(2 * prefix, size - 2 * prefix, max(1, size // 256)),
    )
    products, power = _repeats(samples, places, size)
    # A spur or a DC offset repeats everywhere, so it shows alike in the middle of every symbol.
    steady = _repeats(samples, middles, size)[0].mean(axis=1, keepdims=True)
    if abs(steady.mean()) ** 2 * len(steady) > _SPUR_SIGMAS**2 * steady.var():
        products, power = products - steady, power - abs(steady.mean())
    power, width = np.maximum(power, 1e-6), max(1, prefix // 16)
    coherence = abs(uniform_filter1d(products.mean(axis=0), width)) / uniform_filter1d(power, width)
    weights = 1 / np.maximum(1 - coherence, 1e-6)
    count = len(places) * samples.shape[1] * weights.sum() ** 2 / (weights @ weights)
    reading = _reading(products @ weights, len(places) * weights @ power, count, 1 / carrier.scs_hz)
    # Of nearly equal windows the latest is best: it takes in most of any echo that outlasts the prefix.
    return int(advances[np.argmax(weights >= weights.max() / 1.5)]), reading


def dmrs_offset(
    samples: NDArray[Any], carrier: Carrier, pdsch: Pdsch, advance: int, near_hz: float
) -> Reading | None:
    """The carrier offset nearest `near_hz` that fits the turn from the first DM-RS to the last, if two."""
    first, last = int(pdsch.double_symbol), len(pdsch.dmrs_symbols) - 1
    if first == last:
        return None
    symbols = [pdsch.dmrs_symbols[first], pdsch.dmrs_symbols[last]]
    cells = demodulate(samples, carrier, pdsch, advance, near_hz, symbols)
    used = cover(pdsch)[0].any(axis=1)
    early, late = (cells * sequence(pdsch)[[first, last], :, None].conj())[:, used].astype(np.complex128)
    powers = (abs(early) ** 2 + abs(late) ** 2).sum(axis=1) / 2
    gains = limiter(powers)
    lag_s = float(np.ptp(carrier.bodies(pdsch.slot)[symbols])) / carrier.sample_rate_hz
    residual = _reading(gains * (late * early.conj()).sum(axis=1), gains @ powers, early.size, lag_s)
    return residual and Reading(near_hz + residual.hz, residual.variance)


class Tracker:
    """Follows the channel from slot to slot. A given `advance` or `cfo_hz` stays fixed.

    Attributes:
        delay: the mean delay in samples.
        advance: the FFT window's advance in samples.
        cfo_hz: the carrier offset.
        cycles: the offset's phase at the latest slot's first sample, in turns; 0 at sample 0.
        turned: slots in a row whose DM-RS turned clearly more than their prefixes explain.
    """

    def __init__(self, carrier: Carrier, advance: int | None, cfo_hz: float | None) -> None:
        self._carrier, self._places_window, self._measures = carrier, advance is None, cfo_hz is None
        self._reading, self._evidence, self._position = Reading(0.0, 1e3**2), Evidence(), 0
        self.advance, self.cfo_hz = advance or 0, cfo_hz or 0.0
        self.delay, self.cycles, self.turned = 0.0, 0.0, 0

    def update(self, samples: NDArray[Any], pdsch: Pdsch, position: int, evidence: Evidence) -> None:
        """Learn from one slot's levelled samples (sample, antenna), which begin at `position`."""
        carrier, past = self._carrier, self._evidence
        self.cycles = (self.cycles + self.cfo_hz / carrier.sample_rate_hz * (position - self._position)) % 1
        self._position = position
        self._evidence = Evidence(_MEMORY * past.total, _MEMORY**2 * past.energy) + evidence
        if self._evidence.score > PRESENT_SCORE:
            self.delay = self._evidence.delay(carrier, pdsch)
        if not self._places_window and not self._measures:
            return
        advance, coarse = read_prefixes(samples, carrier, pdsch, self.delay)
        if self._places_window:
            self.advance = advance
        if self._measures:
            self._measure(samples, pdsch, coarse)

    def _measure(self, samples: NDArray[Any], pdsch: Pdsch, coarse: Reading | None) -> None:
        reading = self._reading.aged()
        if coarse:
            reading = reading.merge(coarse) if reading.agrees(coarse) else coarse
        fine = dmrs_offset(samples, self._carrier, pdsch, self.advance, reading.hz)
        if fine and reading.agrees(fine):
            reading, self.turned = reading.merge(fine), 0
        elif fine and coarse:
            self.turned = self.turned + 1 if abs(fine.hz - coarse.hz) > self._carrier.scs_hz / 100 else 0
        # Removing an offset that may be mere noise would put one into a stream that had none.
        self._reading, self.cfo_hz = reading, reading.hz if reading.hz**2 > 9 * reading.variance else 0.0

    def recentre(self) -> int:
        """Return the mean delay in whole samples, and start afresh for slots that begin that much later."""
        shift, self.delay, self._evidence = round(self.delay), 0.0, Evidence()
        return shift
