"""What may tie a slot's tiles together. Each hypothesis gives a score and an estimate; `combine` weighs them."""

from typing import Protocol

from prgsync.sync.hypotheses.poses import Poses
from prgsync.sync.hypotheses.subbands import Subbands
from prgsync.sync.tiles import Forecast, Tiles


class Hypothesis(Protocol):
    """A model of the signal in `Tiles.t`."""

    def forecast(self, tiles: Tiles) -> Forecast | None:
        """Its score and estimate, or None where it does not apply."""


LADDERS: list[tuple[Hypothesis, ...]] = [
    (Subbands(4), Subbands(8), Subbands(16), Subbands(32), Subbands(None)),
    (Poses(1.0), Poses(0.998), Poses(0.985), Poses(0.9)),
]
"""The hypotheses beside that of each PRG alone. A search climbs each ladder for as long as the score rises."""
