"""Filters over windows of many PRGs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.batch import Matrices
from prgsync.sync.model import Model
from prgsync.sync.patches import Patches, add_rows
from prgsync.sync.prior import Covariance
from prgsync.sync.sites import Sites
from prgsync.sync.tiling import windows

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
        super().__init__(sites, *windows(sites.tiling.grid, size), rho, prior)
        self.rho = rho
        self.matrices = [
            tuple(np.ascontiguousarray(x, np.complex64) for x in (s.vectors.conj().T, s.vectors, s.synthesis))
            for s in self.spectra
        ]

    @cached_property
    def _curvatures(self) -> list[NDArray[Any]]:
        return [self.pose_curvature(spectrum) for spectrum in self.spectra]

    @cached_property
    def pose_stiffness(self) -> float:
        """The typical Fisher information of one pose while the others are held."""
        return float(np.mean([curvature.trace() / len(curvature) for curvature in self._curvatures]))

    @cached_property
    def pose_freedom(self) -> NDArray[Any]:
        return super().pose_freedom()

    @cached_property
    def newton_step(self) -> Callable[[NDArray[np.float32]], NDArray[np.float32]]:
        """Multiplies (PRG, n) by the inverse of the poses' expected Hessian."""
        count = self.sites.tiling.count
        ridge = 0.5 + 1e-6 * self.pose_stiffness
        blocks = [
            (members, curvature)
            for spectrum, curvature in zip(self.spectra, self._curvatures, strict=True)
            for members in self.members[spectrum.patches]
        ]
        if count <= _DENSE_PRGS:
            hessian = ridge * np.eye(count)
            for members, curvature in blocks:
                hessian[members[:, None], members] += curvature
            return np.linalg.inv(hessian).astype(np.float32).dot
        from scipy.sparse import coo_matrix, identity
        from scipy.sparse.linalg import splu

        members = np.array([members for members, _ in blocks])
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        sparse = coo_matrix((np.ravel([block for _, block in blocks]), (rows.ravel(), columns.ravel())))
        factor = splu((sparse + ridge * identity(count)).tocsc())
        return lambda gradient: np.ascontiguousarray(factor.solve(gradient.astype(float)), np.float32)


def window_size(sites: Sites, length: int) -> tuple[int, int]:
    """A window `length` PRGs long, or the nearest one whose matrices stay small."""
    rows, columns = sites.tiling.grid
    area = max(_MAX_ROWS // sites.size, 3)
    short = min(rows, columns, length, max(int(area**0.5), 2))
    long = min(max(rows, columns), length, max(area // short, 2))
    return (short, long) if rows <= columns else (long, short)


def widest_windows(sites: Sites) -> Windows:
    """Windows as wide as the prior's correlation makes worthwhile."""

    def build() -> Windows:
        along = 1 if sites.tiling.grid[1] >= sites.tiling.grid[0] else 0
        axis, step = (sites.time, sites.freq)[along], sites.tiling.prg[along]
        far = abs(axis.at(np.arange(min(16 * step, len(axis) - 1), len(axis)), np.zeros(1, int)))
        return Windows(sites, window_size(sites, 160 if far.max() > 0.1 else 32))

    return sites.remember("widest", build)


class Filter:
    """The windows' filter for the column variances of one model. Arrays are (PRG, ., .) and contiguous."""

    def __init__(self, windows: Windows, model: Model) -> None:
        self.windows = windows
        self._scales = np.repeat(model.scales, model.layers)
        self._shape = model.rows.shape
        self._kept = [1 / (s.values[:, None] * self._scales + 1) for s in windows.spectra]
        self._passed = [(1 - kept).astype(np.float32) for kept in self._kept]
        self._overlap = [(np.sqrt(kept * (1 - kept))).astype(np.float32) for kept in self._kept]

    def _each_kind(self, aligned: Matrices) -> Any:
        windows = self.windows
        for kind, (spectrum, matrices) in enumerate(zip(windows.spectra, windows.matrices, strict=True)):
            whole = len(windows.members) == 1
            stacked = aligned if whole else aligned[windows.members[spectrum.patches]]
            stacked = stacked.reshape(len(spectrum.patches), -1, self._shape[2])
            yield kind, stacked, matrices[0] @ stacked

    def _merge(self, parts: list[Matrices], like: Matrices, blend: bool) -> Matrices:
        windows = self.windows
        if len(windows.members) == 1:
            return parts[0].reshape(like.shape)
        out = np.zeros_like(like)
        for part, (targets, _, weights) in zip(parts, windows._shares, strict=True):
            rows = part.reshape(len(targets), -1).view(np.float32)
            weights = weights if blend else np.ones_like(weights)
            add_rows(out.reshape(len(out), -1).view(np.float32), targets, np.arange(len(targets)), weights, rows)
        return out

    def residual(self, aligned: Matrices, blend: bool = False) -> tuple[Matrices, float]:
        """K Y and tr(Y^H K Y), summed over the windows."""
        parts, cost = [], 0.0
        for kind, stacked, projected in self._each_kind(aligned):
            parts.append(stacked - self.windows.matrices[kind][1] @ (projected * self._passed[kind]))
            # K = K^2 + (K - K^2) avoids subtracting two large sums.
            projected *= self._overlap[kind]
            cost += float(np.vdot(parts[-1], parts[-1]).real + np.vdot(projected, projected).real)
        return self._merge(parts, aligned, blend), cost

    def blended_residual(self, aligned: Matrices) -> Matrices:
        return self.residual(aligned, True)[0]

    def estimate(self, aligned: Matrices) -> Matrices:
        """E[c | Y], blended over the windows."""
        parts = [
            self.windows.matrices[kind][2] @ (projected * (self._scales * self._kept[kind]).astype(np.float32))
            for kind, _, projected in self._each_kind(aligned)
        ]
        return self._merge(parts, aligned, True)

    def own_terms(self, z: NDArray[np.complex64]) -> tuple[Matrices, Matrices]:
        """What each PRG alone adds to its blended residual and estimate: K_ii z_i and W_ii z_i as (PRG, ., d)."""
        count, size, _, d = z.shape
        terms = []
        for which, gains in ((1, self._passed), (2, [self._scales * kept for kept in self._kept])):
            blocks = []
            for matrices, gain in zip(self.windows.matrices, gains, strict=True):
                left, right = (x.reshape(-1, 1, size, len(gain)) for x in (matrices[which], matrices[1]))
                blocks.append((left * gain[:, ::d].T[:, None].astype(np.float32)) @ right.conj().swapaxes(2, 3))
            terms.append((self.windows.average(blocks) @ z.swapaxes(1, 2)).swapaxes(1, 2))
        return (z - terms[0]).reshape(count, -1, d), terms[1].reshape(count, -1, d)
