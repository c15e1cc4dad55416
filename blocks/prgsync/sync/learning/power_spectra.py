"""The power spectra and the noise level that best explain pilots within single PRGs.

The covariance of the pilots in one PRG does not depend on its precoder. It is modelled as

    C = (sum_a v_a T_a) * (sum_b w_b F_b) * gram + noise I

with elementwise products, where T_a and F_b are the correlations of smooth bumps of power along
time and frequency. Each weight is multiplied by tr(K S K dC) / tr(K dC), with K = C^-1 and S the
sample covariance, whose fixed points are those of the likelihood. The noise starts high and the
outer bumps low, so power that is white is counted as noise.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.core import kernels
from prgsync.sync.learning.pilot_groups import Lags, Moments, Patterns
from prgsync.sync.prior import MAX_SNR, Covariance

# Each bump is wider than the one before by this share of its distance from 0, and the first is this share
# of the widest: a short delay spread is told as finely, relative to its size, as a long one.
_WIDENING, _NARROWEST = 0.35, 1 / 48
_OVERLAP = 0.55  # A bump's standard deviation over its spacing; equal weights then sum to a flat spectrum.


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
        positions.append(positions[-1] + min(widest * _NARROWEST + _WIDENING * positions[-1], widest))
    centres = np.array([-x for x in positions[:0:-1]] + positions)
    widths = np.gradient(centres)
    kept = (centres >= limits[0]) & (centres <= limits[1])
    centres, widths, lag = centres[kept], widths[kept], np.arange(length)[:, None]
    start = widths * np.exp(-abs(centres) / np.where(centres < 0, *decay))
    lags = np.exp(2j * np.pi * centres * lag - np.minimum(2 * (np.pi * _OVERLAP * widths * lag) ** 2, 60))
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
        lags = kernels.mix_bumps(self.axis.lags[:length], self.weights, self.mean)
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
    joint = (part.reshape(modes, len(part) // modes, modes, -1) for part in moments.sums)
    turn = eigh(reduce(add, (part.trace(0, 1, 3) for part in joint)))[1].astype(complex, copy=False)
    data = patterns.sizes, moments.counts, np.concatenate(moments.sums, axis=None), patterns.gram
    along_time = (
        _bumps(time_axis, patterns.time, real)
        if time_axis
        else (*_each_mode(modes), patterns.mode, patterns.mode[:0], 0, 0.0)
    )
    time, freq, noise, inverses, evidence, energy = kernels.fit_bumps(
        data, turn, along_time, _bumps(freq_axis, patterns.freq, real), noise or 0.0, MAX_SNR
    )
    filters = [
        inverses[end - like.size : end].reshape(like.shape)
        for end, like in zip(patterns.ends, moments.sums, strict=True)
    ]
    along, among = (
        (Spectrum(time_axis, *time), turn) if time_axis else (None, (turn * time[0]) @ turn.conj().T)
    )
    groups = float(moments.counts.sum())
    return Fit(along, Spectrum(freq_axis, *freq), among, noise, filters, evidence, energy, groups)


def _bumps(axis: Axis, lags: Lags, real: bool) -> tuple[Any, ...]:
    """An axis as the kernel takes it. A real spectrum stays at 0, and a single bump where it is."""
    step = 0 if real or len(axis.start) == 1 else lags.step
    return axis.lags, axis.start, lags.values, lags.index, lags.neighbours, step, axis.lowest


@lru_cache(maxsize=8)
def _each_mode(modes: int) -> tuple[NDArray[Any], ...]:
    """The table, first weights and lags of bumps that are each the power of one mode."""
    return np.eye(modes, dtype=complex), np.full(modes, 1 / modes), np.arange(modes)
