"""A PDSCH configuration from a mapping of fields, from a TOML or JSON file, or from MATLAB's structs."""

from collections.abc import Mapping
from contextlib import ExitStack
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from prgsync.errors import InputError
from prgsync.nr.pdsch import FIELDS, Pdsch, rb_fields
from prgsync.storage.config.matlab_structs import MatlabConfig, is_matlab_pdsch, matlab_config, stored_config
from prgsync.storage.config.notation import parse_numbers, parse_reserved
from prgsync.storage.formats.detect import is_matlab, read_contents, reading
from prgsync.storage.formats.documents import parse_json, parse_toml, plain_value, read_text, without_comments
from prgsync.storage.formats.outputs import AnyPath

_KEYS = (*FIELDS, "rb")
_LISTS = ("dmrs_symbols", "skip_rb", "ports", "rb")


class Settings(NamedTuple):
    """An allocation, and if MATLAB's structs gave it, all that they say."""

    pdsch: Pdsch
    matlab: MatlabConfig | None = None


def read_settings(path: AnyPath, **changes: Any) -> Settings:
    """Read TOML or JSON with a `Pdsch`'s fields, at its top or in a table `pdsch`, or MATLAB's structs.

    Those stand in JSON or in a .mat file. `changes` are fields that take precedence.
    """
    path = Path(path).expanduser()
    if is_matlab(path):
        if found := stored_settings(path, **changes):
            return found
        raise InputError(f"{path}: it holds no structs named carrier and pdsch")
    try:
        with path.open("rb") as file:
            text = read_text(file).replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
        is_json = without_comments(text).lstrip().startswith("{") or path.suffix.lower() == ".json"
        document = parse_json(text) if is_json else parse_toml(text)
        tables = {_key(key): value for key, value in document.items()}
        if not isinstance(table := tables.get("pdsch"), dict):
            return Settings(pdsch_from_fields(document, **changes))
        if stray := [key for key in tables if key in _KEYS]:
            raise InputError(f"{stray[0]} stands outside the table pdsch; move it inside")
        if is_matlab_pdsch(table) and not any(_key(key) in _KEYS for key in table):
            return _changed(matlab_config(tables.get("carrier"), table), changes)
        return Settings(pdsch_from_fields(table, **changes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def stored_settings(path: AnyPath, **changes: Any) -> Settings | None:
    """The same for a file of samples: None unless it is a .mat file that holds both of MATLAB's structs."""
    path = Path(path).expanduser()
    if not is_matlab(path):
        return None
    with ExitStack() as stack, reading(path):
        config = stored_config(read_contents(path, stack))
        return _changed(config, changes) if config and config.pdsch else None


def pdsch_from_fields(given: Mapping[str, Any], /, **changes: Any) -> Pdsch:
    """The `Pdsch` of one mapping of its fields, as people and programs write them. `changes` take precedence.

    Lists may be text with ranges, and `rb` may name the common RBs in place of first_rb, n_rb and skip_rb.
    """
    fields: dict[str, Any] = {}
    for key, value in ((_key(key), value) for key, value in given.items()):
        if key not in _KEYS:
            close = get_close_matches(key, _KEYS, 1)
            advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(_KEYS)}"
            raise InputError(f"unknown key {key!r}; {advice}")
        if key in fields:
            raise InputError(f"{key} is given twice")
        try:
            fields[key] = _value(key, value)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if "rb" in fields:
        blocks = rb_fields(fields.pop("rb"))
        if clash := [name for name in blocks if name in fields]:
            raise InputError(f"give either rb or {clash[0]}, not both")
        fields |= blocks
    fields |= changes
    if missing := [name for name in ("n_rb", "layers") if name not in fields]:
        raise InputError(f"it does not give {' or '.join(missing)}")
    return Pdsch(**fields)


def _changed(config: MatlabConfig, changes: Mapping[str, Any]) -> Settings:
    assert config.pdsch is not None
    return Settings(config.pdsch.replace(**changes), config)


def _key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _value(key: str, value: Any) -> Any:
    if key == "reserved":
        patterns = _listed(value)
        return [
            part
            for each in patterns
            for part in (parse_reserved(each) if isinstance(each, str) else [_pattern(each)])
        ]
    if key in _LISTS:
        return _numbers(value) or (None if key == "ports" else ())
    if key == "dmrs_boost_db" and isinstance(value, str) and value.strip().lower() != "none":
        try:
            return float(value)
        except ValueError:
            return value
    value = plain_value(value)
    return None if key in ("n_symbols", "dmrs_boost_db") and value in ([], "none") else value


def _pattern(given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    return {_key(key): _numbers(part) for key, part in given.items() if part is not None}


def _numbers(value: Any) -> tuple[Any, ...]:
    items = map(plain_value, _listed(value))
    return tuple(n for item in items for n in (parse_numbers(item) if isinstance(item, str) else [item]))


def _listed(value: Any) -> list[Any]:
    """MATLAB's jsonencode writes a vector of one as the bare value."""
    return list(value) if isinstance(value, list | tuple | range) else [] if value is None else [value]
