"""The paper's methods: poses and a filter within each pair or triplet of PRGs, then an average.

In a clique, the rotations R_i that align its PRGs maximise the sum of Re tr(R_i^H C_ij R_j) with
C_ij = -z_i^H K_ij z_j. Each update R_i = polar(sum over j != i of C_ij R_j) raises it. The aligned
PRGs are filtered together and turned back. The core's `cliques.cpp` does this.
"""

from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.errors import InputError
from prgsync.sync.model.coefficients import Matrices, Model, Solution
from prgsync.sync.model.joint_filter import Patches
from prgsync.sync.model.prg_basis import MAX_ENTRIES, Sites
from prgsync.sync.model.tiling import Index

SWEEPS = 8  # At most. They end sooner once the likelihood has settled.


class Cliques:
    """The patches of one method with their matrices as the kernel takes them."""

    def __init__(self, sites: Sites, members: Index) -> None:
        if members.size * members.shape[1] * sites.size**2 > 4 * MAX_ENTRIES:
            raise InputError(
                f"{len(members)} cliques of PRGs with {sites.size} coefficients pass the limit: "
                "estimate a smaller grid, or use method 'auto'"
            )
        weights = (1 / np.bincount(members.ravel())[members]).astype(np.float32)
        self.patches = Patches(sites, members, weights, sites.tolerance * sites.snr.max())
        patches, root = self.patches, np.sqrt(self.patches.values[:, None])
        shape = len(root), members.shape[1], sites.size, -1
        self.members, self.filter = (
            members,
            (
                patches.layout,
                patches.values.astype(np.float32)[patches.kind],
                np.ascontiguousarray(
                    (patches.vectors.conj() * root).reshape(shape).swapaxes(2, 3), np.complex64
                ),
                (patches.synthesis / (root + 1e-300)).reshape(shape).astype(np.complex64),
            ),
        )
        self._variance: tuple[Hashable, NDArray[np.float64]] | None = None

    def variance(self, model: Model) -> NDArray[np.float64]:
        """The estimate's variance, which stays the same for as long as the statistics do."""
        key, known = (model.scales.tobytes(), model.group, model.real), self._variance
        if known is None or known[0] != key:
            with_poses, _ = model.with_pose_noise(
                self.patches.variance(model.scales), self.patches.pose_freedom
            )
            known = self._variance = key, with_poses
        return known[1]


def solve_cliques(model: Model, choose: Callable[[tuple[int, int]], Index], sweeps: int) -> Solution:
    """Align and filter the cliques that `choose` gives for the grid of PRGs."""
    cliques = model.sites.remember(choose, lambda: Cliques(model.sites, choose(model.sites.tiling.grid)))
    out, turns, done = kernels.filter_cliques(model.z, model.scales, cliques.filter, model.group, sweeps)

    def relative() -> tuple[Index, Matrices]:
        pairs = [(i, j) for j in range(len(turns)) for i in range(j)]
        return (
            np.concatenate([cliques.members[:, [i, j]] for i, j in pairs]),
            np.concatenate([turns[i] @ turns[j].conj().swapaxes(1, 2) for i, j in pairs]),
        )

    report = {"cliques": len(cliques.members), "sweeps": done}
    return Solution(out, cliques.variance(model), relative=relative, report=report)
