"""Sums of y y^H over the pilots of many inputs, whose pilots may lie differently in each.

They are kept for each pattern of pilots, in units of their input's noise. One delay profile is fitted to the
strongest mode of them all, and the correlation in time to those that share their symbols.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.learning.pilot_groups import Moments, Pattern, Patterns
from prgsync.sync.learning.power_spectra import Axis, Fit, fit_spectra

_MOST_PATTERNS = 64  # Beyond those of one input.


@dataclass
class _Sums:
    """One pattern's sum of y y^H over `count` samples, and the sum of their SNRs."""

    pattern: Pattern
    times: tuple[int, ...]
    total: NDArray[np.complex128]
    count: float
    snr: float


class PilotPool:
    """The sums of one stream."""

    def __init__(self) -> None:
        self._sums: dict[Hashable, _Sums] = {}

    def forget(self, kept: float) -> None:
        """Let all that was added count by this factor."""
        for sums in self._sums.values():
            sums.total, sums.count, sums.snr = sums.total * kept, sums.count * kept, sums.snr * kept

    def add(
        self, patterns: list[Pattern], moments: Moments, times: tuple[int, ...], noise: float, snr: float
    ) -> None:
        """Pool an input whose modes lie on the symbols `times`."""
        for pattern, total, count in zip(patterns, moments.sums, moments.counts, strict=True):
            places = pattern.times, pattern.tones - pattern.tones[0], pattern.gram
            key = times, *(part.tobytes() for part in places)
            old = self._sums.pop(key, _Sums(pattern, times, 0 * total, 0.0, 0.0))
            self._sums[key] = _Sums(
                pattern, times, old.total + total / noise, old.count + count, old.snr + count * snr
            )
        for oldest in list(self._sums)[: -len(patterns) - _MOST_PATTERNS]:
            del self._sums[oldest]

    def fit_delays(self, spectra: tuple[Axis | None, Axis], real: bool) -> Fit:
        """The fit of these bumps to every pattern's strongest mode."""
        strongest = []
        for sums in self._sums.values():
            modes = len(sums.times)
            joint = sums.total.reshape(modes, len(sums.total) // modes, modes, -1)
            turn = np.linalg.eigh(joint.trace(0, 1, 3))[1][:, -1]
            strongest.append(replace(sums, total=np.einsum("a,apbq,b->pq", turn.conj(), joint, turn)))
        return _fit(strongest, 1, spectra, real)

    def fit_times(self, times: tuple[int, ...], delays: Fit, real: bool) -> Fit | None:
        """The modes of these symbols under those delays; None if no input had them."""
        alike = [sums for sums in self._sums.values() if sums.times == times]
        if not alike:
            return None
        lags = delays.freq.covariance(1 + max(int(np.ptp(sums.pattern.tones)) for sums in alike)).values
        return replace(
            _fit(alike, len(times), (None, Axis(lags[:, None], np.ones(1), 0.0)), real), freq=delays.freq
        )

    def richest_times(self) -> tuple[int, ...]:
        """The symbols that say most of the channel's motion: the commonest of those with several modes."""
        counts: dict[tuple[int, ...], float] = {}
        for sums in self._sums.values():
            counts[sums.times] = counts.get(sums.times, 0) + sums.count * np.var(sums.times)
        return max(counts, key=counts.__getitem__)


def _fit(parts: list[_Sums], modes: int, spectra: Any, real: bool) -> Fit:
    """One fit to the sums of several patterns, each at the power that it has shown."""
    mean = sum(sums.snr for sums in parts) / sum(sums.count for sums in parts) + 1e-30
    each = [replace(s.pattern, gram=s.pattern.gram * (s.snr / s.count / mean + 1e-9)) for s in parts]
    moments = Moments([sums.total for sums in parts], np.array([sums.count for sums in parts]))
    return fit_spectra(Patterns(each, modes), moments, spectra, None, real)
