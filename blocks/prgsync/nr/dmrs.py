"""PDSCH demodulation reference signals (TS 38.211 7.4.1.1).

Port 1000 + p sends beta * wf[k'] * wt[l'] * r[2n + k'] on subcarrier 4n + 2k' + g (type 1) or
6n + k' + 2g (type 2), where g is its CDM group and beta the DM-RS's amplitude. Subcarriers and the
sequence r count from the allocation's `reference_rb`.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, whole_number
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch

_GOLD_WARM_UP = 1600
# Mapping type B: up to each duration, the later DM-RS symbols for 1, 2 and 3 additional positions.
_TYPE_B: dict[int, tuple[tuple[int, ...], ...]] = {
    4: ((), (), ()),
    7: ((4,), (4,), (4,)),
    8: ((6,), (3, 6), (3, 6)),
    10: ((7,), (4, 7), (4, 7)),
    11: ((8,), (4, 8), (3, 6, 9)),
    13: ((9,), (5, 9), (3, 6, 9)),
}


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
    return _seed(pdsch.n_id, pdsch.n_scid, pdsch.slot, symbol)


def _seed(n_id: int, n_scid: int, slot: int, symbol: int) -> int:
    return (2**17 * (SYMBOLS * slot + symbol + 1) * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31


def scrambling(
    n_id: int, n_scid: int, slot: int, symbols: Iterable[int], length: int
) -> NDArray[np.complex64]:
    """r[0] to r[length - 1] on each of these symbols of a slot: (symbol, length)."""
    rounded = -(-length // 512) * 512  # Allocations of many widths then share what is remembered.
    return np.array([_qpsk(_seed(n_id, n_scid, slot, symbol), rounded)[:length] for symbol in symbols])


@lru_cache(maxsize=2 * 80 * SYMBOLS)  # Both n_scid on every symbol of a radio frame.
def _qpsk(seed: int, length: int) -> NDArray[np.complex64]:
    return ((1 - 2 * gold(seed, 2 * length).astype(np.float32)) * np.float32(0.5**0.5)).view(np.complex64)


def cover_span(dmrs_type: int) -> int:
    """The subcarriers after which a port's pattern repeats."""
    return 2 * dmrs_type + 2


def group_subcarriers(dmrs_type: int) -> NDArray[np.int64]:
    """The subcarriers of each CDM group within an RB: (CDM group, pilot)."""
    k = np.arange(RB_SUBCARRIERS)
    return k.reshape(6, 2).T if dmrs_type == 1 else k.reshape(2, 3, 2).swapaxes(0, 1).reshape(3, 4)


def cdm_group(pdsch: Pdsch) -> NDArray[np.int64]:
    """The CDM group of each allocated subcarrier: (subcarrier,)."""
    k = np.arange(pdsch.subcarriers)
    return k % 2 if pdsch.dmrs_type == 1 else k % 6 // 2


def _sequence_index(pdsch: Pdsch) -> NDArray[np.int64]:
    return sequence_index(pdsch.dmrs_type, pdsch.first_rb - pdsch.reference_rb, pdsch.n_rb)


def sequence_index(dmrs_type: int, lowest: int, n_rb: int) -> NDArray[np.int64]:
    """2n + k' on each subcarrier of so many RBs, the `lowest` of which counts from the reference point."""
    k = RB_SUBCARRIERS * lowest + np.arange(RB_SUBCARRIERS * n_rb)
    return k // 2 if dmrs_type == 1 else 2 * (k // 6) + k % 2


@lru_cache(maxsize=128)
def sequence(pdsch: Pdsch) -> NDArray[np.complex64]:
    """The unit-power r[2n + k'] that all ports share: read-only (DM-RS symbol, subcarrier)."""
    index = _sequence_index(pdsch)
    values = scrambling(pdsch.n_id, pdsch.n_scid, pdsch.slot, pdsch.dmrs_symbols, int(index[-1] + 1))
    values = np.ascontiguousarray(values[:, index])
    values.flags.writeable = False
    return values


def cover(pdsch: Pdsch) -> NDArray[np.float64]:
    """beta * wf * wt of each port, 0 where it is silent: (DM-RS symbol, subcarrier, layer)."""
    groups = pdsch.dmrs_type + 1
    port = np.array(pdsch.layer_ports)
    along_frequency = (-1.0) ** np.outer(_sequence_index(pdsch) % 2, port % 2)
    along_time = (-1.0) ** np.outer(np.arange(len(pdsch.dmrs_symbols)) % 2, port >= 2 * groups)
    used = (cdm_group(pdsch)[:, None] == port // 2 % groups) & allocated_subcarriers(pdsch)[:, None]
    return pdsch.dmrs_amplitude * along_time[:, None] * along_frequency * used


def dmrs_grid(pdsch: Pdsch) -> NDArray[np.complex64]:
    """What each layer sends as DM-RS, 0 elsewhere: (14, subcarrier, layer)."""
    grid = np.zeros((SYMBOLS, pdsch.subcarriers, pdsch.layers), np.complex64)
    grid[list(pdsch.dmrs_symbols)] = sequence(pdsch)[..., None] * cover(pdsch)
    return grid


def positions(pdsch: Pdsch) -> int:
    """At how many places in the slot it has DM-RS: a double symbol is one."""
    return len(pdsch.dmrs_symbols) // (1 + pdsch.double_symbol)


def allocated_subcarriers(pdsch: Pdsch) -> NDArray[np.bool_]:
    """The subcarriers of the allocated RBs: (subcarrier,)."""
    blocks = np.ones(pdsch.n_rb, bool)
    blocks[np.array(pdsch.skip_rb, int) - pdsch.first_rb] = False
    return blocks.repeat(RB_SUBCARRIERS)


def allocated_cells(pdsch: Pdsch) -> NDArray[np.bool_]:
    """The cells on the allocated symbols and RBs: (14, subcarrier)."""
    mask = np.zeros((SYMBOLS, pdsch.subcarriers), bool)
    mask[pdsch.symbols.start : pdsch.symbols.stop] = allocated_subcarriers(pdsch)
    return mask


def data_mask(pdsch: Pdsch) -> NDArray[np.bool_]:
    """The cells that carry data: (14, subcarrier)."""
    mask = allocated_cells(pdsch)
    mask[list(pdsch.dmrs_symbols)] &= cdm_group(pdsch) >= pdsch.cdm_groups
    blocks = np.arange(pdsch.n_rb)
    for cells in pdsch.reserved:
        taken = blocks if cells.rb is None else blocks[np.isin(pdsch.first_rb + blocks, cells.rb)]
        mask.reshape(SYMBOLS, -1, RB_SUBCARRIERS)[
            np.ix_(np.array(cells.symbols, int), taken, np.array(cells.subcarriers, int))
        ] = False
    return mask


def dmrs_positions(
    additional: int = 1,
    *,
    first: int = 2,
    duration: int = SYMBOLS,
    double: bool = False,
    mapping: str = "A",
) -> tuple[int, ...]:
    """`dmrs_symbols` from the standard's parameters (TS 38.211 tables 7.4.1.1.2-3 and -4).

    Args:
        additional: dmrs-AdditionalPosition, 0 to 3 (0 or 1 for double-symbol DM-RS).
        first: the first DM-RS symbol: dmrs-TypeA-Position, 2 or 3, or the PDSCH's start for type B.
        duration: symbols to the end of the PDSCH, from the slot's start for type A and its own for type B.
        double: whether each position takes two symbols.
        mapping: the mapping type, "A" or "B".
    """
    if mapping not in ("A", "B"):
        raise InputError(f"mapping must be 'A' or 'B', not {mapping!r}")
    additional = whole_number("additional", additional, 0, 1 if double else 3)
    if mapping == "B":
        return _type_b_positions(additional, first, duration, double)
    first = whole_number("first", first, 2, 3)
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


def _type_b_positions(additional: int, first: int, duration: int, double: bool) -> tuple[int, ...]:
    shortest = 5 if double else 2
    first = whole_number("first", first, 0, SYMBOLS - shortest)
    duration = whole_number("duration", duration, shortest, min(SYMBOLS - 1, SYMBOLS - first))
    if double:
        later = [] if duration < 8 or not additional else [5 if duration < 10 else 7 if duration < 12 else 8]
        return tuple(first + symbol + step for symbol in (0, *later) for step in (0, 1))
    longest = min(length for length in _TYPE_B if length >= duration)
    return tuple(first + symbol for symbol in (0, *((), *_TYPE_B[longest])[additional]))
