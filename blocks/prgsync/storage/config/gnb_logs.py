"""The PDSCHs in the log of an srsRAN Project, OCUDU or OpenAirInterface (OAI) gNB."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prgsync.errors import InputError, ranges
from prgsync.nr.numerology import slots_per_frame
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import BITS_PER_SYMBOL
from prgsync.nr.reserved import Reserved
from prgsync.storage.config.gnb_defaults import PAGING_RNTI, SI_RNTI, Cell, Logged, join_lines
from prgsync.storage.config.numbered_grants import NumberedGrant

# srsRAN's search spaces 0 and 1 are the common ones, whose RBs count from CORESET 0.
_COMMON_SEARCH_SPACES = ("0", "1")
_NAMED_LINES = 10

_COLOUR = re.compile(r"(?:\x1b|\^\[|#033)\[[0-9;]*m")
_MARK = re.compile(r"\] \[[DIWE]\] |\[(?:NR_)?(?:MAC|PHY|RRC)\]|\[DLSCH/PDSCH/PUCCH\]")
_SRSRAN = re.compile(r"\[ *(\d{1,4})\. *(\d{1,2})\] (PDSCH:|PDCCH:|SSB:|Slot decisions)")
_SPAN = r"\[\d{1,4}(?:, ?|\.\.)\d{1,4}\)"
_FIELD = re.compile(rf"([\w-]+)=(\{{[^}}]*\}}|{_SPAN}|[^\s,]+)")
_DECISION = re.compile(r"(?:: |, |- )(DL|UE PDSCH|PG|PCCH|(?:SIB1|SI(?:-[\d?]+)?|RAR|MsgB)(?: PDSCH)?):")
_PRECODING = re.compile(r"precoding=prg_size=(\d+) prg0=\[([^\]]+)\]( prg1=)?")
_RESERVED = re.compile(r"symb=(.+?) rb=(.+?) re=(.+?)(?:, +(?=symb=)|\]\s*$)")
_OAI = re.compile(
    r"(?<![\d.])(\d{1,4})\. ?(\d{1,2}) \[DLSCH/PDSCH/PUCCH\] (?:UE \d+ )?RNTI ([0-9a-f]{4}) DCI L \d+ "
    r"start +(\d{1,3}) RBs +(\d{1,3}) startSymbol +(\d+) nb_symbol +(\d+) dmrspos ([0-9a-f]+) MCS +\d+ "
    r"(?:nrOfLayers (\d) )?TBS"
)
# What is left of a PDSCH's line that has lost its beginning or its end.
_REMNANT = re.compile(
    r"\bPDSCH:|\bdmrs_mask=|\bdmrspos |\bnrOfLayers \d TBS|\[DLSCH/PDSCH/PUCCH\] (?:UE \d+ )?R"
    r"|\bk1=\d+ (?:prb=|cw\[0\]|newtx=)|\] PDS?C?H?$"
)

log = logging.getLogger("prgsync")


def is_log_line(line: str) -> bool:
    """Whether the line bears the marks of one of the stacks' loggers."""
    return bool(_MARK.search(_COLOUR.sub("", line)))


def read_log(
    lines: Iterable[str],
    name: str,
    stated: Mapping[str, Any],
    *,
    bwp_first_rb: int,
    bwp_rb: int | None,
    vrb_bundle: int | None,
) -> list[NumberedGrant]:
    """The grants of a log called `name`. The arguments are those of `read_schedule`."""
    scan = _Scan(lines)
    scs_hz = stated.get("scs_hz", Pdsch.scs_hz)
    joined = join_lines(scan.found, slots_per_frame(scs_hz))
    if len(scan.cells) > 1:
        raise InputError(f"it logs the cells {ranges(sorted(scan.cells))}; keep the lines of one")
    widest = max((entry.notes["vrb"][-1] + 1 for _, entry in joined), default=0)
    cell = Cell(
        ({"n_id": min(scan.cells)} if scan.cells else {}) | dict(stated),
        (bwp_first_rb, bwp_rb),
        vrb_bundle,
        widest,
    )
    grants = []
    for index, entry in joined:
        if "n_id" not in entry.fields and "n_id" not in cell.stated:
            raise InputError(f"line {entry.line} does not give the cell's identity; give n_id")
        try:
            grants.append(NumberedGrant(index, cell.pdsch(entry), entry.notes.get("modulation"), entry.rnti))
        except InputError as error:
            scan.faults[entry.line] = str(error)
    if not grants:
        raise InputError(
            _describe(scan.faults)
            if scan.faults
            else "it is a gNB's log without a PDSCH; srsRAN needs phy_level or mac_level at info or debug, "
            "and OAI nr_mac_log_level at debug"
        )
    if scan.faults:
        log.warning("%s: %s", name, _describe(scan.faults))
    for guess in sorted(cell.guesses):
        log.warning("%s does not log %s", name, guess)
    return grants


def _describe(faults: Mapping[int, str]) -> str:
    first, *others = sorted(faults)
    more = f" and {len(others) - _NAMED_LINES} more" * (len(others) > _NAMED_LINES)
    also = f"; nor are those on lines {', '.join(map(str, others[:_NAMED_LINES]))}{more}" * bool(others)
    return f"the PDSCH on line {first} is not read ({faults[first]}){also}"


class _Scan:
    """One pass over the lines.

    Attributes:
        found: what they say of PDSCHs, in their order.
        cells: the cell identities that they name.
        faults: by line number, why a PDSCH could not be read.
    """

    def __init__(self, lines: Iterable[str]) -> None:
        self.found: list[Logged] = []
        self.cells: set[int] = set()
        self.faults: dict[int, str] = {}
        for number, record in _records(lines):
            try:
                self._read(number, record)
            except (KeyError, ValueError) as error:
                self._fault(number, error)

    def _fault(self, number: int, error: Exception) -> None:
        self.faults[number] = f"it lacks {error.args[0]}" if isinstance(error, KeyError) else str(error)

    def _read(self, number: int, record: list[str]) -> None:
        head = _SRSRAN.search(record[0])
        kind = head[3] if head else None
        if head:
            place = number, int(head[1]), int(head[2])
            if kind in ("SSB:", "Slot decisions") and (pci := re.search(r"pci=(\d+) ", record[0])):
                self.cells.add(int(pci[1]))
            if kind == "Slot decisions":
                self._decisions(place, record)
                return
        for offset, line in enumerate(record):
            if match := _OAI.search(line):
                self.found.append(_oai(number + offset, match))
            elif (kind != "PDSCH:" or (offset and "PDSCH" in line)) and _REMNANT.search(line):
                self.faults[number + offset] = "the line is cut, or of an unknown form"
        if kind == "PDSCH:":
            self.found.append(_phy(place, record))
        elif kind == "PDCCH:" and (dci := re.search(r"rnti=0x([0-9a-f]+) ss_id=(\d+) format=1_0", record[0])):
            notes = {"fallback": True, "common": dci[2] in _COMMON_SEARCH_SPACES}
            self.found.append(Logged(*place, int(dci[1], 16), notes=notes))

    def _decisions(self, place: tuple[int, int, int], record: list[str]) -> None:
        """A scheduler's grants: on one line at info level, and on one each at debug level."""
        listed = 0
        for number, line in enumerate(record, place[0]):
            parts = _DECISION.split(line)
            for kind, text in zip(parts[1::2], parts[2::2], strict=True):
                listed += 1
                try:
                    self.found.append(_decision((number, *place[1:]), kind, text))
                except (KeyError, ValueError) as error:
                    self._fault(number, error)
        count = re.search(r"\((\d+) PDSCH", record[0])
        if count and listed < int(count[1]):
            raise InputError(f"it counts {count[1]} and lists {listed}")


def _records(lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    """Each message with the number of its first line. srsRAN's debug messages take several."""
    first = 1
    record: list[str] = []
    for number, coloured in enumerate(lines, 1):
        line = _COLOUR.sub("", coloured).rstrip()
        if _MARK.search(line) or _SRSRAN.search(line):
            if record:
                yield first, record
            first, record = number, []
        record.append(line)
    if record:
        yield first, record


def _values(text: str) -> dict[str, str]:
    """The first value of each key."""
    return dict(reversed(_FIELD.findall(text)))


def _numbers(text: str) -> tuple[int, ...]:
    """A set as srsRAN prints it: "[2, 14)", "[2..14)", "4 8" or "{2, [6, 8)}"."""
    items = re.findall(rf"{_SPAN}|\d{{1,4}}\b|[^\s,]", re.sub(r"^\{(.*)\}$", r"\1", text))
    bounds = [[int(number) for number in re.findall(r"\d+", item)] for item in items]
    numbers = tuple(n for ends in bounds for n in (range(*ends) if len(ends) == 2 else ends))
    if not numbers or not all(bounds):
        raise InputError(f"{text[:40]!r} is no range or list of numbers")
    return numbers


def _symbols(text: str) -> dict[str, int]:
    symbols = _numbers(text)
    return {"first_symbol": symbols[0], "n_symbols": len(symbols)}


def _mask(bits: int) -> tuple[int, ...]:
    return tuple(symbol for symbol in range(bits.bit_length()) if bits >> symbol & 1)


def _oai(number: int, match: re.Match[str]) -> Logged:
    sfn, slot, rnti, start, width, first, length, mask, layers = match.groups()
    fields = {"first_symbol": int(first), "n_symbols": int(length), "dmrs_symbols": _mask(int(mask, 16))}
    if not int(width):
        raise InputError("it has no RB")
    notes = {"vrb": tuple(range(int(start), int(start) + int(width)))}
    if layers:
        fields["layers"] = int(layers)
    return Logged(number, int(sfn), int(slot), int(rnti, 16), fields, notes)


def _phy(place: tuple[int, int, int], record: list[str]) -> Logged:
    text = "\n".join(record)
    values = _values(text)
    rnti = int(values["rnti"], 16)
    entry = Logged(*place, rnti, _symbols(values["symb"]), {"vrb": _numbers(values["prb"])})
    if values["mod"] not in BITS_PER_SYMBOL:
        raise InputError(f"{values['mod'][:40]!r} is no modulation")
    if len(set(re.findall(r"\bmod=(\w+)", record[0]))) == 1:  # Two codewords may differ.
        entry.notes["modulation"] = values["mod"]
    if "h_id" not in values:  # Only a user's own data has a HARQ process.
        entry.notes |= {"fallback": True, "common": True}
    if any("rnti=" in line for line in record[1:]):
        _add_details(entry, values, text)
    return entry


def _add_details(entry: Logged, values: Mapping[str, str], text: str) -> None:
    """The fields that the PHY adds at debug level."""
    precoding = _PRECODING.search(text)
    if not precoding:
        raise KeyError("precoding")
    mask, part = values["dmrs_mask"], _numbers(values["bwp"])
    entry.notes |= {"bwp": (part[0], len(part)), "sib1": values["ref_point"] == "PRB0"}
    entry.fields |= {
        "layers": precoding[2].count(";") + 1,
        "prg_rb": "wideband" if not precoding[3] else 2 if int(precoding[1]) % 4 else 4,
        "dmrs_type": int(values["dmrs_type"]),
        "dmrs_symbols": _mask(int(mask, 2)) if re.fullmatch("[01]{14}", mask) else _numbers(mask),
        "cdm_groups": int(values["ncgwd"]),
        "n_id": int(values["n_scidid"]),
        "n_scid": int(values["n_scid"] in ("true", "1")),
        "reserved": (),
    }
    # power_dmrs is the DM-RS's level, but power_data is the data's attenuation. Both have one decimal.
    boost = round(sum(float(values[key].removesuffix("dB")) for key in ("power_dmrs", "power_data")), 1)
    standard = (entry.fields["cdm_groups"], boost) in ((1, 0.0), (2, 3.0), (3, 4.8))
    entry.fields["dmrs_boost_db"] = None if standard else boost
    if reserved := re.search(r"\breserved=.*", text):
        patterns = _RESERVED.findall(reserved[0])
        if not reserved[0].endswith("]") or not patterns:
            raise KeyError("the end of reserved")
        entry.fields["reserved"] = tuple(
            Reserved(_numbers(symbols), _numbers(subcarriers), _numbers(rb))
            for symbols, rb, subcarriers in patterns
            if "none" not in (symbols, rb, subcarriers)
        )


def _decision(place: tuple[int, int, int], kind: str, text: str) -> Logged:
    values = _values(re.split(r", [A-Z][\w-]*: ", text)[0])
    if "tbs" not in values:
        raise KeyError("tbs")
    if not values["rb"].startswith("["):
        raise InputError("its RBs are a bitmap of groups, which only the PHY's line spells out")
    fields = _symbols(values["symb"]) if "symb" in values else {}
    notes: dict[str, Any] = {"vrb": _numbers(values["rb"])}
    if kind in ("DL", "UE PDSCH"):
        if "k1" not in values:
            raise KeyError("k1")
        rnti = int(values["c-rnti"], 16)
        notes |= {
            "harq": values["h_id"],
            "again": values.get("newtx") == "false" or values.get("nrtx", "0") != "0",
        }
        if "ri" in values:
            fields["layers"] = int(values["ri"])
        elif kind == "UE PDSCH":  # One antenna port needs no precoder, and ri is logged with that.
            fields["layers"] = 1
        elif not notes["again"]:
            raise KeyError("ri")
        if values.get("ss_id") in _COMMON_SEARCH_SPACES:
            notes |= {"fallback": True, "common": True}
    else:
        answered = values.get("ra-rnti") or values.get("msgb-rnti")
        rnti = int(answered, 16) if answered else SI_RNTI if kind.startswith("SI") else PAGING_RNTI
        notes |= {"fallback": True, "common": True, "sib1": kind.startswith("SIB1")}
    return Logged(*place, rnti, fields, notes)
