"""The joint covariance of groups of PRGs, in the form that filters them.

With the poses undone, the stacked z of a patch has covariance s U + I in a column of variance s,
where U = G W G, W is the correlation of the coefficients and G holds their gains. U is nearly
singular, so it is kept as Q diag(l) Q^H over its few large eigenvalues, and

    K = (s U + I)^-1 = I - Q diag(s l / (s l + 1)) Q^H,
    E[c | z] = S diag(s / (s l + 1)) Q^H z, with S = W G Q.

One decomposition thus serves every column and every noise level. U is never formed in full.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.sync.kernels.filtering import STRIP
from prgsync.sync.kernels.jit import kernel
from prgsync.sync.model.prg_basis import MAX_ENTRIES, Sites
from prgsync.sync.model.tiling import Index, distinct_rows
from prgsync.sync.prior import Covariance

MAX_KINDS = 4096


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
        examples, self.kind = distinct_rows(np.hstack([sites.gain_kind[members], members - members[:, :1]]))
        if len(examples) > min(MAX_KINDS, MAX_ENTRIES / (members.shape[1] * sites.size) ** 2):
            raise InputError(
                f"the pilots or the prior are so irregular that they need {len(examples)} filters, "
                "which passes the limit: estimate a smaller grid, or use method 'single'"
            )
        blocks, which = sites.correlation(members[examples], *(prior or (sites.time, sites.freq)), rho)
        gains = sites.gain[members[examples]].reshape(len(examples), -1)
        tolerance = max(floor / sites.snr.max(), 1e-13 * gains.max() ** 2)
        self.values, self.vectors, self.synthesis, self._unseen = _decompose(blocks, which, gains, tolerance)
        self._covariance = blocks, which, gains

    def average(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each PRG's weighted mean (PRG, ...) of a quantity that is given as (kind, member, ...)."""
        total = np.zeros((self.sites.tiling.count, *values.shape[2:]), values.dtype)
        _average(
            values.reshape(*values.shape[:2], -1),
            self.members,
            self.kind,
            self.weights,
            total.reshape(len(total), -1),
        )
        return total

    def variance(self, scales: NDArray[Any]) -> NDArray[np.float64]:
        """The posterior variance (PRG, coefficient, column) with known poses and column variances s."""
        return self.average(
            _variance(self._energy, self._unseen, self.values, scales).reshape(
                len(self.values), self.members.shape[1], -1, len(scales)
            )
        )

    @cached_property
    def _energy(self) -> NDArray[np.float64]:
        return (self.synthesis.real**2 + self.synthesis.imag**2) / (self.values[:, None] + 1e-300)

    @cached_property
    def pose_curvatures(self) -> NDArray[np.float64]:
        """Laplacians L_1 and L_2 as (2, kind, member, member).

        Turning each pose by a small skew-Hermitian X_i raises the mean of tr(Y^H K^n Y), for the
        aligned Y, by the sum of L_n[i, j] tr(X_i^H X_j). L_1 is the poses' Fisher information.
        """
        return _laplacians(*self._covariance, self.values, self.vectors, self.sites.snr)

    @cached_property
    def pose_freedom(self) -> NDArray[np.float64]:
        """How much noise each PRG's pose absorbs (PRG,), as a share of the pose's own dimension.

        This is the divergence of the estimate through the fitted poses, diag(L_1^-1 L_2). It is below
        1 where the filter would follow a turn of the pose anyway.
        """
        first, second = self.pose_curvatures
        ridge = (1e-3 + 1e-9 * first.max()) * np.eye(first.shape[1])
        return self.average(np.linalg.solve(first + ridge, second).diagonal(0, 1, 2).clip(0, 1).copy())


@kernel
def _average(
    values: NDArray[Any], members: Index, kinds: Index, weights: NDArray[Any], total: NDArray[Any]
) -> None:
    for patch, kind in enumerate(kinds):
        for j, prg in enumerate(members[patch]):
            for e in range(values.shape[2]):
                total[prg, e] += weights[patch, j] * values[kind, j, e]


@kernel
def _variance(
    energy: NDArray[Any], unseen: NDArray[Any], values: NDArray[Any], scales: NDArray[Any]
) -> NDArray[Any]:
    out, left = np.empty((*unseen.shape, len(scales))), np.empty(values.shape[1])
    for kind in range(len(values)):
        for c, scale in enumerate(scales):
            for k in range(len(left)):
                left[k] = 1 / (scale * values[kind, k] + 1)
            for row in range(unseen.shape[1]):
                total = unseen[kind, row]
                for k in range(len(left)):
                    total += energy[kind, row, k] * left[k]
                out[kind, row, c] = scale * total
    return out


@kernel
def _factor(blocks: NDArray[Any], which: Index, gain: NDArray[Any], tolerance: float) -> Any:
    """Rows F with W = F^T conj(F) + E, by pivoted Cholesky until diag(G E G) is small, and diag(E)."""
    size, n = blocks.shape[1], len(gain)
    left, rows, weights = np.empty(n), np.empty((min(n, 32), n), np.complex128), np.zeros(n, np.complex128)
    for i in range(n):
        left[i] = blocks[which[i // size, i // size], i % size, i % size].real
    for rank in range(n):
        pivot = 0
        for i in range(n):
            pivot = i if left[i] * gain[i] ** 2 > left[pivot] * gain[pivot] ** 2 else pivot
        if left[pivot] * gain[pivot] ** 2 <= tolerance:
            return rows[:rank], left
        if rank == len(rows):
            full, rows = rows.reshape(-1), np.empty((2 * rank, n), np.complex128)
            for e in range(len(full)):
                rows[e // n, e % n] = full[e]
        for k in range(rank):
            weights[k] = rows[k, pivot].conjugate()
        known = np.dot(weights[:rank], rows[:rank]) if rank else weights
        scale = 1 / np.sqrt(left[pivot])
        for member in range(len(which)):
            block = blocks[which[member, pivot // size]]
            for k in range(size):
                i = member * size + k
                rows[rank, i] = (block[k, pivot % size] - known[i]) * scale
                left[i] = max(left[i] - rows[rank, i].real ** 2 - rows[rank, i].imag ** 2, 0.0)
        left[pivot] = 0
    return rows[:n], left


def _decompose(
    blocks: NDArray[Any], which: Index, gains: NDArray[Any], tolerance: float
) -> tuple[NDArray[Any], ...]:
    """l, Q and S of each kind, and the variance of each coefficient that they leave out."""
    parts = [_eigenpairs(blocks, pairs, gain, tolerance) for pairs, gain in zip(which, gains, strict=True)]
    rank = STRIP * max(1, *(-(-len(part[0]) // STRIP) for part in parts))
    values, (vectors, synthesis) = np.zeros((len(parts), rank)), np.zeros((2, *gains.shape, rank), complex)
    for kind, part in enumerate(parts):
        used = slice(len(part[0]))
        values[kind, used], vectors[kind, :, used], synthesis[kind, :, used] = part[:3]
    return values, vectors, synthesis, np.array([part[3] for part in parts])


def _eigenpairs(blocks: NDArray[Any], which: Index, gain: NDArray[Any], tolerance: float) -> Any:
    rows, unseen = _factor(blocks, which, gain, tolerance)
    seen = rows * gain
    values, turn = np.linalg.eigh(seen.conj() @ seen.T)
    kept = values > 1e-14 * values.max(initial=0)
    roots, length = rows.T @ turn[:, kept], np.sqrt(values[kept])
    return values[kept], roots * np.outer(gain, 1 / length), roots * length, unseen


@kernel
def _laplacians(
    blocks: NDArray[Any],
    which: Index,
    gains: NDArray[Any],
    values: NDArray[Any],
    vectors: NDArray[Any],
    snr: NDArray[Any],
) -> NDArray[np.float64]:
    """L_n[i, j] = -Re tr((I - K^n)_ij s U_ji), summed over the columns, for i != j. Rows sum to 0."""
    width, size, rank = which.shape[1], blocks.shape[1], values.shape[1]
    out, weighted = np.zeros((2, len(which), width, width)), np.empty((rank, 2 * size), np.complex128)
    for kind in range(len(which)):
        passed = np.zeros((2, rank))
        for k in range(rank):
            for scale in snr:
                kept = 1 / (values[kind, k] * scale + 1)
                passed[0, k] += (1 - kept) * scale
                passed[1, k] += (1 - kept * kept) * scale
        for j in range(1, width):
            for k in range(rank):
                for b in range(size):
                    for n in range(2):
                        weighted[k, n * size + b] = passed[n, k] * np.conj(vectors[kind, j * size + b, k])
            filtered = np.dot(vectors[kind, : j * size], weighted)
            for i in range(j):
                for n in range(2):
                    tie = 0.0
                    for a in range(size):
                        for b in range(size):
                            entry = filtered[i * size + a, n * size + b] * np.conj(
                                blocks[which[kind, i, j], a, b]
                            )
                            tie += entry.real * gains[kind, i * size + a] * gains[kind, j * size + b]
                    out[n, kind, i, j] = out[n, kind, j, i] = -tie
                    out[n, kind, i, i] += tie
                    out[n, kind, j, j] += tie
    return out
