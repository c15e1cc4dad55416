"""Keeps a stream trackable whose common phase moves from symbol to symbol.

A track rests on the DM-RS, and takes the channel for a parabola between and beyond them. Phase noise breaks
that, and so does a carrier offset with one DM-RS position. Reading each symbol's phase from its data takes
longer than a tracked slot, so it is done only for a while after a slot has shown the need. The phases are
then divided out before the tracker, and put back into its estimate.

The same goes for the size of one layer with one DM-RS position. Where a track takes its changes from slot to
slot for the radio's, only the data show whether it fades within the slot.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr import dmrs
from prgsync.nr.numerology import SYMBOLS
from prgsync.receiver.estimation.slot_estimation import restore
from prgsync.receiver.estimation.slot_tracker import Slot, SlotTracker
from prgsync.receiver.faults.allocation_check import Finding
from prgsync.receiver.faults.common_gain import Gain, slot_gain
from prgsync.receiver.faults.slot_repair import Repair
from prgsync.sync.result import Estimate

_WARY_SLOTS = 64
_GLANCE = 8  # While a track is blind to the size, the data of one in so many slots are read for it.
# A track's `twist` is 1.6 on average by chance. Chance passes the first limit once in 70,000 slots, and
# its running mean, in which the newest slot has the weight `_MEMORY`, passes the second about as rarely.
_SUDDEN, _LASTING, _MEMORY = 20.0, 4.0, 0.1
_PLAIN = 4.0  # Phases that move the channel by this many times its error variance are no misreading.


class PhaseWatch:
    """Estimates a stream's slots with `tracker`."""

    def __init__(self, tracker: SlotTracker) -> None:
        self._tracker, self._wary, self._twist = tracker, 0, 0.0
        self._blind_slots = 0

    def estimate(self, slot: Slot) -> Estimate:
        """The slot's estimate, with a `ModelWarning` if it shows phase noise."""
        blind = self._tracker.level_share > 0.5 and slot.pdsch.layers == dmrs.positions(slot.pdsch) == 1
        self._blind_slots += blind
        if self._wary or (blind and self._blind_slots % _GLANCE == 1):
            gain = _read_gain(slot)
            fades = bool(blind and gain and _fades(gain, slot))
            wary, self._wary = self._wary, _WARY_SLOTS if fades else max(self._wary - 1, 0)
            if gain and (wary or fades):
                return self._steadied(slot, gain, self._tracker.estimate, fades)
        estimate, twist = self._tracker.estimate(slot), self._tracker.twist
        self._twist += _MEMORY * (min(twist, _SUDDEN) - self._twist)
        if twist > _SUDDEN or self._twist > _LASTING or "phase_noise" in estimate.report.get("warnings", ()):
            self._wary = _WARY_SLOTS
        if twist > _SUDDEN and (gain := _read_gain(slot)):  # The track cannot take the slot in twice.
            return self._steadied(slot, gain, lambda steady: steady.alone(steady.grid, True))
        return estimate

    def _steadied(
        self, slot: Slot, gain: Gain, estimator: Callable[[Slot], Estimate], sized: bool = False
    ) -> Estimate:
        """Unless `sized`, only the gain's phases are taken, since a track knows changes in size better."""
        turns = gain.values if sized else gain.values / abs(gain.values)
        grid = slot.grid * (1 / turns).astype(np.result_type(slot.grid, np.complex64))[:, None, None]
        estimate = estimator(slot._replace(grid=grid))
        if dmrs.positions(slot.pdsch) == 1:
            _hold_gain(estimate.channel, slot, sized)
        moved = np.var(turns[slot.pdsch.symbols]) * np.mean(abs(grid[slot.pdsch.symbols]).astype(float) ** 2)
        if gain.cause or moved > _PLAIN * slot.pdsch.layers * estimate.error_var:
            self._wary = _WARY_SLOTS
        repair = Repair.none(grid, slot.pdsch, estimate.noise_var)
        repair.gains, repair.doubts = turns, gain.doubts
        if gain.cause and gain.cause not in estimate.report.get("warnings", ()):
            repair.findings.append(Finding(gain.cause, gain.message))
        restore(estimate, repair, slot.pdsch, slot.stride)
        return estimate


def _fades(gain: Gain, slot: Slot) -> bool:
    """Whether the gain's size varies over the slot by more than the error of its reading."""
    symbols = slot.pdsch.symbols
    return bool(np.var(np.log(abs(gain.values[symbols]))) > gain.doubts[symbols].mean())


def _hold_gain(channel: NDArray[Any], slot: Slot, sized: bool) -> None:
    """Take out the common change within the slot that a track infers from earlier slots. The data gave it."""
    rows = channel.reshape(len(channel), -1).astype(complex)
    common = rows @ rows[0].conj()
    logs = 1j * np.angle(common) + sized * np.log(abs(common) + np.finfo(float).tiny)
    logs -= np.interp(np.mean(slot.pdsch.dmrs_symbols), range(0, SYMBOLS, slot.stride[0]), logs)
    channel *= np.exp(-logs).astype(channel.dtype)[:, None, None, None]


def _read_gain(slot: Slot) -> Gain | None:
    """The slot's common gain, unless its symbols are spoiled or empty. The checks name those faults."""
    if not (np.isfinite(slot.grid).all() and slot.grid[list(slot.pdsch.dmrs_symbols)].any(axis=(1, 2)).all()):
        return None
    gain = slot_gain(slot.grid, slot.pdsch, suspect=True)
    return None if gain and gain.cause == "symbols" else gain
