"""The noise and the prior, learned from the pilots of single PRGs, where precoders do not matter.

The noise variance is modelled as a level for each antenna times an excess for each PRG. Both are
read from the pilots' directions that the channel does not reach, and the spectra are fitted again
with the disturbed antennas and PRGs turned down.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.prior import Covariance, Prior, axes
from prgsync.sync.sounding import Sounding
from prgsync.sync.spectrum import MAX_SNR, Axis, Fit, Moments, Pattern, fit_spectra

_ROUNDS = 8


@dataclass
class Statistics:
    """What the methods assume, for samples in the sounding's unit.

    Attributes:
        prior: the correlations; its own power is not used.
        power: E|h|^2.
        noise: (rx,) the noise variance.
        excess: (PRG,) the factor by which each PRG is noisier, or None where none is.
        learned: whether the prior was learned.
        report: what was found.
    """

    prior: Prior
    power: float
    noise: NDArray[np.float64]
    excess: NDArray[np.float64] | None = None
    learned: bool = False
    report: dict[str, Any] = field(default_factory=dict)


def told(sounding: Sounding, noise_var: float, prior: Prior) -> Statistics:
    """The caller's statistics. A noise variance of 0 counts as the least that the arithmetic resolves."""
    power = prior.power / sounding.unit**2
    return Statistics(prior, power, np.full(sounding.shape[2], max(noise_var / sounding.unit**2, power / MAX_SNR)))


def learn(sounding: Sounding, noise_var: float | None, prior: Prior | None) -> Statistics:
    """Estimate whichever of the two is None."""
    patterns, rx = sounding.patterns(), sounding.shape[2]
    known = None if noise_var is None else max(noise_var / sounding.unit**2, 1e-30)
    alive = np.any([pattern.data.any(axis=(0, 1, 2)) for pattern in patterns], axis=0)
    level, excess = np.ones(rx), np.ones(sounding.tiling.count)
    spectra = _spectra(sounding, prior)
    for _ in range(_ROUNDS):
        turn, turned, moments = _moments(patterns, alive / level, 1 / excess)
        fit = fit_spectra(patterns, moments, spectra, known, sounding.real)
        found = noise_profile(*residuals(patterns, turned, fit.filters, len(excess)), alive, known is None)
        settled = all(abs(np.log(new / old)).max() < 0.25 for new, old in zip(found, (level, excess), strict=True))
        if settled or not alive.any():
            break
        level, excess = found
    report: dict[str, Any] = {"signal": bool(alive.any() and fit.evidence > (12 + 6 * rx) * (1 + sounding.real))}
    noise = fit.noise * level
    disturbed = excess if (excess > 1).any() else None
    if prior is not None:
        power = prior.power / sounding.unit**2
        return Statistics(prior, power, np.maximum(noise, power / MAX_SNR), disturbed, False, report)
    modes = (turn * fit.time) @ turn.conj().T if spectra[0] is None else np.ones((1, 1))
    prior, found_in_prior = sounding.learned_prior(Covariance(fit.time), Covariance(fit.freq), modes)
    power = fit.freq[0].real * modes.diagonal().real.mean() / np.mean(1 / level[alive | ~alive.any()])
    return Statistics(prior, power, np.maximum(noise, power / MAX_SNR), disturbed, True, report | found_in_prior)


def _spectra(sounding: Sounding, prior: Prior | None) -> tuple[Axis | None, Axis]:
    """The sounding's bumps, or a stationary prior as the only bump."""

    def choose(default: Any, given: Covariance) -> Any:
        usable = default is not None and given.stationary
        return Axis(given.values[:, None].astype(complex), np.ones(1), 0.0) if usable else default

    if prior is None:
        return sounding.spectra
    time, freq = map(choose, sounding.spectra, axes(prior))
    return time, freq


def _moments(patterns: list[Pattern], by_antenna: NDArray[Any], by_prg: NDArray[Any]) -> tuple[Any, Any, Moments]:
    """The unitary that decorrelates the modes, each pattern's data in that basis, and its weighted moments."""
    weights = [np.sqrt(by_prg[pattern.prg, None] * by_antenna) for pattern in patterns]
    data = [(p.data * w).reshape(-1, w.size) for p, w in zip(patterns, weights, strict=True)]
    modes = len(patterns[0].data)
    joint = [(x @ x.conj().T).reshape(modes, len(x) // modes, modes, -1) for x in data]
    turn = np.linalg.eigh(sum(np.einsum("apbp->ab", part) for part in joint))[1]
    sums = [np.einsum("am,apbq,bm->mpq", turn.conj(), part, turn) for part in joint]
    turned = [(turn.conj().T.astype(np.complex64) @ p.data.reshape(modes, -1)).reshape(p.data.shape) for p in patterns]
    return turn, turned, Moments(sums, [max(np.count_nonzero(w), 1) for w in weights])


def residuals(
    patterns: list[Pattern], data: list[NDArray[Any]], filters: list[NDArray[Any]], count: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The energy (PRG, rx) that the filters leave of the data, and what unit noise would leave (PRG,)."""
    energy, expected = np.zeros((count, data[0].shape[3])), np.zeros(count)
    for pattern, samples, matrix in zip(patterns, data, filters, strict=True):
        left = (matrix.astype(np.complex64) @ samples.reshape(*samples.shape[:2], -1)).view(np.float32)
        squares = np.einsum("mpn,mpn->n", left, left)
        np.add.at(energy, pattern.prg, (squares[::2] + squares[1::2]).reshape(samples.shape[2:]))
        expected += np.bincount(pattern.prg, minlength=count) * np.einsum("mpp->", matrix).real
    return energy, expected


def noise_profile(
    energy: NDArray[Any], expected: NDArray[Any], alive: NDArray[np.bool_], by_antenna: bool
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each antenna's relative noise level (rx,) and each PRG's excess (PRG,); 1 unless plainly otherwise."""
    level, excess = np.ones(len(alive)), np.ones(len(energy))
    seen = (expected > 0.05) & energy.any(axis=1)
    if not seen.any():
        return level, excess
    each, freedom = energy[seen][:, alive] / expected[seen, None] + 1e-37, expected[seen]
    relative = each / np.sort(each, axis=0)[(len(each) - 1) // 2]
    ratio = np.maximum(relative.mean(axis=1) / _plain(freedom * alive.sum()), relative.max(axis=1) / _plain(freedom))
    quiet = ratio < 1
    excess[seen] = np.where(quiet, 1, 2 ** np.ceil(np.log2(relative.mean(axis=1).clip(1.01))))
    if by_antenna and quiet.any():
        mean = freedom[quiet] @ each[quiet]
        if mean.max() > mean.min() * _plain(freedom[quiet].sum()):
            level[alive] = mean / np.median(mean)
    return level, excess


def _plain(freedom: Any) -> Any:
    """A ratio that a mean of that many squares almost never reaches by chance."""
    return 1.4 + 6 / np.sqrt(freedom) + 12 / freedom
