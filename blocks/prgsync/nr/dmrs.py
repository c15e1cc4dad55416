"""PDSCH demodulation reference signals (TS 38.211 7.4.1.1).

Port 1000 + p sends beta * wf[k'] * wt[l'] * r[2n + k'] on subcarrier 4n + 2k' + g (type 1) or
6n + k' + 2g (type 2), where g is its CDM group and beta = sqrt(cdm_groups). Subcarriers and the
sequence r count from common RB 0.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, whole_number
from prgsync.nr.pdsch import RB_SUBCARRIERS, SYMBOLS, Pdsch

_GOLD_WARM_UP = 1600


def gold(c_init: int, length: int) -> NDArray[np.uint8]:
    """The first `length` bits of the length-31 Gold sequence of TS 38.211 5.2.1."""
    total = _GOLD_WARM_UP + length
    x1, x2 = 1, c_init
    # No tap reaches past n + 3, so 28 new bits at a time depend on known bits alone.
    for n in range(0, total, 28):
        a, b = x1 >> n, x2 >> n
        x1 |= ((a ^ a >> 3) & 0xFFFFFFF) << n + 31
        x2 |= ((b ^ b >> 1 ^ b >> 2 ^ b >> 3) & 0xFFFFFFF) << n + 31
    packed = ((x1 ^ x2) >> _GOLD_WARM_UP).to_bytes(length // 8 + 9, "little")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=length, bitorder="little")


def c_init(pdsch: Pdsch, symbol: int) -> int:
    """The Gold sequence's seed for one DM-RS symbol of the slot."""
    identity = 2 * pdsch.n_id
    return (2**17 * (SYMBOLS * pdsch.slot + symbol + 1) * (identity + 1) + identity + pdsch.n_scid) % 2**31


def cdm_group(pdsch: Pdsch) -> NDArray[np.int64]:
    """The CDM group of each allocated subcarrier: (subcarrier,)."""
    k = np.arange(pdsch.subcarriers)
    return k % 2 if pdsch.dmrs_type == 1 else k % 6 // 2


def _sequence_index(pdsch: Pdsch) -> NDArray[np.int64]:
    k = RB_SUBCARRIERS * pdsch.first_rb + np.arange(pdsch.subcarriers)
    return k // 2 if pdsch.dmrs_type == 1 else 2 * (k // 6) + k % 2


@lru_cache(maxsize=128)
def sequence(pdsch: Pdsch) -> NDArray[np.complex64]:
    """The unit-power r[2n + k'] that all ports share: read-only (DM-RS symbol, subcarrier)."""
    index = _sequence_index(pdsch)
    bits = np.array([gold(c_init(pdsch, symbol), 2 * int(index[-1] + 1)) for symbol in pdsch.dmrs_symbols])
    values = ((1 - 2 * bits.astype(np.float32)) * np.float32(0.5**0.5)).view(np.complex64)
    values = np.ascontiguousarray(values[:, index])
    values.flags.writeable = False
    return values


def cover(pdsch: Pdsch) -> NDArray[np.float64]:
    """beta * wf * wt of each port, 0 where it is silent: (DM-RS symbol, subcarrier, layer)."""
    groups = pdsch.dmrs_type + 1
    port = np.arange(pdsch.layers)
    along_frequency = (-1.0) ** np.outer(_sequence_index(pdsch) % 2, port % 2)
    along_time = (-1.0) ** np.outer(np.arange(len(pdsch.dmrs_symbols)) % 2, port >= 2 * groups)
    used = cdm_group(pdsch)[:, None] == port // 2 % groups
    return np.sqrt(pdsch.cdm_groups) * along_time[:, None] * along_frequency * used


def dmrs_grid(pdsch: Pdsch) -> NDArray[np.complex64]:
    """What each layer sends as DM-RS, 0 elsewhere: (14, subcarrier, layer)."""
    grid = np.zeros((SYMBOLS, pdsch.subcarriers, pdsch.layers), np.complex64)
    grid[list(pdsch.dmrs_symbols)] = sequence(pdsch)[..., None] * cover(pdsch)
    return grid


def data_mask(pdsch: Pdsch) -> NDArray[np.bool_]:
    """The cells that carry data: (14, subcarrier)."""
    mask = np.ones((SYMBOLS, pdsch.subcarriers), bool)
    mask[list(pdsch.dmrs_symbols)] = cdm_group(pdsch) >= pdsch.cdm_groups
    return mask


def dmrs_positions(
    additional: int = 1, *, first: int = 2, duration: int = SYMBOLS, double: bool = False
) -> tuple[int, ...]:
    """`dmrs_symbols` for mapping type A (TS 38.211 tables 7.4.1.1.2-3 and -4).

    Args:
        additional: dmrs-AdditionalPosition, 0 to 3 (0 or 1 for double-symbol DM-RS).
        first: dmrs-TypeA-Position, 2 or 3.
        duration: symbols from the start of the slot to the end of the PDSCH.
        double: whether each position takes two symbols.
    """
    first = whole_number("first", first, 2, 3)
    additional = whole_number("additional", additional, 0, 1 if double else 3)
    duration = whole_number("duration", duration, first + 1 + double, SYMBOLS)
    if additional == 3 and first == 3:
        raise InputError("three additional DM-RS positions need the first DM-RS on symbol 2")
    if double:
        later = [] if duration < 10 or not additional else [8 if duration < 13 else 10]
        return tuple(symbol + step for symbol in (first, *later) for step in (0, 1))
    if duration < 8 or not additional:
        return (first,)
    if duration < 10:
        return first, 7
    if duration < 12:
        return first, *[(9,), (6, 9), (6, 9)][additional - 1]
    if duration < 13:
        return first, *[(9,), (6, 9), (5, 8, 11)][additional - 1]
    return first, *[(11,), (7, 11), (5, 8, 11)][additional - 1]
