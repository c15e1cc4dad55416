"""A prior pooled over the inputs of a stream, for the methods that estimate each input alone.

It is fitted again after 1, 2, 4, ... inputs, so that the cost fades as it improves.
"""

from dataclasses import replace

import numpy as np

from prgsync.sync.learning.pilot_pool import PilotPool
from prgsync.sync.learning.power_spectra import Fit
from prgsync.sync.learning.statistics import Learned
from prgsync.sync.prior import axes

_LONGEST_WAIT = 256  # Inputs between two fits: an eighth of a second of slots at 30 kHz.
_FORGETTING = 0.97  # For each input, so that a fit rests on the last 33 or so.
_MOST_LAYOUTS = 32  # Whose priors, and so their filters, are kept.
# What fading and chance give as the divergence of one input's fit from the pooled one: a constant,
# a share for each group of pilots, and one for each channel entry.
_ALIKE = 0.15, 20.0, 5.0


def wait(count: int) -> int:
    """How many more inputs come before the next fit, after `count` of them."""
    return -count % min(1 << (count - 1).bit_length(), _LONGEST_WAIT)


class PooledPrior:
    """What inputs that agree with each other have shown, beginning with `first`.

    Attributes:
        inputs: how many were pooled.
    """

    def __init__(self, first: Learned) -> None:
        self.inputs, self._pool = 0, PilotPool()
        self._fit, self._by_layout = first.fit, {first.sounding.key: first}
        self.add(first)

    def add(self, fresh: Learned) -> None:
        """Pool another input."""
        sounding, fit = fresh.sounding, fresh.fit
        self._pool.forget(_FORGETTING)
        snr, patterns = fit.freq.weights.sum() / fit.noise, sounding.patterns()[0].each
        self._pool.add(patterns, fresh.moments, sounding.mode_times, fit.noise, snr)
        if self.inputs and not wait(self.inputs):
            self._fit, self._by_layout = self._pool.fit_delays(sounding.spectra, sounding.real), {}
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

    def _fit_times(self, fresh: Learned) -> Fit:
        """The modes of the input's symbols under the pooled delays; its own where no earlier one had them."""
        sounding = fresh.sounding
        pooled = self.inputs > 1 and self._pool.fit_times(sounding.mode_times, self._fit, sounding.real)
        return pooled or replace(fresh.fit, freq=self._fit.freq)
