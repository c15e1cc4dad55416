"""A first set of cycle-consistent rotations: each PRG is aligned to its prediction from earlier ones.

A chain of pairwise poses loses track wherever the channel matrix is nearly singular at a border.
A Kalman filter over all earlier PRGs of a window bridges those places. The aligned PRGs are
z_i R_i = A_i w + noise, with A A^H = s U and a state w of covariance P. With L_i L_i^H = A_i P A_i^H + I,
R_i minimises the innovation e_i = L_i^-1 (z_i R_i - A_i w), and w then moves by P A_i^H L_i^-H e_i.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync import batch
from prgsync.sync.batch import Batch, Matrices
from prgsync.sync.jit import kernel
from prgsync.sync.model import Model
from prgsync.sync.polar import polar
from prgsync.sync.simd import LANES
from prgsync.sync.tiling import Index
from prgsync.sync.windows import Windows


def first_rotations(model: Model, windows: Windows) -> Batch:
    """Rotations from the strongest mode of z, filtered as if all its columns had the variance that the plan expects."""
    if windows.tracking is None:
        roots = windows.vectors * np.sqrt(windows.sites.snr.max() * windows.values[:, None])
        windows.tracking = _filters(roots.reshape(len(roots), windows.members.shape[1], windows.sites.size, -1))
    snr = model.scales[-model.antennas :] * model.sites.gain.max() ** 2
    z = model.z[:, :, -model.antennas :] * np.sqrt(snr / (snr + 4)).astype(np.float32)[:, None]
    rotations = np.zeros((len(z), model.layers, model.layers), np.complex64)
    _track(z, windows.members, windows.kind, *windows.tracking, model.group, rotations)
    return batch.pack(rotations)


@kernel
def _filters(roots: NDArray[np.complex128]) -> tuple[NDArray[np.complex64], ...]:
    """L_i^-1 A_i, L_i^-1 and the gain P_i A_i^H L_i^-H from A as (kind of window, member, coefficient, rank)."""
    kinds, width, size, rank = roots.shape
    predictors, whiteners = np.empty(roots.shape, np.complex64), np.empty((kinds, width, size, size), np.complex64)
    updates = np.empty((kinds, width, rank, size), np.complex64)
    for kind in range(kinds):
        doubt = np.eye(rank, dtype=np.complex128)
        for j in range(width):
            seen = np.dot(roots[kind, j], doubt)
            whitener = _inverse_root(np.dot(seen, np.conj(roots[kind, j]).T))
            seen = np.dot(whitener, seen)
            gain = np.conj(seen).T
            doubt -= np.dot(gain, seen)
            predictors[kind, j], whiteners[kind, j], updates[kind, j] = np.dot(whitener, roots[kind, j]), whitener, gain
    return predictors, whiteners, updates


@kernel
def _inverse_root(matrix: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """L^-1 for L L^H = matrix + I, by elimination. Pivots that rounding took below 1 are put back."""
    n = len(matrix)
    out = np.eye(n, dtype=np.complex128)
    for p in range(n):
        pivot = max(matrix[p, p].real, 0.0) + 1
        for i in range(p + 1, n):
            factor = matrix[i, p] / pivot
            for j in range(n):
                matrix[i, j] -= factor * matrix[p, j]
                out[i, j] -= factor * out[p, j]
        out[p] *= 1 / np.sqrt(pivot)
    return out


@kernel
def _track(
    z: NDArray[Any],
    members: Index,
    kinds: Index,
    predictors: NDArray[Any],
    whiteners: NDArray[Any],
    updates: NDArray[Any],
    group: int,
    rotations: Matrices,
) -> None:
    count, size, columns, d = z.shape
    known, coupling = np.zeros(count, np.bool_), np.zeros((1, d, d, 2 * LANES), np.float32)
    for window in range(len(members)):
        kind, state = kinds[window], np.zeros((predictors.shape[3], columns * d), np.complex64)
        for j, prg in enumerate(members[window]):
            own = np.dot(whiteners[kind, j], z[prg].reshape(size, -1)).reshape(-1, d)
            predicted = np.dot(predictors[kind, j], state).reshape(-1, d)
            if not known[prg]:
                for a in range(d):
                    for b in range(d):
                        total = np.complex64(0)
                        for row in range(len(own)):
                            total += np.conj(own[row, a]) * predicted[row, b]
                        coupling[0, a, b, :LANES], coupling[0, a, b, LANES:] = total.real, total.imag
                rotations[prg], known[prg] = batch.unpack(polar(coupling, group), 1)[0], True
            state += np.dot(updates[kind, j], (np.dot(own, rotations[prg]) - predicted).reshape(size, -1))
