"""The unbiased LMMSE equalizer."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import require_finite
from prgsync.core import kernels
from prgsync.errors import InputError


class Disturbance(NamedTuple):
    """What keeps a received sample from being the estimated channel times the layers.

    On antenna r its variance is noise[subcarrier, r] + layers * error[symbol, subcarrier] * shares[r].

    Attributes:
        noise: the variance of a received sample's noise, (subcarrier, rx).
        error: that of an entry of the estimate, (symbol, subcarrier), or (1, subcarrier) for all symbols.
        shares: each antenna's error over the mean of all, (rx,).
    """

    noise: NDArray[Any]
    error: NDArray[Any]
    shares: NDArray[Any]


class Equalized(NamedTuple):
    """The layers, which are 0 outside the cells that were asked for.

    Attributes:
        symbols: (symbol, subcarrier, layer). A layer that the channel does not carry is 0.
        variances: each one's expected squared error, if asked for; huge for a layer that is not carried.
        error_var: their mean over the cells, in which such a layer counts as 1.
    """

    symbols: NDArray[Any]
    variances: NDArray[Any]
    error_var: float


def equalize(
    received: NDArray[Any],
    channel: NDArray[Any],
    disturbance: Disturbance,
    cells: NDArray[np.bool_],
    with_variances: bool = True,
) -> Equalized:
    """Recover unit-power layers: x = diag(G H)^-1 G y, with G = (H^H S^-1 H + I)^-1 H^H S^-1.

    Args:
        received: y, (symbol, subcarrier, rx).
        channel: the estimate of H, (symbol, subcarrier, rx, layer).
        disturbance: gives the diagonal S of each cell.
        cells: those to equalize, (symbol, subcarrier). There y and H must be finite.
        with_variances: whether to give each symbol's variance.
    """
    rx, layers = channel.shape[2:]
    dtype = np.result_type(received, channel, np.complex64)
    symbols, variances, total = kernels.equalize(
        np.ascontiguousarray(received, dtype).reshape(-1, rx),
        np.ascontiguousarray(channel, dtype).reshape(-1, rx, layers),
        cells.ravel(),
        np.ascontiguousarray(disturbance.noise.T, float),
        np.ascontiguousarray(disturbance.error, float).ravel(),
        np.multiply(disturbance.shares, layers, dtype=float),
        with_variances,
    )
    if not math.isfinite(total):  # Looking only now saves a pass over the channel.
        require_finite("the estimate", channel)
        require_finite("the received slot", received)
        raise InputError("the estimate and the received slot are too large to equalize")
    return Equalized(
        symbols.reshape(*cells.shape, layers),
        variances.T.reshape(-1, cells.shape[1], layers),
        total / (int(np.count_nonzero(cells)) * layers),
    )
