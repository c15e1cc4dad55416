"""Simulated sources: NR slots, and the paper's Gaussian field."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from prgsync.checks import MAX_LAYERS
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import BITS_PER_SYMBOL
from prgsync.nr.schedule import Grant, Schedule
from prgsync.runtime.block import Source
from prgsync.runtime.params import param
from prgsync.simulation.draws import Purpose, generator
from prgsync.simulation.field import field_correlation, random_field
from prgsync.simulation.scheduler import Scheduler
from prgsync.simulation.transmit import random_slot
from prgsync.storage.config.schedule_files import read_schedule

MAX_USERS = 64
MAX_FIELD_SIDE = 4096
MAX_FIELD_ENTRIES = 2**24
_CELL_FIELDS = ("scs_hz", "n_id", "prg_rb")  # what a schedule file may leave to `pdsch`


def _numbers(frames: int | None) -> Iterable[int]:
    return itertools.count() if frames is None else range(frames)


class NrSource(Source):
    """Send PDSCH slots of DM-RS and random QAM data.

    Frames are of kind "layers", (14, subcarrier, layer), and name the modulation in `meta`. With `schedule`,
    `tdd` or `users` the source plays a cell, and a slot gives one frame for each of its allocations. Their
    `meta` then holds `slot_index`, `slot_allocations`, the cell's `max_layers` and, where known, `rnti`.
    The slot that reaches `frames` is sent whole.
    """

    pdsch: Pdsch = param(Pdsch(48, 4), "Allocation, with the first slot's number")
    frames: int | None = param(100, "Frames to send; None for no end", low=0)
    seed: int = param(0, "Seed of the data", low=0)
    modulation: str = param("16QAM", "Modulation of the data", choices=tuple(BITS_PER_SYMBOL))
    schedule: Schedule | str | Path | None = param(None, "A schedule, schedule file or gNB log to play")
    tdd: str | None = param(None, "TDD pattern of downlink, special and uplink slots, such as DDDSU")
    special_symbols: int = param(10, "Downlink symbols of a special slot", low=0, high=SYMBOLS)
    users: int | None = param(
        None, "Users among whom the allocation is dealt out anew in every slot", low=1, high=MAX_USERS
    )

    @property
    def reads(self) -> tuple[Path, ...]:
        """The files that this block reads."""
        return (Path(self.schedule).expanduser(),) if isinstance(self.schedule, str | Path) else ()

    def work(self) -> Iterator[Frame]:
        if self.schedule is not None:
            yield from self._play_schedule(self.schedule)
        elif self.tdd is not None or self.users is not None:
            tdd = "D" if self.tdd is None else self.tdd
            cell = Scheduler(self.pdsch, tdd, self.special_symbols, self.users, self.seed)
            yield from self._play(cell.at, itertools.count(self.pdsch.slot), self.pdsch.layers)
        else:
            slots = [self.pdsch.advance(n) for n in range(self.pdsch.slots_per_frame)]
            yield from map(self._frame, itertools.cycle(slots), _numbers(self.frames))

    def _play_schedule(self, schedule: Schedule | str | Path) -> Iterator[Frame]:
        if self.tdd is not None or self.users is not None:
            raise InputError("NrSource: a schedule states every slot, so leave tdd and users out")
        if not isinstance(schedule, Schedule):
            schedule = read_schedule(schedule, **{name: getattr(self.pdsch, name) for name in _CELL_FIELDS})
        first, last = schedule.grants[0].slot_index, schedule.grants[-1].slot_index
        slots = itertools.count(first) if schedule.period else range(first, last + 1)
        return self._play(schedule.at, slots, max(grant.pdsch.layers for grant in schedule.grants))

    def _play(self, at: Callable[[int], list[Grant]], slots: Iterable[int], layers: int) -> Iterator[Frame]:
        seq = 0
        for grants in map(at, slots):
            if self.frames is not None and seq >= self.frames:
                return
            for grant in grants:
                meta = {"slot_index": grant.slot_index, "slot_allocations": len(grants), "max_layers": layers}
                if grant.rnti is not None:
                    meta["rnti"] = grant.rnti
                yield self._frame(grant.pdsch, seq, grant.modulation, **meta)
                seq += 1

    def _frame(self, pdsch: Pdsch, seq: int, modulation: str | None = None, **meta: int) -> Frame:
        modulation = modulation or self.modulation
        grid = random_slot(pdsch, modulation, generator(self.seed, Purpose.DATA, seq))
        return Frame(grid, kind="layers", seq=seq, pdsch=pdsch, meta={"modulation": modulation, **meta})


class PaperSource(Source):
    """Draw independent Gaussian fields of unit power, as in the paper's experiments.

    Cells n symbols and m subcarriers apart have the correlation exp(-(n^2 + m^2) / (2 length^2)).
    Frames are of kind "field", (symbol, subcarrier, rx, d), and carry that correlation.
    """

    d: int = param(2, "Transmit antennas, the size of a precoder", low=1, high=MAX_LAYERS)
    frames: int | None = param(25, "Fields to draw; None for no end", low=0)
    seed: int = param(0, "Seed of the fields", low=0)
    length: float = param(5.0, "Correlation length", unit="cells", low=1e-3)
    prg_rows: int = param(6, "PRGs along time", low=1)
    prg_columns: int = param(6, "PRGs along frequency", low=1)
    prg_symbols: int = param(3, "Symbols in a PRG", low=1)
    prg_subcarriers: int = param(4, "Subcarriers in a PRG", low=1)
    rx: int = param(1, "Receive antennas", low=1, high=64)
    real: bool = param(True, "Real entries rather than complex ones")

    def reset(self) -> None:
        self._shape = (
            self.prg_rows * self.prg_symbols,
            self.prg_columns * self.prg_subcarriers,
            self.rx,
            self.d,
        )
        if max(self._shape) > MAX_FIELD_SIDE or math.prod(self._shape) > MAX_FIELD_ENTRIES:
            raise InputError(
                f"PaperSource: a field of shape {self._shape} is too large; it may have {MAX_FIELD_SIDE} "
                f"cells a side and {MAX_FIELD_ENTRIES} entries"
            )

    def work(self) -> Iterator[Frame]:
        prg, shape = (self.prg_symbols, self.prg_subcarriers), self._shape
        time_corr, freq_corr = (field_correlation(cells, self.length) for cells in shape[:2])
        for seq in _numbers(self.frames):
            field = random_field(generator(self.seed, Purpose.FADING, seq), shape, self.length, self.real)
            yield Frame(field, prg, kind="field", seq=seq, time_corr=time_corr, freq_corr=freq_corr)
