"""The unbiased LMMSE equalizer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def equalize(
    received: NDArray[Any], channel: NDArray[Any], noise_var: float, error_var: float
) -> tuple[NDArray[Any], float]:
    """Recover unit-power layers: x = diag(G H)^-1 G y, with G = (H^H H + s I)^-1 H^H.

    Every layer's channel error adds to the noise, so s = noise_var + layers * error_var.

    Args:
        received: y, (symbol, subcarrier, rx).
        channel: the estimate of H, (symbol, subcarrier, rx, layer).
        noise_var: per received sample.
        error_var: per entry of `channel`.

    Returns:
        x as (symbol, subcarrier, layer), and its expected squared error per entry.
    """
    from prgsync.receiver.equalizer_kernel import equalize_cells

    rx, layers = channel.shape[2:]
    dtype = np.result_type(received, channel, np.complex64)
    symbols = np.empty((*channel.shape[:2], layers), dtype)
    total = equalize_cells(
        np.ascontiguousarray(received, dtype).reshape(-1, rx),
        np.ascontiguousarray(channel, dtype).reshape(-1, rx, layers),
        noise_var + layers * error_var,
        symbols.reshape(-1, layers),
    )
    return symbols, total / symbols.size
