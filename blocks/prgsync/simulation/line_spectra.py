"""Correlations along one axis of the grid, held as line spectra so that they are always valid."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import fft, ifft


class Spectrum(NamedTuple):
    """E[h(n + lag) h(n)*] = sum over lines of power * exp(2j pi rate lag).

    Attributes:
        rates: turns per cell: shift * symbol duration over time, -delay * spacing over frequency.
        powers: of each line, at any scale.
    """

    rates: NDArray[Any]
    powers: NDArray[Any]

    def _phasors(self, count: int) -> NDArray[np.complex128]:
        return np.exp(2j * np.pi * np.outer(np.arange(count), self.rates))

    def lags(self, count: int, shift: float = 0.0) -> NDArray[Any]:
        """The correlation at unit power for lags 0 to count - 1, with `shift` added to every rate."""
        lags = self._phasors(count) @ self.powers * np.exp(2j * np.pi * shift * np.arange(count))
        return np.real_if_close(lags / lags[0].real)

    def fitted(self, measured: NDArray[Any]) -> "Spectrum":
        """The same lines, their powers changed by at most 20 times to come close to the `measured` lags.

        Each step is a ridge regression on the logarithms of the powers.
        """
        basis, wanted = (
            np.concatenate([x.real, x.imag])
            for x in (self._phasors(len(measured)), measured / measured[0].real)
        )
        powers = start = self.powers / self.powers.sum()
        for _ in range(20):
            gram = (basis * powers) @ basis.T + 1e-4 * len(basis) * np.eye(len(basis))
            change = basis.T @ np.linalg.solve(gram, wanted - basis @ powers)
            powers = np.clip(powers * np.exp(change / max(1, abs(change).max())), start / 20, start * 20)
        return Spectrum(self.rates, powers)


def lag_sums(values: NDArray[Any]) -> NDArray[np.complex128]:
    """The sum of h(n + lag) h(n)* over all pairs along the last axis, and over all other axes."""
    count = values.shape[-1]
    energy = abs(fft(values.reshape(-1, count), 2 * count)) ** 2
    return ifft(energy.sum(axis=0, dtype=float))[:count]
