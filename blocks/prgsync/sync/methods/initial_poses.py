"""A first set of cycle-consistent rotations: each PRG is aligned to its prediction from earlier ones.

A chain of pairwise poses loses track wherever the channel matrix is nearly singular at a border.
A Kalman filter over all earlier PRGs of a window bridges those places. The aligned PRGs are
z_i R_i = A_i w + noise, with A A^H = s U and a state w of covariance P. With L_i L_i^H = A_i P A_i^H + I,
R_i minimises the innovation e_i = L_i^-1 (z_i R_i - A_i w), and w then moves by P A_i^H L_i^-H e_i.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels import batch
from prgsync.sync.kernels.batch import Batch
from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.kernels.polar import polar
from prgsync.sync.kernels.simd import LANES, load, splat, store
from prgsync.sync.model.band_filter import Windows
from prgsync.sync.model.coefficients import Model
from prgsync.sync.model.tiling import Index


def first_rotations(model: Model, windows: Windows) -> Batch:
    """Rotations from the strongest mode of z, filtered for the variance that the plan expects."""
    if windows.tracking is None:
        roots = windows.vectors * np.sqrt(windows.sites.snr.max() * windows.values[:, None])
        roots = roots.reshape(len(roots), windows.members.shape[1], windows.sites.size, -1)
        windows.tracking = tuple(part.astype(np.complex64) for part in _filters(roots))
    snr = model.scales[-model.antennas :] * model.sites.gain.max() ** 2
    z = model.z[:, :, -model.antennas :] * np.sqrt(snr / (snr + 4)).astype(np.float32)[:, None]
    return _track(z, windows.members, windows.kind, windows.tracking, model.group)


@kernel
def _filters(roots: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], ...]:
    """L_i^-1, L_i^-1 A_i and L_i^-1 A_i P_i, from A as (kind of window, member, coefficient, rank)."""
    kinds, width, size, rank = roots.shape
    whiteners = np.zeros((kinds, width, size, size), np.complex128)
    predictors, gains = np.empty_like(roots), np.empty_like(roots)
    for kind in range(kinds):
        doubt = np.zeros((rank, rank), np.complex128)
        for k in range(rank):
            doubt[k, k] = 1
        for j in range(width):
            seen = np.dot(roots[kind, j], doubt)
            _inverse_root(np.dot(seen, _adjoint(roots[kind, j])), whiteners[kind, j])
            np.dot(whiteners[kind, j], roots[kind, j], predictors[kind, j])
            np.dot(whiteners[kind, j], seen, gains[kind, j])
            learned = np.dot(_adjoint(gains[kind, j]), gains[kind, j])
            for k in range(rank):
                for h in range(rank):
                    doubt[k, h] -= learned[k, h]
    return whiteners, predictors, gains


@helper
def _adjoint(matrix: NDArray[np.complex128]) -> NDArray[np.complex128]:
    out = np.empty((matrix.shape[1], len(matrix)), np.complex128)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j].conjugate()
    return out


@helper
def _inverse_root(matrix: NDArray[np.complex128], out: NDArray[np.complex128]) -> None:
    """Add L^-1 to `out`, where L L^H = matrix + I. Pivots that rounding took below 1 are put back."""
    n = len(matrix)
    for p in range(n):
        pivot = max(matrix[p, p].real, 0.0) + 1
        out[p, p] = 1
        for i in range(p + 1, n):
            factor = matrix[i, p] * (1 / pivot)
            for j in range(n):
                matrix[i, j] -= factor * matrix[p, j]
                out[i, j] -= factor * out[p, j]
        for j in range(n):
            out[p, j] *= 1 / np.sqrt(pivot)


@kernel
def _track(z: NDArray[Any], members: Index, kinds: Index, filters: Any, group: int) -> Batch:
    """The rotations. Within one PRG's step, the lanes hold the columns of z."""
    whiteners, predictors, gains = filters
    count, size, antennas, d = z.shape
    groups, rank = -(-antennas * d // LANES), gains.shape[3]
    known, rotations = np.zeros(count, np.bool_), np.zeros((count, d, d), np.complex64)
    own, turned = np.empty((size, antennas, d), np.complex64), batch.zeros(groups, size, 1)
    predicted, coupling = batch.empty(groups, size, 1), batch.empty(1, d, d)
    for window, kind in enumerate(kinds):
        state = batch.zeros(groups, rank, 1)
        for j, prg in enumerate(members[window]):
            np.dot(whiteners[kind, j], z[prg].reshape(size, -1), own.reshape(size, -1))
            for g in range(groups):
                for k in range(size):
                    total = splat(0)
                    for h in range(rank):
                        total += load(state, g, h, 0) * predictors[kind, j, k, h]
                    store(predicted, g, k, 0, total)
            if not known[prg]:
                _couple(own, predicted, coupling)
                pose, known[prg] = polar(coupling, group), True
                for a in range(d):
                    for b in range(d):
                        rotations[prg, a, b] = complex(pose[0, a, b, 0], pose[0, a, b, LANES])
            _rotate(own, rotations[prg], turned)
            for g in range(groups):
                for k in range(size):
                    innovation = load(turned, g, k, 0) - load(predicted, g, k, 0)
                    for h in range(rank):
                        store(
                            state,
                            g,
                            h,
                            0,
                            load(state, g, h, 0) + innovation * gains[kind, j, k, h].conjugate(),
                        )
    return batch.pack(rotations)


@helper
def _couple(own: NDArray[np.complex64], predicted: Batch, out: Batch) -> None:
    """own^H predicted, in every lane."""
    size, antennas, d = own.shape
    for a in range(d):
        for b in range(d):
            total = np.complex64(0)
            for r in range(antennas):
                g, lane = divmod(np.uint64(r * d + b), np.uint64(LANES))
                for k in range(size):
                    entry = complex(predicted[g, k, 0, lane], predicted[g, k, 0, lane + np.uint64(LANES)])
                    total += own[k, r, a].conjugate() * entry
            store(out, 0, a, b, splat(complex(total)))


@helper
def _rotate(own: NDArray[np.complex64], rotation: NDArray[np.complex64], out: Batch) -> None:
    """own @ rotation, with the columns in the lanes."""
    size, antennas, d = own.shape
    product = np.dot(own.reshape(-1, d), rotation).reshape(size, -1)
    for column in range(antennas * d):
        g, lane = column // LANES, column % LANES
        for k in range(size):
            out[g, k, 0, lane], out[g, k, 0, lane + LANES] = product[k, column].real, product[k, column].imag
