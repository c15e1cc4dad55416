"""What a slot's symbols show when they are compared: a wrong carrier frequency, or samples lost between them.

The sender turns symbol l by exp(-j 2 pi f0 t_l). If the receiver undoes that for another f0, the symbols
turn as under a carrier offset, though the prefixes show none. The DM-RS give the turn over their distance.
The fourth power of the equalized data, whose mean is negative for any QAM, gives four times the turn over
every distance. Together they tell f0 modulo 128 subcarrier spacings, which is all that matters.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.waveform import Carrier, turns
from prgsync.receiver.carrier_offset import alike_symbols
from prgsync.receiver.cyclic_prefix import Reading
from prgsync.receiver.pilot_pairs import TINY, Sighting, squared

_RASTER_HZ = 5e3  # Every NR carrier frequency is a multiple of this.
_HARMLESS = 0.012  # Turns per symbol that fading can cause, and that the estimator follows by itself.
_WRONG_ODDS = 16.0  # The log of the odds that another frequency needs over the stated one.
_UNIQUE_ODDS = 10.0  # And over every third one, before it is used.
_SLOT_ODDS = 40.0  # The most that one comparison may add, since the model leaves fading out.
_SHARED_ODDS = 7.0  # The same for two DM-RS symbols that may be those of two users.
_STEADY = 0.8  # Below this share of the DM-RS's own coherence, the channel has changed between two symbols.
_SLOTS = 100  # A stream is checked until the answer is clear, or for this many slots.
_CLOCK_ERROR = 50e-6  # Radios' sample clocks differ by less.
_SLIP_SCORE = 25.0


def _between(grid: NDArray[Any], sighting: Sighting, pair: tuple[int, int]) -> tuple[Any, float, float]:
    """late * conj(early) on the DM-RS (subcarrier,), scaled to sum to the coherence; its terms; the gain."""
    early, late = sighting.descrambled(grid[list(pair)], pair).astype(complex)
    energies = squared(early).sum() + TINY, squared(late).sum() + TINY
    products = np.zeros(grid.shape[1], complex)
    products[sighting.subcarriers] = (late * early.conj()).sum(axis=-1) / math.sqrt(math.prod(energies))
    return products, max(1, np.count_nonzero(early)), energies[1] / energies[0]


def slipped_between(grid: NDArray[Any], carrier: Carrier, sighting: Sighting) -> int:
    """The samples, up to a prefix's length, by which one DM-RS symbol is late against the one before it.

    `grid` is the slot (14, subcarrier, antenna) at about unit power. 0 unless nothing else has changed.
    """
    size = carrier.fft_size
    for pair in pairwise(alike_symbols(sighting.expected)):
        products, count, gain = _between(grid, sighting, pair)
        lags = np.arange(-carrier.prefix, carrier.prefix + 1)
        coherence = abs(scipy.fft.ifft(products, size, norm="forward"))[lags]
        best, still, lag = coherence.max(), coherence[carrier.prefix], int(lags[coherence.argmax()])
        if (
            still < 0.75 * best
            and count * (best**2 - still**2) > _SLIP_SCORE
            and best > 0.93 * sighting.coherence
            and abs(math.log(gain)) < 0.3
            and abs(lag) > _CLOCK_ERROR * (pair[1] - pair[0]) * size
        ):
            return lag
    return 0


def _fourth_powers(grid: NDArray[Any], sighting: Sighting) -> tuple[NDArray[Any], NDArray[Any]]:
    """The sum of -x^4 over each symbol's data, equalized for the first DM-RS symbol, and its variance."""
    first, lag, antennas = sighting.symbols[0], sighting.pattern.lag, grid.shape[2]
    pilots = sighting.descrambled(grid[first, None], [first])[0]
    pilots = pilots.reshape(*pilots.shape[:2], -1, 2, antennas)
    channels = np.concatenate([pilots[..., 0, :] + sign * pilots[..., 1, :] for sign in (1, -1)])
    cells = grid.reshape(SYMBOLS, -1, RB_SUBCARRIERS // lag, lag, antennas)[:, sighting.rb].astype(complex)
    data = np.array([n in sighting.pdsch.symbols and n not in sighting.expected for n in range(SYMBOLS)])
    cells *= data[:, None, None, None, None]
    # The RB's own covariance holds the other layers and the noise, so this is the MMSE equalizer.
    covariance = np.einsum("srbka,srbkc->rac", cells, cells.conj(), optimize=True)
    covariance += (1e-3 * np.trace(covariance, axis1=1, axis2=2)[:, None, None] + TINY) * np.eye(antennas)
    weights = np.einsum("rac,prbc->prba", np.linalg.inv(covariance), channels)
    # A port that is in use has much the same channel on the next cover code.
    used = np.einsum("prba,prba->p", weights[:, :, 1:].conj(), channels[:, :, :-1])
    weights = weights[abs(used) >= 0.3 * abs(used).max()]
    values = np.einsum("prba,srbka->sprbk", weights.conj(), cells, optimize=True)
    values /= np.sqrt(squared(values).mean(axis=(0, 3, 4), keepdims=True) + TINY)
    # The rare large values of noise would outweigh the corners of the constellation.
    powers = -((values * values) ** 2) / np.maximum(1, squared(values) / 2.5) ** 2
    return powers.sum(axis=(1, 2, 3, 4)), squared(powers).sum(axis=(1, 2, 3, 4))


class FrequencyCheck:
    """Weighs every carrier frequency against the stated one, over the first slots of a stream.

    Attributes:
        wrong: whether the stated frequency has been ruled out.
        frequency_hz: one that fits, as near the stated one as can be, once no other one does.
        period_hz: frequencies this far apart cannot be told apart, and need not be.
    """

    def __init__(self, carrier: Carrier, stated: bool) -> None:
        self._carrier, self._stated, self.period_hz = carrier, stated, 128 * carrier.scs_hz
        nearest = max(0, round((carrier.frequency_hz - self.period_hz / 2) / _RASTER_HZ))
        self._frequencies = _RASTER_HZ * (nearest + np.arange(round(self.period_hz / _RASTER_HZ)))
        self._symbol_s = (carrier.fft_size + carrier.prefix) / carrier.sample_rate_hz
        self._turns = (self._frequencies - carrier.frequency_hz) * self._symbol_s
        self._odds, self._left, self._precision = np.zeros(len(self._frequencies)), _SLOTS, TINY
        self.wrong = False
        self.frequency_hz: float | None = None

    @property
    def open(self) -> bool:
        """Whether further slots can still change the answer."""
        return self._left > 0

    def update(self, grid: NDArray[Any], sighting: Sighting, left: Reading) -> None:
        """Learn from a slot (14, subcarrier, antenna) at about unit power, whose prefixes show `left`."""
        self._left, self._precision = self._left - 1, self._precision + 1 / left.variance
        seconds = self._carrier.bodies(sighting.pdsch.slot) / self._carrier.sample_rate_hz
        offsets_hz = left.hz - (self._frequencies - self._carrier.frequency_hz)
        for pair in pairwise(alike_symbols(sighting.symbols)):
            products, count, _ = _between(grid, sighting, pair)
            total, lag_s = products.sum(), seconds[pair[1]] - seconds[pair[0]]
            if abs(total) > _STEADY * sighting.coherence:
                variance = 1 / (2 * count * abs(total) ** 2) + (2 * np.pi * lag_s) ** 2 * left.variance
                weight = min(1 / variance, _SLOT_ODDS if self._stated else _SHARED_ODDS)
                self._odds += weight * np.cos(np.angle(total) - 2 * np.pi * offsets_hz * lag_s)
        sums, variances = _fourth_powers(grid, sighting)
        lags_s = seconds - seconds[sighting.symbols[0]]
        # An offset that the prefixes leave open blurs the symbols far from the DM-RS.
        weights = np.exp(-((8 * np.pi * lags_s) ** 2) * left.variance / 2)
        fits = (turns(-4 * np.outer(offsets_hz, lags_s)) @ (weights * sums)).real
        scores = np.maximum(fits, 0) ** 2 / (weights**2 @ variances + TINY)
        self._odds += scores * min(1, _SLOT_ODDS / (scores.max() + TINY))
        self._decide()

    def _decide(self) -> None:
        reach = _HARMLESS + 3 * self._symbol_s / math.sqrt(self._precision)
        best = int(self._odds.argmax())

        def within(centre: float, width: float) -> NDArray[np.bool_]:
            return abs((self._turns - centre + 0.5) % 1 - 0.5) <= width

        lead = self._odds[best] - self._odds[within(0, reach)].max()
        others = self._odds[~within(self._turns[best], reach + 2 * _HARMLESS)]
        margin = self._odds[best] - others.max() if len(others) else 0.0
        self.wrong = self.wrong or lead > _WRONG_ODDS
        if lead > _WRONG_ODDS and margin > _UNIQUE_ODDS:
            self.frequency_hz, self._left = float(self._frequencies[best]), 0
        elif lead == 0 and margin > 2 * _SLOT_ODDS:
            self._left = 0
