"""What a stream keeps from one input to the next: a prior pooled over many, and the filters made from it.

The noise is always that of the present input. The rest is kept for as long as each input agrees
with it, and is fitted again after 1, 2, 4, ... inputs, so that its cost fades as it improves.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.learning.delay_profile import FINE, Profile, aligned_cells, sharpen
from prgsync.sync.learning.power_spectra import Fit, fit_spectra
from prgsync.sync.learning.statistics import Learned, Statistics
from prgsync.sync.model.band_filter import Windows
from prgsync.sync.model.coefficients import Model, Score, Solution
from prgsync.sync.model.prg_basis import Sites
from prgsync.sync.sounding import Sounding

_LONGEST_WAIT = 256
_FORGETTING = 0.97
_SNAPSHOTS = 96


class Memory:
    """The state of one stream."""

    def __init__(self) -> None:
        self._forget(None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def _forget(self, key: Any) -> None:
        self._key, self._inputs, self._level = key, 0, 0
        self._kept: Learned | None = None
        self._forget_paths()

    def _forget_paths(self) -> None:
        self._aligned, self._first_error = 0, 0.0
        self._cells: list[NDArray[np.complex64]] = []
        self._profile: Profile | None = None
        self._windows: Windows | None = None

    def recall(self, sounding: Sounding, fresh: Statistics) -> Statistics:
        """`fresh` with the kept prior in place of its own, unless the two disagree."""
        now, kept, key = fresh.source, self._kept, (sounding.key, sounding.shape, sounding.unit)
        if not isinstance(now, Learned):
            return fresh
        if kept is None or key != self._key or _differs(now.fit, kept.fit, sounding):
            self._forget(key)
            kept, self._level = now, fresh.level
        else:
            kept.moments = now.moments.pooled(kept.moments, _FORGETTING)
            if not _wait(self._inputs):
                fit = fit_spectra(sounding.patterns()[0], kept.moments, sounding.spectra, None, sounding.real)
                kept, self._level = Learned(sounding, kept.moments, fit), fresh.level
        self._kept, self._inputs = kept, self._inputs + 1
        findings = fresh.findings | {"inputs_pooled": self._inputs}
        return replace(fresh, source=kept, level=self._level, findings=findings)

    def windows(self, sites: Sites) -> Windows | None:
        """The filter for the paths that earlier inputs showed, if they showed any."""
        if self._profile is not None and (self._windows is None or self._windows.sites is not sites):
            self._windows = self._profile.windows(sites)
        return self._windows

    def holds(self, model: Model, score: Score) -> bool:
        """Whether a result of `windows` is about as good as the one that the first input gave unaided."""
        return _error(model, score, -2.0) < 1.1 * self._first_error

    def observe(self, model: Model, aligned: Solution, held: bool) -> None:
        """Learn from this input's best solution. `held` says whether it came from `windows`."""
        if not held:
            self._forget_paths()
            self._first_error = _error(model, model.score(aligned), 0.0)
        if aligned.report["rho"] < 1:
            return
        self._aligned += 1
        wait = _wait(self._aligned)
        if wait < min(_SNAPSHOTS / (model.antennas * model.layers), 16):
            self._cells.append(aligned_cells(model, aligned))
        if not wait:
            self._profile, self._windows = sharpen(model, np.concatenate(self._cells, axis=2), FINE), None
            self._cells = []


def _error(model: Model, score: Score, margin: float) -> float:
    """The estimated error relative to that of `single`, plus `margin` times its own uncertainty."""
    misfit, chance = model.misfit(score)
    return (score.freedom + misfit + margin * chance) / model.single_score.freedom


def _wait(count: int) -> int:
    """How many more inputs come before the next fit, after `count` of them."""
    return -count % min(1 << (count - 1).bit_length(), _LONGEST_WAIT)


def _differs(fresh: Fit, kept: Fit, sounding: Sounding) -> bool:
    """Whether the commonest pattern's Kullback-Leibler divergence exceeds what fading and chance give."""
    ratio = np.linalg.solve(fresh.filters[0], kept.filters[0]) * (fresh.noise / kept.noise)
    divergence = ratio.trace().real - np.linalg.slogdet(ratio)[1] - len(ratio)
    return bool(divergence > 0.15 + 20 / fresh.groups + 3 / (sounding.shape[2] * sounding.shape[3]))
