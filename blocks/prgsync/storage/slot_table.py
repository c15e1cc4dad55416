"""Each frame's slot and allocation as plain variables with one row for a frame. See docs/files.md."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.storage.config.notation import format_reserved, parse_reserved
from prgsync.storage.formats.documents import plain_value
from prgsync.storage.formats.stored import Contents

UNKNOWN = -1
_META_NUMBERS = ("slot_index", "first_sample", "rnti")
_NUMBERS = (
    *("first_rb", "n_rb", "first_symbol", "n_symbols", "layers", "scs_hz"),
    *("dmrs_type", "cdm_groups", "n_id", "n_scid", "reference_rb"),
)
_TEXTS = ("modulation", "reserved")
_MAX_WHOLE = 2**53  # MATLAB gets doubles, which hold every whole number up to here.


class Row(NamedTuple):
    """One frame's allocation, or None for a whole carrier, and the keys of its meta that are kept."""

    slot: int
    pdsch: Pdsch | None
    meta: dict[str, Any]

    @classmethod
    def of(cls, frame: Frame) -> "Row":
        """The row of a frame that has `pdsch`, or is a whole carrier."""
        meta: dict[str, Any] = {
            key: int(value)
            for key in _META_NUMBERS
            if isinstance(value := frame.meta.get(key), Integral) and abs(int(value)) <= _MAX_WHOLE
        }
        if isinstance(name := frame.meta.get("modulation"), str) and name.isascii() and name.isalnum():
            meta["modulation"] = name
        return cls(frame.pdsch.slot if frame.pdsch else int(frame.meta.get("slot") or 0), frame.pdsch, meta)


def columns(rows: Sequence[Row], span: range) -> dict[str, NDArray[Any]]:
    """The variables for these frames, whose subcarrier axis covers the common RBs `span`."""
    table: dict[str, Any] = {"slot": [row.slot for row in rows]}
    for key in (*_META_NUMBERS, "modulation"):
        if any(key in row.meta for row in rows):
            table[key] = [row.meta.get(key, "" if key in _TEXTS else UNKNOWN) for row in rows]
    if slots := [row.pdsch for row in rows if row.pdsch]:
        most = max(p.layers for p in slots)
        table |= {name: [getattr(p, name) for p in slots] for name in _NUMBERS}
        table |= {
            "rb": span,
            "rb_mask": [np.isin(span, p.rb) for p in slots],
            "dmrs_mask": [np.isin(range(SYMBOLS), p.dmrs_symbols) for p in slots],
            "ports": [p.layer_ports + (UNKNOWN,) * (most - p.layers) for p in slots],
            "prg_rb": [0 if p.prg_rb == "wideband" else p.prg_rb for p in slots],
            "dmrs_boost_db": [math.nan if p.dmrs_boost_db is None else p.dmrs_boost_db for p in slots],
        }
        if any(p.reserved for p in slots):
            table["reserved"] = [format_reserved(p.reserved) for p in slots]
    return {name: np.array(values) for name, values in table.items()}


class SlotTable:
    """Reads back the variables `names` of a file with `count` frames.

    Attributes:
        span: the common RBs along the subcarrier axis; empty for whole carriers.
    """

    def __init__(self, contents: Contents, names: Collection[str], count: int) -> None:
        self._columns: dict[str, NDArray[Any]] = {}
        for name in names:
            if name not in (contents.texts if name in _TEXTS else contents.arrays):
                raise InputError(f"its variable {name!r}, which describes the frames, is missing")
            values = np.array(contents.texts[name]()) if name in _TEXTS else contents.arrays[name].whole()
            if name != "rb" and not (values.size == count or values.shape[:1] == (count,)):
                raise InputError(f"its variable {name!r} does not have a row for each of {count} frames")
            self._columns[name] = values.reshape(1 if name == "rb" else count, -1)
        blocks = self._columns.pop("rb", np.zeros((1, 0)))[0]
        self.span = range(int(blocks[0]), int(blocks[0]) + len(blocks)) if len(blocks) else range(0)

    def row(self, index: int) -> Row:
        """What the variables say of one frame."""
        cells = {name: values[index].tolist() for name, values in self._columns.items()}
        one = {name: row[0].strip() if name in _TEXTS else plain_value(row[0]) for name, row in cells.items()}
        meta = {
            key: one[key] for key in (*_META_NUMBERS, "modulation") if one.get(key, "") not in ("", UNKNOWN)
        }
        if not self.span:
            return Row(one["slot"], None, meta)
        own = range(one["first_rb"], one["first_rb"] + one["n_rb"])
        if own[0] not in self.span or own[-1] not in self.span:
            raise InputError(f"the RBs of frame {index} are not among those of its variable 'rb'")
        pdsch = Pdsch(
            **{name: one[name] for name in ("slot", *_NUMBERS)},
            prg_rb=one["prg_rb"] or "wideband",
            dmrs_symbols=tuple(np.flatnonzero(cells["dmrs_mask"])),
            skip_rb=tuple(rb for rb in own if not cells["rb_mask"][rb - self.span[0]]),
            ports=tuple(plain_value(port) for port in cells["ports"] if port != UNKNOWN),
            dmrs_boost_db=None if math.isnan(one["dmrs_boost_db"]) else one["dmrs_boost_db"],
            reserved=parse_reserved(one.get("reserved", "")),
        )
        return Row(pdsch.slot, Pdsch(**pdsch.stated()), meta)
