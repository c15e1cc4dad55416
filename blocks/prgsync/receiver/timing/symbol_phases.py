"""What a slot's symbols show when they are compared: a wrong carrier frequency, or samples lost between them.

The sender turns symbol l by exp(-j 2 pi f0 t_l). If the receiver undoes that for another f0, the symbols
turn as under a carrier offset, though the prefixes show none. The DM-RS give the turn over their distance.
The fourth power of the equalized data, whose mean is negative for any QAM, gives four times the turn over
every distance. Together they tell f0 modulo 128 subcarrier spacings, which is all that matters.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.waveform import Carrier, turns
from prgsync.receiver.timing.carrier_offset import alike_symbols
from prgsync.receiver.timing.cyclic_prefix import Reading, limiter
from prgsync.receiver.timing.pilot_pairs import TINY, Sighting, levelled, squared

_RASTER_HZ = 5e3  # Every NR carrier frequency is a multiple of this.
_HARMLESS = 0.012  # Turns per symbol that fading can cause, and that the estimator follows by itself.
_WRONG_ODDS = 16.0  # The log of the odds that another frequency needs over the stated one.
_UNIQUE_ODDS = 10.0  # And over every third one, before it is used.
_SLOT_ODDS = 40.0  # The most that one comparison may add, since the model leaves fading out.
_SHARED_ODDS = 7.0  # The same for two DM-RS symbols that may be those of two users.
_STEADY = 0.8  # Below this share of the DM-RS's own coherence, the channel has changed between two symbols.
_SAME_GAIN = 0.3  # And so it has if the log of their powers' ratio exceeds this.
_MOST_NAMED = 4  # With one DM-RS symbol, four frequencies fit.
_SLOTS = 100  # A stream is checked until the answer is clear, or for this many slots.
_CLOCK_ERROR = 50e-6  # Radios' sample clocks differ by less.
_DOUBT_ODDS, _DOUBT_SLOTS = 5.0, 8  # So many first slots may wait while another frequency leads by so much.
_RESOLVED = 0.75  # A slip counts once it costs this much coherence; fading can feign a smaller one.
_UNCHANGED = 0.93  # And undoing it must restore this share of the ceiling.
_IN_PHASE = 0.85  # Safely above `_RESOLVED`, for a sample of the cells.
_SAMPLED = np.random.default_rng(0).random(96)  # Places in a band. Even steps would hide some slips.
_SLIP_SCORE = 25.0  # Noise reaches this at one of the lags less than once in 10^8 slots.


class _Comparison(NamedTuple):
    """Two DM-RS symbols of a slot, compared.

    Attributes:
        products: late * conj(early) (subcarrier,), scaled so that they sum to the coherence.
        cells: how many were compared.
        ceiling: the coherence that the noise allows, as read between neighbours within each symbol.
        same_gain: whether both have about the same power.
    """

    products: NDArray[Any]
    cells: int
    ceiling: float
    same_gain: bool


def _compare(grid: NDArray[Any], sighting: Sighting, pair: tuple[int, int]) -> _Comparison:
    cells = sighting.descrambled(grid[list(pair)], pair).astype(complex)
    cells *= np.sqrt(limiter(squared(cells).sum(axis=(0, 4))))[..., None]  # No spur may decide.
    energies = squared(cells).sum(axis=(1, 2, 3, 4)) + TINY
    products = np.zeros(grid.shape[1], complex)
    products[sighting.subcarriers] = (cells[1] * cells[0].conj()).sum(axis=-1) / math.sqrt(energies.prod())
    upper, lower = cells[:, :, :, 2:], cells[:, :, :, :-2]
    sums = (upper * lower.conj()).sum(axis=(1, 2, 3, 4))
    ceilings = 2 * abs(sums) / ((squared(upper) + squared(lower)).sum(axis=(1, 2, 3, 4)) + TINY)
    same_gain = abs(math.log(energies[1] / energies[0])) < _SAME_GAIN
    return _Comparison(products, max(1, int(np.count_nonzero(cells[0]))), float(ceilings.max()), same_gain)


def _in_phase(grid: NDArray[Any], sighting: Sighting, pair: tuple[int, int]) -> bool:
    """Whether a sample of two DM-RS symbols' cells has turned so evenly that no slip lies between them."""
    cells = sighting.pattern.cells[sighting.groups[0], sighting.rb].ravel()
    chosen, row = (_SAMPLED * len(cells)).astype(int), SYMBOLS * sighting.pdsch.slot
    early, late = (
        grid[symbol].take(cells[chosen], axis=0)
        * sighting.pattern.sequences[row + symbol, sighting.rb].take(chosen).conj()[:, None]
        for symbol in pair
    )
    products = np.einsum("ka,ka->k", late, early.conj(), dtype=complex)
    return bool(abs(np.exp(1j * np.angle(products)) @ (products != 0)) > _IN_PHASE * len(products))


def slipped_between(grid: NDArray[Any], carrier: Carrier, sighting: Sighting) -> int:
    """The samples, up to a prefix's length, by which the last DM-RS symbol is late against the first.

    `grid` is the slot (14, subcarrier, antenna). 0 unless nothing else has changed.
    """
    first, *later = alike_symbols(sighting.expected)
    if not later or _in_phase(grid, sighting, (first, later[-1])):
        return 0
    grid = levelled(grid.reshape(-1, grid.shape[2])).reshape(grid.shape)
    products, count, ceiling, same_gain = _compare(grid, sighting, (first, later[-1]))
    lags = np.arange(-carrier.prefix, carrier.prefix + 1)
    coherence = abs(scipy.fft.ifft(products, carrier.fft_size, norm="forward"))[lags]
    best, still, lag = coherence.max(), coherence[carrier.prefix], int(lags[coherence.argmax()])
    plain = still < _RESOLVED * best and count * (best**2 - still**2) > _SLIP_SCORE
    unchanged = same_gain and best > _UNCHANGED * ceiling - 2 * (1 - ceiling**2) / math.sqrt(count)
    beyond_drift = abs(lag) > _CLOCK_ERROR * (later[-1] - first) * carrier.fft_size
    return lag if plain and unchanged and beyond_drift else 0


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
    # The pilots' own error, which shows from one cover code to the next, must not be amplified.
    error = np.median(squared(np.diff(channels, axis=2)).mean(axis=(2, 3)), axis=1).min()
    floor = 1e-4 * np.trace(covariance, axis1=1, axis2=2)[:, None, None] + TINY
    covariance += (floor + error * RB_SUBCARRIERS * data.sum()) * np.eye(antennas)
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
        likely_hz: those that fit about equally well, unless there are many.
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
        self.wrong, self._lead = False, 0.0
        self.likely_hz: list[float] = []
        self.frequency_hz: float | None = None

    @property
    def open(self) -> bool:
        """Whether further slots can still change the answer."""
        return self._left > 0

    @property
    def doubtful(self) -> bool:
        """Whether slots had better wait, since the next few may tell how to correct them."""
        return self._lead > _DOUBT_ODDS and self._left > _SLOTS - _DOUBT_SLOTS

    def update(self, grid: NDArray[Any], sighting: Sighting, left: Reading) -> None:
        """Learn from a slot (14, subcarrier, antenna) at about unit power, whose prefixes show `left`."""
        self._left, self._precision = self._left - 1, self._precision + 1 / left.variance
        seconds = self._carrier.bodies(sighting.pdsch.slot) / self._carrier.sample_rate_hz
        offsets_hz = left.hz - (self._frequencies - self._carrier.frequency_hz)
        for pair in pairwise(alike_symbols(sighting.symbols)):
            products, count, ceiling, same_gain = _compare(grid, sighting, pair)
            total, lag_s = products.sum(), seconds[pair[1]] - seconds[pair[0]]
            if abs(total) > _STEADY * ceiling:
                variance = 1 / (2 * count * abs(total) ** 2) + (2 * np.pi * lag_s) ** 2 * left.variance
                one_user = self._stated or (sighting.symbols[0] in (2, 3) and same_gain)
                weight = min(1 / variance, _SLOT_ODDS if one_user else _SHARED_ODDS)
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

        lead = self._lead = self._odds[best] - self._odds[within(0, reach)].max()
        others, peaks = self._odds.copy(), [best]
        others[within(self._turns[best], reach + 2 * _HARMLESS)] = -np.inf
        margin = self._odds[best] - others.max() if np.isfinite(others).any() else 0.0
        while others.max() > self._odds[best] - _UNIQUE_ODDS:
            peaks.append(int(others.argmax()))
            others[within(self._turns[peaks[-1]], reach + 2 * _HARMLESS)] = -np.inf
        self.likely_hz = sorted(self._frequencies[peaks].tolist()) if len(peaks) <= _MOST_NAMED else []
        self.wrong = self.wrong or lead > _WRONG_ODDS
        if lead > _WRONG_ODDS and margin > _UNIQUE_ODDS:
            self.frequency_hz, self._left = float(self._frequencies[best]), 0
        elif lead == 0 and margin > 2 * _SLOT_ODDS:
            self._left = 0
