"""What every method takes and returns: the PRGs' coefficients, in units of the noise."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.model.prg_basis import Sites
from prgsync.sync.model.tiling import Index

Matrices = NDArray[np.complex64]

_ONE_DB = 0.26  # As a share of an error.
_PLAINLY = 6  # Standard deviations of the risk: a warning must not come by chance in a long stream.
# A misfit is not reported as error while within so many standard deviations plus this share of the error of
# `single`, which is how far a learned noise variance and prior move it.
MISFIT_BY_CHANCE, _MISFIT_OF_STATISTICS = 2, 0.1


@dataclass
class Solution:
    """A method's result.

    Attributes:
        coefficients: the estimate of c, (PRG, coefficient, column, layer).
        variance: its expected squared error per layer, (PRG, coefficient, column).
        rotations: R_i (PRG, d, d), which turn all PRGs into one frame; None where none were sought.
        relative: for methods without one frame, gives pairs (i, j) and their P_i^-1 P_j.
        report: what the solver did.
        stand_in: the solution whose error is reported for this one, where its own is not known.
        runs: where it takes runs of PRGs to share a precoder, their first PRGs and then the number of all.
    """

    coefficients: NDArray[np.complex64]
    variance: NDArray[np.float64]
    rotations: Matrices | None = None
    relative: Callable[[], tuple[Index, Matrices]] | None = None
    report: dict[str, Any] = field(default_factory=dict)
    stand_in: "Solution | None" = None
    runs: tuple[int, ...] | None = None


class Score(NamedTuple):
    """How well an estimate fits.

    Attributes:
        residual: |z - g c|^2.
        freedom: the degrees of freedom spent on it, which its model also expects as the error at the pilots.
        risks: (PRG,) residual + 2 freedom. Up to a constant, this is Stein's unbiased estimate of that error.
        freedoms: (PRG,).
    """

    residual: float
    freedom: float
    risks: NDArray[np.float64]
    freedoms: NDArray[np.float64]

    @property
    def risk(self) -> float:
        """The sum of `risks`."""
        return self.residual + 2 * self.freedom


@dataclass
class Model:
    """z_i = gain_i * c_i P_i + unit noise, where the columns of c are independent.

    Attributes:
        z: (PRG, coefficient, column, layer). A column is a receive antenna or a mix of them, and in
            an NR slot also one mode of the variation in time.
        scales: (column,) the variance of c.
        group: "U", "O" or "SO", the group of the poses P_i.
        real: whether the data is real.
        antennas: columns per mode. The strongest mode comes last.
        learned: whether the prior was fitted inside single PRGs, so that it holds over a few of them only.
        first_prg: the first PRG's number on the grid that subbands follow.
    """

    sites: Sites
    z: NDArray[np.complex64]
    scales: NDArray[np.float64]
    group: str
    real: bool
    antennas: int
    learned: bool
    first_prg: int = 0

    @property
    def layers(self) -> int:
        """d."""
        return self.z.shape[3]

    @cached_property
    def single(self) -> Solution:
        """LMMSE inside each PRG: c = s g z / (s g^2 + 1)."""
        return Solution(*kernels.shrink(self.z, self.sites.gain, self.scales))

    @cached_property
    def single_score(self) -> Score:
        """The score of `single`."""
        return self.score(self.single)

    def without_guesses(self, solution: Solution) -> Solution:
        """The solution with 0 in PRGs that hold no pilot: nothing tells their precoder."""
        unseen = self.sites.tiling.unseen
        if not len(unseen):
            return solution
        coefficients, variance = solution.coefficients.copy(), solution.variance.copy()
        coefficients[unseen], variance[unseen] = 0, self.single.variance[unseen]
        return replace(solution, coefficients=coefficients, variance=variance)

    def score(self, solution: Solution) -> Score:
        """How well a solution fits."""
        return Score(*kernels.score(self.z, self.sites.gain, solution.coefficients, solution.variance))

    def misfit(self, score: Score) -> tuple[float, float]:
        """The error that a residual shows and its model does not expect, and the size that chance gives it.

        It is counted from that of `single`, so that it depends little on the noise variance.
        """
        base = self.single_score
        chance = ((1 + self.real) * (abs(base.freedom - score.freedom) + 1)) ** 0.5
        return score.residual + score.freedom - base.residual - base.freedom, chance

    def contradicts(self, solution: Solution) -> bool:
        """Whether the solution's error is plainly above that of `single`: by 1 dB, and beyond chance."""
        base = self.single_score
        loss = self.score(solution.stand_in or solution).risk - base.risk
        return loss > _ONE_DB * base.freedom + _PLAINLY * ((1 + self.real) * (base.freedom + 4)) ** 0.5

    def calibrated(self, solution: Solution) -> NDArray[np.float64]:
        """The solution's variance, raised by its misfit where that is plain."""
        (misfit, chance), freedom = (
            self.misfit(self.score(solution.stand_in or solution)),
            self.single_score.freedom,
        )
        surplus = misfit - MISFIT_BY_CHANCE * chance - _MISFIT_OF_STATISTICS * freedom
        return (
            solution.variance + surplus / freedom * self.single.variance if surplus > 0 else solution.variance
        )

    def with_pose_noise(
        self, variance: NDArray[Any], share: NDArray[Any]
    ) -> tuple[NDArray[np.float64], float]:
        """`variance` plus what fitted poses absorb, `share` (PRG,) of their dimension; and its freedom."""
        d = self.layers
        dimension = (d * d if self.group == "U" else d * (d - 1) / 2) / (1 if self.real else 2)
        alone = self.single.variance, self.single_score.freedoms
        return kernels.add_freedom(variance, dimension * share, *alone, self.sites.gain, d)
