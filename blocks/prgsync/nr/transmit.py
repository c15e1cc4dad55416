"""What the layers send in one slot: DM-RS, and random QAM on every data cell."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.dmrs import data_mask, dmrs_grid
from prgsync.nr.pdsch import SYMBOLS, Pdsch
from prgsync.nr.qam import random_symbols


def random_slot(pdsch: Pdsch, modulation: str, rng: np.random.Generator) -> NDArray[np.complex64]:
    """One slot before precoding: (14, subcarrier, layer). Data has unit mean power on each layer."""
    grid = random_symbols(rng, (SYMBOLS, pdsch.subcarriers, pdsch.layers), modulation)
    dmrs, reserved = _dmrs_symbols(pdsch)
    for symbol, values in zip(pdsch.dmrs_symbols, dmrs, strict=True):
        np.copyto(grid[symbol], values, where=reserved)
    return grid


@lru_cache(maxsize=40)  # the slots of one radio frame at 60 kHz
def _dmrs_symbols(pdsch: Pdsch) -> tuple[NDArray[np.complex64], NDArray[np.bool_]]:
    """The DM-RS (DM-RS symbol, subcarrier, layer), and the (subcarrier, layer) cells kept free of data."""
    reserved = ~data_mask(pdsch)[pdsch.dmrs_symbols[0]]
    return dmrs_grid(pdsch)[list(pdsch.dmrs_symbols)], np.repeat(reserved[:, None], pdsch.layers, axis=1)
