"""How fast a stream's channel moves, from the power of the slope that its tiles' memory finds.

That power grows with the square of the Doppler spread, so each slot's reading over the expected one corrects
the spread. It rests on the DM-RS of one slot where there are several, and on earlier slots where precoders
last.
"""

import math

from prgsync.sync.learning.doppler import LIKELY

_SLOWEST, _FASTEST = 1e-4, 0.03  # Turns per symbol: 3 and 840 Hz at 30 kHz.
_STEPS = 4  # To the octave, among which the filters are planned.
_SLOTS, _SAMPLES = 6, 30  # The estimate rests on the latest so many slots, or samples if those are more.
# Standard errors by which the spread's square is overstated, since too little motion costs more.
_DOUBT = 0.5


class Pace:
    """Begins at the `spread` that one slot shows, or at that which it cannot rule out.

    Attributes:
        spread: the largest Doppler shift to plan for, in turns per symbol.
    """

    def __init__(self, spread: float) -> None:
        self._unseen = LIKELY**2 / (1 + _DOUBT)
        self._squared, self._weight = max(spread**2, self._unseen), 0.0
        self.note(0.0, 0.0, 0.0)

    def note(self, assumed: float, ratio: float, samples: float) -> None:
        """The slope had `ratio` times the power that the `assumed` spread gives it, by so many samples."""
        old = self._squared
        weight = self._weight = min(
            0.97 * self._weight + samples, max(_SLOTS * samples, 0.85 * self._weight, _SAMPLES)
        )
        squared = max(old + samples / (weight + 1) * (assumed**2 * min(ratio, 16) - old), old / 4)
        # Without readings nothing vouches for a slow channel any longer.
        squared = max(squared, min(squared * (1 + 0.3 / (1 + weight)), self._unseen))
        self._squared = min(max(squared, _SLOWEST**2), _FASTEST**2)
        octaves = math.log2(self._squared * (1 + _DOUBT / math.sqrt(weight + 1))) / 2
        self.spread: float = 2 ** (round(octaves * _STEPS) / _STEPS)
