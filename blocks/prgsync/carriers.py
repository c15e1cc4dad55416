"""Frames of a whole carrier: what they say of their slot, and the allocations cut out of them."""

from typing import Any, NamedTuple

from prgsync.errors import InputError, whole_number
from prgsync.frame import Frame
from prgsync.nr.numerology import MAX_FIRST_RB, RB_SUBCARRIERS, slots_per_frame
from prgsync.nr.pdsch import Pdsch


class CarrierSlot(NamedTuple):
    """The keys of `meta` that place a frame of kind "carrier".

    Attributes:
        slot: its number within the radio frame.
        scs_hz: the subcarrier spacing.
        carrier_first_rb: the common RB of its first subcarrier; 0 if not stated.
    """

    slot: int
    scs_hz: float
    carrier_first_rb: int

    @classmethod
    def of(cls, frame: Frame) -> "CarrierSlot":
        """Read and check the keys."""
        frame.expect("carrier")
        if missing := [key for key in ("slot", "scs_hz") if frame.meta.get(key) is None]:
            raise InputError(f"a frame of kind 'carrier' needs {' and '.join(missing)} in its meta")
        last = slots_per_frame(frame.meta["scs_hz"]) - 1
        return cls(
            whole_number("slot", frame.meta["slot"], 0, last),
            float(frame.meta["scs_hz"]),
            whole_number("carrier_first_rb", frame.meta.get("carrier_first_rb", 0), 0, MAX_FIRST_RB),
        )


def cut_out(frame: Frame, pdsch: Pdsch, seq: int, **meta: Any) -> Frame:
    """The frame of kind "slot" that holds one allocation of a whole carrier, with further `meta`."""
    first, width = CarrierSlot.of(frame).carrier_first_rb, frame.samples.shape[1] // RB_SUBCARRIERS
    if not 0 <= pdsch.first_rb - first <= width - pdsch.n_rb:
        raise InputError(
            f"the allocation, RB {pdsch.first_rb} to {pdsch.first_rb + pdsch.n_rb - 1}, leaves the "
            f"carrier, RB {first} to {first + width - 1}"
        )
    start = RB_SUBCARRIERS * (pdsch.first_rb - first)
    kept = {key: value for key, value in frame.meta.items() if key not in (*CarrierSlot._fields, "n_id")}
    cells = frame.samples[:, start : start + pdsch.subcarriers]
    return Frame(cells, pdsch=pdsch, seq=seq, noise_var=frame.noise_var, meta=kept | meta)
