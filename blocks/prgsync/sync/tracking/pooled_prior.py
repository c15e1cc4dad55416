"""A prior pooled over the inputs of a stream, whose pilots may lie differently in each.

The sums of y y^H are kept for each pattern of pilots, in units of their input's noise. One delay profile
is fitted to the strongest mode of them all. The correlation in time is fitted to those that share the
present input's symbols. Both are fitted again after 1, 2, 4, ... inputs, so that the cost fades as they
improve.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.learning.pilot_groups import Moments, Pattern, Patterns
from prgsync.sync.learning.power_spectra import Axis, Fit, fit_spectra
from prgsync.sync.learning.statistics import Learned
from prgsync.sync.prior import axes
from prgsync.sync.sounding import Sounding

_LONGEST_WAIT = 256  # Inputs between two fits: an eighth of a second of slots at 30 kHz.
_FORGETTING = 0.97  # For each input, so that a fit rests on the last 33 or so.
_MOST_PATTERNS = 64  # Beyond those of one input.
_MOST_LAYOUTS = 32  # Whose priors, and so their filters, are kept.
# What fading and chance give as the divergence of one input's fit from the pooled one: a constant,
# a share for each group of pilots, and one for each channel entry.
_ALIKE = 0.15, 20.0, 5.0


def wait(count: int) -> int:
    """How many more inputs come before the next fit, after `count` of them."""
    return -count % min(1 << (count - 1).bit_length(), _LONGEST_WAIT)


@dataclass
class _Sums:
    """One pattern's sum of y y^H over `count` samples, and the sum of their SNRs."""

    pattern: Pattern
    times: tuple[int, ...]
    total: NDArray[np.complex128]
    count: float
    snr: float


class PooledPrior:
    """What inputs that agree with each other have shown, beginning with `first`.

    Attributes:
        inputs: how many were pooled.
    """

    def __init__(self, first: Learned) -> None:
        self.inputs, self._sums = 0, dict[Hashable, _Sums]()
        self._fit, self._by_layout = first.fit, {first.sounding.key: first}
        self.add(first)

    def add(self, fresh: Learned) -> None:
        """Pool another input."""
        sounding, fit = fresh.sounding, fresh.fit
        for sums in self._sums.values():
            sums.total *= _FORGETTING
            sums.count *= _FORGETTING
            sums.snr *= _FORGETTING
        snr, patterns = fit.freq.weights.sum() / fit.noise, sounding.patterns()[0].each
        parts = zip(patterns, fresh.moments.sums, fresh.moments.counts, strict=True)
        for pattern, total, count in parts:
            places = pattern.times, pattern.tones - pattern.tones[0], pattern.gram
            key: Hashable = sounding.mode_times, *(part.tobytes() for part in places)
            sums = self._sums.pop(key, _Sums(pattern, sounding.mode_times, 0 * total, 0.0, 0.0))
            sums.total, sums.count, sums.snr = (
                sums.total + total / fit.noise,
                sums.count + count,
                sums.snr + count * snr,
            )
            self._sums[key] = sums
        for key in list(self._sums)[: -len(patterns) - _MOST_PATTERNS]:
            del self._sums[key]
        if self.inputs and not wait(self.inputs):
            self._fit, self._by_layout = self._fit_delays(sounding), {}
        self.inputs += 1

    def learned(self, fresh: Learned) -> Learned:
        """The pooled prior on the layout of an input."""
        sounding = fresh.sounding
        if sounding.key not in self._by_layout:
            fit = self._fit if len(sounding.mode_times) == 1 and self._fit.time else self._fit_times(fresh)
            self._by_layout = dict(list(self._by_layout.items())[-_MOST_LAYOUTS:])
            self._by_layout[sounding.key] = Learned(sounding, fresh.moments, fit)
        return self._by_layout[sounding.key]

    def agrees(self, fresh: Learned) -> bool:
        """Whether an input's own fit is about the pooled one, on its commonest pattern, at any SNR."""
        sounding, fit = fresh.sounding, fresh.fit
        pattern, modes = sounding.patterns()[0].each[0], np.array(sounding.mode_times)
        time, freq = axes(self.learned(fresh).described[0])
        times, tones = (
            (modes[:, None] + pattern.times).ravel(),
            np.tile(pattern.tones - pattern.tones.min(), len(modes)),
        )
        pooled = time.among(times) * freq.among(tones) * np.tile(pattern.gram, (len(modes), len(modes)))
        own, size = np.linalg.inv(fit.filters[0]), len(times)
        pooled = pooled * max(own.trace().real - size, 0) / pooled.trace().real + np.eye(size)
        ratio = np.linalg.solve(pooled, own)
        divergence = ratio.trace().real - np.linalg.slogdet(ratio)[1] - size
        entries = sounding.shape[2] * sounding.shape[3]
        return bool(divergence <= _ALIKE[0] + _ALIKE[1] / fit.groups + _ALIKE[2] / entries)

    def _fit_delays(self, sounding: Sounding) -> Fit:
        strongest = []
        for sums in self._sums.values():
            modes = len(sums.times)
            joint = sums.total.reshape(modes, len(sums.total) // modes, modes, -1)
            turn = np.linalg.eigh(joint.trace(0, 1, 3))[1][:, -1]
            strongest.append(replace(sums, total=np.einsum("a,apbq,b->pq", turn.conj(), joint, turn)))
        return _fit(strongest, 1, sounding.spectra, sounding.real)

    def _fit_times(self, fresh: Learned) -> Fit:
        """The modes of the input's symbols under the pooled delays; its own where no earlier one had them."""
        sounding = fresh.sounding
        alike = [sums for sums in self._sums.values() if sums.times == sounding.mode_times]
        fit = fresh.fit
        if alike and self.inputs > 1:
            delays = self._fit.freq.covariance(
                1 + max(int(np.ptp(sums.pattern.tones)) for sums in alike)
            ).values
            spectra = None, Axis(delays[:, None], np.ones(1), 0.0)
            fit = _fit(alike, len(sounding.mode_times), spectra, sounding.real)
        return replace(fit, freq=self._fit.freq)


def _fit(parts: list[_Sums], modes: int, spectra: Any, real: bool) -> Fit:
    """One fit to the sums of several patterns, each at the power that it has shown."""
    mean = sum(sums.snr for sums in parts) / sum(sums.count for sums in parts) + 1e-30
    each = [replace(s.pattern, gram=s.pattern.gram * (s.snr / s.count / mean + 1e-9)) for s in parts]
    moments = Moments([sums.total for sums in parts], np.array([sums.count for sums in parts]))
    return fit_spectra(Patterns(each, modes), moments, spectra, None, real)
