"""What a user's earlier slots add to this one: each tile's precoder was kept, turned or replaced.

Each tile remembers a Kalman state of its own raw coefficients, so nothing in it depends on an allocation or on
a hypothesis across the band. The slot's pilots are scored against that state's prediction under every fate,
and the state goes on with the mixture's correlation. The core's `follow.cpp` has the equations.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.model.time_model import ORDERS, Motion
from prgsync.sync.tiles import Band, Basis, Lanes, TimeModes

# The fates: 1 - c for the correlation c with the old channel, with and without a new pose.
_CHANGES = np.array([0, 0, 1e-3, 1e-3, 1e-2, 1e-2, 0.1, 0.1, 1])
_TURNED = np.array([0, 1] * 4 + [0], bool)
_FIRST_COUNTS = np.array([1.0, 0.1, 0.02, 0.02, 0.02, 0.02, 0.02, 0.02, 0.5]) / 8  # In tiles; never forgotten.
_PAST_TILES = 8.0  # The last slots' fates count as much as so many tiles of this one.
_NEWEST = 0.2  # The newest slot's weight in a running mean.
_PLAIN = 16.0  # A squared standard score that chance passes once in 16,000 slots.


class Store(NamedTuple):
    """The carrier's tiles, as the core's `tiles.h` describes them."""

    cells: NDArray[np.float32]
    errors: NDArray[np.float64]
    marks: NDArray[np.int64]


class Recalled(NamedTuple):
    """An allocation's part of a store: where it lies, and its state, poses and errors."""

    visit: tuple[int, int, NDArray[np.int64], float]
    state: Lanes
    poses: Lanes
    errors: NDArray[np.float64]


class Change(NamedTuple):
    """What the radio added to all tiles: a gain, a phase, and a delay in radians a tile about `centre`.

    `sized`, `turned` and `delayed` say how far each was taken for the radio's, from 0 to 1.
    """

    log_gain: float
    phase: float
    sized: float
    turned: float
    delayed: float
    centre: float
    paths: float
    delay: float


class Followed(NamedTuple):
    """Each tile's letter, the new state's modes, and its second mode's power over the expected one.

    That reading is worth so many `samples`.
    """

    letters: bytes
    modes: TimeModes
    motion: float
    samples: float


class Kept:
    """One user's tiles, in the coefficients of `basis`.

    Attributes:
        phase: the radio's, against the frame in which the tiles are stored.
        time: the latest slot.
    """

    def __init__(self, basis: Basis, rx: int, layers: int) -> None:
        self.basis, self._rx, self._layers = basis, rx, layers
        self.phase, self.time = 0.0, 0
        self._store = self._blank(0)
        self._counts, self._jitter = _FIRST_COUNTS, [0.0, 0.0, 0.0]

    def _blank(self, width: int) -> Store:
        rows = ORDERS * self.basis.gains.shape[1] * self._rx + self._layers
        cells = np.zeros((rows, self._layers, 2, width), np.float32)
        return Store(cells, np.zeros((width, 3, ORDERS, ORDERS)), np.zeros((width, 2), np.int64))

    def rebase(self, basis: Basis, gains: NDArray[np.float64]) -> None:
        """Go on in other coefficients, with each antenna multiplied by its entry of `gains`."""
        old, maps = self._store, (basis.analysis @ self.basis.synthesis).astype(np.complex64)
        self.basis, width, layers = basis, len(old.marks), self._layers
        cells = self._blank(width).cells
        before = old.cells[:-layers].reshape(ORDERS, -1, self._rx, layers, 2, width)
        before = (before[..., 0, :] + 1j * before[..., 1, :]) * gains.astype(np.float32)[:, None, None]
        after = maps[old.marks[:, 1] % 4] @ before.transpose(4, 1, 0, 2, 3).reshape(width, before.shape[1], -1)
        after = after.reshape(width, -1, ORDERS, self._rx, layers).transpose(2, 1, 3, 4, 0).reshape(-1, layers, width)
        cells[:-layers, :, 0], cells[:-layers, :, 1], cells[-layers:] = after.real, after.imag, old.cells[-layers:]
        self._store = old._replace(cells=cells, errors=old.errors * [[[1]], [[1]], [[np.mean(gains**2)]]])

    def recall(self, band: Band, first: int, time: int, motion: Motion, offset: float) -> Recalled:
        """The tiles from `first` on, carried to the slot `time` with a carrier `offset` in turns a slot."""
        width, old = first + len(band.tags), self._store
        if width > len(old.marks):
            self._store = new = self._blank(width + -width % 64 + 8)
            had = slice(len(old.marks))
            new.cells[..., had], new.errors[had], new.marks[had] = old
        visit = first, time, band.tags, self.phase + 2 * math.pi * (offset * (time - self.time) % 1)
        return Recalled(visit, *kernels.recall(self._store, visit, motion.step, len(band.gains), self._rx))

    def change(self, z: Lanes, past: Recalled, motion: Motion, levels: Any, paths: float, steadied: bool) -> Change:
        """The common change, as far as it is the radio's: where it is plain, or has lately been so.

        Under a steady radio a reading's squared standard score is 1 on average. `paths` fade independently.
        """
        found = kernels.common_change(z, past.state, past.errors, motion.design, levels, paths)
        (readings, variances), shares = found.tolist(), [0.0, 0.0, 0.0]
        for n in range(3):
            if variances[n] < math.inf:
                score = readings[n] ** 2 / variances[n]
                usual = self._jitter[n] = self._jitter[n] + _NEWEST * (min(score, _PLAIN) - self._jitter[n])
                shares[n] = 1.0 if score > _PLAIN or (steadied and n < 2) else max(1 - (3 / max(usual, 1e-9)) ** 2, 0.0)
        gain, phase, delay = (share * reading for share, reading in zip(shares, readings, strict=False))
        return Change(gain, phase, shares[0], shares[1], shares[2], readings[3], paths, delay)

    def follow(
        self, z: Lanes, past: Recalled, motion: Motion, levels: Any, change: Change, paired: bool, nominal: float
    ) -> Followed:
        """Take z into `past`, with the Kalman gain that suits a coefficient of variance `nominal`."""
        fates = _CHANGES, _TURNED, self._counts, paired
        letters, counts, *modes, ratio, samples = kernels.follow(
            z, *past[1:], motion.design, levels, fates, change[:-1], nominal
        )
        if (total := sum(counts.tolist())) > 0:
            self._counts = self._counts * 0.5 + (counts * (0.5 * min(_PAST_TILES / total, 1)) + 0.5 * _FIRST_COUNTS)
        return Followed(letters.tobytes(), TimeModes(*modes), ratio, samples)

    def keep(self, past: Recalled, poses: Lanes | None, motion: Motion, phase: float) -> None:
        """Store the tiles of a slot whose phase was this much beyond the foreseen one."""
        first, self.time, tags, foreseen = past.visit
        self.phase = (foreseen + phase) % (2 * math.pi)
        visit = first, self.time, tags, self.phase
        kernels.keep(self._store, visit, motion.step, past.state, past.poses if poses is None else poses, past.errors)
