"""The estimator to beat: exact LMMSE within each PRG, told the true statistics, in plain NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from prgsync.nr.dmrs import dmrs_grid
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch


class DenseLmmse:
    """One dense filter per PRG, made in advance for one slot number. A call is one product per PRG.

    On a PRG's pilot cells an antenna receives y = sum over layers of diag(x_l) h_l + noise. With R the
    covariance between all cells and the pilot cells, and R_p that among the pilot cells,

        h_l = R diag(x_l)^H (sum over m of diag(x_m) R_p diag(x_m)^H + noise_var I)^-1 y.
    """

    def __init__(
        self, pdsch: Pdsch, noise_var: float, time_corr: NDArray[Any], freq_corr: NDArray[Any]
    ) -> None:
        self._layers, self._filters = pdsch.layers, []
        sent = dmrs_grid(pdsch)
        for span in pdsch.prg_slices():
            width = span.stop - span.start
            cells = np.flatnonzero(sent[:, span].any(axis=2))
            pilots = sent[:, span].reshape(-1, pdsch.layers)[cells]
            covariance = np.kron(toeplitz(time_corr[:SYMBOLS]), toeplitz(freq_corr[:width]))[:, cells]
            received = covariance[cells] * (pilots @ pilots.conj().T) + noise_var * np.eye(len(cells))
            whitener = np.linalg.inv(received)
            weights = np.stack([covariance * x.conj() @ whitener for x in pilots.T], axis=1)
            symbols, subcarriers = np.divmod(cells, width)
            where = symbols, subcarriers + span.start
            self._filters.append((span, where, weights.reshape(-1, len(cells)).astype(np.complex64)))

    def __call__(self, grid: NDArray[Any]) -> NDArray[np.complex64]:
        """A slot (14, subcarrier, rx) to its channel (14, subcarrier, rx, layer)."""
        channel = np.empty((*grid.shape, self._layers), np.complex64)
        by_layer = channel.swapaxes(2, 3)
        for span, where, weights in self._filters:
            by_layer[:, span] = (weights @ grid[where]).reshape(SYMBOLS, -1, self._layers, grid.shape[2])
        return channel
