"""What may tie a slot's tiles together. Each gives a score and an estimate, and `combine` weighs them."""

from typing import NamedTuple, Protocol

from prgsync.sync.hypotheses.poses import Poses
from prgsync.sync.hypotheses.subbands import Subbands
from prgsync.sync.tiles import Forecast, Tiles


class Hypothesis(Protocol):
    """A model of the signal in `Tiles.t`."""

    def forecast(self, tiles: Tiles) -> Forecast | None:
        """Its score and estimate, or None where it does not apply."""


class Ladder(NamedTuple):
    """Related hypotheses. A search climbs the `rungs` for as long as the score rises.

    The one at the place `modest` claims least, and so shows whether there is anything to climb for.
    """

    rungs: tuple[Hypothesis, ...]
    modest: int


LADDERS = [
    Ladder((Subbands(4), Subbands(8), Subbands(16), Subbands(32), Subbands(None)), 0),
    Ladder((Poses(1.0), Poses(0.997), Poses(0.96), Poses(0.7)), -1),
]
"""The hypotheses beside that of each PRG alone."""
