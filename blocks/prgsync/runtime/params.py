"""Declared block parameters, from which flags, GRC files and the block reference are made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from prgsync.errors import InputError

REQUIRED: Any = type("Required", (), {"__repr__": lambda self: "required"})()


@dataclass
class Param:
    """One parameter of a block. `name` and `annotation` are filled in from the class body."""

    default: Any
    description: str
    unit: str = ""
    low: float | None = None
    high: float | None = None
    choices: Sequence[Any] | Callable[[], Sequence[Any]] | None = None
    live: bool = False
    name: str = ""
    annotation: Any = Any

    @property
    def types(self) -> tuple[Any, ...]:
        """The alternatives of the annotation: `float | None` gives (float, NoneType)."""
        union = get_origin(self.annotation) in (Union, UnionType)
        return get_args(self.annotation) if union else (self.annotation,)

    @property
    def options(self) -> tuple[Any, ...]:
        """The allowed values, or () when any value of the type will do."""
        return tuple(self.choices() if callable(self.choices) else self.choices or ())

    def check(self, value: Any) -> Any:
        """Return `value` in the declared type, or raise an `InputError` that names the parameter."""
        if value is None and NoneType in self.types:
            return None
        value = self._typed(value)
        if self.options and value not in self.options:
            raise InputError(f"{self.name} must be one of {', '.join(map(str, self.options))}, not {value!r}")
        if isinstance(value, int | float):
            if self.low is not None and value < self.low:
                raise InputError(f"{self.name} must be at least {self.low}, not {value!r}")
            if self.high is not None and value > self.high:
                raise InputError(f"{self.name} must be at most {self.high}, not {value!r}")
        return value

    def _typed(self, value: Any) -> Any:
        for kind in self.types:
            if kind is int or kind is float:
                number = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
                if number and value != value:
                    raise InputError(f"{self.name} must be a number, not nan")
                if number:
                    return kind(value)
                continue
            plain = get_origin(kind) or kind
            if kind is Any or not isinstance(plain, type) or isinstance(value, plain):
                return value
            if plain is tuple and isinstance(value, list):
                return tuple(value)
        wanted = " or ".join("None" if k is NoneType else getattr(k, "__name__", str(k)) for k in self.types)
        raise InputError(f"{self.name} must be {wanted}, not {value!r}")


def param(
    default: Any,
    description: str,
    *,
    unit: str = "",
    low: float | None = None,
    high: float | None = None,
    choices: Sequence[Any] | Callable[[], Sequence[Any]] | None = None,
    live: bool = False,
) -> Any:
    """Declare a parameter in a block's class body: `db: float = param(0.0, "Gain", unit="dB")`.

    Args:
        default: the default value, or `REQUIRED`.
        description: a short label.
        unit: the unit, if any.
        low: the least allowed number.
        high: the greatest allowed number.
        choices: the allowed values, or a function that lists them.
        live: whether an assignment takes effect while the block runs.
    """
    return Param(default, description, unit, low, high, choices, live)
