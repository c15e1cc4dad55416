"""A prior of full resolution, learned from PRGs that have been aligned.

Inside one PRG, paths closer than the inverse of its bandwidth look alike. Across the aligned band
they come apart, and a filter that knows them follows fewer directions. Their powers p on a fine
grid are found by sparse Bayesian learning (Tipping, 2001): with the posterior mean m and variance
v of each path's gain, p <- mean |m|^2 / (1 - v / p).
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from prgsync.blas import eigh
from prgsync.core import kernels
from prgsync.sync.model.band_filter import WIDEST, Windows, window_size
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.model.prg_basis import Sites
from prgsync.sync.prior import Covariance


class Resolution(NamedTuple):
    """The longest window in PRGs, the frequencies per DFT bin, the most snapshots, and the updates."""

    prgs: int
    oversampling: int
    snapshots: int
    rounds: int


COARSE = Resolution(24, 2, 32, 3)  # For a first alignment, whose poses drift too much for more.
FINE = Resolution(WIDEST, 3, 128, 8)

_CAUTION = 2.5  # The noise is overstated by this factor, since errors of the poses add to it.
_MAX_PATHS = 800  # An update costs their cube; beyond this, shorter windows are fitted.
_FAINT_PATH = 0.3  # A path is dropped below this share of the standard error of the noise's power.
_BLIND = 0.05  # Directions seen with less than this share of the usual gain keep their estimate.
_WEAK_COLUMN, _WEAK_PART = 0.03, 0.05  # Snapshots this far below the strongest would add little but noise.
_LONGEST_PIECE = 128  # Cells of the other axis that are projected at once; `eigh` costs their cube.


def aligned_cells(model: Model, solution: Solution) -> NDArray[np.complex64]:
    """The strongest mode in one frame, unsmoothed and with unit noise: (symbol, subcarrier, snapshot)."""
    sites, first = model.sites, len(model.scales) - model.antennas
    columns = first + (model.scales[first:] >= _WEAK_COLUMN * model.scales[first:].max()).nonzero()[0]
    fit = model.z, solution.coefficients, sites.gain, solution.rotations
    basis = sites.basis * sites.tiling.density**0.5
    cells = sites.tiling.join(kernels.unsmoothed_cells(*fit, columns, basis, sites.kind, _BLIND))
    if solution.runs is None:
        return cells
    # Only the cells of one run share a frame, so runs of the typical length become further snapshots.
    edges = (np.array(solution.runs) * sites.tiling.prg[1] - sites.tiling.offset).clip(0, cells.shape[1])
    lengths = np.diff(edges)
    span = int(np.sort(lengths.repeat(lengths))[(cells.shape[1] - 1) // 2])
    return np.concatenate([cells[:, start : start + span] for start in edges[:-1][lengths >= span]], axis=2)


@dataclass(frozen=True, eq=False)
class Profile:
    """A prior's two factors, whose lags reach across `reach` symbols and subcarriers."""

    factors: tuple[Covariance, Covariance]
    reach: tuple[int, int]

    def windows(self, sites: Sites) -> Windows:
        """The filter of these sites under this prior."""
        tiling = sites.tiling
        rows, columns = (
            count if reach >= cells else max(reach // prg, 1)
            for reach, cells, prg, count in zip(
                self.reach, tiling.shape, tiling.prg, tiling.grid, strict=True
            )
        )
        return Windows(sites, window_size(sites, (rows, columns)), prior=self.factors)


def sharpen(model: Model, cells: NDArray[np.complex64], resolution: Resolution) -> Profile:
    """The prior refitted to `aligned_cells` along each axis with several PRGs."""
    sites, size = model.sites, window_size(model.sites, (resolution.prgs, resolution.prgs))
    factors = [sites.time, sites.freq]
    for axis in (1, 0):
        if size[axis] > 1:
            snapshots = cells.transpose(1 - axis, 2, axis)
            if len(snapshots) > 1:
                snapshots = _strong_parts(
                    snapshots, factors[1 - axis], size[1 - axis] * sites.tiling.prg[1 - axis]
                )
            span = min(size[axis] * sites.tiling.prg[axis], cells.shape[axis])
            pieces = _segments(snapshots.reshape(-1, cells.shape[axis]), span).reshape(-1, span)
            if len(pieces) > resolution.snapshots:
                pieces = pieces[np.linspace(0, len(pieces) - 1, resolution.snapshots).astype(int)]
            powers = path_powers(pieces, resolution.oversampling, resolution.rounds)
            if powers is None and max(size) > 3:
                return sharpen(model, cells, resolution._replace(prgs=max(size) * 2 // 3))
            if powers is not None and powers.any():
                lags = fft.rfft(powers)[:span].conj()
                factors[axis] = Covariance(lags.real if model.real else lags)
    symbols, subcarriers = (min(size[n] * sites.tiling.prg[n], cells.shape[n]) for n in (0, 1))
    return Profile((factors[0], factors[1]), (symbols, subcarriers))


def _segments(rows: NDArray[Any], span: int) -> NDArray[Any]:
    """Pieces of `span` cells that cover the last axis: (..., piece, span)."""
    if span == rows.shape[-1]:
        return rows[..., None, :]
    spare, count = rows.shape[-1] - span, -(-rows.shape[-1] // span)
    starts = [spare * piece // max(count - 1, 1) for piece in range(count)]
    return np.stack([rows[..., start : start + span] for start in starts], axis=-2)


def _strong_parts(cells: NDArray[Any], across: Covariance, span: int) -> NDArray[Any]:
    """The projections of the first axis on the strong eigenvectors of its covariance, piece by piece."""
    span = min(span, len(cells), _LONGEST_PIECE)
    values, vectors = eigh(across.among(np.arange(span)))
    strong = vectors[:, values > _WEAK_PART * values[-1]].conj().astype(np.complex64)
    return np.moveaxis(_segments(np.moveaxis(cells, 0, 2), span) @ strong, 1, -1)


def path_powers(
    snapshots: NDArray[np.complex64], oversampling: int, rounds: int, caution: float = _CAUTION
) -> NDArray[np.float64] | None:
    """The power at each frequency of an oversampled DFT, from rows (snapshot, n) with unit white noise.

    The fit overstates the noise by `caution`. None if too many frequencies hold power to be worth telling
    apart.
    """
    count, n = snapshots.shape
    centring, products = _grid(n, oversampling)
    # In single precision, rounding would look like power between the paths at a high SNR.
    padded = np.zeros((count, oversampling * n), complex)
    padded[:, :n] = snapshots
    spectrum = fft.fft(padded, overwrite_x=True)
    # A Hann window hides strong paths' sidelobes.
    level = kernels.tapered_power(spectrum, oversampling) / n
    paths = np.flatnonzero(level > _noise_level(count))
    if len(paths) > _MAX_PATHS:
        return None
    powers = (level[paths] - 1) / (oversampling * caution)
    matched = np.ascontiguousarray(spectrum.T[paths] * (centring[paths, None] / (n * caution) ** 0.5))
    return kernels.learn_paths(products, paths, powers, matched, rounds, _FAINT_PATH / count**0.5)


def _noise_level(count: int) -> float:
    """What a mean of `count` unit powers passes about once in 50: two deviations, and a term for the skew."""
    return 1 + 2 / count**0.5 + 1.5 / count


@lru_cache(maxsize=8)
def _grid(n: int, over: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Phases that refer each frequency to the axis' centre, and the then real inner products by lag."""
    index = np.arange(over * n)
    centring = np.exp(1j * np.pi * index * (n - 1) / (over * n))
    return centring, (fft.fft(np.ones(n), over * n) * centring).real / n
