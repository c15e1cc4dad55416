"""The single paths that a stream's aligned windows show, as a prior for wide filters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from prgsync.core import kernels
from prgsync.sync.learning.delay_profile import path_powers
from prgsync.sync.prior import Covariance
from prgsync.sync.tiles import HALVES, WIDTH, Posterior, Tiles

_MOST_ROWS, _OVERSAMPLING, _ROUNDS = 192, 4, 10
_BOLDER = 1.3  # The noise's deviation is understated by this factor, which keeps weak paths in the fit.
_BLUR = 0.15  # A path lies this many steps of the grid from its place, which lets the lags reach beyond the fit's span.


class Snapshot(NamedTuple):
    """A slot's tiles and their estimate."""

    tiles: Tiles
    posterior: Posterior


def fit_paths(snapshots: list[Snapshot], length: int) -> Covariance | None:
    """The correlation over `length` subcarriers, if any window was aligned and shows a path."""
    stretches = [cells for snapshot in snapshots for cells in _stretches(snapshot)]
    if not stretches:
        return None
    lengths = np.sort([cells.shape[1] for cells in stretches])
    span = int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])
    rows = np.concatenate([cells[:, n - span : n] for cells in stretches for n in range(span, cells.shape[1] + 1, span)])
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)]
    powers = path_powers(rows * _BOLDER, _OVERSAMPLING, _ROUNDS)
    if powers is None or not powers.any():
        return None
    lags = np.arange(length)
    blur = np.exp(-2 * (np.pi * _BLUR * lags / len(powers)) ** 2)
    return Covariance(fft.fft(powers)[-lags % len(powers)] * blur)


def _stretches(snapshot: Snapshot) -> list[NDArray[np.complex64]]:
    """The strongest mode in each window, in one frame, unsmoothed and with unit noise: (entry, subcarrier)."""
    (tiles, posterior), band = snapshot, snapshot.tiles.band
    if not posterior.windows or band.mask.step != WIDTH:
        return []
    pair = [tiles.t, posterior.mean]
    if posterior.poses is not None:
        pair = [kernels.turn_tiles(each, posterior.poses, 1, True) for each in pair]
    count = len(band.mask.kinds)
    seen, mean = (kernels.unpack_cells(each, count, 1).reshape(count, tiles.t.shape[2], -1) for each in pair)
    synthesis, kinds = band.basis.synthesis, band.kinds[:count]
    sizes = np.linalg.norm(synthesis, axis=1, keepdims=True) + np.float32(1e-30)
    # A coefficient that the pilots barely show would bring far more than unit noise, so only its estimate counts.
    cells = (synthesis / sizes[0, 0, 0])[kinds] @ mean / band.scale[:count, None, None].clip(1e-30)
    cells += (synthesis / sizes)[kinds] @ (seen - mean)
    held, out = HALVES[kinds] & (band.scale[:count, None] > 0), []
    for first, stop in posterior.windows:  # A gap within a window would pass for many paths.
        edges = np.flatnonzero(np.diff(held[first:stop].ravel(), prepend=False, append=False)).reshape(-1, 2)
        rows = cells[first:stop].reshape(-1, cells.shape[2])
        out += [rows[low:high].T for low, high in edges.tolist() if high - low > WIDTH]
    return out
