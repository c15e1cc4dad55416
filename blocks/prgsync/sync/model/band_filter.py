"""Filters over windows of many PRGs."""

from functools import cached_property
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpbtrf

from prgsync.sync.kernels.batch import Batch, Matrices
from prgsync.sync.kernels.filtering import STRIP, apply_filter
from prgsync.sync.kernels.jit import kernel
from prgsync.sync.model.joint_filter import Patches
from prgsync.sync.model.prg_basis import MAX_ENTRIES, Sites
from prgsync.sync.model.tiling import Index, windows
from prgsync.sync.prior import Covariance

WIDEST = 160
_FLOOR = 3e-3
_MAX_ROWS = 1100
_REMEMBERED = 3
_Built = TypeVar("_Built")


class Windows(Patches):
    """Overlapping rectangles of at most `size` PRGs that cover the grid. See `Patches` for the rest.

    Attributes:
        cost_filter: the arguments of `apply_filter` that give the sum of all windows' costs.
        tracking: the Kalman filters of `start`, once it has made them.
    """

    def __init__(
        self,
        sites: Sites,
        size: tuple[int, int],
        rho: float = 1.0,
        prior: tuple[Covariance, Covariance] | None = None,
    ) -> None:
        floor = _FLOOR if prior is None else 10 * _FLOOR  # A refitted prior has no faint tails to keep.
        super().__init__(sites, *windows(sites.tiling.grid, size), floor, rho, prior)
        self._vectors, self._synthesis = (
            self.vectors.astype(np.complex64),
            self.synthesis.astype(np.complex64),
        )
        strips = self._vectors.conj().reshape(*self.vectors.shape[:2], -1, STRIP).swapaxes(1, 2).copy()
        self._blended = self.members, self.kind, self.weights, self.values, strips
        self.cost_filter = (
            self.members,
            self.kind,
            np.ones_like(self.weights),
            self.values,
            strips,
            self._vectors,
            True,
        )
        self.tracking: tuple[NDArray[np.complex64], ...] | None = None
        self.prior, self._built = prior, dict[Hashable, Any]()

    def remember(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """`build()`, kept with these windows for the last few keys."""
        if key not in self._built:
            self._built = dict(list(self._built.items())[-_REMEMBERED:]) | {key: build()}
        return self._built[key]

    def residual(self, aligned: Batch, scales: NDArray[Any]) -> Batch:
        """K Y for the aligned Y, blended over the windows."""
        return apply_filter(aligned, scales, *self._blended, self._vectors, True)[0]

    def estimate(self, aligned: Batch, scales: NDArray[Any]) -> Batch:
        """E[c | Y], blended over the windows."""
        return apply_filter(aligned, scales, *self._blended, self._synthesis, False)[0]

    def own_terms(self, z: NDArray[np.complex64], scales: NDArray[Any]) -> tuple[Matrices, Matrices]:
        """What each PRG adds to its own residual and estimate: K_ii z_i and W_ii z_i, as (PRG, ., d)."""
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
        return float(self.pose_curvatures[0].trace(0, 1, 2)[self.kind].sum() / self.members.size)

    @cached_property
    def hessian(self) -> tuple[Index, NDArray[np.float32]]:
        """The poses' expected Hessian: an order of the PRGs, and the Cholesky L[i + k, i] at [i, k]."""
        rows, columns = self.sites.tiling.grid
        numbers = np.arange(rows * columns)
        # The band is narrowest where the grid's short axis runs fastest.
        order = numbers.reshape(rows, columns).T.ravel() if rows < columns else numbers
        band = _assemble(self.pose_curvatures[0], np.argsort(order)[self.members], self.kind, len(order))
        band[:, 0] += 0.5 + 1e-6 * self.pose_stiffness
        factor, failed = dpbtrf(band.T, lower=1)
        if failed:  # Rounding made it indefinite; the diagonal alone still gives descent.
            factor = np.sqrt(abs(band[:, :1].T))
        return order, np.ascontiguousarray(factor.T, np.float32)


def window_size(sites: Sites, wanted: tuple[int, int]) -> tuple[int, int]:
    """`wanted` PRGs along time and frequency, cut to the grid and to a size whose matrices stay small."""
    rows, columns = map(min, sites.tiling.grid, wanted)
    # Windows overlap up to threefold, and each irregular PRG brings matrices of its own.
    affordable = MAX_ENTRIES // (3 * sites.size**2 * (sites.gain_kind.max() + 1))
    area = max(min(_MAX_ROWS // sites.size, affordable), 4)
    short = min(rows, columns, int(area**0.5))
    long = min(max(rows, columns), area // short)
    return (short, long) if rows <= columns else (long, short)


def short_windows(sites: Sites, length: int = 4, rho: float = 1.0) -> Windows:
    """Windows of a few PRGs. The default is as far as a prior that was learned inside PRGs holds."""
    return sites.remember((length, rho), lambda: Windows(sites, window_size(sites, (length, length)), rho))


def widest_windows(sites: Sites) -> Windows:
    """Windows as wide as the prior's correlation makes worthwhile: twice its reach."""

    def length(axis: Covariance, step: int) -> int:
        reach = np.flatnonzero(abs(axis.at(np.arange(len(axis)), np.zeros(1, int))) > 0.1).max(initial=0)
        return int(np.clip(2 * reach // step, 24 if min(sites.tiling.grid) == 1 else 6, WIDEST))

    def build() -> Windows:
        symbols, subcarriers = sites.tiling.prg
        return Windows(
            sites, window_size(sites, (length(sites.time, symbols), length(sites.freq, subcarriers)))
        )

    return sites.remember("widest", build)


@kernel
def _assemble(blocks: NDArray[Any], places: Index, kinds: Index, count: int) -> NDArray[np.float64]:
    """The sum of the windows' symmetric blocks, with entry (i + k, i) at [i, k]."""
    band = np.zeros((count, places[0, -1] - places[0, 0] + 1))
    for window, kind in enumerate(kinds):
        for a, i in enumerate(places[window]):
            for b, j in enumerate(places[window]):
                if j >= i:
                    band[i, j - i] += blocks[kind, a, b]
    return band
