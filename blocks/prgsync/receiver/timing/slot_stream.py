"""Cutting a stream of samples into slots. The result does not depend on how the stream is chunked.

A slot is given out once its DM-RS, or that of a later one, has confirmed the timing. Slots without one are
idle, or the uplink's, or the timing has jumped; a search of their samples tells which.

Once a stream has settled, a slot is transformed only once. If its DM-RS and prefixes are as usual, that is
all; any other slot gets every check.

This file decides when to search, and what follows for the state (`stream_states`) and for the slots that wait
(`slot_queue`). `slot_reader` reads the slots, and `slot_timing` searches.
"""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.waveform import Carrier
from prgsync.receiver.timing.carrier_offset import PRESENT_SCORE, Tracker
from prgsync.receiver.timing.cyclic_prefix import Prefixes, slipped, symbol_trains
from prgsync.receiver.timing.pilot_pairs import Target, levelled
from prgsync.receiver.timing.sample_buffer import SampleBuffer
from prgsync.receiver.timing.slot_queue import Held, Slot, SlotQueue
from prgsync.receiver.timing.slot_reader import Look, SlotReader
from prgsync.receiver.timing.slot_timing import LOCK_SCORE, Lock, find_slot
from prgsync.receiver.timing.stream_log import StreamLog
from prgsync.receiver.timing.stream_states import Assumed, Locked, Searching, Timed, Timing
from prgsync.receiver.timing.symbol_phases import slipped_between

_LEAST_TERMS = 100  # DM-RS pairs that must have passed before their absence means anything.
_LONGEST_RUN = 16  # Slots without a DM-RS that are searched together.
_CELL_RUN = 8  # A cell is searched only after so many, since TDD leaves shorter runs all the time.
_CELL_SPAN = 21  # Its first search covers at most this many slots: the cost grows with the slot numbers.
_CELL_SILENCE_S = 0.16  # Even an idle cell sends SIB1 this often.
_CELL_MEMORY_S = 0.02  # Idle slots before the first DM-RS are kept for this long.
_RETUNED = 0.15  # A step of this many subcarriers in the offset may hide whole ones.
_SETTLED = 8  # Slots that must have passed every check since the last search; the tracker remembers five.
_UNMISSABLE = 4 * LOCK_SCORE  # A search that has met this much of the usual score cannot have missed it.
_POWERS = 1e-14, 1e24  # Between these, samples need no levelling for single precision.


class Receiver:
    """Demodulates the slots of a stream.

    Args:
        start: the input sample at which a slot begins; None to find the timing from the DM-RS.
        numbered: whether that slot is number `target.pdsch.slot`. If not, the DM-RS tells.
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
        frame_slots = target.pdsch.slots_per_frame
        if start is None and target.stated and target.terms_per_slot * frame_slots < _LEAST_TERMS:
            raise InputError(
                "this allocation has too little DM-RS to find the slot timing from: give start_sample"
            )
        self._buffer, self._fresh = buffer, True
        self._start = None if start is None else buffer.from_input(start)
        self._log = StreamLog(buffer, target.stated)
        self._reader = SlotReader(carrier, target, tracker, self._log)
        first = self._start or 0
        self._queue = SlotQueue(first)
        self._state: Searching | Timed = Searching(first, first)
        if start is not None and numbered:
            self._state = Assumed(Timing(carrier, frame_slots, first, target.pdsch.slot, pinned=True), first)

    def push(self, samples: NDArray[Any], position: int | None = None) -> list[Slot]:
        """The slots that complex `samples` (sample, antenna) complete. `position` is that of the first."""
        if position is not None and position != self._buffer.received:
            self._restart(position)
        self._fresh = False
        self._buffer.append(samples)
        self._advance(final=False)
        return self._queue.take()

    def finish(self) -> list[Slot]:
        """The slots still held at the stream's end. What cannot become a slot is reported."""
        self._advance(final=True)
        state, received, count = self._state, self._buffer.received, self._queue.count
        if isinstance(state, Searching) or (self._start is None and not count):
            raise InputError(
                f"found no whole slot with its DM-RS in {received} samples: check {self._log.settings}"
            )
        left = received - self._buffer.to_input(state.timing.place)
        if left > self._slack(state.timing) or not count:
            self._log.ended(left, received)
        self._warn_absent(state)
        return self._queue.take()

    @property
    def _gives_all(self) -> bool:
        """Whether slots that lack the DM-RS are given out too."""
        return self._start is not None or not self._reader.target.stated

    def _slack(self, timing: Timing) -> int:
        """The samples that a stream's last slot may lack or leave over, since its timing is not exact."""
        return 0 if timing.pinned and not self._buffer.lag else timing.carrier.prefix // 2

    def _restart(self, position: int) -> None:
        """Go on at another position of the input, with the same timing."""
        if not self._fresh:
            self._advance(final=True)
            self._log.declared(self._buffer.received, position)
        self._buffer.restart(position)
        state, start, first = self._state, self._start, self._buffer.first
        self._queue.done = first
        state.restart(first)
        if isinstance(state, Timed):
            state.timing.go_to(first if start is None else max(first, min(start, state.timing.place)))
        elif self._fresh and start is None:
            state.origin = first

    def _advance(self, final: bool) -> None:
        buffer, queue = self._buffer, self._queue
        end = buffer.end - (0 if final else buffer.lag)
        if isinstance(self._state, Searching):
            self._acquire(self._state, end, final)
        if isinstance(self._state, Searching):
            return
        timing = self._state.timing
        while True:
            if timing.place + timing.length <= end + final * self._slack(timing):
                self._take(self._state)
            elif not (final and queue.held and self._review(self._state, end, _LONGEST_RUN)):
                break
        if final:
            self._release(self._state, queue.held)
        oldest = max(self._state.seen, timing.place - timing.carrier.length(0, _LONGEST_RUN + 1))
        oldest = min([oldest, timing.place, *(held.place for held in queue.held)])
        buffer.drop(oldest - timing.carrier.length(0))

    # From Searching to Locked.

    def _acquire(self, state: Searching, end: int, final: bool) -> None:
        """Search 2, 4, 8, ... slots before `end` for the first timing, up to a radio frame."""
        carrier, target, queue = self._reader.carrier, self._reader.target, self._queue
        most = target.pdsch.slots_per_frame + 1 if target.stated else _CELL_SPAN
        memory = carrier.length(0) if target.stated else round(_CELL_MEMORY_S * carrier.sample_rate_hz)
        while True:
            first, wanted = state.first, carrier.length(0, state.span)
            length = min(wanted, end - first)
            if length <= 0 or (length < wanted and not final):
                return
            if lock := find_slot(
                self._buffer.read(first, length), carrier, target, self._reader.tracker.cfo_hz
            ):
                self._state = self._begin(state, lock)
                return
            if length < wanted:
                return
            if state.span < most:
                state.span = min(most, 2 * state.span)
                continue
            if target.stated or first + wanted - state.origin > _CELL_SILENCE_S * carrier.sample_rate_hz:
                self._log.searching(first)
            state.first += wanted // 2 if target.stated else wanted - carrier.length(0, 2)
            queue.done = max(queue.done, state.first - memory)
            self._buffer.drop(queue.done)

    def _begin(self, state: Searching, lock: Lock) -> Locked:
        """Take the first timing, however it was found, and count slots from the stream's first whole one."""
        carrier, start, found = self._reader.carrier, self._start, state.first + lock.start
        slack = carrier.prefix // 2
        self._reader.adopt(lock)
        self._log.found(lock.slot, found)
        timing = Timing(carrier, lock.target.pdsch.slots_per_frame, found, lock.slot, start is not None)
        timing.go_to(state.origin - (slack if start is None else carrier.length(0) // 2))
        timing.index %= timing.frame_slots
        late = timing.place - state.origin
        if start is None:
            # Recordings often begin with a slot, so noise alone must not move it from there.
            noise = lock.best.delay_variance(carrier.fft_size)
            timing.place -= late if abs(late) <= slack and late**2 <= 9 * noise else 0
        elif abs(late) <= carrier.prefix:
            timing.place = start
        else:
            timing.pinned = False
            self._log.wrong_start(late, *timing.next)
        timing.go_to(max(self._queue.done - slack, timing.place if self._gives_all else found - slack))
        return Locked(timing, state.first, usual=lock.score)

    # One slot.

    def _take(self, state: Timed) -> None:
        """Demodulate the next slot, and give it out, hold it or drop it."""
        reader, timing = self._reader, state.timing
        samples, before = self._buffer.read(timing.place, timing.length), copy.copy(reader.tracker)
        reader.tracker.move_to(timing.place)
        look = None
        if (
            isinstance(state, Locked)
            and state.checked >= _SETTLED
            and not (reader.frequency.open or state.excess)
        ):
            look = reader.glance(samples, state)
        if look := look or self._check(state, samples, before.cfo_hz):
            self._hold(state, look, before)

    def _check(self, state: Timed, samples: NDArray[Any], before_hz: float) -> Look | None:
        """The next slot after every check, or None if samples have slipped within it."""
        reader, index, level = self._reader, state.timing.index, levelled(samples)
        carrier, tracker = reader.carrier, reader.tracker
        sighting, placed = reader.study(level, state)
        if placed and isinstance(state, Locked):
            grid = reader.cells(level, index)
            if slip := slipped(level, carrier, index, tracker.delay) or slipped_between(
                grid, carrier, sighting
            ):
                self._slip(state, slip)
                return None
            reader.check_frequency(grid, sighting, self._queue.held)
            moderate = _POWERS[0] < np.vdot(samples, samples).real / samples.size < _POWERS[1]
            state.checked = state.checked + 1 if moderate else 0
        retuned = bool(tracker.prefixes and abs(tracker.cfo_hz - before_hz) > _RETUNED * carrier.scs_hz)
        prefixes = Prefixes(level, carrier, index, tracker.delay)
        return Look(reader.cells(samples, index), sighting, prefixes, placed, retuned)

    def _slip(self, state: Locked, late: int) -> None:
        """Drop the next slot, since it has `late` samples too many."""
        timing, place = state.timing, state.timing.place
        timing.step()
        self._release(state, self._queue.held)
        if not state.after_jump:
            timing.place, timing.pinned = timing.place + late, False
            self._reader.tracker.forget_delay()
            self._log.jump(late, place, *timing.next)
        state.restart(timing.place)
        state.after_jump = False

    def _hold(self, state: Timed, look: Look, before: Tracker) -> None:
        """Hold the next slot, then confirm or wait."""
        reader, waiting, sighting = self._reader, self._queue.held, look.sighting
        place, index = state.timing.place, state.timing.index
        slot = Slot(look.grid, sighting.pdsch, self._buffer.to_input(place), reader.report(sighting, index))
        state.timing.step()
        waiting.append(Held(slot, place, state.timing.place, index, sighting, before))
        if plain := reader.is_plain(sighting):
            state.pause.interrupt()
        else:
            state.pause.note(look.grid)
        if isinstance(state, Locked) and not look.retuned:
            run = [held.sighting for held in waiting[-state.run - 1 :]]
            if look.placed or (not plain and reader.add_up(run)):
                self._confirm(state, look)
                return
        self._wait(state, urgent=plain)

    def _confirm(self, state: Locked, look: Look) -> None:
        """Give out what is held, but for the newest slot if a jump may have cut it after its DM-RS."""
        reader, waiting, timing, sighting = self._reader, self._queue.held, state.timing, look.sighting
        carrier, tracker, newest = reader.carrier, reader.tracker, waiting[-1]
        state.seen = newest.place + int(carrier.bodies(newest.index)[sighting.symbols[-1]]) + carrier.fft_size
        state.run, state.usual = 0, state.usual + (sighting.evidence.score - state.usual) / 4
        cut, whole = reader.ends(look)
        if state.after_jump and len(waiting) == 1 and cut:
            waiting.clear()
        confirmed = waiting if whole else waiting[:-1]
        for held in confirmed:
            held.confirmed = True
        if not reader.frequency.doubtful:
            self._release(state, confirmed)
        state.after_jump = False
        if not timing.pinned and abs(tracker.delay) > carrier.prefix / 4:
            timing.place += tracker.recentre()
        elif abs(tracker.delay) > 0.9 * carrier.prefix:
            timing.place += (late := tracker.recentre())
            self._log.wrong_start(late, *timing.next)

    def _release(self, state: Timed, some: list[Held]) -> None:
        """Give out the oldest held slots, but for those that plainly lack the stated DM-RS."""
        check = self._reader.frequency
        if some and check.wrong and check.frequency_hz is None:
            self._log.wrong_frequency(self._reader.carrier.frequency_hz, check)
        self._queue.release(some, lambda sighting: not self._gives_all and state.lacks(sighting))

    # Slots that confirm nothing: a pause, or a jump.

    def _wait(self, state: Timed, urgent: bool) -> None:
        """Search the slots without a confirmation: the last one, every second time two, and so on."""
        state.run += 1
        queue, stated, span = (
            self._queue,
            self._reader.target.stated,
            min(state.run & -state.run, _LONGEST_RUN),
        )
        if not stated:
            if span < _CELL_RUN and not urgent:
                return
            span = _CELL_RUN + 2
        if self._search_pause(state, span) or (self._reader.frequency.doubtful and span < _LONGEST_RUN // 2):
            return
        if stated and self._start is not None:
            self._release(state, queue.held)
        elif not stated:
            self._release(state, queue.held[: -2 - _CELL_RUN * urgent])
        elif span == _LONGEST_RUN:
            queue.held = [held for held in queue.held if held.sighting.surprise >= PRESENT_SCORE]
            self._release(state, queue.held)
        elif span > 1 and all(state.lacks(held.sighting) for held in queue.held[-2:]):
            self._release(state, queue.held[:-1])
        if state.run % (state.timing.frame_slots * (1 if stated else round(100 * _CELL_SILENCE_S))) == 0:
            self._warn_absent(state)

    def _warn_absent(self, state: Timed) -> None:
        if isinstance(state, Assumed) and state.run * self._reader.target.terms_per_slot > _LEAST_TERMS:
            self._log.absent(state.run, state.timing.place)

    def _search_pause(self, state: Timed, span: int) -> bool:
        """`_review` of the latest slots, unless they are mere noise and no slot before them is in doubt."""
        reader, waiting, timing = self._reader, self._queue.held, state.timing
        in_doubt = waiting and not waiting[0].confirmed and reader.is_plain(waiting[0].sighting)
        if isinstance(state, Locked) and not in_doubt and state.pause.is_noise(min(span, state.run)):
            return False
        if self._review(state, timing.place, span):
            return True
        sure = isinstance(state, Locked) and state.usual * min(span, 2) > _UNMISSABLE
        length = reader.carrier.length(timing.index - 1)
        latest = self._buffer.read(timing.place - length, length)
        state.pause.searched(span, blank=sure and not symbol_trains(levelled(latest), reader.carrier))
        return False

    def _review(self, state: Timed, end: int, span: int) -> bool:
        """Search up to `span` slots before `end`, lock to what is found, and say whether anything was."""
        reader, queue, timing, known = self._reader, self._queue, state.timing, isinstance(state, Locked)
        carrier, tracker, target = reader.carrier, reader.tracker, reader.target
        first = max(state.seen, timing.place - carrier.length(0, span) - 2 * carrier.fft_size)
        if end <= first or target.terms_per_slot * (span + 1) < LOCK_SCORE:
            return False
        doubted = [held for held in queue.held if not held.confirmed]
        usual_hz = doubted[0].tracker.cfo_hz if doubted else tracker.cfo_hz
        shifts = target.stated or not known or state.run % _LONGEST_RUN == 0
        lock = find_slot(self._buffer.read(first, end - first), carrier, target, usual_hz, shifts)
        if not lock:
            return False
        late = timing.lateness(first + lock.start, lock.slot)
        agrees = tracker.expects(late, lock.best) if known else abs(late) <= carrier.prefix
        if known and not agrees and reader.may_be_alias(late, lock):
            return False
        self._release(state, queue.held[: len(queue.held) - len(doubted)])
        if doubted:
            reader.tracker = copy.copy(doubted[0].tracker)
        self._state = locked = state.locked(lock.score)
        if (reader.adopt(lock) or not known) and agrees and doubted:  # Read them again, with the new offset.
            timing.place, timing.index, queue.held = doubted[0].place, doubted[0].index, []
        elif agrees:
            reader.tracker, locked.seen = tracker, max(first + 1, first + lock.seen[1])
            self._release(locked, [held for held in doubted if held.end < locked.seen])
            locked.run = max(0, len(queue.held) - 1)
        else:
            self._jump(locked, late, first + lock.start, first + lock.seen[0], known)
        return True

    def _jump(self, state: Locked, late: int, start: int, seen: int, known: bool) -> None:
        """Drop what is held, and go on from `start` with slots that begin `late` samples later.

        Args:
            seen: where the first DM-RS of the new timing begins.
            known: whether the old timing had been confirmed.
        """
        queue, timing, since = self._queue, state.timing, state.seen
        slack, declared = timing.carrier.prefix // 2, since == self._buffer.first
        if known and not declared and queue.held and 0 < late < timing.carrier.length(0):
            start = max(start, queue.held[0].place + late + 1)  # That slot has only been stretched.
        queue.held = []
        timing.place, timing.pinned = timing.place + late, False
        self._reader.tracker.forget_delay()
        timing.go_to(max(start, since - slack * (not known), queue.done - slack))
        state.seen, state.after_jump = max(since + 1, seen), True
        if known:
            self._log.jump(late, max(since, queue.done), *timing.next)
        else:
            self._log.wrong_start(late, *timing.next)
