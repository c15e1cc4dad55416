"""Means over seeds with their standard errors. Figures in dB are averaged as powers."""

import math
from collections.abc import Sequence

import numpy as np

_DB_PER_NEPER = 10 / math.log(10)


def mean(values: Sequence[float]) -> tuple[float, float]:
    """The mean and its standard error, s / sqrt(n), which is NaN for one value."""
    array = np.asarray(values, float)
    with np.errstate(invalid="ignore"):
        error = array.std(ddof=1) / math.sqrt(array.size) if array.size > 1 else math.nan
        return float(array.mean()), float(error)


def mean_db(values_db: Sequence[float], reference_db: Sequence[float] | None = None) -> tuple[float, float]:
    """10 log10(mean(x) / mean(r)) and its standard error, for powers x and r given in dB; r is 1 by default.

    The error is that of the mean of x / mean(x) - r / mean(r), to first order. It pairs x and r seed by
    seed, so what they have in common cancels.
    """
    x = 10 ** (np.asarray(values_db, float) / 10)
    r = np.ones_like(x) if reference_db is None else 10 ** (np.asarray(reference_db, float) / 10)
    with np.errstate(divide="ignore", invalid="ignore"):
        _, error = mean(x / x.mean() - r / r.mean())
        return float(10 * np.log10(x.mean() / r.mean())), _DB_PER_NEPER * error
