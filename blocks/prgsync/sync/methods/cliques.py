"""The paper's methods: poses and a filter within each pair or triplet of PRGs, then an average.

In a clique, the rotations R_i that align its PRGs maximise the sum of Re tr(R_i^H C_ij R_j) with
C_ij = -z_i^H K_ij z_j. Each update R_i = polar(sum over j != i of C_ij R_j) raises it. The aligned
PRGs are filtered together and turned back. All cliques run side by side in one batch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.sync.kernels import batch
from prgsync.sync.kernels.batch import (
    Batch,
    Matrices,
    accumulate,
    adjoint,
    adjoint_times,
    inner,
    regroup,
    times,
)
from prgsync.sync.kernels.jit import helper, kernel
from prgsync.sync.kernels.polar import polar
from prgsync.sync.kernels.simd import load, sqrt, store
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.model.joint_filter import Patches
from prgsync.sync.model.prg_basis import MAX_ENTRIES, Sites
from prgsync.sync.model.tiling import Index

SWEEPS = 8
_SETTLED = 0.2  # Sweeps end when an update raises a triplet's log-likelihood by less, on average.


class Cliques:
    """The patches of one method with their matrices laid out for the kernel, member by member."""

    def __init__(self, sites: Sites, members: Index) -> None:
        if members.size * members.shape[1] * sites.size**2 > 4 * MAX_ENTRIES:
            raise InputError(
                f"{len(members)} cliques of PRGs with {sites.size} coefficients pass the limit: "
                "estimate a smaller grid, or use method 'auto'"
            )
        weights = (1 / np.bincount(members.ravel())[members]).astype(np.float32)
        self.patches = Patches(sites, members, weights, sites.tolerance * sites.snr.max())
        self.members, self.weights = members.T.copy(), weights.T.copy()
        kind, used = self.patches.kind, slice(max(np.count_nonzero(self.patches.values, axis=1).max(), 1))
        root = np.sqrt(self.patches.values[:, None, used])
        self.values = batch.gather(self.patches.values[:, used, None].astype(np.complex64), kind)
        self.analysis, self.synthesis = (
            np.stack(
                [
                    batch.gather(part.astype(np.complex64), kind)
                    for part in np.split(matrix, members.shape[1], axis=1)
                ]
            )
            for matrix in (
                self.patches.vectors[..., used] * root,
                self.patches.synthesis[..., used] / (root + 1e-300),
            )
        )
        self._variance: tuple[bytes, NDArray[np.float64]] | None = None

    def variance(self, model: Model) -> NDArray[np.float64]:
        """The estimate's variance, which stays the same for as long as the statistics do."""
        key, known = model.scales.tobytes() + bytes([model.group, model.real]), self._variance
        if known is None or known[0] != key:
            with_poses, _ = model.with_pose_noise(
                self.patches.variance(model.scales), self.patches.pose_freedom
            )
            known = self._variance = key, with_poses
        return known[1]


def solve_cliques(model: Model, choose: Callable[[tuple[int, int]], Index], sweeps: int) -> Solution:
    """Align and filter the cliques that `choose` gives for the grid of PRGs."""
    cliques = model.sites.remember(choose, lambda: Cliques(model.sites, choose(model.sites.tiling.grid)))
    matrices = cliques.members, cliques.weights, cliques.analysis, cliques.synthesis, cliques.values
    out, rotations, done = _estimate(model.rows, model.scales, *matrices, model.group, sweeps)

    def relative() -> tuple[Index, Matrices]:
        turns = [
            batch.unpack(member, cliques.members.shape[1]) for member in rotations[: len(cliques.members)]
        ]
        pairs = [(i, j) for j in range(len(turns)) for i in range(j)]
        return (
            np.concatenate([cliques.members[[i, j]].T for i, j in pairs]),
            np.concatenate([turns[i] @ turns[j].conj().swapaxes(1, 2) for i, j in pairs]),
        )

    report = {"cliques": cliques.members.shape[1], "sweeps": done}
    return Solution(out.reshape(model.z.shape), cliques.variance(model), relative=relative, report=report)


@helper
def _weigh(part: Batch, values: Batch, scales: NDArray[Any]) -> None:
    """Multiply entry (eigenvalue l, column of variance s, any layer) by sqrt(s / (s l + 1))."""
    d = part.shape[2] // len(scales)
    for n in range(len(part)):
        for k in range(part.shape[1]):
            for c in range(len(scales)):
                factor = sqrt(scales[c] / (load(values, n, k, 0) * scales[c] + 1.0))
                for j in range(c * d, c * d + d):
                    store(part, n, k, j, load(part, n, k, j) * factor)


@kernel
def _estimate(
    z: Matrices,
    scales: NDArray[Any],
    members: Index,
    weights: NDArray[np.float32],
    analysis: NDArray[np.float32],
    synthesis: NDArray[np.float32],
    values: Batch,
    group: int,
    sweeps: int,
) -> tuple[Matrices, tuple[Batch, Batch, Batch], int]:
    """The averaged estimates, each member's rotation, and the sweeps done."""
    d, parts = z.shape[2] // len(scales), []
    for i in range(len(members)):  # p_i = diag(s l / (s l + 1))^(1/2) Q_i^H z_i, so that C_ij = p_i^H p_j.
        part = adjoint_times(analysis[i], batch.gather(z, members[i]))
        _weigh(part, values, scales)
        parts.append(regroup(part, d))
    c10 = adjoint_times(parts[1], parts[0])
    r0 = batch.identity(len(values), d)
    r1 = r2 = polar(c10, group)
    done = 0
    if len(parts) == 3:  # The first member borders both others, so the sweeps start from its two borders.
        c20, c21 = adjoint_times(parts[2], parts[0]), adjoint_times(parts[2], parts[1])
        r2 = polar(_sum(times(c20, r0), times(c21, r1)), group)
        for done in range(1, sweeps + 1):  # noqa: B007
            r1 = polar(_sum(times(c10, r0), adjoint_times(c21, r2)), group)
            r0 = polar(_sum(adjoint_times(c10, r1), adjoint_times(c20, r2)), group)
            field, change = _sum(times(c20, r0), times(c21, r1)), r2
            r2 = polar(field, group)
            accumulate(change, r2, -1.0)
            if -inner(change, field) < _SETTLED * members.shape[1]:
                break
    rotations = r0, r1, r2
    joint = times(parts[0], rotations[0])
    for i in range(1, len(parts)):
        joint = _sum(joint, times(parts[i], rotations[i]))
    joint, out = regroup(joint, z.shape[2]), np.zeros_like(z)
    _weigh(joint, values, scales)
    for i in range(len(parts)):
        aligned = regroup(times(synthesis[i], joint), d)
        batch.scatter(times(aligned, adjoint(rotations[i])), members[i], weights[i], out)
    return out, rotations, done


@helper
def _sum(first: Batch, second: Batch) -> Batch:
    accumulate(first, second, 1.0)
    return first
