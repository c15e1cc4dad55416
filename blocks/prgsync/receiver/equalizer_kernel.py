"""The compiled loop of `equalize`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.sync.kernels.jit import kernel


@kernel
def equalize_cells(
    received: NDArray[Any], channel: NDArray[Any], variance: float, symbols: NDArray[Any]
) -> float:
    """Write the unbiased LMMSE `symbols` (cell, layer), and return the sum of their error variances.

    A layer that the channel does not carry comes out as 0, and counts as an error of 1.
    """
    cells, rx, layers = channel.shape
    inverse, matched = np.empty((layers, layers), np.complex128), np.empty(layers, np.complex128)
    total = 0.0
    for cell in range(cells):
        power = 0.0
        for i in range(layers):
            value = 0j
            for r in range(rx):
                value += np.conj(np.complex128(channel[cell, r, i])) * received[cell, r]
            matched[i] = value
            for j in range(i + 1):
                value = 0j
                for r in range(rx):
                    value += np.conj(np.complex128(channel[cell, r, i])) * channel[cell, r, j]
                inverse[i, j], inverse[j, i] = value, np.conj(value)
            power += inverse[i, i].real
        load = max(variance, 1e-12 * power, 1e-150)  # so that a singular channel without noise has an inverse
        for i in range(layers):
            inverse[i, i] += load
        for i in range(layers):  # Gauss-Jordan in place; a positive definite matrix needs no pivoting
            pivot, inverse[i, i] = 1 / inverse[i, i].real, 1
            for j in range(layers):
                inverse[i, j] *= pivot
            for other in range(layers):
                if other != i:
                    factor, inverse[other, i] = inverse[other, i], 0
                    for j in range(layers):
                        inverse[other, j] -= factor * inverse[i, j]
        for i in range(layers):
            value, error = 0j, load * inverse[i, i].real
            for j in range(layers):
                value += inverse[i, j] * matched[j]
            carried = error < 1 - 1e-14
            symbols[cell, i] = value * (1 / (1 - error)) if carried else 0j
            total += error / (1 - error) if carried else 1.0
    return total
