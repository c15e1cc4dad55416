"""One allocation's track: its plan, its tracker in the core, and its latest slots."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.nr import dmrs
from prgsync.nr.numerology import SYMBOLS
from prgsync.receiver.estimation.common_slope import forget_common_slope
from prgsync.receiver.estimation.dmrs_tiles import WIDTH
from prgsync.receiver.estimation.track_handover import State, hand_over
from prgsync.receiver.estimation.track_plan import TrackPlan
from prgsync.sync.result import Estimate
from prgsync.sync.tracking.recent_slots import RecentSlots, Snapshot
from prgsync.sync.tracking.time_model import LEGENDRE

OK, UNRELATED, MISFIT = 0, 2, 3  # Of `Tracker::Status`.
FORGOTTEN = 400  # Slots without a frame after which a track knows nothing.
FEWEST_ENTRIES = 4  # With fewer, a slot's power and paths are far from the usual, which only `auto` follows.
_DECORRELATED = 0.3  # Turns of the largest Doppler shift after which the correlation has fallen below 0.3.
_STRONG = 0.15  # Of a segment's strongest mode: those that show the Doppler spread.
_OLDER_PATHS = 0.3  # The weight of the older fits beside the newest.


class Step(NamedTuple):
    """What `Tracker::step` gives."""

    status: int
    channel: NDArray[np.complex64]
    noise_var: float
    error_var: float
    letters: NDArray[np.uint8]
    drift: float
    twist: float
    level_share: float
    phase_share: float

    @property
    def vetted(self) -> bool:
        """Whether the core has read the slot, and found its noise and its symbols' energies usual."""
        return self.status in (OK, UNRELATED) and self is not _NOTHING_KNOWN


_NOTHING_KNOWN = Step(
    UNRELATED, np.zeros(0, np.complex64), 0.0, 0.0, np.zeros(0, np.uint8), 0.0, 0.0, 0.0, 0.0
)


class Track:
    """Follows the allocation of `plan`, from an estimate of its slot at `time` alone.

    Attributes:
        time: the slot that it took in last.
        started: whether it knows a channel.
        report: that estimate's.
        paths: the correlation over subcarriers that its slots have shown, if the plan rests on that.
    """

    def __init__(self, plan: TrackPlan, estimate: Estimate, time: int) -> None:
        self.plan, self.time, self.started = plan, time, False
        self.report = estimate.report | {"doppler_hz": plan.channel.spread / plan.pdsch.symbol_s}
        self.recent = RecentSlots()
        self.paths: NDArray[Any] | None = None
        tied = plan.structure.ties(plan.pdsch)
        entries = plan.pdsch.layers * len(plan.channel.noise)
        self._restarts = tied and not plan.structure.rho and entries >= FEWEST_ENTRIES
        self._core = kernels.Tracker(*plan.arguments(self._restarts, estimate.error_var))
        self.restart(estimate)

    def restart(self, estimate: Estimate) -> None:
        """Forget the channel, and take the next slot's poses from its estimate."""
        layers, prgs = self.plan.pdsch.layers, self.plan.prgs
        if self.plan.structure.rho and estimate._rotations is not None:
            self._poses = np.ascontiguousarray(estimate._rotations[prgs], np.complex64)
        else:
            self._poses = np.tile(np.eye(layers, dtype=np.complex64), (len(prgs), 1, 1))
        self._core.restart(self._poses)
        self.started = False

    @property
    def state(self) -> State:
        """What the core has learned."""
        return State(*self._core.state())

    def inherit(self, other: "Track", now: int) -> bool:
        """Take over what another track knew of these tiles before `now`, and tell if that was anything."""
        alike = len(other.plan.channel.noise) == len(self.plan.channel.noise)
        if not (alike and other.started and 0 < now - other.time < FORGOTTEN):
            return False
        state = hand_over(other.state, other.plan, self.plan, self._poses)
        if state is not None:
            self._core.adopt(*state)
            self.time, self.started = other.time, True
        return state is not None

    def step(
        self,
        grid: NDArray[Any],
        sequence: NDArray[Any],
        time: int,
        trusted: bool,
        stride: tuple[int, int],
        team: Any,
    ) -> Step:
        """Take in the slot at `time`, unless the status says otherwise."""
        slots = time - self.time or self.plan.pdsch.slots_per_frame  # The same number is a frame later.
        slots = slots if 0 < slots < FORGOTTEN else FORGOTTEN
        if self.started and slots * SYMBOLS * self.plan.channel.spread > _DECORRELATED:
            if not self._restarts:
                return _NOTHING_KNOWN
            self._core.restart(self._poses)
            self.started = False
        step = Step(*self._core.step(grid, sequence, slots, trusted, *stride, team))
        if step.status == OK:
            self.time, self.started = time, True
            if dmrs.positions(self.plan.pdsch) == 1 and step.level_share + step.phase_share > 0:
                state, error = forget_common_slope(self.state, self.plan, step.level_share, step.phase_share)
                self._core.adopt(*state)
                return step._replace(error_var=step.error_var + error)
        return step

    def remember(self) -> None:
        """Keep the last slot's pilots to learn from."""
        z, broken, variance = self._core.probe()
        tiles, unit = self.plan.tiles, float(self.plan.channel.noise.mean())
        bases = (tiles.bases * unit**0.5).astype(np.complex64)[tiles.kinds]
        cells = bases @ z.reshape(len(z), bases.shape[2], -1)
        state = self.state
        level = math.log(max(math.hypot(state.gain_re, state.gain_im), 1e-30))
        self.recent.snapshots.append(Snapshot(self.time, cells, variance * unit, broken, level))

    def seen_spread(self) -> float | None:
        """The largest Doppler shift that the remembered slots show, in turns per symbol."""
        tiles, strong = self.plan.tiles, []
        for part in self.plan.segments:
            where, vectors = (
                slice(part.first, part.stop),
                part.vectors[:, part.values > _STRONG * part.values[0]],
            )
            cells = tiles.bases[tiles.kinds[where]] @ vectors.reshape(
                part.stop - part.first, -1, vectors.shape[1]
            )
            strong.append((where, cells.reshape(-1, vectors.shape[1]).astype(np.complex64)))
        return self.recent.spread(strong)

    def seen_paths(self, spread: float) -> NDArray[Any] | None:
        """`paths`, renewed from the remembered slots, which are averaged as far as `spread` allows."""
        new = self.recent.paths(self.plan.longest_stretches(), spread)
        if new is None or self.paths is None or len(new) != len(self.paths):
            return self.paths if new is None else new
        return (1 - _OLDER_PATHS) * new + _OLDER_PATHS * self.paths

    def error_map(self, error_var: float, stride: tuple[int, int]) -> NDArray[np.float64]:
        """The last step's `error_var` spread over the cells (symbol, subcarrier) as the filter's own is."""
        plan, covariance = self.plan, self.state.covariance.mean(axis=1)
        by_mode = np.split(np.einsum("ta,mab,tb->mt", LEGENDRE, covariance, LEGENDRE), plan.mode_edges[1:-1])
        tiles = np.concatenate(
            [abs(cells) ** 2 @ own for cells, own in zip(plan.cells, by_mode, strict=True)]
        )
        padded = np.zeros((SYMBOLS, plan.pdsch.subcarriers + 2 * WIDTH))
        padded[:, plan.tiles.starts[:, None] + np.arange(WIDTH, 2 * WIDTH)] = tiles.transpose(2, 0, 1)
        errors = padded[:, WIDTH:-WIDTH]
        return errors[:: stride[0], :: stride[1]] * (
            error_var / errors[dmrs.allocated_cells(plan.pdsch)].mean()
        )
