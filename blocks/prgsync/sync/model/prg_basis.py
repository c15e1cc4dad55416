"""Each PRG reduced to a few coefficients.

In PRG i, a channel entry is h = basis c with independent coefficients c of equal variance. All
that its pilots say about them is z = gain * c + unit white noise. The methods work on z alone.
"""

import copy
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh, one_blas_thread
from prgsync.core import kernels
from prgsync.errors import InputError
from prgsync.sync.model.tiling import Index, Tiling, distinct_rows
from prgsync.sync.prior import Covariance

MAX_COEFFICIENTS = 256
MAX_ENTRIES = 2**24  # In any one table of a plan; this bounds the memory and time that an input can demand.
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
        gain_kind: (PRG,) like `kind`, but also apart where the gains differ.
    """

    def __init__(
        self, tiling: Tiling, time: Covariance, freq: Covariance, snr: NDArray[Any], floor: float
    ) -> None:
        self.tiling, self.time, self.freq, self.snr = tiling, time, freq, snr
        self.tolerance = floor / snr.max()
        self.examples, self.kind = tiling.examples, tiling.kind
        if not (time.stationary and freq.stationary):
            keys = tiling.kind, tiling.row * (not time.stationary), tiling.column * (not freq.stationary)
            self.examples, self.kind = distinct_rows(np.stack(keys, axis=1))
        parts = [self._decompose(prg) for prg in self.examples]
        self.size = max(len(gain) for _, _, gain in parts)
        self.basis = np.zeros((len(parts), tiling.inside.shape[1], self.size), complex)
        self.analysis = np.zeros((len(parts), self.size, tiling.inside.shape[1]), complex)
        gains = np.zeros((len(parts), self.size))
        for kind, (basis, analysis, gain) in enumerate(parts):
            inside, used = tiling.inside[self.examples[kind]], slice(len(gain))
            self.basis[kind, inside, used], self.analysis[kind, used][:, inside] = basis, analysis
            gains[kind, used] = gain
        self.gain = gains[self.kind]
        self.gain_kind, self.is_disturbed = self.kind, False
        self._built: dict[Hashable, Any] = {}

    def _decompose(self, prg: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        tiling = self.tiling
        times, tones, weights, even = _cells(tiling, prg)
        time_values, time_vectors = eigh(self.time.among(times))
        freq_values, freq_vectors = eigh(self.freq.among(tones))
        values = np.maximum(time_values[:, None] * freq_values, 1e-30)
        largest = max(time_values[-1] * freq_values[-1], 1e-30)
        a, b = (values >= min(max(self.tolerance, 1e-13 * largest), largest)).nonzero()
        if len(a) > (most := min(MAX_COEFFICIENTS, MAX_ENTRIES // tiling.inside.size)):
            raise InputError(
                f"the prior varies too fast for PRGs of {tiling.prg}: each would need {len(a)} coefficients, "
                f"more than the limit of {most} on a grid of this size"
            )
        vectors = (time_vectors[:, None, a] * freq_vectors[None, :, b]).reshape(len(weights), -1)
        root = np.sqrt(values[a, b])
        basis = vectors * root
        if even:
            return basis, (vectors / root).conj().T, root * weights[0] ** 0.5
        information, turn = eigh((basis.conj().T * weights) @ basis)
        information[information <= 1e-14 * largest] = 0
        return basis @ turn, turn.conj().T @ (vectors / root).conj().T, np.sqrt(information)

    def disturbed(self, excess: NDArray[Any]) -> "Sites":
        """The same sites where each PRG has `excess` (PRG,) times the usual noise variance."""
        other = copy.copy(self)
        other.gain = self.gain / np.sqrt(excess)[:, None]
        other.gain_kind = distinct_rows(np.stack([self.kind, excess], axis=1))[1]
        other._built, other.is_disturbed = {}, True
        return other

    def remember(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """`build()`, computed once for these sites."""
        if key not in self._built:
            with one_blas_thread:
                self._built[key] = build()
        return self._built[key]

    def synthesize(self, coefficients: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """basis c: (..., PRG, coefficient, column) to (..., PRG, cell, column)."""
        return self.remember("basis", lambda: self.basis.astype(np.complex64)[self.kind]) @ coefficients

    def spread(self, variance: NDArray[Any]) -> NDArray[Any]:
        """Variances of the coefficients (PRG, coefficient, n) as variances on the grid (., ., n)."""
        return self.tiling.join(self.remember("power", lambda: (abs(self.basis) ** 2)[self.kind]) @ variance)

    def correlation(
        self, members: Index, time: Covariance, freq: Covariance, rho: float
    ) -> tuple[NDArray[Any], Index]:
        """E[c_i c_j^H] under a prior of unit power, for the PRGs i and j within each row of `members`.

        Returns the distinct blocks (block, coefficient, coefficient), times rho to the power of the
        PRGs' distance, and the block of each pair (row, member, member).
        """
        pairs = _distinct_pairs(self.tiling, self.kind.tobytes(), members.tobytes(), members.shape[1])
        if len(time) == 1 and freq.stationary:
            blocks = kernels.lagged_blocks(
                self.analysis, pairs.lagged, freq.values.astype(complex, copy=False)
            )
        else:
            blocks = self._blocks(pairs.first, pairs.second, time, freq)
        if rho < 1:
            blocks *= np.tile(rho**pairs.distance, 2)[:, None, None]
        return blocks, pairs.which

    def _blocks(self, first: Index, second: Index, time: Covariance, freq: Covariance) -> NDArray[Any]:
        """E[c_i c_j^H] for these pairs of PRGs, and then for the reversed pairs."""
        tiling, (symbols, subcarriers) = self.tiling, self.tiling.prg
        blocks = np.empty((len(first), self.size, self.size), complex)
        step = max(1, 2**14 // (self.basis[0].size + subcarriers**2))
        for start in range(0, len(first), step):
            i, j = first[start : start + step], second[start : start + step]
            along_freq = freq.at(
                tiling.tones[tiling.column[i], :, None], tiling.tones[tiling.column[j], None]
            )
            left = self.analysis[self.kind[i]].reshape(len(i), -1, subcarriers) @ along_freq
            if len(time) > 1:
                along_time = time.at(tiling.times[tiling.row[i], None], tiling.times[tiling.row[j], :, None])
                left = along_time[:, None] @ left.reshape(len(i), -1, symbols, subcarriers)
            right = self.analysis[self.kind[j]].conj().swapaxes(1, 2)
            blocks[start : start + step] = left.reshape(len(i), self.size, -1) @ right
        return np.concatenate([blocks, blocks.conj().swapaxes(1, 2)])


@lru_cache(maxsize=64)
def _cells(tiling: Tiling, prg: int) -> tuple[Index, Index, NDArray[Any], bool]:
    """A PRG's symbols and subcarriers on the grid, its cells' weights, and whether those are all equal."""
    times, tones = tiling.times[tiling.row[prg]], tiling.tones[tiling.column[prg]]
    weights = tiling.weights[prg, tiling.inside[prg]]
    on_grid = times[times < tiling.shape[0]], tones[(tones >= 0) & (tones < tiling.shape[1])]
    return *on_grid, weights, weights.min() == weights.max()


class _Pairs(NamedTuple):
    """Pairs of PRGs and their distance. `lagged` holds both kinds and the distance in subcarriers."""

    first: Index
    second: Index
    distance: Index
    lagged: Index
    which: Index


@lru_cache(maxsize=32)
def _distinct_pairs(tiling: Tiling, kinds: bytes, members: bytes, width: int) -> _Pairs:
    """One pair i >= j for each lag and two kinds, and every pair's number. Reversed pairs count on."""
    kind, prgs = np.frombuffer(kinds, np.int64), np.frombuffer(members, np.int64).reshape(-1, width)
    place, count = tiling.row * 2 * tiling.grid[1] + tiling.column, kind.max() + 1
    known: dict[int, int] = {}
    pairs: list[tuple[int, int]] = []
    which = np.empty((len(prgs), width, width), np.int64)
    for row, numbers in zip(prgs, which, strict=True):
        for prg, number in zip(row, numbers, strict=True):
            i, j = np.maximum(prg, row), np.minimum(prg, row)
            for n, key in enumerate((((place[i] - place[j]) * count + kind[i]) * count + kind[j]).tolist()):
                if key not in known:
                    known[key] = len(pairs)
                    pairs.append((i[n], j[n]))
                number[n] = known[key]
    first, second = np.array(pairs).T
    down, across = tiling.row[first] - tiling.row[second], tiling.column[first] - tiling.column[second]
    lagged = np.stack([kind[first], kind[second], across * tiling.prg[1]], axis=1)
    which = np.where(prgs[:, :, None] < prgs[:, None], which + len(pairs), which)
    return _Pairs(first, second, abs(down) + abs(across), lagged, which)
