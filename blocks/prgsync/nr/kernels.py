"""The compiled inner loops of the simulated link. Importing this module loads numba."""

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64
from numpy.typing import NDArray

from prgsync.sync.jit import kernel

_TILE = 32  # subcarriers handled at a time, so that the channel is still in the cache when it is applied


@kernel
def _phasor(turns: Any) -> tuple[Any, Any]:
    """cos and sin of 2 pi turns to single precision. Unlike the C library's, this vectorises."""
    halves = np.rint(f32(2) * turns)
    x = f32(np.pi) * (f32(2) * turns - halves)
    cos, sin = f32(1), f32(1)
    for n in range(12, 0, -2):
        cos = f32(1) - cos * (x * x * f32(1 / (n * (n - 1))))
        sin = f32(1) - sin * (x * x * f32(1 / (n * (n + 1))))
    sign = f32(1) - f32(2) * f32(np.int32(halves) & np.int32(1))
    return sign * cos, sign * sin * x


@kernel
def _log(x: Any) -> Any:
    """log x to single precision, as e log 2 + 2 artanh((m - 1) / (m + 1)) for x = m 2^e with m near 1."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # the constant is the bits of sqrt(1/2)
    mantissa = np.int32(bits - (exponent << 23)).view(f32)
    z = (mantissa - f32(1)) / (mantissa + f32(1))
    series = f32(0)
    for n in range(9, 0, -2):
        series = f32(2 / n) + series * z * z
    return f32(exponent) * f32(np.log(2)) + z * series


@kernel
def fill_noise(out: NDArray[f32], start: u64, deviation: f32) -> None:
    """Circular Gaussian noise as (real, imaginary) pairs, by the Box-Muller transform.

    Each pair takes one output of the SplitMix64 generator, counting from `start`.
    """
    for i in range(len(out) // 2):
        z = (start + u64(i)) * u64(0x9E3779B97F4A7C15)
        z = (z ^ z >> u64(30)) * u64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> u64(27)) * u64(0x94D049BB133111EB)
        z ^= z >> u64(31)
        uniform = (f32(np.int32(z >> u64(33))) + f32(0.5)) * f32(2.0**-31)
        radius = deviation * np.sqrt(abs(_log(uniform)))
        cos, sin = _phasor(f32(np.int32(z)) * f32(2.0**-32))
        out[2 * i], out[2 * i + 1] = radius * cos, radius * sin


@kernel
def orthonormalize(matrices: NDArray[Any]) -> None:
    """Gram-Schmidt on the columns of each matrix (count, rows, columns), in place."""
    count, rows, columns = matrices.shape
    for m in range(count):
        for j in range(columns):
            for i in range(j):
                overlap = 0 * matrices[m, 0, 0]
                for r in range(rows):
                    overlap += np.conj(matrices[m, r, i]) * matrices[m, r, j]
                for r in range(rows):
                    matrices[m, r, j] -= overlap * matrices[m, r, i]
            energy = 0.0
            for r in range(rows):
                energy += matrices[m, r, j].real ** 2 + matrices[m, r, j].imag ** 2
            for r in range(rows):
                matrices[m, r, j] *= 1 / np.sqrt(energy)


@kernel
def sum_sinusoids(
    phases: NDArray[np.float64], shifts_hz: NDArray[np.float64], times_s: NDArray[np.float64]
) -> NDArray[np.complex64]:
    """The sum over n of exp(2j pi (phases[i, n] + shifts_hz[i, n] times_s[t])): (t, i)."""
    count, sinusoids = phases.shape
    sums = np.empty((len(times_s), count), np.complex64)
    for t, time_s in enumerate(times_s):
        for i in range(count):
            real, imag = f32(0), f32(0)
            for n in range(sinusoids):
                turns = phases[i, n] + shifts_hz[i, n] * time_s
                cos, sin = _phasor(f32(turns - np.rint(turns)))
                real += cos
                imag += sin
            sums[t, i] = complex(real, imag)
    return sums


@kernel
def _mix(weights: NDArray[f32], rows: NDArray[f32], start: int, out: NDArray[f32]) -> None:
    """out = weights @ rows[:, start : start + len(out)], four rows at a time; `weights` is padded to fit."""
    last = len(rows) - 1
    for n in range(0, len(rows), 4):
        a, b, c, d = n, min(n + 1, last), min(n + 2, last), min(n + 3, last)
        wa, wb, wc, wd = weights[n], weights[n + 1], weights[n + 2], weights[n + 3]
        for i in range(len(out)):
            j = u64(start + i)
            value = wa * rows[a, j] + wb * rows[b, j] + wc * rows[c, j] + wd * rows[d, j]
            out[i] = out[i] + value if n else value


@kernel
def propagate(
    weights: NDArray[f32],
    snapshots: NDArray[np.complex64],
    rotation: NDArray[np.complex64],
    sent: NDArray[np.complex64],
    received: NDArray[np.complex64],
    truth: NDArray[np.complex64],
) -> None:
    """Write truth[t] = rotation[t] sum_n weights[t, n] snapshots[n], and add truth @ sent to `received`."""
    symbols, subcarriers, rx, layers = truth.shape
    padded = np.zeros((symbols, len(snapshots) + 3), f32)
    for t in range(symbols):
        for n in range(len(snapshots)):
            padded[t, n] = weights[t, n]
    rows, flat = snapshots.reshape(len(snapshots), -1).view(f32), truth.reshape(symbols, -1)
    floats, cell = flat.view(f32), rx * layers
    for start in range(0, subcarriers, _TILE):
        stop = min(start + _TILE, subcarriers)
        for t in range(symbols):
            _mix(padded[t], rows, 2 * cell * start, floats[t, 2 * cell * start : 2 * cell * stop])
            if rotation[t] != 1:
                for i in range(cell * start, cell * stop):
                    flat[t, u64(i)] *= rotation[t]
            for k in range(u64(start), u64(stop)):
                for r in range(rx):
                    total = received[t, k, r]
                    for layer in range(layers):
                        total += truth[t, k, r, layer] * sent[t, k, layer]
                    received[t, k, r] = total


@kernel
def equalize_cells(
    received: NDArray[Any], channel: NDArray[Any], variance: float, symbols: NDArray[Any]
) -> float:
    """Write the unbiased LMMSE `symbols` (cell, layer), and return the sum of their error variances.

    A layer that the channel does not carry comes out as 0, and counts as an error of 1.
    """
    cells, rx, layers = channel.shape
    inverse, matched = np.empty((layers, layers), np.complex128), np.empty(layers, np.complex128)
    total = 0.0
    for cell in range(cells):
        power = 0.0
        for i in range(layers):
            value = 0j
            for r in range(rx):
                value += np.conj(np.complex128(channel[cell, r, i])) * received[cell, r]
            matched[i] = value
            for j in range(i + 1):
                value = 0j
                for r in range(rx):
                    value += np.conj(np.complex128(channel[cell, r, i])) * channel[cell, r, j]
                inverse[i, j], inverse[j, i] = value, np.conj(value)
            power += inverse[i, i].real
        load = max(variance, 1e-12 * power, 1e-150)  # so that a singular channel without noise has an inverse
        for i in range(layers):
            inverse[i, i] += load
        for i in range(layers):  # Gauss-Jordan in place; a positive definite matrix needs no pivoting
            pivot, inverse[i, i] = 1 / inverse[i, i].real, 1
            for j in range(layers):
                inverse[i, j] *= pivot
            for other in range(layers):
                if other != i:
                    factor, inverse[other, i] = inverse[other, i], 0
                    for j in range(layers):
                        inverse[other, j] -= factor * inverse[i, j]
        for i in range(layers):
            value, error = 0j, load * inverse[i, i].real
            for j in range(layers):
                value += inverse[i, j] * matched[j]
            carried = error < 1 - 1e-14
            symbols[cell, i] = value * (1 / (1 - error)) if carried else 0j
            total += error / (1 - error) if carried else 1.0
    return total
