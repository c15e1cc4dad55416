"""The mean delay, the FFT window and the carrier offset, followed over slots whose timing is known.

The prefixes give the offset modulo one subcarrier, and the turn between DM-RS symbols the finer reading.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.waveform import Carrier, demodulate
from prgsync.receiver.timing.cyclic_prefix import LEAD, Reading, limiter, read_prefixes
from prgsync.receiver.timing.pilot_pairs import Evidence, Sighting, squared

PRESENT_SCORE = 12.0
"""The score that confirms one known timing."""

_DRIFT_HZ = 3.0
_UNKNOWN_HZ = 1e3
_MEMORY = 0.8
_SIGMAS = 4.0
_WANDER = 0.25  # Share of the prefix by which fading and precoders may move the mean delay at once.


def downlink_symbols(sighting: Sighting, stated: bool) -> Sequence[int]:
    """The symbols whose prefixes belong to the sighted allocation, as far as known, off the slot's edges."""
    symbols = sighting.pdsch.symbols
    if not stated:
        symbols = range(sighting.symbols[0] - 1, max(sighting.symbols[-1], sighting.symbols[0] + 4) + 2)
    return [symbol for symbol in symbols if 0 < symbol < SYMBOLS - 1] or sighting.symbols


def alike_symbols(symbols: Sequence[int]) -> list[int]:
    """The DM-RS symbols that have the same cover code: all but the second of each adjacent pair."""
    return [symbol for symbol in symbols if symbol - 1 not in symbols]


def dmrs_offset(
    samples: NDArray[Any], carrier: Carrier, sighting: Sighting, advance: int, near_hz: float
) -> Reading | None:
    """The carrier offset nearest `near_hz` that fits the turn from the first DM-RS to the last, if two."""
    first, *later = alike_symbols(sighting.symbols)
    if not later:
        return None
    symbols = [first, later[-1]]
    cells = sighting.descrambled(
        demodulate(samples, carrier, sighting.pdsch, advance, near_hz, symbols), symbols
    )
    early, late = cells.reshape(2, -1, samples.shape[1]).astype(complex)
    powers = (squared(early) + squared(late)).sum(axis=1) / 2
    gains, count = limiter(powers), int(np.count_nonzero(early))
    lag_s = float(np.ptp(carrier.bodies(sighting.pdsch.slot)[symbols])) / carrier.sample_rate_hz
    residual = Reading.of(gains * (late * early.conj()).sum(axis=1), gains @ powers, max(count, 1), lag_s)
    return residual and Reading(near_hz + residual.hz, residual.variance)


class Tracker:
    """Follows the channel from slot to slot. A given `advance` or `cfo_hz` stays fixed.

    Attributes:
        delay: the mean delay in samples.
        advance: the FFT window's advance in samples.
        cfo_hz: the carrier offset.
        cycles: the offset's phase at the latest slot's first sample, in turns; 0 at sample 0.
        prefixes: the offset that the prefixes showed at the latest `update`, if any.
        unmeasured: the slots that it has followed since.
    """

    def __init__(self, carrier: Carrier, advance: int | None, cfo_hz: float | None) -> None:
        self._carrier, self._places_window, self._measures = carrier, advance is None, cfo_hz is None
        self._reading, self._evidence, self._position = Reading(0.0, _UNKNOWN_HZ**2), Evidence(), 0
        self.advance = round(sum(LEAD) / 2 * carrier.prefix) if advance is None else advance
        self.cfo_hz, self.delay, self.cycles, self._scatter = cfo_hz or 0.0, 0.0, 0.0, 0.0
        self.prefixes: Reading | None = None
        self.unmeasured = 0

    def move_to(self, position: int) -> None:
        """Turn to the slot that begins at `position`."""
        self.cycles += self.cfo_hz / self._carrier.sample_rate_hz * (position - self._position)
        self.cycles, self._position = self.cycles % 1, position

    def retune(self, cfo_hz: float) -> bool:
        """Take the offset that a search has found, and say whether it lay out of the prefixes' reach."""
        far = abs(cfo_hz - self.cfo_hz) > self._carrier.scs_hz / 2
        if far or (self._measures and not self._reading.agrees(Reading(cfo_hz, 0.0))):
            self._reading, self._measures, self.cfo_hz = Reading(cfo_hz, _UNKNOWN_HZ**2), True, cfo_hz
        elif self._measures and self._reading.variance >= _UNKNOWN_HZ**2:
            self.cfo_hz = cfo_hz
        return far

    def follow(self, sighting: Sighting) -> None:
        """Learn only the mean delay from a slot."""
        carrier, past, evidence = self._carrier, self._evidence, sighting.evidence
        self.unmeasured += 1
        if min(past.score, evidence.score) > PRESENT_SCORE:
            step = evidence.delay(carrier.fft_size) - self.delay
            self._scatter += (1 - _MEMORY) * (step**2 - self._scatter)
        self._evidence = Evidence(_MEMORY * past.total, _MEMORY**2 * past.energy, past.lag) + evidence
        if self._evidence.score > PRESENT_SCORE:
            self.delay = self._evidence.delay(carrier.fft_size)

    def update(self, samples: NDArray[Any], carrier: Carrier, sighting: Sighting, stated: bool) -> None:
        """Learn everything from one slot's levelled samples (sample, antenna)."""
        self._carrier = carrier
        self.follow(sighting)
        symbols = downlink_symbols(sighting, stated)
        advance, self.prefixes = read_prefixes(
            samples, carrier, sighting.pdsch.slot, symbols, self.delay, self.cfo_hz
        )
        if self._places_window:
            self.advance = advance
        if self._measures:
            self._measure(samples, sighting)
        self.unmeasured = 0

    def _measure(self, samples: NDArray[Any], sighting: Sighting) -> None:
        reading = Reading(self._reading.hz, self._reading.variance + self.unmeasured * _DRIFT_HZ**2)
        if coarse := self.prefixes:
            reading = reading.merge(coarse) if reading.agrees(coarse) else coarse
        fine = dmrs_offset(samples, self._carrier, sighting, self.advance, reading.hz)
        if fine and reading.agrees(fine):
            reading = reading.merge(fine)
        # Removing an offset that may be mere noise would put one into a stream that had none.
        self._reading, self.cfo_hz = reading, reading.hz if reading.hz**2 > 9 * reading.variance else 0.0

    def expects(self, delay: float, sighting: Sighting) -> bool:
        """Whether the channel and the noise can explain the mean `delay` of a sighting, in samples."""
        carrier = self._carrier
        if self._evidence.score <= PRESENT_SCORE:
            return abs(delay) <= carrier.prefix
        shares = 1 + sighting.evidence.score / self._evidence.score  # The earlier slots had noise too.
        variance = shares * sighting.delay_variance(carrier.fft_size) + self._scatter
        resolution = carrier.fft_size / (RB_SUBCARRIERS * (sighting.rb.stop - sighting.rb.start))
        return abs(delay - self.delay) <= _WANDER * carrier.prefix + resolution + _SIGMAS * math.sqrt(
            variance
        )

    def recentre(self) -> int:
        """Return the mean delay in whole samples, and go on for slots that begin that much later."""
        shift, past = round(self.delay), self._evidence
        turn = complex(np.exp(2j * np.pi * past.lag * shift / self._carrier.fft_size))
        self.delay, self._evidence = self.delay - shift, Evidence(past.total * turn, past.energy, past.lag)
        return shift

    def forget_delay(self) -> None:
        """Start afresh, for slots of a new timing."""
        self.delay, self._evidence = 0.0, Evidence()
