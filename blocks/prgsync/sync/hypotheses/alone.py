"""The first hypothesis: the prior alone, which gives LMMSE in each PRG. All scores count from its own."""

import numpy as np

from prgsync.core import kernels
from prgsync.sync.model.tile_windows import Filtered, cover
from prgsync.sync.tiles import Posterior, Tiles

_REPORT = {"rho": 0.0, "window": 1, "wideband": False}


def filter_alone(tiles: Tiles) -> float:
    """Set `tiles.alone` and `tiles.scores`. Returns the worst PRG's score over that of its single tiles."""
    mean, variance, tiles.scores = kernels.filter_tiles(tiles.t, tiles.variances)
    prg = tiles.band.mask.prg
    if prg == 1:
        tiles.alone = Posterior(mean, variance, _REPORT, tiles.band.basis.gains[0, :2].mean())
        return 0.0
    windows = cover(tiles, tiles.scene.freq, prg)
    filtered = Filtered(tiles, windows, tiles.t, tiles.t.shape[1])
    tiles.scores += windows.by_tile(filtered.scores / np.diff(windows.spans).ravel(), len(tiles.scores))
    report = _REPORT | {"wideband": not prg}
    tiles.alone = Posterior(*filtered.estimate(), report, windows.longest.strength, windows.spans)
    return float(filtered.scores.min())
