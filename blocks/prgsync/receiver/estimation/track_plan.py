"""All that the core needs to follow one allocation from slot to slot."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.dmrs_tiles import WIDTH, Tiles, cut_tiles
from prgsync.sync.prior import Covariance
from prgsync.sync.tracking.band_modes import Segment, segments
from prgsync.sync.tracking.time_model import LEGENDRE, TimeModel, time_model

_NEAR = 12  # Tiles in a segment whose channel drifts from PRG to PRG. Those further apart tell little.
_HELD_SLOTS = 3  # About how many slots a held precoder lets the filter average.
# What a drift that one slot cannot see lowers the correlation of neighbours to, at most.
_LEAST_HELD_RHO = 0.9
_NEGLIGIBLE_ORDER = 3e-3  # Of one slot's error. An order in time with less power is not given out.


class Structure(NamedTuple):
    """How the PRGs of a slot hang together.

    Attributes:
        runs: the first PRG of each run that shares a precoder.
        rho: the correlation of neighbouring PRGs behind their poses; 0 if runs are filtered alone.
        held: whether the precoders last. Averaging then shows detail that no single slot does.
    """

    runs: tuple[int, ...]
    rho: float
    held: bool

    def ties(self, pdsch: Pdsch) -> bool:
        """Whether any PRGs of this allocation share a precoder."""
        return len(self.runs) < len(pdsch.prg_slices())


class Channel(NamedTuple):
    """What is known of the channel.

    Attributes:
        freq: its correlation over subcarriers, whose lags are sound up to `reach`.
        noise: (rx,) the noise variance.
        snr: its power over the mean noise variance.
        turn: the carrier offset in radians per symbol.
        spread: the largest Doppler shift in turns per symbol.
    """

    freq: Covariance
    reach: int
    noise: NDArray[np.float64]
    snr: float
    turn: float
    spread: float

    @property
    def motion(self) -> TimeModel:
        """How it moves from slot to slot."""
        return time_model(self.spread)


@dataclass(eq=False)
class TrackPlan:
    """The tiles and segments of an allocation."""

    pdsch: Pdsch
    structure: Structure
    channel: Channel

    @cached_property
    def tiles(self) -> Tiles:
        """The allocation's tiles."""
        return cut_tiles(
            self.pdsch, self.channel.freq, self.channel.snr, _HELD_SLOTS if self.structure.held else 1
        )

    @cached_property
    def prgs(self) -> NDArray[np.int64]:
        """Each tile's PRG, as the allocation states them."""
        return (self.tiles.starts.clip(0) + self.pdsch.offset) // self.pdsch.prg[1]

    @cached_property
    def runs(self) -> NDArray[np.int64]:
        """For each tile, the number of the run whose pose it shares."""
        runs = np.searchsorted(self.structure.runs, self.prgs, "right")
        return np.cumsum(np.diff(runs, prepend=runs[0]) > 0)

    @cached_property
    def segments(self) -> list[Segment]:
        """No filter spans a gap, a lag that the prior does not know or, without poses, two runs."""
        tiles, rho, reach = self.tiles, self.structure.rho, self.channel.reach
        snr = self.channel.snr * len(self.pdsch.dmrs_symbols)
        if rho and self.structure.held:  # Allow for a drift as large as one slot's noise in a tile.
            rho = min(rho, max(1 - 1 / (snr * WIDTH * tiles.gains.max() ** 2), _LEAST_HELD_RHO))
        apart = (np.diff(tiles.numbers) > 1) | ((np.diff(self.runs) > 0) & (not rho))
        edges = [0]
        for first, stop in pairwise([0, *(np.flatnonzero(apart) + 1), len(tiles.starts)]):
            halves = np.count_nonzero(tiles.kinds[[first, stop - 1]])
            fits = WIDTH * (stop - first) - RB_SUBCARRIERS * halves <= reach
            longest = stop - first if fits else max(reach // WIDTH, 1)
            pieces = -((first - stop) // (min(longest, _NEAR) if 0 < rho < 1 else longest))
            edges += [first + round((stop - first) * n / pieces) for n in range(1, pieces + 1)]
        return segments(
            edges, tiles.analysis, tiles.kinds, self.channel.freq, -np.log(rho or 1) * self.prgs, snr
        )

    @cached_property
    def mode_edges(self) -> NDArray[np.int64]:
        """Each segment's first mode, and then the number of modes."""
        return np.cumsum([0, *(len(part.values) for part in self.segments)], dtype=np.int64)

    @cached_property
    def cells(self) -> list[NDArray[np.complex128]]:
        """For each segment, each mode's channel on its subcarriers: (tile, subcarrier, mode)."""
        synthesis, known = self.tiles.synthesis, {}
        for part in self.segments:
            if id(part.vectors) not in known:
                own = synthesis[self.tiles.kinds[part.first : part.stop]]
                known[id(part.vectors)] = own @ part.vectors.reshape(len(own), own.shape[2], -1)
        return [known[id(part.vectors)] for part in self.segments]

    @property
    def unmodelled(self) -> float:
        """The share of the channel's power that no mode holds."""
        tiles, unseen = self.tiles, sum(part.unseen for part in self.segments)
        left_out = tiles.truncated[tiles.kinds].sum() + unseen / tiles.gains.max() ** 2
        return float(left_out / (RB_SUBCARRIERS * len(self.pdsch.rb)))

    def longest_stretches(self) -> list[slice]:
        """Those of allocated subcarriers that lie within a segment, counted along the tiles."""
        stretches = []
        for part in self.segments:
            sent = self.tiles.allocated[part.first : part.stop].ravel()
            edges = WIDTH * part.first + np.flatnonzero(np.diff(sent, prepend=False, append=False))
            stretches += [slice(first, stop) for first, stop in edges.reshape(-1, 2).tolist()]
        longest = max(each.stop - each.start for each in stretches)
        return [each for each in stretches if each.stop - each.start == longest]

    def arguments(self, restarts: bool, alone: float) -> tuple[tuple[Any, ...], ...]:
        """Those of the core's `Tracker`: see `TilePlan`, `ModePlan` and `MotionPlan` in its header.

        Args:
            restarts: whether the core may start afresh by itself, being as good as `auto` on one slot.
            alone: the error variance of `auto` on one slot.
        """
        pdsch, tiles, parts, channel = self.pdsch, self.tiles, self.segments, self.channel
        symbols, groups, motion = np.array(pdsch.dmrs_symbols, np.int64), pdsch.dmrs_type + 1, channel.motion
        rows, design = np.linalg.qr(LEGENDRE[symbols])
        signs = np.sign(design.diagonal())[:, None]
        observe = signs * rows.T * np.exp(-1j * channel.turn * (symbols - (SYMBOLS - 1) / 2))
        shifts = tiles.analysis * (np.arange(WIDTH) - (WIDTH - 1) / 2) @ tiles.synthesis
        power = motion.covariance.diagonal() * channel.snr * channel.noise.mean()
        tile_plan = (
            *(np.asarray(x, np.int64) for x in (tiles.starts, tiles.kinds, tiles.tones, tiles.targets)),
            *(x.astype(np.complex64) for x in (tiles.front, tiles.synthesis, shifts)),
            *(symbols, observe.astype(np.complex64), channel.noise**-0.5),
            *(pdsch.layers, pdsch.subcarriers, pdsch.symbols.start, pdsch.symbols.stop),
            *(groups, groups - pdsch.cdm_groups, float(pdsch.dmrs_amplitude**2)),
        )
        mode_plan = (
            *(self.runs, np.flatnonzero(np.diff(self.prgs, prepend=-1))),
            *(np.array([0, *(part.stop for part in parts)], np.int64), self.mode_edges),
            np.concatenate([part.vectors.ravel() for part in parts], dtype=np.complex64),
            np.concatenate([part.values for part in parts]),
            np.concatenate([np.sum(abs(cells) ** 2, axis=(0, 1)) for cells in self.cells]),
            *(bool(self.structure.rho), bool(restarts)),
            *(self.unmodelled + motion.unseen, float(alone)),
        )
        orders = 1 + int(np.count_nonzero(power[1:] > _NEGLIGIBLE_ORDER * alone))
        in_time = motion.covariance, motion.transition, motion.innovation, signs * design, LEGENDRE
        return tile_plan, mode_plan, (*in_time, orders, float(channel.turn))
