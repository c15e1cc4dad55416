"""Carrier offset and Doppler spread, from the channel's covariance among the DM-RS symbols."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

SYMBOLS = 14
_SPREADS = np.geomspace(2e-6, 0.08, 200)
_JAKES = j0(2 * np.pi * _SPREADS[:, None] * np.arange(SYMBOLS))
_LIKELY = 1e-3


def fit_doppler(
    covariance: NDArray[Any], symbols: NDArray[np.int64], paths: int, energy: float, groups: float
) -> tuple[NDArray[Any], float, float]:
    """Fit exp(2j pi offset lag) J0(2 pi spread lag) to the correlation of these symbols.

    Returns that correlation at lags 0 to 13, the offset and the spread, both in cycles per symbol.
    The covariance averages about `paths` fading paths over `groups` noisy samples, whose signal
    has `energy` times the noise variance in all. These say how much of the fit is chance.
    One symbol says nothing of either; the channel then counts as slow.
    """
    if len(symbols) == 1:
        return j0(2 * np.pi * _LIKELY * np.arange(SYMBOLS)), 0.0, _LIKELY
    later, earlier = np.nonzero(symbols[:, None] > symbols)
    lag, power = symbols[later] - symbols[earlier], covariance.diagonal().real
    correlation = covariance[later, earlier] * 2 / (power[later] + power[earlier])
    # The shortest lags fix the whole turns, and then all lags the rest.
    nearest = correlation[lag == lag.min()].mean()
    # J0 falls to -0.4, so a weak correlation that points backwards is fast fading and no offset.
    backwards = nearest.real < 0 and abs(nearest) < 0.55
    offset = np.angle(-nearest if backwards else nearest) / lag.min()
    weight = lag * abs(correlation) ** 2
    offset += weight @ np.angle((correlation * np.exp(-1j * offset * lag)) ** 2) / 2 / (weight @ lag + 1e-30)
    # Noise and a few fading paths turn the phase by chance. Keep only the part of the offset that stands out.
    strength = abs(correlation) ** 2 + 1e-30
    chance = np.min(((1 - strength) / (strength * paths) + 2 / energy) / lag**2)
    offset *= max(1 - (2 * chance / (offset**2 + 1e-30)) ** 2, 0)
    fallen = 1 - (correlation * np.exp(-1j * offset * lag)).real
    fallen *= max(1 - (3 * np.sqrt(groups) / energy / max(fallen.max(), 1e-12)) ** 2, 0)
    # Beyond the first minimum of J0 at the shortest lag, spreads repeat.
    usable = 2 * np.pi * _SPREADS * lag.min() < 3.8
    best = np.argmin(np.sum((1 - _JAKES[usable][:, lag] - fallen) ** 2, axis=1))
    lags = _JAKES[best] * np.exp(1j * offset * np.arange(SYMBOLS))
    return lags, float(offset / (2 * np.pi)), float(_SPREADS[best])
