"""What a receiver knows of a stream's timing.

    Searching --a search finds the DM-RS--> Locked <--+
    Assumed ----a search finds the DM-RS--> Locked ---+ a later search bears it out, or finds a jump

A stream begins as `Assumed` if its user states a slot's start and number, and else as `Searching`. A pause
changes no timing: it is a `Timed` state whose `run` grows. Positions are those of a `SampleBuffer`.
"""

from dataclasses import dataclass, field

from prgsync.nr.waveform import Carrier
from prgsync.receiver.timing.carrier_offset import PRESENT_SCORE
from prgsync.receiver.timing.pause_watch import PauseWatch
from prgsync.receiver.timing.pilot_pairs import Sighting


@dataclass
class Timing:
    """The next slot.

    Attributes:
        frame_slots: the slots in a radio frame.
        place: its first sample.
        index: its count from the start of the stream's first radio frame.
        pinned: whether slots still begin where the stated start puts them.
    """

    carrier: Carrier
    frame_slots: int
    place: int
    index: int
    pinned: bool

    @property
    def length(self) -> int:
        """Its samples."""
        return self.carrier.length(self.index)

    @property
    def next(self) -> tuple[int, int]:
        """Its number within the radio frame, and its place."""
        return self.index % self.frame_slots, self.place

    def step(self) -> None:
        """Go on to the slot after it."""
        self.place, self.index = self.place + self.length, self.index + 1

    def go_to(self, position: int) -> None:
        """Go to the first slot at or after `position`."""
        zero = self.place - self.carrier.length(0, self.index)
        index = self.carrier.slot_at(position - zero - 1) + 1
        self.place = zero + self.carrier.length(0, index)
        self.index = index if index >= 0 else index % self.frame_slots

    def lateness(self, start: int, slot: int) -> int:
        """By how many samples slots are later than these, if one of number `slot` begins at `start`."""
        # That is known modulo a radio frame. Losses are more common than repeats.
        frame = self.carrier.length(0, self.frame_slots)
        late = start - self.carrier.length(0, slot) - self.place + self.carrier.length(0, self.index)
        return (late + frame * 3 // 4) % frame - frame * 3 // 4


@dataclass
class Searching:
    """No timing is known.

    Attributes:
        origin: the stream's start or the stated one, from which slots will be counted.
        first: where the next search begins.
        span: the slots that it covers.
    """

    origin: int
    first: int
    span: int = 2

    def restart(self, first: int) -> None:
        """The stream goes on at `first`, after a gap."""
        self.first, self.span = first, 2


@dataclass
class Timed:
    """Slots can be cut.

    Attributes:
        seen: where the latest DM-RS that confirmed the timing ends. No search goes further back.
        run: the slots since then, which are a pause or follow a jump.
        pause: whether those are worth a search.
        excess: how much better the DM-RS has lately fitted an alias of the timing, as a root of the score.
    """

    timing: Timing
    seen: int
    run: int = 0
    pause: PauseWatch = field(default_factory=PauseWatch)
    excess: float = 0.0

    def restart(self, first: int) -> None:
        """The stream goes on at `first`, after a gap."""
        self.seen, self.run = first, 0

    def lacks(self, sighting: Sighting) -> bool:
        """Whether a slot would have shown the stated DM-RS, had it been sent."""
        return False

    def locked(self, usual: float) -> "Locked":
        """The state after a search has found a DM-RS of this score."""
        return Locked(self.timing, self.seen, pause=self.pause, usual=usual)


class Assumed(Timed):
    """The timing is the user's word. No search has confirmed it yet."""


@dataclass(kw_only=True)
class Locked(Timed):
    """A search has found the DM-RS, and each slot that shows it confirms the timing.

    Attributes:
        usual: the score of such a slot.
        checked: how many have passed every check since the latest search, slip or gap.
        after_jump: whether none has come since the timing jumped.
    """

    usual: float
    checked: int = 0
    after_jump: bool = False

    def restart(self, first: int) -> None:
        super().restart(first)
        self.checked = 0

    def lacks(self, sighting: Sighting) -> bool:
        return self.usual > PRESENT_SCORE and sighting.surprise < min(PRESENT_SCORE, self.usual / 5)

    def locked(self, usual: float) -> "Locked":
        return Locked(self.timing, self.seen, pause=self.pause, usual=usual, after_jump=self.after_jump)
