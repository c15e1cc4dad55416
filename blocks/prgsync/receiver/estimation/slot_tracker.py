"""A stream's slots, estimated with what its earlier slots showed of the channel itself.

Each allocation has a track, which does an ordinary slot in one call into the core. A slot that the core
refuses, or at which learning is due, is estimated alone, with all checks. The track is then planned anew
from what that showed, and keeps its state.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.core import kernels
from prgsync.nr import dmrs
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.track import MISFIT, OK, UNRELATED, Step, Track
from prgsync.receiver.estimation.track_planner import TrackPlanner, is_trackable, structure_of
from prgsync.sync.result import Estimate
from prgsync.sync.tracking.memory import Known, Memory
from prgsync.sync.tracking.recent_slots import KEPT, RecentSlots

# Learning is due at each of a stream's first slots, then whenever their count has doubled, and then rarely.
_FIRST_SLOTS, _LAST_DOUBLING, _RARELY = 8, 64, 1024
# Once the unexplained error is this share of the expected one, it is due in so many slots.
_DRIFT, _NOTICE = 0.7, 6
# Once tracks have failed so many times more than they have helped, planning rests until the second count.
_PATIENCE, _RETRY = 8, 40
_TRACKS = 8
_OVERLAP = 0.7  # The share of its span on which another track must be newer to replace a track's state.
_HELD_MEMORY = 0.3  # The newest slot's weight in whether precoders are held.
_SURELY_HELD = 0.98  # Reached after 13 slots of one kind, which a plan for the other kind then yields to.
_BETTER = 0.9  # A slot that was estimated both ways takes the track's result below this share of the error.
_UNFIT = 2.0  # At this many times the error, the track has inherited a state that misleads it.
# A plan may leave out this share of the slot's own error. What it leaves out also leaks into the rest.
_COARSE = 0.3
_TOLD_NOISE = 1.25  # A stated noise variance further than this factor from the measured one is not tracked.


class Slot(NamedTuple):
    """A received slot, and how to estimate it.

    Attributes:
        grid: (14, subcarrier, rx).
        seq: the frame's number in its stream.
        number: the slot's, counted without end, if known.
        noise_var: as stated, if it is.
        alone: estimates a grid without a track, and with the checks if its second argument is true.
    """

    grid: NDArray[Any]
    pdsch: Pdsch
    seq: int
    number: int | None
    noise_var: float | None
    stride: tuple[int, int]
    alone: Callable[[NDArray[Any], bool], Estimate]


def _tracked(track: Track, step: Step, slot: Slot) -> Estimate:
    """A step as an estimate, whose `error_map` can be asked for until the track's next slot."""
    channel = step.channel
    if slot.grid.dtype != np.complex64:
        channel = channel.astype(np.result_type(slot.grid, np.complex64))
    report = track.report | {"precoders": step.letters.tobytes().decode()}
    errors = partial(track.error_map, step.error_var, slot.stride)
    estimate = Estimate(
        channel, slot.noise_var or step.noise_var, "auto", report, (1, len(step.letters)), errors, dict
    )
    estimate.error_var = step.error_var
    return estimate


@lru_cache(maxsize=1024)
def _identify(pdsch: Pdsch) -> tuple[Hashable, NDArray[np.complex64]]:
    """What an allocation shares with its repetitions in other slots, and its DM-RS sequence."""
    return repr(pdsch.replace(slot=0, reserved=())), dmrs.sequence(pdsch).astype(np.complex64)


class SlotTracker:
    """The tracks of one stream, whose statistics `Slot.alone` keeps in `memory`.

    Attributes:
        twist: how plainly the last slot's data were turned against its track, as a squared standard score.
        level_share: how far its track took the last slot's change in size for the radio's, from 0 to 1.
    """

    def __init__(self, memory: Memory, two_threads: bool = False) -> None:
        self._memory, self._two_threads, self._team = memory, two_threads, kernels.Team(two_threads)
        self._tracks: dict[Hashable, Track] = {}
        self._count = self._learn_at = self._unhelped = self._time = 0
        self._clock: tuple[int, int] | None = None
        self._planner, self._held = TrackPlanner(), 0.0
        self.twist = self.level_share = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return SlotTracker, (self._memory, self._two_threads)

    def estimate(self, slot: Slot) -> Estimate:
        """The slot's estimate. Its report gives `precoders` if earlier slots were weighed."""
        self._advance(slot)
        key, sequence = _identify(slot.pdsch)
        track, step = self._tracks.get(key), None
        self.twist = self.level_share = 0.0
        if track and self._count < self._learn_at and _fits(track, slot):
            self._catch_up(track)
            step = self._step(track, slot, sequence, trusted=False)
            if step.status == OK and _believes(step, slot):
                return self._accept(track, step, slot)
        estimate = slot.alone(slot.grid, not (step and step.vetted and _believes(step, slot)))
        if estimate.report.get("inputs_pooled") == 1 and _plain(estimate):
            self._start_learning(key)
        elif track and step and _lost_poses(track, step) and self._restart(track, slot, sequence, estimate):
            return estimate
        if step:  # The track was refused, so its structure has no say.
            self._planner.votes.clear()
        self._schedule()
        return self._begin_track(key, slot, sequence, estimate) or estimate

    def _accept(self, track: Track, step: Step, slot: Slot) -> Estimate:
        """The estimate of a slot that its track has taken in."""
        self._unhelped, tracked = max(self._unhelped - 1, 0), _tracked(track, step, slot)
        if not track.plan.structure.held or tracked.report["precoders"].strip("r"):
            return tracked
        estimate = slot.alone(slot.grid, False)  # This may be another user's, whom the plan does not suit.
        estimate.report["precoders"] = tracked.report["precoders"]
        return estimate

    def _schedule(self) -> None:
        """Count a slot that was estimated alone: for learning, or else because no track could help."""
        if self._count >= self._learn_at:
            wait = self._count if self._count < _LAST_DOUBLING else _RARELY
            self._learn_at = self._count + (1 if self._count < _FIRST_SLOTS else wait)
        else:
            self._unhelped = self._unhelped + 1 if self._unhelped < _RETRY else _PATIENCE

    def _begin_track(
        self, key: Hashable, slot: Slot, sequence: NDArray[Any], estimate: Estimate
    ) -> Estimate | None:
        """Plan a track from the slot's `estimate`, if that allows one. Returns the track's, if better."""
        known = self._memory.latest
        if known is None or self._unhelped > _PATIENCE or not _plain(estimate):
            return None
        if not is_trackable(slot.pdsch, known, estimate, self._held > 0 or self._count < _FIRST_SLOTS):
            self._tracks.pop(key, None)
            return None
        with one_blas_thread:
            track = self._replan(key, slot.pdsch, known, estimate)
        if track.plan.unmodelled * known.power > _COARSE * estimate.error_var:
            del self._tracks[key]
            return None
        step = self._step(track, slot, sequence, trusted=True)
        if step.status == UNRELATED:
            track.restart(estimate)
            step = self._step(track, slot, sequence, trusted=True)
        # With one DM-RS position the slot's own error assumes a slow channel, which the track may refute.
        unfit = dmrs.positions(slot.pdsch) > 1 and step.error_var > _UNFIT * estimate.error_var
        if step.status != OK or not _believes(step, slot) or unfit:
            del self._tracks[key]
        elif (step.letters == ord("r")).all():
            estimate.report["precoders"] = step.letters.tobytes().decode()
        elif step.error_var < _BETTER * estimate.error_var:
            self._unhelped = 0
            return _tracked(track, step, slot)
        return None

    def _advance(self, slot: Slot) -> None:
        """Count the slots, by their index or else by their numbers and the frames that went missing."""
        self._count += 1
        if slot.number is not None:
            self._time = slot.number
        elif self._clock is not None:
            period, frames = slot.pdsch.slots_per_frame, slot.seq - self._clock[1]
            ahead = (slot.pdsch.slot - self._clock[0]) % period
            self._time += ahead - period * min((ahead - frames) // period, 0) * (frames > 1)
        self._clock = slot.pdsch.slot, slot.seq

    def _catch_up(self, track: Track) -> None:
        """Let a track take over from a later one on most of its RBs, which is likely the same user's."""
        if len(self._tracks) == 1:
            return
        own = track.plan.pdsch
        for other in (each for each in self._latest() if track.time < each.time < self._time):
            theirs = other.plan.pdsch
            stop = min(own.first_rb + own.n_rb, theirs.first_rb + theirs.n_rb)
            shared = stop - max(own.first_rb, theirs.first_rb)
            if shared >= _OVERLAP * own.n_rb and track.inherit(other, self._time):
                track.recent.snapshots.clear()
                return

    def _step(self, track: Track, slot: Slot, sequence: NDArray[Any], trusted: bool) -> Step:
        grid, started = slot.grid.astype(np.complex64, copy=False), track.started
        step = track.step(grid, sequence, self._time, trusted, slot.stride, self._team)
        if step.status != OK:
            return step
        letters, self.twist, self.level_share = step.letters.tobytes(), step.twist, step.level_share
        if started:
            self._held += _HELD_MEMORY * (2 * letters.count(b"k") / len(letters) - 1 - self._held)
        if self._learn_at - self._count < KEPT:
            track.remember()
        elif step.drift > _DRIFT or self._held * (-1 if track.plan.structure.held else 1) > _SURELY_HELD:
            self._learn_at = self._count + _NOTICE
            track.recent.snapshots.clear()
        return step

    def _start_learning(self, key: Hashable) -> None:
        """The slot's statistics are new, so what was learned of the older ones is of no use."""
        if track := self._tracks.get(key):
            track.recent, track.paths = RecentSlots(), None
        self._count, self._learn_at, self._planner.spread = 1, 0, 0.0

    def _restart(self, track: Track, slot: Slot, sequence: NDArray[Any], estimate: Estimate) -> bool:
        """Start a track again from a slot that owes nothing to the last, and tell if its plan fits."""
        structure = track.plan.structure
        if not _plain(estimate) or structure_of(slot.pdsch, estimate.report, structure.held) != structure:
            return False
        track.restart(estimate)
        step = self._step(track, slot, sequence, trusted=False)
        if step.status == OK:
            estimate.report["precoders"] = step.letters.tobytes().decode()
        return step.status == OK

    def _replan(self, key: Hashable, pdsch: Pdsch, known: Known, estimate: Estimate) -> Track:
        """The allocation's new track, which knows what its old one did, or else the latest that overlaps."""
        old = self._tracks.pop(key, None)
        if old and (len(old.plan.channel.noise) != len(known.noise) or not old.started):
            old = None
        track = self._planner.plan(key, pdsch, known, estimate, old, self._held > 0, self._time)
        any(track.inherit(other, self._time) for other in ([old] if old else self._latest()))
        self._tracks = dict(list(self._tracks.items())[1 - _TRACKS :]) | {key: track}
        return track

    def _latest(self) -> list[Track]:
        return sorted(self._tracks.values(), key=lambda track: -track.time)


def _fits(track: Track, slot: Slot) -> bool:
    return slot.grid.shape == (SYMBOLS, slot.pdsch.subcarriers, len(track.plan.channel.noise))


def _lost_poses(track: Track, step: Step) -> bool:
    """Whether a refused slot may need only new poses, which cost far less than a new plan."""
    structure = track.plan.structure
    return step.status == UNRELATED or (step.status == MISFIT and structure.rho > 0 and not structure.held)


def _believes(step: Step, slot: Slot) -> bool:
    return slot.noise_var is None or 1 / _TOLD_NOISE < slot.noise_var / step.noise_var < _TOLD_NOISE


def _plain(estimate: Estimate) -> bool:
    """Whether the slot was as it was stated, so that a plan may rest on it."""
    report = estimate.report
    return bool(report.get("signal")) and "warnings" not in report and "disturbed_prgs" not in report
