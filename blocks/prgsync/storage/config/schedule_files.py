"""A schedule from a file of one allocation per line, or from a gNB's log."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Any

from prgsync.errors import InputError, whole_number
from prgsync.nr.pdsch import FIELDS
from prgsync.nr.qam import levels
from prgsync.nr.schedule import SFN_PERIOD, Schedule
from prgsync.storage.config.gnb_logs import is_log_line, read_log
from prgsync.storage.config.numbered_grants import NumberedGrant, numbered_schedule, radio_frames
from prgsync.storage.config.settings import pdsch_from_fields
from prgsync.storage.formats.detect import reading
from prgsync.storage.formats.documents import parse_json, plain_value, without_comments
from prgsync.storage.formats.outputs import AnyPath

_OWN_KEYS = ("slot", "sfn", "modulation", "rnti", "period")
_HEX = re.compile(r"0x[0-9a-f]+")
_JSON_VALUE = re.compile(r"[^\s,\[\]]")
_KEY = re.compile(r"([A-Za-z][\w-]*)\s*=")
_COMMENT = re.compile(r'^"?#.*|(?:^|\s)(?:#|//|%).*')

Row = tuple[int, dict[str, Any]]


def read_schedule(
    path: AnyPath,
    *,
    bwp_first_rb: int = 0,
    bwp_rb: int | None = None,
    vrb_bundle: int | None = None,
    **pdsch_defaults: Any,
) -> Schedule:
    """Read a schedule, telling its format from the content.

    A file of allocations has one on each line: as `key=value`, as a JSON object, or as CSV under a
    header. The keys are the fields of `Pdsch`, and optionally `rb` for any set of common RBs, `sfn`,
    `modulation` and `rnti`. `period` makes the schedule repeat after that many slots. Without `sfn`,
    slot numbers may count on past the radio frame; if none does, a falling one begins the next frame.

    A log is that of an srsRAN Project, OCUDU or OAI gNB. Lines of a PDSCH that cannot be read are
    named in a warning.

    Args:
        bwp_first_rb: the common RB from which a log's RBs count, where it does not say.
        bwp_rb: the width of that bandwidth part.
        vrb_bundle: 2 or 4 if the gNB interleaves its users' RBs, which no log says.
        pdsch_defaults: fields of `Pdsch` for the lines that lack them. For a log, `reference_rb` is
            CORESET 0's lowest RB, and `prg_rb` holds for all lines.
    """
    if unknown := sorted(pdsch_defaults.keys() - set(FIELDS)):
        raise InputError(f"a Pdsch has no field {unknown[0]!r}")
    defaults = {name: value for name, value in pdsch_defaults.items() if name != "slot" and value is not None}
    path = Path(path).expanduser()
    with reading(path), path.open("rb") as file:
        lines, head, written = _lines(file), [], []
        for line in lines:
            written.append(line)
            head.append(_COMMENT.sub("", line))
            if is_log_line(head[-1]):
                part: dict[str, Any] = {
                    "bwp_first_rb": bwp_first_rb,
                    "bwp_rb": bwp_rb,
                    "vrb_bundle": vrb_bundle,
                }
                return numbered_schedule(read_log(chain(head, lines), str(path), defaults, **part))
        text = without_comments("\n".join(written))
        return _schedule(list(_json_rows(text) if re.match(r"[\s\[]*\{", text) else _rows(head)), defaults)


def _lines(file: io.BufferedReader) -> Iterator[str]:
    """The lines in any encoding that `read_text` takes, one at a time, since logs are long."""
    head = file.peek(256)[:256]
    encoding = json.detect_encoding(head)
    if "\0" in head.decode(encoding, "replace"):
        raise InputError("it is not text, as a schedule or a gNB's log is")
    for line in io.TextIOWrapper(file, encoding, errors="replace"):
        yield line.replace("\N{NO-BREAK SPACE}", " ").strip("\ufeff\x1a\0\n")


def _json_rows(text: str) -> Iterator[Row]:
    """The objects, whether on a line each or in an array, with the numbers of their first lines."""
    decoder, number, start, end = json.JSONDecoder(), 1, 0, 0
    while found := _JSON_VALUE.search(text, end):
        number, start = number + text.count("\n", start, found.start()), found.start()
        try:
            end = decoder.raw_decode(text, start)[1]
            yield number, _keyed(parse_json(text[start:end]).items())
        except (ValueError, RecursionError) as error:
            cause = error if isinstance(error, InputError) else f"not valid JSON: {error}"
            raise InputError(f"line {number}: {cause}") from None


def _rows(lines: Iterable[str]) -> Iterator[Row]:
    """The number and the values of each line of pairs or of CSV that has any."""
    header: list[str] = []
    delimiter = ""
    for number, text in enumerate(lines, 1):
        if not text.strip(' \t,;"') or text.lower().startswith("sep="):
            continue
        try:
            if header:
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
                if any(map(str.strip, cells[len(header) :])) or len(cells) < len(header):
                    raise InputError(f"it has {len(cells)} cells, but the header {len(header)}")
                yield number, _keyed(zip(header, cells, strict=False))
            elif "=" in text:
                lead, *words = _KEY.split(text)
                if lead.strip():
                    raise InputError(f"{lead.strip()[:40]!r} is no key=value")
                yield number, _keyed(zip(words[::2], (w.strip(" \t,;\"'") for w in words[1::2]), strict=True))
            else:
                delimiter = max(",;\t|", key=text.count)
                header = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
                while header and not header[-1].strip():
                    header.pop()
                if "slot" not in map(_key, header):
                    raise InputError(
                        "expected key=value, a JSON object or a CSV header with slot, or the log of an "
                        f"srsRAN or OAI gNB, not {text[:60]!r}"
                    )
        except (InputError, csv.Error) as error:
            raise InputError(f"line {number}: {error}") from None


def _key(text: str) -> str:
    return re.sub(r"[-\s]", "_", text.strip().lower())


def _keyed(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The values by their keys' usual spelling. An empty one is left out."""
    values: dict[str, Any] = {}
    for text, value in pairs:
        key = _key(text)
        if key in values:
            raise InputError(f"{key} is given twice")
        if value is not None and str(value).strip():
            values[key] = plain_value(value) if key in _OWN_KEYS else value
    return values


def _schedule(rows: list[Row], defaults: Mapping[str, Any]) -> Schedule:
    periods = [row.pop("period") for _, row in rows if "period" in row]
    if any(period != periods[0] for period in periods):
        raise InputError("it gives several periods")
    rows = [(number, row) for number, row in rows if row]
    numbered = any("sfn" in row for _, row in rows)
    grants = []
    for number, row in rows:
        try:
            grants.append(_grant(row, defaults, numbered))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    if not grants:
        raise InputError("it holds no allocation")
    period = whole_number("period", periods[0], 1) if periods else None
    slots = grants[0].pdsch.slots_per_frame
    indices = [grant.slot_index for grant in grants]
    frames: Iterable[int] = [0] * len(grants)
    if numbered:
        frames = radio_frames((row["sfn"] for _, row in rows), SFN_PERIOD // 2)
    elif max(indices) < slots and (period is None or period > slots):
        frames = accumulate((late < early for early, late in pairwise(indices)), initial=0)
    grants = [
        grant._replace(slot_index=grant.slot_index + frame * slots)
        for grant, frame in zip(grants, frames, strict=True)
    ]
    # Users of one slot may share RBs, but a line that stands twice is one allocation.
    return numbered_schedule(list(dict.fromkeys(grants)), period, numbered=numbered)


def _grant(row: Mapping[str, Any], defaults: Mapping[str, Any], numbered: bool) -> NumberedGrant:
    """The grant of one line, with its slot as written."""
    if missing := [key for key in ("slot", "sfn")[: 1 + numbered] if key not in row]:
        raise InputError(f"it does not give {' or '.join(missing)}")
    fields = {key: value for key, value in row.items() if key not in _OWN_KEYS}
    given = {*fields, *(("first_rb", "n_rb", "skip_rb") if "rb" in fields else ())}
    pdsch = pdsch_from_fields(fields, **{key: defaults[key] for key in defaults.keys() - given})
    index = whole_number("slot", row["slot"], 0, pdsch.slots_per_frame - 1 if numbered else None)
    if numbered:
        whole_number("sfn", row["sfn"], 0, SFN_PERIOD - 1)
    modulation, rnti = str(row.get("modulation", "")).upper() or None, row.get("rnti")
    if modulation:
        levels(modulation)
    if rnti is not None:
        rnti = whole_number("rnti", int(rnti, 16) if _HEX.fullmatch(str(rnti)) else rnti, 0, 0xFFFF)
    return NumberedGrant(index, pdsch, modulation, rnti)
