"""From the estimate on a slot's tiles to the `Estimate` on its cells."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.receiver.estimation.slot_pilots import SlotPilots
from prgsync.sync import poses as pose_maths
from prgsync.sync.carrier import Solved
from prgsync.sync.model.tiling import edges, triplets
from prgsync.sync.result import Estimate, has_noise_map
from prgsync.sync.tiles import WIDTH, Mask, plain


def on_cells(
    solved: Solved, stride: tuple[int, int], dtype: Any, stated: float | None, read_data: bool
) -> tuple[Estimate, float]:
    """The estimate of a slot of this `dtype` and `stated` noise variance, and its data's twist if read."""
    seen, posterior, scene = solved.seen, solved.posterior, solved.tiles.scene
    pilots: Any = seen.pilots
    channel, twist = pilots.write(solved, stride, read_data)
    if scene.unit != 1 or dtype != np.complex64:
        channel = (channel * np.array([scene.unit])).astype(np.result_type(dtype, np.complex64))
    mask, squared = seen.band.mask, scene.unit**2
    noise, count = seen.noise * scene.noise, len(mask.kinds)
    measured = sum(noise.tolist()) / len(noise)
    noise_var = measured * squared if stated is None else stated
    report = scene.report | posterior.report
    report["candidates"] = solved.user.contest.tried
    report["trust"] = solved.trust if solved.past or posterior is not solved.tiles.alone else 0.0
    report["gain_db"] = 10 * math.log10((solved.plain_var + 1e-300) / (solved.error_var + 1e-300))
    if solved.past:
        report["precoders"] = solved.past[1].letters[: count : mask.prg or count].decode()
        report["doppler_hz"] = seen.spread / pilots.pdsch.symbol_s
    grid = 1, -(-count // mask.prg) if mask.prg else 1
    errors, poses = partial(_error_map, solved, stride), partial(_relative_poses, solved, grid)
    estimate = Estimate(channel, noise_var, "auto", report, grid, errors, poses)
    estimate.error_var = solved.error_var * squared
    if has_noise_map(noise_var):
        excess = noise_excess(mask, pilots.start, pilots.pdsch.n_rb)
        estimate.noise_map = np.multiply(excess, noise * (noise_var / measured), dtype=np.float32)
        estimate.error_by_antenna = solved.antennas
    return estimate, twist


@lru_cache(maxsize=1024)
def noise_excess(mask: Mask, start: int, n_rb: int) -> NDArray[np.float32]:
    """Each RB's noise over the usual (RB, 1), where the first tile begins at the subcarrier `start`."""
    levels = np.frombuffer(mask.levels, np.uint8)[(RB_SUBCARRIERS * np.arange(n_rb) - start) // mask.step]
    return np.exp2(levels.clip(1) - 1, dtype=np.float32)[:, None]


def _error_map(solved: Solved, stride: tuple[int, int]) -> NDArray[np.float64]:
    """`error_var` spread over the cells: noise's part as the filters do, and the rest as the lag does."""
    pilots, band, motion, *_ = solved.seen
    assert isinstance(pilots, SlotPilots)
    count, cells = len(band.mask.kinds), band.spread[-1].sum()
    energies = abs(band.basis.synthesis.astype(complex)) ** 2
    shapes = energies / (energies.sum(axis=1, keepdims=True) + 1e-300)
    tiles = (shapes[band.kinds[:count]] @ solved.errors.T[:count, :, None])[:, : band.mask.step, 0]
    noisy = np.pad(tiles.ravel(), (0, WIDTH))[-pilots.start :][: pilots.pdsch.subcarriers]
    rows, allocated = motion.rows.astype(complex), motion.timing.symbols
    by_mode = solved.posterior.variance.sum(axis=(0, 2, 3, 4), dtype=float)
    filtered = abs(rows @ solved.modes.back) ** 2 @ by_mode + 1e-300
    lag = np.einsum("ta,ab,tb->t", rows, solved.modes.lag, rows.conj()).real.clip(0) + motion.unseen
    lag += band.spread[-2].sum() / cells + 1e-300
    lag *= max(solved.error_var - noisy.sum() / cells, 0.0) / lag[allocated].mean()
    errors = np.outer(filtered / filtered[allocated].mean(), noisy) + np.outer(lag, noisy > 0)
    return errors[:: stride[0], :: stride[1]] * solved.tiles.scene.unit**2  # type: ignore[no-any-return]


def _relative_poses(solved: Solved, grid: tuple[int, int]) -> pose_maths.Relative:
    """Those that the leading hypothesis found. Within a subband they are I."""
    posterior, mask = solved.posterior, solved.seen.band.mask
    if not posterior.report["rho"] or grid == (1, 1):
        return {}
    poses = np.tile(np.eye(solved.state.shape[4], dtype=np.complex64), (grid[1], 1, 1))
    if posterior.poses is not None:
        poses = plain(posterior.poses, len(mask.kinds))[:: mask.prg, 0, 0]
    return pose_maths.relative_poses(poses, np.concatenate([edges(grid), triplets(grid)[:, -2:]]))
