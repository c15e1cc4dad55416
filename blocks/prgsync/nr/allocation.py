"""What a DCI's fields allocate: resource blocks, symbols and DM-RS ports."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from prgsync.errors import InputError, whole_number, whole_numbers
from prgsync.nr.numerology import MAX_FIRST_RB, MAX_RB, SYMBOLS

# TS 38.214 table 5.1.2.2.1-1: up to each width of the BWP, the RBs in a group for config1 and config2.
_GROUP_RB = {36: (2, 4), 72: (4, 8), 144: (8, 16), MAX_RB: (16, 16)}

# TS 38.212 tables 7.3.1.2.2-1 to -4, by (DM-RS type, codewords, double-symbol). Each entry is a run of
# rows: their CDM groups without data, and their ports as hexadecimal digits.
_PORT_ROWS = {
    (1, 1, False): ((1, "0 1 01"), (2, "0 1 2 3 01 23 012 0123 02")),
    (1, 1, True): ((2, "0 1 2 3 4 5 6 7 01 23 45 67 04 26 014 236 0145 2367 0246"),),
    (1, 2, False): (),
    (1, 2, True): ((2, "01234 012346 0123456 01234567"),),
    (2, 1, False): (
        (1, "0 1 01"),
        (2, "0 1 2 3 01 23 012 0123"),
        (3, "0 1 2 3 4 5 01 23 45 012 345 0123"),
        (2, "02"),
    ),
    (2, 1, True): (
        (3, "0 1 2 3 4 5 6 7 8 9 a b 01 23 45 67 89 ab 016 238 45a 0167 2389 45ab"),
        (1, "0 1 6 7 01 67"),
        (2, "01 23 67 89"),
    ),
    (2, 2, False): ((3, "01234 012345"),),
    (2, 2, True): ((2, "01236 012368 0123678 01236789"),),
}


class PortSet(NamedTuple):
    """One value of a DCI's antenna port field.

    Attributes:
        ports: each layer's DM-RS port, counted from 0.
        cdm_groups: CDM groups without data.
        double: whether each DM-RS position takes two symbols.
    """

    ports: tuple[int, ...]
    cdm_groups: int
    double: bool


def type0_rb(
    bitmap: str | Iterable[int], *, bwp_rb: int, bwp_first_rb: int = 0, rbg_config: int = 1
) -> tuple[int, ...]:
    """The common RBs of a bitmap of RB groups (resource allocation type 0, TS 38.214 5.1.2.2.1).

    Args:
        bitmap: one bit for each group, the lowest group first: "1001" or (1, 0, 0, 1).
        bwp_rb: the width of the bandwidth part.
        bwp_first_rb: its first common RB.
        rbg_config: rbg-Size, 1 for config1 or 2 for config2.
    """
    part = _bandwidth_part(bwp_first_rb, bwp_rb)
    sizes = _GROUP_RB[min(width for width in _GROUP_RB if width >= len(part))]
    size = sizes[whole_number("rbg_config", rbg_config, 1, 2) - 1]
    if isinstance(bitmap, str):
        if set(bitmap) - {"0", "1"}:
            raise InputError(f"bitmap must hold 0 and 1 alone, not {bitmap!r}")
        bitmap = map(int, bitmap)
    elif isinstance(bitmap, Iterable):
        bitmap = [int(bit) if bit in (False, True) else bit for bit in bitmap]
    bits, groups = whole_numbers("bitmap", bitmap, 0, 1), _groups(part, size)
    if len(bits) != len(groups):
        raise InputError(
            f"RB {part[0]} to {part[-1]} make {len(groups)} groups of up to {size} RB, "
            f"but bitmap has {len(bits)} bits"
        )
    return tuple(rb for bit, group in zip(bits, groups, strict=True) if bit for rb in group)


def type1_rb(
    vrb: int | Iterable[int],
    *,
    bwp_rb: int,
    bwp_first_rb: int = 0,
    bundle_rb: int | None = None,
    sib1: bool = False,
) -> tuple[int, ...]:
    """The common RBs, rising, of virtual ones (resource allocation type 1, TS 38.211 7.3.1.6).

    For DCI 1_0 in a common search space, `bwp_first_rb` is the CORESET's lowest RB and `bwp_rb` the width
    of CORESET 0, or without one that of the initial bandwidth part.

    Args:
        vrb: the virtual RBs, such as range(4, 28), or the RIV that stands for them.
        bwp_rb: the width of the bandwidth part.
        bwp_first_rb: its first common RB.
        bundle_rb: the interleaver's bundle size, 2 or 4; None if not interleaved.
        sib1: whether bundles count from `bwp_first_rb`, as SIB1's do, and not from common RB 0.
    """
    part = _bandwidth_part(bwp_first_rb, bwp_rb)
    if isinstance(vrb, Iterable):
        virtual = whole_numbers("vrb", vrb, 0, len(part) - 1)
    else:
        virtual = tuple(_indicated("vrb, as a RIV,", vrb, len(part)))
    if bundle_rb not in ((None, 2) if sib1 else (None, 2, 4)):
        raise InputError(f"bundle_rb must be None, 2 or, except for SIB1, 4, not {bundle_rb!r}")
    common = list(part)
    if bundle_rb:
        *bundles, last = _groups(part, bundle_rb, origin=part[0] if sib1 else 0)
        columns = (len(bundles) + 1) // 2
        common = [rb for j in range(len(bundles)) for rb in bundles[j % 2 * columns + j // 2]] + last
    return tuple(sorted({common[rb] for rb in virtual}))


def sliv_symbols(sliv: int) -> tuple[int, int]:
    """`first_symbol` and `n_symbols` of a start and length indicator (TS 38.214 5.1.2.1)."""
    symbols = _indicated("sliv", sliv, SYMBOLS)
    return symbols[0], len(symbols)


def dci_ports(dmrs_type: int = 1, *, max_length: int = 1, codewords: int = 1) -> tuple[PortSet, ...]:
    """The ports that DCI 1_1 can signal, indexed by the value of its antenna port field.

    Args:
        dmrs_type: DM-RS configuration type, 1 or 2.
        max_length: maxLength: 2 allows double-symbol DM-RS as well.
        codewords: 1 for up to 4 layers, 2 for more.
    """
    table = whole_number("dmrs_type", dmrs_type, 1, 2), whole_number("codewords", codewords, 1, 2)
    return tuple(
        PortSet(tuple(int(digit, 16) for digit in ports), groups, double)
        for double in (False, True)[: whole_number("max_length", max_length, 1, 2)]
        for groups, rows in _PORT_ROWS[*table, double]
        for ports in rows.split()
    )


def _bandwidth_part(first_rb: int, n_rb: int) -> range:
    first = whole_number("bwp_first_rb", first_rb, 0, MAX_FIRST_RB)
    return range(first, first + whole_number("bwp_rb", n_rb, 1, MAX_RB))


def _groups(part: range, size: int, origin: int = 0) -> list[list[int]]:
    """The RBs of `part`, cut at every `size`-th RB from `origin`."""
    return [list(group) for _, group in groupby(part, lambda rb: (rb - origin) // size)]


def _indicated(name: str, value: int, size: int) -> range:
    """The run within `size` places that a RIV or a SLIV stands for. Long runs count from the far end."""
    longer, start = divmod(whole_number(name, value, 0, size * (size + 1) // 2 - 1), size)
    if start + longer >= size:
        longer, start = size - longer, size - 1 - start
    return range(start, start + longer + 1)
