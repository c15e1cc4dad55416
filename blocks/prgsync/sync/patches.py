"""The joint covariance of groups of PRGs, in the form that filters them.

With the poses undone, the stacked z of a patch has covariance s U + I in a column of variance s,
where U = G W G, W is the correlation of the coefficients and G holds their gains. U is nearly
singular, so it is kept as Q diag(l) Q^H over its few large eigenvalues, and

    K = (s U + I)^-1 = I - Q diag(s l / (s l + 1)) Q^H,
    E[c | z] = W G Q diag(s / (s l + 1)) Q^H z.

One decomposition thus serves every column and every noise level.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import zpstrf

from prgsync.sync.jit import kernel
from prgsync.sync.prior import Covariance
from prgsync.sync.sites import Sites
from prgsync.sync.tiling import Index, distinct_rows


@dataclass
class Spectrum:
    """The decomposition that all patches of one kind share. Rows run over (member, coefficient)."""

    patches: Index
    values: NDArray[np.float64]
    vectors: NDArray[np.complex128]
    synthesis: NDArray[np.complex128]
    covariance: NDArray[np.complex128]
    prior_variance: NDArray[np.float64]


class Patches:
    """Equally large groups of PRGs.

    Args:
        sites: the PRGs' coefficients.
        members: (patch, member) PRG numbers.
        weights: (patch, member) the share of each patch in a PRG's estimate.
        rho: the correlation of two PRGs is multiplied by rho to the power of their distance.
        prior: the two factors of a prior other than that of the sites.
    """

    def __init__(
        self,
        sites: Sites,
        members: Index,
        weights: NDArray[np.float32],
        rho: float = 1.0,
        prior: tuple[Covariance, Covariance] | None = None,
    ) -> None:
        self.sites, self.members, self.weights = sites, members, weights
        self.prior = prior or (sites.time, sites.freq)
        examples, kind = distinct_rows(np.hstack([sites.gain_kind[members], members - members[:, :1]]))
        self.spectra = [
            self._decompose(members[example], np.flatnonzero(kind == number), rho)
            for number, example in enumerate(examples)
        ]
        self._energy = [abs(spectrum.synthesis) ** 2 for spectrum in self.spectra]
        self._shares = [self._share(spectrum) for spectrum in self.spectra]

    def _decompose(self, members: Index, patches: Index, rho: float) -> Spectrum:
        sites = self.sites
        correlation = sites.correlation(members, *self.prior)
        if rho < 1:
            row, column = sites.tiling.row[members], sites.tiling.column[members]
            correlation = correlation * rho ** (abs(row[:, None] - row) + abs(column[:, None] - column))[:, None, :, None]
        gain = sites.gain[members].ravel()
        correlation = correlation.reshape(len(gain), len(gain))
        cross = correlation * gain
        covariance = gain[:, None] * cross
        values, vectors = leading_eigenpairs(covariance, sites.tolerance)
        return Spectrum(patches, values, vectors, cross @ vectors, covariance, correlation.diagonal().real.copy())

    def _share(self, spectrum: Spectrum) -> Any:
        members, weights = self.members[spectrum.patches], self.weights[spectrum.patches]
        return members.ravel(), np.tile(np.arange(members.shape[1]), len(members)), weights.ravel()

    def average(self, per_kind: list[NDArray[Any]]) -> NDArray[Any]:
        """Each PRG's weighted mean of a quantity that is given as (member, ...) for each kind of patch."""
        total = np.zeros((self.sites.tiling.count, per_kind[0][0].size), per_kind[0].dtype)
        for values, share in zip(per_kind, self._shares, strict=True):
            add_rows(total, *share, values.reshape(len(values), -1))
        return total.reshape(-1, *per_kind[0].shape[1:])

    def variance(self, scales: NDArray[Any]) -> NDArray[np.float64]:
        """The posterior variance (PRG, coefficient, column) with known poses, for column variances `scales`."""
        per_kind = []
        for spectrum, energy in zip(self.spectra, self._energy, strict=True):
            explained = energy @ (scales / (spectrum.values[:, None] * scales + 1))
            left = np.maximum(spectrum.prior_variance[:, None] - explained, 0) * scales
            per_kind.append(left.reshape(-1, self.sites.size, len(scales)))
        return self.average(per_kind)

    def pose_curvature(self, spectrum: Spectrum, power: int = 1) -> NDArray[np.float64]:
        """The Laplacian L (member, member) for which E tr(Y^H K^power Y) grows as sum L_ij tr(X_i^H X_j).

        Y is the aligned z after each pose is turned by a small skew-Hermitian X_i. For power 1 this
        is the Fisher information of the poses.
        """
        snr, size = self.sites.snr, self.sites.size
        passed = (1 - (spectrum.values[:, None] * snr + 1) ** -power) @ snr
        filtered = (spectrum.vectors * passed) @ spectrum.vectors.conj().T
        product = filtered.real * spectrum.covariance.real + filtered.imag * spectrum.covariance.imag
        n = len(product) // size
        ties = product.reshape(n, size, -1).sum(axis=1).reshape(n, n, size).sum(axis=2)
        return np.diag(ties.sum(axis=1)) - ties

    def pose_freedom(self) -> NDArray[np.float64]:
        """How much noise each PRG's pose absorbs (PRG,), as a share of the pose's own dimension.

        This is the divergence of the estimate through the fitted poses, diag(L_1^-1 L_2). It is below
        1 where the filter would follow a turn of the pose anyway.
        """
        per_kind = []
        for spectrum in self.spectra:
            first, second = self.pose_curvature(spectrum), self.pose_curvature(spectrum, 2)
            ridge = (1e-3 + 1e-9 * first.max()) * np.eye(len(first))
            per_kind.append(np.linalg.solve(first + ridge, second).diagonal().clip(0, 1))
        return self.average(per_kind)


@kernel
def add_rows(total: NDArray[Any], targets: Index, sources: Index, weights: NDArray[Any], rows: NDArray[Any]) -> None:
    """total[targets[n]] += weights[n] * rows[sources[n]], with repeated targets summed."""
    for n in range(len(targets)):
        target, row, weight = total[targets[n]], rows[sources[n]], weights[n]
        for e in range(len(row)):
            target[e] += weight * row[e]


def leading_eigenpairs(matrix: NDArray[np.complex128], tolerance: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """The eigenvalues above about `tolerance` of a semi-definite matrix, and their vectors.

    A pivoted Cholesky factor finds the range first, so the cost follows the rank.
    """
    tolerance = max(tolerance, 1e-13 * matrix.diagonal().real.max())
    packed, pivots, rank, _ = zpstrf(matrix, tol=tolerance, lower=1)
    if not rank or not matrix.any():
        return np.full(1, 1e-30), np.zeros((len(matrix), 1), complex)
    factor = np.empty((len(matrix), rank), complex)
    factor[pivots - 1] = np.tril(packed[:, :rank])
    values, vectors = np.linalg.eigh(factor.conj().T @ factor)
    kept = values >= min(max(tolerance, 1e-12 * values[-1]), values[-1])
    return values[kept], factor @ (vectors[:, kept] / np.sqrt(values[kept]))
