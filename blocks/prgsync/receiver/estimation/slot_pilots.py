"""A received slot as the estimator's pilots: where its tiles lie, and the way from them back to its cells."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.nr import dmrs
from prgsync.nr.numerology import MAX_RB, RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_layout import Prgs, delay_bumps
from prgsync.receiver.dmrs.dmrs_sounding import described
from prgsync.receiver.estimation.front_end import DmrsPorts, combs_of, ports_of
from prgsync.sync.learning.pilot_groups import Moments, Pattern
from prgsync.sync.learning.pilot_pool import PilotPool
from prgsync.sync.learning.power_spectra import Fit
from prgsync.sync.model.time_model import Motion, Timing
from prgsync.sync.tiles import HALVES, WIDTH, Band, Mask, Scene

LAGS = RB_SUBCARRIERS * (MAX_RB + 5)
"""The subcarriers that a scene's correlations reach across."""


class _Geometry(NamedTuple):
    """An allocation's mask; its first tile's subcarrier in the grid, and its number; and the grid's origin."""

    mask: Mask
    start: int
    first: int
    origin: int


@lru_cache(maxsize=4096)
def _geometry(lowest: int, n_rb: int, skipped: tuple[int, ...], prgs: Prgs, wideband: bool) -> _Geometry:
    """`lowest` is the first RB from the reference point, and `skipped` count from there."""
    step, before = (RB_SUBCARRIERS, 0) if prgs.width < WIDTH and not wideband else (WIDTH, lowest % 2 if wideband else prgs.offset // RB_SUBCARRIERS)
    held = [False] * before + [n not in skipped for n in range(n_rb)]
    pairs = [(each, False) for each in held] if step < WIDTH else list(zip(held[::2], [*held[1::2], False], strict=False))
    kinds = bytes((low != high) * (1 + high) for low, high in pairs)
    mask = Mask(kinds, bytes(low or high for low, high in pairs), step, 0 if wideband else max(prgs.width // WIDTH, 1))
    first = -(-(lowest - before) * RB_SUBCARRIERS // step) if lowest > before else 0
    return _Geometry(mask, -RB_SUBCARRIERS * before, first, RB_SUBCARRIERS * lowest)


@lru_cache(maxsize=256)
def _in_time(ports: DmrsPorts, symbols: tuple[int, ...], allocated: range, cdm_groups: int, reserved: frozenset[int]) -> tuple[Timing, NDArray[np.float64]]:
    """The `Timing`, and how the symbols' energies follow from the pilots'."""
    positions = tuple(zip(symbols[::2], symbols[1::2], strict=True)) if ports.paired else tuple((n,) for n in symbols)
    groups, boost = ports.dmrs_type + 1, ports.amplitude**2 / (1 + ports.paired)
    shares, sounded = np.zeros((2, SYMBOLS + 1)), list(symbols)
    shares[0] = [groups / boost if n in allocated and n not in reserved else -1 for n in range(SYMBOLS + 1)]
    shares[0, sounded] = np.where(shares[0, sounded] > 0, 1 + (groups - cdm_groups) / boost, -1)
    shares[0, -1] = len(set(ports.tones[:, 0].tolist())) / groups
    shares[1, symbols[0] : symbols[-1]], shares[1, sounded] = 1, 0
    return Timing(positions, allocated), shares


@lru_cache(maxsize=512)
def _sequence(n_id: int, n_scid: int, slot: int, symbols: tuple[int, ...], dmrs_type: int, n_rb: int) -> NDArray[np.complex64]:
    """The sequence (DM-RS symbol, subcarrier) on so many RBs from the reference point."""
    index = dmrs.sequence_index(dmrs_type, 0, n_rb)
    return np.ascontiguousarray(dmrs.scrambling(n_id, n_scid, slot, symbols, int(index[-1]) + 1)[:, index])


@lru_cache(maxsize=1024)
def _excess(mask: Mask, start: int, n_rb: int) -> NDArray[np.float32]:
    levels = np.frombuffer(mask.levels, np.uint8)[(RB_SUBCARRIERS * np.arange(n_rb) - start) // mask.step]
    return np.exp2(levels.clip(1) - 1, dtype=np.float32)[:, None]


class SlotPilots:
    """The DM-RS of `grid` (14, subcarrier, rx), in single precision. `sync.carrier.Pilots` has the attributes."""

    __slots__ = "_sequence", "first", "grid", "mask", "origin", "pdsch", "ports", "shares", "start", "timing"

    def __init__(self, grid: NDArray[np.complex64], pdsch: Pdsch, prgs: Prgs) -> None:
        self.grid, self.pdsch, self.ports = grid, pdsch, ports_of(pdsch)
        lowest, symbols = pdsch.first_rb - pdsch.reference_rb, pdsch.dmrs_symbols
        skipped = pdsch.skip_rb and tuple(n - pdsch.first_rb for n in pdsch.skip_rb)
        wideband = pdsch.prg_rb == "wideband" and prgs.width == pdsch.subcarriers
        self.mask, self.start, self.first, self.origin = _geometry(lowest, pdsch.n_rb, skipped, prgs, wideband)
        reserved = frozenset(n for cells in pdsch.reserved for n in cells.symbols)
        self.timing, self.shares = _in_time(self.ports, symbols, pdsch.symbols, pdsch.cdm_groups, reserved)
        n_rb = lowest + pdsch.n_rb
        self._sequence = _sequence(pdsch.n_id, pdsch.n_scid, pdsch.slot, symbols, pdsch.dmrs_type, n_rb + -n_rb % 140)

    def despread(self, scene: Scene, band: Band, motion: Motion, delay: float) -> tuple[Any, ...]:
        """z, the energy of the rows for noise, and that of the symbols."""
        combs, places = scene.plan(combs_of, self.ports, motion), (self.start, self.mask.step, band.kinds, band.scale)
        return kernels.despread(self.grid, self._sequence, combs, places, (delay, self.origin))  # type: ignore[no-any-return]

    def write(self, state: NDArray[Any], band: Band, delay: float, rows: NDArray[Any], stride: int, stop: int) -> NDArray[np.complex64]:
        """The channel (row, every stride-th subcarrier below `stop`, rx, layer) from the state."""
        places = self.start, self.mask.step, band.kinds, band.scale
        return kernels.write_tiles(state, band.basis.synthesis, rows, places, (delay, self.origin), stop, stride)  # type: ignore[no-any-return]

    def excess(self, band: Band) -> NDArray[np.float32]:
        """Each RB's noise over the usual: (RB, 1)."""
        return _excess(band.mask, self.start, self.pdsch.n_rb)

    def sample(self, band: Band, delay: float) -> "PilotSample":
        """A copy to learn from."""
        return PilotSample(self, self.grid.take(self.pdsch.dmrs_symbols, axis=0), band, delay)


@dataclass
class PilotSample:
    """The DM-RS `symbols` (symbol, subcarrier, rx) of a slot, whose tiles have the `band` and the `delay`."""

    pilots: SlotPilots
    symbols: NDArray[np.complex64]
    band: Band
    delay: float

    def pool(self, pool: PilotPool, scene: Scene, snr: float) -> None:
        """Add the sums of each comb on each kind of tile."""
        pilots, band, ports = self.pilots, self.band, self.pilots.ports
        tones = pilots.origin + np.arange(self.symbols.shape[1])
        undo = pilots._sequence[:, tones].conj() * np.exp(-1j * self.delay * tones)
        cells, patterns, sums, counts = self.symbols * undo[..., None] * scene.whiten, [], [], []
        live = max(np.count_nonzero(cells.any(axis=(0, 1))), 1)
        for kind in set(band.mask.kinds):
            starts = pilots.start + band.mask.step * np.flatnonzero((band.kinds == kind) & (band.scale == 1))
            for own, gram, weights in zip(ports.tones, ports.grams, ports.positions(pilots.pdsch.dmrs_symbols), strict=True):
                if len(starts):
                    held = HALVES[kind, own]
                    y = np.tensordot(weights, cells[:, own[held, None] + starts], 1).reshape(len(weights) * held.sum(), -1)
                    patterns.append(Pattern(0 * own[held], own[held], gram[np.ix_(held, held)].round(9), starts))
                    sums.append(y @ y.conj().T)
                    counts.append(float(len(starts) * live))
        times = tuple(position[0] for position in pilots.timing.positions)
        pool.add(patterns, Moments(sums, np.array(counts)), times, 1.0, snr)

    def describe(self, pool: PilotPool, scene: Scene) -> tuple[Scene, Fit]:
        """The scene with the delays, the Doppler spread and the carrier offset that the pool shows."""
        pdsch, times = self.pilots.pdsch, pool.richest_times()
        fit = pool.fit_delays((None, delay_bumps(pdsch.dmrs_type, WIDTH)), False)
        fit = pool.fit_times(times, fit, False) or fit
        time, freq, report = described(fit, pdsch, times, LAGS, self.symbols.shape[2] * pdsch.layers)
        motion = {"spread": report["doppler_hz"] * pdsch.symbol_s, "offset": report["carrier_offset_hz"] * pdsch.symbol_s}
        return replace(scene, time=time, freq=freq, report=scene.report | report, **motion), fit
