"""The solver for the poses of many PRGs: preconditioned L-BFGS on the group.

A step turns each rotation to polar(R_i (I + X_i)) with X_i skew-Hermitian. Updating one pose at a
time leaves errors that vary smoothly over the PRGs for hundreds of sweeps. The expected Hessian, a
weighted graph Laplacian, sees those errors, and with it as preconditioner a few steps suffice.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync import batch
from prgsync.sync.batch import Batch, accumulate, adjoint, adjoint_times, times
from prgsync.sync.jit import kernel
from prgsync.sync.polar import UNITARY, polar
from prgsync.sync.windows import Filter

_MEMORY = 6
_LONGEST_STEP = 1.5


def descend(
    z: Batch, rotations: Batch, smoother: Filter, group: int, iterations: int, least_gain: float
) -> tuple[Batch, list[float]]:
    """Lower tr(Y^H K Y) for Y = z R. Returns the rotations and the cost at the start and after each step."""
    count, precondition = smoother.windows.sites.tiling.count, smoother.windows.newton_step

    def evaluate(rotations: Batch) -> tuple[float, NDArray[np.float32]]:
        aligned = times(z, rotations)
        residual, cost = smoother.residual(batch.unpack(aligned, count))
        return cost, _gradient(aligned, batch.pack(residual), count, group)

    cost, gradient = evaluate(rotations)
    costs, history = [cost], np.zeros((3, _MEMORY, gradient.size), np.float32)
    scaled = precondition(gradient)
    for n in range(iterations):
        step, slope = _direction(gradient, scaled, history, n)
        if -slope <= least_gain:
            break
        for _ in range(4):
            trial = _turn(rotations, step, group)
            cost, new_gradient = evaluate(trial)
            if cost < costs[-1]:
                break
            shorter = min(max(slope / (2 * slope + costs[-1] - cost), 0.1), 0.5)
            step, slope = step * np.float32(shorter), slope * shorter
        else:
            break
        new_scaled = precondition(new_gradient)
        history[:, n % _MEMORY] = step.ravel(), (new_gradient - gradient).ravel(), (new_scaled - scaled).ravel()
        rotations, gradient, scaled = trial, new_gradient, new_scaled
        costs.append(cost)
    return rotations, costs


@kernel
def _gradient(aligned: Batch, residual: Batch, count: int, group: int) -> NDArray[np.float32]:
    """The skew-Hermitian part of Y_i^H (K Y)_i, half the cost's gradient, as reals (PRG, 2 d^2)."""
    product = adjoint_times(aligned, residual)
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

    `scaled` is the preconditioned gradient. `history` holds the last steps, and the changes of the
    gradient and of the preconditioned gradient that they brought.
    """
    steps, changes, scaled_changes = history[0], history[1], history[2]
    left, out = gradient.ravel().copy(), scaled.ravel().copy()
    weights, curvatures, size = np.zeros(_MEMORY), np.zeros(_MEMORY), 0.0
    for back in range(min(n, _MEMORY)):
        h = (n - 1 - back) % _MEMORY
        curvatures[h] = _dot(steps[h], changes[h])
        if curvatures[h] > 0:
            size = size or curvatures[h] / _dot(changes[h], scaled_changes[h])
            weights[h] = _dot(steps[h], left) / curvatures[h]
            _add(left, changes[h], -weights[h])
            _add(out, scaled_changes[h], -weights[h])
    out *= np.float32(size or 1.0)
    for back in range(min(n, _MEMORY) - 1, -1, -1):
        h = (n - 1 - back) % _MEMORY
        if curvatures[h] > 0:
            _add(out, steps[h], weights[h] - _dot(changes[h], out) / curvatures[h])
    longest = np.float32(0)
    for value in out:
        longest = max(longest, abs(value))
    out *= np.float32(-_LONGEST_STEP / max(longest, _LONGEST_STEP))
    return out.reshape(gradient.shape), _dot(out, gradient.ravel())
