"""Simulated sources: NR slots, and the paper's Gaussian field."""

import itertools
import math
from collections.abc import Iterable, Iterator

from prgsync.checks import MAX_LAYERS
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.qam import BITS_PER_SYMBOL
from prgsync.runtime.block import Source
from prgsync.runtime.params import param
from prgsync.simulation.draws import Purpose, generator
from prgsync.simulation.field import field_correlation, random_field
from prgsync.simulation.transmit import random_slot

MAX_FIELD_SIDE = 4096
MAX_FIELD_ENTRIES = 2**24


def _numbers(frames: int | None) -> Iterable[int]:
    return itertools.count() if frames is None else range(frames)


class NrSource(Source):
    """Send consecutive PDSCH slots of DM-RS and random QAM data.

    Frames are of kind "layers", (14, subcarrier, layer), and name the modulation in `meta`.
    """

    pdsch: Pdsch = param(Pdsch(48, 4), "Allocation, with the first slot's number")
    frames: int | None = param(100, "Slots to send; None for no end", low=0)
    seed: int = param(0, "Seed of the data", low=0)
    modulation: str = param("16QAM", "Modulation of the data", choices=tuple(BITS_PER_SYMBOL))

    def work(self) -> Iterator[Frame]:
        slots = [self.pdsch.advance(n) for n in range(self.pdsch.slots_per_frame)]
        for seq, pdsch in zip(_numbers(self.frames), itertools.cycle(slots)):
            grid = random_slot(pdsch, self.modulation, generator(self.seed, Purpose.DATA, seq))
            yield Frame(grid, kind="layers", seq=seq, pdsch=pdsch, meta={"modulation": self.modulation})


class PaperSource(Source):
    """Draw independent Gaussian fields of unit power, as in the paper's experiments.

    Cells n symbols and m subcarriers apart have the correlation exp(-(n^2 + m^2) / (2 length^2)).
    Frames are of kind "field", (symbol, subcarrier, rx, d), and carry that correlation.
    """

    d: int = param(2, "Transmit antennas, the size of a pose", low=1, high=MAX_LAYERS)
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
