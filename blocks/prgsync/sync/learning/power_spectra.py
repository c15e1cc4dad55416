"""The power spectra and the noise level that best explain pilots within single PRGs.

The covariance of the pilots in one PRG does not depend on its precoder. It is modelled as

    C = (sum_a v_a T_a) * (sum_b w_b F_b) * gram + noise I

with elementwise products, where T_a and F_b are the correlations of smooth bumps of power along
time and frequency. Each weight is multiplied by tr(K S K dC) / tr(K dC), with K = C^-1 and S the
sample covariance, whose fixed points are those of the likelihood. The noise starts high and the
outer bumps low, so power that is white is counted as noise.
"""

import cmath
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.learning.pilot_groups import Lags, Moments, Patterns
from prgsync.sync.model.tiling import Index
from prgsync.sync.prior import MAX_SNR, Covariance

_ITERATIONS = 60
_DOUBT = 1.3  # A minor bump must stand out by this many standard errors to keep its weight.


@dataclass(frozen=True, eq=False)
class Axis:
    """Bumps of power along one axis, to be shifted to the data's mean frequency.

    Attributes:
        lags: (lag, bump) their correlations at lags 0, 1, ...
        start: (bump,) their first weights.
        lowest: the least mean frequency, as a share of the range that the pilots can tell apart.
    """

    lags: NDArray[np.complex128]
    start: NDArray[np.float64]
    lowest: float


def bumps(
    length: int, limits: tuple[float, float], decay: tuple[float, float], widest: float, lowest: float
) -> Axis:
    """Gaussian bumps between two frequencies, in cycles per cell, that narrow towards 0.

    Their first weights fall by 1/e per `decay` on each side. None is wider than about `widest`.
    """
    positions = [0.0]
    while positions[-1] < max(-limits[0], limits[1]):
        positions.append(positions[-1] + min(widest / 48 + 0.35 * positions[-1], widest))
    centres = np.array([-x for x in positions[:0:-1]] + positions)
    widths = np.gradient(centres)
    kept = (centres >= limits[0]) & (centres <= limits[1])
    centres, widths, lag = centres[kept], widths[kept], np.arange(length)[:, None]
    start = widths * np.exp(-abs(centres) / np.where(centres < 0, *decay))
    lags = np.exp(2j * np.pi * centres * lag - np.minimum(2 * (np.pi * 0.55 * widths * lag) ** 2, 60))
    return Axis(lags, start / start.sum(), lowest)


@lru_cache(maxsize=16)
def any_frequency(span: int, length: int) -> Axis:
    """Bumps over all frequencies for an axis of `length` cells, of which a PRG covers `span`."""
    if span == 1:
        return bumps(length, (-0.5, 0.5), (0.03, 0.03), 0.04, -0.5)
    return bumps(length, (-0.5, 0.5), (0.04, 0.04), min(0.04, 0.3 / min(span, 24)), -0.5)


@dataclass
class Spectrum:
    """The bumps of an axis with their weights, moved to the frequency `mean`."""

    axis: Axis
    weights: NDArray[np.float64]
    mean: float

    def covariance(self, length: int, real: bool = False) -> Covariance:
        """The correlation at the first `length` lags."""
        lags = self.axis.lags[:length] @ self.weights * np.exp(2j * np.pi * self.mean * np.arange(length))
        return Covariance(lags.real if real else lags)


@dataclass
class Fit:
    """The fitted model.

    Attributes:
        time, freq: the spectra. The weights of `freq` sum to the power of all modes.
        modes: the covariance among the modes, of trace 1. It stands in for `time` where that is None.
        noise: the noise variance.
        filters: for each pattern, noise * K as (mode * pilot, mode * pilot).
        evidence: the log-likelihood over that of white noise, for complex samples.
        energy: the signal's energy in all samples, over the noise variance.
        groups: how many groups of pilots were seen.
    """

    time: Spectrum | None
    freq: Spectrum
    modes: NDArray[Any]
    noise: float
    filters: list[NDArray[np.complex128]]
    evidence: float
    energy: float
    groups: float


def fit_spectra(
    patterns: Patterns, moments: Moments, spectra: tuple[Axis | None, Axis], noise: float | None, real: bool
) -> Fit:
    """Fit the model to `moments`; a given `noise` stays fixed. Modes stand in for an absent time axis."""
    modes, (time_axis, freq_axis) = patterns.modes, spectra
    joint = [part.reshape(modes, len(part) // modes, modes, -1) for part in moments.sums]
    turn = np.linalg.eigh(sum(part.trace(0, 1, 3) for part in joint))[1]
    sums = np.concatenate([np.einsum("am,apbq,bm->mpq", turn.conj(), part, turn).ravel() for part in joint])
    freq_bumps, freq_mean = _centred(freq_axis, patterns.freq, sums * patterns.gram, real)
    along_time = np.eye(modes, dtype=complex), patterns.mode, np.full(modes, 1 / modes)
    if time_axis is not None:
        time_bumps, time_mean = _centred(time_axis, patterns.time, sums * patterns.gram, real)
        along_time = time_bumps, patterns.time.index, time_axis.start
    along_freq = freq_bumps, patterns.freq.index, freq_axis.start
    counts, groups = np.repeat(moments.counts, modes), float(moments.counts.sum())
    time, freq, noise, inverses, evidence, energy = _ascend(
        patterns.sizes, counts, sums, patterns.gram, *along_time, *along_freq, noise or 0.0, groups
    )
    filters = [
        np.einsum("am,mpq,bm->apbq", turn, part.reshape(modes, len(like) // modes, -1), turn.conj()).reshape(
            like.shape
        )
        for part, like in zip(np.split(inverses, patterns.ends[:-1]), moments.sums, strict=True)
    ]
    if time_axis is None:
        along, among = None, (turn * time) @ turn.conj().T
    else:
        along, among = Spectrum(time_axis, time, time_mean), turn
    return Fit(along, Spectrum(freq_axis, freq, freq_mean), among, noise, filters, evidence, energy, groups)


def _centred(axis: Axis, lags: Lags, products: NDArray[Any], real: bool) -> tuple[NDArray[Any], float]:
    """The bumps at `lags` (lag, bump), moved to the data's mean frequency, and that frequency."""
    mean = 0.0
    if lags.step and not real and len(axis.start) > 1:
        turn = cmath.phase(products[lags.neighbours].sum()) / (2 * np.pi)
        mean = ((turn - axis.lowest) % 1 + axis.lowest) / lags.step
    table, lag = axis.lags[abs(lags.values)], lags.values[:, None]
    return np.where(lag < 0, table.conj(), table) * np.exp(2j * np.pi * mean * lag), mean


@helper
def _invert(matrix: NDArray[np.complex128]) -> float:
    """Invert a positive definite matrix in place, by Gauss-Jordan steps. Returns its log-determinant."""
    n, log_det = len(matrix), 0.0
    for p in range(n):
        pivot = max(matrix[p, p].real, 1e-300)
        log_det += np.log(pivot)
        matrix[p, p] = 1
        for j in range(n):
            matrix[p, j] *= 1 / pivot
        for i in range(n):
            if i != p:
                factor = matrix[i, p]
                matrix[i, p] = 0
                for j in range(n):
                    matrix[i, j] -= factor * matrix[p, j]
    return log_det


@helper
def _product(a: NDArray[np.complex128], b: NDArray[np.complex128], out: NDArray[np.complex128]) -> None:
    """out = a b^H."""
    for i in range(len(a)):
        for j in range(len(b)):
            total = 0j
            for k in range(len(a)):
                total += a[i, k] * np.conj(b[j, k])
            out[i, j] = total


@helper
def _mix(table: NDArray[np.complex128], weights: NDArray[np.float64]) -> NDArray[np.complex128]:
    out = np.zeros(len(table), np.complex128)
    for lag in range(len(table)):
        for bump in range(len(weights)):
            out[lag] += table[lag, bump] * weights[bump]
    return out


@helper
def _reweigh(
    weights: NDArray[np.float64], table: NDArray[np.complex128], traces: NDArray[np.complex128], doubt: float
) -> None:
    """Multiply each bump's weight by the ratio of its two traces, which are given by lag."""
    strongest = np.argmax(weights)
    for bump in range(len(weights)):
        seen = expected = 0.0
        for lag in range(len(table)):
            seen += (table[lag, bump] * traces[0, lag]).real
            expected += (table[lag, bump] * traces[1, lag]).real
        if expected > 0:
            ratio = seen / expected / (1 + doubt * (weights[bump] < 0.1 * weights[strongest]))
            weights[bump] = max(weights[bump] * min(max(ratio, 0.1), 10.0), 1e-30)


@kernel
def _ascend(
    sizes: Index,
    counts: NDArray[Any],
    sums: NDArray[Any],
    gram: NDArray[Any],
    time_bumps: NDArray[Any],
    time_index: Index,
    time_start: NDArray[Any],
    freq_bumps: NDArray[Any],
    freq_index: Index,
    freq_start: NDArray[Any],
    known_noise: float,
    groups: float,
) -> Any:
    """The updates, on the matrices of all patterns and modes laid end to end."""
    energy = samples = sent = 0.0
    at = 0
    for b, n in enumerate(sizes):
        for i in range(n):
            energy += sums[at + i * n + i].real
            sent += counts[b] * gram[at + i * n + i]
        samples, at = samples + counts[b] * n, at + n * n
    power = max(energy / samples, 1e-30)
    time_weights, freq_weights = time_start.copy(), freq_start * (0.7 * power * samples / sent)
    noise = max(known_noise or 0.3 * power, power / MAX_SNR)
    inverse, first, second = np.empty_like(sums), np.empty_like(sums), np.empty_like(sums)
    likelihood = before = -np.inf
    for iteration in range(_ITERATIONS + 1):
        time, freq = _mix(time_bumps, time_weights), _mix(freq_bumps, freq_weights)
        by_time, by_freq = np.zeros((2, len(time)), np.complex128), np.zeros((2, len(freq)), np.complex128)
        seen = expected = likelihood = 0.0
        for e in range(len(sums)):
            inverse[e] = time[time_index[e]] * freq[freq_index[e]] * gram[e]
        at = 0
        for b, n in enumerate(sizes):
            k, ks = inverse[at : at + n * n].reshape(n, n), first[at : at + n * n].reshape(n, n)
            ksk = second[at : at + n * n].reshape(n, n)
            for i in range(n):
                k[i, i] += noise
            likelihood -= counts[b] * _invert(k)
            _product(k, sums[at : at + n * n].reshape(n, n), ks)
            _product(ks, k, ksk)
            for i in range(n):
                likelihood -= ks[i, i].real
                seen, expected = seen + ksk[i, i].real, expected + counts[b] * k[i, i].real
            for e in range(at, at + n * n):
                t, f = time_index[e], freq_index[e]
                for row, trace in enumerate((np.conj(second[e]), np.conj(inverse[e]) * counts[b])):
                    by_time[row, t] += trace * gram[e] * freq[f]
                    by_freq[row, f] += trace * gram[e] * time[t]
            at += n * n
        # Few samples are soon overfitted, so their fit stops early, unless the noise is far down.
        early = iteration >= 3 + 0.3 * groups + max(np.log10(power / noise) - 1.5, 0) * 8
        if iteration == _ITERATIONS or early or (iteration > 20 and abs(likelihood - before) < 0.02):
            break
        before = likelihood
        _reweigh(freq_weights, freq_bumps, by_freq, _DOUBT / np.sqrt(groups))
        _reweigh(time_weights, time_bumps, by_time, 0.0)
        time_weights /= time_weights.sum()
        if not known_noise:
            noise = max(noise * max(seen / expected, 0.1), power / MAX_SNR)
    evidence = likelihood + samples * (np.log(power) + 1)
    return time_weights, freq_weights, noise, inverse * noise, evidence, max(energy / noise - samples, 1e-9)
