"""Each PRG reduced to a few coefficients.

In PRG i, a channel entry is h = basis c with independent coefficients c of equal variance. All
that its pilots say about them is z = gain * c + unit white noise. The methods work on z alone.
"""

import copy
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.sync.prior import Covariance
from prgsync.sync.tiling import Index, Tiling, distinct_rows

MAX_COEFFICIENTS = 256
_Built = TypeVar("_Built")


class Sites:
    """The coefficients of every PRG under one prior. PRGs of one kind share their matrices.

    Args:
        tiling: the PRGs.
        time, freq: the prior's two factors.
        snr: about the variance of the coefficients in each column of z: (column,).
        floor: directions with less power than this, relative to the noise, are left out.

    Attributes:
        kind: (PRG,).
        basis: (kind, cell, coefficient). Columns of 0 pad the kinds that need fewer.
        analysis: (kind, coefficient, cell), its pseudo-inverse.
        gain: (PRG, coefficient).
    """

    def __init__(
        self, tiling: Tiling, time: Covariance, freq: Covariance, snr: NDArray[Any], floor: float
    ) -> None:
        self.tiling, self.time, self.freq, self.snr = tiling, time, freq, snr
        self.tolerance = floor / snr.max()
        keys = tiling.kind, tiling.row * (not time.stationary), tiling.column * (not freq.stationary)
        self.examples, self.kind = distinct_rows(np.stack(keys, axis=1))
        parts = [self._decompose(prg) for prg in self.examples]
        self.size = max(len(gain) for _, _, gain in parts)
        self.basis = np.zeros((len(parts), tiling.inside.shape[1], self.size), complex)
        self.analysis = np.zeros_like(self.basis).swapaxes(1, 2)
        gains = np.zeros((len(parts), self.size))
        for kind, (basis, analysis, gain) in enumerate(parts):
            inside, used = tiling.inside[self.examples[kind]], slice(len(gain))
            self.basis[kind, inside, used], self.analysis[kind, used][:, inside] = basis, analysis
            gains[kind, used] = gain
        self.gain = gains[self.kind]
        self.gain_kind = self.kind
        self.single_precision_basis = self.basis.astype(np.complex64)
        self._built: dict[Hashable, Any] = {}

    def _decompose(self, prg: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        tiling = self.tiling
        times, tones = tiling.times[tiling.row[prg]], tiling.tones[tiling.column[prg]]
        time_values, time_vectors = np.linalg.eigh(self.time.among(times[times < tiling.shape[0]]))
        on_grid = (tones >= 0) & (tones < tiling.shape[1])
        freq_values, freq_vectors = np.linalg.eigh(self.freq.among(tones[on_grid]))
        values = np.outer(time_values, freq_values)
        weights = tiling.weights[prg, tiling.inside[prg]]
        largest = max(values.max(), 1e-30)
        a, b = np.nonzero(values.clip(1e-30) >= np.clip(self.tolerance, 1e-13 * largest, largest))
        if len(a) > MAX_COEFFICIENTS:
            raise InputError(
                f"the prior varies too fast for PRGs of {tiling.prg}: each would need {len(a)} coefficients, "
                f"more than the limit of {MAX_COEFFICIENTS}"
            )
        vectors = (time_vectors[:, None, a] * freq_vectors[None, :, b]).reshape(len(weights), -1)
        root = np.sqrt(values[a, b].clip(1e-30))
        basis = vectors * root
        information, turn = np.linalg.eigh((basis.conj().T * weights) @ basis)
        information[information <= 1e-14 * largest] = 0
        return basis @ turn, turn.conj().T @ (vectors / root).conj().T, np.sqrt(information)

    def disturbed(self, excess: NDArray[Any]) -> "Sites":
        """The same sites where each PRG has `excess` (PRG,) times the usual noise variance."""
        other = copy.copy(self)
        other.gain = self.gain / np.sqrt(excess)[:, None]
        other.gain_kind = distinct_rows(np.stack([self.kind, excess], axis=1))[1]
        other._built = {}
        return other

    def remember(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """`build()`, computed once for these sites."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def synthesize(self, coefficients: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """basis c: (..., PRG, coefficient, column) to (..., PRG, cell, column)."""
        return self.remember("basis", lambda: self.single_precision_basis[self.kind]) @ coefficients

    def spread(self, variance: NDArray[Any]) -> NDArray[Any]:
        """Variances of the coefficients (PRG, coefficient, n) as variances on the grid (., ., n)."""
        return self.tiling.join(self.remember("power", lambda: (abs(self.basis) ** 2)[self.kind]) @ variance)

    def correlation(self, members: Index, time: Covariance, freq: Covariance) -> NDArray[np.complex128]:
        """E[c_i c_j^H] of these PRGs under a prior, for unit power: (member, coefficient, member, coefficient)."""
        tiling, n = self.tiling, len(members)
        kind, row, column = self.kind[members], tiling.row[members], tiling.column[members]
        lag = (row[:, None] - row) * 2 * tiling.grid[1] + (column[:, None] - column)
        pair = (lag * len(self.basis) + kind[:, None]) * len(self.basis) + kind
        _, first, which = np.unique(pair.ravel(), return_index=True, return_inverse=True)
        blocks = np.empty((len(first), self.size, self.size), complex)
        step = max(1, 2**21 // (self.basis[0].size + tiling.prg[1] ** 2))
        for start in range(0, len(first), step):
            i, j = np.divmod(first[start : start + step], n)
            along_time = time.at(tiling.times[row[i], :, None], tiling.times[row[j], None])
            along_freq = freq.at(tiling.tones[column[i], :, None], tiling.tones[column[j], None])
            left = self.analysis[kind[i]].reshape(len(i), -1, tiling.prg[1]) @ along_freq
            left = left.reshape(len(i), self.size, *tiling.prg)
            left = along_time.swapaxes(1, 2)[:, None] @ left if tiling.prg[0] > 1 else along_time[:, None] * left
            right = self.analysis[kind[j]].conj().swapaxes(1, 2)
            blocks[start : start + step] = left.reshape(len(i), self.size, -1) @ right
        return blocks[which.reshape(n, n)].swapaxes(1, 2)
