"""A PDSCH configuration from a TOML or JSON file."""

import dataclasses
import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.storage.documents import parse_json, parse_toml, plain_value, read_text
from prgsync.storage.outputs import AnyPath

_FIELDS = [field.name for field in dataclasses.fields(Pdsch)]


def read_pdsch(path: AnyPath, **changes: Any) -> Pdsch:
    """The `Pdsch` whose fields a file gives, at its top or in a table `pdsch`. `changes` take precedence."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            text = read_text(file).replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
        is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
        return Pdsch(**_fields(parse_json(text) if is_json else parse_toml(text), changes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _fields(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    items = [(key.strip().lower().replace("-", "_"), value) for key, value in document.items()]
    for key, value in items:
        if key == "pdsch" and isinstance(value, dict):
            if stray := [other for other, _ in items if other in _FIELDS]:
                raise InputError(f"{stray[0]} stands outside the table pdsch; move it inside")
            return _fields(value, changes)
    fields: dict[str, Any] = {}
    for key, value in items:
        if key not in _FIELDS:
            close = get_close_matches(key, _FIELDS, 1)
            advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(_FIELDS)}"
            raise InputError(f"unknown key {key!r}; {advice}")
        if key in fields:
            raise InputError(f"{key} is given twice")
        if key == "dmrs_symbols":
            # MATLAB's jsonencode writes a vector of one as a bare number.
            listed = re.split(r"[,\s]+", value.strip("[]() ")) if isinstance(value, str) else value
            fields[key] = tuple(map(plain_value, listed if isinstance(listed, list) else [listed]))
        else:
            fields[key] = plain_value(value)
    fields |= changes
    if missing := [name for name in ("n_rb", "layers") if name not in fields]:
        raise InputError(f"it does not give {' or '.join(missing)}")
    return fields
