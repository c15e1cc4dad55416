"""Which allocations a cell sends in which slot."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from prgsync.errors import InputError, whole_number
from prgsync.nr.pdsch import Pdsch

SFN_PERIOD = 1024  # The system frame number has 10 bits (TS 38.331, MIB).


@dataclass(frozen=True)
class Grant:
    """One allocation in one slot.

    Attributes:
        slot_index: slots since slot 0 of the schedule's first radio frame.
        pdsch: the allocation. Its slot number follows from `slot_index`.
        modulation: that of its data, such as "64QAM", where known.
        rnti: the user's identity, where known.
    """

    slot_index: int
    pdsch: Pdsch
    modulation: str | None = None
    rnti: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.pdsch, Pdsch):
            raise InputError(f"pdsch must be a Pdsch, not {type(self.pdsch).__name__}")
        index = whole_number("slot_index", self.slot_index, 0)
        object.__setattr__(self, "slot_index", index)
        object.__setattr__(self, "pdsch", self.pdsch.replace(slot=index % self.pdsch.slots_per_frame))


class Schedule:
    """Grants in the order of time. Slots without one are idle, or belong to a TDD cell's uplink.

    Args:
        grants: at least one, all of one subcarrier spacing.
        period: the slots after which it repeats; None if it does not.
        first_sfn: the system frame number (SFN) of its first radio frame.
    """

    def __init__(self, grants: Iterable[Grant], period: int | None = None, *, first_sfn: int = 0) -> None:
        grants = tuple(grants)
        if strangers := [type(grant).__name__ for grant in grants if not isinstance(grant, Grant)]:
            raise InputError(f"a schedule holds Grant(slot_index, pdsch), not {strangers[0]}")
        self.grants = tuple(sorted(grants, key=lambda grant: grant.slot_index))
        if len({grant.pdsch.scs_hz for grant in self.grants}) != 1:
            raise InputError("a schedule needs at least one allocation, and one scs_hz for all")
        slots = self.grants[-1].slot_index + 1
        self.period = None if period is None else whole_number("period", period, slots)
        self.first_sfn = whole_number("first_sfn", first_sfn, 0, SFN_PERIOD - 1)
        self._by_slot: dict[int, list[Grant]] = {}
        for grant in self.grants:
            self._by_slot.setdefault(grant.slot_index, []).append(grant)

    def __repr__(self) -> str:
        return f"Schedule({len(self.grants)} grants, period={self.period})"

    def at(self, slot_index: int) -> list[Grant]:
        """The grants of one slot."""
        grants = self._by_slot.get(slot_index % self.period if self.period else slot_index, [])
        return [replace(grant, slot_index=slot_index) for grant in grants]
