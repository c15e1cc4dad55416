"""Lists of numbers and reserved cells as short text, the same in flags, settings and results."""

import re
from collections.abc import Iterable

from prgsync.errors import InputError, ranges
from prgsync.nr.reserved import Reserved

RESERVED_FORM = "SYMBOLS[:SUBCARRIERS[:RB]], several joined by /, such as 4,8:1,5,9/2-5::43-62"
_MAX_NUMBERS = 2**16  # Far above the 2748 common RBs, and little memory.
_RANGE = re.compile(r"([0-9]{1,9})-([0-9]{1,9})")
_PARTS = ("symbols", "subcarriers", "rb")


def parse_numbers(text: str) -> tuple[int, ...]:
    """The numbers in text such as "0,1,4-9". A range includes both ends, and "none" is the empty list."""
    words = re.findall(r"[^,\s]+", re.sub(r"(?<=[0-9])( - |\N{EN DASH})", "-", text.strip("()[] ")))
    numbers: list[int] = []
    for word in words if text.strip().lower() != "none" else ():
        if (ends := _RANGE.fullmatch(word)) and 0 <= int(ends[2]) - int(ends[1]) < _MAX_NUMBERS - len(
            numbers
        ):
            numbers += range(int(ends[1]), int(ends[2]) + 1)
            continue
        try:
            numbers.append(int(word))
        except ValueError:
            raise InputError(f"{word!r} is neither a whole number nor a rising range such as 4-9") from None
    return tuple(numbers)


def parse_reserved(text: str) -> tuple[Reserved, ...]:
    """The patterns in text of `RESERVED_FORM`. Subcarriers or RBs that are left out mean all of them."""
    patterns = []
    for pattern in re.split("[/;]", text) if text.strip().lower() not in ("", "none") else ():
        parts = pattern.split(":")
        if len(parts) > len(_PARTS) or not parts[0].strip():
            raise InputError(f"{pattern!r} is not of the form {RESERVED_FORM}")
        given = {name: parse_numbers(part) for name, part in zip(_PARTS, parts, strict=False) if part.strip()}
        patterns.append(Reserved(**given))
    return tuple(patterns)


def format_reserved(patterns: Iterable[Reserved]) -> str:
    """The text that `parse_reserved` reads back."""
    return "/".join(map(_pattern_text, patterns)) or "none"


def _pattern_text(pattern: Reserved) -> str:
    subcarriers = None if pattern.subcarriers == Reserved.subcarriers else pattern.subcarriers
    parts = pattern.symbols, subcarriers, pattern.rb
    return ":".join("" if part is None else ranges(part) or "none" for part in parts).rstrip(":")
