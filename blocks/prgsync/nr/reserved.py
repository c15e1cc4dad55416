"""Cells inside an allocation that carry no data (TS 38.214 5.1.4)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from prgsync.errors import InputError, whole_numbers
from prgsync.nr.numerology import MAX_COMMON_RB, RB_SUBCARRIERS, SYMBOLS

MAX_PATTERNS = 64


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
