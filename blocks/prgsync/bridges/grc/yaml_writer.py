"""Write the little YAML that block files need, so that generating them takes no further package."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_KEYWORDS = {"true", "false", "yes", "no", "on", "off", "null", "y", "n"}


def dump(data: Mapping[str, Any]) -> str:
    """Nested dicts, lists, text, integers and booleans as YAML. Keys of empty lists are left out."""
    return "".join(line + "\n" for line in _mapping(data))


def _mapping(data: Mapping[str, Any]) -> Iterator[str]:
    for key, value in data.items():
        if isinstance(value, dict):
            yield f"{key}:"
            yield from ("  " + line if line else "" for line in _mapping(value))
        elif isinstance(value, list):
            yield from _sequence(key, value)
        elif isinstance(value, str) and _is_block_text(value):
            yield f"{key}: |"
            yield from ("  " + line if line else "" for line in value.splitlines())
        else:
            yield f"{key}: {_scalar(value)}"


def _sequence(key: str, items: list[Any]) -> Iterator[str]:
    if not items:
        return
    if all(isinstance(item, str) and "${" not in item for item in items):
        yield f"{key}: [{', '.join(map(_scalar, items))}]"
        return
    yield f"{key}:"
    for item in items:
        first, *rest = _mapping(item) if isinstance(item, dict) else [_scalar(item)]
        yield "- " + first
        yield from ("  " + line for line in rest)


def _is_block_text(text: str) -> bool:
    return bool(re.fullmatch(r"(?s)\S.*\S\n", text)) and text.replace("\n", "").isprintable()


def _scalar(value: str | int | bool) -> str:
    if not isinstance(value, str):
        return str(value).lower()
    if re.fullmatch(r"[A-Za-z]([\w ()-]*[\w)])?", value, re.ASCII) and value.lower() not in _KEYWORDS:
        return value
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'
