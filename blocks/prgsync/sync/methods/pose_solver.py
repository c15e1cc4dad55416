"""The poses of many PRGs: a first guess along each window, and a descent from there.

The algorithms are in the core's `initial_poses.cpp` and `pose_solver.cpp`. This module chooses what they see.
"""

import numpy as np

from prgsync.core import kernels
from prgsync.sync.model.band_filter import Windows
from prgsync.sync.model.coefficients import Matrices, Model

_WEAK_MODE = 0.02  # A mode below this share of the strongest says next to nothing about the poses.
_HALF_TRUSTED_SNR = 4  # The first guess has one filter for all columns, so those below this SNR count less.


def first_rotations(model: Model, windows: Windows) -> Matrices:
    """Rotations that align each PRG's strongest mode to its prediction from earlier PRGs."""
    snr = model.scales[-model.antennas :] * model.sites.gain.max() ** 2
    trust = np.sqrt(snr / (snr + _HALF_TRUSTED_SNR)).astype(np.float32)
    z = model.z[:, :, -model.antennas :] * trust[:, None]
    return kernels.track_poses(z, windows.layout, windows.kalman, model.group)


def descend(
    model: Model, windows: Windows, start: Matrices, iterations: int, tolerance: float, error: float
) -> tuple[Matrices, int, float]:
    """Lower tr(Y^H K Y) for Y = z R. Returns the rotations, the steps taken, and the last cost.

    It stops when a step promises less than `tolerance` times the estimate's error. That is `error`,
    plus whatever part of the cost the model does not explain.
    """
    count, size, _, d = model.z.shape
    modes = model.scales[:: model.antennas]
    used = model.antennas * int(np.count_nonzero(modes >= _WEAK_MODE * modes[-1]))
    z, scales, covered = (
        np.ascontiguousarray(model.z[:, :, -used:]),
        model.scales[-used:],
        windows.members.size,
    )
    stop = iterations, tolerance, error * covered / count, float(covered * size * used * d)
    return kernels.solve_poses(z, scales, windows.filter, start, windows.hessian, model.group, stop)
