"""Slot timing and slot number from the DM-RS.

The precoder changes from PRG to PRG, so the DM-RS cannot be correlated across the band. Instead, the
descrambled cells z are compared with those one cover code further on in the same PRG:

    c = sum over pairs (k, k + lag), DM-RS symbols and antennas of z[k + lag] z[k]*

Precoders, cover codes and any phase common to a symbol cancel. A delay of d samples gives c the phase
-2 pi lag d / N. Without the expected sequence the terms have random phases, so the score
|c|^2 / sum |term|^2 exceeds t with a probability of about exp(-t), whatever else the samples hold.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.dmrs import sequence
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.waveform import Carrier, demodulate, spectra, turns

LOCK_SCORE = 50.0
"""The score that a search over all timings and slot numbers demands."""
PRESENT_SCORE = 12.0
"""The score that confirms one known timing."""

_WINDOWS_PER_FFT = 8
_BATCH = 32
_LIMIT = 4.0


@dataclass(frozen=True)
class Evidence:
    """The sum c and the sum of its terms' squared magnitudes. Evidence from several slots adds up."""

    total: complex = 0j
    energy: float = 0.0

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.total + other.total, self.energy + other.energy)

    @property
    def score(self) -> float:
        """About 1 without the DM-RS, and at most the number of terms."""
        return abs(self.total) ** 2 / self.energy if self.energy else 0.0

    def delay(self, carrier: Carrier, pdsch: Pdsch) -> float:
        """The channel's mean delay in samples, modulo N / lag."""
        return -float(np.angle(self.total)) / (2 * np.pi) * carrier.fft_size / _lag(pdsch)


@dataclass(frozen=True)
class Lock:
    """A slot's first sample, placed so that the mean delay is zero, its number and its mean score."""

    start: int
    slot: int
    score: float


def _lag(pdsch: Pdsch) -> int:
    return 4 if pdsch.dmrs_type == 1 else 6


@lru_cache(maxsize=256)
def _pairs(pdsch: Pdsch) -> tuple[NDArray[np.int64], NDArray[np.complex64]]:
    """Each pair's lower subcarrier (CDM group, pair), and what descrambles it (DM-RS symbol, pair)."""
    lag, k = _lag(pdsch), np.arange(pdsch.subcarriers)
    first_group = k % 2 == 0 if pdsch.dmrs_type == 1 else k % 6 < 2
    k = k[first_group & ((k + pdsch.offset) % pdsch.prg[1] + lag < pdsch.prg[1]) & (k + lag < len(k))]
    groups = np.arange(min(pdsch.dmrs_type + 1, (pdsch.layers + 1) // 2))
    values = sequence(pdsch)
    return k + pdsch.dmrs_type * groups[:, None], values[:, k + lag].conj() * values[:, k]


def terms_per_slot(pdsch: Pdsch) -> int:
    """The highest score that one slot can reach."""
    return _pairs(pdsch)[1].size


def _products(cells: NDArray[Any], pdsch: Pdsch) -> NDArray[np.complex128]:
    """(window, pair) from (window, subcarrier, antenna). CDM groups share a sequence, and so a term."""
    lower = _pairs(pdsch)[0]
    products = np.einsum("wgpa,wgpa->wp", cells[:, lower + _lag(pdsch)], cells[:, lower].conj())
    return products.astype(np.complex128) * limiter(abs(products))


def limiter(sizes: NDArray[Any]) -> NDArray[np.float64]:
    """Gains that hold `sizes` to a few times their median on the last axis, so that no spur dominates."""
    limit = _LIMIT * np.median(sizes, axis=-1, keepdims=True).astype(float)
    return np.minimum(1, limit / np.maximum(sizes, 1e-30))


def levelled(samples: NDArray[Any]) -> NDArray[np.complex64]:
    """Samples (sample, antenna) at unit power on each live antenna, so that none drowns the others."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    peak = max(parts.max(), -parts.min(), np.finfo(parts.dtype).tiny)
    parts = (parts / peak).astype(np.float32, copy=False)
    power = np.einsum("na,na->a", parts, parts).reshape(-1, 2).sum(axis=1) / len(parts)
    parts /= np.sqrt(np.maximum(power, 1e-30)).repeat(2)
    return parts.view(np.complex64)


def examine(samples: NDArray[Any], carrier: Carrier, pdsch: Pdsch, cfo_hz: float = 0.0) -> Evidence:
    """The evidence that the levelled `samples` (sample, antenna) begin with the slot `pdsch`."""
    cells = demodulate(samples, carrier, pdsch, carrier.prefix // 2, cfo_hz, pdsch.dmrs_symbols)
    terms = _products(cells, pdsch) * _pairs(pdsch)[1]
    return Evidence(complex(terms.sum()), float(np.vdot(terms, terms).real))


def find_slot(samples: NDArray[Any], carrier: Carrier, pdsch: Pdsch, cfo_hz: float = 0.0) -> Lock | None:
    """The first whole slot with the DM-RS of `pdsch`, of any slot number, in `samples` (sample, antenna).

    The evidence of all slots adds up. The sequence repeats after 10 ms, so give no more than about that.
    A slot counts as whole when it lacks at most half a prefix at either end; `start` may be negative.
    """
    if len(samples) < carrier.length(1) - carrier.prefix:
        return None
    samples = levelled(samples)
    coarse = _scan(samples, carrier, pdsch, cfo_hz)
    if coarse is None:
        return None
    start, pdsch = coarse[0], pdsch.replace(slot=coarse[1])
    margin = carrier.fft_size + carrier.fft_size // 2
    padded = np.pad(samples, ((margin, margin + carrier.length(0)), (0, 0)))

    def along(start: int, first: Pdsch) -> list[Evidence]:
        places = (start + carrier.length(first.slot, n) for n in range(first.slots_per_frame + 2))
        return [
            examine(padded[margin + place :], carrier, first.advance(n), cfo_hz)
            for n, place in enumerate(places)
            if place < len(samples)
        ]

    # The phase gives the timing modulo N / lag; only the right window collects the whole symbol.
    alias = round(carrier.fft_size / _lag(pdsch))
    trials = {place: along(place, pdsch) for place in (start - alias, start, start + alias)}
    start = max(trials, key=lambda place: abs(sum(trials[place], Evidence()).total))
    slots = trials[start]
    whole = sum(slots, Evidence())
    # The other n_scid differs by the same pattern in every symbol, so its small correlation adds up too.
    rival = sum(along(start, pdsch.replace(n_scid=1 - pdsch.n_scid)), Evidence())
    if whole.score < LOCK_SCORE or rival.score > 4 * whole.score:
        return None
    start += round(whole.delay(carrier, pdsch))
    slack = carrier.prefix // 2
    for n, slot in enumerate(slots):
        place, number = start + carrier.length(pdsch.slot, n), pdsch.advance(n).slot
        share = (slot.total / whole.total).real * len(slots)
        if place >= -slack and share > 0.4 and slot.score > min(PRESENT_SCORE, whole.score / len(slots) / 4):
            fits = place + carrier.length(number) <= len(samples) + slack
            return Lock(place, number, max(slot.score, whole.score / len(slots))) if fits else None
    return None


def _scan(samples: NDArray[Any], carrier: Carrier, pdsch: Pdsch, cfo_hz: float) -> tuple[int, int] | None:
    """The best (start, slot number) for FFT windows on a coarse grid, unless its score is hopeless."""
    size, numbers, lag = carrier.fft_size, pdsch.slots_per_frame, _lag(pdsch)
    hop = size // _WINDOWS_PER_FFT
    windows = np.arange(0, len(samples) - size + 1, hop)
    products = np.concatenate(
        [
            _products(spectra(samples, windows[n : n + _BATCH], carrier, pdsch, cfo_hz), pdsch)
            for n in range(0, len(windows), _BATCH)
        ]
    )
    products *= turns(-lag / size * windows)[:, None]
    products = np.pad(products, ((0, 1), (0, 0)))  # The last row stands for every window out of reach.
    energies = (abs(products) ** 2).sum(axis=1)
    sums = np.array([_pairs(pdsch.replace(slot=number))[1] @ products.T for number in range(numbers)])

    starts = np.arange(-size // 2, carrier.length(0), hop)
    later = range(min(numbers + 1, len(samples) // carrier.length(1) + 1))
    symbols = np.arange(len(pdsch.dmrs_symbols))
    best, found = LOCK_SCORE / 2, None
    for number in range(numbers):
        bodies = np.array(
            [carrier.length(number, n) + carrier.bodies(number + n)[list(pdsch.dmrs_symbols)] for n in later]
        )
        rows = np.rint((starts[:, None, None] + bodies - carrier.prefix / 2) / hop).astype(int)
        rows[(rows < 0) | (rows >= len(windows))] = -1
        terms = sums[(number + np.array(later)[:, None]) % numbers, symbols, rows] * turns(
            lag / size * bodies
        )
        totals = terms.sum(axis=(1, 2))
        scores = abs(totals) ** 2 / np.maximum(energies[rows].sum(axis=(1, 2)), np.finfo(float).tiny)
        n = scores.argmax()
        if scores[n] > best:
            delay = Evidence(totals[n] * turns(lag / size * starts[n])).delay(carrier, pdsch)
            best, found = scores[n], (int(starts[n]) + round(delay), number)
    return found
