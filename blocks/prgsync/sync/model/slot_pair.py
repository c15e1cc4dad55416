"""Two adjacent slots as a grid of PRGs with two rows, the earlier slot first.

Within one slot the modes of the variation in time are independent columns of z. From slot to slot
they mix: this slot's slope foretells the next one's mean. So here they count among the coefficients,
and the correlation of two PRGs is the Kronecker product of that over frequency and that of the modes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_toeplitz, toeplitz

from prgsync.sync.model.prg_basis import Sites
from prgsync.sync.model.tiling import Index, tile
from prgsync.sync.prior import Covariance

# White power added before the lags are continued. A slow channel's are singular without it, and it
# covers their rounding to single precision.
_RIDGE = 1e-5


def continued(lags: NDArray[Any]) -> NDArray[np.complex128]:
    """A correlation at lags 0 to n - 1 continued to 2 n - 1, by linear prediction (maximum entropy)."""
    n, known = len(lags), np.concatenate([lags, np.zeros_like(lags)]).astype(complex)
    known[0] *= 1 + _RIDGE
    predictor = solve_toeplitz(known[: n - 1], known[1:n])
    for lag in range(n, 2 * n):
        known[lag] = predictor @ known[lag - 1 : lag - n : -1]
    return known


def mode_correlation(lags: NDArray[Any], symbols: Index, vectors: NDArray[Any]) -> NDArray[np.complex128]:
    """E[a b^H] as (mode, mode), for the modes a of one slot and b of the one before, each of unit power.

    Args:
        lags: the correlation over a slot's symbols.
        symbols: those that are observed.
        vectors: (observed symbol, mode) the eigenvectors of their covariance.
    """
    both = toeplitz(continued(lags))
    within, across = (vectors.conj().T @ both[np.ix_(symbols + n, symbols)] @ vectors for n in (0, len(lags)))
    root = np.sqrt(within.diagonal().real)
    return across / np.outer(root, root)


class PairedSites(Sites):
    """The sites of one slot twice over, with (coefficient, mode) as their coefficients. They have no basis.

    Args:
        slot: the sites of one slot.
        modes: (mode,) the modes' powers.
        across: their `mode_correlation`.
    """

    def __init__(self, slot: Sites, modes: NDArray[Any], across: NDArray[Any]) -> None:
        self._slot, self._in_time = slot, np.array([np.eye(len(modes)), across, across.conj().T])
        self.tiling = tile(np.ones((2, slot.tiling.count)), (1, 1), 0)
        self.time, self.freq, self.size = slot.time, slot.freq, slot.size * len(modes)
        self.snr = slot.snr.reshape(len(modes), -1)[-1] / modes[-1]
        self.tolerance = slot.tolerance * modes[-1]
        self.gain = np.tile(np.kron(slot.gain, np.sqrt(modes)), (2, 1))
        self.gain_kind, self.is_disturbed = np.tile(slot.gain_kind, 2), False
        self._built = {}

    def correlation(
        self, members: Index, time: Covariance, freq: Covariance, rho: float
    ) -> tuple[NDArray[Any], Index]:
        row, column = np.divmod(members, self._slot.tiling.count)
        blocks, which = self._slot.correlation(column, time, freq, rho)
        products = np.einsum("fab,tmn->ftambn", blocks, self._in_time, order="C")
        later = row[:, :, None] - row[:, None]  # 0, 1 or -1, which is the order of `_in_time`.
        return products.reshape(-1, self.size, self.size), 3 * which + later % 3
