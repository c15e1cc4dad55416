"""Whether a pause in a stream is worth another search, which costs as much as demodulating a hundred slots.

Once a search has found nothing in slots without OFDM symbols, their spectrum is that of the noise.
A signal of another timing or frequency would change it, so slots that keep it need no search.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS

_SIGMAS = 5.0  # Noise moves one of 275 RBs this far, with its skew, about once in 1,000 slots.
_DRIFT = 0.02  # The share by which a radio's noise may wander.
_RECHECK = 1024  # Slots after which a pause is searched anyway, for a signal too faint to show.


class PauseWatch:
    """Follows the power in each RB, and in all together, over the slots that lack the DM-RS."""

    def __init__(self) -> None:
        self._noise: NDArray[Any] | None = None
        self._latest: NDArray[Any] | None = None
        self._unchanged = self._unsearched = 0

    def note(self, grid: NDArray[Any]) -> None:
        """Take a slot (14, subcarrier, antenna)."""
        parts = grid.view(grid.real.dtype).reshape(SYMBOLS, grid.shape[1] // RB_SUBCARRIERS, -1)
        by_rb = np.einsum("srk,srk->r", parts, parts).astype(float)
        powers, count = np.append(by_rb, by_rb.mean()), parts[:, 0].size / 2
        # Both spectra have their own scatter.
        limits = 1 + _DRIFT + _SIGMAS * np.sqrt(2 / np.append(np.full(len(by_rb), count), count * len(by_rb)))
        noise, self._latest = self._noise, powers
        same = noise is not None and bool(np.all((powers <= limits * noise) & (noise <= limits * powers)))
        self._unchanged = self._unchanged + 1 if same else 0
        self._unsearched += 1

    def interrupt(self) -> None:
        """A slot has come that may hold the DM-RS."""
        self._latest, self._unchanged = None, 0

    def searched(self, slots: int, blank: bool) -> None:
        """A search of the latest `slots` has found nothing. `blank` says that the last can hold no signal."""
        self._unsearched = 0
        if blank and self._latest is not None:
            self._noise, self._unchanged = self._latest, slots

    def is_noise(self, slots: int) -> bool:
        """Whether so many latest slots are like one in which nothing was found."""
        return self._unchanged >= slots and self._unsearched < _RECHECK
