"""The block that finds the allocations in a whole carrier."""

from typing import Literal

from prgsync.carriers import CarrierSlot, cut_out
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.numerology import MAX_FIRST_RB
from prgsync.receiver.allocation.allocation_search import find_pdsch
from prgsync.runtime.block import Block
from prgsync.runtime.params import param


class PdschFinder(Block):
    """Find the allocations of each slot from their DM-RS.

    Takes frames of kind "carrier" and gives one of kind "slot" for each allocation, or none.
    """

    n_id: int | None = param(None, "Scrambling identity; by default that of the frames", low=0, high=65535)
    reference_rb: int | None = param(
        None, "RB from which all DM-RS count; by default 0, and searched for SIB1", low=0, high=MAX_FIRST_RB
    )
    prg_rb: int | Literal["wideband"] = param(
        2, "PRG size to state; 2 is never wrong", choices=(2, 4, "wideband")
    )

    def reset(self) -> None:
        self._count = 0

    def work(self, frame: Frame) -> list[Frame]:
        place, n_id = CarrierSlot.of(frame), frame.meta.get("n_id") if self.n_id is None else self.n_id
        if n_id is None:
            raise InputError("the frames do not state the cell's identity: give n_id")
        found = find_pdsch(
            frame.samples,
            n_id=n_id,
            slot=place.slot,
            scs_hz=place.scs_hz,
            reference_rb=self.reference_rb,
            prg_rb=self.prg_rb,
            first_rb=place.carrier_first_rb,
        )
        first, self._count = self._count, self._count + len(found)
        return [cut_out(frame, pdsch, seq) for seq, pdsch in enumerate(found, first)]
