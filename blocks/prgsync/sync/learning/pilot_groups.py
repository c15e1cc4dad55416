"""Groups of pilots that lie within one PRG, and the sums over them from which statistics are learned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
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
        self.sizes = np.array([len(pattern.tones) for pattern in patterns])
        self.ends = np.cumsum((modes * self.sizes) ** 2).tolist()
        self.identities = [np.eye(modes * len(pattern.tones), dtype=complex) for pattern in patterns]
        self.gram = entries([pattern.gram for pattern in patterns]).astype(float)
        self.mode = np.repeat(np.tile(np.arange(modes), len(patterns)), np.repeat(self.sizes**2, modes))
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
        kernels.pilot_moments(y, pattern.prg, weights)
        for pattern, y in zip(patterns.each, samples, strict=True)
    ]
    return Moments([sums for sums, _ in parts], np.array([count + 1e-9 for _, count in parts]))


def residuals(
    patterns: Patterns, samples: list[NDArray[Any]], filters: list[NDArray[Any]], count: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The energy (PRG, rx) that each pattern's filter leaves, and what unit noise would leave (PRG,)."""
    energy, expected = np.zeros((count, samples[0].shape[2])), np.zeros(count)
    for pattern, y, matrix in zip(patterns.each, samples, filters, strict=True):
        kernels.add_residuals(matrix, y, pattern.prg, energy, expected)
    return energy, expected
