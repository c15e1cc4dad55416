"""The channel on a segment of tiles as a few independent modes, each of which is followed in time.

A segment is a stretch of tiles that one filter spans: a subband, a band with a pose for each PRG, or
one tile. Its stacked z has the covariance U diag(values) U^H, and the modes are x = U^H z.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.prior import Covariance

_FLOOR = 0.01  # A mode with less energy than this, in noise variances, stays unseen even over many slots.
_MOST_MODES = 64  # A segment that needs more is cut in two, which keeps the work linear in the band.


@dataclass(frozen=True, eq=False)
class Segment:
    """The tiles from `first` up to `stop`, with `vectors` (tile * coefficient, mode) and `values` (mode,).

    `unseen` is the energy in z of the modes that were left out. All are for a channel of power 1.
    """

    first: int
    stop: int
    vectors: NDArray[np.complex128]
    values: NDArray[np.float64]
    unseen: float


def segments(
    edges: list[int],
    analyses: NDArray[Any],
    kinds: NDArray[np.int64],
    freq: Covariance,
    rho: NDArray[Any],
    snr: float,
) -> list[Segment]:
    """The segments between `edges`, each of adjacent tiles.

    Args:
        analyses: (kind, coefficient, subcarrier) from the channel in a tile to the signal in z.
        kinds: (tile,).
        freq: the channel's correlation.
        rho: (tile,) a height that rises from tile to tile: the correlation falls by exp(-difference).
        snr: about the channel's power over the noise variance of z.
    """
    known: dict[bytes, tuple[Any, ...]] = {}

    def cut(first: int, stop: int) -> list[Segment]:
        heights = (rho[first:stop] - rho[first]).round(12)
        key = kinds[first:stop].tobytes() + heights.tobytes()
        if key not in known:
            known[key] = _modes(analyses[kinds[first:stop]], freq, heights, _FLOOR / snr)
        if len(known[key][1]) > _MOST_MODES and stop - first > 1:
            return cut(first, (first + stop) // 2) + cut((first + stop) // 2, stop)
        return [Segment(first, stop, *known[key])]

    return [segment for first, stop in pairwise(edges) for segment in cut(first, stop)]


def _modes(analyses: NDArray[Any], freq: Covariance, heights: NDArray[Any], floor: float) -> tuple[Any, ...]:
    """The eigenvectors and values above `floor`, by pivoted Cholesky, and the energy that they leave."""
    count, size, width = analyses.shape
    tones = np.arange(width)
    lags = np.arange(1 - count, count)[:, None, None] * width + tones[:, None] - tones
    by_lag = freq.at(lags.clip(0), (-lags).clip(0))
    left = np.einsum("gkt,tu,gku->gk", analyses, by_lag[count - 1], analyses.conj()).real.ravel()
    total, rows = left.sum(), np.zeros((min(count * size, 2 * _MOST_MODES), count * size), complex)
    rank = 0
    while rank < len(rows) and (not rank or left.max() > floor / count):
        tile, k = divmod(pivot := int(left.argmax()), size)
        along = by_lag[count - 1 - tile :][:count] @ analyses[tile, k].conj()
        column = (analyses @ along[:, :, None])[..., 0] * np.exp(-abs(heights - heights[tile]))[:, None]
        rows[rank] = (column.ravel() - rows[:rank, pivot].conj() @ rows[:rank]) / np.sqrt(left[pivot])
        left = np.maximum(left - abs(rows[rank]) ** 2, 0)
        rank += 1
    values, turn = np.linalg.eigh(rows[:rank].conj() @ rows[:rank].T)
    kept = np.flatnonzero(values >= min(floor, values[-1]))[::-1]
    return (
        rows[:rank].T @ turn[:, kept] / np.sqrt(values[kept]),
        values[kept],
        max(total - values[kept].sum(), 0.0),
    )
