"""Slots between their demodulation and their release."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.timing.carrier_offset import Tracker
from prgsync.receiver.timing.pilot_pairs import Sighting


@dataclass(frozen=True)
class Slot:
    """A slot's cells (14, subcarrier, antenna), its configuration, its first sample and what was measured."""

    grid: NDArray[Any]
    pdsch: Pdsch
    start: int
    report: dict[str, float]


@dataclass
class Held:
    """A slot from `place` up to `end` that waits for its timing or `carrier_hz` to be confirmed.

    `tracker` is as it was before the slot, so that a search can have it demodulated again.
    """

    slot: Slot
    place: int
    end: int
    index: int
    sighting: Sighting
    tracker: Tracker
    confirmed: bool = False


class SlotQueue:
    """The slots that wait, and those that are ready.

    Attributes:
        held: those that wait, oldest first.
        count: how many have been made ready.
        done: the position before which no further slot is wanted.
    """

    def __init__(self, done: int) -> None:
        self.held: list[Held] = []
        self.count, self.done = 0, done
        self._ready: list[Slot] = []

    def release(self, some: list[Held], unwanted: Callable[[Sighting], bool]) -> None:
        """Make `some`, the oldest held slots, ready, or drop them if `unwanted`."""
        self.held = self.held[len(some) :]
        for held in some:
            if not unwanted(held.sighting):
                self._ready.append(held.slot)
                self.count, self.done = self.count + 1, held.end

    def take(self) -> list[Slot]:
        """The slots that have become ready since the last call."""
        slots, self._ready = self._ready, []
        return slots
