"""`global`: one cycle-consistent set of poses, and one filter over the whole grid.

The rotations minimise tr(Y^H K Y) for the aligned Y_i = z_i R_i. Grids too large for one filter
are covered by overlapping windows, whose costs are summed, so the work stays linear in the PRGs.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import whole_number
from prgsync.sync import batch
from prgsync.sync.batch import Batch, Matrices, adjoint, adjoint_times, times
from prgsync.sync.descent import descend
from prgsync.sync.model import Model, Solution
from prgsync.sync.polar import UNITARY, expected_rotation
from prgsync.sync.start import first_rotations
from prgsync.sync.windows import Filter, Windows, widest_windows

_SOFT_BELOW = 25.0
_SOFT_STEPS = 6


def synchronize(model: Model, *, iterations: int = 100) -> Solution:
    """The method `global`, with at most `iterations` steps of the pose solver."""
    iterations = whole_number("iterations", iterations, 0, 10_000)
    return solve(model, widest_windows(model.sites), first_rotations(model), iterations, 1e-4)


def tied(model: Model, windows: Windows) -> Solution:
    """The estimate if all PRGs share one precoder."""
    coefficients = Filter(windows, model).estimate(model.rows).reshape(model.z.shape)
    same = np.broadcast_to(np.eye(model.layers, dtype=np.complex64), (len(model.z), model.layers, model.layers))
    return Solution(coefficients, windows.variance(model.scales), same)


def solve(model: Model, windows: Windows, start: Batch, iterations: int, tolerance: float) -> Solution:
    """Fit the poses from `start` until a step gains less than `tolerance` of the estimate's error."""
    smoother, count = Filter(windows, model), len(model.z)
    z = batch.pack(model.z.reshape(count, -1, model.layers))
    variance = model.with_pose_noise(windows.variance(model.scales), windows.pose_freedom)
    least_gain = tolerance * model.layers * np.einsum("ik,ikc->", model.sites.gain**2, variance)
    rotations, costs = descend(z, start, smoother, model.group, iterations, least_gain)
    soft = windows.pose_stiffness < _SOFT_BELOW * model.layers
    if soft:
        coefficients = _soft_estimate(model, z, rotations, smoother)
    else:
        coefficients = _turn_back(smoother.estimate(batch.unpack(times(z, rotations), count)), rotations)
    report = {"iterations": len(costs) - 1, "converged": len(costs) <= iterations, "cost": costs[-1], "soft": soft}
    return Solution(coefficients.reshape(model.z.shape), variance, batch.unpack(rotations, count), report=report)


def _turn_back(aligned: Matrices, rotations: Batch) -> Matrices:
    turned = times(batch.pack(aligned.reshape(len(aligned), -1, rotations.shape[1])), adjoint(rotations))
    return batch.unpack(turned, len(aligned))


def _soft_estimate(model: Model, z: Batch, rotations: Batch, smoother: Filter) -> Matrices:
    """The estimate with each rotation replaced by its mean M_i, given the others' (mean field).

    c_i = (W z M)_i M_i^H + W_ii z_i (I - M_i M_i^H): a PRG's own term needs no pose, and is not shrunk.
    """
    count = len(model.z)
    own_residual, own_estimate = map(batch.pack, smoother.own_terms(model.z))
    own_cost = adjoint_times(z, own_residual)
    means = rotations.copy()
    for _ in range(_SOFT_STEPS):
        residual = smoother.blended_residual(batch.unpack(times(z, means), count))
        field = times(own_cost, means) - adjoint_times(z, batch.pack(residual))
        if model.group != UNITARY and not model.real:
            field *= 2
        means += np.float32(0.7) * (expected_rotation(field, model.group) - means)
    aligned = batch.pack(smoother.estimate(batch.unpack(times(z, means), count)))
    return batch.unpack(times(aligned - times(own_estimate, means), adjoint(means)) + own_estimate, count)
