"""Filters over windows of many PRGs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.batch import Matrices
from prgsync.sync.jit import kernel
from prgsync.sync.patches import Patches
from prgsync.sync.prior import Covariance
from prgsync.sync.sites import Sites
from prgsync.sync.tiling import Index, windows

WIDEST = 160
_FLOOR = 3e-3
_MAX_ROWS = 1100
_DENSE_PRGS = 400


class Windows(Patches):
    """Overlapping rectangles of at most `size` PRGs that cover the grid. See `Patches` for the rest."""

    def __init__(
        self,
        sites: Sites,
        size: tuple[int, int],
        rho: float = 1.0,
        prior: tuple[Covariance, Covariance] | None = None,
    ) -> None:
        super().__init__(sites, *windows(sites.tiling.grid, size), _FLOOR, rho, prior)
        self._vectors, self._synthesis = self.vectors.astype(np.complex64), self.synthesis.astype(np.complex64)
        self._operator = self.members, self.kind, self._vectors.conj(), self.values
        self.tracking: tuple[NDArray[np.complex64], ...] | None = None  # Kept here for `start`.
        self._ones = np.ones_like(self.weights)

    def residual(self, aligned: Matrices, scales: NDArray[Any], blend: bool = False) -> tuple[Matrices, float]:
        """K Y and tr(Y^H K Y) for Y (PRG, ., .), summed over the windows; K Y is blended instead if asked."""
        return _apply(aligned, scales, *self._operator, self.weights if blend else self._ones, self._vectors, True)

    def estimate(self, aligned: Matrices, scales: NDArray[Any]) -> Matrices:
        """E[c | Y], blended over the windows."""
        return _apply(aligned, scales, *self._operator, self.weights, self._synthesis, False)[0]

    def own_terms(self, z: NDArray[np.complex64], scales: NDArray[Any]) -> tuple[Matrices, Matrices]:
        """What each PRG alone adds to its blended residual and estimate: K_ii z_i and W_ii z_i as (PRG, ., d)."""
        count, size, _, d = z.shape
        gains = scales[:, None] / (scales[:, None] * self.values[:, None, None] + 1)
        shape = len(self.values), -1, 1, size, self.values.shape[1]
        right, terms = self._vectors.reshape(shape).conj().swapaxes(3, 4), []
        for left, gain in ((self._vectors, gains * self.values[:, None, None]), (self._synthesis, gains)):
            blocks = (left.reshape(shape) * gain[:, :, :, None].astype(np.float32)) @ right
            terms.append((self.average(blocks) @ z.swapaxes(1, 2)).swapaxes(1, 2))
        return (z - terms[0]).reshape(count, -1, d), terms[1].reshape(count, -1, d)

    @cached_property
    def pose_stiffness(self) -> float:
        """The mean Fisher information of one pose while the others are held."""
        return float(self.pose_curvatures[0].diagonal(0, 1, 2)[self.kind].mean())

    @cached_property
    def newton_step(self) -> Callable[[NDArray[np.float32]], NDArray[np.float32]]:
        """Multiplies (PRG, n) by the inverse of the poses' expected Hessian."""
        count, ridge = self.sites.tiling.count, 0.5 + 1e-6 * self.pose_stiffness
        entries = self.pose_curvatures[0][self.kind].ravel()
        places = (self.members[:, :, None] * count + self.members[:, None]).ravel()
        if count <= _DENSE_PRGS:
            hessian = np.bincount(places, entries, count * count)
            hessian[:: count + 1] += ridge
            return np.linalg.inv(hessian.reshape(count, count)).astype(np.float32).dot
        from scipy.sparse import csc_matrix, identity
        from scipy.sparse.linalg import splu

        # Faint ties are dropped, which keeps the factor sparse, and the diagonal is raised to cover them.
        rows, columns = np.divmod(places, count)
        faint = abs(entries) < 1e-4 * self.pose_stiffness
        entries = np.where(faint, entries + abs(entries), entries)
        sparse = csc_matrix((entries, (rows, np.where(faint, rows, columns)))) + ridge * identity(count, format="csc")
        factor = splu(sparse, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return lambda gradient: np.ascontiguousarray(factor.solve(gradient.astype(float)), np.float32)


def window_size(sites: Sites, wanted: tuple[int, int]) -> tuple[int, int]:
    """`wanted` PRGs along time and frequency, cut to the grid and to a size whose matrices stay small."""
    rows, columns = map(min, sites.tiling.grid, wanted)
    area = max(_MAX_ROWS // sites.size, 4)
    short = min(rows, columns, int(area**0.5))
    long = min(max(rows, columns), area // short)
    return (short, long) if rows <= columns else (long, short)


def widest_windows(sites: Sites) -> Windows:
    """Windows as wide as the prior's correlation makes worthwhile: twice its reach."""

    def length(axis: Covariance, step: int) -> int:
        reach = np.flatnonzero(abs(axis.at(np.arange(len(axis)), np.zeros(1, int))) > 0.1).max(initial=0)
        return int(np.clip(2 * reach // step, 24 if min(sites.tiling.grid) == 1 else 6, WIDEST))

    def build() -> Windows:
        symbols, subcarriers = sites.tiling.prg
        return Windows(sites, window_size(sites, (length(sites.time, symbols), length(sites.freq, subcarriers))))

    return sites.remember("widest", build)


@kernel
def _apply(
    aligned: Matrices,
    scales: NDArray[Any],
    members: Index,
    kinds: Index,
    conjugates: NDArray[Any],
    values: NDArray[Any],
    weights: NDArray[Any],
    outer: NDArray[Any],
    residual: bool,
) -> tuple[Matrices, float]:
    """Y - Q diag(s l / (s l + 1)) Q^H Y with its cost, or else outer diag(s / (s l + 1)) Q^H Y."""
    rows = aligned.reshape(len(aligned), -1).view(np.float32)
    out, cost = np.zeros_like(rows), 0.0
    stacked = np.empty((members.shape[1], rows.shape[1]), np.float32)
    for window, kind in enumerate(kinds):
        for j, prg in enumerate(members[window]):
            for e in range(rows.shape[1]):
                stacked[j, e] = rows[prg, e]
        projected = np.dot(conjugates[kind].T, stacked.view(np.complex64).reshape(outer.shape[1], -1))
        parts = projected.view(np.float32).reshape(len(projected), len(scales), -1)
        for k, value in enumerate(values[kind]):
            for c, scale in enumerate(scales):
                kept = 1 / (scale * value + 1)
                gain, energy = np.float32(scale * kept * (value if residual else 1.0)), np.float32(0)
                for e in range(parts.shape[2]):
                    energy += parts[k, c, e] ** 2
                    parts[k, c, e] *= gain
                cost += energy * kept * (1 - kept)  # K = K^2 + (K - K^2) subtracts no large sums.
        smooth = np.dot(outer[kind], projected).reshape(len(stacked), -1).view(np.float32)
        own, sign = (np.float32(1), np.float32(-1)) if residual else (np.float32(0), np.float32(1))
        for j, prg in enumerate(members[window]):
            weight, energy = weights[window, j], np.float32(0)
            for e in range(rows.shape[1]):
                part = own * stacked[j, e] + sign * smooth[j, e]
                energy += part * part
                out[prg, e] += weight * part
            cost += energy
    return out.view(np.complex64).reshape(aligned.shape), cost
