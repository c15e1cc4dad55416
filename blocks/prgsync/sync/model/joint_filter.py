"""The joint covariance of groups of PRGs, in the form that filters them.

With the poses undone, the stacked z of a patch has covariance s U + I in a column of variance s,
where U = G W G, W is the correlation of the coefficients and G holds their gains. U is nearly
singular, so it is kept as Q diag(l) Q^H over its few large eigenvalues, and

    K = (s U + I)^-1 = I - Q diag(s l / (s l + 1)) Q^H,
    E[c | z] = S diag(s / (s l + 1)) Q^H z, with S = W G Q.

One decomposition thus serves every column and every noise level. U is never formed in full.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.core import kernels
from prgsync.errors import InputError
from prgsync.sync.model.prg_basis import MAX_ENTRIES, Sites
from prgsync.sync.model.tiling import Index, distinct_rows
from prgsync.sync.prior import Covariance

MAX_KINDS = 4096
_ROUNDING = 1e-13  # Of double precision, as a share of the largest eigenvalue, summed over a patch's rows.
_RIDGE = 1e-3  # Fisher information too small to matter. A Laplacian is singular: all poses can turn together.


class Patches:
    """Equally large groups of PRGs. Those of one kind share their matrices.

    Args:
        sites: the PRGs' coefficients.
        members: (patch, member) PRG numbers.
        weights: (patch, member) the share of each patch in a PRG's estimate.
        floor: directions with less power than this, relative to the noise, are left out.
        rho: the correlation of two PRGs is multiplied by rho to the power of their distance.
        prior: the two factors of a prior other than that of the sites.

    Attributes:
        kind: (patch,).
        layout: the members, kinds and weights, as the kernels take them.
        values: l as (kind, rank), padded with 0.
        vectors: Q as (kind, member * coefficient, rank).
        synthesis: S, likewise.
    """

    def __init__(
        self,
        sites: Sites,
        members: Index,
        weights: NDArray[np.float32],
        floor: float,
        rho: float = 1.0,
        prior: tuple[Covariance, Covariance] | None = None,
    ) -> None:
        self.sites, self.members, self.weights, self.rho = sites, members, weights, rho
        examples, self.kind = _kinds(sites.gain_kind.tobytes(), members.tobytes(), members.shape[1])
        if len(examples) > min(MAX_KINDS, MAX_ENTRIES / (members.shape[1] * sites.size) ** 2):
            raise InputError(
                f"the pilots or the prior are so irregular that they need {len(examples)} filters, "
                "which passes the limit: estimate a smaller grid, or use method 'single'"
            )
        blocks, which = sites.correlation(examples, *(prior or (sites.time, sites.freq)), rho)
        gains = sites.gain[examples].reshape(len(examples), -1)
        tolerance = max(floor / sites.snr.max(), _ROUNDING * gains.max() ** 2)
        self.values, self.vectors, self.synthesis, self._unseen = _decompose(blocks, which, gains, tolerance)
        self._covariance, self.layout = (blocks, which, gains), (members, self.kind, weights)

    def average(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each PRG's weighted mean (PRG, ...) of a quantity that is given as (kind, member, ...)."""
        reals = values.view(values.real.dtype).reshape(*values.shape[:2], -1)
        total = kernels.average_patches(reals, self.layout, self.sites.tiling.count)
        return total.view(values.dtype).reshape(len(total), *values.shape[2:])

    def variance(self, scales: NDArray[Any]) -> NDArray[np.float64]:
        """The posterior variance (PRG, coefficient, column) with known poses and column variances s."""
        by_kind = kernels.posterior_variance(self.synthesis, self._unseen, self.values, scales)
        return self.average(by_kind.reshape(len(by_kind), self.members.shape[1], -1, len(scales)))

    @cached_property
    def pose_curvatures(self) -> NDArray[np.float64]:
        """Laplacians L_1 and L_2 as (2, kind, member, member).

        Turning each pose by a small skew-Hermitian X_i raises the mean of tr(Y^H K^n Y), for the
        aligned Y, by the sum of L_n[i, j] tr(X_i^H X_j). L_1 is the poses' Fisher information.
        """
        return kernels.pose_laplacians(*self._covariance, self.values, self.vectors, self.sites.snr)

    @cached_property
    def pose_freedom(self) -> NDArray[np.float64]:
        """How much noise each PRG's pose absorbs (PRG,), as a share of the pose's own dimension.

        This is the divergence of the estimate through the fitted poses, diag(L_1^-1 L_2). It is below
        1 where the filter would follow a turn of the pose anyway.
        """
        ridge = _RIDGE + 1e-9 * self.pose_curvatures[0].max()
        return self.average(kernels.pose_freedom(self.pose_curvatures, ridge))


@lru_cache(maxsize=32)
def _kinds(gain_kinds: bytes, members: bytes, width: int) -> tuple[Index, Index]:
    """The members of one patch of each kind, and every patch's kind."""
    gain_kind, prgs = np.frombuffer(gain_kinds, np.int64), np.frombuffer(members, np.int64).reshape(-1, width)
    examples, kind = distinct_rows(np.hstack([gain_kind[prgs], prgs - prgs[:, :1]]))
    return prgs[examples], kind


def _decompose(
    blocks: NDArray[Any], which: Index, gains: NDArray[Any], tolerance: float
) -> tuple[NDArray[Any], ...]:
    """l, Q and S of each kind, and the variance of each coefficient that they leave out."""
    parts = [_eigenpairs(blocks, pairs, gain, tolerance) for pairs, gain in zip(which, gains, strict=True)]
    if len(parts) == 1 and len(parts[0][0]):
        return tuple(array[None] for array in parts[0])
    rank = max(1, *(len(part[0]) for part in parts))
    values, (vectors, synthesis) = np.zeros((len(parts), rank)), np.zeros((2, *gains.shape, rank), complex)
    for kind, part in enumerate(parts):
        used = slice(len(part[0]))
        values[kind, used], vectors[kind, :, used], synthesis[kind, :, used] = part[:3]
    return values, vectors, synthesis, np.array([part[3] for part in parts])


def _eigenpairs(blocks: NDArray[Any], which: Index, gain: NDArray[Any], tolerance: float) -> Any:
    rows, unseen, gram = kernels.factor_correlation(blocks, which, gain, tolerance)
    if not len(rows):
        return np.zeros(0), rows.T, rows.T, unseen
    values, turn = eigh(gram)
    kept = slice(values.searchsorted(_ROUNDING / 10 * values[-1], "right"), None)
    return values[kept], *kernels.filter_vectors(rows, gain, values[kept], turn.T[kept]), unseen
