"""Compiled arithmetic on batches of small complex matrices, 16 at a time.

A batch of n matrices is a float32 array (ceil(n / 16), rows, columns, 32): matrix i lies in lane
i % 16 of block i // 16, real and imaginary parts apart (see `simd`). Unused lanes hold 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.kernels.simd import LANES, conj, lane_sum, load, splat, store

Index = NDArray[np.int64]
Batch = NDArray[np.float32]
Matrices = NDArray[np.complex64]


@helper
def empty(blocks: int, rows: int, columns: int) -> Batch:
    """An uninitialised batch that starts on a cache line."""
    size = blocks * rows * columns * 2 * LANES
    memory = np.empty(size + LANES, np.float32)
    start = -(np.int64(memory.ctypes.data) // 4) % LANES
    return memory[start : start + size].reshape(blocks, rows, columns, 2 * LANES)


@helper
def zeros(blocks: int, rows: int, columns: int) -> Batch:
    """A batch of zeros."""
    out = empty(blocks, rows, columns)
    for n in range(blocks):
        for i in range(rows):
            for j in range(columns):
                store(out, n, i, j, splat(0))
    return out


@kernel
def gather(matrices: Matrices, index: NDArray[np.int64]) -> Batch:
    """The batch of `matrices[index]`, from a contiguous complex64 array (n, rows, columns)."""
    _, rows, columns = matrices.shape
    out = zeros(-(-len(index) // LANES), rows, columns)
    source, target = matrices.reshape(len(matrices), -1), out.reshape(len(out), -1, 2 * LANES)
    for i in range(len(index)):
        block, lane, j = np.uint64(i // LANES), np.uint64(i % LANES), np.uint64(index[i])
        for e in range(rows * columns):
            target[block, e, lane] = source[j, e].real
            target[block, e, lane + np.uint64(LANES)] = source[j, e].imag
    return out


@helper
def scatter(batch: Batch, index: NDArray[np.int64], weight: NDArray[np.float32], out: Matrices) -> None:
    """out[index[i]] += weight[i] * (matrix i of the batch)."""
    source, target = batch.reshape(len(batch), -1, 2 * LANES), out.reshape(len(out), -1)
    for i in range(len(index)):
        block, lane, j, w = np.uint64(i // LANES), np.uint64(i % LANES), np.uint64(index[i]), weight[i]
        for e in range(target.shape[1]):
            target[j, e] += complex(w * source[block, e, lane], w * source[block, e, lane + np.uint64(LANES)])


@kernel
def pack(matrices: Matrices) -> Batch:
    """The batch of all of `matrices`."""
    return gather(matrices, np.arange(len(matrices)))


def column(values: NDArray[Any]) -> Batch:
    """The batch of column vectors that holds real `values` (n, ...)."""
    return pack(np.ascontiguousarray(values, np.complex64).reshape(len(values), -1, 1))


@kernel
def unpack(batch: Batch, count: int) -> Matrices:
    """The first `count` matrices of a batch: (count, rows, columns)."""
    out = np.empty((count, batch.shape[1], batch.shape[2]), np.complex64)
    source, target = batch.reshape(len(batch), -1, 2 * LANES), out.reshape(count, -1)
    for i in range(count):
        block, lane = np.uint64(i // LANES), np.uint64(i % LANES)
        for e in range(target.shape[1]):
            target[i, e] = complex(source[block, e, lane], source[block, e, lane + np.uint64(LANES)])
    return out


@helper
def regroup(batch: Batch, columns: int) -> Batch:
    """A view with each matrix reshaped, in row-major order, to that many columns."""
    return batch.reshape(len(batch), -1, columns, 2 * LANES)


@kernel
def times(a: Batch, b: Batch) -> Batch:
    """A B."""
    blocks, rows, inner, _ = a.shape
    columns = b.shape[2]
    out = empty(blocks, rows, columns)
    for n in range(blocks):
        for i in range(0, rows, 2):  # Two rows at once halve the loads; an odd last row is done twice.
            h = min(i + 1, rows - 1)
            for j in range(columns):
                upper = lower = splat(0)
                for k in range(inner):
                    right = load(b, n, k, j)
                    upper += load(a, n, i, k) * right
                    lower += load(a, n, h, k) * right
                store(out, n, i, j, upper)
                store(out, n, h, j, lower)
    return out


@kernel
def adjoint(a: Batch) -> Batch:
    """A^H."""
    out = empty(len(a), a.shape[2], a.shape[1])
    for n in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[2]):
                store(out, n, j, i, conj(load(a, n, i, j)))
    return out


@kernel
def adjoint_times(a: Batch, b: Batch) -> Batch:
    """A^H B."""
    blocks, inner, rows, _ = a.shape
    columns = b.shape[2]
    out = empty(blocks, rows, columns)
    for n in range(blocks):
        for i in range(0, rows, 2):
            h = min(i + 1, rows - 1)
            for j in range(columns):
                upper = lower = splat(0)
                for k in range(inner):
                    right = load(b, n, k, j)
                    upper += conj(load(a, n, k, i)) * right
                    lower += conj(load(a, n, k, h)) * right
                store(out, n, i, j, upper)
                store(out, n, h, j, lower)
    return out


@helper
def accumulate(total: Batch, term: Batch, weight: float) -> None:
    """total += weight * term."""
    for n in range(len(total)):
        for i in range(total.shape[1]):
            for j in range(total.shape[2]):
                store(total, n, i, j, load(total, n, i, j) + load(term, n, i, j) * weight)


@kernel
def identity(blocks: int, d: int) -> Batch:
    """The d x d identity in every lane."""
    out = zeros(blocks, d, d)
    for n in range(blocks):
        for i in range(d):
            store(out, n, i, i, splat(1))
    return out


@helper
def inner(a: Batch, b: Batch) -> float:
    """The sum over the batch of Re tr(A^H B)."""
    total = splat(0)
    for n in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(a.shape[2]):
                total += conj(load(a, n, i, j)) * load(b, n, i, j)
    return np.float64(lane_sum(total))
