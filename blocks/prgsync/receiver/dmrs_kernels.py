"""The compiled steps between a slot and its PRGs' coefficients. `sounding` gives their equations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels import batch
from prgsync.sync.kernels.batch import Batch
from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.kernels.simd import LANES, load, splat, store, store_past_cache, where_positive
from prgsync.sync.model.tiling import Index

_CHUNK = 8  # Vectors of each mode that are expanded to all symbols at a time.


@kernel
def descramble(samples: NDArray[np.complex64], factors: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """samples (pilot, rx) times factors (pilot,)."""
    out = np.empty(samples.shape, np.complex64)
    for n in range(len(samples)):
        for r in range(samples.shape[1]):
            out[n, r] = samples[n, r] * factors[n]
    return out


@kernel
def project(pilots: NDArray[np.complex64], index: Index, forward: NDArray[Any], kinds: Index) -> Batch:
    """u = E^H y as (eigenvalue, rx), where row j of PRG i's y is `pilots[index[i, j]]`."""
    y = batch.zeros(-(-len(index) // LANES), index.shape[1], pilots.shape[1])
    for i in range(len(index)):
        block, lane = np.uint64(i // LANES), np.uint64(i % LANES)
        for j in range(index.shape[1]):
            row = np.uint64(index[i, j])
            for r in range(pilots.shape[1]):
                y[block, j, r, lane] = pilots[row, r].real
                y[block, j, r, lane + np.uint64(LANES)] = pilots[row, r].imag
    return _by_kind(forward, kinds, y)


@kernel
def reduce(
    u: Batch, power: Batch, snr: NDArray[Any], share: Batch, back: NDArray[Any], strength: Batch, kinds: Index
) -> NDArray[np.complex64]:
    """z = (s g^2 + 1) back u / (s l + 1), with s = snr * share, l = `power` and g^2 = `strength`.

    `strength` is (coefficient * mode, 1), and z is (PRG, coefficient * mode * rx, layer). Overwrites u.
    """
    for n in range(len(u)):
        for j in range(u.shape[1]):
            signal = load(power, n, j, 0) * load(share, n, 0, 0)
            for r in range(len(snr)):
                store(u, n, j, r, load(u, n, j, r) * (1.0 / (signal * snr[r] + 1.0)))
    matched = _by_kind(back, kinds, u)
    d = matched.shape[1] // strength.shape[1]
    z = batch.empty(len(u), strength.shape[1] * len(snr), d)
    for n in range(len(u)):
        for k in range(strength.shape[1]):
            signal = load(strength, n, k, 0) * load(share, n, 0, 0)
            for r in range(len(snr)):
                for layer in range(d):
                    entry = load(matched, n, k * d + layer, r) * (signal * snr[r] + 1.0)
                    store(z, n, k * len(snr) + r, layer, entry)
    return batch.unpack(z, len(kinds))


@helper
def _by_kind(matrices: NDArray[np.complex64], kinds: Index, x: Batch) -> Batch:
    """Each PRG's x times the block-diagonal matrix of its kind, given as (kind, block, row, column)."""
    _, groups, rows, inner = matrices.shape
    out, chosen = batch.zeros(len(x), groups * rows, x.shape[2]), batch.zeros(1, 1, 1)
    for n in range(len(x)):
        own = kinds[n * LANES : (n + 1) * LANES]
        for first, kind in enumerate(own):
            if first and kind == own[first - 1]:
                continue
            for lane in range(LANES):
                chosen[0, 0, 0, lane] = lane < len(own) and own[lane] == kind
            for g in range(groups):
                for i in range(0, rows, 2):
                    h = np.uint64(min(i + 1, rows - 1))
                    start, stop = 0, inner  # A port's row is 0 outside its own CDM group.
                    while start < stop and matrices[kind, g, i, start] == 0 == matrices[kind, g, h, start]:
                        start += 1
                    while (
                        start < stop and matrices[kind, g, i, stop - 1] == 0 == matrices[kind, g, h, stop - 1]
                    ):
                        stop -= 1
                    for c in range(x.shape[2]):
                        upper = lower = splat(0)
                        for j in range(np.uint64(start), np.uint64(stop)):
                            entry = load(x, n, g * inner + np.int64(j), c)
                            upper += entry * matrices[kind, g, i, j]
                            lower += entry * matrices[kind, g, h, j]
                        for row, total in ((g * rows + i, upper), (g * rows + np.int64(h), lower)):
                            store(
                                out,
                                n,
                                row,
                                c,
                                where_positive(load(chosen, 0, 0, 0), total, load(out, n, row, c)),
                            )
    return out


@kernel
def synthesize(basis: NDArray[np.complex64], kinds: Index, coefficients: Batch) -> Batch:
    """`Sites.synthesize` for (mode, PRG * coefficient, vector) whose lanes hold plain runs of reals."""
    (count, _, vectors, _), (_, cells, size) = coefficients.shape, basis.shape
    out, turned = batch.empty(count, len(kinds) * cells, vectors), batch.empty(1, size, vectors)
    flat, source = turned.reshape(-1), coefficients.reshape(count, len(kinds), -1)
    for a in range(count):
        for i, kind in enumerate(kinds):
            for e in range(len(flat) // 2):
                flat[2 * e], flat[2 * e + 1] = -source[a, i, 2 * e + 1], source[a, i, 2 * e]
            for v in range(vectors):
                for k in range(0, cells, 2):
                    upper = lower = splat(0)
                    for j in range(size):
                        x, ix = load(coefficients, a, i * size + j, v), load(turned, 0, j, v)
                        upper += x * basis[kind, k, j].real + ix * basis[kind, k, j].imag
                        lower += x * basis[kind, k + 1, j].real + ix * basis[kind, k + 1, j].imag
                    store(out, a, i * cells + k, v, upper)
                    store(out, a, i * cells + k + 1, v, lower)
    return out


@kernel
def combine(basis: NDArray[np.complex64], modes: NDArray[np.float32], first: int, vectors: int) -> Batch:
    """basis @ modes, for complex rows seen as reals, over `vectors` times 32 of them from `first`.

    The lanes hold plain runs of reals here. The large result is written once, and past the cache.
    """
    count, width = len(modes), 2 * LANES
    out, parts = batch.empty(1, len(basis), vectors), batch.empty(2, count, _CHUNK)
    flat, large = parts.reshape(2, count, -1), out.size > 2**19
    for start in range(0, vectors, _CHUNK):
        size = min(_CHUNK, vectors - start)
        for a in range(count):
            source, same, turned = modes[a, first + start * width :], flat[0, a], flat[1, a]
            for e in range(size * LANES):
                same[2 * e], same[2 * e + 1] = source[2 * e], source[2 * e + 1]
                turned[2 * e], turned[2 * e + 1] = -source[2 * e + 1], source[2 * e]
        for v in range(size):
            x, ix = load(parts, 0, 0, v), load(parts, 1, 0, v)
            y, iy = load(parts, 0, count - 1, v), load(parts, 1, count - 1, v)
            for t in range(len(basis)):
                p, q = basis[t, 0], basis[t, count - 1] * np.float32(count > 1)
                total = x * p.real + ix * p.imag + y * q.real + iy * q.imag
                for a in range(1, count - 1):
                    total += load(parts, 0, a, v) * basis[t, a].real + load(parts, 1, a, v) * basis[t, a].imag
                if large:
                    store_past_cache(out, 0, t, start + v, total)
                else:
                    store(out, 0, t, start + v, total)
    return out
