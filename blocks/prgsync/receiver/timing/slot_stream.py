"""Cutting a stream of samples into slots. The result does not depend on how the stream is chunked.

A slot is given out once its DM-RS, or that of a later one, has confirmed the timing. Slots without one are
idle, or the uplink's, or the timing has jumped; a search of their samples tells which.

Once a stream has settled, a slot is transformed only once. If its DM-RS and prefixes are as usual, that is
all; any other slot gets every check.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.waveform import Carrier, demodulate
from prgsync.receiver.timing.carrier_offset import PRESENT_SCORE, Tracker
from prgsync.receiver.timing.cyclic_prefix import Prefixes, Reading, slipped, symbol_trains
from prgsync.receiver.timing.pause_watch import PauseWatch
from prgsync.receiver.timing.pilot_pairs import Sighting, Target, examine, levelled, sight
from prgsync.receiver.timing.sample_buffer import SampleBuffer
from prgsync.receiver.timing.slot_timing import LOCK_SCORE, Lock, find_slot, pooled
from prgsync.receiver.timing.stream_log import StreamLog
from prgsync.receiver.timing.symbol_phases import FrequencyCheck, slipped_between

_LEAST_TERMS = 100  # DM-RS pairs that must have passed before their absence means anything.
_LONGEST_RUN = 16  # Slots without a DM-RS that are searched together.
_CELL_RUN = 8  # A cell is searched only after so many, since TDD leaves shorter runs all the time.
_CELL_SPAN = 21  # Its first search covers at most this many slots: the cost grows with the slot numbers.
_CELL_SILENCE_S = 0.16  # Even an idle cell sends SIB1 this often.
_CELL_MEMORY_S = 0.02  # Idle slots before the first DM-RS are kept for this long.
_BROKEN_ODDS = -8.0  # The log of the odds below which a symbol counts as out of place,
_WHOLE_ODDS = 3.0  # and above which it counts as in place.
_ALIAS_SCORE = 100.0  # An alias keeps up to 87 % of the correlation; this tells them apart by 4 sigma.
_RETUNED = 0.15  # A step of this many subcarriers in the offset may hide whole ones.
_SETTLED = 8  # Slots that must have passed every check since the last search; the tracker remembers five.
_REMEASURE = 32  # From then on, the window and the offset are measured on one slot in so many.
_UNMISSABLE = 4 * LOCK_SCORE  # A search that has met this much of the usual score cannot have missed it.
_POWERS = 1e-14, 1e24  # Between these, samples need no levelling for single precision.


@dataclass(frozen=True)
class Slot:
    """A slot's cells (14, subcarrier, antenna), its configuration, its first sample and what was measured."""

    grid: NDArray[Any]
    pdsch: Pdsch
    start: int
    report: dict[str, float]


@dataclass
class _Held:
    """A slot that waits for its timing or `carrier_hz` to be confirmed, and the tracker before it."""

    slot: Slot
    place: int
    index: int
    sighting: Sighting
    tracker: Tracker
    confirmed: bool = False


class Receiver:
    """Demodulates the slots of a stream.

    Args:
        start: the input sample at which a slot begins; None to find the timing from the DM-RS.
        numbered: whether that slot is number `target.pdsch.slot`. If not, the DM-RS tells.

    Attributes:
        count: the slots given out so far.
    """

    def __init__(
        self,
        carrier: Carrier,
        target: Target,
        tracker: Tracker,
        buffer: SampleBuffer,
        start: int | None = None,
        numbered: bool = True,
    ) -> None:
        self._frame_slots = target.pdsch.slots_per_frame
        if start is None and target.stated and target.terms_per_slot * self._frame_slots < _LEAST_TERMS:
            raise InputError(
                "this allocation has too little DM-RS to find the slot timing from: give start_sample"
            )
        self.carrier, self.count = carrier, 0
        self._target, self._tracker, self._buffer = target, tracker, buffer
        self._frequency = FrequencyCheck(carrier, target.stated)
        self._start = None if start is None else buffer.from_input(start)
        self._timed = start is not None and numbered  # Whether the next slot's place and index are known,
        self._locked = False  # and whether a search has confirmed them.
        self._place, self._index = self._start or 0, target.pdsch.slot
        self._origin = self._seen = self._done = self._place  # The stream's start; last DM-RS; last slot out.
        self._span, self._run, self._usual, self._excess = 2, 0, 0.0, 0.0
        self._fresh, self._after_jump = True, False
        self._pinned = start is not None  # Whether slots still begin where `start` puts them.
        self._held: list[_Held] = []
        self._out: list[Slot] = []
        self._log = StreamLog(buffer, target.stated)
        self._checked, self._pause = 0, PauseWatch()

    def push(self, samples: NDArray[Any], position: int | None = None) -> list[Slot]:
        """The slots that complex `samples` (sample, antenna) complete. `position` is that of the first."""
        if position is not None and position != self._buffer.received:
            self._restart(position)
        self._fresh = False
        self._buffer.append(samples)
        self._advance(final=False)
        return self._taken()

    def finish(self) -> list[Slot]:
        """The slots still held at the stream's end. What cannot become a slot is reported."""
        self._advance(final=True)
        received, left = self._buffer.received, self._buffer.received - self._buffer.to_input(self._place)
        if not self._timed or (self._start is None and not self.count):
            raise InputError(
                f"found no whole slot with its DM-RS in {received} samples: check {self._log.settings}"
            )
        if left > self._slack or not self.count:
            self._log.ended(left, received)
        if not self._usual:
            self._warn_absent()
        return self._taken()

    @property
    def _gives_all(self) -> bool:
        """Whether slots that lack the DM-RS are given out too."""
        return self._start is not None or not self._target.stated

    @property
    def _slack(self) -> int:
        """The samples that a stream's last slot may lack or leave over, since its timing is not exact."""
        return 0 if self._pinned and not self._buffer.lag else self.carrier.prefix // 2

    @property
    def _next(self) -> tuple[int, int]:
        """The next slot's number and place."""
        return self._index % self._frame_slots, self._place

    def _taken(self) -> list[Slot]:
        slots, self._out = self._out, []
        return slots

    def _restart(self, position: int) -> None:
        """Go on at another position of the input, with the same timing."""
        if not self._fresh:
            self._advance(final=True)
            self._log.declared(self._buffer.received, position)
        self._buffer.restart(position)
        first = self._seen = self._done = self._buffer.first
        self._span, self._run, self._checked = 2, 0, 0
        if self._fresh and self._start is None:
            self._origin = first
        if self._timed:
            self._go_to(first if self._start is None else max(first, min(self._start, self._place)))

    def _go_to(self, position: int) -> None:
        """Make the next slot the first at or after `position` by the present timing."""
        zero = self._place - self.carrier.length(0, self._index)
        index = self.carrier.slot_at(position - zero - 1) + 1
        self._place = zero + self.carrier.length(0, index)
        self._index = index if index >= 0 else index % self._frame_slots

    def _advance(self, final: bool) -> None:
        carrier, buffer = self.carrier, self._buffer
        end = buffer.end - (0 if final else buffer.lag)
        while self._timed or self._acquire(end, final):
            if self._place + carrier.length(self._index) <= end + final * self._slack:
                self._take()
            elif not (final and self._held and self._review(end, _LONGEST_RUN)):
                break
        if final:
            self._release(self._held)
        if self._timed:
            oldest = max(self._seen, self._place - carrier.length(0, _LONGEST_RUN + 1))
            buffer.drop(min([oldest, self._place, *(held.place for held in self._held)]) - carrier.length(0))

    def _acquire(self, end: int, final: bool) -> bool:
        """Search 2, 4, 8, ... slots for the first timing, up to a radio frame, and say if it was found."""
        carrier, stated = self.carrier, self._target.stated
        most = self._frame_slots + 1 if stated else _CELL_SPAN
        while True:
            first, wanted = self._seen, carrier.length(0, self._span)
            length = min(wanted, end - first)
            if length <= 0 or (length < wanted and not final):
                return False
            if lock := find_slot(
                self._buffer.read(first, length), carrier, self._target, self._tracker.cfo_hz
            ):
                self._begin(lock, first)
                return True
            if length < wanted:
                return False
            if self._span < most:
                self._span = min(most, 2 * self._span)
                continue
            if stated or first + wanted - self._origin > _CELL_SILENCE_S * carrier.sample_rate_hz:
                self._log.searching(first)
            self._seen += wanted // 2 if stated else wanted - carrier.length(0, 2)
            memory = carrier.length(0) if stated else round(_CELL_MEMORY_S * carrier.sample_rate_hz)
            self._done = max(self._done, self._seen - memory)
            self._buffer.drop(self._done)

    def _begin(self, lock: Lock, first: int) -> None:
        """Take the first timing found, and count the slots from the stream's first whole one."""
        slack = self.carrier.prefix // 2
        self._adopt(lock)
        self._timed, self._place, self._index = True, first + lock.start, lock.slot
        self._log.found(lock.slot, self._place)
        self._go_to(self._origin - (slack if self._start is None else self.carrier.length(0) // 2))
        self._index %= self._frame_slots
        late = self._place - self._origin
        if self._start is None:
            # Recordings often begin with a slot, so noise alone must not move it from there.
            noise = lock.best.delay_variance(self.carrier.fft_size)
            self._place -= late if abs(late) <= slack and late**2 <= 9 * noise else 0
        elif abs(late) <= self.carrier.prefix:
            self._place = self._start
        else:
            self._pinned = False
            self._log.wrong_start(late, *self._next)
        self._go_to(max(self._done - slack, self._place if self._gives_all else first + lock.start - slack))

    def _adopt(self, lock: Lock) -> bool:
        """Take what a search has found besides the timing, and say whether the offset was far off."""
        self._target, self._usual, self._locked = lock.target, lock.score, True
        self._run, self._excess, self._checked = 0, 0.0, 0
        if far := self._tracker.retune(lock.cfo_hz):
            self._log.far_offset(lock.cfo_hz, self.carrier.scs_hz)
        return far

    def _take(self) -> None:
        """Demodulate the next slot, and give it out, hold it or drop it."""
        samples = self._buffer.read(self._place, self.carrier.length(self._index))
        before = copy.copy(self._tracker)
        self._tracker.move_to(self._place)
        settled = self._checked >= _SETTLED and not self._frequency.open and not self._excess
        if not (settled and self._take_usual(samples, before)):
            self._take_checked(samples, before)

    def _take_usual(self, samples: NDArray[Any], before: Tracker) -> bool:
        """Take a slot that is idle, or whose timing and offset are plainly the usual ones. Say if it was."""
        carrier, tracker, target = self.carrier, self._tracker, self._target
        prefixes = Prefixes(samples, carrier, self._index, tracker.delay)
        intact = tracker.prefixes is not None and prefixes.are_intact(tracker.prefixes)
        grid = self._cells(samples)
        sighting = sight(grid[list(target.symbols)] if target.stated else grid, target, self._index)
        if plain := self._is_plain(sighting):
            on_time = tracker.expects(sighting.evidence.delay(carrier.fft_size), sighting)
            if not (intact and on_time) or slipped_between(grid, carrier, sighting):
                return False
            if tracker.unmeasured + 1 < _REMEASURE:
                tracker.follow(sighting)
            else:
                tracker.update(levelled(samples), carrier, sighting, target.stated)
                grid = self._cells(samples)
        elif target.stated and not self._lacks(sighting):
            return False
        self._hold(grid, sighting, prefixes, before, plain)
        return True

    def _take_checked(self, samples: NDArray[Any], before: Tracker) -> None:
        carrier, tracker, place = self.carrier, self._tracker, self._place
        level = levelled(samples)
        sighting = examine(level, carrier, self._target, self._index, tracker.cfo_hz)
        plain = self._is_plain(sighting)
        placed = plain and self._in_place(level, sighting)
        if placed or (not plain and self._target.stated and not self._lacks(sighting)):
            tracker.update(level, carrier, sighting, self._target.stated)
        retuned = tracker.prefixes and abs(tracker.cfo_hz - before.cfo_hz) > _RETUNED * carrier.scs_hz
        if slip := self._inspect(level, sighting) if placed and self._locked else 0:
            self._place, self._index = place + len(samples), self._index + 1
            self._slip(slip, place)
            return
        if placed:
            moderate = _POWERS[0] < np.vdot(samples, samples).real / samples.size < _POWERS[1]
            self._checked = self._checked + 1 if self._locked and moderate else 0
        prefixes = Prefixes(level, carrier, self._index, tracker.delay)
        self._hold(self._cells(samples), sighting, prefixes, before, placed, bool(retuned))

    def _hold(
        self,
        grid: NDArray[Any],
        sighting: Sighting,
        prefixes: Prefixes,
        before: Tracker,
        placed: bool,
        retuned: bool = False,
    ) -> None:
        """Hold the next slot, then confirm or wait. `placed` says that its DM-RS is on time."""
        self._held.append(_Held(self._slot(grid, sighting), self._place, self._index, sighting, before))
        self._place, self._index = self._place + self.carrier.length(self._index), self._index + 1
        if plain := self._is_plain(sighting):
            self._pause.interrupt()
        else:
            self._pause.note(grid)
        if self._locked and not retuned and (placed or (not plain and self._adds_up())):
            self._confirm(prefixes)
        else:
            self._wait(urgent=plain)

    def _is_plain(self, sighting: Sighting) -> bool:
        """Whether one slot alone shows the DM-RS."""
        return sighting.surprise >= (PRESENT_SCORE if self._target.stated else PRESENT_SCORE / 2)

    def _slip(self, late: int, place: int) -> None:
        """Go on after a slot that is dropped, since it has `late` samples too many."""
        self._release(self._held)
        if not self._after_jump:
            self._place, self._pinned = self._place + late, False
            self._tracker.forget_delay()
            self._log.jump(late, place, *self._next)
        self._seen, self._run, self._after_jump, self._checked = self._place, 0, False, 0

    def _cells(self, samples: NDArray[Any]) -> NDArray[Any]:
        """Those of the next slot, as the tracker says to read them."""
        tracker, pdsch = self._tracker, self._target.in_slot(self._index)
        return demodulate(
            samples, self.carrier, pdsch, tracker.advance, tracker.cfo_hz, cycles=tracker.cycles
        )

    def _slot(self, grid: NDArray[Any], sighting: Sighting) -> Slot:
        tracker = self._tracker
        report = {
            "slot_index": self._index,
            "dmrs_score": max(0.0, sighting.surprise),
            "mean_delay_s": tracker.delay / self.carrier.sample_rate_hz,
            "cfo_hz": tracker.cfo_hz,
            "cfo_phase": 2 * math.pi * tracker.cycles,
        }
        return Slot(grid, sighting.pdsch, self._buffer.to_input(self._place), report)

    def _in_place(self, level: NDArray[Any], sighting: Sighting) -> bool:
        """Whether the DM-RS has the usual delay, and not just its phase, which repeats every N / lag."""
        size, tracker = self.carrier.fft_size, self._tracker
        if not tracker.expects(sighting.evidence.delay(size), sighting):
            return False
        lates = (round(tracker.delay + n * size / sighting.evidence.lag) for n in (0, -1, 1))
        own, *aliases = (
            math.sqrt(sighting.score_at(level, self.carrier, tracker.cfo_hz, late)) for late in lates
        )
        self._excess = max(0.0, self._excess + max(aliases) - own)
        return not self._excess

    def _inspect(self, level: NDArray[Any], sighting: Sighting) -> int:
        """Check `carrier_hz` on a slot with a plain DM-RS, and return the samples that slipped within it."""
        carrier, tracker, check = self.carrier, self._tracker, self._frequency
        grid = self._cells(level)
        slip = slipped(level, carrier, self._index, tracker.delay) or slipped_between(grid, carrier, sighting)
        if not slip and check.open and tracker.prefixes:
            left = Reading(tracker.prefixes.hz - tracker.cfo_hz, tracker.prefixes.variance)
            check.update(grid, sighting, left)
            if check.frequency_hz is not None:
                self._log.wrong_frequency(carrier.frequency_hz, check)
                self.carrier = replace(carrier, frequency_hz=check.frequency_hz)
                for held in self._held:
                    turn = carrier.compensation(held.index) / self.carrier.compensation(held.index)
                    held.slot.grid[...] *= turn[:, None, None]
        return slip

    def _lacks(self, sighting: Sighting) -> bool:
        """Whether a slot would have shown the stated DM-RS, had it been sent."""
        return self._usual > PRESENT_SCORE and sighting.surprise < min(PRESENT_SCORE, self._usual / 5)

    def _adds_up(self) -> bool:
        """Whether the slots since the last confirmation show the DM-RS together, though none does alone."""
        sightings = [held.sighting for held in self._held[-self._run - 1 :]]
        evidence, surprise = pooled(sightings)
        faint = all(sighting.surprise < PRESENT_SCORE for sighting in sightings)
        delay = evidence.delay(self.carrier.fft_size)
        return faint and surprise >= PRESENT_SCORE and self._tracker.expects(delay, sightings[-1])

    def _confirm(self, prefixes: Prefixes) -> None:
        """Give out what is held, but for the newest slot if a jump may have cut it after its DM-RS."""
        carrier, tracker, newest = self.carrier, self._tracker, self._held[-1]
        sighting, stated = newest.sighting, self._target.stated
        self._seen = newest.place + int(carrier.bodies(newest.index)[sighting.symbols[-1]]) + carrier.fft_size
        self._run, self._usual = 0, self._usual + (sighting.evidence.score - self._usual) / 4
        odds = prefixes.wholeness(tracker.cfo_hz)
        first, symbols = sighting.symbols[0], sighting.pdsch.symbols
        if self._after_jump and len(self._held) == 1:
            head = odds[symbols.start : first + 1].min()
            if head < _BROKEN_ODDS or first != sighting.expected[0]:
                self._held.clear()
        tail = odds[first : symbols.stop].min()
        whole = sighting.symbols[-1] == sighting.expected[-1] and tail > (
            _BROKEN_ODDS if stated else _WHOLE_ODDS
        )
        confirmed = self._held if whole else self._held[:-1]
        for held in confirmed:
            held.confirmed = True
        if not self._frequency.doubtful:
            self._release(confirmed)
        self._after_jump = False
        if not self._pinned and abs(tracker.delay) > carrier.prefix / 4:
            self._place += tracker.recentre()
        elif abs(tracker.delay) > 0.9 * carrier.prefix:
            self._place += (late := tracker.recentre())
            self._log.wrong_start(late, *self._next)

    def _wait(self, urgent: bool) -> None:
        """Search the slots without a confirmation: the last one, every second time two, and so on."""
        self._run += 1
        stated, span = self._target.stated, min(self._run & -self._run, _LONGEST_RUN)
        if not stated:
            if span < _CELL_RUN and not urgent:
                return
            span = _CELL_RUN + 2
        if self._search_pause(span) or (self._frequency.doubtful and span < _LONGEST_RUN // 2):
            return
        if stated and self._start is not None:
            self._release(self._held)
        elif not stated:
            self._release(self._held[: -2 - _CELL_RUN * urgent])
        elif span == _LONGEST_RUN:
            self._held = [held for held in self._held if held.sighting.surprise >= PRESENT_SCORE]
            self._release(self._held)
        elif span > 1 and all(self._lacks(held.sighting) for held in self._held[-2:]):
            self._release(self._held[:-1])
        patience = self._frame_slots * (1 if stated else round(100 * _CELL_SILENCE_S))
        if not self._usual and self._run % patience == 0:
            self._warn_absent()

    def _search_pause(self, span: int) -> bool:
        """`_review` of the latest slots, unless they are mere noise and no slot before them is in doubt."""
        in_doubt = self._held and not self._held[0].confirmed and self._is_plain(self._held[0].sighting)
        if self._locked and not in_doubt and self._pause.is_noise(min(span, self._run)):
            return False
        if self._review(self._place, span):
            return True
        length, sure = self.carrier.length(self._index - 1), self._usual * min(span, 2) > _UNMISSABLE
        latest = self._buffer.read(self._place - length, length)
        self._pause.searched(span, blank=sure and not symbol_trains(levelled(latest), self.carrier))
        return False

    def _review(self, end: int, span: int) -> bool:
        """Search up to `span` slots before `end`, act on what is found, and say whether anything was."""
        carrier, tracker = self.carrier, self._tracker
        first = max(self._seen, self._place - carrier.length(0, span) - 2 * carrier.fft_size)
        if end <= first or self._target.terms_per_slot * (span + 1) < LOCK_SCORE:
            return False
        held = [slot for slot in self._held if not slot.confirmed]
        usual_hz = held[0].tracker.cfo_hz if held else tracker.cfo_hz
        shifts = self._target.stated or not self._locked or self._run % _LONGEST_RUN == 0
        lock = find_slot(self._buffer.read(first, end - first), carrier, self._target, usual_hz, shifts)
        if not lock:
            return False
        # The timing is known modulo a radio frame. Losses are more common than repeats.
        frame = carrier.length(0, self._frame_slots)
        late = (
            first + lock.start - carrier.length(0, lock.slot) - self._place + carrier.length(0, self._index)
        )
        late = (late + frame * 3 // 4) % frame - frame * 3 // 4
        agrees = tracker.expects(late, lock.best) if self._locked else abs(late) <= carrier.prefix
        if self._locked and not agrees and self._may_be_alias(late, lock):
            return False
        known = self._locked
        self._release(self._held[: len(self._held) - len(held)])
        if held:
            self._tracker = copy.copy(held[0].tracker)
        if (self._adopt(lock) or not known) and agrees and held:
            self._place, self._index, self._held = held[0].place, held[0].index, []
        elif agrees:
            self._tracker, self._seen = tracker, max(first + 1, first + lock.seen[1])
            self._release([slot for slot in held if slot.place + carrier.length(slot.index) < self._seen])
            self._run = len(self._held) - 1 if self._held else 0
        else:
            self._jump(late, first + lock.start, first + lock.seen[0], known)
        return True

    def _may_be_alias(self, late: int, lock: Lock) -> bool:
        """Whether noise can have made a search prefer a timing one N / lag away from the present one."""
        alias = self.carrier.fft_size / lock.best.evidence.lag
        unsure = lock.surprise < _ALIAS_SCORE * (1 - lock.best.coherence**2)
        return unsure and self._tracker.expects(late - math.copysign(alias, late), lock.best)

    def _jump(self, late: int, start: int, seen: int, known: bool) -> None:
        """Drop what is held, and go on from `start` with slots that begin `late` samples later."""
        declared = self._seen == self._buffer.first
        if known and not declared and self._held and 0 < late < self.carrier.length(0):
            start = max(start, self._held[0].place + late + 1)  # That slot has only been stretched.
        since, self._held = self._seen, []
        self._place += late
        self._tracker.forget_delay()
        self._go_to(
            max(start, since - self.carrier.prefix // 2 * (not known), self._done - self.carrier.prefix // 2)
        )
        self._seen, self._after_jump, self._pinned = max(since + 1, seen), True, False
        if known:
            self._log.jump(late, max(since, self._done), *self._next)
        else:
            self._log.wrong_start(late, *self._next)

    def _release(self, some: list[_Held]) -> None:
        """Give out the oldest held slots, but for those that plainly lack the stated DM-RS."""
        self._held = self._held[len(some) :]
        if some and self._frequency.wrong and self._frequency.frequency_hz is None:
            self._log.wrong_frequency(self.carrier.frequency_hz, self._frequency)
        for held in some:
            if self._gives_all or not self._lacks(held.sighting):
                self._out.append(held.slot)
                self.count, self._done = self.count + 1, held.place + self.carrier.length(held.index)

    def _warn_absent(self) -> None:
        if self._run * self._target.terms_per_slot > _LEAST_TERMS:
            self._log.absent(self._run, self._place)
