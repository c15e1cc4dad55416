"""The exceptions and warnings that prgsync raises, and the checks that most callers share."""

import operator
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
