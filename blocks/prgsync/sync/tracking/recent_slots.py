"""The latest slots of a track in one frame, and what they show of the Doppler spread and the paths."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from prgsync.sync.learning.delay_profile import path_powers
from prgsync.sync.tracking.time_model import SYMBOLS, fit_spread

KEPT = 16
_STEPS = 1, 2, 4, 8, 15  # The slots between those that are compared.
_STILL = 0.12  # Slots are averaged while the largest Doppler shift turns by less than this share of a turn.
_GLIDES = 0.65  # The least correlation of successive changes in a gain that is fading.
_MOST_HIDDEN = 4e-3  # Turns per symbol. The level glides faster than this only in a fade.
_FEWEST = 3  # Slots that paths are learned from.
_SNAPSHOTS, _OVERSAMPLING, _ROUNDS = 192, 4, 10  # Of the fit of the paths.
_BOLDER = 1.3  # The noise's deviation is understated by this factor, which keeps weak paths in the fit.
_SURE = 6  # Deviations by which a path stands out of the noise.
_EARLY, _LATE = 4, 10  # Less sure paths count within so many delay spreads of the sure ones' centre.


class Snapshot(NamedTuple):
    """One slot's pilots behind its poses, common gain and delay.

    Attributes:
        time: its slot.
        cells: (tile, subcarrier, entry), as if each cell had white noise of variance `noise`.
        broken: (tile,) where the precoder was not that of the slot before.
        level: the logarithm of that gain's size.
    """

    time: int
    cells: NDArray[np.complex64]
    noise: float
    broken: NDArray[np.bool_]
    level: float


class RecentSlots:
    """Consecutive snapshots of one allocation."""

    def __init__(self) -> None:
        self.snapshots = deque[Snapshot](maxlen=KEPT)

    def spread(self, strong: list[tuple[slice, NDArray[Any]]]) -> float | None:
        """The largest Doppler shift in turns per symbol, if precoders lasted long enough to show it.

        `strong` has stretches of tiles, each with orthonormal directions (cell, n) that hold most power.
        """
        slots, readings = list(self.snapshots), []
        parts = [
            np.concatenate([v.conj().T @ s.cells[where].reshape(len(v), -1) for where, v in strong])
            for s in slots
        ]
        breaks = np.cumsum(
            [np.concatenate([[s.broken[w].any()] * v.shape[1] for w, v in strong]) for s in slots], axis=0
        )
        for steps in _STEPS:
            pairs = [(n - steps, n, breaks[n] == breaks[n - steps]) for n in range(steps, len(slots))]
            rows = []
            for first, last, kept in (pair for pair in pairs if pair[2].any()):
                noise, now = (slots[first].noise + slots[last].noise) / 2, parts[last][kept]
                power = max(np.mean(abs(now) ** 2) - noise, noise)
                moved = np.mean(abs(now - parts[first][kept]) ** 2) / 2 - noise
                rows.append(
                    (slots[last].time - slots[first].time, moved / power, noise / power / now.size**0.5)
                )
            for lag in {row[0] for row in rows}:
                _, moved, deviation = np.array([row for row in rows if row[0] == lag]).T
                # The median passes over a precoder that changed too little to be noticed.
                readings.append((SYMBOLS * lag, np.median(moved), 1.5 * deviation.mean() / len(moved) ** 0.5))
        return math.hypot(fit_spread(*np.array(readings).T), self._hidden()) if len(readings) > 1 else None

    def _hidden(self) -> float:
        """The Doppler spread that went into the common gains, as most of a flat channel's does.

        A radio's gain jumps, and fading glides. With a spread f, the level glides by about pi f a symbol.
        """
        times, levels = np.array([(each.time, each.level) for each in self.snapshots]).T
        rates = np.diff(levels) / (SYMBOLS * np.diff(times).clip(1))
        glide = float(np.mean(rates[1:] * rates[:-1]))
        return min(glide**0.5 / np.pi, _MOST_HIDDEN) if glide > _GLIDES * np.mean(rates**2) else 0.0

    def paths(self, stretches: list[slice], spread: float) -> NDArray[np.complex128] | None:
        """The correlation over the subcarriers of equally long stretches, from single paths.

        They are counted along the tiles, and must be allocated: a gap would pass for many paths.
        """
        if len(self.snapshots) < _FEWEST:
            return None
        longest, rows = max(_STILL / (SYMBOLS * spread), 1), []
        width = self.snapshots[0].cells.shape[1]
        for where in stretches:
            run: list[Snapshot] = []
            tiles = slice(where.start // width, -(-where.stop // width))
            for snapshot in self.snapshots:
                if run and (snapshot.broken[tiles].any() or snapshot.time - run[0].time >= longest):
                    rows.append(_mean(run, where))
                    run = []
                run.append(snapshot)
            rows.append(_mean(run, where))
        pooled = np.concatenate(rows)
        pooled = pooled[np.linspace(0, len(pooled) - 1, min(len(pooled), _SNAPSHOTS)).astype(int)]
        powers = path_powers(pooled * _BOLDER, _OVERSAMPLING, _ROUNDS)
        if powers is None:
            return None
        size = len(powers)
        over = size // pooled.shape[1]
        offsets = ((np.arange(size) - powers.argmax() + size // 2) % size - size // 2) / over
        cluster = np.sum([np.roll(powers, n) for n in range(-over // 2, over // 2 + 1)], axis=0)
        sure = cluster > _SURE / len(pooled) ** 0.5
        if not powers[sure].any():
            return None
        centre = np.average(offsets[sure], weights=powers[sure])
        extent = max(np.average((offsets[sure] - centre) ** 2, weights=powers[sure]) ** 0.5, 0.5)
        late = (centre - offsets) / extent
        powers = powers * (sure | ((late > -_EARLY) & (late < _LATE)))
        return fft.ifft(powers)[: pooled.shape[1]] / powers.mean()


def _mean(run: list[Snapshot], where: slice) -> NDArray[np.complex64]:
    """The mean of some slots with unit noise: (entry, subcarrier)."""
    total = np.sum([each.cells.reshape(-1, each.cells.shape[2])[where] for each in run], axis=0)
    return total.T / sum(each.noise for each in run) ** 0.5
