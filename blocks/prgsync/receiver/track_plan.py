"""All that the core needs to follow one allocation from slot to slot, and a track's move to a new plan."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs_tiles import WIDTH, Tiles, cut_tiles
from prgsync.sync.prior import Covariance
from prgsync.sync.tracking.band_modes import Segment, segments
from prgsync.sync.tracking.time_model import LEGENDRE, ORDERS

_NEAR = 12  # Tiles in a segment whose channel drifts from PRG to PRG.
import os
_DRIFT = float(os.environ.get("D", 1))
_COVERED = 0.9  # A mode that the old state explains to a lesser share starts afresh.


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


class Channel(NamedTuple):
    """What is known of the channel.

    Attributes:
        freq: its correlation over subcarriers, whose lags are sound up to `reach`.
        noise: (rx,) the noise variance.
        snr: its power over the mean noise variance.
        turn: the carrier offset in radians per symbol.
    """

    freq: Covariance
    reach: int
    noise: NDArray[np.float64]
    snr: float
    turn: float


class State(NamedTuple):
    """What the core has learned, as `Tracker.state` in blocks/core/kernels/tracker.h describes it."""

    mean: NDArray[Any]
    covariance: NDArray[Any]
    poses: NDArray[Any]
    mix: NDArray[Any]
    delay: float
    gain: complex
    powers: NDArray[Any]


@dataclass(eq=False)
class TrackPlan:
    """The tiles and segments of an allocation."""

    pdsch: Pdsch
    structure: Structure
    channel: Channel

    @cached_property
    def tiles(self) -> Tiles:
        """The allocation's tiles."""
        return cut_tiles(self.pdsch, self.channel.freq, self.channel.snr, 3 if self.structure.held else 1)

    @cached_property
    def prgs(self) -> NDArray[np.int64]:
        """Each tile's PRG, as the allocation states them."""
        return (self.tiles.starts.clip(0) + self.pdsch.offset) // self.pdsch.prg[1]

    @cached_property
    def groups(self) -> NDArray[np.int64]:
        """For each tile, the number of the run whose pose it shares."""
        runs = np.searchsorted(self.structure.runs, self.prgs, "right")
        return np.cumsum(np.diff(runs, prepend=runs[0]) > 0)

    @cached_property
    def segments(self) -> list[Segment]:
        """No filter spans a gap, a lag that the prior does not know or, without poses, two runs."""
        tiles, rho = self.tiles, self.structure.rho
        if rho and self.structure.held:
            rho = min(rho, max(1 - _DRIFT / (self.channel.snr * len(self.pdsch.dmrs_symbols) * WIDTH * tiles.gains.max() ** 2), 0.9))
        apart = (np.diff(tiles.numbers) > 1) | ((np.diff(self.groups) > 0) & (not rho))
        longest, edges = max(self.channel.reach // WIDTH, 1), [0]
        for first, stop in pairwise([0, *(np.flatnonzero(apart) + 1), len(tiles.starts)]):
            cells = tiles.starts[stop - 1] - tiles.starts[first] + WIDTH - RB_SUBCARRIERS * (tiles.kinds[[first, stop - 1]] > 0).sum()
            pieces = 1 if cells <= self.channel.reach else -(-(stop - first) // longest)
            pieces = max(pieces, -(-(stop - first) // _NEAR)) if 0 < rho < 1 else pieces
            edges += np.linspace(first, stop, pieces + 1)[1:].round().astype(int).tolist()
        analyses = tiles.gains[:, :, None] * tiles.bases.conj().swapaxes(1, 2)
        heights = -np.log(rho or 1) * self.prgs
        return segments(edges, analyses, tiles.kinds, self.channel.freq, heights, self.channel.snr * len(self.pdsch.dmrs_symbols))

    def cells(self, segment: Segment) -> NDArray[np.complex128]:
        """Each mode's channel on the segment's subcarriers: (tile, subcarrier, mode)."""
        synthesis = self.tiles.synthesis[self.tiles.kinds[segment.first : segment.stop]]
        return synthesis @ segment.vectors.reshape(len(synthesis), synthesis.shape[2], -1)

    def arguments(self, restarts: bool, alone: float) -> tuple[NDArray[Any], ...]:
        """Those of the core's `Tracker`.

        Args:
            restarts: whether the core may start afresh by itself, being as good as `auto` on one slot.
            alone: the error of `auto` on one slot.
        """
        pdsch, tiles, parts = self.pdsch, self.tiles, self.segments
        symbols, groups = np.array(pdsch.dmrs_symbols), pdsch.dmrs_type + 1
        turn, design = np.linalg.qr(LEGENDRE[symbols])
        signs = np.sign(design.diagonal())[:, None]
        observe = signs * turn.T * np.exp(-1j * self.channel.turn * (symbols - (SYMBOLS - 1) / 2))
        slopes = tiles.bases.conj().swapaxes(1, 2) * (np.arange(WIDTH) - (WIDTH - 1) / 2) @ tiles.synthesis
        cache: dict[int, NDArray[Any]] = {}
        for part in parts:
            if id(part.vectors) not in cache:
                cache[id(part.vectors)] = np.sum(abs(self.cells(part)) ** 2, axis=(0, 1))
        left_out = tiles.truncated[tiles.kinds].sum() + sum(part.unseen for part in parts) / tiles.gains.max() ** 2
        sizes = pdsch.layers, pdsch.subcarriers, pdsch.symbols.start, pdsch.symbols.stop, self.structure.rho > 0, restarts
        truncated = left_out / (RB_SUBCARRIERS * len(pdsch.rb))
        levels = pdsch.dmrs_amplitude**2, groups - pdsch.cdm_groups, truncated, alone, self.channel.turn, groups
        return (
            *(np.asarray(x, np.int64) for x in (tiles.starts, tiles.kinds, self.groups, tiles.tones, tiles.targets)),
            *(x.astype(np.complex64) for x in (tiles.front, tiles.synthesis, tiles.gains[:, :, None] * slopes)),
            np.array([0, *(part.stop for part in parts)], np.int64),
            np.cumsum([0, *(len(part.values) for part in parts)], dtype=np.int64),
            np.concatenate([part.vectors.ravel() for part in parts], dtype=np.complex64),
            np.concatenate([part.values for part in parts]),
            np.concatenate([cache[id(part.vectors)] for part in parts]),
            observe.astype(np.complex64),
            signs * design,
            LEGENDRE,
            self.channel.noise**-0.5,
            np.array([*sizes, *symbols], np.int64),
            np.array(levels, float),
        )

    def inherit(self, old: "TrackPlan", state: State, prior: NDArray[Any], poses: NDArray[Any]) -> State | None:
        """An older plan's `state` in this plan's modes, if it covers any of them.

        Args:
            prior: the state's covariance (order, order) for a channel of power 1.
            poses: (tile, layer, layer) for the tiles whose older poses cannot serve.
        """
        if (old.pdsch.reference_rb - self.pdsch.reference_rb) or old.pdsch.layers != self.pdsch.layers:
            return None
        place = np.searchsorted(old.tiles.numbers, self.tiles.numbers).clip(0, len(old.tiles.numbers) - 1)
        kinds = old.tiles.kinds[place]
        shared = (old.tiles.numbers[place] == self.tiles.numbers) & ((kinds == 0) | (kinds == self.tiles.kinds))
        if not shared.any():
            return None
        if shared.all() and ((old.structure.rho and self.structure.rho) or old.structure[:2] == self.structure[:2]):
            poses = state.poses[place]
        first_modes = np.cumsum([0, *(len(part.values) for part in old.segments)])
        old_cells = [old.cells(part) for part in old.segments]
        band = np.concatenate([np.tensordot(x, state.mean[a:b], 1) for x, (a, b) in zip(old_cells, pairwise(first_modes), strict=True)])
        turns = state.poses[place].conj().swapaxes(1, 2) @ poses
        # The state lies in the frame of the older span's centre, and in the units of the older noise.
        centres = [RB_SUBCARRIERS * (plan.pdsch.first_rb + plan.pdsch.n_rb / 2) for plan in (self, old)]
        scale = float(np.mean(old.channel.noise) / np.mean(self.channel.noise))
        turns = turns * (shared * scale**0.5 * np.exp(1j * state.delay * (centres[0] - centres[1])))[:, None, None]
        analyses = (self.tiles.gains[:, :, None] * self.tiles.bases.conj().swapaxes(1, 2))[self.tiles.kinds]
        z = np.einsum("gkrlo,glm->gkrmo", np.einsum("gkf,gfrlo->gkrlo", analyses, band[place], optimize=True), turns)
        of_tile = np.repeat(np.arange(len(old.segments)), [part.stop - part.first for part in old.segments])
        means, covariances = [], []
        for part in self.segments:
            own = np.arange(part.first, part.stop)
            vectors = part.vectors.reshape(len(own), -1, len(part.values)).conj()
            mean, captured = np.tensordot(vectors, z[own], ((0, 1), (0, 1))), np.zeros(len(part.values))
            covariance, weight = np.zeros((len(part.values), *state.covariance.shape[1:])), np.zeros(len(part.values))
            for number in np.unique(of_tile[place[own[shared[own]]]]):
                there = own[shared[own] & (of_tile[place[own]] == number)]
                source = old.segments[number]
                seen = analyses[there] @ old_cells[number][place[there] - source.first]
                overlap = abs(np.tensordot(vectors[there - part.first], seen, ((0, 1), (0, 1)))) ** 2
                covariance += scale * np.tensordot(overlap, state.covariance[first_modes[number] : first_modes[number + 1]], 1)
                weight += overlap.sum(axis=1)
            captured = np.minimum(weight, 1) * shared[own].all()
            fresh = (part.values[:, None] * state.powers * scale)[..., None, None] * prior
            known = (captured > _COVERED * _COVERED)[:, None, None, None]
            # A mode that was only partly known lacks that share of the weakest ones' variance.
            lacking = ((1 - captured) * np.minimum(part.values, 30 * part.values.min()) / part.values)[:, None, None, None]
            means.append(mean * known)
            covariances.append(np.where(known, covariance + lacking * fresh, fresh))
        assert means[0].shape[-1] == ORDERS
        return State(np.concatenate(means), np.concatenate(covariances), poses, state.mix, state.delay, state.gain, state.powers * scale)
