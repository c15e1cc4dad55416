"""Carrier offset and Doppler spread, from the channel's covariance among the DM-RS symbols."""

import cmath
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

SYMBOLS = 14
_SPREADS = np.geomspace(2e-6, 0.08, 200)
_JAKES = j0(2 * np.pi * _SPREADS[:, None] * np.arange(SYMBOLS))
LIKELY = 2e-3
"""The spread that one DM-RS position cannot rule out, in cycles per symbol: 56 Hz at 30 kHz."""

_PATHS = 3  # That fade independently in each channel entry.
_SEEN = 0.5  # A mode weaker than this share of a coefficient's noise has no reliable power.
_CONTRADICTED = 4.0  # The nats by which a free spectrum must fit better.
_LINES = np.exp(2j * np.pi * np.outer(np.arange(SYMBOLS), np.linspace(-0.08, 0.08, 129)))
_UPDATES = 40  # Of the free spectrum, from equal powers.
_BACKWARDS = 0.55  # J0 falls to -0.4, so a weaker backward correlation is fast fading, no offset.
_FIRST_MINIMUM = 3.8  # Of J0. Beyond it at the shortest lag, spreads repeat.
_PLAIN_FALL = 3  # Standard errors by which the correlation must have fallen to count as fading.


def fit_doppler(
    covariance: NDArray[Any], symbols: NDArray[np.int64], entries: int, energy: float, groups: float
) -> tuple[NDArray[Any], float, float]:
    """Fit exp(2j pi offset lag) J0(2 pi spread lag) to the correlation of these symbols.

    Returns that correlation at lags 0 to 13, the offset and the spread, both in cycles per symbol.
    The covariance averages the paths of so many channel `entries` over `groups` noisy samples, whose signal
    has `energy` times the noise variance in all. These say how much of the fit is chance.
    One symbol says nothing of either; the channel then counts as slow. Three or more can contradict
    this spectrum, as two opposite shifts do; a free one is fitted then.
    """
    if len(symbols) == 1:
        return j0(2 * np.pi * LIKELY * np.arange(SYMBOLS)), 0.0, LIKELY
    # There are at most six pairs of symbols, which plain numbers handle faster than arrays.
    times, matrix = symbols.tolist(), covariance.tolist()
    pairs = [
        (times[i] - times[j], 2 * matrix[i][j] / (matrix[i][i].real + matrix[j][j].real))
        for i in range(len(times))
        for j in range(i)
    ]
    offset = _offset(pairs, entries, energy)
    fallen = [1 - (value * cmath.exp(-1j * offset * lag)).real for lag, value in pairs]
    believed = max(1 - (_PLAIN_FALL * groups**0.5 / energy / max(*fallen, 1e-12)) ** 2, 0)
    misses = _falls(tuple(lag for lag, _ in pairs)) - [believed * fall for fall in fallen]
    best = (misses * misses).sum(axis=1).argmin()
    lags = _JAKES[best] * np.exp(1j * offset * np.arange(SYMBOLS))
    if len(symbols) > 2:
        floor = _SEEN * groups / energy + 1e-6
        sample = covariance + floor * np.eye(len(symbols))
        misfit = _divergence(lags, symbols, sample, floor)
        if entries * misfit > _CONTRADICTED:
            free = _free_spectrum(symbols, sample, floor)
            if entries * (misfit - _divergence(free, symbols, sample, floor)) > _CONTRADICTED:
                lags = free
    return lags, float(offset / (2 * np.pi)), float(_SPREADS[best])


def _offset(pairs: list[tuple[int, complex]], entries: int, energy: float) -> float:
    """The phase step per symbol, from the correlation of each pair of symbols with its lag."""
    # The shortest lags fix the whole turns, and then all lags the rest.
    shortest = min(lag for lag, _ in pairs)
    near = [value for lag, value in pairs if lag == shortest]
    nearest = sum(near) / len(near)
    backwards = nearest.real < 0 and abs(nearest) < _BACKWARDS
    offset = cmath.phase(-nearest if backwards else nearest) / shortest
    left = sum(
        lag * abs(value) ** 2 * cmath.phase((value * cmath.exp(-1j * offset * lag)) ** 2)
        for lag, value in pairs
    )
    offset += left / 2 / (sum(abs(lag * value) ** 2 for lag, value in pairs) + 1e-30)
    # Noise and a few fading paths turn the phase by chance. Keep only the part of the offset that stands out.
    chance = min(
        ((1 / (abs(value) ** 2 + 1e-30) - 1) / (_PATHS * entries) + 2 / energy) / lag**2
        for lag, value in pairs
    )
    return offset * max(1 - (2 * chance / (offset**2 + 1e-30)) ** 2, 0)


@lru_cache(maxsize=32)
def _falls(lags: tuple[int, ...]) -> NDArray[np.float64]:
    """1 - J0 as (spread, lag), for the spreads that these lags tell apart."""
    return 1 - _JAKES[2 * np.pi * _SPREADS * min(lags) < _FIRST_MINIMUM][:, lags]


def _divergence(lags: NDArray[Any], symbols: NDArray[np.int64], sample: NDArray[Any], floor: float) -> float:
    """The Kullback-Leibler divergence of a covariance of trace about 1 from that of these lags."""
    lag = symbols[:, None] - symbols
    model = np.where(lag < 0, lags[abs(lag)].conj(), lags[abs(lag)]) / len(symbols)
    ratio = np.linalg.solve(model + floor * np.eye(len(symbols)), sample)
    return float(ratio.trace().real - np.linalg.slogdet(ratio)[1] - len(symbols))


def _free_spectrum(symbols: NDArray[np.int64], sample: NDArray[Any], floor: float) -> NDArray[Any]:
    """The lags of the likeliest powers on a grid of shifts, by the updates of `power_spectra`."""
    lines = _LINES[symbols]
    powers = np.full(lines.shape[1], 1 / lines.size)
    for _ in range(_UPDATES):
        weighted = np.linalg.solve((lines * powers) @ lines.conj().T + floor * np.eye(len(lines)), lines)
        powers *= np.sum(weighted.conj() * (sample @ weighted), axis=0).real
        powers /= np.sum(weighted.conj() * lines, axis=0).real
    return _LINES @ powers / powers.sum()
