"""Cells inside an allocation that carry no data (TS 38.214 5.1.4), and those of PT-RS, CSI-RS and an SSB."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from prgsync.errors import InputError, whole_number, whole_numbers
from prgsync.nr.numerology import FIRST_PORT, MAX_COMMON_RB, RB_SUBCARRIERS, SYMBOLS

if TYPE_CHECKING:
    from prgsync.nr.pdsch import Pdsch

MAX_PATTERNS = 64
SSB_RB, SSB_SYMBOLS = 20, 4
_PTRS_LEAST_RB = 3  # TS 38.214 5.1.6.3

# TS 38.211 table 7.4.1.2.2-1, by DM-RS type: each port's subcarrier for resourceElementOffset 0 to 3.
_PTRS_SUBCARRIERS = {
    1: ((0, 2, 6, 8), (2, 4, 8, 10), (1, 3, 7, 9), (3, 5, 9, 11)),
    2: ((0, 1, 6, 7), (1, 6, 7, 0), (2, 3, 8, 9), (3, 8, 9, 2), (4, 5, 10, 11), (5, 10, 11, 4)),
}

# TS 38.211 table 7.4.1.5.3-1, by row: how many k it has and the subcarriers taken from each, then how
# many l it has and the symbols taken from each.
_PAIR = (0, 1)
_CSI_RS_ROWS: dict[int, tuple[int, tuple[int, ...], int, int]] = {
    1: (1, (0, 4, 8), 1, 1),
    2: (1, (0,), 1, 1),
    3: (1, _PAIR, 1, 1),
    4: (1, (0, 1, 2, 3), 1, 1),
    5: (1, _PAIR, 1, 2),
    6: (4, _PAIR, 1, 1),
    **dict.fromkeys((7, 8), (2, _PAIR, 1, 2)),
    9: (6, _PAIR, 1, 1),
    10: (3, _PAIR, 1, 2),
    **dict.fromkeys((11, 12), (4, _PAIR, 1, 2)),
    **dict.fromkeys((13, 14), (3, _PAIR, 2, 2)),
    15: (3, _PAIR, 1, 4),
    **dict.fromkeys((16, 17), (4, _PAIR, 2, 2)),
    18: (4, _PAIR, 1, 4),
}


@dataclass(frozen=True)
class Reserved:
    """The cells on some symbols, subcarriers and RBs, as CSI-RS, PT-RS or an SSB take them.

    Attributes:
        symbols: within the slot.
        subcarriers: within each RB, 0 to 11; all by default.
        rb: common RBs; all by default.
    """

    symbols: tuple[int, ...]
    subcarriers: tuple[int, ...] = tuple(range(RB_SUBCARRIERS))
    rb: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        for name, high in (
            ("symbols", SYMBOLS - 1),
            ("subcarriers", RB_SUBCARRIERS - 1),
            ("rb", MAX_COMMON_RB),
        ):
            if name != "rb" or self.rb is not None:
                numbers = whole_numbers(f"the reserved {name}", getattr(self, name), 0, high)
                object.__setattr__(self, name, tuple(sorted(set(numbers))))


def reserved_patterns(given: Any) -> tuple[Reserved, ...]:
    """One or several patterns, each a `Reserved` or a mapping of its fields, as a tuple."""
    if isinstance(given, Reserved | Mapping):
        given = (given,)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"reserved must be a sequence of Reserved(symbols, subcarriers, rb), not {given!r}")
    patterns = tuple(map(_pattern, given))
    if len(patterns) > MAX_PATTERNS:
        raise InputError(f"reserved holds {len(patterns)} patterns, over the limit of {MAX_PATTERNS}")
    return patterns


def _pattern(given: Any) -> Reserved:
    if isinstance(given, Reserved):
        return given
    if (
        not isinstance(given, Mapping)
        or "symbols" not in given
        or given.keys() - {"symbols", "subcarriers", "rb"}
    ):
        raise InputError(f"each of reserved needs symbols, and may have subcarriers and rb, not {given!r}")
    return Reserved(**given)


def ptrs_cells(
    pdsch: "Pdsch",
    rnti: int,
    *,
    every_symbol: int = 1,
    every_rb: int = 2,
    offset: int = 0,
    port: int | None = None,
) -> Reserved:
    """The PT-RS of an allocation (TS 38.211 7.4.1.2.2). Below 3 RB there is none, and the pattern is empty.

    Args:
        pdsch: the allocation.
        rnti: the user's identity, which picks the first RB.
        every_symbol: the time density L, 1, 2 or 4.
        every_rb: the frequency density K, 2 or 4.
        offset: resourceElementOffset, 0 to 3.
        port: the DM-RS port that it goes with; by default the lowest.
    """
    if every_symbol not in (1, 2, 4) or every_rb not in (2, 4):
        raise InputError(
            f"every_symbol must be 1, 2 or 4 and every_rb 2 or 4, not {every_symbol!r} and {every_rb!r}"
        )
    by_port = _PTRS_SUBCARRIERS[pdsch.dmrs_type]
    port = min(pdsch.layer_ports) if port is None else whole_number("port", port, 0)
    port -= FIRST_PORT * (port >= FIRST_PORT)
    if port not in pdsch.layer_ports or port >= len(by_port):
        raise InputError(
            f"PT-RS goes with one of the allocation's ports {pdsch.layer_ports} that lies below "
            f"{len(by_port)}, not with port {port}"
        )
    subcarrier = by_port[port][whole_number("offset", offset, 0, 3)]
    blocks, step = pdsch.rb, int(every_rb)
    first = whole_number("rnti", rnti, 0, 65535) % (len(blocks) % step or step)
    symbols, anchor = [], pdsch.first_symbol
    for symbol in pdsch.symbols:
        if symbol in pdsch.dmrs_symbols:
            anchor = symbol
        elif (symbol - anchor) % every_symbol == 0:
            symbols.append(symbol)
    return Reserved(
        tuple(symbols), (subcarrier,), blocks[first::step] if len(blocks) >= _PTRS_LEAST_RB else ()
    )


def csi_rs_cells(
    row: int, symbols: Iterable[int], subcarriers: Iterable[int], rb: Iterable[int] | None = None
) -> Reserved:
    """A CSI-RS resource, with power or without (TS 38.211 7.4.1.5.3).

    Args:
        row: of table 7.4.1.5.3-1, 1 to 18.
        symbols: l0, and l1 in the rows that have it. Row 1, the tracking kind, also takes both of a slot's
            symbols at once, such as (4, 8).
        subcarriers: k0, k1, ..., as many as the row has.
        rb: common RBs; all by default. For a density of 0.5, name every other one.
    """
    k_count, k_steps, l_count, length = _CSI_RS_ROWS[whole_number("row", row, 1, len(_CSI_RS_ROWS))]
    l_starts = whole_numbers(f"row {row}'s symbols", symbols, 0, SYMBOLS - length)
    k_starts = whole_numbers(f"row {row}'s subcarriers", subcarriers, 0, RB_SUBCARRIERS - 1 - k_steps[-1])
    cells = Reserved(
        tuple(start + step for start in l_starts for step in range(length)),
        tuple(start + step for start in k_starts for step in k_steps),
        rb,  # type: ignore[arg-type]
    )
    if row == 1 and len(l_starts) == 2:
        l_count = 2
    if (len(cells.symbols), len(cells.subcarriers)) != (l_count * length, k_count * len(k_steps)):
        raise InputError(
            f"CSI-RS row {row} takes {l_count} first symbols and {k_count} first subcarriers whose cells "
            f"do not overlap, not {l_starts} and {k_starts}"
        )
    return cells


def ssb_cells(first_symbol: int, first_rb: int, subcarrier_offset: int = 0) -> Reserved:
    """Every RB that an SSB of the PDSCH's own spacing touches, on its 4 symbols (TS 38.214 5.1.4).

    Args:
        first_symbol: the SSB's first symbol within the slot.
        first_rb: the common RB that holds its first subcarrier.
        subcarrier_offset: that subcarrier within the RB, 0 to 11.
    """
    symbol = whole_number("first_symbol", first_symbol, 0, SYMBOLS - SSB_SYMBOLS)
    width = SSB_RB + bool(whole_number("subcarrier_offset", subcarrier_offset, 0, RB_SUBCARRIERS - 1))
    block = whole_number("first_rb", first_rb, 0, MAX_COMMON_RB + 1 - width)
    return Reserved(tuple(range(symbol, symbol + SSB_SYMBOLS)), rb=tuple(range(block, block + width)))
