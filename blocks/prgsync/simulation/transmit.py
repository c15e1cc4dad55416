"""What the layers send in one slot: DM-RS, and random QAM on every data cell."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.dmrs import data_mask, dmrs_grid
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import levels


def random_symbols(
    rng: np.random.Generator, shape: tuple[int, ...], modulation: str
) -> NDArray[np.complex64]:
    """Independent, equally likely symbols."""
    from prgsync.simulation.link_kernels import fill_levels

    count, step = levels(modulation)
    symbols = np.empty(shape, np.complex64)
    draws = rng.bit_generator.random_raw(-(-symbols.size // 4)).view(np.uint8)
    fill_levels(symbols.reshape(-1).view(np.float32), draws, count, np.float32(step))
    return symbols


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
