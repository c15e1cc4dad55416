"""Save plots and tables so that a command can be run again and again without losing an earlier result."""

import csv
import io
import logging
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from prgsync.errors import InputError
from prgsync.runtime.text import csv_cell
from prgsync.storage.formats.outputs import AnyPath, check_output, whole_output

PLOT_SUFFIXES = (".png", ".svg", ".pdf")

log = logging.getLogger("prgsync")


def prepare(name: AnyPath, suffixes: Collection[str], inputs: Iterable[AnyPath] = ()) -> Path:
    """Make the file's folder and check that it can be written, before the work that it will show."""
    path = Path(name).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"the name {name} must end in {' or '.join(suffixes)}")
    path.parent.mkdir(parents=True, exist_ok=True)
    return check_output(path, overwrite=True, inputs=inputs)


def save(path: Path, data: bytes, overwrite: bool) -> None:
    """Write `data`. Unless `overwrite`, other contents of "a.png" are kept as "a.1.png", "a.2.png", ..."""
    with whole_output(path, overwrite=True) as scratch:
        scratch.write_bytes(data)
        if not overwrite and path.is_file() and path.read_bytes() not in (data, b""):
            names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
            kept = next(name for name in names if not name.exists() and not name.is_symlink())
            with whole_output(kept) as copy:
                copy.write_bytes(path.read_bytes())
            log.info("kept the earlier %s as %s", path.name, kept.name)
    log.info("wrote %s", path)


def as_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """The rows as CSV with a header. A figure that is not a number is left empty."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(text := io.StringIO())
    writer.writerow(map(csv_cell, names))
    for row in rows:
        writer.writerow(_cell(row.get(name)) for name in names)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"-(inf|[\d.]+(e[-+]\d+)?)", value):
        return value  # a setting that is a negative number, not a formula
    return None if isinstance(value, float) and math.isnan(value) else csv_cell(value)
