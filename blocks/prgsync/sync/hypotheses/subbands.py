"""One precoder for each subband, or for the whole band.

A base station takes one precoder for each subband of its user's reports, and those begin at multiples of
their size (TS 38.214 5.2.1.4). A subband whose own tiles disagree, as where another user begins, is left
alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from prgsync.core import kernels
from prgsync.sync.model.tile_windows import Cover, Filtered, cover
from prgsync.sync.tiles import Forecast, Posterior, Tiles

_BROKEN = 0.05  # The chance that a subband holds several precoders after all.
_SURE = 5.0  # The score in nats from which that chance no longer matters.


@dataclass(frozen=True, eq=False)
class Subbands:
    """Subbands of `n_rb` RB, or None for the whole band."""

    n_rb: int | None

    def forecast(self, tiles: Tiles) -> Forecast | None:
        """The sum over the subbands of log((1 - `_BROKEN`) exp(score) + `_BROKEN`)."""
        mask, size = tiles.band.mask, 12 * (self.n_rb or 0) // tiles.band.mask.step
        if (size and not mask.prg) or (size or math.inf) > tiles.shared.get(Subbands, math.inf):
            return None
        windows = cover(tiles, True, size)
        if windows not in tiles.shared:
            tiles.shared[windows] = _forecast(tiles, windows)
            if size and tiles.shared[windows].score < len(windows.spans) * math.log(_BROKEN) / 2 < -2 * _SURE:
                tiles.shared[Subbands] = size  # Most are broken, and so are any wider ones.
        return tiles.shared[windows]  # type: ignore[no-any-return]


def _forecast(tiles: Tiles, windows: Cover) -> Forecast:
    filtered = Filtered(tiles, windows, tiles.t, tiles.t.shape[1])
    scores, broken = filtered.scores, None
    if min(values := scores.tolist()) > _SURE:
        score = sum(values) + len(values) * math.log(1 - _BROKEN)
    else:
        either = np.logaddexp(scores + math.log(1 - _BROKEN), math.log(_BROKEN))
        score, broken = float(either.sum()), np.exp(math.log(_BROKEN) - either, dtype=np.float32)

    def posterior() -> Posterior:
        (mean, variance), spans = filtered.estimate(), windows.stretches
        if broken is not None:
            alone, weights = tiles.alone, windows.by_tile(broken, len(tiles.scores))
            kernels.mix_estimates(mean, variance, alone.mean, alone.variance, weights)
            spans = tuple(
                span for span, chance in zip(windows.spans, broken.tolist(), strict=True) if chance < 0.5
            )
        return Posterior(mean, variance, windows.report, windows.longest.strength, spans)

    return Forecast(score, posterior)
