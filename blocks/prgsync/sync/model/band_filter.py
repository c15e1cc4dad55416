"""Filters over windows of many PRGs."""

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.model.joint_filter import Patches
from prgsync.sync.model.prg_basis import MAX_ENTRIES, Sites
from prgsync.sync.model.tiling import Index, windows
from prgsync.sync.prior import Covariance

WIDEST = 160  # PRGs. One window then holds the 137 of a whole carrier with PRGs of 2 RB.
# The fewest PRGs of a window on one row, and of its side on a grid: a few dozen steady the poses.
_NARROWEST_ROW, _NARROWEST_SIDE = 24, 6
_UNCORRELATED = 0.1  # A correlation below this tells 1% of the power, and ends a prior's reach.
NEGLIGIBLE_POWER = 3e-3  # Directions with less power than this, relative to the noise, are left out.
_MAX_ROWS = 1100  # Coefficients in a window, which bounds the memory and time of its decomposition.
_POSE_PRIOR = 0.5  # Curvature added to each pose, which bounds its step where the data is silent.
_REMEMBERED = 3
_Built = TypeVar("_Built")


class Windows(Patches):
    """Overlapping rectangles of at most `size` PRGs that cover the grid. See `Patches` for the rest.

    Attributes:
        filter: the layout, l, Q and S, as the kernels take them.
    """

    def __init__(
        self,
        sites: Sites,
        size: tuple[int, int],
        rho: float = 1.0,
        prior: tuple[Covariance, Covariance] | None = None,
    ) -> None:
        floor = (
            NEGLIGIBLE_POWER if prior is None else 10 * NEGLIGIBLE_POWER
        )  # A refitted prior has no faint tails to keep.
        super().__init__(sites, *windows(sites.tiling.grid, size), floor, rho, prior)
        self._vectors, self._synthesis = (
            self.vectors.astype(np.complex64),
            self.synthesis.astype(np.complex64),
        )
        self.filter = self.layout, self.values, self._vectors, self._synthesis
        self.prior, self._built = prior, dict[Hashable, Any]()

    def remember(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """`build()`, kept with these windows for the last few keys."""
        if key not in self._built:
            self._built = dict(list(self._built.items())[-_REMEMBERED:]) | {key: build()}
        return self._built[key]

    def own_terms(self, z: NDArray[np.complex64], scales: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """What each PRG adds to its own residual and estimate: K_ii z_i and W_ii z_i, shaped like z."""
        size = z.shape[1]
        gains = scales[:, None] / (scales[:, None] * self.values[:, None, None] + 1)
        shape = len(self.values), -1, 1, size, self.values.shape[1]
        right, terms = self._vectors.reshape(shape).conj().swapaxes(3, 4), []
        for left, gain in ((self._vectors, gains * self.values[:, None, None]), (self._synthesis, gains)):
            blocks = (left.reshape(shape) * gain[:, :, :, None].astype(np.float32)) @ right
            terms.append((self.average(blocks) @ z.swapaxes(1, 2)).swapaxes(1, 2))
        return np.ascontiguousarray(z - terms[0]), np.ascontiguousarray(terms[1])

    @cached_property
    def kalman(self) -> tuple[NDArray[np.complex64], ...]:
        """The filters that predict each PRG from those before it, for the variance that the plan expects."""
        roots = self.vectors * np.sqrt(self.sites.snr.max() * self.values[:, None])
        return kernels.plan_kalman(roots.reshape(len(roots), self.members.shape[1], self.sites.size, -1))

    @cached_property
    def pose_stiffness(self) -> float:
        """The mean Fisher information of one pose while the others are held."""
        return float(self.pose_curvatures[0].trace(0, 1, 2)[self.kind].sum() / self.members.size)

    @cached_property
    def hessian(self) -> tuple[Index, NDArray[np.float32]]:
        """The poses' expected Hessian: an order of the PRGs, and the Cholesky L[i + k, i] at [i, k]."""
        order, places = _narrowest_order(self.sites.tiling.grid)
        ridge = _POSE_PRIOR + 1e-6 * self.pose_stiffness
        return order, kernels.factor_band(
            self.pose_curvatures[0], places[self.members], self.kind, len(order), ridge
        )


@lru_cache(maxsize=16)
def _narrowest_order(grid: tuple[int, int]) -> tuple[Index, Index]:
    """The PRGs with the grid's short axis running fastest, which keeps neighbours close; and their places."""
    numbers = np.arange(grid[0] * grid[1]).reshape(grid)
    order = (numbers.T if grid[0] < grid[1] else numbers).ravel()
    return order, np.argsort(order)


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
        reach = np.flatnonzero(abs(axis.at(np.arange(len(axis)), np.zeros(1, int))) > _UNCORRELATED).max(
            initial=0
        )
        narrowest = _NARROWEST_ROW if min(sites.tiling.grid) == 1 else _NARROWEST_SIDE
        return int(np.clip(2 * reach // step, narrowest, WIDEST))

    def build() -> Windows:
        symbols, subcarriers = sites.tiling.prg
        return Windows(
            sites, window_size(sites, (length(sites.time, symbols), length(sites.freq, subcarriers)))
        )

    return sites.remember("widest", build)
