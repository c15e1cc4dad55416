"""What a user's earlier slots add to this one: each tile's precoder was kept, turned or replaced.

Each tile remembers a Kalman state of its own raw coefficients, so nothing in it depends on an allocation or
on a hypothesis across the band. The slot's pilots are scored against that state's prediction under every
fate, and the state goes on with the mixture's correlation. The core's `follow.cpp` has the equations.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.model.time_model import ORDERS, Motion
from prgsync.sync.tiles import Band, Basis, Lanes, TimeModes

# The fates: 1 - c for the correlation c with the old channel, each without and with a new pose; and a new
# channel.
_CHANGES = np.array([0, 0, 1e-3, 1e-3, 1e-2, 1e-2, 0.1, 0.1, 1])
_TURNED = np.array([0, 1] * 4 + [0], bool)
_PRIOR = np.array([1.0, 0.1, 0.02, 0.02, 0.02, 0.02, 0.02, 0.02, 0.5]) / 8  # Each fate's count, in tiles.
_PAST_TILES = 8.0  # The last slots' fates count as much as so many tiles of this one.


class Store(NamedTuple):
    """The carrier's tiles, as the core's `tiles.h` describes them."""

    cells: NDArray[np.float32]
    errors: NDArray[np.float64]
    marks: NDArray[np.int64]


class Recalled(NamedTuple):
    """An allocation's part of a store, carried on to the present slot.

    Attributes:
        visit: where and when it lies, as the core's `Visit`.
        state, poses, errors: which `Kept.follow` updates in place.
        common: what the radio has added to all tiles alike, as the core's `Common`.
        delay: likewise, in radians a tile.
    """

    visit: tuple[int, int, NDArray[np.int64], float]
    state: Lanes
    poses: Lanes
    errors: NDArray[np.float64]
    common: tuple[float, ...]
    delay: float

    def without_delay(self, origin: float) -> "Recalled":
        """The same once the delay is taken out of z about a point so many tiles below the first."""
        gain, phase, *shares, centre, paths = self.common
        return self._replace(common=(gain, phase - self.delay * (origin + centre), *shares, centre, paths))

    def without_common(self) -> "Recalled":
        """The same under a steady radio."""
        return self._replace(common=(0.0,) * 6 + self.common[6:], delay=0.0)


class Followed(NamedTuple):
    """Each tile's letter, the new state's modes, and the power of its slope over the expected one.

    That reading is worth so many `samples`.
    """

    letters: bytes
    modes: TimeModes
    slope: float
    samples: float

    def mostly_kept(self) -> bool:
        """Whether at most a quarter of the tiles were turned. Replaced ones say nothing of the radio."""
        return self.letters.count(b"k") > 3 * self.letters.count(b"t")


class Kept:
    """One user's tiles, in the coefficients of `basis`. They are stored without the radio's common phase."""

    def __init__(self, basis: Basis, rx: int, layers: int) -> None:
        self.basis, self._rx, self._layers = basis, rx, layers
        self._phase, self._time, self._store = 0.0, 0, self._blank(0)
        self._counts, self._jitter = _PRIOR, np.zeros(3)

    def _blank(self, width: int) -> Store:
        rows = ORDERS * self.basis.gains.shape[1] * self._rx + self._layers
        cells = np.zeros((rows, self._layers, 2, width), np.float32)
        return Store(cells, np.zeros((width, 3, ORDERS, ORDERS)), np.zeros((width, 2), np.int64))

    def rebase(self, basis: Basis) -> None:
        """Go on in other coefficients."""
        old, maps = self._store, (basis.analysis @ self.basis.synthesis).astype(np.complex64)
        self.basis, width, layers = basis, len(old.marks), self._layers
        parts = old.cells[:-layers].reshape(ORDERS, maps.shape[2], self._rx * layers, 2, width)
        before = parts.transpose(4, 1, 0, 2, 3).copy().view(np.complex64).reshape(width, maps.shape[2], -1)
        after = (
            (maps[old.marks[:, 1] % 4] @ before).view(np.float32).reshape(width, maps.shape[1], ORDERS, -1, 2)
        )
        after = after.transpose(2, 1, 3, 4, 0).reshape(-1, layers, 2, width)
        self._store = old._replace(cells=np.concatenate([np.ascontiguousarray(after), old.cells[-layers:]]))

    def recall(
        self,
        z: Lanes,
        band: Band,
        first: int,
        time: int,
        motion: Motion,
        levels: Any,
        paths: float,
        steadied: bool,
    ) -> Recalled:
        """The tiles from `first` on in the slot `time`, and the common change by which z differs from them.

        `levels` are the core's `Levels`, and the channel has so many independent `paths`. `steadied` says
        that each symbol's common gain was divided out.
        """
        width, old = first + len(band.tags), self._store
        if width > len(old.marks):  # Rows a power of two apart would share their place in the cache.
            self._store = new = self._blank(width + -width % 32 + 8)
            had = slice(len(old.marks))
            new.cells[..., had], new.errors[had], new.marks[had] = old
        visit = first, time, band.tags, self._phase + motion.turn * (time - self._time)
        known = self._store, visit, motion.step, motion.design, levels, paths, steadied, self._jitter
        return Recalled(visit, *kernels.recall_slot(z, *known))

    def follow(
        self, z: Lanes, past: Recalled, motion: Motion, levels: Any, paired: bool, nominal: float
    ) -> Followed:
        """Take z into `past`, with the Kalman gain that suits a coefficient of variance `nominal`."""
        fates = _CHANGES, _TURNED, self._counts, paired
        letters, counts, *modes, slope, samples = kernels.follow(
            z, past.state, past.poses, past.errors, motion.design, levels, fates, past.common, nominal
        )
        if (total := sum(counts.tolist())) > 0:
            self._counts = (self._counts + _PRIOR + counts * min(_PAST_TILES / total, 1)) * 0.5
        return Followed(letters.tobytes(), TimeModes(*modes), slope, samples)

    def keep(self, past: Recalled, poses: Lanes | None, motion: Motion) -> None:
        """Store the tiles, with the `poses` that were found across the band, if any."""
        first, self._time, tags, foreseen = past.visit
        self._phase = (foreseen + past.common[1]) % math.tau
        visit, poses = (first, self._time, tags, self._phase), past.poses if poses is None else poses
        kernels.keep(self._store, visit, motion.step, past.state, poses, past.errors)
