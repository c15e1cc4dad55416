"""The receive antennas, mixed into columns that are independent and have unit noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.jit import kernel
from prgsync.sync.spectrum import MAX_SNR

_LIFT = 8


@dataclass
class Antennas:
    """columns = samples @ mix, and samples = columns @ unmix. `snr` is each column's channel power."""

    mix: NDArray[np.complex64]
    unmix: NDArray[np.complex64]
    snr: NDArray[np.float64]


def independent(noise: NDArray[Any], power: float) -> Antennas:
    """The paper's model: uncorrelated antennas of equal power."""
    return Antennas(*_diagonals(noise), power / noise)


def correlated(
    noise: NDArray[Any], power: float, projected: NDArray[np.complex64], strength: NDArray[Any]
) -> Antennas:
    """The eigenvectors of the channel's covariance over the antennas, as the input shows it.

    Args:
        noise: (rx,) noise variance.
        power: about E|h|^2.
        projected: (., ., rx) uncorrelated samples u.
        strength: (., .) their relative signal power g: E[u^H u] = g R + diag(noise).
    """
    root = np.sqrt(noise)
    snr = float(np.mean(power / noise))
    covariance, doubt = _covariance(projected.reshape(-1, len(noise)), strength.ravel(), snr, root)
    values, vectors = np.linalg.eigh(covariance)
    # A weak direction holds more than one slot shows, and too much power costs less than too little.
    values = np.maximum(values, np.minimum(_LIFT * np.maximum(values, doubt), values.mean()))
    floor = max(0.5 * doubt, 1e-6 * values[-1], 1e-12)
    mix, unmix = vectors / root[:, None], np.ascontiguousarray(vectors.conj().T) * root
    return Antennas(mix.astype(np.complex64), unmix.astype(np.complex64), values.clip(floor, 10 * MAX_SNR))


@kernel
def _diagonals(noise: NDArray[Any]) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    mix, unmix = (
        np.zeros((len(noise), len(noise)), np.complex64),
        np.zeros((len(noise), len(noise)), np.complex64),
    )
    for r, variance in enumerate(noise):
        mix[r, r], unmix[r, r] = variance**-0.5, variance**0.5
    return mix, unmix


@kernel
def _covariance(samples: NDArray[Any], strength: NDArray[Any], snr: float, root: NDArray[Any]) -> Any:
    """The whitened R, with each sample weighted as the likelihood asks, and its error from noise alone."""
    rx = samples.shape[1]
    weighted = np.empty((2, rx, len(samples)), np.float32)
    total = signal = squares = 0.0
    for n in range(len(samples)):
        amplitude = np.sqrt(strength[n] * snr) / (strength[n] * snr + 1)
        total, signal, squares = (
            total + amplitude**2,
            signal + amplitude**2 * strength[n],
            squares + amplitude**4,
        )
        for r in range(rx):
            weighted[0, r, n] = np.float32(amplitude) * samples[n, r].real
            weighted[1, r, n] = np.float32(amplitude) * samples[n, r].imag
    out, signal = np.empty((rx, rx), np.complex128), max(signal, 1e-300)
    for r in range(rx):
        for q in range(r + 1):
            re = im = np.float32(0)
            for n in range(len(samples)):
                re += weighted[0, r, n] * weighted[0, q, n] + weighted[1, r, n] * weighted[1, q, n]
                im += weighted[0, r, n] * weighted[1, q, n] - weighted[1, r, n] * weighted[0, q, n]
            out[r, q] = (complex(re, im) / (root[r] * root[q]) - total * (r == q)) / signal
            out[q, r] = np.conj(out[r, q])
    return out, np.sqrt(squares * rx) / signal


@kernel
def unmixed(coefficients: NDArray[np.complex64], unmix: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """(PRG, coefficient, mode * column, layer) to (mode, PRG, coefficient, rx * layer)."""
    count, size, columns, d = coefficients.shape
    rx = len(unmix)
    out = np.zeros((columns // rx, count, size, rx * d), np.complex64)
    for mode in range(columns // rx):
        for q in range(rx):
            for r in range(rx):
                factor = unmix[q, r]
                if factor != 0:
                    for layer in range(d):
                        for i in range(count):
                            for k in range(size):
                                out[mode, i, k, r * d + layer] += (
                                    factor * coefficients[i, k, mode * rx + q, layer]
                                )
    return out
