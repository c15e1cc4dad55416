"""Demodulating the next slot of a stream, and judging what its DM-RS and prefixes say of the timing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from prgsync.nr.waveform import Carrier, demodulate
from prgsync.receiver.timing.carrier_offset import PRESENT_SCORE, Tracker
from prgsync.receiver.timing.cyclic_prefix import Prefixes, Reading
from prgsync.receiver.timing.pilot_pairs import Sighting, Target, examine, levelled, sight
from prgsync.receiver.timing.slot_queue import Held
from prgsync.receiver.timing.slot_timing import Lock, pooled
from prgsync.receiver.timing.stream_log import StreamLog
from prgsync.receiver.timing.stream_states import Timed
from prgsync.receiver.timing.symbol_phases import FrequencyCheck, slipped_between

_BROKEN_ODDS = -8.0  # The log of the odds below which a symbol counts as out of place,
_WHOLE_ODDS = 3.0  # and above which it counts as in place.
_ALIAS_SCORE = 100.0  # An alias keeps up to 87 % of the correlation; this tells them apart by 4 sigma.
_REMEASURE = 32  # A settled stream's window and offset are measured on one slot in so many.


@dataclass(frozen=True)
class Look:
    """A slot's cells (14, subcarrier, antenna) and what they show.

    Attributes:
        placed: whether its DM-RS is plain and on time.
        retuned: whether the carrier offset has stepped so far that whole subcarriers may hide in the step.
    """

    grid: NDArray[Any]
    sighting: Sighting
    prefixes: Prefixes
    placed: bool
    retuned: bool = False


class SlotReader:
    """Reads slots (sample, antenna), and follows their delay, their offset and the carrier's frequency."""

    def __init__(self, carrier: Carrier, target: Target, tracker: Tracker, log: StreamLog) -> None:
        self.carrier, self.target, self.tracker, self._log = carrier, target, tracker, log
        self.frequency = FrequencyCheck(carrier, target.stated)

    def adopt(self, lock: Lock) -> bool:
        """Take what a search has found besides the timing, and say whether the offset was far off."""
        self.target = lock.target
        if far := self.tracker.retune(lock.cfo_hz):
            self._log.far_offset(lock.cfo_hz, self.carrier.scs_hz)
        return far

    def cells(self, samples: NDArray[Any], index: int) -> NDArray[Any]:
        """Those (14, subcarrier, antenna) of slot `index`, as the tracker says to read them."""
        tracker, pdsch = self.tracker, self.target.in_slot(index)
        return demodulate(
            samples, self.carrier, pdsch, tracker.advance, tracker.cfo_hz, cycles=tracker.cycles
        )

    def report(self, sighting: Sighting, index: int) -> dict[str, float]:
        """What was measured on the latest slot."""
        return {
            "slot_index": index,
            "dmrs_score": max(0.0, sighting.surprise),
            "mean_delay_s": self.tracker.delay / self.carrier.sample_rate_hz,
            "cfo_hz": self.tracker.cfo_hz,
            "cfo_phase": 2 * math.pi * self.tracker.cycles,
        }

    def glance(self, samples: NDArray[Any], state: Timed) -> Look | None:
        """A slot that is idle, or whose timing and offset are plainly the usual ones. None for any other."""
        carrier, tracker, target, index = self.carrier, self.tracker, self.target, state.timing.index
        prefixes = Prefixes(samples, carrier, index, tracker.delay)
        intact = tracker.prefixes is not None and prefixes.are_intact(tracker.prefixes)
        grid = self.cells(samples, index)
        sighting = sight(grid[list(target.symbols)] if target.stated else grid, target, index)
        if plain := self.is_plain(sighting):
            on_time = tracker.expects(sighting.evidence.delay(carrier.fft_size), sighting)
            if not (intact and on_time) or slipped_between(grid, carrier, sighting):
                return None
            if tracker.unmeasured + 1 < _REMEASURE:
                tracker.follow(sighting)
            else:
                tracker.update(levelled(samples), carrier, sighting, target.stated)
                grid = self.cells(samples, index)
        elif target.stated and not state.lacks(sighting):
            return None
        return Look(grid, sighting, prefixes, plain)

    def study(self, level: NDArray[Any], state: Timed) -> tuple[Sighting, bool]:
        """The DM-RS of any levelled slot, and whether it is plain and on time. The tracker learns from it."""
        sighting = examine(level, self.carrier, self.target, state.timing.index, self.tracker.cfo_hz)
        plain = self.is_plain(sighting)
        placed = plain and self._in_place(level, sighting, state)
        if placed or (not plain and self.target.stated and not state.lacks(sighting)):
            self.tracker.update(level, self.carrier, sighting, self.target.stated)
        return sighting, placed

    def _in_place(self, level: NDArray[Any], sighting: Sighting, state: Timed) -> bool:
        """Whether the DM-RS has the usual delay, and not just its phase, which repeats every N / lag."""
        size, tracker = self.carrier.fft_size, self.tracker
        if not tracker.expects(sighting.evidence.delay(size), sighting):
            return False
        lates = (round(tracker.delay + n * size / sighting.evidence.lag) for n in (0, -1, 1))
        own, *aliases = (
            math.sqrt(sighting.score_at(level, self.carrier, tracker.cfo_hz, late)) for late in lates
        )
        state.excess = max(0.0, state.excess + max(aliases) - own)
        return not state.excess

    def check_frequency(self, grid: NDArray[Any], sighting: Sighting, waiting: Sequence[Held]) -> None:
        """Test `carrier_hz` on a levelled slot's cells. If another fits, correct it and the `waiting`."""
        carrier, tracker, check = self.carrier, self.tracker, self.frequency
        if not (check.open and tracker.prefixes):
            return
        check.update(grid, sighting, Reading(tracker.prefixes.hz - tracker.cfo_hz, tracker.prefixes.variance))
        if check.frequency_hz is not None:
            self._log.wrong_frequency(carrier.frequency_hz, check)
            self.carrier = replace(carrier, frequency_hz=check.frequency_hz)
            for held in waiting:
                turn = carrier.compensation(held.index) / self.carrier.compensation(held.index)
                held.slot.grid[...] *= turn[:, None, None]

    def is_plain(self, sighting: Sighting) -> bool:
        """Whether one slot alone shows the DM-RS."""
        return sighting.surprise >= (PRESENT_SCORE if self.target.stated else PRESENT_SCORE / 2)

    def add_up(self, sightings: Sequence[Sighting]) -> bool:
        """Whether slots show the DM-RS on time together, though none does alone."""
        evidence, surprise = pooled(sightings)
        faint = all(sighting.surprise < PRESENT_SCORE for sighting in sightings)
        delay = evidence.delay(self.carrier.fft_size)
        return faint and surprise >= PRESENT_SCORE and self.tracker.expects(delay, sightings[-1])

    def ends(self, look: Look) -> tuple[bool, bool]:
        """Whether a jump has cut a slot before its DM-RS, and whether it is whole from there on."""
        sighting, odds = look.sighting, look.prefixes.wholeness(self.tracker.cfo_hz)
        first, symbols = sighting.symbols[0], sighting.pdsch.symbols
        cut = odds[symbols.start : first + 1].min() < _BROKEN_ODDS or first != sighting.expected[0]
        least = _BROKEN_ODDS if self.target.stated else _WHOLE_ODDS
        return cut, sighting.symbols[-1] == sighting.expected[-1] and odds[first : symbols.stop].min() > least

    def may_be_alias(self, late: int, lock: Lock) -> bool:
        """Whether noise can have made a search prefer a timing `late` samples, or one N / lag, away."""
        alias = self.carrier.fft_size / lock.best.evidence.lag
        unsure = lock.surprise < _ALIAS_SCORE * (1 - lock.best.coherence**2)
        return unsure and self.tracker.expects(late - math.copysign(alias, late), lock.best)
