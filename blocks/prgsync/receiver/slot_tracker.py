"""A stream's slots, estimated with what its earlier slots showed of the channel itself.

Each allocation has a track in the core, which does an ordinary slot in one call. A slot that the core
refuses, or at which learning is due, is estimated alone, with all checks. The track is then planned anew
from what that showed, and keeps its state.
"""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.nr import dmrs
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs_layout import Prgs
from prgsync.receiver.dmrs_sounding import dmrs_problem
from prgsync.receiver.track_plan import Channel, State, Structure, TrackPlan
from prgsync.sync.prior import Covariance, Prior, from_axes
from prgsync.sync.result import Estimate
from prgsync.sync.tracking.memory import Memory
from prgsync.sync.tracking.recent_slots import KEPT, RecentSlots, Snapshot
from prgsync.sync.tracking.time_model import SLOWEST, fit_spread, time_model

import sys, os; sys.path.insert(0, "/tmp/track/tests")
from plain_tracker import Tracker

_OK, _UNRELATED = 0, 2
_FIRST_SLOTS = 8  # Each of a stream's first slots is learned from, then the 16th and the 32nd,
_LAST_DOUBLING = 32
_RELEARN = 4096  # and one in so many.
_DRIFT = 0.7  # So is a slot at which the unexplained error has long been this share of the expected one,
_REST = 6  # but not within so many slots of the last.
_MOTION_EVERY, _MOTION_SLOTS = 128, 10  # How often the Doppler spread is fitted, and to how many slots.
_FORGOTTEN = 400  # Slots without a frame after which a track knows nothing.
_TRACKS = 8
_MOST_ANTENNAS = 16
_SNRS = 0.03, 2e4  # Outside them, single precision or the fitted statistics are too coarse.
_POSES_PAY_DB, _POSES_ADD_DB = 0.4, 0.08  # What poses must gain on one slot to be kept, and may gain unused.
_PARABOLA = 0.1  # The share of the error that the parabola in time may cause.


class Result(NamedTuple):
    """What the block gives out of an estimate."""

    channel: NDArray[Any]
    noise_var: float
    error_var: float
    report: dict[str, Any]


@dataclass(eq=False)
class _Track:
    plan: TrackPlan
    core: Any
    time: int
    report: dict[str, Any]
    spread: float
    prior: Prior | None = None
    recent: RecentSlots = field(default_factory=RecentSlots)
    paths: NDArray[Any] | None = None


@lru_cache(maxsize=1024)
def _identify(pdsch: Pdsch) -> tuple[Hashable, NDArray[np.complex64]]:
    """What an allocation shares with its repetitions in other slots, and its DM-RS sequence."""
    return repr(pdsch.replace(slot=0, reserved=())), dmrs.sequence(pdsch)


class SlotTracker:
    """The tracks of one stream, whose statistics are in `memory`."""

    def __init__(self, memory: Memory) -> None:
        self._memory, self._tracks = memory, dict[Hashable, _Track]()
        self._count = self._learned_at = self._learn_at = self._time = 0
        self._clock: tuple[int, int] | None = None
        self._spread = self._held = 0.0
        self._votes: deque[Structure] = deque(maxlen=3)

    def __reduce__(self) -> tuple[Any, ...]:
        return SlotTracker, (Memory(),)

    def estimate(
        self,
        grid: NDArray[Any],
        pdsch: Pdsch,
        seq: int,
        index: int | None,
        stride: tuple[int, int],
        alone: Callable[[], Estimate],
    ) -> Result:
        """Estimate a slot (14, subcarrier, rx). `alone` estimates it without a track."""
        self._advance(pdsch, seq, index)
        key, sequence = _identify(pdsch)
        track = self._tracks.get(key)
        if track and grid.shape[2] == len(track.plan.channel.noise) and not self._due(track):
            status, result = self._step(track, grid, sequence, stride, trusted=False)
            if status == _UNRELATED:
                result = self._restart(track, grid, pdsch, sequence, stride)
            if result:
                return result
        estimate = alone()
        with one_blas_thread:
            track = self._replan(key, pdsch, estimate)
        own = Result(estimate.channel, estimate.noise_var, estimate.error_var, estimate.report)
        if track is None:
            return own
        status, result = self._step(track, grid, sequence, stride, trusted=True)
        if status == _UNRELATED:
            track.core.restart(_poses(track.plan, estimate))
            result = self._step(track, grid, sequence, stride, trusted=True)[1]
        assert result is not None
        if result.report["replaced"] < len(track.plan.groups) and result.error_var < own.error_var:
            return result
        return own._replace(report=own.report | {"kept": 0, "turned": 0, "replaced": len(track.plan.groups)})

    def _advance(self, pdsch: Pdsch, seq: int, index: int | None) -> None:
        """Count the slots, by their index or else by their numbers and the frames that went missing."""
        self._count += 1
        if index is not None:
            self._time = index
        elif self._clock is not None:
            period, missing = pdsch.slots_per_frame, seq - self._clock[1]
            self._time += (pdsch.slot - self._clock[0]) % period
            self._time += period * max(-(((pdsch.slot - self._clock[0]) % period - missing) // period), 0) * (missing > 1)
        self._clock = pdsch.slot, seq

    def _due(self, track: _Track) -> bool:
        return self._count >= self._learn_at

    def _step(
        self, track: _Track, grid: NDArray[Any], sequence: NDArray[Any], stride: tuple[int, int], trusted: bool
    ) -> tuple[int, Result | None]:
        slots = self._time - track.time
        slots = slots if 0 < slots < _FORGOTTEN else _FORGOTTEN if slots else track.plan.pdsch.slots_per_frame
        samples = grid.astype(np.complex64, copy=False)
        status, channel, noise, error, kept, turned, replaced = track.core.step(samples, sequence, slots, trusted, *stride)
        if status != _OK:
            return status, None
        track.time = self._time
        if slots and kept + turned:
            self._held += 0.3 * ((kept - turned - replaced) / (kept + turned + replaced) - self._held)
        if self._learn_at - self._count < KEPT:
            z, broken, variance = track.core.probe()
            tiles, unit = track.plan.tiles, float(track.plan.channel.noise.mean())
            cells = tiles.bases[tiles.kinds] @ z.reshape(*z.shape[:2], -1) * unit**0.5
            track.recent.snapshots.append(Snapshot(self._time, cells, variance * unit, broken))
        elif track.core.drift > _DRIFT:
            self._learn_at = self._count + _REST
            track.recent.snapshots.clear()
        report = track.report | {"kept": kept, "turned": turned, "replaced": replaced}
        return _OK, Result(channel.astype(np.result_type(grid, np.complex64), copy=False), noise, error, report)

    def _restart(
        self, track: _Track, grid: NDArray[Any], pdsch: Pdsch, sequence: NDArray[Any], stride: tuple[int, int]
    ) -> Result | None:
        """A slot that owes nothing to the last: `auto` finds its poses, with the statistics of the plan."""
        plan, channel = track.plan, track.plan.channel
        if channel.reach < pdsch.subcarriers or np.ptp(channel.noise):
            return None
        if track.prior is None:
            from scipy.special import j0
            lags = np.arange(SYMBOLS)
            time = j0(2 * np.pi * track.spread * lags) * np.exp(1j * channel.turn * lags) * channel.snr * channel.noise[0]
            track.prior = from_axes(Covariance(time), Covariance(channel.freq.values[: pdsch.subcarriers]))
        noise = float(track.core.noise * channel.noise[0])
        estimate = dmrs_problem(grid, pdsch, Prgs.of(pdsch), noise, track.prior, None, None).solve("auto", stride=stride)
        if _structure(pdsch, estimate.report, plan.structure.held) != plan.structure or pdsch.skip_rb:
            return None
        track.core.restart(_poses(plan, estimate))
        return self._step(track, grid, sequence, stride, trusted=False)[1]

    def _set_motion(self, track: _Track) -> None:
        within = track.report["doppler_hz"] * track.plan.pdsch.symbol_s
        spread = max(self._spread * float(os.environ.get("SP", 1)) if self._spread and self._held > 0 else within, SLOWEST)
        spread = float(os.environ.get("FD", 0)) / 28e3 or spread
        model = time_model(track.spread if abs(spread / track.spread - 1) < 0.05 else spread)
        track.spread = spread
        track.core.set_motion(model.covariance, model.transition, model.innovation, model.unseen)

    def _replan(self, key: Hashable, pdsch: Pdsch, estimate: Estimate) -> _Track | None:
        """The allocation's new track, unless the slot is not one to follow."""
        report, known = estimate.report, self._memory.latest
        self._learned_at = count = self._count
        if count >= self._learn_at:
            self._learn_at = count + 1 if count < _FIRST_SLOTS else count + (count if count < 64 else _RELEARN)
        if "warnings" in report or not report.get("signal") or "disturbed_prgs" in report or known is None:
            return None
        snr, within = known.power / known.noise.mean(), report["doppler_hz"] * pdsch.symbol_s
        if (
            not _SNRS[0] < snr < _SNRS[1]
            or len(known.noise) > _MOST_ANTENNAS
            or len(pdsch.rb) < 4
            or max(pdsch.layer_ports) >= 2 * (pdsch.dmrs_type + 1)
            or not 1e-12 < known.power < 1e12
            or time_model(max(within, SLOWEST)).unseen * known.power > _PARABOLA * estimate.error_var
        ):
            self._tracks.pop(key, None)
            return None
        structure = _structure(pdsch, report, self._held > 0)
        freq, reach = known.freq(sharp=len(structure.runs) < len(pdsch.prg_slices()) or (structure.rho > 0.99 and not structure.held))
        old, paths = self._tracks.pop(key, None), None
        if old and len(old.recent.snapshots) > 2:
            parts = old.plan.segments
            strong = [(slice(p.first, p.stop), (old.plan.tiles.bases[old.plan.tiles.kinds[p.first:p.stop]] @ p.vectors[:, p.values > 0.15 * p.values[0]].reshape(p.stop - p.first, old.plan.tiles.gains.shape[1], -1)).reshape(24 * (p.stop - p.first), -1)) for p in parts]
            self._spread = min(old.recent.spread(strong) or self._spread, max(2 * within, 0.004))
            sharp = len(structure.runs) < len(pdsch.prg_slices()) or (structure.rho > 0.99 and not structure.held)
            paths = old.paths if old.plan.structure == structure else None
            if sharp and old.plan.structure == structure and len(old.recent.snapshots) >= 3 and not os.environ.get("OR"):
                longest = max(p.stop - p.first for p in parts)
                new = old.recent.paths([slice(p.first, p.stop) for p in parts if p.stop - p.first == longest], self._spread if self._spread and structure.held else 1)
                if new is not None:
                    w = float(os.environ.get("W", 0.3))
                    paths = new if paths is None or len(paths) != len(new) else (1 - w) * new + w * paths
            if paths is not None:
                freq, reach = Covariance(paths), len(paths)
        if structure.held and paths is None and os.environ.get("TL") and len(structure.runs) < len(pdsch.prg_slices()):
            span = min(reach, pdsch.subcarriers // len(structure.runs)); step = freq.values[1]; lag = np.arange(len(freq))
            width = max(float(os.environ.get("TW", 2)) * np.sqrt(2 - 2 * abs(step)), 2 * np.pi / span * float(os.environ.get("TB", 1)))
            tail = float(os.environ.get("TL", 0.3)) / (snr * len(pdsch.dmrs_symbols) * pdsch.dmrs_amplitude**2 / 2) * width / 2.5
            freq = Covariance(freq.values + tail * np.exp(1j * np.angle(step) * lag - (width * lag) ** 2 / 2))
        turn = 2 * np.pi * report["carrier_offset_hz"] * pdsch.symbol_s
        plan = TrackPlan(pdsch, structure, Channel(freq, reach, known.noise, snr, turn))
        restarts = not structure.rho and (len(structure.runs) < len(pdsch.prg_slices()) or report["gain_db"] < _POSES_ADD_DB)
        core = Tracker(*plan.arguments(restarts, estimate.error_var))
        track = _Track(plan, core, self._time, report, max(within, SLOWEST), None, old.recent if old else RecentSlots(), paths)
        self._set_motion(track)
        core.restart(poses := _poses(plan, estimate))
        for source in [old] if old else reversed(self._tracks.values()):
            if 0 < self._time - source.time < _FORGOTTEN and len(source.plan.channel.noise) == len(known.noise):
                state = plan.inherit(source.plan, State(*source.core.state()), time_model(track.spread).covariance, poses)
                if state is not None:
                    core.adopt(*state)
                    track.time = source.time
                    break
        self._tracks = dict(list(self._tracks.items())[-_TRACKS:]) | {key: track}
        return track


def _structure(pdsch: Pdsch, report: dict[str, Any], held: bool) -> Structure:
    """The structure of the best model of `auto`."""
    each = tuple(range(len(pdsch.prg_slices())))
    if report["wideband"] or "runs" in report:
        return Structure(tuple(report.get("runs", [0])), 0.0, held)
    return Structure(each, report["rho"] if report["gain_db"] > _POSES_PAY_DB else 0.0, held)


def _poses(plan: TrackPlan, estimate: Estimate) -> NDArray[np.complex64]:
    """The rotations (tile, layer, layer) that turn the tiles of a slot into one frame."""
    layers = plan.pdsch.layers
    if not plan.structure.rho:
        return np.tile(np.eye(layers, dtype=np.complex64), (len(plan.prgs), 1, 1))
    return np.ascontiguousarray(estimate.rotations[plan.prgs], np.complex64)
