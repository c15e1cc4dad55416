"""Cutting a stream of samples into slots. The result does not depend on how the stream is chunked."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.waveform import Carrier, demodulate, turns
from prgsync.receiver.carrier_offset import Tracker
from prgsync.receiver.slot_timing import (
    LOCK_SCORE,
    PRESENT_SCORE,
    Evidence,
    examine,
    find_slot,
    levelled,
    terms_per_slot,
)

log = logging.getLogger("prgsync")

_SETTINGS = "pdsch (n_id, n_scid, DM-RS, allocation), sample_rate_hz and carrier_rb"


@dataclass(frozen=True)
class Slot:
    """A slot's cells (14, subcarrier, antenna), its configuration, its first sample and what was measured."""

    grid: NDArray[Any]
    pdsch: Pdsch
    start: int
    report: dict[str, float]


class _Buffer:
    """The samples from position `first` up to `end`."""

    def __init__(self, position: int) -> None:
        self.first = self.end = position
        self._chunks: list[NDArray[Any]] = []

    def append(self, samples: NDArray[Any]) -> None:
        self._chunks.append(samples)
        self.end += len(samples)

    def _joined(self) -> NDArray[Any]:
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0]

    def read(self, start: int, length: int) -> NDArray[Any]:
        """`length` samples, with zeros for any that are not held."""
        before, after = max(0, self.first - start), max(0, start + length - self.end)
        held = self._joined()[start + before - self.first : start + length - self.first]
        return np.pad(held, ((before, after), (0, 0))) if before or after else held

    def drop(self, position: int) -> None:
        """Forget the samples before `position`."""
        position = min(position, self.end)
        if position > self.first:
            self._chunks, self.first = [self._joined()[position - self.first :]], position


class Receiver:
    """Demodulates slots from the sample `start` on, or, when that is None, wherever their DM-RS is found.

    A search looks at 2, 4, 8, ... slots, up to a radio frame. After it, slots are given out once their
    DM-RS has confirmed the timing; when it fails to, the search resumes at the first doubtful slot.

    Attributes:
        count: the slots given out so far.
    """

    def __init__(self, carrier: Carrier, pdsch: Pdsch, start: int | None, tracker: Tracker) -> None:
        self._searches = start is None
        if self._searches and terms_per_slot(pdsch) * pdsch.slots_per_frame < 2 * LOCK_SCORE:
            raise InputError(
                "this allocation has too little DM-RS to find the slot timing from: give start_sample"
            )
        self.carrier, self.count = carrier, 0
        self._tracker, self._buffer = tracker, _Buffer(0)
        self._place, self._pdsch = start or 0, pdsch  # The next slot, or the last one known while searching.
        self._search_from: int | None = 0 if self._searches else None
        self._span, self._patience = 2, pdsch.slots_per_frame
        self._doubtful: list[Slot] = []
        self._unconfirmed, self._evidence = 0, Evidence()
        self._trusted = self._checked = False
        self._warned: Counter[str] = Counter()

    def push(self, samples: NDArray[Any], position: int | None = None) -> list[Slot]:
        """The slots that complex `samples` (sample, antenna) complete. A `position` ahead marks a gap."""
        slots = []
        if position is not None and position != self._buffer.end:
            if position < self._buffer.end:
                raise InputError(f"the stream went back from sample {self._buffer.end} to {position}")
            slots = list(self._drain())
            if self._buffer.end:
                self._warn(
                    "samples %d to %d are missing; their slots are dropped", self._buffer.end, position - 1
                )
            self._buffer = _Buffer(position)
            self._place, self._pdsch = self._on_grid(position)
            if self._search_from is not None:
                self._search_from, self._span = position, 2
        self._buffer.append(samples)
        return [*slots, *self._slots(final=False)]

    def finish(self) -> list[Slot]:
        """The slots still held at the stream's end. What cannot become a slot is reported."""
        slots = list(self._drain())
        if self._searches and not self.count:
            raise InputError(
                f"found no whole slot with its DM-RS in {self._buffer.end} samples: check {_SETTINGS}"
            )
        left = self._buffer.end - self._place
        if left > 0:
            fate = "are less than a slot" if left < self.carrier.length(self._pdsch.slot) else "show no DM-RS"
            log.warning("OFDM: the last %d samples %s and were not demodulated", left, fate)
        elif not self.count:
            log.warning("OFDM: the stream ended at sample %d, before the first slot", self._buffer.end)
        if not self._searches and self._unconfirmed * terms_per_slot(self._pdsch) > 2 * LOCK_SCORE:
            self._warn_absent()
        return slots

    def _drain(self) -> Iterator[Slot]:
        yield from self._slots(final=True)
        yield from self._release()

    def _slots(self, final: bool) -> Iterator[Slot]:
        slack = self.carrier.prefix // 2 if final and self._searches else 0
        while self._search_from is None or self._search(final):
            length = self.carrier.length(self._pdsch.slot)
            if self._place + length > self._buffer.end + slack:
                self._forget()
                return
            samples = self._buffer.read(self._place, length)
            level = levelled(samples)
            evidence = examine(level, self.carrier, self._pdsch, self._tracker.cfo_hz)
            self._doubtful.append(self._demodulate(samples, level, evidence))
            if not self._searches and not self._checked and evidence.score > 2 * LOCK_SCORE:
                self._check_start(level)
            self._place, self._pdsch = self._place + length, self._pdsch.advance(1)
            yield from self._judge(evidence)

    def _demodulate(self, samples: NDArray[Any], level: NDArray[Any], evidence: Evidence) -> Slot:
        tracker, rate = self._tracker, self.carrier.sample_rate_hz
        tracker.update(level, self._pdsch, self._place, evidence)
        grid = demodulate(samples, self.carrier, self._pdsch, tracker.advance, tracker.cfo_hz)
        if tracker.cycles:
            grid *= complex(turns(-tracker.cycles))
        if tracker.turned > 2 and "turned" not in self._warned:
            self._warned["turned"] = 1
            log.warning("OFDM: the symbols turn more than the carrier offset explains: check carrier_hz")
        report = {
            "dmrs_score": evidence.score,
            "mean_delay_s": tracker.delay / rate,
            "cfo_hz": tracker.cfo_hz,
            "cfo_phase": 2 * math.pi * tracker.cycles,
        }
        return Slot(grid, self._pdsch, self._place, report)

    def _judge(self, evidence: Evidence) -> Iterator[Slot]:
        self._unconfirmed, self._evidence = self._unconfirmed + 1, self._evidence + evidence
        confirmed = self._trusted or self._evidence.score >= PRESENT_SCORE
        if confirmed or not self._searches:
            yield from self._release()
        if not confirmed and self._unconfirmed < self._patience:
            return
        if confirmed:
            if self._searches and abs(self._tracker.delay) > self.carrier.prefix / 4:
                self._place += self._tracker.recentre()
        elif self._searches:
            self._place, self._pdsch = self._doubtful[0].start, self._doubtful[0].pdsch
            self._search_from, self._span, self._doubtful = self._place, 2, []
        elif self._unconfirmed * terms_per_slot(self._pdsch) > 2 * LOCK_SCORE:
            self._warn_absent()
        self._unconfirmed, self._evidence, self._trusted = 0, Evidence(), False

    def _release(self) -> list[Slot]:
        slots, self._doubtful = self._doubtful, []
        self.count += len(slots)
        return slots

    def _forget(self) -> None:
        self._buffer.drop((self._doubtful[0].start if self._doubtful else self._place) - self.carrier.prefix)

    def _search(self, final: bool) -> bool:
        """Look for a slot in what has arrived, and say whether one was found."""
        carrier, most = self.carrier, self._pdsch.slots_per_frame + 1
        while self._search_from is not None:
            first, wanted = self._search_from, carrier.length(0, self._span)
            length = min(wanted, self._buffer.end - first)
            if length <= 0 or (length < wanted and not final):
                return False
            lock = find_slot(self._buffer.read(first, length), carrier, self._pdsch, self._tracker.cfo_hz)
            if lock:
                self._settle(first + lock.start, self._pdsch.replace(slot=lock.slot))
                self._patience = min(most - 1, math.ceil(5 * PRESENT_SCORE / lock.score))
            elif length < wanted:
                return False
            elif self._span < most:
                self._span = min(most, 2 * self._span)
            else:
                self._warn("no DM-RS in the 10 ms from sample %d, still searching: check " + _SETTINGS, first)
                self._search_from += wanted // 2
                self._buffer.drop(self._search_from)
        return True

    def _settle(self, place: int, pdsch: Pdsch) -> None:
        """Take the timing found, or keep the earlier one where both agree."""
        slack = self.carrier.prefix // 2
        kept = self._on_grid(place - slack)
        if self.count and kept[1] == pdsch and kept[0] <= place + slack:
            place = kept[0]
        else:
            self._tracker.recentre()
            if self.count:
                message = "the slot timing jumped near sample %d, so samples were lost; slot %d starts at %d"
                self._warn(message, self._place, pdsch.slot, place)
            else:
                log.info("OFDM: found slot %d at sample %d", pdsch.slot, place)
        self._place, self._pdsch, self._search_from, self._trusted = place, pdsch, None, True

    def _on_grid(self, position: int) -> tuple[int, Pdsch]:
        """The first slot at or after `position` by the present timing."""
        place, pdsch = self._place, self._pdsch
        frame = self.carrier.length(0, pdsch.slots_per_frame)
        place += max(0, position - place) // frame * frame
        while place < position:
            place, pdsch = place + self.carrier.length(pdsch.slot), pdsch.advance(1)
        return place, pdsch

    def _check_start(self, level: NDArray[Any]) -> None:
        self._checked, size = True, self.carrier.fft_size
        lock = find_slot(
            np.pad(level, ((size, size), (0, 0))), self.carrier, self._pdsch, self._tracker.cfo_hz
        )
        if lock and abs(lock.start - size) > self.carrier.prefix:
            self._warn("the DM-RS arrives %+d samples from where start_sample puts it", lock.start - size)

    def _warn_absent(self) -> None:
        message = (
            "no DM-RS in the %d slots before sample %d: check start_sample, the slot number, " + _SETTINGS
        )
        self._warn(message, self._unconfirmed, self._place)

    def _warn(self, message: str, *values: int) -> None:
        """Log the 1st, 10th, 100th, ... of each kind."""
        self._warned[message] += 1
        times = self._warned[message]
        if math.log10(times).is_integer():
            log.warning("OFDM: " + message + (f" ({times} times so far)" if times > 1 else ""), *values)
