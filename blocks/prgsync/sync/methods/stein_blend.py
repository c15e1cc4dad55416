"""A running mixture of estimates, weighted PRG by PRG to the least estimated error."""

import math
from typing import Any

import numpy as np

from prgsync.core import kernels
from prgsync.sync.model.coefficients import Model, Score, Solution

# A weight rests on so many degrees of freedom, which steadies it to about 300^-1/2 = 6%, and on 3 x 3 PRGs.
_POOLED_FREEDOM, _POOLED_PRGS = 300, 9


class Blend:
    """Starts as `single`, and takes of each further candidate the share that lowers Stein's risk.

    The risk of (1 - w) a + w b is (1 - w) risk(a) + w risk(b) - w (1 - w) |a - b|^2. Its terms are
    pooled over enough neighbouring PRGs for w to be steady.

    Attributes:
        best: the candidate with the least risk of its own.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.best = Solution(
            model.single.coefficients,
            model.single.variance,
            report={"rho": 0.0, "window": 1, "wideband": False},
        )
        self._coefficients, self._variance = self.best.coefficients, self.best.variance
        self._risks, self._least = model.single_score.risks, model.single_score.risk
        self._own_share, self._tried = np.ones(len(self._risks)), 0
        rows, columns = self._grid = model.sites.tiling.grid
        prgs = max(_POOLED_FREEDOM * rows * columns / model.single_score.freedom, _POOLED_PRGS)
        side = prgs / min(rows, columns) if min(rows, columns) ** 2 < prgs else prgs**0.5
        self._reach = max(rows, columns) if 2 * prgs >= rows * columns else int(side) // 2

    def offer(self, candidate: Solution, handicap: float, **report: Any) -> Score:
        """Mix in a candidate, described by `report`. Returns its own score.

        To count as the best, its risk must be the least by `handicap`.
        """
        score = self._model.score(candidate)
        candidate.report |= report
        self._tried += 1
        if score.risk + handicap < self._least:
            self.best, self._least = candidate, score.risk
        mixed = self._coefficients, self._variance, self._risks
        offered = candidate.coefficients, candidate.variance, score.risks
        self._coefficients, self._variance, self._risks, weight = kernels.blend(
            mixed, offered, self._model.sites.gain, self._grid[1], self._reach
        )
        self._own_share *= 1 - weight
        return score

    def solution(self) -> Solution:
        """The mixture, with the poses and the report of the best candidate."""
        trust = 1 - float(self._own_share.sum()) / len(self._own_share)
        error = float(np.vdot(self._model.sites.gain**2, self._variance.sum(axis=2))) * self._model.layers
        gain_db = 10 * math.log10(self._model.single_score.freedom / (error + 1e-30))
        report = self.best.report | {"trust": trust, "candidates": self._tried, "gain_db": gain_db}
        return Solution(self._coefficients, self._variance, self.best.rotations, report=report)
