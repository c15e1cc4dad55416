"""`auto` on a stream of received slots.

A slot that fits what is known goes straight to the estimator. Any other is checked and mended first. If no
scene fits it even then, it is learned from in line, as a first slot is.
"""

import math
import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.checks import require_finite
from prgsync.errors import ModelWarning, whole_number
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_layout import Prgs
from prgsync.receiver.dmrs.dmrs_sounding import SlotSounding, described
from prgsync.receiver.estimation.doubts import Doubts, is_torn
from prgsync.receiver.estimation.slot_pilots import LAGS, SlotPilots
from prgsync.receiver.estimation.slot_result import noise_excess, on_cells
from prgsync.receiver.faults.slot_repair import Repair, repair, restore
from prgsync.receiver.faults.slot_screen import is_ordinary
from prgsync.sync.carrier import PLAIN_NATS, Carrier, Seen, Solved
from prgsync.sync.learning.paths import Snapshot, fit_paths
from prgsync.sync.learning.statistics import Learned, learn
from prgsync.sync.prior import MAX_SNR
from prgsync.sync.problem import NO_SIGNAL, check_statistics
from prgsync.sync.result import Estimate
from prgsync.sync.tiles import Scene

# That a stream keeps, so that an odd slot, or users who take turns, cost nothing that was learned.
_SCENES = 3
_STRONGER = 8.0  # Filters are planned anew for a channel with this many times their SNR, which is 9 dB.


class Received(NamedTuple):
    """A slot `grid` (14, subcarrier, rx), and how to estimate it.

    Attributes:
        noise_var: as stated, if it is.
        check, track, options: as `Synchronizer` has them.
        user: a value that is equal for one user's slots.
        time: its number, counted without end.
    """

    grid: NDArray[Any]
    pdsch: Pdsch
    noise_var: float | None
    stride: tuple[int, int]
    check: bool
    track: bool
    options: dict[str, Any]
    user: Hashable
    time: int

    @property
    def family(self) -> Hashable:
        """A value that is equal for slots that may share a `Carrier`."""
        return self.pdsch.scs_hz, self.grid.shape[2], self.track


class AutoSlots:
    """Estimates one stream's slots, in order."""

    def __init__(self) -> None:
        self._carriers: list[tuple[Hashable, Carrier]] = []
        self._doubts = Doubts()

    def estimate(self, slot: Received) -> Estimate:
        """The slot's estimate, with a `ModelWarning` for each fault."""
        doubts, pdsch, stated = self._doubts, slot.pdsch, slot.noise_var
        doubt = doubts.of_user(slot.user)
        if doubt or not (found := self._fitting(slot, slot.grid, pdsch, None)):
            return self._checked(slot, doubt or "scene")
        carrier, seen = found
        scene, user = carrier.learner.scene, carrier.user(slot.user, seen.pilots)
        if slot.check and (
            doubt := doubts.of_pilots(seen, user, pdsch.n_rb, stated and stated / scene.unit**2)
        ):
            return self._checked(slot, doubt)
        solved = carrier.estimate(seen, user, slot.time, _noise(scene, seen, stated))
        estimate, twist = on_cells(solved, slot.stride, slot.grid.dtype, stated, slot.check)
        if doubt := (slot.check and doubts.of_estimate(solved, twist)) or doubts.of_paths(solved):
            return self._checked(slot, doubt)
        self._keep(carrier, solved, estimate)
        return estimate

    def _fitting(
        self, slot: Received, grid: NDArray[Any], pdsch: Pdsch, prgs: Prgs | None
    ) -> tuple[Carrier, Seen] | None:
        """The first carrier whose scene fits a slot. One that rests on few slots is given more room."""
        for family, carrier in self._carriers:
            if family == slot.family:
                scene = carrier.learner.scene
                seen = carrier.read(SlotPilots(grid, scene.unit, pdsch, prgs))
                reading, limit = seen.reading, PLAIN_NATS * (1 + 1 / carrier.learner.inputs)
                if (
                    reading.surprise < limit
                    and reading.power < _STRONGER * max(scene.snr, 1)
                    and reading.uneven < math.inf
                ):
                    return carrier, seen
        return None

    def _checked(self, slot: Received, doubt: str) -> Estimate:
        """The estimate of a slot that is in `doubt`."""
        mended = _mended(slot, doubt == "gain")
        silent = mended.signal_seen is False and mended.silence_is_odd
        found = None if silent else self._fitting(slot, mended.grid, mended.pdsch, mended.prgs)
        carrier, solved, noise = _solved(found or _learn(mended, slot.track), slot, mended)
        if found and is_torn(solved):  # The checks have vouched for the PRGs, so the scene is wrong.
            found, (carrier, solved, noise) = None, _solved(_learn(mended, slot.track), slot, mended)
        first = solved
        if not found or doubt == "paths":
            for _ in range(whole_number("refinements", slot.options.get("refinements", 1), 0, 20)):
                solved = _refined(carrier, solved, noise, mended.gains is not None)
        estimate = on_cells(solved, slot.stride, slot.grid.dtype, mended.noise_var, False)[0]
        if slot.check:
            _note_interference(mended, solved, noise, estimate.report)
        if estimate.report["signal"]:
            if not found:
                self._carriers = [(slot.family, carrier), *self._carriers[: _SCENES - 1]]
            self._keep(carrier, solved, estimate)
        elif mended.signal_seen is None:
            warnings.warn(NO_SIGNAL, ModelWarning, stacklevel=1)
        restore(estimate, mended, slot.pdsch, slot.stride)
        moved = 0.0 if mended.gains is None else np.var(mended.gains[slot.pdsch.symbols]) * solved.power
        self._doubts.settle(
            slot.user, doubt, mended, solved is not first if doubt == "paths" else moved > solved.error_var
        )
        return estimate

    def _keep(self, carrier: Carrier, solved: Solved, estimate: Estimate) -> None:
        carrier.keep(solved)
        estimate.report["inputs_pooled"] = carrier.learner.inputs
        if self._carriers[0][1] is not carrier:
            self._carriers.sort(key=lambda each: each[1] is not carrier)


def _mended(slot: Received, suspect: bool) -> Repair:
    """The slot after the checks, if they are wanted. A `suspect` one's data are read for a common gain."""
    grid, pdsch, stated = slot[:3]
    check_statistics((SYMBOLS, pdsch.subcarriers, grid.shape[2], pdsch.layers), stated, None)
    if slot.check and not suspect and is_ordinary(grid, pdsch, stated):
        return replace(Repair.none(grid, pdsch, stated), signal_seen=True)
    require_finite("grid", grid)
    with one_blas_thread:
        return repair(grid, pdsch, stated, None, suspect) if slot.check else Repair.none(grid, pdsch, stated)


def _noise(scene: Scene, seen: Seen, stated: float | None) -> float:
    """The noise variance that the filters assume, over the scene's."""
    if stated is None:
        return sum(seen.noise.tolist()) / len(seen.noise)  # type: ignore[no-any-return]
    return max(stated / scene.unit**2 * len(scene.noise) / sum(scene.noise.tolist()), scene.snr / MAX_SNR)


def _learn(slot: Repair, remembers: bool) -> tuple[Carrier, Seen]:
    """A new carrier with the statistics of this slot alone, and the slot on it."""
    pdsch, sounding = slot.pdsch, SlotSounding(slot.grid, slot.pdsch, slot.prgs)
    sounding.signal_seen, entries = slot.signal_seen, slot.grid.shape[2] * pdsch.layers
    with one_blas_thread:
        found = learn(sounding, slot.noise_var, None)
    assert isinstance(found.source, Learned)
    time, freq, report = described(found.source.fit, pdsch, sounding.mode_times, LAGS, entries)
    motion = report["doppler_hz"] * pdsch.symbol_s, report["carrier_offset_hz"] * pdsch.symbol_s
    snr = max(found.power * float(np.mean(1 / found.noise)), 1e-3)
    scene = Scene(freq, None, time, *motion, found.noise, snr, sounding.unit, found.findings | report)
    # The fit has read the noise from about four samples an RB. A stated variance was not read at all.
    carrier = Carrier(scene, 4.0 * len(pdsch.rb) * (slot.noise_var is None), remembers)
    return carrier, carrier.read(SlotPilots(slot.grid, scene.unit, pdsch, slot.prgs))


def _solved(found: tuple[Carrier, Seen], slot: Received, mended: Repair) -> tuple[Carrier, Solved, float]:
    """The carrier, its estimate of the mended slot, and the noise that it assumed."""
    carrier, seen = found
    user, noise = carrier.user(slot.user, seen.pilots), _noise(carrier.learner.scene, seen, mended.noise_var)
    return carrier, carrier.estimate(seen, user, slot.time, noise, mended.gains is not None), noise


def _refined(carrier: Carrier, solved: Solved, noise: float, steadied: bool) -> Solved:
    """The slot again, with the paths that its own alignment shows, if they lower its error."""
    learner, user, old = carrier.learner, solved.user, carrier.learner.scene
    with one_blas_thread:
        paths = fit_paths([Snapshot(solved.tiles.t, solved.seen.band, solved.posterior)], LAGS)
    if paths is None:
        return solved
    learner.scene = old.with_paths(paths)
    user.contest.reopen()
    again = carrier.estimate(solved.seen, user, solved.time, noise, steadied)
    if again.error_var < solved.error_var:
        learner.start_again(learner.scene)
        return again
    learner.scene = old
    return solved


def _note_interference(slot: Repair, solved: Solved, noise: float, report: dict[str, Any]) -> None:
    pilots: Any = solved.seen.pilots
    mask, n_rb = solved.seen.band.mask, slot.pdsch.n_rb
    excess = noise_excess(mask, pilots.start, n_rb)[:, 0]
    prgs = (RB_SUBCARRIERS * np.arange(n_rb) - pilots.start) // (mask.step * max(mask.prg, 1))
    slot.note_interference(excess > 1, prgs, solved.seen.reading.power / noise / float(excess.max()), report)
