"""An allocation cut into tiles of 2 RB, and the maps between a tile's cells and its few coefficients.

Tiles lie on the grid of the smallest PRGs, so each has one precoder. A channel entry in a tile is
`basis` c, and the tile's pilots on one symbol give z = gain * c + noise of the cells' variance. What the
pilots hold beyond that is noise alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch
from prgsync.sync.prior import Covariance

WIDTH = 2 * RB_SUBCARRIERS
_HALVES = np.array([[1, 1], [1, 0], [0, 1]], bool).repeat(RB_SUBCARRIERS, axis=1)  # By kind of tile.
_NEGLIGIBLE = 0.04  # The energy, in noise variances, that a tile's pilots hold of a coefficient left out.
_FEWEST = 2  # Coefficients. The second shows when a new precoder brings paths that the prior lacks.
_SHARPER = 2.0  # The later filters gain at least this much SNR, so ports are parted as if it were there.


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles that hold an allocated RB.

    Attributes:
        numbers: (tile,) counted from the reference point.
        starts: (tile,) each one's first subcarrier within the allocation's span; -12 if it begins below.
        kinds: (tile,) 0 if both RBs are allocated, 1 if only the lower and 2 if only the upper.
        tones: (CDM group, pilot) the pilots' subcarriers in a tile.
        front: (kind, CDM group, row, pilot) from descrambled pilots to z and to pure noise.
        targets: (CDM group, row) each row's coefficient * layers + layer, or -1 for noise.
        bases: (kind, subcarrier, coefficient), orthonormal.
        gains: (kind, coefficient).
        truncated: (kind,) the energy of a channel of power 1 that the basis leaves out.
    """

    numbers: NDArray[np.int64]
    starts: NDArray[np.int64]
    kinds: NDArray[np.int64]
    tones: NDArray[np.int64]
    front: NDArray[np.complex128]
    targets: NDArray[np.int64]
    bases: NDArray[np.complex128]
    gains: NDArray[np.float64]
    truncated: NDArray[np.float64]

    @property
    def allocated(self) -> NDArray[np.bool_]:
        """(tile, subcarrier)."""
        return _HALVES[self.kinds]

    @property
    def analysis(self) -> NDArray[np.complex128]:
        """(kind, coefficient, subcarrier) from the channel to the signal in z."""
        return self.gains[:, :, None] * self.bases.conj().swapaxes(1, 2)

    @property
    def synthesis(self) -> NDArray[np.complex128]:
        """(kind, subcarrier, coefficient) from the signal in z to the channel."""
        return self.bases / np.where(self.gains > 0, self.gains, np.inf)[:, None]


def cut_tiles(pdsch: Pdsch, freq: Covariance, snr: float, slots: int) -> Tiles:
    """The tiles of an allocation without cover codes in time, for this prior and SNR of a cell."""
    counted = np.array(pdsch.rb) - pdsch.reference_rb
    numbers = np.unique(counted // 2)
    lower, upper = (np.isin(2 * numbers + half, counted) for half in (0, 1))
    kinds, starts = ~upper + 2 * ~lower, RB_SUBCARRIERS * (2 * numbers + pdsch.reference_rb - pdsch.first_rb)
    whole = pdsch.replace(n_rb=2, first_rb=0, reference_rb=0, skip_rb=())
    cover, group = dmrs.cover(whole)[0], dmrs.cdm_group(whole)
    tones = np.array([np.flatnonzero(group == g) for g in np.unique(group[cover.any(axis=1)])])
    layers = [np.flatnonzero(cover[own].any(axis=0)) for own in tones]
    covariance, density = freq.among(np.arange(WIDTH)), np.mean(cover**2) * len(pdsch.dmrs_symbols)
    per_port = tones.shape[1] // max(map(len, layers))
    needed = np.count_nonzero(np.linalg.eigvalsh(covariance) * snr * density * slots > _NEGLIGIBLE)
    size = int(np.clip(needed, _FEWEST, min(per_port - 1, 6)))
    front = np.zeros((3, *tones.shape, tones.shape[1]), complex)
    bases, gains, truncated = np.zeros((3, WIDTH, size), complex), np.zeros((3, size)), np.zeros(3)
    for kind in np.unique(kinds):
        inside = _HALVES[kind]
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariance[np.ix_(inside, inside)]))
        used = min(size, per_port * inside.sum() // WIDTH)
        bases[kind, inside, :used], truncated[kind] = vectors[:, :used], max(values[used:].sum(), 0)
        powers = values[:used].clip(1e-12) * snr * len(pdsch.dmrs_symbols) * _SHARPER
        parts = [
            _rows(bases[kind, own, :used], cover[own][:, ports], powers)
            for own, ports in zip(tones, layers, strict=True)
        ]
        gains[kind, :used] = np.mean(np.hstack([variances for _, variances, _ in parts]), axis=1) ** -0.5
        for matrix, ports, (rows, _, rest) in zip(front[kind], layers, parts, strict=True):
            matrix[: len(rows)] = rows * gains[kind, :used].repeat(len(ports))[:, None]
            rest = rest[: len(matrix) - size * len(ports)]
            matrix[size * len(ports) :][: len(rest)] = rest
    targets = np.full(tones.shape, -1)
    for row, ports in zip(targets, layers, strict=True):
        row[: size * len(ports)] = (np.arange(size)[:, None] * pdsch.layers + ports).ravel()
    return Tiles(numbers, starts, kinds, tones, front, targets, bases, gains, truncated)


def _rows(basis: NDArray[Any], cover: NDArray[Any], powers: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """One CDM group's unbiased LMMSE rows for c, their variances (coefficient, port), and rows for noise."""
    mapping = (basis[:, :, None] * cover[:, None]).reshape(len(basis), -1)
    prior = powers.repeat(cover.shape[1])
    rows = np.linalg.solve(mapping.conj().T @ mapping + np.diag(1 / prior), mapping.conj().T)
    rows /= np.einsum("cp,pc->c", rows, mapping).real[:, None]
    leaks = abs(rows @ mapping - np.eye(len(rows))) ** 2 @ prior / _SHARPER
    sent = basis.any(axis=1)
    rest = np.zeros((sent.sum() - len(rows), len(basis)), complex)
    rest[:, sent] = np.linalg.svd(mapping[sent])[0][:, len(rows) :].conj().T
    return rows, (np.sum(abs(rows) ** 2, axis=1) + leaks).reshape(-1, cover.shape[1]), rest
