"""The power spectra and the noise level that best explain pilots within single PRGs.

The covariance of the pilots in one PRG does not depend on its precoder. It is modelled as

    C = (sum_a v_a T_a) * (sum_b w_b F_b) * gram + noise I

with elementwise products, where T_a and F_b are the correlations of smooth bumps of power along
time and frequency. Each weight is multiplied by tr(K S K dC) / tr(K dC), with K = C^-1 and S the
sample covariance, whose fixed points are those of the likelihood. The noise starts high and the
outer bumps low, so power that is white is counted as noise.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.jit import kernel
from prgsync.sync.tiling import Index

MAX_SNR = 1e7
_ITERATIONS = 60


@dataclass
class Pattern:
    """Groups of pilots that lie alike, each within one PRG.

    Attributes:
        times, tones: (pilot,) positions.
        gram: (pilot, pilot) the inner products of what the layers send on them.
        data: (mode, pilot, group, rx). Modes are sets of samples that differ only in power, once
            they are decorrelated.
        prg: (group,).
    """

    times: Index
    tones: Index
    gram: NDArray[np.float64]
    data: NDArray[np.complex64]
    prg: Index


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


def bumps(length: int, limits: tuple[float, float], decay: tuple[float, float], widest: float, lowest: float) -> Axis:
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
class Fit:
    """The fitted model.

    Attributes:
        time, freq: correlations at lags 0, 1, ..., with the power in `freq`. Without a time axis,
            `time` holds the relative power of each mode.
        noise: the noise variance.
        filters: for each pattern, noise * K as (mode, pilot, pilot).
        evidence: the log-likelihood over that of white noise, for complex samples.
    """

    time: NDArray[Any]
    freq: NDArray[Any]
    noise: float
    filters: list[NDArray[np.complex128]]
    evidence: float


@dataclass
class Moments:
    """Sums of y y^H (mode, pilot, pilot) over the groups of each pattern, and how many groups each sums."""

    sums: list[NDArray[np.complex128]]
    counts: list[float]


def fit_spectra(
    patterns: list[Pattern], moments: Moments, spectra: tuple[Axis | None, Axis], noise: float | None, real: bool
) -> Fit:
    """Fit the model to `moments`; a `noise` that is given stays fixed."""
    modes = len(moments.sums[0])
    sizes = np.repeat([len(pattern.tones) for pattern in patterns], modes)
    counts = np.repeat(moments.counts, modes).astype(float)
    sums = np.concatenate([part.ravel() for part in moments.sums])
    gram, time_lag, freq_lag = (
        np.concatenate([np.tile(entries(pattern).ravel(), modes) for pattern in patterns])
        for entries in (lambda p: p.gram, lambda p: p.times[:, None] - p.times, lambda p: p.tones[:, None] - p.tones)
    )
    coupled = gram != 0
    time_axis, freq_axis = spectra
    freq_bumps, freq_index, freq_shift = _centred(freq_axis, freq_lag * coupled, time_lag, sums * gram, real)
    if time_axis is None:
        time_bumps, time_start = np.eye(modes, dtype=complex), np.full(modes, 1 / modes)
        time_index = np.repeat(np.arange(len(sizes)) % modes, sizes**2)
    else:
        time_bumps, time_index, time_shift = _centred(time_axis, time_lag * coupled, freq_lag, sums * gram, real)
        time_start = time_axis.start
    time_weights, freq_weights, noise, filters, evidence = _ascend(
        sizes, counts, sums, gram, time_bumps, time_index, time_start, freq_bumps, freq_index, freq_axis.start, noise or 0.0
    )
    time = time_weights if time_axis is None else time_axis.lags @ time_weights * time_shift
    freq = freq_axis.lags @ freq_weights * freq_shift
    parts = np.split(filters, np.cumsum([part.size for part in moments.sums])[:-1])
    filters = [part.reshape(like.shape) for part, like in zip(parts, moments.sums, strict=True)]
    return Fit(time.real if real else time, freq.real if real else freq, noise, filters, evidence)


def _centred(axis: Axis, lag: Index, across: Index, products: NDArray[Any], real: bool) -> tuple[Any, Index, Any]:
    """The bumps moved to the mean frequency (lag, bump), each entry's row in them, and the shift by lag."""
    reach = int(lag.max())
    seen = np.bincount(lag + reach, minlength=2 * reach + 1) > 0
    lags, mean = np.flatnonzero(seen) - reach, 0.0
    if reach and not real and len(axis.start) > 1:
        step = lags[lags > 0][0]
        turn = np.angle(products[(lag == step) & (across == 0)].sum()) / (2 * np.pi)
        mean = ((turn - axis.lowest) % 1 + axis.lowest) / step
    shift = np.exp(2j * np.pi * mean * np.arange(len(axis.lags)))
    table = axis.lags[abs(lags)] * shift[abs(lags), None]
    return np.where(lags[:, None] < 0, table.conj(), table), (np.cumsum(seen) - 1)[lag + reach], shift


@kernel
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


@kernel
def _product(a: NDArray[np.complex128], b: NDArray[np.complex128], out: NDArray[np.complex128]) -> None:
    """out = a b^H."""
    for i in range(len(a)):
        for j in range(len(b)):
            total = 0j
            for k in range(len(a)):
                total += a[i, k] * np.conj(b[j, k])
            out[i, j] = total


@kernel
def _mix(table: NDArray[np.complex128], weights: NDArray[np.float64]) -> NDArray[np.complex128]:
    out = np.zeros(len(table), np.complex128)
    for lag in range(len(table)):
        for bump in range(len(weights)):
            out[lag] += table[lag, bump] * weights[bump]
    return out


@kernel
def _reweigh(weights: NDArray[np.float64], table: NDArray[np.complex128], traces: NDArray[np.complex128]) -> None:
    """Multiply each bump's weight by the ratio of its two traces, which are given by lag."""
    for bump in range(len(weights)):
        seen = expected = 0.0
        for lag in range(len(table)):
            seen += (table[lag, bump] * traces[0, lag]).real
            expected += (table[lag, bump] * traces[1, lag]).real
        if expected > 0:
            weights[bump] = max(weights[bump] * min(max(seen / expected, 0.1), 10.0), 1e-30)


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
    likelihood = -np.inf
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
        if iteration == _ITERATIONS:
            break
        _reweigh(freq_weights, freq_bumps, by_freq)
        _reweigh(time_weights, time_bumps, by_time)
        time_weights /= time_weights.sum()
        if not known_noise:
            noise = max(noise * max(seen / expected, 0.1), power / MAX_SNR)
    return time_weights, freq_weights, noise, inverse * noise, likelihood + samples * (np.log(power) + 1)
