"""A running mixture of estimates, weighted PRG by PRG to the least estimated error."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from prgsync.sync.jit import kernel
from prgsync.sync.model import Model, Score, Solution

_POOLED_FREEDOM = 300


class Blend:
    """Starts as `single`, and takes of each further candidate the share that lowers Stein's risk.

    The risk of (1 - w) a + w b is (1 - w) risk(a) + w risk(b) - w (1 - w) |a - b|^2. Its terms are
    pooled over enough neighbouring PRGs for w to be steady.

    Attributes:
        best: the candidate with the least risk of its own.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.best = Solution(model.single.coefficients, model.single.variance, report={"rho": 0.0, "window": 1})
        self._coefficients, self._variance = self.best.coefficients, self.best.variance
        self._risk = model.single_score.risk
        self._least = self._risk.sum()
        self._own_share = np.ones(len(self._risk))
        self._tried = 0

    def offer(self, candidate: Solution, **report: Any) -> Score:
        """Mix in a candidate, described by `report`. Returns its own score."""
        model, score = self._model, self._model.score(candidate)
        candidate.report |= report
        self._tried += 1
        if score.risk.sum() < self._least:
            self.best, self._least = candidate, score.risk.sum()
        distance = model.distance(self._coefficients, candidate.coefficients)
        advantage = self._pooled(self._risk - score.risk) / (self._pooled(distance) + 1e-9)
        weight = (0.5 + 0.5 * advantage).clip(0, 1)
        self._coefficients = _mix(self._coefficients.view(np.float32), candidate.coefficients.view(np.float32), weight).view(np.complex64)
        self._variance = _mix(self._variance, candidate.variance, weight)
        self._risk = self._risk + weight * (score.risk - self._risk - (1 - weight) * distance)
        self._own_share *= 1 - weight
        return score

    def _pooled(self, values: NDArray[Any]) -> NDArray[Any]:
        grid = self._model.sites.tiling.grid
        prgs = max(_POOLED_FREEDOM * len(values) / (self._model.single_score.totals[1] + 1e-9), 9)
        if 2 * prgs >= len(values):
            return np.full(len(values), values.mean())
        side = prgs / min(grid) if min(grid) ** 2 < prgs else prgs**0.5
        return uniform_filter(values.reshape(grid), [min(int(side) | 1, 2 * n - 1) for n in grid]).ravel()

    def solution(self) -> Solution:
        """The mixture, with the poses and the report of the best candidate."""
        report = self.best.report | {"trust": float(1 - self._own_share.mean()), "candidates": self._tried}
        return Solution(self._coefficients, self._variance, self.best.rotations, report=report)


@kernel
def _mix(first: NDArray[Any], second: NDArray[Any], weight: NDArray[Any]) -> NDArray[Any]:
    """(1 - weight) first + weight second, with one weight for each entry of the first axis."""
    out = np.empty_like(first)
    a, b, mixed = first.reshape(len(first), -1), second.reshape(len(first), -1), out.reshape(len(first), -1)
    for i, w in enumerate(weight.astype(first.dtype)):
        for e in range(a.shape[1]):
            mixed[i, e] = a[i, e] + w * (b[i, e] - a[i, e])
    return out
