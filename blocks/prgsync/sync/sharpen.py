"""A prior of full resolution, learned from PRGs that have been aligned.

Inside one PRG, paths closer than the inverse of its bandwidth look alike. Across the aligned band
they come apart, and a filter that knows them follows fewer directions. Their powers p on a fine
grid are found by sparse Bayesian learning (Tipping, 2001): with the posterior mean m and variance
v of each path's gain, p <- mean |m|^2 / (1 - v / p).
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg.lapack import dpotrf, dtrtri

from prgsync.sync.model import Model, Solution
from prgsync.sync.prior import Covariance
from prgsync.sync.sites import Sites
from prgsync.sync.windows import Windows, window_size

P=dict(over=3,its=3,noise=2.5,thr=1.0,prune=0.3)
_MAX_PATHS = 800


def aligned_cells(model: Model, solution: Solution) -> NDArray[np.complex64]:
    """The strongest mode in one frame, unsmoothed and with unit noise: (symbol, subcarrier, snapshot)."""
    sites, strongest = model.sites, np.s_[:, :, -model.antennas :]
    density = sites.tiling.weights.sum() / sites.tiling.inside.sum()
    gain = sites.gain[:, :, None, None].astype(np.float32)
    # Directions that the pilots hardly see keep their estimate.
    blind = 0.05 * density * np.sum(abs(sites.basis) ** 2, axis=1)[sites.kind][:, :, None, None] + 1e-30
    fitted = solution.coefficients[strongest]
    raw = fitted + (model.z[strongest] - gain * fitted) * (gain / (gain**2 + blind)).astype(np.float32)
    scales = model.scales[-model.antennas :]
    raw = raw[:, :, scales >= 0.03 * scales.max()]
    aligned = (raw.reshape(len(raw), -1, model.layers) @ solution.rotations).reshape(*raw.shape[:2], -1)
    return sites.tiling.join(sites.synthesize(aligned * np.float32(density**0.5)))


@dataclass(frozen=True, eq=False)
class Profile:
    """A prior's two factors, whose lags reach across windows of `size` PRGs."""

    factors: tuple[Covariance, Covariance]
    size: tuple[int, int]

    def windows(self, sites: Sites) -> Windows:
        """The filter of these sites under this prior."""
        return Windows(sites, window_size(sites, self.size), prior=self.factors)


def sharpen(model: Model, cells: NDArray[np.complex64], length: int) -> Profile:
    """The prior refitted to `aligned_cells` along each axis that has several PRGs, for up to `length` of them."""
    sites, size = model.sites, window_size(model.sites, (length, length))
    factors = [sites.time, sites.freq]
    for axis in (1, 0):
        if size[axis] > 1:
            snapshots = np.moveaxis(cells, axis, 2)
            if len(snapshots) > 1:
                snapshots = _strong_parts(snapshots, factors[1 - axis], size[1 - axis] * sites.tiling.prg[1 - axis])
            span = min(size[axis] * sites.tiling.prg[axis], cells.shape[axis])
            powers = path_powers(_segments(snapshots.reshape(-1, cells.shape[axis]), span).reshape(-1, span))
            if powers is None and max(size) > 3:
                return sharpen(model, cells, max(size) * 2 // 3)
            if powers is not None and powers.any():
                lags = fft.ifft(powers)[:span]
                factors[axis] = Covariance(lags.real if model.real else lags)
    return Profile((factors[0], factors[1]), size)


def _segments(rows: NDArray[Any], span: int) -> NDArray[Any]:
    """Pieces of `span` cells that cover the last axis: (..., piece, span)."""
    starts = np.linspace(0, rows.shape[-1] - span, -(-rows.shape[-1] // span)).astype(int)
    return np.stack([rows[..., start : start + span] for start in starts], axis=-2)


def _strong_parts(cells: NDArray[Any], across: Covariance, span: int) -> NDArray[Any]:
    """The projections of the first axis on the strong eigenvectors of its covariance, piece by piece."""
    span = min(span, len(cells), 128)
    values, vectors = np.linalg.eigh(across.among(np.arange(span)))
    strong = vectors[:, values > 0.05 * values[-1]].conj().astype(np.complex64)
    return np.moveaxis(_segments(np.moveaxis(cells, 0, 2), span) @ strong, 1, -1)


def path_powers(snapshots: NDArray[np.complex64]) -> NDArray[np.float64] | None:
    """The power at each frequency of an oversampled DFT, from rows (snapshot, n) with unit white noise.

    None if too many frequencies hold power to be worth telling apart.
    """
    count, n = snapshots.shape
    over = P['over']
    centring, kernel = _grid(n, over)
    spectrum = fft.fft(snapshots, over * n)
    # A Hann window, as three taps on the DFT, keeps strong paths' sidelobes out of the first guess.
    tapered = spectrum - np.float32(0.5) * (np.roll(spectrum, over, axis=1) + np.roll(spectrum, -over, axis=1))
    level = np.mean(tapered.real**2 + tapered.imag**2, axis=0, dtype=float) / (1.5 * n)
    paths = np.flatnonzero(level > 1 + P['thr'] * (2 / np.sqrt(count) + 1.5 / count))
    if len(paths) > _MAX_PATHS:
        return None
    powers = (level[paths] - 1) / over / P['noise']
    matched = np.ascontiguousarray(spectrum[:, paths].T * (centring[paths, None] / np.sqrt(n * P['noise']))).view(float)
    gram = kernel[abs(paths[:, None] - paths)]
    for _ in range(P['its']):
        if not len(paths):
            break
        root = np.sqrt(powers)
        scaled = gram * root * root[:, None]
        scaled.flat[:: len(root) + 1] += 1
        inverse = dtrtri(dpotrf(scaled.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]
        means = inverse.T @ (inverse @ (matched * root[:, None]))
        determined = 1 - np.einsum("ij,ij->j", inverse, inverse)
        powers = powers * np.einsum("ij,ij->i", means, means) / (count * determined.clip(1e-9))
        kept = np.flatnonzero(powers > P['prune'] / np.sqrt(count))
        paths, powers, matched, gram = paths[kept], powers[kept], matched[kept], gram[kept][:, kept]
    out = np.zeros(over * n)
    out[paths] = powers
    return out


@lru_cache(maxsize=8)
def _grid(n: int, over: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The phases that refer each frequency to the axis' centre, and the then real inner products by distance."""
    index = np.arange(over * n)
    centring = np.exp(1j * np.pi * index * (n - 1) / (over * n))
    return centring, (fft.fft(np.ones(n), over * n) * centring).real / n
