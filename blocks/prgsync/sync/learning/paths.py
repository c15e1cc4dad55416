"""The single paths that a stream's aligned windows show, as a prior for wide filters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from prgsync.core import kernels
from prgsync.sync.learning.delay_profile import path_powers
from prgsync.sync.prior import Covariance
from prgsync.sync.tiles import HALVES, WIDTH, Band, Lanes, Posterior

_MOST_ROWS, _OVERSAMPLING, _ROUNDS = 192, 4, 10
_CAUTION = 1.2  # The noise is overstated by this factor, since errors of the poses add to it.
# A path lies this many steps of the grid from its place, which lets the lags reach beyond the fit's span.
_BLUR = 0.15


class Snapshot(NamedTuple):
    """A slot's tiles and their estimate."""

    t: Lanes
    band: Band
    posterior: Posterior


def fit_paths(snapshots: list[Snapshot], length: int) -> Covariance | None:
    """The correlation over `length` subcarriers, if any window was aligned and shows a path."""
    stretches = [cells for snapshot in snapshots for cells in _stretches(snapshot)]
    if not stretches:
        return None
    lengths = np.sort([cells.shape[1] for cells in stretches])
    span = int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])
    while True:
        rows = np.concatenate(
            [cells[:, n - span : n] for cells in stretches for n in range(span, cells.shape[1] + 1, span)]
        )
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)]
        if (powers := path_powers(rows, _OVERSAMPLING, _ROUNDS, _CAUTION)) is not None:
            break
        span //= 2
    if not powers.any():
        return None
    lags = np.arange(length)
    blur = np.exp(-2 * (np.pi * _BLUR * lags / len(powers)) ** 2)
    return Covariance(fft.fft(powers)[-lags % len(powers)] * blur)


def _stretches(snapshot: Snapshot) -> list[NDArray[np.complex64]]:
    """Each window's strongest mode, in one frame, unsmoothed and with unit noise: (entry, subcarrier)."""
    t, band, posterior = snapshot
    if not posterior.windows or band.mask.step != WIDTH:
        return []
    pair = [t, posterior.mean]
    if posterior.poses is not None:
        pair = [kernels.turn_tiles(each, posterior.poses, 1, True) for each in pair]
    count = len(band.mask.kinds)
    seen, mean = (kernels.unpack_cells(each, count, 1).reshape(count, t.shape[2], -1) for each in pair)
    synthesis, kinds = band.basis.synthesis, band.kinds[:count]
    sizes = np.linalg.norm(synthesis, axis=1, keepdims=True) + np.float32(1e-30)
    # A coefficient that the pilots barely show would bring far more than unit noise, so only its estimate
    # counts.
    cells = (synthesis / sizes[0, 0, 0])[kinds] @ mean / band.scale[:count, None, None].clip(1e-30)
    smooth, cells = cells, cells + (synthesis / sizes)[kinds] @ (seen - mean)
    layers = t.shape[4]
    for seam in posterior.seams[::-1]:  # The channel goes on across it, which shows how the frames differ.
        below, above = smooth[seam - 1, -1].reshape(-1, layers), smooth[seam, 0].reshape(-1, layers)
        turn = kernels.nearest_rotations((above.conj().T @ below)[None], "U")[0]
        cells[seam:] = (cells[seam:].reshape(-1, layers) @ turn).reshape(cells[seam:].shape)
    held, out = HALVES[kinds] & (band.scale[:count, None] > 0), []
    for first, stop in posterior.windows:  # A gap within a window would pass for many paths.
        edges = np.flatnonzero(np.diff(held[first:stop].ravel(), prepend=False, append=False)).reshape(-1, 2)
        rows = cells[first:stop].reshape(-1, cells.shape[2])
        out += [rows[low:high].T for low, high in edges.tolist() if high - low > WIDTH]
    return out
