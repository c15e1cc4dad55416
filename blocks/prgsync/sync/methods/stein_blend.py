"""A running mixture of estimates, weighted PRG by PRG to the least estimated error."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels.jit import kernel
from prgsync.sync.model.coefficients import Model, Score, Solution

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
        self.best = Solution(
            model.single.coefficients,
            model.single.variance,
            report={"rho": 0.0, "window": 1, "wideband": False},
        )
        self._coefficients, self._variance = self.best.coefficients, self.best.variance
        self._risks, self._least = model.single_score.risks.copy(), model.single_score.risk
        self._own_share, self._tried = np.ones(len(self._risks)), 0
        rows, columns = self._grid = model.sites.tiling.grid
        prgs = max(_POOLED_FREEDOM * rows * columns / model.single_score.freedom, 9)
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
        mixed, offered = self._coefficients.view(np.float32), candidate.coefficients.view(np.float32)
        weight = _weights(
            mixed, offered, self._model.sites.gain, self._risks, score.risks, self._grid[1], self._reach
        )
        self._coefficients = _mix(mixed, offered, weight).view(np.complex64)
        self._variance = _mix(self._variance, candidate.variance, weight)
        self._own_share *= 1 - weight
        return score

    def solution(self) -> Solution:
        """The mixture, with the poses and the report of the best candidate."""
        trust = 1 - float(self._own_share.sum()) / len(self._own_share)
        error = float(np.vdot(self._model.sites.gain**2, self._variance.sum(axis=2))) * self._model.layers
        gain_db = 10 * math.log10(self._model.single_score.freedom / (error + 1e-30))
        report = self.best.report | {"trust": trust, "candidates": self._tried, "gain_db": gain_db}
        return Solution(self._coefficients, self._variance, self.best.rotations, report=report)


@kernel
def _weights(
    first: NDArray[Any],
    second: NDArray[Any],
    gain: NDArray[Any],
    risks: NDArray[Any],
    second_risks: NDArray[Any],
    columns: int,
    reach: int,
) -> NDArray[np.float64]:
    """The best share (PRG,) of `second` over the PRGs within `reach`. `risks` become the mixture's."""
    count, size = gain.shape
    a, b, rows = first.reshape(count, size, -1), second.reshape(count, size, -1), count // columns
    distances, weight = np.zeros(count), np.empty(count)
    sums = np.zeros((rows + 1, columns + 1), np.complex128)  # Running sums of advantage + 1j * distance.
    for i in range(count):
        for k in range(size):
            squares = np.float32(0)
            for e in range(a.shape[2]):
                squares += (a[i, k, e] - b[i, k, e]) ** 2
            distances[i] += gain[i, k] ** 2 * squares
        r, c = divmod(i, columns)
        sums[r + 1, c + 1] = (
            complex(risks[i] - second_risks[i], distances[i]) + sums[r, c + 1] + sums[r + 1, c] - sums[r, c]
        )
    for i in range(count):
        r, c = divmod(i, columns)
        top, bottom = max(r - reach, 0), min(r + reach + 1, rows)
        left, right = max(c - reach, 0), min(c + reach + 1, columns)
        pooled = sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
        weight[i] = min(max(0.5 + 0.5 * pooled.real / (abs(pooled.imag) + 1e-9), 0.0), 1.0)
        risks[i] += weight[i] * (second_risks[i] - risks[i] - (1 - weight[i]) * distances[i])
    return weight


@kernel
def _mix(first: NDArray[Any], second: NDArray[Any], weight: NDArray[Any]) -> NDArray[Any]:
    """(1 - weight) first + weight second, with one weight for each entry of the first axis."""
    out = np.empty_like(first)
    a, b, mixed = first.reshape(len(first), -1), second.reshape(len(first), -1), out.reshape(len(first), -1)
    for i in range(len(weight)):
        w = first.dtype.type(weight[i])
        for e in range(a.shape[1]):
            mixed[i, e] = a[i, e] + w * (b[i, e] - a[i, e])
    return out
