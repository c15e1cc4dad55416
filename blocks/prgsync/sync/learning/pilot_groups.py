"""Groups of pilots that lie within one PRG, and the sums over them from which statistics are learned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels.jit import kernel
from prgsync.sync.model.tiling import Index


@dataclass
class Pattern:
    """Groups of pilots that lie alike. Their samples are an array (mode * pilot, group, rx).

    Attributes:
        times, tones: (pilot,) positions.
        gram: (pilot, pilot) the inner products of what the layers send on them.
        prg: (group,) the PRG of each group.
    """

    times: Index
    tones: Index
    gram: NDArray[np.float64]
    prg: Index


class Lags:
    """The distances along one axis between the pilots of each matrix entry.

    Attributes:
        values: the distinct lags.
        index: each entry's place in `values`.
        step: the least positive lag, or 0.
        neighbours: the entries that are one step apart on this axis and level on the other.
    """

    def __init__(self, lag: Index, across: Index, coupled: NDArray[np.bool_]) -> None:
        self.values, self.index = np.unique(lag * coupled, return_inverse=True)
        self.step = int(self.values[self.values > 0].min(initial=self.values.max()))
        self.neighbours = np.flatnonzero((lag == self.step) & (across == 0) & coupled)


class Patterns:
    """All patterns of one layout. The (pilot, pilot) matrices of each pattern and mode are laid end to end.

    Modes are sets of samples that, once decorrelated, differ only in power: the DM-RS symbols of a slot.
    """

    def __init__(self, patterns: list[Pattern], modes: int = 1) -> None:
        def entries(matrices: list[NDArray[Any]]) -> NDArray[Any]:
            return np.concatenate([np.tile(matrix.ravel(), modes) for matrix in matrices])

        self.each, self.modes = patterns, modes
        self.sizes = np.repeat([len(pattern.tones) for pattern in patterns], modes)
        self.ends = np.cumsum(self.sizes**2)[modes - 1 :: modes]
        self.identities = [np.eye(modes * len(pattern.tones), dtype=complex) for pattern in patterns]
        self.gram = entries([pattern.gram for pattern in patterns])
        self.mode = np.repeat(np.arange(len(self.sizes)) % modes, self.sizes**2)
        time_lag = entries([pattern.times[:, None] - pattern.times for pattern in patterns])
        freq_lag = entries([pattern.tones[:, None] - pattern.tones for pattern in patterns])
        self.time, self.freq = (
            Lags(time_lag, freq_lag, self.gram != 0),
            Lags(freq_lag, time_lag, self.gram != 0),
        )


@dataclass
class Moments:
    """For each pattern, the sum of y y^H (mode * pilot, mode * pilot), and how many y it sums."""

    sums: list[NDArray[np.complex128]]
    counts: NDArray[np.float64]


def moments(patterns: Patterns, samples: list[NDArray[Any]], weights: NDArray[Any]) -> Moments:
    """The moments with each sample's power multiplied by `weights` (PRG, rx). Weight 0 leaves it out."""
    parts = [
        _moments(y, weights[pattern.prg].ravel()) for pattern, y in zip(patterns.each, samples, strict=True)
    ]
    return Moments([sums for sums, _ in parts], np.array([count for _, count in parts]))


def residuals(
    patterns: Patterns, samples: list[NDArray[Any]], filters: list[NDArray[Any]], count: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The energy (PRG, rx) that each pattern's filter leaves, and what unit noise would leave (PRG,)."""
    energy, expected = np.zeros((count, samples[0].shape[2])), np.zeros(count)
    for pattern, y, matrix in zip(patterns.each, samples, filters, strict=True):
        _add_residuals(matrix, y, pattern.prg, energy, expected)
    return energy, expected


@kernel
def _moments(samples: NDArray[np.complex64], weights: NDArray[Any]) -> tuple[NDArray[np.complex128], float]:
    n, rows, root = len(samples), samples.reshape(len(samples), -1), np.empty(len(weights))
    used = 1e-9
    for e, weight in enumerate(weights):
        root[e], used = np.sqrt(weight), used + (weight > 0)
    parts = np.empty((2, n, len(weights)))
    for i in range(n):
        for e in range(len(weights)):
            parts[0, i, e], parts[1, i, e] = root[e] * rows[i, e].real, root[e] * rows[i, e].imag
    sums = np.empty((n, n), np.complex128)
    for i in range(n):
        for j in range(i + 1):
            re = im = 0.0
            for e in range(len(weights)):
                re += parts[0, i, e] * parts[0, j, e] + parts[1, i, e] * parts[1, j, e]
                im += parts[1, i, e] * parts[0, j, e] - parts[0, i, e] * parts[1, j, e]
            sums[i, j], sums[j, i] = complex(re, im), complex(re, -im)
    return sums, used


@kernel
def _add_residuals(
    matrix: NDArray[Any],
    samples: NDArray[np.complex64],
    prgs: Index,
    energy: NDArray[Any],
    expected: NDArray[Any],
) -> None:
    left = np.dot(matrix.astype(np.complex64), samples.reshape(len(samples), -1)).view(np.float32)
    squares, freedom, rx = np.zeros(left.shape[1], np.float32), 0.0, energy.shape[1]
    for i in range(len(left)):
        freedom += matrix[i, i].real
        for e in range(len(squares)):
            squares[e] += left[i, e] ** 2
    for group, prg in enumerate(prgs):
        expected[prg] += freedom
        for r in range(rx):
            energy[prg, r] += squares[2 * (group * rx + r)] + squares[2 * (group * rx + r) + 1]
