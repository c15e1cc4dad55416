"""The names of the methods. Listings read them here, without loading the methods and SciPy."""

from collections.abc import Callable
from typing import Any

from prgsync.errors import InputError

BUILT_IN = ("auto", "single", "pairwise", "triplet", "iterative", "global")

registered: dict[str, Callable[..., Any]] = {}


def method_names() -> tuple[str, ...]:
    """The built-in methods, then those that were registered."""
    return (*BUILT_IN, *registered)


def register_method(name: str, function: Callable[..., Any]) -> None:
    """Make `function(problem, **options)` available as `method=name`.

    It receives a `prgsync.sync.problem.Problem` and returns the channel on every cell, as an array
    (symbol, subcarrier, rx, layer), or `(channel, error)`. The error is the expected squared error of an
    entry: one variance, or an array (symbol, subcarrier). Without it, that of `single` is reported.
    """
    if not isinstance(name, str) or not name or name in BUILT_IN:
        raise InputError(f"a method needs a name other than {', '.join(BUILT_IN)}, not {name!r}")
    if not callable(function):
        raise InputError(f"method {name!r} must be a function, not {type(function).__name__}")
    registered[name] = function
