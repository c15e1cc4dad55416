"""The solver for the poses of many PRGs: preconditioned L-BFGS on the group.

A step turns each rotation to polar(R_i (I + X_i)) with X_i skew-Hermitian. Updating one pose at a
time leaves errors that vary smoothly over the PRGs for hundreds of sweeps. The expected Hessian, a
weighted graph Laplacian, sees those errors, and with it as preconditioner a few steps suffice.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync import batch
from prgsync.sync.batch import Batch, Matrices, accumulate, adjoint, adjoint_times, times
from prgsync.sync.jit import kernel
from prgsync.sync.model import Model
from prgsync.sync.polar import UNITARY, polar, svd
from prgsync.sync.simd import LANES
from prgsync.sync.windows import Windows

_LEAST_SHARE = 0.03
_MEMORY = 8
_WEAK = 0.02
_LONGEST_STEP = 1.5


def descend(
    model: Model, windows: Windows, rotations: Batch, iterations: int, tolerance: float, error: float
) -> tuple[Batch, list[float]]:
    """Lower tr(Y^H K Y) for Y = z R. Returns the rotations, and the cost at the start and after each step.

    It stops when a step promises less than `tolerance` times the estimate's error. That is `error`,
    plus whatever part of the cost the model does not explain.
    """
    count, size, _, d = model.z.shape
    # Modes far weaker than the strongest say next to nothing about the poses.
    power = model.scales.reshape(-1, model.antennas).sum(axis=1)
    used = model.antennas * np.count_nonzero(power >= _WEAK * power[-1])
    scales, z = model.scales[-used:], batch.pack(np.ascontiguousarray(model.z[:, :, -used:]).reshape(count, -1, d))
    explained, overlap = windows.members.size * size * used * d, windows.members.size / count

    def evaluate(rotations: Batch) -> tuple[float, NDArray[np.float32]]:
        aligned = times(z, rotations)
        residual, cost = windows.residual(batch.unpack(aligned, count), scales)
        return cost, _gradient(aligned, residual, model.group)

    rotations, stretch = _principal_frame(z, rotations, model.group, _LEAST_SHARE)
    cost, gradient = evaluate(rotations)
    costs, history = [cost], np.empty((3, _MEMORY, gradient.size), np.float32)
    for n in range(iterations):
        step, slope = _direction(gradient, windows.newton_step(gradient * stretch), history, n)
        if -slope <= tolerance * (overlap * error + max(cost - explained, 0)):
            break
        for _ in range(4):
            trial = _turn(rotations, step, model.group)
            cost, gradient = evaluate(trial)
            if cost < costs[-1]:
                break
            shorter = min(max(slope / (2 * slope + costs[-1] - cost), 0.1), 0.5)
            step, slope = step * np.float32(shorter), slope * shorter
        else:
            break
        rotations, history[0, n % _MEMORY] = trial, step.ravel()
        costs.append(cost)
    return rotations, costs


@kernel
def _principal_frame(z: Batch, rotations: Batch, group: int, floor: float) -> tuple[Batch, NDArray[np.float32]]:
    """The same poses in the frame where Y^H Y = diag(g), and 2 / (g_a + g_b) for each real of the gradient.

    A turn between two weak directions of the channel costs little, so its step must be longer.
    """
    aligned, d = times(z, rotations), z.shape[2]
    grams, total = adjoint_times(aligned, aligned), batch.empty(len(z), d, d)
    for a in range(d):
        for b in range(d):
            total[:, a, b, :LANES], total[:, a, b, LANES:] = grams[:, a, b, :LANES].sum(), grams[:, a, b, LANES:].sum()
    _, values, frame = svd(total, group)
    share = np.abs(values[0, 0, :, 0]) + np.float32(1e-30)
    share = (share / share.mean() + floor) / (1 + floor)
    stretch = np.empty(2 * d * d, np.float32)
    for e in range(len(stretch)):
        stretch[e] = 2 / (share[e // 2 // d] + share[e // 2 % d])
    return times(rotations, frame), stretch


@kernel
def _gradient(aligned: Batch, residual: Matrices, group: int) -> NDArray[np.float32]:
    """The skew-Hermitian part of Y_i^H (K Y)_i, half the cost's gradient, as reals (PRG, 2 d^2)."""
    count, product = len(residual), adjoint_times(aligned, batch.pack(residual))
    accumulate(product, adjoint(product), -1.0)
    gradient = batch.unpack(product, count).reshape(count, -1).view(np.float32) * np.float32(0.5)
    if group != UNITARY:
        gradient[:, 1::2] = 0
    return gradient


@kernel
def _turn(rotations: Batch, step: NDArray[np.float32], group: int) -> Batch:
    d = rotations.shape[1]
    turned = times(rotations, batch.pack(step.view(np.complex64).reshape(-1, d, d)))
    accumulate(turned, rotations, 1.0)
    return polar(turned, group)


@kernel
def _dot(a: NDArray[np.float32], b: NDArray[np.float32]) -> float:
    total = np.float32(0)
    for e in range(len(a)):
        total += a[e] * b[e]
    return total


@kernel
def _add(total: NDArray[np.float32], term: NDArray[np.float32], weight: float) -> None:
    for e in range(len(total)):
        total[e] += np.float32(weight) * term[e]


@kernel
def _direction(gradient: NDArray[Any], scaled: NDArray[Any], history: NDArray[Any], n: int) -> tuple[Any, float]:
    """The L-BFGS step and its inner product with the gradient.

    `scaled` is the preconditioned gradient. `history` is a ring of the last steps, and of the changes
    of the gradient and of the preconditioned gradient that they brought. This call completes the
    changes of step n - 1 and opens those of step n.
    """
    steps, changes, scaled_changes = history[0], history[1], history[2]
    left, out = gradient.ravel().copy(), scaled.ravel().copy()
    if n:
        _add(changes[(n - 1) % _MEMORY], left, 1.0)
        _add(scaled_changes[(n - 1) % _MEMORY], out, 1.0)
    for e in range(len(out)):
        changes[n % _MEMORY, e], scaled_changes[n % _MEMORY, e] = -left[e], -out[e]
    weights, curvatures, size = np.zeros(_MEMORY), np.zeros(_MEMORY), 0.0
    for back in range(min(n, _MEMORY - 1)):
        h = (n - 1 - back) % _MEMORY
        curvatures[h] = _dot(steps[h], changes[h])
        if curvatures[h] > 0:
            size = size or curvatures[h] / _dot(changes[h], scaled_changes[h])
            weights[h] = _dot(steps[h], left) / curvatures[h]
            _add(left, changes[h], -weights[h])
            _add(out, scaled_changes[h], -weights[h])
    out *= np.float32(size or 1.0)
    for back in range(min(n, _MEMORY - 1) - 1, -1, -1):
        h = (n - 1 - back) % _MEMORY
        if curvatures[h] > 0:
            _add(out, steps[h], weights[h] - _dot(changes[h], out) / curvatures[h])
    longest = np.float32(0)
    for value in out:
        longest = max(longest, abs(value))
    out *= np.float32(-_LONGEST_STEP / max(longest, _LONGEST_STEP))
    return out.reshape(gradient.shape), _dot(out, gradient.ravel())
