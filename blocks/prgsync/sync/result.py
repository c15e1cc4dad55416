"""The result of an estimator."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync import poses as pose_maths
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.model.tiling import cycles, distinct_rows, edges, triplets
from prgsync.sync.poses import Relative


def has_noise_map(noise_var: float) -> bool:
    """Whether single precision holds the `noise_map` of a slot with this noise variance."""
    return 1e-30 < noise_var < 1e24


class Estimate:
    """A channel estimate, with its expected error and what the solver did and found.

    PRGs are numbered row by row, and PRG i shows the channel as H_i P_i. What is not needed for
    `channel` is computed on first use.

    Attributes:
        channel: the precoded channel (symbol, subcarrier, rx, layer), in the input's precision.
        noise_var: the noise variance per input sample, as given or as estimated.
        method: the method's name.
        report: plain values that say what was chosen and found.
        noise_map: for a slot, the noise variance (RB, rx) of a received sample; else None.
        error_by_antenna: likewise, each antenna's error (rx,) over the mean.
    """

    def __init__(
        self,
        channel: NDArray[Any],
        noise_var: float,
        method: str,
        report: dict[str, Any],
        grid: tuple[int, int],
        error_map: Callable[[], NDArray[np.float64]],
        relative_poses: Callable[[], Relative],
    ) -> None:
        self.channel, self.noise_var, self.method, self.report = channel, noise_var, method, report
        self._grid, self._error_map, self._relative_poses = grid, error_map, relative_poses
        self.noise_map: NDArray[np.float32] | None = None
        self.error_by_antenna: NDArray[np.float32] | None = None
        self._counted: NDArray[np.bool_] | None = None

    def _amend(self, error_map: Callable[[Any], NDArray[np.float64]], counted: NDArray[np.bool_]) -> None:
        """Pass the error map through a function, and let `error_var` count only some cells, if any."""
        plain = self._error_map
        for cached in "error_map", "error_var":
            vars(self).pop(cached, None)
        self._error_map, self._counted = lambda: error_map(plain()), counted if counted.any() else None

    @cached_property
    def error_map(self) -> NDArray[np.float64]:
        """The expected squared error of an entry on each cell of `channel`: (symbol, subcarrier)."""
        return self._error_map()

    @cached_property
    def error_var(self) -> float:
        """The expected squared error of an entry of `channel`, averaged over the allocated cells."""
        return float((self.error_map if self._counted is None else self.error_map[self._counted]).mean())

    @cached_property
    def relative_poses(self) -> Relative:
        """R_ij = P_i^-1 P_j by (i, j), for the pairs that the method aligned; empty where it aligned none."""
        return self._relative_poses()

    @cached_property
    def poses(self) -> NDArray[Any]:
        """P_i as (PRG row, PRG column, d, d), with P_0 = I. All are I where the method aligned nothing.

        The paper's methods find relative poses that are not quite cycle-consistent; these are chained.
        """
        d = self.channel.shape[3]
        if not self.relative_poses:
            return np.tile(np.eye(d, dtype=self.channel.dtype), (*self._grid, 1, 1))
        return pose_maths.absolute_poses(self.relative_poses, np.inf).reshape(*self._grid, d, d)

    @cached_property
    def cycle_error(self) -> float:
        """The root mean square of |R_ij R_jk R_ki - I| over the triangles (squares for `pairwise`)."""
        errors = pose_maths.cycle_errors(self.relative_poses, cycles(self._grid, self.relative_poses))
        return float(np.sqrt(np.mean(errors**2))) if errors.size else 0.0

    def __getstate__(self) -> dict[str, Any]:
        computed = {"error_map": self.error_map, "relative_poses": self.relative_poses}
        return vars(self) | computed | {"_error_map": None, "_relative_poses": None}

    def __repr__(self) -> str:
        return f"<Estimate by {self.method} of shape {self.channel.shape}, error_var {self.error_var:.3g}>"


def found_poses(model: Model, solution: Solution) -> Relative:
    """A solution's relative poses. Where several cliques hold a pair, their poses are averaged."""
    grid = model.sites.tiling.grid
    if solution.rotations is not None:
        pairs = np.concatenate([edges(grid), triplets(grid)[:, -2:]])
        return pose_maths.relative_poses(solution.rotations.conj().swapaxes(1, 2), pairs)
    if solution.relative is None:
        return {}
    pairs, poses = solution.relative()
    poses = np.where((pairs[:, 0] < pairs[:, 1])[:, None, None], poses, poses.conj().swapaxes(1, 2))
    pairs = np.sort(pairs, axis=1)
    examples, pair = distinct_rows(pairs)
    sums = np.zeros_like(poses[examples])
    np.add.at(sums, pair, poses)
    means = kernels.nearest_rotations(sums, model.group)
    return {(int(i), int(j)): pose for (i, j), pose in zip(pairs[examples], means, strict=True)}
