"""TOML and JSON as editors on any system save them."""

import json
import re
import tomllib
from typing import IO, Any

from prgsync.errors import InputError

MAX_TEXT_BYTES = 2**24
_NUMBER = re.compile(r"[+-]?[0-9]{1,20}(\.[0-9]{1,2}|\.[0-9]{4,20})?([eE][+-]?[0-9]{1,2})?")
# Strings are matched too, so that a comment's mark inside one is passed over.
_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|(?P<blank>(?://|#|%).*|/\*(?s:.*?)\*/)|/\*(?s:.*)')
_LAST_COMMA = re.compile(r"\s*,\s*[]}]")


def read_text(stream: IO[bytes]) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any kind of line end.

    Bytes of a legacy code page are replaced: they can stand only in comments and descriptions.
    """
    data = stream.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"its text is longer than the limit of {MAX_TEXT_BYTES >> 20} MiB")
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def without_comments(text: str) -> str:
    """JSON with spaces for its comments (`//`, `/* */`, `#`, `%`), so that lines and columns stay."""
    return _COMMENT.sub(lambda found: re.sub(".", " ", found[0]) if found["blank"] else found[0], text)


def parse_json(text: str) -> dict[str, Any]:
    """The object that `text` holds. It may have comments. A key given twice is an error."""
    text = without_comments(text)
    try:
        value = json.loads(text, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {_cause(error)}") from None
    if not isinstance(value, dict):
        raise InputError(f"expected a JSON object in braces, not a {type(value).__name__}")
    return value


def parse_toml(text: str) -> dict[str, Any]:
    """The table that `text` holds."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None


def plain_value(value: Any) -> Any:
    """48, 48.0 and "48" are one number. "1.000" could be 1 or 1000, so it stays text and is refused."""
    if isinstance(value, str):
        text = value.strip().lower()
        value = float(text) if _NUMBER.fullmatch(text) else text
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _cause(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
        if after.startswith("/*"):
            return f"the comment that begins in line {error.lineno} has no closing */"
        # Python 3.13 points at the comma, and older ones at the bracket.
        if comma := _LAST_COMMA.match(error.doc, len(before) - before.endswith(",")):
            line = error.doc.count("\n", 0, comma.end()) + 1
            return f"a comma stands before the closing bracket in line {line}"
    return str(error)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table and table[key] != value:
            raise ValueError(f"{key!r} is given twice")
        table[key] = value
    return table
