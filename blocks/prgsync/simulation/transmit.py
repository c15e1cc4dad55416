"""What the layers send in one slot: DM-RS, and random QAM on every data cell."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.nr.dmrs import data_mask, dmrs_grid
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import levels


def random_symbols(
    rng: np.random.Generator, shape: tuple[int, ...], modulation: str
) -> NDArray[np.complex64]:
    """Independent, equally likely symbols."""
    count, step = levels(modulation)
    symbols = np.empty(shape, np.complex64)
    draws = rng.bit_generator.random_raw(-(-symbols.size // 4)).view(np.uint8)
    kernels.fill_levels(symbols.reshape(-1).view(np.float32), draws, count, step)
    return symbols


def random_slot(pdsch: Pdsch, modulation: str, rng: np.random.Generator) -> NDArray[np.complex64]:
    """One slot before precoding: (14, subcarrier, layer). Data has unit mean power on each layer."""
    grid = random_symbols(rng, (SYMBOLS, pdsch.subcarriers, pdsch.layers), modulation)
    cells, values = _without_data(pdsch)
    grid.reshape(-1, pdsch.layers)[cells] = values
    return grid


@lru_cache(maxsize=80)  # the slots of one radio frame at 120 kHz
def _without_data(pdsch: Pdsch) -> tuple[NDArray[np.intp], NDArray[np.complex64]]:
    """The flat indices of the cells without data, and the DM-RS or 0 that they hold: (cell, layer)."""
    cells = np.flatnonzero(~data_mask(pdsch))
    return cells, dmrs_grid(pdsch).reshape(-1, pdsch.layers)[cells]
