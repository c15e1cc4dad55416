"""Noise and the measure of error that tests share."""

import numpy as np


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def nmse_db(value, truth):
    return 10 * np.log10(
        np.sum(abs(np.subtract(value, truth)) ** 2) / np.sum(abs(np.asarray(truth)) ** 2) + 1e-30
    )
