"""The compiled inner loops of the simulated link. Importing this module loads numba."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import float32 as f32
from numpy import uint64 as u64
from numpy.typing import NDArray

from prgsync.sync.kernels.jit import kernel

_TILE = 2048  # channel entries handled at a time, so that they are still in the cache when they are applied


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
def fill_levels(out: NDArray[f32], draws: NDArray[np.uint8], count: int, step: f32) -> None:
    """`count` evenly spaced amplitudes around 0, chosen by the low bits of each draw."""
    mask, middle = np.uint8(count - 1), f32((count - 1) / 2)
    for i in range(len(out)):
        out[i] = f32(f32(np.int32(draws[i] & mask)) - middle) * step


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
def unfold(rows: NDArray[f32]) -> None:
    """Replace row k of each (count, row, column) and its mirror image m by (m - k, m + k), in place."""
    count, size, columns = rows.shape
    for n in range(count):
        for k in range(size // 2):
            mirror = u64(size - 1 - k)
            for i in range(columns):
                odd, even = rows[n, k, i], rows[n, mirror, i]
                rows[n, k, i], rows[n, mirror, i] = even - odd, even + odd


@kernel
def _mix(weights: NDArray[f32], rows: NDArray[f32], start: int, out: NDArray[f32]) -> None:
    """out = weights @ rows[:, start : start + len(out)], four rows at a time; `weights` is padded with 0."""
    last = len(rows) - 1
    for n in range(0, len(rows), 4):
        a, b = rows[n, start:], rows[min(n + 1, last), start:]
        c, d = rows[min(n + 2, last), start:], rows[min(n + 3, last), start:]
        wa, wb, wc, wd = weights[n], weights[n + 1], weights[n + 2], weights[n + 3]
        if n:
            for i in range(len(out)):
                out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
        else:
            for i in range(len(out)):
                out[i] = wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


_intrinsic: Any = intrinsic(prefer_literal=True)


@_intrinsic
def _add_product(_: Any, h: Any, x: Any, y: Any, cell: Any, rx: Any, layers: Any) -> Any:
    """y[cell] += h[cell] @ x[cell] in vector registers, for constant `rx` and `layers`."""
    if not isinstance(rx, types.IntegerLiteral) or not isinstance(layers, types.IntegerLiteral):
        return None
    rows, columns = rx.literal_value, layers.literal_value

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(argument: int, entries: int) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
            first = builder.gep(data, [builder.mul(values[3], values[3].type(entries))])
            return builder.bitcast(first, ir.VectorType(ir.FloatType(), 2 * entries).as_pointer())

        def pick(vector: Any, lanes: Any) -> Any:
            mask = ir.VectorType(ir.IntType(32), lanes.size)(lanes.ravel().tolist())
            return builder.shuffle_vector(vector, vector, mask)

        lane = np.arange(2 * rows * columns).reshape(rows, columns, 2)  # the last axis is (real, imaginary)
        real_of_x = lane % (2 * columns) // 2 * 2
        matrix, vector = (builder.load(address(*a), align=4) for a in ((0, rows * columns), (1, columns)))
        times_j = builder.fmul(pick(matrix, lane[..., ::-1]), matrix.type([-1.0, 1.0] * (rows * columns)))
        products = builder.fadd(
            builder.fmul(matrix, pick(vector, real_of_x)), builder.fmul(times_j, pick(vector, real_of_x + 1))
        )
        total = builder.load(address(2, rows), align=4)
        for column in range(columns):
            total = builder.fadd(total, pick(products, lane[:, column]))
        builder.store(total, address(2, rows), align=4)

    return types.void(h, x, y, types.intp, rx, layers), lower


@kernel
def _add_products(h: NDArray[Any], x: NDArray[Any], y: NDArray[Any]) -> None:
    """y += h @ x for contiguous complex64 h (cell, rx, layer), x (cell, layer) and y (cell, rx)."""
    cells, rx, layers = h.shape
    for cell in range(cells):
        if rx == 4 and layers == 4:
            _add_product(h, x, y, cell, 4, 4)
        elif rx == 4 and layers == 2:
            _add_product(h, x, y, cell, 4, 2)
        elif rx == 2 and layers == 2:
            _add_product(h, x, y, cell, 2, 2)
        else:
            for r in range(rx):
                total = y[cell, r]
                for layer in range(layers):
                    total += h[cell, r, layer] * x[cell, layer]
                y[cell, r] = total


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
    rows = snapshots.reshape(len(snapshots), -1).view(f32)
    floats, entries = truth.reshape(symbols, -1).view(f32), rx * layers
    step = max(1, _TILE // entries)
    for start in range(0, subcarriers, step):
        stop = start + step
        for t in range(symbols):
            tile = floats[t, 2 * start * entries : 2 * stop * entries]
            _mix(padded[t], rows, 2 * start * entries, tile)
            if rotation[t] != 1:
                cos, sin = rotation[t].real, rotation[t].imag
                for i in range(len(tile) // 2):
                    real, imag = tile[2 * i], tile[2 * i + 1]
                    tile[2 * i], tile[2 * i + 1] = real * cos - imag * sin, real * sin + imag * cos
            _add_products(truth[t, start:stop], sent[t, start:stop], received[t, start:stop])
