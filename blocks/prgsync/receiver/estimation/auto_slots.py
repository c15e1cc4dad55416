"""`auto` on received slots: when a slot needs the checks or new statistics, and its result on the cells.

A slot that fits what is known goes straight to the estimator, whose own figures vouch for it. Any other is
checked and mended first. If no scene fits it even then, it is learned from in line, as a first slot is.
"""

import math
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.checks import require_finite
from prgsync.core import kernels
from prgsync.errors import InputError, ModelWarning, whole_number
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_layout import Prgs
from prgsync.receiver.dmrs.dmrs_sounding import SlotSounding, described
from prgsync.receiver.estimation.slot_pilots import LAGS, SlotPilots
from prgsync.receiver.faults.slot_repair import Repair, repair, restore
from prgsync.receiver.faults.slot_screen import is_ordinary
from prgsync.sync import poses as pose_maths
from prgsync.sync.carrier import PLAIN_NATS, Carrier, Seen, Solved
from prgsync.sync.learning.learner import Learner
from prgsync.sync.learning.paths import Snapshot, fit_paths
from prgsync.sync.learning.statistics import Learned, learn, told
from prgsync.sync.model.tiling import edges, triplets
from prgsync.sync.prior import Prior, axes, planned
from prgsync.sync.problem import NO_SIGNAL, check_statistics
from prgsync.sync.result import Estimate
from prgsync.sync.tiles import WIDTH, Scene, plain

_SCENES = 3  # That a stream keeps, so that an odd slot or users who take turns cost nothing that was learned.
_STRONGER = 8.0  # Filters are planned anew for a channel with this many times their SNR.
_MORE_NOISE = 1.4
_LONGEST_REST = 64  # Slots for which a doubt that the checks have cleared is not raised again.


class Slot(NamedTuple):
    """A received slot `grid` (14, subcarrier, rx), and how to estimate it.

    Attributes:
        noise_var: as stated, if it is.
        check, track: as `Synchronizer` has them.
        user: a value that is equal for one user's slots.
        time: its number, counted without end.
    """

    grid: NDArray[Any]
    pdsch: Pdsch
    noise_var: float | None
    stride: tuple[int, int]
    check: bool
    options: dict[str, Any]
    track: bool
    user: Hashable
    time: int


class AutoSlots:
    """Estimates one stream's slots."""

    def __init__(self) -> None:
        self._carriers: list[tuple[Hashable, Carrier]] = []
        self._faulty: set[Hashable] = set()
        self._count = 0
        self._cleared: dict[str, tuple[int, int]] = {}
        self.causes: list[Any] = []

    def estimate(self, slot: Slot) -> Estimate:
        """The slot's estimate, with a `ModelWarning` for each fault."""
        self._count += 1
        if slot.options:
            refinements_of(slot.options)
        pdsch, doubt = slot.pdsch, None
        if slot.user not in self._faulty and (found := self._fitting(slot, slot.grid, pdsch, Prgs.of(pdsch))):
            carrier, seen = found
            if not (doubt := slot.check and self._doubt(carrier, seen, slot)):
                solved = carrier.estimate(seen, slot.user, slot.time, _noise(carrier, slot.noise_var))
                if not (doubt := slot.check and self._doubt_result(carrier, solved)):
                    estimate = _on_cells(carrier, solved, slot, slot.noise_var)
                    self._keep(carrier, solved)
                    return estimate
        self.causes.append((self._count, doubt))
        return self._checked(slot, doubt or "")

    def _fitting(self, slot: Slot, grid: NDArray[Any], pdsch: Pdsch, prgs: Prgs) -> tuple[Carrier, Seen] | None:
        """The first carrier whose scene fits the slot."""
        family = pdsch.scs_hz, grid.shape[2], slot.track
        for other, carrier in self._carriers:
            if other == family:
                learner = carrier.learner
                seen = carrier.read(SlotPilots(_in_unit(grid, learner.scene.unit), pdsch, prgs))
                reading = seen.reading
                limit = PLAIN_NATS * (1 + 1 / learner.count)
                if reading.surprise < limit and reading.power < _STRONGER * max(learner.scene.snr, 1) and reading.uneven < math.inf:
                    return carrier, seen
                self.causes.append((self._count, reading))
        return None

    def _doubt(self, carrier: Carrier, seen: Seen, slot: Slot) -> str | None:
        """Why the checks should see a slot before it is estimated."""
        reading, scene = seen.reading, carrier.learner.scene
        if reading.loudest > 1:
            return "noisy tiles"
        cells = RB_SUBCARRIERS * slot.pdsch.n_rb
        if reading.uneven > 0.2 + 4.5 / math.sqrt(cells) and self._is_open("energy"):
            return "energy"
        usual = carrier.usual_power(slot.user, seen.pilots)
        if reading.faintest < 4 and usual > 400 * reading.doubt and self._is_open("silence"):
            return "silence"
        if slot.noise_var is not None and reading.samples:
            measured = float(seen.noise @ scene.noise) / len(scene.noise) * scene.unit**2
            limit = _MORE_NOISE * (1 + 4 / math.sqrt(reading.samples * len(scene.noise)))
            if measured > limit * slot.noise_var and self._is_open("noise_var"):
                return "noise_var"
        return None

    def _doubt_result(self, carrier: Carrier, solved: Solved) -> str | None:
        """Why they should see it after all."""
        if solved.tie < -3 * PLAIN_NATS and self._is_open("prg_rb"):
            return "prg_rb"
        if _twist(carrier, solved) > 2 * PLAIN_NATS and self._is_open("twist"):
            return "twist"
        return None

    def _is_open(self, doubt: str) -> bool:
        return doubt not in self._cleared or self._count >= self._cleared[doubt][0]

    def _checked(self, slot: Slot, doubt: str) -> Estimate:
        grid, pdsch = slot.grid, slot.pdsch
        check_statistics((SYMBOLS, pdsch.subcarriers, grid.shape[2], pdsch.layers), slot.noise_var, None)
        mended, suspect = Repair.none(grid, pdsch, slot.noise_var), doubt == "twist" or slot.user in self._faulty
        if slot.check and not suspect and is_ordinary(grid, pdsch, slot.noise_var):
            mended.signal_seen = True
        else:
            require_finite("grid", grid)
            if slot.check:
                with one_blas_thread:
                    mended = repair(grid, pdsch, slot.noise_var, None, suspect)
        silent = mended.signal_seen is False and mended.silence_is_odd
        found = None if silent else self._fitting(slot, mended.grid, mended.pdsch, mended.prgs)
        carrier, seen = found or _learn(mended, slot.track)
        steadied = mended.gains is not None
        solve = partial(carrier.estimate, name=slot.user, time=slot.time, noise=_noise(carrier, mended.noise_var), steadied=steadied)
        solved = solve(seen)
        for _ in range(0 if found else refinements_of(slot.options)):
            with one_blas_thread:
                paths = fit_paths([Snapshot(solved.tiles, solved.posterior)], LAGS)
            if paths is not None:
                carrier.learner.scene = carrier.learner.scene.with_paths(paths)
                solved = solve(seen)
        estimate = _on_cells(carrier, solved, slot, mended.noise_var)
        if mended.signal_seen is None and not estimate.report.get("signal", True):
            warnings.warn(NO_SIGNAL, ModelWarning, stacklevel=4)
        if slot.check or mended.spoiled:
            levels = np.frombuffer(seen.band.mask.levels, np.uint8)
            tile = (RB_SUBCARRIERS * np.arange(pdsch.n_rb) - seen.pilots.start) // seen.band.mask.step
            worst = seen.reading.power / _noise(carrier, mended.noise_var) / 2.0 ** (int(levels.max()) - 1)
            mended.note_interference(levels[tile] > 1, tile // max(seen.band.mask.prg, 1), worst, estimate.report)
        if estimate.report["signal"]:
            if not found:
                self._carriers = [((pdsch.scs_hz, grid.shape[2], slot.track), carrier), *self._carriers[: _SCENES - 1]]
            self._keep(carrier, solved)
        restore(estimate, mended, pdsch, slot.stride)
        moved = steadied and np.var(mended.gains[pdsch.symbols]) * solved.blend.power > solved.blend.error_var
        if mended.findings or moved:
            self._faulty.add(slot.user)
            self._cleared.pop(doubt, None)
        else:
            self._faulty.discard(slot.user)
            rest = min(2 * self._cleared.get(doubt, (0, 1))[1], _LONGEST_REST)
            self._cleared[doubt] = self._count + rest, rest
        return estimate

    def _keep(self, carrier: Carrier, solved: Solved) -> None:
        carrier.keep(solved)
        if self._carriers[0][1] is not carrier:
            self._carriers.sort(key=lambda each: each[1] is not carrier)


def refinements_of(options: dict[str, Any]) -> int:
    """How often a first slot's paths are fitted, which is the one option of `auto`."""
    if unknown := options.keys() - {"refinements"}:
        raise InputError(f"method 'auto' has no option {min(unknown)!r}; it has refinements")
    return whole_number("refinements", options.get("refinements", 1), 0, 20)


def _in_unit(grid: NDArray[Any], unit: float) -> NDArray[np.complex64]:
    if grid.dtype == np.complex64 and unit == 1:
        return grid
    with np.errstate(over="ignore"):
        return (grid if unit == 1 else grid.astype(complex) / unit).astype(np.complex64)


def _noise(carrier: Carrier, stated: float | None) -> float:
    """The noise variance that the filters assume, over the scene's."""
    scene, levels = carrier.learner.scene, carrier.learner.noise.tolist()
    if stated is None:
        return sum(levels) / len(levels)  # type: ignore[no-any-return]
    return max(stated / scene.unit**2 * len(levels) / sum(scene.noise.tolist()), scene.snr * 1e-7)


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
    scene = Scene(freq, freq, time, *motion, found.noise, snr, sounding.unit, found.findings | report)
    carrier = Carrier(Learner(scene, 0.0 if slot.noise_var is not None else 4.0 * len(pdsch.rb)), remembers)
    return carrier, carrier.read(SlotPilots(_in_unit(slot.grid, scene.unit), pdsch, slot.prgs))


def _twist(carrier: Carrier, solved: Solved) -> float:
    """How plainly the first or last data symbol is turned against the estimate, as a squared standard score."""
    seen, blend = solved.seen, solved.blend
    pilots: Any = seen.pilots
    pdsch, rx = pilots.pdsch, pilots.grid.shape[2]
    if seen.reading.power * (rx - pdsch.layers + 1) < 16:
        return 0.0
    data = [n for n in pdsch.symbols if n not in pdsch.dmrs_symbols]
    if not data:
        return 0.0
    ends, stop = [data[0], data[-1]], min(pdsch.subcarriers, 8 * WIDTH)
    stride = max(stop * pdsch.layers // 160, 1)
    channel = pilots.write(solved.state, seen.band, solved.delay, seen.motion.rows[ends], stride, stop)
    noise = blend.power / max(seen.reading.power, 1e-9)
    return max(kernels.twist(pilots.grid[n, :stop:stride], own, noise, blend.error_var) for n, own in zip(ends, channel, strict=True))  # type: ignore[no-any-return]


def _on_cells(carrier: Carrier, solved: Solved, slot: Slot, stated: float | None) -> Estimate:
    """The estimate of a slot as the estimator saw it."""
    seen, blend, learner = solved.seen, solved.blend, carrier.learner
    pilots: Any = seen.pilots
    scene, band, motion, pdsch = learner.scene, seen.band, seen.motion, pilots.pdsch
    rows = motion.rows[:: slot.stride[0]]
    if rows.shape[1] == 3 and motion.usage[0][2, 2] * blend.power < 3e-3 * blend.error_var:
        rows = rows[:, :2]
    channel = pilots.write(solved.state, band, solved.delay, rows, slot.stride[1], pdsch.subcarriers)
    if scene.unit != 1 or slot.grid.dtype != np.complex64:
        channel = (channel * np.array([scene.unit])).astype(np.result_type(slot.grid, np.complex64))
    squared, prg, count = scene.unit**2, band.mask.prg, len(band.mask.kinds)
    noise = learner.noise * scene.noise * squared
    noise_var = sum(noise.tolist()) / len(noise) if stated is None else stated
    report = scene.report | solved.posterior.report
    report["candidates"] = solved.user.contest.tried
    report["inputs_pooled"] = learner.count + 1
    report["trust"] = blend.trust if solved.past or solved.posterior is not solved.tiles.alone else 0.0
    report["gain_db"] = 10 * math.log10((blend.plain_var + 1e-300) / (blend.error_var + 1e-300))
    if solved.past:
        report["precoders"] = solved.past[2].letters[: count : prg or count].decode()
        report["doppler_hz"] = seen.spread / pdsch.symbol_s
    grid = 1, -(-count // prg) if prg else 1
    errors = partial(_error_map, solved, slot.stride, squared)
    estimate = Estimate(channel, noise_var, "auto", report, grid, errors, partial(_relative_poses, solved, grid))
    estimate.error_var, estimate.error_by_antenna = blend.error_var * squared, solved.antennas
    if noise_var < 1e30:
        levels = (noise * (noise_var * len(noise) / sum(noise.tolist()))).astype(np.float32)
        estimate.noise_map = pilots.excess(band) * levels
    return estimate


def _error_map(solved: Solved, stride: tuple[int, int], squared: float) -> NDArray[np.float64]:
    """`error_var` spread over the cells: what noise causes as the filters do, and the rest as the lag does."""
    pilots: Any = solved.seen.pilots
    band, motion, modes, count = solved.seen.band, solved.seen.motion, solved.modes, len(pilots.mask.kinds)
    energies = abs(band.basis.synthesis.astype(complex)) ** 2
    shapes = energies / (energies.sum(axis=1, keepdims=True) + 1e-300)
    tiles = (shapes[band.kinds[:count]] @ solved.errors.T[:count, :, None])[:, : band.mask.step, 0]
    noisy = np.pad(tiles.ravel(), (0, WIDTH))[-pilots.start :][: pilots.pdsch.subcarriers]
    rows, allocated = motion.rows.astype(complex), motion.timing.symbols
    by_mode = solved.posterior.variance.sum(axis=(0, 2, 3, 4), dtype=float)
    over_time = abs(rows @ modes.back) ** 2 @ by_mode + 1e-300
    lag = np.einsum("ta,ab,tb->t", rows, modes.lag, rows.conj()).real.clip(0) + motion.unseen
    lag += band.spread[-2].sum() / band.spread[-1].sum() + 1e-300
    sent = noisy > 0
    left = max(solved.blend.error_var - noisy.sum() / band.spread[-1].sum(), 0.0)
    errors = np.outer(over_time / over_time[allocated].mean(), noisy) + left * np.outer(lag / lag[allocated].mean(), sent)
    return errors[:: stride[0], :: stride[1]] * squared  # type: ignore[no-any-return]


def _relative_poses(solved: Solved, grid: tuple[int, int]) -> pose_maths.Relative:
    posterior, mask = solved.posterior, solved.seen.band.mask
    if not posterior.report["rho"] or grid == (1, 1):
        return {}
    if posterior.poses is None:
        poses = np.tile(np.eye(solved.state.shape[4], dtype=np.complex64), (grid[1], 1, 1))
    else:
        poses = plain(posterior.poses, len(mask.kinds))[:: mask.prg, 0, 0]
    return pose_maths.relative_poses(poses, np.concatenate([edges(grid), triplets(grid)[:, -2:]]))
