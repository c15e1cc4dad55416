"""The paper's methods: poses and a filter within each pair or triplet of PRGs, then an average.

In a clique, the rotations R_i that align its PRGs maximise the sum of Re tr(R_i^H C_ij R_j) with
C_ij = -z_i^H K_ij z_j. Each update R_i = polar(sum over j != i of C_ij R_j) raises it. The aligned
PRGs are filtered together and turned back. All cliques run side by side in one batch.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, whole_number
from prgsync.sync import batch
from prgsync.sync.batch import Batch, Matrices, accumulate, adjoint, adjoint_times, regroup, times
from prgsync.sync.jit import kernel
from prgsync.sync.model import Model, Solution
from prgsync.sync.patches import Patches
from prgsync.sync.polar import polar
from prgsync.sync.simd import load, sqrt, store
from prgsync.sync.sites import Sites
from prgsync.sync.tiling import Index, edges, triplets

_SWEEPS = 3


class Cliques:
    """The patches of one method with their matrices laid out for the kernel, member by member."""

    def __init__(self, sites: Sites, members: Index) -> None:
        weights = (1 / np.bincount(members.ravel())[members]).astype(np.float32)
        self.patches = Patches(sites, members, weights, sites.tolerance * sites.snr.max())
        self.members, self.weights = members.T.copy(), weights.T.copy()
        kind, used = self.patches.kind, slice(max(np.count_nonzero(self.patches.values, axis=1).max(), 1))
        root = np.sqrt(self.patches.values[:, None, used])
        self.values = batch.gather(self.patches.values[:, used, None].astype(np.complex64), kind)
        self.analysis, self.synthesis = (
            [batch.gather(part.astype(np.complex64), kind) for part in np.split(matrix, members.shape[1], axis=1)]
            for matrix in (self.patches.vectors[..., used] * root, self.patches.synthesis[..., used] / (root + 1e-300))
        )

    def project(self, model: Model) -> list[Batch]:
        """For each member, p_i (., d) such that C_ij = p_i^H p_j."""
        members = zip(self.members, self.analysis, strict=True)
        return [_project(model.rows, *member, self.values, model.scales) for member in members]


def pairwise(model: Model) -> Solution:
    """Align and filter every pair of bordering PRGs."""
    return _solve(model, edges, _SWEEPS)


def triplet(model: Model, *, sweeps: int = _SWEEPS) -> Solution:
    """Align and filter triplets of PRGs, with `sweeps` rounds of pose updates."""
    return _solve(model, triplets, whole_number("sweeps", sweeps, 0, 1000))


def iterative(model: Model, *, steps: int = 3, noise_scale: float = 0.1, sweeps: int = _SWEEPS) -> Solution:
    """`triplet`, then `steps` more passes over its own output, assuming `noise_scale` times the noise.

    The paper prints the refinement with the full noise variance, `noise_scale=1`. That smooths an
    estimate that is no longer that noisy, and loses accuracy with every pass.
    """
    if not isinstance(noise_scale, int | float) or not 1e-6 <= noise_scale <= 1e6:
        raise InputError(f"noise_scale must be a number from 1e-6 to 1e6, not {noise_scale!r}")
    first = last = triplet(model, sweeps=sweeps)
    gain = model.sites.gain.astype(np.float32)[:, :, None, None]
    root = np.float32(noise_scale**0.5)
    for _ in range(whole_number("steps", steps, 0, 1000)):
        again = replace(model, z=gain * last.coefficients / root, scales=model.scales / noise_scale)
        last = triplet(again, sweeps=sweeps)
        last.coefficients *= root
    return replace(last, variance=first.variance, report=last.report | {"steps": steps})


def _solve(model: Model, choose: Callable[[tuple[int, int]], Index], sweeps: int) -> Solution:
    cliques = model.sites.remember(choose, lambda: Cliques(model.sites, choose(model.sites.tiling.grid)))
    parts = cliques.project(model)
    if len(parts) == 3:
        rotations: tuple[Batch, ...] = _align(*parts, model.group, sweeps)
    else:
        rotations = batch.identity(len(parts[0]), model.layers), polar(adjoint_times(parts[1], parts[0]), model.group)
    joint = times(parts[0], rotations[0])
    for part, rotation in zip(parts[1:], rotations[1:], strict=True):
        accumulate(joint, times(part, rotation), 1.0)
    joint = regroup(joint, model.rows.shape[2])
    _weigh(joint, cliques.values, model.scales)
    out = np.zeros_like(model.rows)
    for member in zip(rotations, cliques.synthesis, cliques.members, cliques.weights, strict=True):
        _add_estimate(joint, *member, out)
    variance, _ = model.with_pose_noise(cliques.patches.variance(model.scales), cliques.patches.pose_freedom)

    def relative() -> tuple[Index, Matrices]:
        turns = [batch.unpack(member, cliques.members.shape[1]) for member in rotations]
        pairs = [(i, j) for j in range(len(turns)) for i in range(j)]
        return (
            np.concatenate([cliques.members[[i, j]].T for i, j in pairs]),
            np.concatenate([turns[i] @ turns[j].conj().swapaxes(1, 2) for i, j in pairs]),
        )

    report = {"cliques": cliques.members.shape[1], "sweeps": sweeps if len(parts) > 2 else 0}
    return Solution(out.reshape(model.z.shape), variance, relative=relative, report=report)


@kernel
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
def _project(z: Matrices, members: Index, analysis: Batch, values: Batch, scales: NDArray[Any]) -> Batch:
    """One member's p_i = diag(s l / (s l + 1))^(1/2) Q_i^H z_i as (., d), so that C_ij = p_i^H p_j."""
    part = adjoint_times(analysis, batch.gather(z, members))
    _weigh(part, values, scales)
    return regroup(part, z.shape[2] // len(scales))


@kernel
def _align(p0: Batch, p1: Batch, p2: Batch, group: int, sweeps: int) -> tuple[Batch, Batch, Batch]:
    """The rotations of a triplet, started from the two borders of its first member."""
    c10, c20, c21 = adjoint_times(p1, p0), adjoint_times(p2, p0), adjoint_times(p2, p1)
    r0, r1 = batch.identity(len(p0), p0.shape[2]), polar(c10, group)
    r2 = _polar_of_sum(times(c20, r0), times(c21, r1), group)
    for _ in range(sweeps):
        r1 = _polar_of_sum(times(c10, r0), adjoint_times(c21, r2), group)
        r0 = _polar_of_sum(adjoint_times(c10, r1), adjoint_times(c20, r2), group)
        r2 = _polar_of_sum(times(c20, r0), times(c21, r1), group)
    return r0, r1, r2


@kernel
def _polar_of_sum(first: Batch, second: Batch, group: int) -> Batch:
    accumulate(first, second, 1.0)
    return polar(first, group)


@kernel
def _add_estimate(
    joint: Batch, rotation: Batch, synthesis: Batch, members: Index, weights: NDArray[np.float32], out: Matrices
) -> None:
    """Add one member's estimate, turned back to its own pose, to its PRG."""
    aligned = regroup(times(synthesis, joint), rotation.shape[1])
    batch.scatter(times(aligned, adjoint(rotation)), members, weights, out)
