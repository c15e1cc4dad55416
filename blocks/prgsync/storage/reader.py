"""Frames from an array file, by what the user states, what prgsync noted there, or MATLAB's structs."""

import dataclasses
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from prgsync.errors import InputError, whole_number, whole_pair
from prgsync.frame import AXES, Frame
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS, slots_per_frame
from prgsync.nr.pdsch import Pdsch
from prgsync.storage import variables
from prgsync.storage.config.matlab_structs import MatlabConfig, stored_config
from prgsync.storage.formats.axes import SIDE_GRIDS, Layout, allocated_part, parse_axes, slot_cells
from prgsync.storage.formats.detect import read_antennas
from prgsync.storage.formats.stored import Contents, Stored
from prgsync.storage.note import Note
from prgsync.storage.side_arrays import SideArrays, StoredMaps, pilot_mask
from prgsync.storage.slot_table import SlotTable
from prgsync.wire import limits

_GAP_WARNINGS = 10

log = logging.getLogger("prgsync")


class ArrayReader:
    """The frames in any file but a recording. The arguments are those of `FileSource`.

    Construction reads the headers and checks every limit; samples are read as frames are taken.

    Attributes:
        array: the variable that holds the samples.
        layout: how it divides into frames.
        contents: all that the file holds.
        radio: a waveform's `sample_rate_hz` and `carrier_hz`, where the file states them.
        matlab: what the file's MATLAB structs say. Their pdsch is not read if one is given.
    """

    def __init__(
        self,
        path: Path,
        stack: ExitStack,
        *,
        prg: tuple[int, int] | None = None,
        pdsch: Pdsch | None = None,
        offset: int | None = None,
        kind: str = "auto",
        variable: str = "",
        axes: str = "",
        shape: tuple[int, ...] | None = None,
        pilots: str = "",
        sample_type: str = "auto",
        antennas: int = 1,
        more_paths: Sequence[str | Path] = (),
        **carrier: Any,
    ) -> None:
        paths = [path, *(Path(other).expanduser() for other in more_paths)]
        self._path, self.contents = path, read_antennas(paths, stack, sample_type, antennas)
        self._note = note = _own_note(self.contents, variable)
        given = {key: value for key, value in carrier.items() if value is not None}
        is_told = pdsch or kind == "waveform" or "sample" in axes.lower() or "prg" in self.contents.arrays
        needed = 0 if is_told else 2 if kind != "carrier" else int("scs_hz" not in given)
        self.matlab = None if note.kind or prg else _structs(self.contents, pdsch is not None, needed)
        if note.pdsch or "n_rb" in note.table:
            check_agreement(note, prg, pdsch)
            prg, pdsch = None, note.pdsch
        elif prg is None and pdsch is None:
            prg = note.prg or self._stored_prg()
            pdsch = self.matlab.pdsch if self.matlab and not prg else None
        self._pdsch, self.radio = pdsch, self.contents.radio or note.radio
        self._place(given)
        shape = shape or (note.shape if self.contents.radio is not None else None)
        guessed, kind = kind == "auto" and not axes, self._kind(kind, axes, shape, prg)
        self._fields: dict[str, Any] = {"prg": prg, "stride": whole_pair("stride", note.stride)}
        self._fields["offset"] = note.offset if offset is None else offset
        names = parse_axes(axes or ",".join(note.axes or ()), kind) if axes or note.axes else None
        self.array, self.layout = self._choose(variable or note.variable, kind, names, shape, pilots, guessed)
        self._fields["kind"] = kind = self.layout.kind
        self._table = SlotTable(self.contents, note.table, len(self.layout)) if note.table else None
        self._span = self._stored_span()
        self._check_limits(prg)
        if names is None and kind == "observed":
            variables.question_axes(path, self.layout, prg)
        if pilots or kind == "observed":
            self._fields["pilots"] = pilot_mask(self.contents, self.layout, pilots, stack)
        cells = (SYMBOLS, RB_SUBCARRIERS * len(self._span)) if self._span else None
        grids = ("truth", "received")[: 0 if kind == "carrier" else 1 + note.received]
        self._side = SideArrays(self.contents, self.array, self.layout, self._fields["stride"], cells, grids)
        self._maps = StoredMaps(self.contents, note.maps, self.layout, self._span)

    def __len__(self) -> int:
        return sum(1 for _ in self._runs()) if self._gapped else len(self.layout)

    def __str__(self) -> str:
        taken = self._side.names + ["pilots"] * (self._fields.get("pilots") is not None)
        taken += ["MATLAB's structs"] * (self.matlab is not None)
        return f"{self.array} as {','.join(self.layout.axes)}" + f", with {' and '.join(taken)}" * bool(taken)

    def __iter__(self) -> Iterator[Frame]:
        if self._gapped:
            yield from self._gapped_waveform()
            return
        for index in range(len(self.layout)):
            fields = self._fields | self._side.fields(index) | self._slot_fields(index)
            fields["samples"] = self.layout.read(self.array, index, self.contents.full_scale)
            if pdsch := fields.get("pdsch"):
                self._cut(fields, pdsch)
            yield self._maps.added_to(Frame(seq=index, **fields))

    def _place(self, given: dict[str, Any]) -> None:
        """Settle the carrier and the first slot. Our note holds, and what is given beats the structs."""
        stated = dict(vars(self.matlab.carrier)) if self.matlab else {}
        stated.pop("n_slot", None)
        if self._pdsch:
            stated |= {name: getattr(self._pdsch, name) for name in ("scs_hz", "slot", "n_id")}
        self._carrier = stated | given | self._note.carrier
        if self._pdsch and not self._note.pdsch:
            self._pdsch = self._pdsch.replace(scs_hz=self._carrier["scs_hz"], slot=self._carrier["slot"])

    def _kind(self, kind: str, axes: str, shape: tuple[int, ...] | None, prg: tuple[int, int] | None) -> str:
        contents, is_flat = self.contents, self.contents.radio is not None and not shape
        if kind == "auto":
            grid = "slot" if self._pdsch else "carrier" if self._carrier and not prg else "observed"
            kind = self._note.kind or (
                "waveform" if "sample" in axes.lower() or (is_flat and not prg) else grid
            )
        is_known = self._pdsch or "n_rb" in self._note.table or kind in ("waveform", "carrier")
        if not is_known and (prg is None or kind in ("slot", "layers", "equalized")):
            raise InputError(
                f"it holds {contents}, but not their layout; give --prg SYMBOLS SUBCARRIERS for a channel "
                "grid, or a PDSCH configuration (--pdsch FILE, or --n-rb and --layers) for received slots"
            )
        if kind != "waveform" and is_flat:
            raise InputError(f"it stores no shape for {contents}; give --shape, such as 14 576 4")
        return kind

    def _choose(
        self,
        variable: str | None,
        kind: str,
        axes: tuple[str, ...] | None,
        shape: tuple[int, ...] | None,
        pilots: str,
        guessed: bool,
    ) -> tuple[Stored, Layout]:
        arrays = partial(variables.candidates, self.contents, variable, pilots)
        width = RB_SUBCARRIERS * self._carrier["carrier_rb"] if "carrier_rb" in self._carrier else None
        cells = slot_cells(self._pdsch, self._fields["stride"])
        if "n_rb" in self._note.table:
            cells = -(-SYMBOLS // self._fields["stride"][0]), None
        fit: variables.Fit = partial(Layout.of, kind=kind, axes=axes, cells=cells)
        if kind == "carrier" or (kind == "slot" and width and not self._note.kind):
            widths = [self._pdsch.subcarriers, width] if self._pdsch and kind == "slot" else [width]
            fit = partial(variables.grid_layout, kind=kind, axes=axes, widths=widths)
        tries = [(arrays(kind == "waveform" or bool(shape)), fit)]
        if guessed and width and kind in ("slot", "carrier"):
            tries.append((arrays(True), variables.waveform_layout))
        return variables.choose(self.contents, tries, shape)

    def _stored_span(self) -> range:
        """The common RBs along the subcarrier axis, where frames have an allocation."""
        pdsch = self._pdsch
        if self._table:
            return self._table.span
        if pdsch is None or self.layout.kind in ("waveform", "carrier"):
            return range(0)
        if self.layout.kind != "slot" or self.layout.length("subcarrier") == pdsch.subcarriers:
            return range(pdsch.first_rb, pdsch.first_rb + pdsch.n_rb)
        first = self._carrier.get("carrier_first_rb", 0)
        span = range(first, first + self._carrier["carrier_rb"])
        if pdsch.first_rb < first or pdsch.first_rb + pdsch.n_rb > span.stop:
            raise InputError(
                f"the allocation, RB {pdsch.first_rb} to {pdsch.first_rb + pdsch.n_rb - 1}, leaves the "
                f"carrier, RB {first} to {span[-1]}"
            )
        return span

    def _slot_fields(self, index: int) -> dict[str, Any]:
        """The `pdsch` and `meta` of one frame."""
        row, slots = self._table and self._table.row(index), self._note.slots
        if self.layout.kind == "waveform":
            placed = {key: value for key, value in self._carrier.items() if self.matlab and key != "slot"}
            return {"meta": self.radio | placed}
        if self.layout.kind == "carrier":
            meta = {"scs_hz": Pdsch.scs_hz, "slot": 0, "carrier_first_rb": 0} | self._carrier
            meta.pop("carrier_rb", None)
            count = slots_per_frame(meta["scs_hz"])
            if slots:
                return {"meta": meta | {"slot": slots[index]} | (row.meta if row else {})}
            index += whole_number("slot", meta["slot"], 0, count - 1)
            return {"meta": meta | {"slot": index % count, "slot_index": index}}
        if row:
            return {"pdsch": row.pdsch, "meta": row.meta}
        if self._pdsch is None:
            return {}
        said = {key: getattr(self.matlab, key, None) for key in ("modulation", "rnti")}
        return {
            "pdsch": self._pdsch.replace(slot=slots[index]) if slots else self._pdsch.advance(index),
            "meta": {key: value for key, value in said.items() if value is not None},
        }

    def _cut(self, fields: dict[str, Any], pdsch: Pdsch) -> None:
        """Keep the allocation's part of arrays that are a whole carrier wide, or were padded."""
        is_padded = bool(self._note.table) and not self._note.pdsch
        if is_padded or len(self._span) != pdsch.n_rb:
            for name, kind in {"samples": self.layout.kind, **SIDE_GRIDS}.items():
                if name in fields:
                    stride = fields["stride"][1] if name == "samples" else 1
                    part = allocated_part(kind, pdsch, self._span[0], stride)
                    fields[name] = fields[name][part if is_padded else part[:2]].copy()

    @property
    def _gapped(self) -> bool:
        return bool(self.contents.jumps) and self.layout.along == "sample"

    def _runs(self) -> Iterator[tuple[int, int, int]]:
        """Each waveform frame's start and end in the file, and what to add for its place in the stream."""
        length, step = self.layout.length("sample"), self.layout.step
        borders = [(0, 0), *(jump for jump in self.contents.jumps if jump[0] < length), (length, 0)]
        for (begin, position), (end, _) in pairwise(borders):
            for start in range(begin, end, step):
                yield start, min(start + step, end), position - begin

    def _gapped_waveform(self) -> Iterator[Frame]:
        before = gaps = 0
        for seq, (start, stop, shift) in enumerate(self._runs()):
            if shift != before and (gaps := gaps + 1) <= _GAP_WARNINGS:
                what = "a gap of %d lost samples" if shift > before else "a gap that repeats %d samples"
                more = f"; it has {len(self.contents.jumps)} gaps in all" * (gaps == _GAP_WARNINGS)
                log.warning(
                    f"%s declares {what} at sample %d%s", self._path, abs(shift - before), start, more
                )
            before, samples = shift, self.layout.read_run(self.array, start, stop, self.contents.full_scale)
            yield Frame(samples, kind="waveform", seq=seq, meta={**self.radio, "first_sample": start + shift})

    def _check_limits(self, prg: tuple[int, int] | None) -> None:
        kind, shape = self.layout.kind, self.layout.frame_shape
        try:
            limits.check_shape("a frame", shape, AXES[kind])
            if kind == "slot":
                for pdsch in self._allocations():
                    limits.check_work((SYMBOLS, pdsch.subcarriers, shape[2], pdsch.layers), pdsch.prg)
            elif kind == "observed" and prg:
                limits.check_work(shape, whole_pair("prg", prg))
        except InputError as error:
            raise InputError(
                f"{self.array}, read as {','.join(self.layout.axes)} (see --axes): {error}"
            ) from None

    def _allocations(self) -> Iterator[Pdsch]:
        count = 1 if self._pdsch else len(self.layout)
        return (self._slot_fields(index)["pdsch"] for index in range(count))

    def _stored_prg(self) -> tuple[int, int] | None:
        array = self.contents.arrays.get("prg")
        if array is None or array.size != 2 or array.is_complex:
            return None
        return whole_pair(
            "prg", [int(n) if float(n).is_integer() else n for n in array.whole().ravel().tolist()]
        )


def check_agreement(stored: Frame | Note, prg: tuple[int, int] | None, pdsch: Pdsch | None) -> None:
    """Refuse options that contradict a stored layout. Stored slot numbers always hold."""
    if prg and prg != stored.prg:
        raise InputError(f"it was recorded with prg {stored.prg}, not {prg}; leave that option out")
    if (
        pdsch
        and stored.kind != "waveform"
        and (not stored.pdsch or stored.pdsch.replace(slot=0) != pdsch.replace(slot=0))
    ):
        recorded = stored.pdsch or ("of each frame" if getattr(stored, "table", ()) else None)
        raise InputError(f"it was recorded with pdsch {recorded}, not {pdsch}; leave that option out")


def _own_note(contents: Contents, variable: str) -> Note:
    """The file's note, unless it is about another array than the one there now, or the one asked for."""
    note = Note.loads(contents.note) if contents.note else Note()
    array = contents.arrays.get("samples" if contents.radio is not None else note.variable or "")
    if array is None or variable not in ("", array.name) or array.size != math.prod(note.shape or [0]):
        return Note()
    if contents.radio is None and [n for n in array.shape if n > 1] != [n for n in note.shape or () if n > 1]:
        return Note()
    return dataclasses.replace(note, variable=array.name)


def _structs(contents: Contents, has_pdsch: bool, needed: int) -> MatlabConfig | None:
    """As many of MATLAB's two structs as can be used. Fewer than are `needed` is an error."""
    for count in (2, 1)[has_pdsch:]:
        try:
            return stored_config(contents, with_pdsch=count == 2)
        except InputError as error:
            if count <= needed:
                raise
            log.info("passing over a struct: %s", error)
    return None
