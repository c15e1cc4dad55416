"""The paper's model: one channel behind a unitary pose for each PRG.

Where the precoders span fewer dimensions than the transmit array, the channel behind the poses also drifts
from PRG to PRG, and the correlation of PRGs n apart is multiplied by rho^n. The poses minimise tr(Y^H K Y)
for the aligned Y. Each is charged its share of the group's volume, and the noise that it absorbs counts as
error.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.sync.model.tile_windows import Cover, Filtered, Span, covariance_of, cover, cover_of, window_of
from prgsync.sync.tiles import Forecast, Lanes, Posterior, Scene, Tiles, lasting

_MOST_STEPS = 30
_TOLERANCE = 1e-2  # Of the error with 4 layers, which is 0.04 dB: the solver stops when a step promises less.
_WEAK_MODE = 0.02  # A mode in time below this share of the strongest says next to nothing about the poses.
_POSE_PRIOR = 0.125  # Curvature added to each pose, which bounds its step where the data is silent.
_MOST_BOOST = 5.0  # The factor by which a step may grow for an error that is smooth along the band.
_STEADY = 0.99  # Below this `rho`, the drift blurs each path over its neighbours, so none are learned.
_NO_BOOST = np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Poses:
    """Poses on a channel whose neighbouring PRGs have the correlation `rho` beyond that of its paths."""

    rho: float

    def forecast(self, tiles: Tiles) -> Forecast | None:
        """The log density of the aligned tiles, less the poses' charge."""
        mask, scene, t = tiles.band.mask, tiles.scene, tiles.t
        if not 0 < mask.prg < len(mask.kinds):
            return None
        windows, modes, paired = cover(tiles, self.rho == 1, rho=self.rho), t.shape[1], mask.prg == 2
        strength = sum(tiles.variances.scales[0].tolist()) / (2 * scene.snr)
        whole = tiles.ports, mask, windows.longest.span.sharp, self.rho
        pulls, absorbed, boost = scene.plan(_band_plan, whole, len(tiles.scores))
        poses, steps, cost = tiles.poses, 1, 0.0
        if poses is not None and tiles.posed_by is self:  # The last slot's are off by little more than noise.
            aligned = kernels.turn_tiles(t, poses, 1, True)
            smooth = Filtered(tiles, windows, aligned, 1).estimate(False)[0]
            poses = kernels.step_poses(smooth, aligned, poses, boost, paired)
        else:
            poses, steps, cost = _solve(tiles, windows, strength)
        aligned = kernels.turn_tiles(t, poses, modes, True)
        filtered = Filtered(tiles, windows, aligned, modes)

        def posterior() -> Posterior:
            (mean, variance), layers = filtered.estimate(), t.shape[4]
            kernels.add_pose_noise(
                variance, tiles.alone.variance, absorbed * tiles.variances.shares[3, 0] * layers**2, layers
            )
            last = kernels.step_poses(mean, aligned, poses, _NO_BOOST, paired)
            solver = {"iterations": steps, "converged": steps < _MOST_STEPS, "cost": cost, "soft": False}
            report = windows.report | solver | {"wideband": False}
            mean = kernels.turn_tiles(mean, last, modes, False)
            aligned_in = windows.stretches if self.rho > _STEADY else ()
            return Posterior(
                mean, variance, report, windows.longest.strength, aligned_in, last, windows.seams
            )

        return Forecast(
            sum(filtered.scores.tolist()) - kernels.charge_poses(pulls, strength, t.shape[4]), posterior
        )


def _solve(tiles: Tiles, windows: Cover, strength: float) -> tuple[Lanes, int, float]:
    """Poses from nothing, the solver's steps and its cost, for a channel so much stronger than planned."""
    t, scales, prg = tiles.t, tiles.variances.scales, tiles.band.mask.prg
    count, (rx, layers) = len(tiles.scores), t.shape[3:5]
    modes = 1 + (len(scales) > 1 and bool(scales[1, 0] > _WEAK_MODE * scales[0, 0]))
    z = kernels.unpack_cells(t, count, modes).swapaxes(1, 2).reshape(count // prg, -1, modes * rx, layers)
    rotations, steps, cost = np.tile(np.eye(layers, dtype=np.complex64), (len(z), 1, 1)), 0, 0.0
    for window, starts in windows.groups:
        plan = tiles.scene.plan(_window_plan, window.span)
        hessian, size = (plan.order, plan.band * np.float32(strength**0.5)), len(plan.order)
        error = layers * (rx * plan.freedom + layers / 2 * size)
        stop = _MOST_STEPS, _TOLERANCE * min(layers / 4, 1) ** 2, error, float(size * z[0].size)
        for own in (slice(start // prg, start // prg + size) for start in starts.tolist()):
            first = kernels.track_poses(z[own, :, :rx], plan.filter[0], plan.kalman, "U")
            rotations[own], taken, left = kernels.solve_poses(
                z[own], scales[:modes].ravel(), plan.filter, first, hessian, "U", stop
            )
            steps, cost = max(steps, taken), cost + left
    poses = rotations.conj().swapaxes(1, 2).repeat(prg, axis=0)
    return kernels.pack_cells(poses[:, None, None]), steps, cost


class _WindowPlan(NamedTuple):
    """The pose solver's view of a window of PRGs, for one column and two DM-RS symbols at the scene's SNR.

    Attributes:
        filter, kalman: as the core's `alignment.h` has them.
        order, band: the Cholesky factor of the poses' expected Hessian.
        freedom: the filter's.
        absorbed: (tile,) the noise that a tile's pose takes up, for one layer.
        boost: (tile, tile) as the core's `step_poses` takes it.
    """

    filter: tuple[Any, ...]
    kalman: tuple[Any, ...]
    order: NDArray[np.int64]
    band: NDArray[np.float32]
    freedom: float
    absorbed: NDArray[np.float64]
    boost: NDArray[np.float64]


def _window_plan(scene: Scene, span: Span) -> _WindowPlan:
    (blocks, which, gain), snr, prg = covariance_of(scene, span), 2 * scene.snr, span.mask.prg
    padded, values, _ = scene.plan(window_of, span).modes
    count, values = -(-len(which) // prg), values.astype(float)
    parts = padded[..., kernels.LANES : kernels.LANES + count * prg].astype(float)
    vectors = (parts[:, :, 0] + 1j * parts[:, :, 1]).T.reshape(1, -1, len(values))
    held = vectors[:, : len(gain)]
    laplacians = kernels.pose_laplacians(blocks, which[None], gain[None], values[None], held, np.array([snr]))
    member = np.eye(count).repeat(prg, axis=0)
    laplacians = member[: len(which)].T @ laplacians @ member[: len(which)] if prg > 1 else laplacians
    order, kind, ridge = np.arange(count), np.zeros(1, np.int64), 1e-6 * laplacians[0, 0, 0, 0]
    band = kernels.factor_band(laplacians[0], order[None], kind, count, _POSE_PRIOR + ridge)
    absorbed = kernels.pose_freedom(laplacians, 1e-3 + ridge / 1e3)[0].repeat(prg) / (2 * prg)
    kalman = kernels.plan_kalman((vectors * np.sqrt(snr * values)).reshape(1, count, -1, len(values)))
    # A nearest rotation sees the Hessian over the PRG's energy. All poses can turn together, which is no
    # error.
    least = 1 / (_MOST_BOOST - 1)
    seen = laplacians[0, 0] / (snr * values.sum() / count + 1) + least * np.eye(count) + 1 / count
    boost = member @ ((1 + least) * np.linalg.inv(seen) - np.eye(count)) @ member.T / prg
    single, layout = vectors.astype(np.complex64), (order[None], kind, np.ones((1, count), np.float32))
    freedom = float(np.sum(snr * values / (snr * values + 1)))
    return _WindowPlan((layout, values[None], single, single), kalman, order, band, freedom, absorbed, boost)


@lasting
def _band_plan(scene: Scene, whole: tuple[Any, ...], count: int) -> tuple[NDArray[Any], ...]:
    """The pull on each pose given those before it, and `absorbed` and `boost` for a span's `count` tiles.

    The pulls are the Hessian's pivots. A window's last pose is free.
    """
    pulls, absorbed, boost = [], np.zeros(count, np.float32), np.zeros((count, count), np.float32)
    for window, starts in scene.plan(cover_of, whole, 0, 0).groups:
        plan = scene.plan(_window_plan, window.span)
        for own in (slice(start, start + len(plan.absorbed)) for start in starts.tolist()):
            pulls.append(plan.band[:-1, 0] ** 2)
            absorbed[own], boost[own, own] = plan.absorbed, plan.boost
    return np.concatenate(pulls), absorbed, boost
