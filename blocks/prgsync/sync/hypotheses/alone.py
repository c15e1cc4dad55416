"""The first hypothesis: the prior alone, which gives LMMSE in each PRG. All scores count from its own."""

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.model.tile_windows import Filtered, cover
from prgsync.sync.tiles import Lanes, Posterior, Tiles

_REPORT = {"rho": 0.0, "window": 1, "wideband": False}


def filter_alone(tiles: Tiles, mean: Lanes, variance: Lanes, scores: NDArray[np.float64]) -> float:
    """Set `tiles.alone` and `tiles.scores`, from those of single tiles.

    Returns the worst PRG's score over that of its single tiles.
    """
    prg, tiles.scores = tiles.band.mask.prg, scores
    if prg == 1:
        tiles.alone = Posterior(mean, variance, _REPORT, tiles.band.strength)
        return 0.0
    windows = cover(tiles, False, prg)
    filtered = Filtered(tiles, windows, tiles.t, tiles.t.shape[1])
    scores += windows.by_tile(filtered.scores / windows.lengths, len(scores))
    report = _REPORT | {"wideband": not prg}
    tiles.alone = Posterior(*filtered.estimate(), report, windows.longest.strength, windows.stretches)
    return float(filtered.scores.min())
