"""What the cyclic prefixes show: the symbol timing, the best FFT window, the carrier offset and lost samples.

A prefix repeats its symbol's end N samples later. Where every path repeats, y[n + N] y[n]* is most
coherent, which marks the windows free of interference. Its phase is 2 pi N cfo / fs, which gives the
offset modulo one subcarrier. The functions take levelled samples (sample, antenna).
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from prgsync.core import kernels
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.waveform import Carrier, turns
from prgsync.receiver.timing.pilot_pairs import TINY, squared

_SIGMAS = 4.0
_SPUR_SIGMAS = 6.0
_FALSE_READINGS = 1e-5
LEAD = (0.1, 0.6)
"""Where the mean delay may lie in the window's safe range, as a share of the prefix."""
_OFDM_SCORE = 14.0  # White noise reaches this at one of a slot's timings about once in 5,000 slots.
_SLIP_SCORE = 18.0  # The same for one of a slot's symbols and lags, with a margin for echoes.
_SLIP_FLOOR = 0.005  # A prefix that repeats but for this share of its power cannot repeat better.
_ALIKE_SIGMAS = 5.0  # Of white noise; a prefix's samples are a little correlated.
_ECHO_SHARE = 0.1  # The share of a prefix's power that echoes and fading may keep from repeating.


@dataclass(frozen=True)
class Reading:
    """A carrier offset in Hz and its variance."""

    hz: float
    variance: float

    @classmethod
    def of(cls, parts: NDArray[Any], power: float, count: float, lag_s: float) -> "Reading | None":
        """The offset from `count` products over a lag, summed in independent `parts`; None for mere noise."""
        total = complex(parts.sum())
        unexplained = max(1 - abs(total / power) ** 2, 1e-9) if total else 1.0
        if unexplained ** (count - 1) > _FALSE_READINGS:
            return None
        # White noise gives the first; the scatter also shows interference and correlated samples.
        across = (parts / total).imag
        variance = max(unexplained / (1 - unexplained) / (2 * count), across @ across)
        return cls(cmath.phase(total) / (2 * np.pi * lag_s), float(variance) / (2 * np.pi * lag_s) ** 2)

    def agrees(self, other: "Reading") -> bool:
        """Whether both can be readings of the same offset."""
        return (self.hz - other.hz) ** 2 <= _SIGMAS**2 * (self.variance + other.variance)

    def merge(self, other: "Reading") -> "Reading":
        """The mean of both, weighted by their precision."""
        gain = self.variance / (self.variance + other.variance)
        return Reading(self.hz + gain * (other.hz - self.hz), gain * other.variance)

    def near(self, hz: float, period_hz: float) -> "Reading":
        """The same reading, moved by whole periods to lie nearest `hz`."""
        return Reading(self.hz + period_hz * round((hz - self.hz) / period_hz), self.variance)


def read_prefixes(
    samples: NDArray[Any], carrier: Carrier, slot: int, symbols: Sequence[int], delay: float, near_hz: float
) -> tuple[int, Reading | None]:
    """The window advance with the least interference, and the carrier offset nearest `near_hz`.

    They are read on `symbols` of one slot. `delay` is the channel's mean delay in samples.
    """
    size, prefix = carrier.fft_size, carrier.prefix
    advances = np.arange(*(round(share * prefix - delay) for share in LEAD))
    bodies = carrier.bodies(slot)[list(symbols), None]
    middles = bodies + np.arange(2 * prefix, size - 2 * prefix, max(1, size // 256))
    products, power = kernels.lagged_products(samples, bodies - advances, size)
    steady, usual = (
        part.mean(axis=1, keepdims=True) for part in kernels.lagged_products(samples, middles, size)
    )
    # Symbols far louder than the others, such as the uplink's, must not decide.
    gains = limiter(usual[:, 0])[:, None]
    products, power, steady = gains * products, (gains * power).mean(axis=0), gains * steady
    # A spur or a DC offset repeats everywhere, so it shows alike in the middle of every symbol.
    if len(steady) > 3 and abs(steady.mean()) ** 2 * len(steady) > _SPUR_SIGMAS**2 * steady.var():
        products, power = products - steady, power - abs(steady.mean())
    power, width = np.maximum(power, 1e-9), max(1, prefix // 16)
    coherence = abs(uniform_filter1d(products.mean(axis=0), width)) / uniform_filter1d(power, width)
    weights = 1 / np.maximum(1 - coherence, 1e-6)
    count = len(bodies) * samples.shape[1] * weights.sum() ** 2 / (weights @ weights)
    reading = Reading.of(products @ weights, len(bodies) * weights @ power, count, 1 / carrier.scs_hz)
    # Of nearly equal windows the latest is best: it takes in most of any echo that outlasts the prefix.
    advance = int(advances[np.argmax(weights >= weights.max() / 1.5)])
    return advance, reading and reading.near(near_hz, carrier.scs_hz)


def limiter(sizes: NDArray[Any], times: float = 4.0) -> NDArray[np.float64]:
    """Gains that hold `sizes` to some `times` the median of those that are not zero."""
    limit = times * float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
    return np.minimum(1, limit / np.maximum(sizes, TINY))


class Prefixes:
    """How well each prefix of a slot repeats, from samples at any level. `delay` is the mean one in samples.

    Attributes:
        power: their mean energy.
    """

    def __init__(self, samples: NDArray[Any], carrier: Carrier, slot: int, delay: float) -> None:
        advances = np.arange(*(round(share * carrier.prefix - delay) for share in LEAD))
        places = carrier.bodies(slot)[:, None] - advances
        products, powers = (
            part.sum(axis=1) for part in kernels.lagged_products(samples, places, carrier.fft_size)
        )
        self.power = float(powers.sum()) / places.size
        unit = len(advances) * self.power or 1.0
        self._products, self._powers = products / unit, powers / unit + TINY
        self._count, self._scs_hz = len(advances) * samples.shape[1], carrier.scs_hz

    def _misfits(self, cfo_hz: float) -> NDArray[Any]:
        """The power in each that does not repeat."""
        return np.maximum(0, self._powers - (self._products * turns(-cfo_hz / self._scs_hz)).real)

    def wholeness(self, cfo_hz: float) -> NDArray[Any]:
        """The log of the odds that each prefix repeats, as in a symbol that is in place: (14,).

        It is near 0 for a symbol that is empty or lost in noise.
        """
        power, misfit, count = self._powers, self._misfits(cfo_hz), self._count
        # The best symbols show the noise, though too low by about their own scatter.
        expected = np.minimum(power, np.sort(misfit)[1] * (1 + 1.5 / count**0.5) + _ECHO_SHARE * power)
        return count * (np.log(power / expected) - misfit * (1 / expected - 1 / power))

    def offset(self) -> Reading | None:
        """The carrier offset modulo one subcarrier, or None if they do not repeat."""
        return Reading.of(self._products, SYMBOLS, SYMBOLS * self._count, 1 / self._scs_hz)

    def are_intact(self, usual: Reading) -> bool:
        """Whether all repeat alike and with the `usual` offset, so clearly that a slip would show."""
        misfits, offset = self._misfits(usual.hz), self.offset()
        noise = float(np.sort(misfits)[SYMBOLS // 2])
        chance = _ALIKE_SIGMAS * noise / self._count**0.5
        alike = 2 * chance < 1 - noise and (misfits - _SLIP_FLOOR * self._powers).max() < noise + chance
        return bool(alike and offset and offset.near(usual.hz, self._scs_hz).agrees(usual))


def slipped(samples: NDArray[Any], carrier: Carrier, slot: int, delay: float) -> int:
    """The samples that one symbol has too many, or too few if negative, up to a prefix's length; else 0.

    Its prefix then repeats after more or fewer than N samples.
    """
    size, prefix = carrier.fft_size, carrier.prefix
    width, reach = prefix // 2, prefix - 1
    starts = carrier.bodies(slot)[:, None] - round(0.75 * prefix - delay)
    early = samples.T.take(starts + np.arange(width), axis=1, mode="clip")
    late = samples.T.take(starts + size + np.arange(-reach, width + reach), axis=1, mode="clip")
    length = scipy.fft.next_fast_len(late.shape[2])
    cross = (scipy.fft.fft(late, length) * scipy.fft.fft(early, length).conj()).sum(axis=0)
    sums = scipy.fft.ifft(cross)[:, : 2 * reach + 1]
    running = np.pad(squared(late).sum(axis=0, dtype=float).cumsum(axis=1), ((0, 0), (1, 0)))
    energies = running[:, width:] - running[:, :-width]
    energies = np.maximum(energies, 1e-3 * energies.max(axis=1, keepdims=True))
    shares = np.minimum(squared(sums) / (energies * squared(early).sum(axis=(0, 2))[:, None] + TINY), 1)
    # At other lags, chance alone explains one over the number of independent samples.
    counts = np.minimum(1 / (np.median(shares, axis=1) / np.log(2) + TINY), width * samples.shape[1])
    best, right = shares.max(axis=1), shares[:, reach]
    scores = (counts - 1) * np.log((1 + _SLIP_FLOOR - right) / (1 + _SLIP_FLOOR - best))
    # A loud neighbour that reaches into the samples compared also lowers a share, but not the sum itself.
    sizes = abs(sums)
    real = (best > 0.7 * np.median(right)) & (
        sizes[np.arange(SYMBOLS), shares.argmax(axis=1)] > sizes[:, reach]
    )
    symbol = (scores * real).argmax()
    return int(shares[symbol].argmax()) - reach if real[symbol] and scores[symbol] > _SLIP_SCORE else 0


def symbol_trains(samples: NDArray[Any], carrier: Carrier) -> list[tuple[NDArray[np.int64], float]]:
    """For each slot's length of `samples` that holds OFDM symbols, their FFT windows and carrier offset.

    The clearest comes first. The offset is in Hz, modulo one subcarrier.
    """
    size, prefix, step = carrier.fft_size, carrier.prefix, carrier.fft_size + carrier.prefix
    power = squared(samples).sum(axis=1, dtype=float)
    products = (samples[size:] * samples[:-size].conj()).sum(axis=1, dtype=complex)
    coherence = uniform_filter1d(products, prefix) / (
        uniform_filter1d(power[size:] + power[:-size], prefix) / 2 + 1e-9
    )
    trains = []
    for first in range(0, max(1, len(coherence) - 7 * step), SYMBOLS * step):
        part = coherence[first : first + SYMBOLS * step]
        folded = np.pad(part - part.mean(), (0, -len(part) % step)).reshape(-1, step).sum(axis=0)
        middle = int(abs(folded).argmax())
        score = abs(folded[middle]) ** 2 * prefix * samples.shape[1] / SYMBOLS
        if score > _OFDM_SCORE:
            windows = first + middle + step * np.arange(SYMBOLS)
            offset_hz = float(np.angle(folded[middle])) / (2 * np.pi) * carrier.scs_hz
            trains.append((score, windows[windows + size <= len(samples)], offset_hz))
    return [train[1:] for train in sorted(trains, key=lambda train: -train[0])]
