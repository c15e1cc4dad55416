"""The unbiased LMMSE equalizer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels


def equalize(
    received: NDArray[Any],
    channel: NDArray[Any],
    noise_var: float,
    error_var: float,
    cells: NDArray[np.bool_],
) -> tuple[NDArray[Any], float]:
    """Recover unit-power layers: x = diag(G H)^-1 G y, with G = (H^H H + s I)^-1 H^H.

    Every layer's channel error adds to the noise, so s = noise_var + layers * error_var.

    Args:
        received: y, (symbol, subcarrier, rx).
        channel: the estimate of H, (symbol, subcarrier, rx, layer).
        noise_var: per received sample.
        error_var: per entry of `channel`.
        cells: those to equalize, (symbol, subcarrier).

    Returns:
        x as (symbol, subcarrier, layer), 0 outside `cells`, and its expected squared error per entry inside.
    """
    rx, layers = channel.shape[2:]
    dtype = np.result_type(received, channel, np.complex64)
    symbols, total = kernels.equalize(
        np.ascontiguousarray(received, dtype).reshape(-1, rx),
        np.ascontiguousarray(channel, dtype).reshape(-1, rx, layers),
        cells.ravel(),
        noise_var + layers * error_var,
    )
    return symbols.reshape(*cells.shape, layers), total / (int(np.count_nonzero(cells)) * layers)
