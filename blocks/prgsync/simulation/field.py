"""The paper's problem: a Gaussian field over time and frequency, rotated PRG by PRG."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from prgsync.simulation.draws import covariance_root, gaussian, haar


def field_correlation(cells: int, length: float) -> NDArray[np.float64]:
    """exp(-lag^2 / (2 length^2)) for lags 0 to cells - 1."""
    return np.exp(-0.5 * (np.arange(cells) / length) ** 2)


@lru_cache(maxsize=4)
def _root(cells: int, length: float) -> NDArray[np.float64]:
    return covariance_root(toeplitz(field_correlation(cells, length)))


def random_field(rng: np.random.Generator, shape: tuple[int, ...], length: float, real: bool) -> NDArray[Any]:
    """A field (symbol, subcarrier, rx, tx) whose antenna pairs are independent and of unit power."""
    white = gaussian(rng, shape, real=real).reshape(*shape[:2], -1)
    along_frequency = _root(shape[1], length) @ white
    return (_root(shape[0], length) @ along_frequency.reshape(shape[0], -1)).reshape(shape)


def rotate_prgs(
    rng: np.random.Generator, field: NDArray[Any], prg: tuple[int, int], offset: int, group: str
) -> NDArray[Any]:
    """Multiply each PRG of `field` from the right by its own uniformly random member of `group`."""
    symbols, subcarriers, _, d = field.shape
    row, column = np.arange(symbols) // prg[0], (offset + np.arange(subcarriers)) // prg[1]
    rows, columns = row[-1] + 1, column[-1] + 1
    poses = haar(rng, rows * columns, d, d, group).reshape(rows, columns, d, d)
    return field @ poses[row[:, None], column]
