"""How a channel entry moves from slot to slot.

Over one slot it is a parabola, whose three Legendre coefficients s are the state. With the classical
Doppler spectrum the next slot's state is best predicted as F s, and misses by a covariance Q.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from prgsync.sync.learning.doppler import SYMBOLS

ORDERS = 3
SLOWEST = 1e-4  # In turns per symbol: 3 Hz at 30 kHz.
_SPREADS = np.geomspace(SLOWEST, 0.05, 96)
_LINES = 32
_SHAPE_DOUBT = 0.3  # How far another spectrum's change over a lag may be from the classical one's.

_POWERS = np.vander(np.arange(SYMBOLS) - (SYMBOLS - 1) / 2, ORDERS, increasing=True)
LEGENDRE = np.linalg.qr(_POWERS)[0] * SYMBOLS**0.5
LEGENDRE *= np.sign(LEGENDRE[-1])
"""(symbol, order), each of mean square 1."""


@dataclass(frozen=True)
class TimeModel:
    """For a channel of power 1: the state's covariance, F and Q, and the power that no parabola holds."""

    covariance: NDArray[np.float64]
    transition: NDArray[np.float64]
    innovation: NDArray[np.float64]
    unseen: float


@lru_cache(maxsize=128)
def time_model(spread: float) -> TimeModel:
    """The model for a largest Doppler shift in turns per symbol."""
    shifts = spread * np.cos(np.pi * (np.arange(_LINES) + 0.5) / _LINES)
    waves = np.exp(2j * np.pi * np.outer(np.arange(SYMBOLS), shifts)) / _LINES**0.5
    now = LEGENDRE.T @ waves / SYMBOLS
    # Least squares on the lines themselves, since the covariance of a slow channel is nearly singular.
    before, after = (np.hstack([x.real, x.imag]) for x in (now, now * np.exp(2j * np.pi * SYMBOLS * shifts)))
    white, root = np.linalg.qr(before.T)
    step = np.linalg.solve(root.T, after) @ white
    # One step alone takes the change of curvature for new in each slot, though it lasts, and so describes
    # three spectral lines. The curvature's own part must also fade, at the rate of a whole spectrum.
    step[-1] *= np.exp(-np.pi * spread * SYMBOLS)
    transition = np.linalg.solve(root, step.T @ root).T
    unseen = np.sum(abs(waves - LEGENDRE @ now) ** 2) / SYMBOLS
    return TimeModel(
        root.T @ root, transition, root.T @ (np.eye(ORDERS) - step @ step.T) @ root, float(unseen)
    )


def fit_spread(lags: NDArray[Any], changes: NDArray[Any], deviations: NDArray[Any]) -> float:
    """The largest Doppler shift, in turns per symbol, whose 1 - J0 fits the `changes` over `lags` symbols.

    Of the shifts that the `deviations` of those readings allow, a high one is taken: too much motion
    costs less than too little.
    """
    expected = 1 - j0(2 * np.pi * np.outer(_SPREADS, lags))
    # Past its first zero, only the classical spectrum itself comes back.
    expected, changes = np.minimum(np.maximum.accumulate(expected, axis=0), 0.7), np.minimum(changes, 0.7)
    variances = deviations**2 + (_SHAPE_DOUBT * (expected + changes.clip(0)) / 2) ** 2
    misfits = np.sum((expected - changes) ** 2 / variances, axis=1)
    return float(_SPREADS[np.flatnonzero(misfits <= misfits.min() + 0.5)[-1]])
