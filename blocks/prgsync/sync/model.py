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


@dataclass
class Model:
    """z_i = gain_i * c_i P_i + unit noise, where the columns of c are independent.

    Attributes:
        z: (PRG, coefficient, column, layer). A column is a receive antenna or a mix of them, and in
            an NR slot also one mode of the variation in time.
        scales: (column,) the variance of c.
        group: the group of the poses P_i, as a constant of `polar`.
        real: whether the data is real.
    """

    sites: Sites
    z: NDArray[np.complex64]
    scales: NDArray[np.float64]
    group: int
    real: bool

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
    def single_fit(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """`fit` of `single`."""
        return self.fit(self.single)

    def fit(self, solution: Solution) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each PRG's squared residual |z - g c|^2, and the degrees of freedom spent on it: two of (PRG,).

        Up to a constant, residual + 2 * freedom is Stein's unbiased estimate of the error at the pilots.
        """
        return _fit(self.z, self.sites.gain, solution.coefficients, solution.variance)

    def misfit(self, solution: Solution) -> NDArray[Any]:
        """Each PRG's residual beyond what its model expects, counted from that of `single`: (PRG,)."""
        (residual, freedom), (base_residual, base_freedom) = self.fit(solution), self.single_fit
        return residual + freedom - base_residual - base_freedom

    def contradicts(self, solution: Solution) -> bool:
        """Whether the solution's error is plainly above that of `single`: by 1 dB, and beyond chance."""
        (residual, freedom), (base_residual, base_freedom) = (map(np.sum, x) for x in (self.fit(solution), self.single_fit))
        loss = residual + 2 * freedom - base_residual - 2 * base_freedom
        return bool(loss > 0.26 * base_freedom + 6 * np.sqrt(base_freedom))

    def calibrated(self, solution: Solution) -> NDArray[np.float64]:
        """The solution's variance, plus the error that its residual shows and its model does not."""
        freedom = self.single_fit[1].sum() + 1e-30
        surplus = max(self.misfit(solution).sum() - np.sqrt(freedom), 0)
        return solution.variance + surplus / freedom * self.single.variance

    def with_pose_noise(self, variance: NDArray[Any], share: NDArray[Any]) -> NDArray[np.float64]:
        """`variance` plus the noise that fitted poses absorb, `share` (PRG,) of their dimension."""
        d = self.layers
        dimension = (d * d if self.group == UNITARY else d * (d - 1) / 2) / (1 if self.real else 2)
        added = dimension * share / (self.single_fit[1] + 1e-30)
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
def _fit(
    z: NDArray[Any], gain: NDArray[Any], coefficients: NDArray[Any], variance: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    count, size = gain.shape
    seen = z.reshape(count, size, -1).view(np.float32)
    fitted = coefficients.reshape(count, size, -1).view(np.float32)
    residual, freedom = np.zeros(count), np.zeros(count)
    for i in range(count):
        for k in range(size):
            g, squares, total = np.float32(gain[i, k]), np.float32(0), 0.0
            for e in range(seen.shape[2]):
                squares += (seen[i, k, e] - g * fitted[i, k, e]) ** 2
            for c in range(variance.shape[2]):
                total += variance[i, k, c]
            residual[i] += squares
            freedom[i] += total * gain[i, k] ** 2 * z.shape[3]
    return residual, freedom
