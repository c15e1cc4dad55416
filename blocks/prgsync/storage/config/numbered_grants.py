"""Grants that carry a system frame number (SFN), and the schedule that they make."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from prgsync.nr.pdsch import Pdsch
from prgsync.nr.schedule import SFN_PERIOD, Grant, Schedule


class NumberedGrant(NamedTuple):
    """The fields of a `Grant`, with slots counted from a radio frame whose SFN is 0."""

    slot_index: int
    pdsch: Pdsch
    modulation: str | None
    rnti: int | None


def numbered_schedule(
    grants: Sequence[NumberedGrant], period: int | None = None, *, numbered: bool = True
) -> Schedule:
    """A schedule that begins with the radio frame of its first grant, or with frame 0 if not `numbered`."""
    slots = grants[0].pdsch.slots_per_frame
    first = min(grant.slot_index for grant in grants) // slots if numbered else 0
    counted = (Grant(grant.slot_index - first * slots, *grant[1:]) for grant in grants)
    return Schedule(counted, period, first_sfn=first % SFN_PERIOD)


def radio_frames(sfns: Iterable[int], disorder: int) -> Iterator[int]:
    """Undo the wrap of SFNs that rise, but may lie up to `disorder` frames behind the latest."""
    latest = None
    for sfn in sfns:
        frame = sfn if latest is None else latest + (sfn - latest + disorder) % SFN_PERIOD - disorder
        latest = frame if latest is None else max(latest, frame)
        yield frame
