"""`global`: one cycle-consistent set of poses, and one filter over the whole grid.

The rotations minimise tr(Y^H K Y) for the aligned Y_i = z_i R_i. Grids too large for one filter
are covered by overlapping windows, whose costs are summed, so the work stays linear in the PRGs.
"""

import numpy as np

from prgsync.core import kernels
from prgsync.errors import whole_number
from prgsync.sync.learning.delay_profile import COARSE, FINE, aligned_cells, sharpen
from prgsync.sync.methods.pose_solver import descend, first_rotations
from prgsync.sync.model.band_filter import Windows, short_windows, widest_windows
from prgsync.sync.model.coefficients import Model, Solution

_SOFT_BELOW = 25.0  # Poses with less Fisher information than this, per layer, are averaged over.
_TOLERANCE = 1e-3  # Of the error, which is 0.004 dB. See `descend`.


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
    estimate = kernels.filter_aligned(model.z, model.scales, windows.filter, same)
    return Solution(estimate, windows.variance(model.scales), same)


def solve(
    model: Model, windows: Windows, start: Solution | None, iterations: int, tolerance: float = _TOLERANCE
) -> Solution:
    """Fit the poses, from those of `start` if given, and filter. See `descend` for when the fit stops."""
    known = windows.variance(model.scales)
    variance, error = model.with_pose_noise(known, windows.pose_freedom)
    first = first_rotations(model, windows) if start is None or start.rotations is None else start.rotations
    rotations, steps, cost = descend(model, windows, first, iterations, tolerance, error)
    aligned = model.z, model.scales, windows.filter, rotations
    soft = windows.pose_stiffness < _SOFT_BELOW * model.layers
    if soft:
        sharpness = 1.0 if model.group == "U" or model.real else 2.0
        own = windows.own_terms(model.z, model.scales)
        estimate, certainty = kernels.filter_softly(*aligned, *own, model.group, sharpness)
        variance, _ = model.with_pose_noise(known, certainty * windows.pose_freedom)
    else:
        estimate = kernels.filter_aligned(*aligned)
    report = {"iterations": steps, "converged": steps < iterations, "cost": cost, "soft": soft}
    return Solution(estimate, variance, rotations, report=report)
