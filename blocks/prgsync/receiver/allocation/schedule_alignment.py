"""Find which radio frames of a schedule a stream of slots belongs to.

The DM-RS give a slot's number within the radio frame, but not the frame. So each offset between the
stream's frames and the schedule's is a candidate, and gathers the evidence for the grants that it
predicts. Slots wait until the best candidate fits and all that come near it agree on their grants.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.schedule import Grant, Schedule
from prgsync.receiver.allocation.schedule_fit import Fit, SlotEvidence

# The lead in score that rules a candidate out: 3 RB without their DM-RS, or 3 changes of precoder.
_MARGIN = 6.0
# The share of a candidate's RBs that may lack their DM-RS, at the highest SNR and at most.
_LEAST_MISSING, _MOST_MISSING = 0.02, 0.2
# A Rayleigh channel falls below -3 dB on 0.5 / SNR of the RBs, and its best RB is 8 dB above its mean.
_FADES = 3.0
# The most slots that wait, which bounds the memory and the delay.
MAX_WAITING = 160
# A search begins anew once this many slots in a row have grants that do not show.
_LOST_SLOTS = 10


class Placement(NamedTuple):
    """Where a slot lies in the schedule.

    Attributes:
        slot_index: in the schedule, or None if no radio frame fits. It may lie beyond either end.
        rivals: other indices that fit as well and have other grants.
        unseen: how many of its grants show no DM-RS.
        missing: the share of this alignment's RBs without DM-RS, if fading does not explain it.
    """

    slot_index: int | None
    rivals: tuple[int, ...] = ()
    unseen: int = 0
    missing: float = 0.0


class _Waiting(NamedTuple):
    slot_index: int
    evidence: SlotEvidence


class Aligner:
    """Places slots in a schedule, in the order of their arrival.

    Args:
        schedule: what was sent.
        first_frames: if known, the schedule's radio frames of which the first slot lies in one.
    """

    def __init__(self, schedule: Schedule, first_frames: Sequence[int] | None = None) -> None:
        self._period, self._first_frames = schedule.period, first_frames
        self._slots = schedule.grants[0].pdsch.slots_per_frame
        span = math.lcm(self._period, self._slots) if self._period else schedule.grants[-1].slot_index + 1
        self._frames = -(-span // self._slots)
        self._grants: dict[int, list[Grant]] = {}
        for grant in schedule.grants:
            self._grants.setdefault(grant.slot_index, []).append(grant)
        self._waiting: deque[_Waiting] = deque()
        self._offset: int | None = None
        self._level = 0.0
        self._searching = False

    def _begin(self, slot_index: int) -> None:
        """Start a search. It is open until a candidate fits, and then keeps that and its near rivals."""
        stated, self._first_frames = self._first_frames, None
        self._offsets: NDArray[Any] = np.array(range(self._frames)[::-1] if stated is None else stated)
        self._offsets -= slot_index // self._slots
        self._totals: NDArray[Any] = np.zeros((len(self._offsets), len(Fit._fields)))
        self._open = self._may_move = stated is None and not (self._period and self._frames == 1)
        self._searching, self._since, self._lost = True, slot_index, 0
        self._before = self._offset

    def push(self, grid: NDArray[Any], first_rb: int, slot_index: int) -> list[Placement]:
        """Take a slot (14, subcarrier, rx) from common RB `first_rb`, and place those that can be."""
        if not self._searching:
            self._begin(slot_index)
        if self._open and not self._period and -(slot_index // self._slots) < self._offsets[-1]:
            # The schedule may begin later than the stream.
            self._offsets = np.append(self._offsets, -(slot_index // self._slots))
            self._totals = np.pad(self._totals, ((0, 1), (0, 0)))
        evidence = SlotEvidence(grid, first_rb, self._level)
        for row, offset in enumerate(self._offsets.tolist()):
            for fit in self._fits(evidence, slot_index, offset):
                self._totals[row] += fit
        self._level = evidence.level
        self._waiting.append(_Waiting(slot_index, evidence))
        # A rough fit may be a like frame of a busy cell, so it waits for a better one as long as it can.
        best = Fit(*self._totals[self._totals[:, 0].argmax()])
        allowed = _MOST_MISSING if len(self._waiting) > MAX_WAITING else self._faded()
        if (
            slot_index - self._since >= self._slots - 1
            and best.score > _MARGIN
            and best.missing <= allowed * best.rb
        ):
            kept = self._near()
            self._offsets, self._totals, self._open = self._offsets[kept], self._totals[kept], False
        placed = self._release(MAX_WAITING)
        return placed + self.finish() if self._lost >= _LOST_SLOTS and self._may_move else placed

    def finish(self) -> list[Placement]:
        """Place all waiting slots. What follows, as after a jump in time, is searched anew."""
        placed = self._release(0)
        self._searching = False
        return placed

    def _at(self, slot_index: int, offset: int) -> list[Grant]:
        index = slot_index + offset * self._slots
        return self._grants.get(index % self._period if self._period else index, [])

    def _fits(self, evidence: SlotEvidence, slot_index: int, offset: int) -> list[Fit]:
        pdschs = [grant.pdsch for grant in self._at(slot_index, offset)]
        if self._period:
            pdschs = [pdsch.replace(slot=slot_index % self._slots) for pdsch in pdschs]
        return [evidence.fit(pdsch) for pdsch in pdschs]

    def _faded(self) -> float:
        """The share of RBs whose DM-RS fading may hide. A level is SNR / (1 + SNR)."""
        return min(max(_FADES * (1 - self._level) / self._level, _LEAST_MISSING), _MOST_MISSING)

    def _near(self) -> NDArray[np.bool_]:
        return self._totals[:, 0] >= self._totals[:, 0].max() - _MARGIN

    def _release(self, may_wait: int) -> list[Placement]:
        placed = []
        while self._waiting:
            pressed = len(self._waiting) > may_wait
            if self._open and not pressed:
                break
            placement = self._place(self._waiting[0])
            if placement.rivals and not pressed:
                break
            placed.append(placement)
            self._waiting.popleft()
        return placed

    def _place(self, slot: _Waiting) -> Placement:
        # Of equal candidates the earliest, which is the last.
        best = len(self._offsets) - 1 - self._totals[::-1, 0].argmax()
        total = Fit(*self._totals[best])
        if self._open and (total.score <= 0 or total.missing > _MOST_MISSING * total.rb):
            return Placement(None)
        near = self._offsets[self._near() & (self._totals[:, 0] > 0)].tolist()
        offset = int(self._offsets[best])
        if self._before is not None and self._before in near:  # Most jumps leave the count of frames right.
            offset, near = self._before, []
        elif self._offset is not None and self._offset in near:
            offset = self._offset
        self._offset = offset
        chosen = self._content(slot.slot_index, offset)
        rivals = [other for other in sorted(near) if self._content(slot.slot_index, other) != chosen]
        fits = [fit for fit in self._fits(slot.evidence, slot.slot_index, offset) if fit.rb]
        unseen = sum(fit.score < 0 or 2 * fit.missing > fit.rb for fit in fits)
        if fits:
            self._lost = self._lost + 1 if unseen else 0
        return Placement(
            slot.slot_index + offset * self._slots,
            tuple(slot.slot_index + other * self._slots for other in rivals),
            unseen,
            total.missing / total.rb if self._may_move and total.missing > self._faded() * total.rb else 0.0,
        )

    def _content(self, slot_index: int, offset: int) -> list[tuple[Any, ...]]:
        return [(grant.pdsch, grant.modulation, grant.rnti) for grant in self._at(slot_index, offset)]
