"""The receive antennas, mixed into columns that are independent and have unit noise."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels import batch
from prgsync.sync.kernels.batch import Batch
from prgsync.sync.kernels.jit import kernel
from prgsync.sync.kernels.simd import conj, lane_sum, load, real, splat, store
from prgsync.sync.prior import MAX_SNR

_LIFT = 8


@dataclass
class Antennas:
    """columns = samples @ mix, and samples = columns @ unmix. `snr` is each column's channel power."""

    mix: NDArray[np.complex64]
    unmix: NDArray[np.complex64]
    snr: NDArray[np.float64]


def independent(noise: NDArray[Any], power: float) -> Antennas:
    """The paper's model: uncorrelated antennas of equal power."""
    return Antennas(*_mixing(noise, _identity(len(noise))), power / noise)


@cache
def _identity(size: int) -> NDArray[np.complex128]:
    return np.eye(size, dtype=complex)


def correlated(noise: NDArray[Any], power: float, projected: Batch, strength: Batch) -> Antennas:
    """The eigenvectors of the channel's covariance R over the antennas, as the input shows it.

    Args:
        noise: (rx,) noise variance.
        power: about E|h|^2.
        projected: (., rx) uncorrelated samples u.
        strength: (., 1) their relative signal power g: E[u^H u] = g R + diag(noise).
    """
    covariance, doubt, expected = _covariance(projected, strength, noise, power)
    values, vectors = np.linalg.eigh(covariance)
    return Antennas(*_mixing(noise, vectors), _lifted(values, doubt, expected))


@kernel
def _mixing(
    noise: NDArray[Any], vectors: NDArray[Any]
) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    mix, unmix = np.empty(vectors.shape, np.complex64), np.empty(vectors.shape, np.complex64)
    for r, variance in enumerate(noise):
        for q in range(len(noise)):
            mix[r, q], unmix[q, r] = vectors[r, q] * variance**-0.5, vectors[r, q].conjugate() * variance**0.5
    return mix, unmix


@kernel
def _lifted(values: NDArray[Any], doubt: float, expected: float) -> NDArray[np.float64]:
    """The powers to assume, from the eigenvalues, their error, and the power that the prior expects.

    Other paths come from other directions than the strongest, so the powers are drawn towards their
    mean: a weak one by a lot, as too much power costs less than too little.
    """
    out, mean = np.empty(len(values)), 0.0
    for value in values:
        mean += value / len(values)
    belief = 1.0 if values[-1] > 7 * doubt else 1 / (1 + (2 * doubt / expected) ** 2)
    mean = max(expected + belief * (mean - expected), 1e-12)
    for q, value in enumerate(values):
        value = expected + belief * (value - expected)
        out[q] = min(max(value / 4, min(_LIFT * max(value, doubt, 1e-7 * values[-1]), mean)), 10 * MAX_SNR)
    return out


@kernel
def _covariance(u: Batch, strength: Batch, noise: NDArray[Any], power: float) -> Any:
    """The whitened R, weighted as the likelihood asks; its error from noise; and its expected power."""
    rx, snr = len(noise), 1e-9
    for variance in noise:
        snr += power / (variance * rx)
    weights = batch.empty(len(u), u.shape[1], 1)
    total = signal = squares = splat(0)
    for n in range(len(u)):
        for j in range(u.shape[1]):
            g = load(strength, n, j, 0)
            kept = 1.0 / (g * snr + 1.0)
            weight = g * snr * kept * kept * max(snr, 1 / snr)  # The last factor keeps it in range.
            total, signal, squares = total + weight, signal + weight * g, squares + weight * weight
            store(weights, n, j, 0, weight)
    out, scale = np.empty((rx, rx), np.complex128), 1 / max(lane_sum(signal), 1e-30)
    for r in range(rx):
        for q in range(r + 1):
            product = splat(0)
            for n in range(len(u)):
                for j in range(u.shape[1]):
                    product += conj(load(u, n, j, r)) * load(u, n, j, q) * real(load(weights, n, j, 0))
            entry = complex(lane_sum(product), lane_sum(product * -1j)) * (noise[r] * noise[q]) ** -0.5
            out[r, q] = (entry - lane_sum(total) * (r == q)) * scale
            out[q, r] = out[r, q].conjugate()
    return out, np.sqrt(lane_sum(squares) * rx) * scale, snr


@kernel
def mixed(samples: Batch, mix: NDArray[np.complex64]) -> Batch:
    """samples @ mix."""
    out = batch.empty(len(samples), samples.shape[1], len(mix))
    for n in range(len(samples)):
        for j in range(samples.shape[1]):
            for q in range(len(mix)):
                total = splat(0)
                for r in range(len(mix)):
                    total += load(samples, n, j, r) * mix[r, q]
                store(out, n, j, q, total)
    return out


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
