"""A received slot as the estimator's pilots: where its tiles lie, and the way from them back to its cells."""

import copy
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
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
from prgsync.sync.carrier import Solved
from prgsync.sync.learning.pilot_groups import Moments, Pattern
from prgsync.sync.learning.pilot_pool import PilotPool
from prgsync.sync.model.time_model import MOST_MODES, Motion, Timing
from prgsync.sync.tiles import HALVES, WIDTH, Band, Mask, Scene, Windows

LAGS = RB_SUBCARRIERS * (MAX_RB + 5)
"""The subcarriers that a scene's correlations reach across."""

_READABLE = 16.0  # Below this SNR after equalizing, 12 dB, the data's fourth power shows nothing.
_FAINT = 3e-3  # A state's entry with less than this share of the error is not worth writing.
_NO_ENDS = {n: (np.zeros(0, np.int64), np.zeros((0, n), np.complex64)) for n in range(1, MOST_MODES + 1)}


class _Geometry(NamedTuple):
    """An allocation's mask; its first tile's subcarrier in the grid and number; and the grid's origin."""

    mask: Mask
    start: int
    first: int
    origin: int


@lru_cache(maxsize=4096)
def _geometry(lowest: int, n_rb: int, skipped: tuple[int, ...], stated: Any, found: Prgs | None) -> _Geometry:
    """`lowest` is the first RB from the reference point, and `skipped` count from that one.

    The PRGs have the `stated` size, unless the checks have `found` others.
    """
    size = found.width // RB_SUBCARRIERS if found else 0 if stated == "wideband" else stated
    before = found.offset // RB_SUBCARRIERS if found else lowest % (size or 2)
    held, step = [False] * before + [n not in skipped for n in range(n_rb)], 1 if size == 1 else 2
    pairs = list(zip_longest(held[::step], held[1::2] if step == 2 else (), fillvalue=False))
    kinds = bytes((low != high) * (1 + high) for low, high in pairs)
    mask = Mask(kinds, bytes(low or high for low, high in pairs), RB_SUBCARRIERS * step, -(-size // 2))
    first = max(-((before - lowest) // step), 0)
    return _Geometry(mask, -RB_SUBCARRIERS * before, first, RB_SUBCARRIERS * lowest)


@lru_cache(maxsize=256)
def _in_time(
    sent: tuple[Any, ...], symbols: tuple[int, ...], first: int, count: int, reserved: Container[int]
) -> tuple[DmrsPorts, Timing, NDArray[np.float64]]:
    """The ports, the `Timing`, and how the symbols' energies follow from the pilots'."""
    dmrs_type, layers, numbers, cdm_groups, boost_db = sent
    boost = cdm_groups if boost_db is None else 10 ** (boost_db / 10)
    ports, groups = ports_of(dmrs_type, numbers or tuple(range(layers)), boost**0.5), dmrs_type + 1
    positions = tuple(zip(*(symbols[n :: 1 + ports.paired] for n in range(1 + ports.paired)), strict=True))
    allocated, shares = range(first, first + count), np.zeros((2, SYMBOLS + 1))
    for n in range(SYMBOLS):
        share = 1 + (groups - cdm_groups) / boost if n in symbols else groups / boost
        shares[:, n] = (
            share if n in allocated and n not in reserved else -1,
            symbols[0] < n < symbols[-1] and n not in symbols,
        )
    shares[0, -1] = len(set(ports.tones[:, 0].tolist())) / groups
    return ports, Timing(positions, allocated), shares


@lru_cache(maxsize=512)
def _sequence(
    n_id: int, n_scid: int, slot: int, symbols: tuple[int, ...], dmrs_type: int, n_rb: int
) -> NDArray[np.complex64]:
    """The sequence (DM-RS symbol, subcarrier) on so many RBs from the reference point."""
    index = dmrs.sequence_index(dmrs_type, 0, n_rb)
    return np.ascontiguousarray(dmrs.scrambling(n_id, n_scid, slot, symbols, int(index[-1]) + 1)[:, index])


class SlotPilots:
    """The DM-RS of `grid` (14, subcarrier, rx) over `unit`, with the stated PRGs or with `prgs`.

    Attributes:
        start: the subcarrier of the grid at which the mask's first tile begins.
        origin: the grid's first subcarrier, from the reference point.
        sequence: (DM-RS symbol, subcarrier) from there.

    `sync.carrier.Pilots` has the others.
    """

    __slots__ = "_shares", "first", "grid", "mask", "origin", "pdsch", "ports", "sequence", "start", "timing"

    def __init__(self, grid: NDArray[Any], unit: float, pdsch: Pdsch, prgs: Prgs | None) -> None:
        if grid.dtype != np.complex64 or unit != 1:
            with np.errstate(over="ignore"):
                grid = (grid if unit == 1 else grid.astype(complex) / unit).astype(np.complex64)
        self.grid, self.pdsch = grid, pdsch
        lowest, symbols = pdsch.first_rb - pdsch.reference_rb, pdsch.dmrs_symbols
        skipped = pdsch.skip_rb and tuple(n - pdsch.first_rb for n in pdsch.skip_rb)
        prgs = None if prgs is None or prgs == Prgs.of(pdsch) else prgs
        self.mask, self.start, self.first, self.origin = _geometry(
            lowest, pdsch.n_rb, skipped, pdsch.prg_rb, prgs
        )
        ports = pdsch.dmrs_type, pdsch.layers, pdsch.ports, pdsch.cdm_groups, pdsch.dmrs_boost_db
        reserved = pdsch.reserved and frozenset(n for cells in pdsch.reserved for n in cells.symbols)
        self.ports, self.timing, self._shares = _in_time(
            ports, symbols, pdsch.first_symbol, pdsch.n_symbols, reserved
        )
        n_rb = lowest + pdsch.n_rb
        self.sequence = _sequence(
            pdsch.n_id, pdsch.n_scid, pdsch.slot, symbols, pdsch.dmrs_type, n_rb + -n_rb % 140
        )

    def read(self, scene: Scene, band: Band, motion: Motion, delay: float, noise: Any, nats: float) -> Any:
        """See `sync.carrier.Pilots`."""
        combs, places = (
            scene.plan(combs_of, self.ports, motion),
            (self.start, self.mask.step, band.kinds, band.scale),
        )
        known = band.gains, band.quiet, motion.modes, self._shares, *noise
        return kernels.read_slot(self.grid, self.sequence, combs, places, (delay, self.origin), known, nats)

    def write(
        self, solved: Solved, stride: tuple[int, int], read_data: bool
    ) -> tuple[NDArray[np.complex64], float]:
        """The channel on every stride-th cell, and how plainly readable data are turned against it."""
        _, band, motion, _, z, reading, _ = solved.seen
        places, snr = (self.start, self.mask.step, band.kinds, band.scale), max(reading.power, 1e-9)
        ends = (
            motion.ends
            if read_data and snr * (z.shape[3] - z.shape[4] + 1) > _READABLE
            else _NO_ENDS[len(motion.rows[0])]
        )
        in_time = (
            motion.rows[:: stride[0]],
            motion.usage[0],
            _FAINT * solved.error_var / (solved.power + 1e-300),
        )
        slot = places, (solved.delay, self.origin), self.grid, stride[1]
        return kernels.write_slot(
            solved.state, band.basis.synthesis, *in_time, *slot, ends, solved.power / snr, solved.error_var
        )  # type: ignore[no-any-return]

    def copy(self, band: Band, delay: float, windows: Windows) -> "PilotSample":
        """A copy to learn from."""
        light = copy.copy(self)
        light.grid = self.grid.take(self.pdsch.dmrs_symbols, axis=0)
        return PilotSample(light, band, delay, windows)


@dataclass
class PilotSample:
    """`pilots` whose grid holds only the DM-RS symbols.

    Their tiles have the `band` and the `delay`, and were found to share a precoder in each of the `windows`.
    """

    pilots: SlotPilots
    band: Band
    delay: float
    windows: Windows

    def pool(self, pool: PilotPool, scene: Scene, snr: float) -> None:
        """Add the sums of each comb on each kind of unit."""
        pilots, ports = self.pilots, self.pilots.ports
        tones = pilots.origin + np.arange(pilots.grid.shape[1])
        undo = pilots.sequence[:, tones].conj() * np.exp(-1j * self.delay * tones)
        cells, patterns, sums, counts = pilots.grid * undo[..., None] * scene.whiten, [], [], []
        live = max(int(cells.any(axis=(0, 1)).sum()), 1)
        for held, starts in self._units():
            combs = zip(ports.tones, ports.grams, ports.positions(pilots.pdsch.dmrs_symbols), strict=True)
            for own, gram, weights in combs:
                tones = np.concatenate([own + first for first in range(0, len(held), WIDTH)])
                kept = np.flatnonzero(held[tones])
                tones, within = tones[kept], kept % len(own)
                y = np.tensordot(weights, cells[:, tones[:, None] + starts], 1).reshape(
                    len(weights) * len(tones), -1
                )
                patterns.append(Pattern(0 * tones, tones, gram[np.ix_(within, within)].round(9), starts))
                sums.append(y @ y.conj().T)
                counts.append(float(len(starts) * live))
        times = tuple(position[0] for position in pilots.timing.positions)
        pool.add(patterns, Moments(sums, np.array(counts)), times, 1.0, snr)

    def _units(self) -> list[tuple[NDArray[np.bool_], NDArray[np.int64]]]:
        """The subcarriers that alike undisturbed units hold, and the grid's at which they begin.

        Two whole tiles under one precoder are one unit: in a single tile, late paths can pass for noise.
        """
        band, mask = self.band, self.band.mask
        kinds = np.where(band.scale == 1, band.kinds, -1).reshape(-1, 2)
        tied = np.full((len(kinds), 1), mask.prg != 1)
        for first, stop in self.windows:
            tied[(first + 1) // 2 : stop // 2] = mask.step == WIDTH
        units = np.where(tied & ~kinds.any(axis=1, keepdims=True), [len(HALVES), -1], kinds).ravel()
        shapes = [*HALVES, np.ones(2 * WIDTH, bool)]
        starts = (self.pilots.start + mask.step * np.flatnonzero(units == n) for n in range(len(shapes)))
        return [unit for unit in zip(shapes, starts, strict=True) if len(unit[1])]

    def describe(self, pool: PilotPool, scene: Scene) -> Scene:
        """The scene with the delays, the Doppler spread and the carrier offset that the pool shows."""
        pdsch, times = self.pilots.pdsch, pool.richest_times()
        fit = pool.fit_delays(
            (
                None,
                delay_bumps(pdsch.dmrs_type, max((len(held) for held, _ in self._units()), default=WIDTH)),
            ),
            False,
        )
        fit = pool.fit_times(times, fit, False) or fit
        time, freq, report = described(fit, pdsch, times, LAGS, self.pilots.grid.shape[2] * pdsch.layers)
        spread, offset = report["doppler_hz"] * pdsch.symbol_s, report["carrier_offset_hz"] * pdsch.symbol_s
        return replace(
            scene, time=time, freq=freq, spread=spread, offset=offset, report=scene.report | report
        )
