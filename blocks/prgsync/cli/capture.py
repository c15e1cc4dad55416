"""The input of `prgsync estimate`, from its flags and files to frames that a `Synchronizer` takes."""

import argparse
import logging
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from prgsync.cli.options import block_values, flag_of, pdsch_value
from prgsync.errors import InputError, ranges
from prgsync.files import FileSource
from prgsync.finder import PdschFinder
from prgsync.frame import Frame
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.schedule import Schedule
from prgsync.ofdm import CarrierDemodulator, OfdmDemodulator
from prgsync.receiver.dmrs.dmrs_power import measured_boost_db
from prgsync.runtime.block import Block, as_frames
from prgsync.runtime.pdsch_params import PDSCH_PARAMS
from prgsync.selector import PdschSelector
from prgsync.storage.config.schedule_files import read_schedule
from prgsync.storage.config.settings import Settings, read_settings, stored_settings
from prgsync.storage.formats.headerless import ENDINGS
from prgsync.storage.reader import ArrayReader

SCHEDULE_FLAGS = ("sfn", "bwp_first_rb", "bwp_rb", "vrb_bundle")
_CELL = ("n_id", "scs_hz", "slot")
_WIDTH = ("carrier_rb", "carrier_first_rb")
_FINDER_FLAGS = ("reference_rb", "prg_rb")
_LAYOUT_FLAGS = ("prg", "shape", "variable", "pilots", "offset", "sample_type")
_MISFITS = ("slots fitting no radio frame", "grants outside the carrier")
_USUAL_ANTENNAS = (1, 2, 4, 8)

log = logging.getLogger("prgsync")


class Capture:
    """The input files, and how to get allocations out of them: as stated, found, or from a schedule.

    Attributes:
        reader: once open, that of an array file.
        left_out: counts of what gave no frame, by its description.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._name = args, args.input[0]
        self._fields = self._given(PDSCH_PARAMS)
        self._radio = block_values(OfdmDemodulator, args, skip=("pdsch",))
        self._whole = bool(args.find or args.schedule)
        self._check_flags()
        self._settings = self._read_settings()
        self._has_begun = False
        self.reader: ArrayReader | None = None
        self.left_out: Counter[str] = Counter()

    @property
    def reads(self) -> list[str | Path]:
        """The files that must not be written."""
        return [*self._source().reads, *filter(None, (self._args.pdsch, self._args.schedule))]

    @contextmanager
    def open(self) -> Iterator[Iterator[Frame]]:
        """The frames, at least one. Unless it is given, the count of interleaved antennas is tried out."""
        args = self._args
        headerless = args.sample_type != "auto" or Path(self._name).suffix.lower() in ENDINGS
        guess = headerless and args.antennas is None and len(args.input) == 1
        counts = _USUAL_ANTENNAS if guess else (1 if args.antennas is None else args.antennas,)
        failure: tuple[list[logging.LogRecord], str] | None = None
        for antennas in counts:
            with ExitStack() as stack:
                with _held_messages() as messages:
                    frames = self._frames(stack, antennas)
                    first = next(frames, None)
                # With the right count, a schedule may still fail to fit.
                if first is None and not any(self.left_out[what] for what in _MISFITS):
                    failure = failure or (messages, self._nothing(counts if headerless else ()))
                    continue
                _show(messages)
                if failure:
                    log.info("taking %d interleaved antennas, since fewer show no PDSCH", antennas)
                if first is None:
                    raise InputError(f"{self._name}: no allocation of the schedule shows in it")
                self._has_begun = True
                yield chain([first], frames)
                return
        assert failure is not None
        _show(failure[0])
        raise InputError(f"{self._name}: {failure[1]}")

    def _given(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: getattr(self._args, name) for name in names if name in self._args}

    def _check_flags(self) -> None:
        args = self._args
        if not args.schedule and (stray := list(self._given(SCHEDULE_FLAGS))):
            raise InputError(f"{flag_of(stray[0])} goes with --schedule")
        if self._whole and "prg" in args:
            raise InputError("--prg is for channel grids, which hold no allocations to find or select")
        found = [name for name in self._fields if name not in (*_CELL, *_FINDER_FLAGS, "dmrs_boost_db")]
        if args.find and found:
            raise InputError(f"--find reads the allocation from the signal; leave out {flag_of(found[0])}")

    def _read_settings(self) -> Settings | None:
        if self._args.pdsch:
            return read_settings(self._args.pdsch, **self._fields)
        if self._whole:
            return None
        is_stated = "prg" in self._args or self._fields.keys() >= {"n_rb", "layers"}
        if not is_stated and (stored := stored_settings(self._name, **self._fields)):
            return stored
        if self._fields and self._fields.keys() <= set(_CELL):
            raise InputError("give --find, --schedule FILE, or a PDSCH with both --n-rb and --layers")
        pdsch = pdsch_value(self._args)
        return Settings(pdsch) if pdsch else None

    def _cell(self) -> dict[str, Any]:
        """What flags and settings say of the carrier and the first slot."""
        pdsch, matlab = self._settings or (None, None)
        cell = {name: getattr(matlab.carrier, name) for name in _WIDTH} if matlab else {}
        if pdsch:
            cell |= {name: getattr(pdsch, name) for name in _CELL}
        return cell | self._given((*_CELL, *_WIDTH))

    def _source(self, antennas: int = 1, kind: str = "auto") -> FileSource:
        return FileSource(
            self._name,
            more_paths=self._args.input[1:],
            pdsch=self._settings.pdsch if self._settings and not self._whole else None,
            axes=self._args.axes,
            kind="waveform" if self._radio.keys() - set(_WIDTH) else kind,
            antennas=antennas,
            **self._given(_LAYOUT_FLAGS),
            **{name: value for name, value in self._cell().items() if name != "n_id"},
        )

    def _read(self, stack: ExitStack, antennas: int) -> Iterator[Frame]:
        """The stored frames. Where whole carriers are wanted, any grid is taken for one."""
        try:
            frames, self.reader = stack.enter_context(self._source(antennas).open())
            if not self._whole or not self.reader or self.reader.layout.kind in ("waveform", "carrier"):
                return frames
        except InputError:
            if not self._whole:
                raise
        frames, self.reader = stack.enter_context(self._source(antennas, "carrier").open())
        return frames

    def _frames(self, stack: ExitStack, antennas: int) -> Iterator[Frame]:
        self.left_out.clear()
        self._no_timing = ""
        frames = self._read(stack, antennas)
        if self.reader is not None:
            log.info("reading %s", self.reader)
        if (first := next(frames, None)) is None:
            return frames
        frames = chain([first], frames)
        if self._whole:
            return self._allocations(frames, first)
        if first.kind == "carrier":
            raise InputError(f"{self._name}: it holds whole carriers; give --find or --schedule FILE")
        if first.kind == "waveform":
            frames = self._stated_slots(frames, first)
        return self._as_matlab_sent(frames) if self._settings and self._settings.matlab else frames

    def _radio_of(self, first: Frame) -> dict[str, Any]:
        """A demodulator's parameters: the flags, and failing those what the files state."""
        stored = {name: first.meta[name] for name in _WIDTH if name in first.meta}
        stated = {name: value for name, value in self._cell().items() if name in _WIDTH}
        radio = stored | stated | self._radio
        if "carrier_hz" not in radio and first.meta.get("carrier_hz"):
            radio["carrier_hz"] = first.meta["carrier_hz"]
            log.info(
                "undoing the phase compensation for %g Hz; --carrier-hz 0 turns that off", radio["carrier_hz"]
            )
        return radio

    def _stated_slots(self, frames: Iterator[Frame], first: Frame) -> Iterator[Frame]:
        if self._settings is None:
            raise InputError(
                "time samples need --find, --schedule FILE or a PDSCH configuration (--pdsch FILE, or --n-rb "
                "and --layers); if the file holds a channel grid, give --prg and --shape"
            )
        before = None
        for frame in self._demodulated(
            OfdmDemodulator(self._settings.pdsch, **self._radio_of(first)), frames
        ):
            index = frame.meta.get("slot_index")
            if before is not None and index > before + 1:
                self.left_out["slots without an allocation"] += index - before - 1
            before = index
            yield frame

    def _as_matlab_sent(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """The slots with the structs' modulation and the boost that the first of them shows."""
        assert self._settings is not None
        said = {name: getattr(self._settings.matlab, name) for name in ("modulation", "rnti")}
        meta = {name: value for name, value in said.items() if value is not None}
        boost = self._settings.pdsch.dmrs_boost_db
        is_known = boost is not None or "dmrs_boost_db" in self._fields
        for frame in frames:
            assert frame.pdsch is not None
            if not is_known:
                boost, is_known = measured_boost_db(frame.samples, frame.pdsch), True
                shown = "fits the standard's" if boost is None else f"shows {boost:g} dB"
                log.info(
                    "MATLAB's structs state no DM-RS boost; the first slot %s (see --dmrs-boost-db)", shown
                )
            yield frame.replace(pdsch=frame.pdsch.replace(dmrs_boost_db=boost), meta={**frame.meta, **meta})

    def _allocations(self, frames: Iterator[Frame], first: Frame) -> Iterator[Frame]:
        if first.kind not in ("waveform", "carrier"):
            raise InputError(
                f"{self._name}: --find and --schedule need time samples or whole carriers, but it holds "
                f"frames of kind {first.kind}"
            )
        cell = {name: first.meta[name] for name in ("n_id", "scs_hz") if name in first.meta} | self._cell()
        if first.kind == "waveform":
            cell |= self._radio_of(first)
            if "slot" not in self._args and "start_sample" not in cell:
                cell.pop("slot", None)
            if "carrier_rb" not in cell:
                raise InputError("give the carrier's width with --carrier-rb")
        else:
            cell["carrier_rb"] = first.samples.shape[1] // RB_SUBCARRIERS
            cell["carrier_first_rb"] = first.meta.get("carrier_first_rb", 0)
        schedule = self._read_schedule(cell) if self._args.schedule else None
        if schedule:
            usual = Counter(grant.pdsch.n_id for grant in schedule.grants).most_common(1)[0][0]
            cell = {"n_id": usual, "scs_hz": schedule.grants[0].pdsch.scs_hz} | cell
        elif "n_id" not in cell:
            raise InputError("--find needs the cell's identity: give --n-id")
        if first.kind == "waveform":
            frames = self._demodulated(CarrierDemodulator(**cell), frames)
        return self._selected(frames, schedule) if schedule else self._found(frames, cell["n_id"])

    def _read_schedule(self, cell: dict[str, Any]) -> Schedule:
        start = cell.get("carrier_first_rb", 0)
        part = {"bwp_first_rb": start} | self._given(("bwp_first_rb", "bwp_rb", "vrb_bundle"))
        part.setdefault("bwp_rb", start + cell["carrier_rb"] - part["bwp_first_rb"])
        defaults = self._settings.pdsch.stated() if self._settings else self._fields
        known = {name: cell[name] for name in ("n_id", "scs_hz") if name in cell}
        return read_schedule(self._args.schedule, **part, **defaults | known)

    def _found(self, carriers: Iterator[Frame], n_id: int) -> Iterator[Frame]:
        finder = PdschFinder(n_id, **self._given(_FINDER_FLAGS))
        boost = self._given(["dmrs_boost_db"])
        for carrier in carriers:
            frames = finder.work(carrier)
            self.left_out["slots without an allocation"] += not frames
            for frame in frames:
                assert frame.pdsch is not None
                yield frame.replace(pdsch=frame.pdsch.replace(**boost)) if boost else frame

    def _selected(self, carriers: Iterator[Frame], schedule: Schedule) -> Iterator[Frame]:
        selector = PdschSelector(schedule, name=self._args.schedule, **self._given(["sfn"]))
        for frame in _through(selector, carriers):
            if not frame.seq and "sfn" not in self._args and not schedule.period:
                log.info("the capture meets the schedule in SFN %d", selector.first_sfn)
            yield frame
        self.left_out += selector.left_out

    def _demodulated(self, demodulator: Block, frames: Iterator[Frame]) -> Iterator[Frame]:
        """A demodulator that has found no slot says so at the end, which is kept for `_nothing`."""
        for frame in frames:
            yield from as_frames(demodulator.work(frame))
        try:
            yield from demodulator.flush()
        except InputError as error:
            if self._has_begun:
                raise
            self._no_timing = str(error)

    def _nothing(self, antennas: tuple[int, ...]) -> str:
        """Why the input may have given no frame. `antennas` are the counts tried in a headerless file."""
        cause = "it holds no whole frame or slot of this configuration"
        if self._whole:
            is_grid = self.reader is not None and self.reader.layout.kind == "carrier"
            others = "--slot" if is_grid else "--sample-rate-hz, --carrier-rb"
            cause = f"no PDSCH shows in it: check --n-id, --scs-hz, {others} and --carrier-first-rb"
        tried = f". It has no header, so also check --sample-type and --antennas (tried {ranges(antennas)})"
        return (self._no_timing or cause) + tried * bool(antennas)


def _through(block: Block, frames: Iterator[Frame]) -> Iterator[Frame]:
    for frame in frames:
        yield from as_frames(block.work(frame))
    yield from block.flush()


def _show(messages: list[logging.LogRecord]) -> None:
    for message in messages:
        log.handle(message)


@contextmanager
def _held_messages() -> Iterator[list[logging.LogRecord]]:
    """Gather what would be logged or warned, for an attempt that may come to nothing."""
    messages: list[logging.LogRecord] = []
    hold: Any = messages.append  # A filter that returns None lets nothing pass.
    log.addFilter(hold)
    try:
        with warnings.catch_warnings():
            yield messages
    except BaseException:
        log.removeFilter(hold)
        _show(messages)
        raise
    finally:
        log.removeFilter(hold)
