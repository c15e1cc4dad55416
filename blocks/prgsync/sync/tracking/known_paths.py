"""The single paths that the aligned PRGs of a stream's earlier inputs have shown."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.learning.delay_profile import FINE, Profile, aligned_cells, sharpen
from prgsync.sync.model.band_filter import Windows
from prgsync.sync.model.coefficients import MISFIT_BY_CHANCE, Model, Score, Solution
from prgsync.sync.tracking.pooled_prior import wait

_SNAPSHOTS = 96  # That a fit rests on, from at most
_INPUTS = 16  # so many inputs.
_WIDE = 0.75  # Paths resolved on this share of a band are about as good as the band's own.
_WORSE = 1.1  # The error that known paths may leave, over that of the first input with their layout.
_MISFIT = 0.3  # On a new layout: the error that they may leave unexplained, over that which they expect.
_PATIENCE = 8  # Inputs in a row that no one channel explains, after which the paths are dropped.


class KnownPaths:
    """Kept for as long as they explain the inputs, and fitted again after 1, 2, 4, ... of them.

    Attributes:
        profile: the prior that they give, if any are known.
        in_runs: whether they come from subbands with a precoder each.
    """

    def __init__(self) -> None:
        self._forget()

    def _forget(self) -> None:
        self._aligned = self._misses = self._width = 0
        self._cells: list[NDArray[np.complex64]] = []
        self.profile: Profile | None = None
        self.in_runs = False
        self._first_errors: dict[Hashable, float] = {}

    def windows(self, model: Model) -> Windows | None:
        """The filter for these paths, unless none are known as sharply as this input could show them."""
        sites, profile = model.sites, self.profile
        if profile is None or (self._width < _WIDE * sites.tiling.shape[1] and not self.in_runs):
            return None
        return sites.remember(profile, lambda: profile.windows(sites))

    def hold(self, model: Model, score: Score) -> bool:
        """Whether a result of `windows` is about as good as one that an input gave unaided."""
        misfit, chance = model.misfit(score)
        first = self._first_errors.get(_layout(model))
        if first is None:
            return misfit - MISFIT_BY_CHANCE * chance < _MISFIT * score.freedom
        return (
            score.freedom + misfit - MISFIT_BY_CHANCE * chance
        ) / model.single_score.freedom < _WORSE * first

    def observe(self, model: Model, aligned: Solution, held: bool) -> None:
        """Learn from this input's best solution. `held` says whether it came from `windows`."""
        width = model.sites.tiling.shape[1]
        if aligned.report["rho"] < 1:
            self._misses += 1
            if self._misses > _PATIENCE:
                self._forget()
            return
        if width < _WIDE * self._width and not self.in_runs and (held or self._misses < _PATIENCE):
            self._misses = 0 if held else self._misses + 1
            return
        if not held or self.in_runs != bool(aligned.runs):
            self._forget()
            self.in_runs = bool(aligned.runs)
            score = model.score(aligned)
            self._first_errors[_layout(model)] = (
                score.freedom + model.misfit(score)[0]
            ) / model.single_score.freedom
        self._aligned, self._misses = self._aligned + 1, 0
        left = wait(self._aligned)
        if left < min(_SNAPSHOTS / (model.antennas * model.layers), _INPUTS):
            self._cells.append(aligned_cells(model, aligned))
        if not left:
            widest = max(cells.shape[1] for cells in self._cells)
            self._cells = [cells for cells in self._cells if cells.shape[1] >= widest / 2]
            self._width = min(cells.shape[1] for cells in self._cells)
            pooled = np.concatenate([cells[:, : self._width] for cells in self._cells], axis=2)
            self.profile, self._cells = sharpen(model, pooled, FINE), []


def _layout(model: Model) -> Hashable:
    tiling = model.sites.tiling
    return tiling.shape, tiling.prg, model.layers, round(float(np.log(model.sites.snr.max())))
