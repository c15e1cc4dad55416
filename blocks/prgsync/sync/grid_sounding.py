"""The sounding of `estimate`: every layer of the channel is observed directly on the pilot cells."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.sync.learning.pilot_groups import Pattern, Patterns
from prgsync.sync.learning.power_spectra import Fit, any_frequency
from prgsync.sync.model.antennas import Antennas
from prgsync.sync.model.prg_basis import Sites
from prgsync.sync.model.tiling import Index, Tiling, distinct_rows, tile
from prgsync.sync.prior import Prior, axes, from_axes
from prgsync.sync.sounding import Plan, Sounding, normalized

# Learning costs the cube of a pattern's cells in each update. These bound that work.
_PATTERN_CELLS, _PATTERN_SIDE = 48, 24
_MAX_PATTERN_WORK = 2 * 10**6
# Directions of a PRG with less power than this, relative to the noise, are left out. A told prior is followed
# closely enough to reach the closed-form errors; a learned one is not that exact itself.
_TOLD_FLOOR, _LEARNED_FLOOR = 1e-5, 1e-2
_CHANCE_EVIDENCE = 16.0  # In nats: about five times what a fit finds in complex noise alone.


@dataclass
class _GridPlan(Plan):
    matched: NDArray[np.complex64]


class GridSounding(Sounding):
    """`observed` (symbol, subcarrier, rx, layer), which is 0 outside the boolean mask `pilots`."""

    def __init__(
        self, observed: NDArray[Any], pilots: NDArray[np.bool_], prg: tuple[int, int], offset: int
    ) -> None:
        self._observed, self._pilots = observed, pilots
        self.shape, self.real = observed.shape, observed.dtype.kind == "f"
        self.tiling, self.key = tile(pilots, prg, offset), (pilots.tobytes(), prg, offset)
        samples, self.unit = normalized(observed)
        self.family = self.key, self.shape
        self._tiles = self.tiling.split(samples.swapaxes(2, 3))
        self.chance_evidence = _CHANCE_EVIDENCE * (1 + self.real)
        self.spectra = (
            any_frequency(self.tiling.prg[0], self.shape[0]),
            any_frequency(self.tiling.prg[1], self.shape[1]),
        )

    def plan(self, prior: Prior, snr: float, learned: bool) -> Plan:
        sites = Sites(
            self.tiling, *axes(prior), np.full(self.shape[2], snr), _LEARNED_FLOOR if learned else _TOLD_FLOOR
        )
        gain = sites.gain[sites.examples, :, None]
        matched = sites.basis.conj().swapaxes(1, 2) / np.where(gain > 0, gain, np.inf)
        power = np.repeat(sites.gain**2, self.shape[3], axis=1).astype(np.float32)
        return _GridPlan(sites, np.ones(1), power, matched.astype(np.complex64)[sites.kind])

    def project(self, plan: _GridPlan) -> NDArray[np.complex64]:
        projected = plan.matched @ self._tiles.reshape(*self._tiles.shape[:2], -1)
        return projected.reshape(len(projected), -1, self.shape[2])

    def reduce(
        self, plan: Plan, projected: NDArray[Any], mixing: Antennas, share: NDArray[Any]
    ) -> NDArray[Any]:
        z = (projected.reshape(-1, self.shape[2]) @ mixing.mix).reshape(projected.shape)
        return z.reshape(len(z), -1, self.shape[3], self.shape[2]).swapaxes(2, 3).copy()

    def expand(
        self, plan: Plan, coefficients: NDArray[np.complex64], stride: tuple[int, int]
    ) -> NDArray[Any]:
        rows = coefficients.reshape(*coefficients.shape[:2], -1)
        cells = self.tiling.join(plan.sites.synthesize(rows))[:: stride[0], :: stride[1]]
        return (cells.real if self.real else cells).reshape(*cells.shape[:2], *self.shape[2:])

    def error_map(self, plan: Plan, variance: NDArray[Any], power: float) -> NDArray[np.float64]:
        return plan.sites.spread(variance)[..., 0]

    def patterns(self) -> tuple[Patterns, list[NDArray[np.complex64]]]:
        patterns, groups = _patterns(self.tiling, self.shape[3])
        samples = [self._tiles[prgs, cells[:, None]] for cells, prgs in groups]
        return patterns, [
            np.ascontiguousarray(part).reshape(len(part), -1, self.shape[2]) for part in samples
        ]

    def learned_prior(self, fit: Fit) -> tuple[Prior, dict[str, float]]:
        assert fit.time is not None
        time, freq = (
            fit.time.covariance(self.shape[0], self.real),
            fit.freq.covariance(self.shape[1], self.real),
        )
        return from_axes(time, freq), {}

    def raw(self) -> tuple[NDArray[Any], NDArray[np.bool_], float]:
        return self._observed, self._pilots, 1.0


@lru_cache(maxsize=16)
def _patterns(tiling: Tiling, layers: int) -> tuple[Patterns, list[tuple[Index, Index]]]:
    groups = _groups(tiling)
    each = [
        Pattern(*np.divmod(cells, tiling.prg[1]), np.ones((len(cells), len(cells))), np.repeat(prgs, layers))
        for cells, prgs in groups
    ]
    return Patterns(each), groups


def _groups(tiling: Tiling) -> list[tuple[Index, Index]]:
    """Sets of a few pilot cells, each with the PRGs that observe it.

    Larger PRGs are cut into rectangles, and into strips along time for the lags that those lack.
    """
    symbols, subcarriers = tiling.prg
    seen = tiling.weights > 0
    if seen.sum(axis=1).max() < 2:
        raise InputError(
            "statistics cannot be learned from one pilot per PRG: give noise_var and prior, or a larger prg"
        )
    examples, kind = distinct_rows(seen)
    groups, work = [], 0
    for number in np.argsort(-np.bincount(kind), kind="stable"):
        mask, prgs = seen[examples[number]].reshape(symbols, subcarriers), np.flatnonzero(kind == number)
        times, tones = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
        shapes = [(symbols, subcarriers)]
        if mask.sum() > _PATTERN_CELLS:
            width, height = min(len(tones), _PATTERN_SIDE), min(len(times), _PATTERN_SIDE)
            shapes = [(_PATTERN_CELLS // width, width), (height, _PATTERN_CELLS // height)][
                : 1 + (height > 2)
            ]
        for height, width in shapes if mask.any() else ():
            for rows in np.array_split(times, -(-len(times) // height)):
                for columns in np.array_split(tones, -(-len(tones) // width)):
                    cells = (rows[:, None] * subcarriers + columns)[mask[np.ix_(rows, columns)]]
                    if len(cells) and work < _MAX_PATTERN_WORK:
                        groups.append((cells, prgs))
                        work += len(cells) ** 3
    return groups
