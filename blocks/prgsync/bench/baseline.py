"""The estimator to beat: exact LMMSE within each PRG, told the true statistics, in plain NumPy."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from prgsync.nr.dmrs import cover, dmrs_grid, sequence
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


class CausalLmmse:
    """The same filter on the pilots of this slot and the last few, told when the precoders change.

    With the scrambling undone, x_l is the cover code, so one filter serves every slot and PRG.

    Args:
        pdsch: the allocation of every slot. Its PRGs must be whole.
        noise_var: noise variance per sample.
        time_corr: lags 0 to 14 n - 1, for a filter over up to n consecutive slots.
        freq_corr: lags over a PRG's subcarriers or more.
    """

    def __init__(
        self, pdsch: Pdsch, noise_var: float, time_corr: NDArray[Any], freq_corr: NDArray[Any]
    ) -> None:
        width, depth = pdsch.prg[1], len(time_corr) // SYMBOLS
        codes = cover(pdsch)[:, :width]
        self._cells = symbol, tone = np.nonzero(codes.any(axis=2))
        self._past: deque[NDArray[Any]] = deque(maxlen=depth)
        # Pilots by slot, the latest first. That slot holds the last 14 of the symbols.
        starts = SYMBOLS * np.arange(depth)[::-1]
        times, tones = np.add.outer(starts, np.take(pdsch.dmrs_symbols, symbol)).ravel(), np.tile(tone, depth)
        pilots = np.tile(codes[self._cells], (depth, 1))
        along_time, along_freq = toeplitz(time_corr)[:, times], toeplitz(freq_corr[:width])[:, tones]
        received = along_time[times] * along_freq[tones] * (pilots @ pilots.T) + noise_var * np.eye(
            len(times)
        )
        cross = along_time[starts[0] :][:SYMBOLS, None, None] * along_freq[:, None] * pilots.T
        cross = cross.reshape(-1, len(times))
        self._filters = [
            (cross[:, :n] @ np.linalg.inv(received[:n, :n])).astype(np.complex64)
            for n in len(tone) * np.arange(1, depth + 1)
        ]

    def __call__(self, grid: NDArray[Any], pdsch: Pdsch, kept: bool) -> NDArray[np.complex64]:
        """The next slot (14, subcarrier, rx) to its channel. `kept` says that it has the last precoders."""
        symbols, width, rx = pdsch.dmrs_symbols, pdsch.prg[1], grid.shape[2]
        plain = (grid[list(symbols)] * sequence(pdsch).conj()[..., None]).reshape(len(symbols), -1, width, rx)
        if not kept:
            self._past.clear()
        self._past.appendleft(plain.swapaxes(1, 2)[self._cells].reshape(len(self._cells[0]), -1))
        channel = self._filters[len(self._past) - 1] @ np.concatenate(self._past)
        by_prg = channel.reshape(SYMBOLS, width, pdsch.layers, -1, rx).transpose(0, 3, 1, 4, 2)
        return by_prg.reshape(*grid.shape, pdsch.layers)
