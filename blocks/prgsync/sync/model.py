"""What every method takes and returns: the PRGs' coefficients, in units of the noise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.batch import Matrices
from prgsync.sync.jit import kernel
from prgsync.sync.polar import UNITARY
from prgsync.sync.sites import Sites
from prgsync.sync.tiling import Index


@dataclass
class Solution:
    """A method's result.

    Attributes:
        coefficients: the estimate of c, (PRG, coefficient, column, layer).
        variance: its expected squared error per layer, (PRG, coefficient, column).
        rotations: R_i (PRG, d, d), which turn all PRGs into one frame; None where none were sought.
        relative: for methods without one frame, gives pairs (i, j) and their P_i^-1 P_j.
        report: what the solver did.
    """

    coefficients: NDArray[np.complex64]
    variance: NDArray[np.float64]
    rotations: Matrices | None = None
    relative: Callable[[], tuple[Index, Matrices]] | None = None
    report: dict[str, Any] = field(default_factory=dict)


class Score:
    """Each PRG's squared residual |z - g c|^2 and the degrees of freedom spent on it, and their sums.

    Up to a constant, `risk` is Stein's unbiased estimate of each PRG's error at its pilots.
    """

    def __init__(self, residual: NDArray[np.float64], freedom: NDArray[np.float64]) -> None:
        self.freedom, self.risk = freedom, residual + 2 * freedom
        self.totals = float(residual.sum()), float(freedom.sum())


@dataclass
class Model:
    """z_i = gain_i * c_i P_i + unit noise, where the columns of c are independent.

    Attributes:
        z: (PRG, coefficient, column, layer). A column is a receive antenna or a mix of them, and in
            an NR slot also one mode of the variation in time.
        scales: (column,) the variance of c.
        group: the group of the poses P_i, as a constant of `polar`.
        real: whether the data is real.
        antennas: columns per mode. The strongest mode comes last.
        learned: whether the prior was fitted inside single PRGs, so that it holds over a few of them only.
    """

    sites: Sites
    z: NDArray[np.complex64]
    scales: NDArray[np.float64]
    group: int
    real: bool
    antennas: int
    learned: bool

    @property
    def layers(self) -> int:
        """d."""
        return self.z.shape[3]

    @property
    def rows(self) -> Matrices:
        """z as (PRG, coefficient, column * layer)."""
        return self.z.reshape(*self.z.shape[:2], -1)

    @cached_property
    def single(self) -> Solution:
        """LMMSE inside each PRG: c = s g z / (s g^2 + 1)."""
        return Solution(*_shrink(self.z, self.sites.gain, self.scales))

    @cached_property
    def single_score(self) -> Score:
        """The score of `single`."""
        return self.score(self.single)

    def freedom(self, variance: NDArray[Any]) -> NDArray[np.float64]:
        """The degrees of freedom (PRG,) of an estimate with this variance, which is also its error at the pilots."""
        return _freedom(self.sites.gain, variance, self.layers)

    def distance(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.float64]:
        """|g (first - second)|^2 of two estimates, by PRG."""
        return _distance(first, self.sites.gain, second, self.sites.gain)

    def score(self, solution: Solution) -> Score:
        """How well a solution fits."""
        residual = _distance(self.z, np.ones_like(self.sites.gain), solution.coefficients, self.sites.gain)
        return Score(residual, self.freedom(solution.variance))

    def misfit(self, score: Score) -> tuple[float, float]:
        """The error that a residual shows and its model does not expect, and the size that chance gives it.

        It is counted from that of `single`, so that it depends little on the noise variance.
        """
        base = self.single_score
        (residual, freedom), (base_residual, base_freedom) = score.totals, base.totals
        chance = np.sqrt((1 + self.real) * (abs(base_freedom - freedom) + 1))
        return residual + freedom - base_residual - base_freedom, float(chance)

    def contradicts(self, solution: Solution) -> bool:
        """Whether the solution's error is plainly above that of `single`: by 1 dB, and beyond chance."""
        score, freedom = self.score(solution), self.single_score.totals[1]
        loss = self.misfit(score)[0] + score.totals[1] - freedom
        return bool(loss > 0.26 * freedom + 6 * np.sqrt((1 + self.real) * (freedom + 4)))

    def calibrated(self, solution: Solution) -> NDArray[np.float64]:
        """The solution's variance, corrected by its misfit."""
        score = self.score(solution)
        misfit, chance = self.misfit(score)
        surplus = np.sign(misfit) * max(abs(misfit) - chance / 2, 0)
        if surplus < 0:
            return solution.variance * max(1 + surplus / (score.totals[1] + 1e-30), 0.5)
        return solution.variance + surplus / (self.single_score.totals[1] + 1e-30) * self.single.variance

    def with_pose_noise(self, variance: NDArray[Any], share: NDArray[Any]) -> NDArray[np.float64]:
        """`variance` plus the noise that fitted poses absorb, `share` (PRG,) of their dimension."""
        d = self.layers
        dimension = (d * d if self.group == UNITARY else d * (d - 1) / 2) / (1 if self.real else 2)
        added = dimension * share / (self.single_score.freedom + 1e-30)
        return variance + np.minimum(added, 1)[:, None, None] * self.single.variance


@kernel
def _shrink(z: NDArray[Any], gain: NDArray[Any], scales: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    out, variance = np.empty_like(z), np.empty(z.shape[:3])
    for i in range(z.shape[0]):
        for k in range(z.shape[1]):
            for c in range(z.shape[2]):
                variance[i, k, c] = scales[c] / (scales[c] * gain[i, k] ** 2 + 1)
                factor = np.float32(variance[i, k, c] * gain[i, k])
                for layer in range(z.shape[3]):
                    value = z[i, k, c, layer]
                    out[i, k, c, layer] = complex(factor * value.real, factor * value.imag)
    return out, variance


@kernel
def _distance(a: NDArray[Any], a_gain: NDArray[Any], b: NDArray[Any], b_gain: NDArray[Any]) -> NDArray[np.float64]:
    count, size = a_gain.shape
    first, second = a.reshape(count, size, -1).view(np.float32), b.reshape(count, size, -1).view(np.float32)
    out = np.zeros(count)
    for i in range(count):
        for k in range(size):
            g, h, squares = np.float32(a_gain[i, k]), np.float32(b_gain[i, k]), np.float32(0)
            for e in range(first.shape[2]):
                squares += (g * first[i, k, e] - h * second[i, k, e]) ** 2
            out[i] += squares
    return out


@kernel
def _freedom(gain: NDArray[Any], variance: NDArray[Any], layers: int) -> NDArray[np.float64]:
    out = np.zeros(len(gain))
    for i in range(len(gain)):
        for k in range(gain.shape[1]):
            for c in range(variance.shape[2]):
                out[i] += layers * gain[i, k] ** 2 * variance[i, k, c]
    return out
