"""Whole allocations from the fields that a gNB logs.

The lines of one PDSCH are joined. What none of them gives is taken from the caller, or else from the
default configuration of the stack.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from prgsync.errors import InputError
from prgsync.nr.allocation import type1_rb
from prgsync.nr.dmrs import dmrs_positions
from prgsync.nr.numerology import MAX_RB, RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch, rb_fields
from prgsync.nr.schedule import SFN_PERIOD
from prgsync.storage.config.numbered_grants import radio_frames

SI_RNTI, PAGING_RNTI = 0xFFFF, 0xFFFE
# A scheduler logs a few slots ahead of its PHY. An SFN that falls further back has wrapped.
_DISORDER_FRAMES = 8
# srsRAN's default CORESET takes two symbols up to this bandwidth, and one above it.
_LONG_CORESET_HZ = 50e6


@dataclass
class Logged:
    """What the log says of one PDSCH.

    Attributes:
        fields: those of `Pdsch` that it gives.
        notes: vrb, bwp, modulation and harq; whether it is `sib1`, lies in a `common` search space,
            was signalled by the `fallback` DCI 1_0, or is a retransmission (`again`).
    """

    line: int
    sfn: int
    slot: int
    rnti: int
    fields: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


def join_lines(found: list[Logged], slots: int) -> list[tuple[int, Logged]]:
    """One entry for each PDSCH in the order of time, with its slot counted from SFN 0."""
    for entry in found:
        if entry.slot >= slots or entry.sfn >= SFN_PERIOD:
            raise InputError(
                f"line {entry.line} has slot {entry.sfn}.{entry.slot}, but {SFN_PERIOD} radio frames of "
                f"{slots} slots are expected; check scs_hz"
            )
    entries: dict[tuple[int, int, int], Logged] = {}
    frames = radio_frames((entry.sfn for entry in found), _DISORDER_FRAMES)
    for frame, entry in zip(frames, found, strict=True):
        # A user has one PDSCH in a slot, but system information may have several.
        which = entry.notes.get("vrb", (-1,))[0] if entry.rnti == SI_RNTI else 0
        known = entries.setdefault((frame * slots + entry.slot, entry.rnti, which), entry)
        if known is not entry:
            less, more = (known, entry) if len(entry.fields) >= len(known.fields) else (entry, known)
            more.fields, more.notes = less.fields | more.fields, less.notes | more.notes
            entries[frame * slots + entry.slot, entry.rnti, which] = more
    joined = [(key[0], entry) for key, entry in entries.items() if "vrb" in entry.notes]
    return sorted(joined, key=lambda pair: (pair[0], pair[1].notes["vrb"][0]))


@dataclass
class Cell:
    """Completes the logged fields, PDSCH by PDSCH in the order of time.

    Attributes:
        stated: the caller's fields of `Pdsch`.
        bwp: the first RB and the width of the bandwidth part, where the log has none.
        vrb_bundle: the interleaver's bundle size, if the cell has one.
        widest_rb: how many RBs the log shows the cell to have.
        guesses: the defaults taken that cells often differ from.
    """

    stated: Mapping[str, Any]
    bwp: tuple[int, int | None]
    vrb_bundle: int | None
    widest_rb: int
    guesses: set[str] = field(default_factory=set)
    _ranks: dict[Any, int] = field(default_factory=dict)

    def pdsch(self, entry: Logged) -> Pdsch:
        """The allocation of the next PDSCH."""
        # Both stacks give an allocation one precoder. A smaller PRG is always a safe thing to state.
        fields = {"prg_rb": "wideband", **self.stated, **self._rank(entry)}
        if entry.notes.get("fallback"):
            for name in ("ports", "dmrs_type", "dmrs_symbols", "dmrs_boost_db", "n_scid"):
                fields.pop(name, None)
            fields |= {"layers": 1, "cdm_groups": 2}
        fields |= entry.fields | self._blocks(entry)
        fields["prg_rb"] = self.stated.get("prg_rb", fields["prg_rb"])
        if "layers" not in fields:
            self.guesses.add("every rank; taking 1 layer. Give layers, or add the scheduler's lines")
        width_hz = self.widest_rb * RB_SUBCARRIERS * fields.get("scs_hz", Pdsch.scs_hz)
        control_symbols = 1 if width_hz > _LONG_CORESET_HZ else 2
        if "first_symbol" not in fields:
            self.guesses.add(
                f"the symbols; taking {control_symbols} to 13, which is wrong in a TDD cell's mixed "
                "slot. Add the PHY's lines"
            )
        first = fields.setdefault("first_symbol", control_symbols)
        fields.setdefault("cdm_groups", 1 if fields.setdefault("layers", 1) <= 2 else 2)
        end = first + (fields.get("n_symbols") or SYMBOLS - first)
        if "dmrs_symbols" not in entry.fields and max(fields.get("dmrs_symbols", (SYMBOLS,))) >= end:
            fields["dmrs_symbols"] = dmrs_positions(2, first=max(2, first), duration=end)
        return Pdsch(**fields)

    def _rank(self, entry: Logged) -> dict[str, int]:
        """A retransmission keeps the rank of its HARQ process, or failing that the user's latest."""
        keys = entry.rnti, (entry.rnti, entry.notes.get("harq"))
        if "layers" in entry.fields:
            self._ranks |= dict.fromkeys(keys, entry.fields["layers"])
        known = [self._ranks[key] for key in keys if key in self._ranks]
        return {"layers": known[-1]} if known else {}

    def _blocks(self, entry: Logged) -> dict[str, Any]:
        """The fields that place the virtual RBs, and the DM-RS's reference point."""
        common = entry.notes.get("common", False)
        first, width = entry.notes.get("bwp", self.bwp)
        if common and "bwp" not in entry.notes:
            if "reference_rb" not in self.stated:
                self.guesses.add(
                    f"where CORESET 0 begins, from which broadcasts count; taking RB {first}. "
                    "Give reference_rb"
                )
            first, width = self.stated.get("reference_rb", first), None
        bundle = None if common or entry.notes.get("fallback") else self.vrb_bundle
        if bundle and not width:
            raise InputError("vrb_bundle needs bwp_rb")
        rb = type1_rb(entry.notes["vrb"], bwp_rb=width or MAX_RB, bwp_first_rb=first, bundle_rb=bundle)
        sib1 = entry.notes.get("sib1", entry.rnti == SI_RNTI)
        return rb_fields(rb) | {"reference_rb": first if sib1 else 0}
