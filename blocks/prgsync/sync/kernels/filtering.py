"""The compiled filter of the windows: outer diag(gain) Q^H Y, window by window.

Here the 16 lanes hold the columns of Y, not PRGs, so that an entry of Q serves them all at once.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels.batch import Batch, Index, empty, zeros
from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.kernels.simd import LANES, abs2, lane_sum, load, splat, store

STRIP = 4  # Eigenvectors that one pass over Y serves. The rank is padded to a multiple of this.


@kernel
def apply_filter(
    aligned: Batch,
    scales: NDArray[Any],
    members: Index,
    kinds: Index,
    weights: NDArray[np.float32],
    values: NDArray[Any],
    analysis: NDArray[np.complex64],
    outer: NDArray[np.complex64],
    residual: bool,
) -> tuple[Batch, float]:
    """Y - Q diag(s l / (s l + 1)) Q^H Y and the cost tr(Y^H K Y), or else outer diag(s / (s l + 1)) Q^H Y.

    Args:
        aligned: Y as (coefficient * column, layer) for each PRG.
        scales: s, for each column.
        members, kinds, weights, values: as in `Patches`. The windows' results are added with `weights`.
        analysis: conj(Q) as (kind, strip, member * coefficient, STRIP).
        outer: Q or S as (kind, member * coefficient, rank).
    """
    d, count, rank = aligned.shape[2], members[-1, -1] + 1, outer.shape[2]
    size, columns = aligned.shape[1] // len(scales), len(scales) * d
    y = empty(-(-columns // LANES), count, size)
    _transpose(aligned, y, columns, True)
    out, variances = zeros(len(y), count, size), zeros(len(y), 1, 1)
    for column in range(columns):
        variances[column // LANES, 0, 0, column % LANES] = scales[column // d]
    projected, smooth, cost = empty(1, rank, 1), empty(1, outer.shape[1], 1), 0.0
    for group in range(len(y)):
        for window, kind in enumerate(kinds):
            _project(analysis[kind], y, group, members[window], projected)
            scale, energy = load(variances, group, 0, 0), splat(0)
            for k in range(rank):
                kept, part = 1.0 / (scale * values[kind, k] + 1.0), load(projected, 0, k, 0)
                passed = scale * values[kind, k] * kept
                energy += abs2(part) * kept * passed  # K = K^2 + (K - K^2) subtracts no large sums.
                store(projected, 0, k, 0, part * (passed if residual else scale * kept))
            _synthesize(outer[kind], projected, smooth)
            for j, prg in enumerate(members[window]):
                for a in range(size):
                    part = load(smooth, 0, j * size + a, 0)
                    part = load(y, group, prg, a) - part if residual else part
                    energy += abs2(part)
                    store(out, group, prg, a, load(out, group, prg, a) + part * weights[window, j])
            cost += lane_sum(energy)
    result = empty(len(aligned), aligned.shape[1], d)
    _transpose(result, out, columns, False)
    return result, cost


@helper
def _transpose(by_prg: Batch, by_column: Batch, columns: int, forward: bool) -> None:
    """Copy between lanes of PRGs and lanes of columns, and clear the target's unused lanes."""
    count, size = by_column.shape[1:3]
    target = by_column if forward else by_prg
    if (columns if forward else count) % LANES:
        for i in range(target.shape[1]):
            for j in range(target.shape[2]):
                store(target, len(target) - 1, i, j, splat(0))
    prgs, cols, u = by_prg.reshape(-1), by_column.reshape(-1), np.uint64
    for group in range(len(by_column)):
        for prg in range(count):
            for a in range(size):
                p = u(((prg // LANES * size + a) * columns + group * LANES) * 2 * LANES + prg % LANES)
                c = u(((group * count + prg) * size + a) * 2 * LANES)
                for _ in range(min(LANES, columns - group * LANES)):
                    if forward:
                        cols[c], cols[c + u(LANES)] = prgs[p], prgs[p + u(LANES)]
                    else:
                        prgs[p], prgs[p + u(LANES)] = cols[c], cols[c + u(LANES)]
                    p, c = p + u(2 * LANES), c + u(1)


@helper
def _project(analysis: NDArray[np.complex64], y: Batch, group: int, members: Index, out: Batch) -> None:
    for strip in range(len(analysis)):
        t0 = t1 = t2 = t3 = splat(0)
        row = np.uint64(0)
        for prg in members:
            for a in range(y.shape[2]):
                x = load(y, group, prg, a)
                t0 += x * analysis[strip, row, 0]
                t1 += x * analysis[strip, row, 1]
                t2 += x * analysis[strip, row, 2]
                t3 += x * analysis[strip, row, 3]
                row += np.uint64(1)
        for k, total in enumerate((t0, t1, t2, t3)):
            store(out, 0, STRIP * strip + k, 0, total)


@helper
def _synthesize(outer: NDArray[np.complex64], projected: Batch, out: Batch) -> None:
    last = len(outer) - 1
    for first in range(0, len(outer), 3):  # Three rows at once; at the end some are done twice.
        second, third = np.uint64(min(first + 1, last)), np.uint64(min(first + 2, last))
        t0 = t1 = t2 = splat(0)
        for k in range(outer.shape[1]):
            x = load(projected, 0, k, 0)
            t0 += x * outer[first, k]
            t1 += x * outer[second, k]
            t2 += x * outer[third, k]
        store(out, 0, first, 0, t0)
        store(out, 0, second, 0, t1)
        store(out, 0, third, 0, t2)
