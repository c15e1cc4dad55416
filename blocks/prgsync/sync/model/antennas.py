"""The receive antennas, mixed into columns that are independent and have unit noise."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.core import kernels
from prgsync.sync.prior import MAX_SNR

# Other paths come from other directions than the strongest, so the powers are drawn towards their mean.
# Too much power costs less than too little, so a weak one may rise further than a strong one may fall.
_LIFT, _CUT = 8, 4
_CERTAIN = 7  # An eigenvalue this many times its error from noise is a channel's, whatever the prior expects.


@dataclass
class Antennas:
    """columns = samples @ mix, and samples = columns @ unmix. `snr` is each column's channel power."""

    mix: NDArray[np.complex64]
    unmix: NDArray[np.complex64]
    snr: NDArray[np.float64]


def independent(noise: NDArray[Any], power: float) -> Antennas:
    """The paper's model: uncorrelated antennas of equal power."""
    mix, unmix = kernels.antenna_mixing(noise, _identity(len(noise)))
    return Antennas(mix, unmix, power / noise)


@cache
def _identity(size: int) -> NDArray[np.complex128]:
    return np.eye(size, dtype=complex)


def correlated(
    noise: NDArray[Any], power: float, projected: NDArray[Any], strength: NDArray[Any]
) -> Antennas:
    """The eigenvectors of the channel's covariance R over the antennas, as the input shows it.

    Args:
        noise: (rx,) noise variance.
        power: about E|h|^2.
        projected: (PRG, ., rx) uncorrelated samples u.
        strength: (PRG, .) their relative signal power g: E[u^H u] = g R + diag(noise).
    """
    rows = projected.reshape(-1, len(noise))
    covariance, doubt, expected = kernels.antenna_covariance(rows, strength.ravel(), noise, power)
    values, vectors = eigh(covariance)
    mix, unmix = kernels.antenna_mixing(noise, vectors)
    return Antennas(mix, unmix, _lifted(values.tolist(), doubt, expected))


def _lifted(values: list[float], doubt: float, expected: float) -> NDArray[np.float64]:
    """The powers to assume, from the rising eigenvalues, their error, and what the prior expects."""
    belief = 1.0 if values[-1] > _CERTAIN * doubt else 1 / (1 + (2 * doubt / expected) ** 2)
    believed = [expected + belief * (value - expected) for value in values]
    mean, least = max(sum(believed) / len(values), 1e-12), max(doubt, values[-1] / MAX_SNR)
    return np.array([min(max(p / _CUT, min(_LIFT * max(p, least), mean)), 10 * MAX_SNR) for p in believed])
