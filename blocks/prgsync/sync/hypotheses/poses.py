"""The paper's model: one channel behind a unitary pose for each PRG.

Where the precoders span fewer dimensions than the transmit array, the channel behind the poses also drifts
from PRG to PRG, and the correlation of PRGs n apart is multiplied by rho^n. The poses minimise tr(Y^H K Y) for
the aligned Y. Each is charged its share of the group's volume, and the noise that it absorbs counts as error.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.model.tile_windows import Cover, Filtered, Window, cover
from prgsync.sync.tiles import Forecast, Lanes, Posterior, Scene, Tiles

ROUNDS, POST, POST2, MU = 1, 0, 0, 0.1
_MOST_STEPS = 30
_TOLERANCE = 1e-2  # Of the error, which is 0.04 dB: the solver stops when a step promises less.
_WEAK_MODE = 0.02  # A mode in time below this share of the strongest says next to nothing about the poses.
_POSE_PRIOR = 0.5  # Curvature added to each pose, which bounds its step where the data is silent.


@dataclass(frozen=True)
class Poses:
    """Poses on a channel whose neighbouring PRGs have the correlation `rho` beyond that of its paths."""

    rho: float

    def forecast(self, tiles: Tiles) -> Forecast | None:
        """The log density of the aligned tiles, less the poses' charges."""
        mask, scene, t = tiles.band.mask, tiles.scene, tiles.t
        if not 0 < mask.prg < len(mask.kinds):
            return None
        windows = cover(tiles, scene.paths if self.rho == 1 else scene.freq, rho=self.rho)
        strength = sum(tiles.variances.scales[0].tolist()) / (2 * scene.snr)
        charge, absorbed, boost = scene.plan(_costs, windows, t.shape[4], len(tiles.scores), round(2 * math.log2(strength)))
        poses, steps, cost = tiles.poses, ROUNDS, 0.0
        if poses is not None and tiles.posed_by is self:
            for _ in range(ROUNDS):
                aligned = kernels.turn_tiles(t, poses, 1, True)
                smooth = Filtered(tiles, windows, aligned, 1).estimate(False)[0]
                poses = kernels.step_poses(smooth, aligned, poses, boost, mask.prg == 2)
        else:
            poses, steps, cost = _solve(tiles, windows, strength)
        aligned = kernels.turn_tiles(t, poses, t.shape[1], True)
        filtered = Filtered(tiles, windows, aligned, t.shape[1])
        score = sum(filtered.scores.tolist()) - charge

        def posterior() -> Posterior:
            mean, variance = filtered.estimate()
            kernels.add_pose_noise(variance, tiles.alone.variance, absorbed * tiles.variances.shares[3, 0], t.shape[4])
            report = {"rho": self.rho, "window": -(-len(windows.longest.vectors) // mask.prg), "wideband": False}
            report |= {"iterations": steps, "converged": steps < _MOST_STEPS, "cost": cost, "soft": False}
            last = kernels.step_poses(mean, aligned, poses, boost * POST2, mask.prg == 2) if POST else poses
            mean = kernels.turn_tiles(mean, last if POST == 1 else poses, t.shape[1], False)
            spans = windows.spans if self.rho > 0.95 else ()
            return Posterior(mean, variance, report, windows.longest.strength, spans, last)

        return Forecast(score, posterior)


def _solve(tiles: Tiles, windows: Cover, strength: float) -> tuple[Lanes, int, float]:
    """Poses from nothing, the solver's steps and its cost, for a channel so much stronger than planned."""
    t, scales, prg = tiles.t, tiles.variances.scales, tiles.band.mask.prg
    count, (rx, layers) = len(tiles.scores), t.shape[3:5]
    modes = 1 + (len(scales) > 1 and bool(scales[1, 0] > _WEAK_MODE * scales[0, 0]))
    z = kernels.unpack_cells(t, count, modes).swapaxes(1, 2).reshape(count // prg, -1, modes * rx, layers)
    rotations, steps, cost = np.tile(np.eye(layers, dtype=np.complex64), (len(z), 1, 1)), 0, 0.0
    for window, starts in windows.groups:
        plan = tiles.scene.plan(_plan, window)
        hessian, size = (plan.order, plan.band * np.float32(strength**0.5)), len(plan.order)
        error = layers * (rx * plan.freedom + layers / 2 * size)
        stop = _MOST_STEPS, _TOLERANCE * min(layers / 4, 1) ** 2, error, float(size * z[0].size)
        for own in (slice(start // prg, start // prg + size) for start in starts.tolist()):
            first = kernels.track_poses(z[own, :, :rx], plan.filter[0], plan.kalman, "U")
            rotations[own], taken, left = kernels.solve_poses(z[own], scales[:modes].ravel(), plan.filter, first, hessian, "U", stop)
            steps, cost = max(steps, taken), cost + left
    return kernels.pack_cells(rotations.conj().swapaxes(1, 2).repeat(prg, axis=0)[:, None, None]), steps, cost


@dataclass(frozen=True, eq=False)
class _Plan:
    """The pose solver's view of a window, for one column and two DM-RS symbols at the scene's SNR. Its members are PRGs.

    Attributes:
        filter, kalman: as the core's `alignment.h` has them.
        order, band: the Cholesky factor of the poses' expected Hessian.
        absorbed: (tile,) the noise that each tile's pose takes up, for one layer.
        freedom: the filter's.
    """

    filter: tuple[Any, ...]
    kalman: tuple[Any, ...]
    order: NDArray[np.int64]
    band: NDArray[np.float32]
    absorbed: NDArray[np.float64]
    freedom: float
    boost: NDArray[np.float64]


def _plan(scene: Scene, window: Window) -> _Plan:
    (blocks, which, gain), snr, prg = window.covariance, 2 * scene.snr, window.prg
    values, vectors = window.modes.values.astype(float), window.vectors.reshape(1, len(gain), -1)
    laplacians = kernels.pose_laplacians(blocks, which[None], gain[None], values[None], vectors, np.array([snr]))
    count = -(-len(which) // prg)
    if prg > 1:
        member = np.eye(count).repeat(prg, axis=0)[: len(which)]
        laplacians = member.T @ laplacians @ member
        vectors = np.pad(vectors, ((0, 0), (0, (count * prg - len(which)) * blocks.shape[1]), (0, 0)))
    order, kind, ridge = np.arange(count), np.zeros(1, np.int64), 1e-6 * laplacians[0, 0, 0, 0]
    band = kernels.factor_band(laplacians[0], order[None], kind, count, _POSE_PRIOR / 4 + ridge)
    absorbed = kernels.pose_freedom(laplacians, 1e-3 + ridge / 1e3)[0].repeat(prg) / (2 * prg)
    kalman = kernels.plan_kalman((vectors * np.sqrt(snr * values)).reshape(1, count, -1, len(values)))
    single, layout = vectors.astype(np.complex64), (order[None], kind, np.ones((1, count), np.float32))
    energies = np.sum(abs(vectors.reshape(count, -1, len(values))) ** 2 * (snr * values), axis=(1, 2)) + 1
    # All poses of a window can turn together, which is no error.
    boost = np.linalg.inv(laplacians[0, 0] / energies.mean() + MU * np.eye(count) + 1 / count) * (1 + MU) - np.eye(count)
    boost = np.kron(boost, np.full((prg, prg), 1 / prg))
    freedom = float(np.sum(snr * values / (snr * values + 1)))
    return _Plan((layout, values[None], single, single), kalman, order, band, absorbed, freedom, boost)


def _costs(scene: Scene, windows: Cover, layers: int, count: int, level: int) -> tuple[Any, ...]:
    """The poses' charge in nats, and the noise (count,) that they absorb, at 2^(level / 2) times the planned SNR.

    The charge is how far the mean over all poses falls short of the best. For a d x d pose whose pull has the
    singular values s, that is about d^2 (log(2 s / d) / 2 + 3 / 4), or s (2 d - s) below s = d / 2. The Hessian's
    pivots are the signal's pulls, given the poses before, and the noise adds its own. A window's last pose is free.
    """
    charge, absorbed = 0.0, np.zeros(count, np.float32)
    boost = np.zeros((count, count), np.float32)
    for window, starts in windows.groups:
        plan = scene.plan(_plan, window)
        pulls = plan.band[:-1, 0].astype(float) ** 2 * 2 ** (level / 2)
        pulls = np.sqrt(pulls * (pulls + layers))
        strong = layers**2 * (np.log(2 * pulls / layers) / 2 + 0.75)
        charge += len(starts) * float(np.where(2 * pulls > layers, strong, pulls * (2 * layers - pulls)).sum())
        absorbed[starts[:, None] + np.arange(len(plan.absorbed))] = plan.absorbed * layers**2
        for start in starts.tolist():
            boost[start:, start:][: len(plan.boost), : len(plan.boost)] = plan.boost
    return charge, absorbed, boost
