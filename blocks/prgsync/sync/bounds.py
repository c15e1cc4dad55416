"""The paper's two closed-form lines: the error of linear estimation without and with known poses.

Both assume that every cell is observed. With eigenvalues l of the covariance that the estimator
spans, and noise variance s, the mean squared error per entry is the mean of l s / (l + s).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, whole_pair
from prgsync.sync.prior import Covariance, Prior, axes


def single_channel_mse(prior: Prior, prg: tuple[int, int], noise_var: float) -> float:
    """The mean squared error per entry of LMMSE inside each PRG of (symbols, subcarriers)."""
    if not 0 < noise_var < np.inf:
        raise InputError(f"noise_var must be positive and finite, not {noise_var!r}")
    time, freq = map(_eigenvalues, axes(prior), whole_pair("prg", prg))
    values = prior.power * np.outer(time, freq)
    return float(np.mean(values * noise_var / (values + noise_var)))


def ideal_sync_mse(prior: Prior, noise_var: float) -> float:
    """The same with all poses known. No estimator reaches it: each unknown pose absorbs some noise."""
    return single_channel_mse(prior, prior.shape, noise_var)


def _eigenvalues(axis: Covariance, size: int) -> NDArray[Any]:
    pieces = np.split(np.arange(len(axis)), range(size, len(axis), size))
    return np.concatenate([np.linalg.eigvalsh(axis.among(piece)) for piece in pieces]).clip(0)
