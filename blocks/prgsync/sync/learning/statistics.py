"""The noise and the prior, learned from the pilots of single PRGs, where precoders do not matter.

The noise variance is modelled as a level for each antenna times an excess for each PRG. Both are
read from the pilots' directions that the channel does not reach, and the spectra are fitted again
with the disturbed antennas and PRGs turned down.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.learning.pilot_groups import Moments, moments, residuals
from prgsync.sync.learning.power_spectra import Axis, Fit, fit_spectra
from prgsync.sync.prior import MAX_SNR, Covariance, Prior, axes
from prgsync.sync.sounding import Sounding

_ROUNDS = 8  # At most. One serves an undisturbed input.
_SETTLED = 0.25  # The rounds end when no weight moves by more, which is less than one step of an excess.
_GLARE = 100  # 20 dB above the median power, which Rayleigh fading does not reach.
_FITTED_TO_NOISE = 3.0  # About the evidence that a fit finds in noise alone. That much is not believed.


@dataclass
class Learned:
    """A fit, what it was fitted to, and the prior that follows from it once that is asked for."""

    sounding: Sounding
    moments: Moments
    fit: Fit

    @cached_property
    def described(self) -> tuple[Prior, dict[str, float]]:
        """The prior, and what to report of it."""
        return self.sounding.learned_prior(self.fit)


@dataclass
class Statistics:
    """What the methods assume, for samples in the sounding's unit.

    Attributes:
        source: the prior, or its fit. Only its correlations are used, not its power.
        power: E|h|^2.
        noise: (rx,) the noise variance.
        level: filters are planned for a signal-to-noise ratio of 2^level.
        excess: (PRG,) the factor by which each PRG is noisier, or None where none is.
        findings: what to report.
    """

    source: Prior | Learned
    power: float
    noise: NDArray[np.float64]
    level: int
    excess: NDArray[np.float64] | None = None
    findings: dict[str, Any] = field(default_factory=dict)

    @property
    def prior(self) -> Prior:
        """The correlations."""
        return self.source if isinstance(self.source, Prior) else self.source.described[0]

    @property
    def report(self) -> dict[str, Any]:
        """`findings`, and those of a learned prior."""
        return self.findings if isinstance(self.source, Prior) else self.findings | self.source.described[1]


def told(sounding: Sounding, noise_var: float, prior: Prior) -> Statistics:
    """The caller's statistics. A noise variance of 0 counts as the least that the arithmetic resolves."""
    power = prior.power / sounding.unit**2
    noise = max(noise_var / sounding.unit**2, power / MAX_SNR)
    return Statistics(prior, power, np.array([noise] * sounding.shape[2]), _level(power / noise))


def learn(sounding: Sounding, noise_var: float | None, prior: Prior | None) -> Statistics:
    """Estimate whichever of the two is None."""
    (patterns, samples), rx, count = sounding.patterns(), sounding.shape[2], sounding.tiling.count
    known = None if noise_var is None else max(noise_var / sounding.unit**2, 1e-30)
    spectra, level, excess = _spectra(sounding, prior), np.ones(rx), np.ones(count)
    glare = _glare(*residuals(patterns, samples, patterns.identities, count))
    weights = np.ones((count, rx)) / glare[:, None]
    for _ in range(_ROUNDS):
        sums = moments(patterns, samples, weights)
        fit = fit_spectra(patterns, sums, spectra, known, sounding.real)
        energy, expected = residuals(patterns, samples, fit.filters, count)
        found = kernels.noise_profile(energy, expected, known is None)
        # What is exactly 0 is switched off, not quiet.
        new_weights = (energy > 0) / (found[1][:, None] * found[0])
        if (abs(new_weights - weights) <= _SETTLED * weights)[expected > 0].all():
            break
        (level, excess), weights = found, new_weights
    seen = sounding.signal_seen or fit.evidence > sounding.chance_evidence
    report: dict[str, Any] = {"signal": bool(weights.any() and seen)}
    if prior is None:
        power = fit.freq.weights.sum() / patterns.modes / ((1 / level).sum() / rx)
        power *= max(1 - _FITTED_TO_NOISE * (1 + sounding.real) / max(fit.evidence, 1e-9), 1e-3)
    else:
        power = prior.power / sounding.unit**2
    noise, disturbed = np.maximum(fit.noise * level, power / MAX_SNR), excess if excess.max() > 1 else None
    source = prior or Learned(sounding, sums, fit)
    return Statistics(source, power, noise, _level(power / noise.min()), disturbed, report)


def _level(snr: float) -> int:
    return round(math.log2(max(snr, 1e-6)))


def _spectra(sounding: Sounding, prior: Prior | None) -> tuple[Axis | None, Axis]:
    """The sounding's bumps, or a stationary prior as the only bump."""

    def choose(default: Any, given: Covariance) -> Any:
        usable = default is not None and given.stationary
        return Axis(given.values[:, None].astype(complex), np.ones(1), 0.0) if usable else default

    if prior is None:
        return sounding.spectra
    time, freq = map(choose, sounding.spectra, axes(prior))
    return time, freq


def _glare(energy: NDArray[Any], samples: NDArray[Any]) -> NDArray[Any]:
    """How much stronger than usual each PRG is, where fading cannot explain it, and 1 elsewhere.

    An interferer that strong would otherwise be fitted as the channel.
    """
    power = energy.sum(axis=1) / (samples + 1e-9)
    relative = power / (kernels.positive_median(power) or 1.0)
    return np.where(relative > _GLARE, relative, 1.0)
