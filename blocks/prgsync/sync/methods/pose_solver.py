"""The solver for the poses of many PRGs: preconditioned L-BFGS on the group.

A step turns each rotation to polar(R_i (I + X_i)) with X_i skew-Hermitian. Updating one pose at a
time leaves errors that vary smoothly over the PRGs for hundreds of sweeps. The expected Hessian, a
weighted graph Laplacian, sees those errors, and with it as preconditioner a few steps suffice.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels import batch
from prgsync.sync.kernels.batch import Batch, accumulate, adjoint, adjoint_times, inner, times
from prgsync.sync.kernels.filtering import apply_filter
from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.kernels.polar import UNITARY, polar, svd
from prgsync.sync.kernels.simd import LANES, load, real, splat, store
from prgsync.sync.model.band_filter import Windows
from prgsync.sync.model.coefficients import Model
from prgsync.sync.model.tiling import Index

_MEMORY = 8
_WEAK_MODE = 0.02
_LEAST_SHARE = 0.03
_LONGEST_STEP = 1.5


def descend(
    model: Model, windows: Windows, rotations: Batch, iterations: int, tolerance: float, error: float
) -> tuple[Batch, NDArray[np.float64]]:
    """Lower tr(Y^H K Y) for Y = z R. Returns the rotations, and the cost at the start and after each step.

    It stops when a step promises less than `tolerance` times the estimate's error. That is `error`,
    plus whatever part of the cost the model does not explain.
    """
    count, size, _, d = model.z.shape
    # Modes far weaker than the strongest say next to nothing about the poses.
    used = model.antennas * int(
        np.count_nonzero(model.scales[:: model.antennas] >= _WEAK_MODE * model.scales[-model.antennas])
    )
    z = batch.pack(np.ascontiguousarray(model.z[:, :, -used:]).reshape(count, -1, d))
    covered = windows.members.size
    stop = tolerance, error * covered / count, float(covered * size * used * d)
    return _minimize(
        z,
        rotations,
        (model.scales[-used:], *windows.cost_filter),
        windows.hessian,
        model.group,
        iterations,
        stop,
    )


@kernel
def _minimize(
    z: Batch, rotations: Batch, cost_filter: Any, hessian: Any, group: int, iterations: int, stop: Any
) -> Any:
    tolerance, error, explained = stop
    rotations, stretch = _principal_frame(z, rotations, group)
    cost, gradient = _evaluate(z, rotations, cost_filter, group)
    costs, history = np.empty(iterations + 1), [(gradient, gradient, gradient, 0.0) for _ in range(0)]
    costs[0], steps = cost, 0
    scaled = _precondition(gradient, stretch, *hessian)
    for _ in range(iterations):
        step = _direction(gradient, scaled, history)
        slope = inner(step, gradient)
        # A descent that has needed many steps is slow, and has more to come than its next step shows.
        if -slope * (1 + (steps / 6) ** 2) <= tolerance * (error + max(cost - explained, 0)):
            break
        for _ in range(4):
            trial = times(rotations, step)
            accumulate(trial, rotations, 1.0)
            trial = polar(trial, group)
            cost, new_gradient = _evaluate(z, trial, cost_filter, group)
            if cost < costs[steps]:
                break
            shorter = min(max(slope / (2 * slope + costs[steps] - cost), 0.1), 0.5)
            accumulate(step, step, shorter - 1)
            slope *= shorter
        else:
            break
        new_scaled = _precondition(new_gradient, stretch, *hessian)
        accumulate(gradient, new_gradient, -1.0)
        accumulate(scaled, new_scaled, -1.0)
        if inner(step, gradient) < 0:
            history.append((step, gradient, scaled, inner(step, gradient)))
        # numba's list.pop miscounts references to arrays in tuples.
        history = [history[h] for h in range(max(len(history) - _MEMORY, 0), len(history))]
        rotations, gradient, scaled = trial, new_gradient, new_scaled
        steps += 1
        costs[steps] = cost
    return rotations, costs[: steps + 1]


@helper
def _evaluate(z: Batch, rotations: Batch, cost_filter: Any, group: int) -> tuple[float, Batch]:
    """The cost, and half its gradient: the skew-Hermitian part of Y_i^H (K Y)_i."""
    aligned = times(z, rotations)
    residual, cost = apply_filter(aligned, *cost_filter)
    product = adjoint_times(aligned, residual)
    gradient = adjoint(product)
    for n in range(len(gradient)):
        for a in range(gradient.shape[1]):
            for b in range(gradient.shape[2]):
                entry = (load(product, n, a, b) - load(gradient, n, a, b)) * 0.5
                store(gradient, n, a, b, entry if group == UNITARY else real(entry))
    return cost, gradient


@helper
def _principal_frame(z: Batch, rotations: Batch, group: int) -> tuple[Batch, NDArray[np.float32]]:
    """The same poses in the frame where Y^H Y = diag(g), and the (d, d) factors 2 / (g_a + g_b).

    A turn between two weak directions of the channel costs little, so its step must be longer.
    """
    aligned, d = times(z, rotations), z.shape[2]
    grams = adjoint_times(aligned, aligned)
    for a in range(d):
        for b in range(d):
            total = 0j
            for n in range(len(z)):
                for lane in range(LANES):
                    total += complex(grams[n, a, b, lane], grams[n, a, b, LANES + lane])
            for n in range(len(z)):
                store(grams, n, a, b, splat(total))
    _, values, frame = svd(grams, group)
    mean, stretch = 1e-30, np.empty((d, d), np.float32)
    for a in range(d):
        mean += abs(values[0, 0, a, 0]) / d
    for a in range(d):
        for b in range(d):
            share = (abs(values[0, 0, a, 0]) + abs(values[0, 0, b, 0])) / (2 * mean)
            stretch[a, b] = (1 + _LEAST_SHARE) / (share + _LEAST_SHARE)
    return times(rotations, frame), stretch


@helper
def _precondition(
    gradient: Batch, stretch: NDArray[np.float32], order: Index, band: NDArray[np.float32]
) -> Batch:
    """Solve with the banded factor of `Windows.hessian`, holding one PRG's entries in the lanes."""
    d, (count, width) = len(stretch), band.shape
    work, out = batch.zeros(-(-d * d // LANES), count, 1), batch.zeros(len(gradient), d, d)
    for i, prg in enumerate(order):
        for e in range(d * d):
            for part in (0, LANES):
                entry = gradient[prg // LANES, e // d, e % d, part + prg % LANES]
                work[e // LANES, i, 0, part + e % LANES] = entry * stretch[e // d, e % d]
    for n in range(len(work)):
        for i in range(count):
            x = load(work, n, i, 0) * (1 / band[i, 0])
            store(work, n, i, 0, x)
            for k in range(1, min(width, count - i)):
                store(work, n, i + k, 0, load(work, n, i + k, 0) - x * band[i, k])
        for i in range(count - 1, -1, -1):
            x = load(work, n, i, 0)
            for k in range(1, min(width, count - i)):
                x = x - load(work, n, i + k, 0) * band[i, k]
            store(work, n, i, 0, x * (1 / band[i, 0]))
    for i, prg in enumerate(order):
        for e in range(d * d):
            for part in (0, LANES):
                out[prg // LANES, e // d, e % d, part + prg % LANES] = work[
                    e // LANES, i, 0, part + e % LANES
                ]
    return out


@helper
def _direction(gradient: Batch, scaled: Batch, history: Any) -> Batch:
    """The L-BFGS step, from the gradient and the preconditioned gradient.

    `history` holds earlier steps, how far each lowered those two, and its inner product with the first.
    """
    left, step = batch.zeros(*gradient.shape[:3]), batch.zeros(*gradient.shape[:3])
    accumulate(left, gradient, 1.0)
    accumulate(step, scaled, -1.0)
    weights = np.zeros(len(history))
    for h in range(len(history) - 1, -1, -1):
        earlier, fall, scaled_fall, curvature = history[h]
        weights[h] = inner(earlier, left) / curvature
        accumulate(left, fall, -weights[h])
        accumulate(step, scaled_fall, weights[h])
    if len(history):
        _, fall, scaled_fall, curvature = history[-1]
        accumulate(step, step, -curvature / inner(fall, scaled_fall) - 1)
    for h, (earlier, fall, _, curvature) in enumerate(history):
        accumulate(step, earlier, weights[h] - inner(fall, step) / curvature)
    longest = _LONGEST_STEP
    for value in step.reshape(-1):
        longest = max(longest, float(abs(value)))
    accumulate(step, step, _LONGEST_STEP / longest - 1)
    return step
