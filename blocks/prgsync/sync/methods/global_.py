"""`global`: one cycle-consistent set of poses, and one filter over the whole grid.

The rotations minimise tr(Y^H K Y) for the aligned Y_i = z_i R_i. Grids too large for one filter
are covered by overlapping windows, whose costs are summed, so the work stays linear in the PRGs.
"""

import numpy as np

from prgsync.errors import whole_number
from prgsync.sync.kernels import batch
from prgsync.sync.kernels.batch import Batch, adjoint, adjoint_times, times
from prgsync.sync.kernels.polar import UNITARY, expected_rotation
from prgsync.sync.learning.delay_profile import COARSE, FINE, aligned_cells, sharpen
from prgsync.sync.methods.initial_poses import first_rotations
from prgsync.sync.methods.pose_solver import descend
from prgsync.sync.model.band_filter import Windows, short_windows, widest_windows
from prgsync.sync.model.coefficients import Model, Solution

_SOFT_BELOW = 25.0  # Poses with less Fisher information than this, per layer, are averaged over.
_SOFT_STEPS = 6
_DAMPING = np.float32(0.7)


def synchronize(model: Model, *, iterations: int = 40) -> Solution:
    """The method `global`, with at most `iterations` steps of the pose solver."""
    iterations = whole_number("iterations", iterations, 0, 10_000)
    if len(model.z) == 1:
        return model.single

    def over(windows: Windows, start: Solution | None = None) -> Solution:
        return tied(model, windows) if model.sites.tiling.tied else solve(model, windows, start, iterations)

    if not model.learned:
        return over(widest_windows(model.sites))
    solution = over(short_windows(model.sites))
    for resolution in (COARSE, FINE):
        profile = sharpen(model, aligned_cells(model, solution), resolution)
        solution = over(profile.windows(model.sites), solution)
    return solution


def tied(model: Model, windows: Windows) -> Solution:
    """The estimate if all PRGs share one precoder."""
    same = np.tile(np.eye(model.layers, dtype=np.complex64), (len(model.z), 1, 1))
    return Solution(
        model.unpacked(windows.estimate(model.packed, model.scales)), windows.variance(model.scales), same
    )


def solve(
    model: Model, windows: Windows, start: Solution | None, iterations: int, tolerance: float = 1e-3
) -> Solution:
    """Fit the poses, from those of `start` if given, and filter. See `descend` for when the fit stops."""
    count = len(model.z)
    known = windows.variance(model.scales)
    variance, error = model.with_pose_noise(known, windows.pose_freedom)
    first = (
        first_rotations(model, windows)
        if start is None or start.rotations is None
        else batch.pack(start.rotations)
    )
    rotations, costs = descend(model, windows, first, iterations, tolerance, error)
    soft = windows.pose_stiffness < _SOFT_BELOW * model.layers
    if soft:
        estimate, certainty = _soft_estimate(model, windows, rotations)
        variance, _ = model.with_pose_noise(known, certainty * windows.pose_freedom)
    else:
        estimate = times(windows.estimate(times(model.packed, rotations), model.scales), adjoint(rotations))
    report = {
        "iterations": len(costs) - 1,
        "converged": len(costs) <= iterations,
        "cost": float(costs[-1]),
        "soft": soft,
    }
    return Solution(model.unpacked(estimate), variance, batch.unpack(rotations, count), report=report)


def _soft_estimate(model: Model, windows: Windows, rotations: Batch) -> tuple[Batch, float]:
    """The estimate with each rotation replaced by its mean M_i, given the others' (mean field).

    c_i = (W z M)_i M_i^H + W_ii z_i (I - M_i M_i^H): a PRG's own term needs no pose, and is not shrunk.
    Also returns the root mean square singular value of the M_i.
    """
    own_residual, own_estimate = map(batch.pack, windows.own_terms(model.z, model.scales))
    z = model.packed
    own_cost = adjoint_times(z, own_residual)
    sharpness = np.float32(1 if model.group == UNITARY or model.real else 2)
    means = rotations.copy()
    for _ in range(_SOFT_STEPS):
        field = times(own_cost, means) - adjoint_times(z, windows.residual(times(z, means), model.scales))
        means += _DAMPING * (expected_rotation(sharpness * field, model.group) - means)
    others = windows.estimate(times(z, means), model.scales) - times(own_estimate, means)
    certainty = float(np.sum(means**2) / (len(model.z) * model.layers)) ** 0.5
    return times(others, adjoint(means)) + own_estimate, certainty
