"""The exceptions and warnings that prgsync raises, and the checks that most callers share."""

import operator
from collections.abc import Iterable
from itertools import groupby
from typing import Any


class PrgsyncError(Exception):
    """A fault whose message is meant for the user."""


class InputError(PrgsyncError, ValueError):
    """A setting, array, file or message is invalid."""


class LinkError(PrgsyncError):
    """A ZeroMQ peer is absent, silent or refused, or frames were lost on the way."""


class BlockError(PrgsyncError):
    """A block failed while running. The message names it and `__cause__` holds the fault."""


class ModelWarning(UserWarning):
    """The data contradicts the model that the chosen method assumes."""


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int in [low, high], or raise an `InputError` that names it."""
    limits = f"of at least {low}" if high is None else f"from {low} to {high}"
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < low or (high is not None and number > high):
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
    return number


def whole_pair(name: str, value: Any) -> tuple[int, int]:
    """Return `value` as positive (symbols, subcarriers), or raise an `InputError` that names it."""
    try:
        symbols, subcarriers = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (symbols, subcarriers), not {value!r}") from None
    return whole_number(f"{name}[0]", symbols, 1), whole_number(f"{name}[1]", subcarriers, 1)


def whole_numbers(name: str, given: Any, low: int, high: int) -> tuple[int, ...]:
    """Return any iterable as a tuple of ints in [low, high], or raise an `InputError` that names it."""
    try:
        if not isinstance(given, str | bytes):
            return tuple(whole_number(f"each of {name}", value, low, high) for value in given)
    except TypeError:
        pass
    raise InputError(f"{name} must be a sequence of whole numbers, not {given!r}")


def ranges(numbers: Iterable[int]) -> str:
    """Rising numbers in short form, such as "0,1,4-9"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ",".join(map(str, run)) for run in runs)
