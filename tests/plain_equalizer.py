"""The equalizer in plain NumPy. It inverts the received covariance, where the core inverts the layers'."""

import numpy as np


def equalized(y, h, disturbance):
    """Symbols and variances (..., layer), from y and its disturbance (..., rx) and H (..., rx, layer)."""
    h = h.astype(complex)
    covariance = h @ h.conj().swapaxes(-1, -2) + np.asarray(disturbance)[..., None] * np.eye(h.shape[-2])
    filters = np.linalg.solve(covariance, h).conj()
    gain = np.sum(filters * h, axis=-2).real
    return np.sum(filters * y[..., None], axis=-2) / gain, 1 / gain - 1
