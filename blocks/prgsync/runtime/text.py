"""Parameter values to and from text, by their type annotations. Nothing is evaluated."""

from collections.abc import Callable, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from prgsync.errors import InputError
from prgsync.nr.reserved import Reserved
from prgsync.storage.config.notation import RESERVED_FORM, format_reserved, parse_numbers, parse_reserved

_TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}
_WORDS = {NoneType: "none", bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_NOTATIONS: dict[Any, tuple[Callable[[str], Any], str]] = {
    tuple[int, ...]: (parse_numbers, "whole numbers or ranges, such as 0,2,4-9"),
    tuple[Reserved, ...]: (parse_reserved, RESERVED_FORM),
}


def parse_value(name: str, annotation: Any, text: str) -> Any:
    """Read `text` as a value of type `annotation`, or raise an `InputError` that names `name`.

    "none" is None, a sequence is separated by commas, and text is tried last among alternatives.
    """
    kinds = _alternatives(annotation)
    cause = ""
    for kind in kinds:
        try:
            return _NOTATIONS[kind][0](text) if kind in _NOTATIONS else _parse(kind, text)
        except (ValueError, KeyError) as error:
            cause = f" ({error})" if kind in _NOTATIONS else cause
    if not has_text_form(annotation):
        raise InputError(f"{name} can only be set from Python")
    raise InputError(f"{name} must be {' or '.join(map(_describe, kinds))}, not {text!r}{cause}")


def format_value(value: Any) -> str:
    """The text that `parse_value` reads back as `value`."""
    if isinstance(value, tuple | list):
        if value and all(isinstance(item, Reserved) for item in value):
            return format_reserved(value)
        return ",".join(map(format_value, value))
    if isinstance(value, float):
        return f"{value:g}" if float(f"{value:g}") == value else repr(value)
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def has_text_form(annotation: Any) -> bool:
    """Whether a value other than None of this type can be written as text."""
    return any(kind is not NoneType for kind in _alternatives(annotation))


def notation_of(annotation: Any) -> str:
    """How a value of this type is written, if it has a notation of its own."""
    return next((_NOTATIONS[kind][1] for kind in _alternatives(annotation) if kind in _NOTATIONS), "")


def _alternatives(annotation: Any) -> list[Any]:
    """The members of a union that text can express, the most specific first."""
    if annotation is Any:
        return [NoneType, int, float, str]
    members = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    order = [NoneType, Literal, int, float, complex, bool, tuple, list, Sequence, str, Path, PathLike]
    return [member for plain in order for member in members if (get_origin(member) or member) is plain]


def _parse(kind: Any, text: str) -> Any:
    plain, inner = get_origin(kind) or kind, get_args(kind)
    if plain is NoneType:
        return {"none": None}[text.strip().lower()]
    if plain is bool:
        return _TRUTH[text.strip().lower()]
    if plain is Literal:
        return {str(option): option for option in inner}[text]
    if plain in (tuple, list, Sequence):
        parts = [part.strip() for part in text.strip("()[] ").split(",") if part.strip()]
        fixed = plain is tuple and inner and ... not in inner
        kinds = inner if fixed else [inner[0] if inner else Any] * len(parts)
        items = [parse_value("item", item, part) for item, part in zip(kinds, parts, strict=True)]
        return items if plain is list else tuple(items)
    return Path(text) if plain is PathLike else plain(text)


def _describe(kind: Any) -> str:
    plain, inner = get_origin(kind) or kind, get_args(kind)
    if kind in _NOTATIONS:
        return _NOTATIONS[kind][1]
    if plain is Literal:
        return " or ".join(map(str, inner))
    if plain is tuple and inner and ... not in inner:
        return f"{len(inner)} values separated by commas"
    return (
        "values separated by commas"
        if plain in (tuple, list, Sequence)
        else _WORDS.get(plain, plain.__name__)
    )


def csv_cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if value is None or (isinstance(value, Real) and not isinstance(value, bool)):
        return value
    text = format_value(value)
    return (
        "'" + text
        if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
        else text
    )
