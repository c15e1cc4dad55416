"""A stream's slots, estimated with what its earlier slots showed of the channel itself.

Each allocation has a track, which does an ordinary slot in one call into the core. A slot that the core
refuses, or at which learning is due, is estimated alone, with all checks. The track is then planned anew
from what that showed, and keeps its state.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.core import kernels
from prgsync.nr import dmrs
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs_layout import Prgs
from prgsync.receiver.dmrs_sounding import dmrs_problem
from prgsync.receiver.track import OK, UNRELATED, Step, Track
from prgsync.receiver.track_handover import FAR_DELAY
from prgsync.receiver.track_plan import Channel, Structure, TrackPlan
from prgsync.sync.prior import Covariance
from prgsync.sync.result import Estimate
from prgsync.sync.tracking.memory import Known, Memory
from prgsync.sync.tracking.recent_slots import KEPT
from prgsync.sync.tracking.time_model import SLOWEST, time_model

# Learning is due at each of a stream's first slots, then whenever their count has doubled, and then rarely.
_FIRST_SLOTS, _LAST_DOUBLING, _RARELY = 8, 64, 4096
_DRIFT, _NOTICE = (
    0.7,
    6,
)  # It is due in so many slots once the unexplained error is this share of the expected.
_PATIENCE, _RETRY = (
    8,
    32,
)  # After so many slots in a row that no track helped, only one in so many gets a plan.
_TRACKS = 8
_OVERLAP = 0.7  # The share of its span on which another track must be newer to replace a track's state.
_MOST_ANTENNAS, _FEWEST_RB = 16, 4
_SNRS = 0.03, 2e4  # Outside them, single precision or the fitted statistics are too coarse.
_POWERS = 1e-12, 1e12  # Their squares must fit in single precision.
_PARABOLA = 0.1  # The share of the error that the parabola in time may cause.
_FASTEST_TURNING = 0.008  # Turns per symbol. A faster channel is predicted too badly to fit new poses to.
_POSES_PAY_DB = 0.4  # What poses must gain on one slot to be followed.
_ONE_CHANNEL = 0.99  # The correlation of neighbours above which single paths are worth learning.
_UNSEEN_SPREAD = 0.004  # Turns per symbol. One slot cannot rule out a Doppler shift below this.
_FIRST_SPREAD = 5e-4  # The least that is assumed until several slots show it: 14 Hz at 30 kHz.
_HELD_MEMORY = 0.3  # The newest slot's weight in whether precoders are held.
_SURELY_HELD = 0.98  # Reached after 13 slots of one kind, which a plan for the other kind then yields to.
_BETTER = 0.9  # A slot that was estimated both ways takes the track's result below this share of the error.
_TOLD_NOISE = 1.25  # A stated noise variance further than this factor from the measured one is not tracked.


class Slot(NamedTuple):
    """A received slot, and how to estimate it.

    Attributes:
        grid: (14, subcarrier, rx).
        seq: the frame's number in its stream.
        number: the slot's, counted without end, if known.
        noise_var: as stated, if it is.
        alone: estimates it without a track.
    """

    grid: NDArray[Any]
    pdsch: Pdsch
    seq: int
    number: int | None
    noise_var: float | None
    stride: tuple[int, int]
    alone: Callable[[], Estimate]


class Tracked:
    """The parts of an `Estimate` that a track gives. `error_map` holds until the track's next slot."""

    def __init__(self, track: Track, step: Step, slot: Slot) -> None:
        self.channel: NDArray[Any] = step.channel
        if slot.grid.dtype != np.complex64:
            self.channel = step.channel.astype(np.result_type(slot.grid, np.complex64))
        self.noise_var, self.error_var = slot.noise_var or step.noise_var, step.error_var
        self.report = track.report | {"precoders": step.letters.tobytes().decode()}
        self._track, self._stride = track, slot.stride

    @property
    def error_map(self) -> NDArray[np.float64]:
        """The expected squared error of an entry on each cell of `channel`: (symbol, subcarrier)."""
        return self._track.error_map(self.error_var, self._stride)


@lru_cache(maxsize=1024)
def _identify(pdsch: Pdsch) -> tuple[Hashable, NDArray[np.complex64]]:
    """What an allocation shares with its repetitions in other slots, and its DM-RS sequence."""
    return repr(pdsch.replace(slot=0, reserved=())), dmrs.sequence(pdsch).astype(np.complex64)


class SlotTracker:
    """The tracks of one stream, whose statistics `Slot.alone` keeps in `memory`."""

    def __init__(self, memory: Memory, two_threads: bool = False) -> None:
        self._memory, self._two_threads, self._team = memory, two_threads, kernels.Team(two_threads)
        self._tracks: dict[Hashable, Track] = {}
        self._count = self._learn_at = self._unhelped = self._time = 0
        self._clock: tuple[int, int] | None = None
        self._spread = self._held = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return SlotTracker, (self._memory, self._two_threads)

    def estimate(self, slot: Slot) -> Estimate | Tracked:
        """The slot's estimate. Its report gives `precoders` if earlier slots were weighed."""
        self._advance(slot)
        key, sequence = _identify(slot.pdsch)
        track = self._tracks.get(key)
        if track and self._count < self._learn_at and _fits(track, slot):
            self._catch_up(track)
            step = self._step(track, slot, sequence, trusted=False)
            if step.status == OK and _believes(step, slot):
                self._unhelped = 0
                return Tracked(track, step, slot)
            if step.status == UNRELATED and (estimate := self._restart(track, slot, sequence)):
                return estimate
        estimate, due = slot.alone(), self._count >= self._learn_at
        if due:
            wait = (
                1 if self._count < _FIRST_SLOTS else self._count if self._count < _LAST_DOUBLING else _RARELY
            )
            self._learn_at = self._count + wait
        self._unhelped += not due
        known = self._memory.latest
        if known is None or (self._unhelped > _PATIENCE and self._unhelped % _RETRY) or not _plain(estimate):
            return estimate
        if not _trackable(slot.pdsch, known, estimate, self._held > 0 or self._count < _FIRST_SLOTS):
            self._tracks.pop(key, None)
            return estimate
        with one_blas_thread:
            track = self._replan(key, slot.pdsch, known, estimate)
        step = self._step(track, slot, sequence, trusted=True)
        if step.status == UNRELATED:
            track.restart(estimate)
            step = self._step(track, slot, sequence, trusted=True)
        if step.status != OK or not _believes(step, slot):
            del self._tracks[key]
        elif (step.letters == ord("r")).all():
            estimate.report["precoders"] = step.letters.tobytes().decode()
        elif step.error_var < _BETTER * estimate.error_var:
            self._unhelped = 0
            return Tracked(track, step, slot)
        return estimate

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
        for other in sorted(self._tracks.values(), key=lambda each: -each.time):
            if not track.time < other.time < self._time:
                continue
            theirs = other.plan.pdsch
            stop = min(own.first_rb + own.n_rb, theirs.first_rb + theirs.n_rb)
            if stop - max(own.first_rb, theirs.first_rb) >= _OVERLAP * own.n_rb and track.inherit(
                other, self._time
            ):
                track.recent.snapshots.clear()
                return

    def _step(self, track: Track, slot: Slot, sequence: NDArray[Any], trusted: bool) -> Step:
        grid = slot.grid.astype(np.complex64, copy=False)
        step = track.step(grid, sequence, self._time, trusted, slot.stride, self._team)
        if step.status != OK:
            return step
        letters = step.letters.tobytes()
        if letters.count(b"r") < len(letters):
            self._held += _HELD_MEMORY * (2 * letters.count(b"k") / len(letters) - 1 - self._held)
        if self._learn_at - self._count < KEPT:
            track.remember()
        elif step.drift > _DRIFT or self._held * (-1 if track.plan.structure.held else 1) > _SURELY_HELD:
            self._learn_at = self._count + _NOTICE
            track.recent.snapshots.clear()
        return step

    def _restart(self, track: Track, slot: Slot, sequence: NDArray[Any]) -> Estimate | None:
        """A slot that owes nothing to the last: `auto` finds its poses, told the statistics of the plan."""
        pdsch, plan = slot.pdsch, track.plan
        whole = not pdsch.skip_rb and pdsch.n_symbols == SYMBOLS
        if not whole or plan.channel.reach < pdsch.subcarriers or np.ptp(plan.channel.noise):
            return None
        noise = slot.noise_var or track.noise_var
        problem = dmrs_problem(slot.grid, pdsch, Prgs.of(pdsch), noise, track.prior, None, None)
        estimate = problem.solve("auto", stride=slot.stride)
        if _structure(pdsch, estimate.report, plan.structure.held) != plan.structure:
            return None
        track.restart(estimate)
        step = self._step(track, slot, sequence, trusted=False)
        if step.status != OK:
            return None
        estimate.report = track.report | estimate.report | {"precoders": step.letters.tobytes().decode()}
        return estimate

    def _replan(self, key: Hashable, pdsch: Pdsch, known: Known, estimate: Estimate) -> Track:
        """The allocation's new track, which knows what its old one did, or else the latest that overlaps."""
        structure, old, paths = (
            _structure(pdsch, estimate.report, self._held > 0),
            self._tracks.pop(key, None),
            None,
        )
        within = estimate.report["doppler_hz"] * pdsch.symbol_s
        sharp = len(structure.runs) < len(pdsch.prg_slices()) or (
            structure.rho > _ONE_CHANNEL and not structure.held
        )
        if old and (len(old.plan.channel.noise) != len(known.noise) or not old.started):
            old = None
        if old and len(old.recent.snapshots) > 2:
            self._spread = min(old.seen_spread() or self._spread, max(2 * within, _UNSEEN_SPREAD))
        if old and abs(old.state.delay) > FAR_DELAY:
            old.recent.snapshots.clear()
        elif old and sharp and old.plan.structure == structure:
            paths = old.seen_paths(self._spread if self._spread and structure.held else 1)
        freq, reach = known.freq(sharp) if paths is None else (Covariance(paths), len(paths))
        turn = 2 * np.pi * estimate.report["carrier_offset_hz"] * pdsch.symbol_s
        spread = self._spread if self._spread and structure.held else max(within, _FIRST_SPREAD)
        channel = Channel(freq, reach, known.noise, known.power / known.noise.mean(), turn, spread)
        track = Track(TrackPlan(pdsch, structure, channel), estimate, self._time)
        track.paths, track.recent = paths, old.recent if old else track.recent
        latest = sorted(self._tracks.values(), key=lambda each: -each.time)
        any(track.inherit(other, self._time) for other in ([old] if old else latest))
        self._tracks = dict(list(self._tracks.items())[1 - _TRACKS :]) | {key: track}
        return track


def _fits(track: Track, slot: Slot) -> bool:
    return slot.grid.shape == (SYMBOLS, slot.pdsch.subcarriers, len(track.plan.channel.noise))


def _believes(step: Step, slot: Slot) -> bool:
    return slot.noise_var is None or 1 / _TOLD_NOISE < slot.noise_var / step.noise_var < _TOLD_NOISE


def _plain(estimate: Estimate) -> bool:
    """Whether the slot was as it was stated, so that a plan may rest on it."""
    report = estimate.report
    return bool(report.get("signal")) and "warnings" not in report and "disturbed_prgs" not in report


def _trackable(pdsch: Pdsch, known: Known, estimate: Estimate, held: bool) -> bool:
    """Whether the core's model can describe this allocation and channel, whose precoders may be `held`."""
    spread = max(estimate.report["doppler_hz"] * pdsch.symbol_s, SLOWEST)
    return bool(
        _SNRS[0] < known.power / known.noise.mean() < _SNRS[1]
        and _POWERS[0] < known.power < _POWERS[1]
        and len(known.noise) <= _MOST_ANTENNAS
        and len(pdsch.rb) >= _FEWEST_RB
        and max(pdsch.layer_ports) < 2 * (pdsch.dmrs_type + 1)  # No cover code in time.
        and (held or spread < _FASTEST_TURNING)
        and time_model(spread).unseen * known.power <= _PARABOLA * estimate.error_var
    )


def _structure(pdsch: Pdsch, report: dict[str, Any], held: bool) -> Structure:
    """The structure of the best model of `auto`."""
    if report["wideband"] or "runs" in report:
        return Structure(tuple(report.get("runs", [0])), 0.0, held)
    each = tuple(range(len(pdsch.prg_slices())))
    return Structure(each, report["rho"] if report["gain_db"] > _POSES_PAY_DB else 0.0, held)
