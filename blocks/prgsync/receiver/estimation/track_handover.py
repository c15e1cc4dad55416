"""A track's state carried to another plan: other statistics, or another allocation."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.receiver.estimation.dmrs_tiles import WIDTH
from prgsync.receiver.estimation.track_plan import TrackPlan
from prgsync.sync.tracking.time_model import ORDERS

_COVERED = 0.8  # A mode of whose energy the old state holds a lesser share starts afresh.
_WEAK_MODES = 30  # What the old modes left out was at most this much stronger than the weakest new one.
FAR_DELAY = 0.015  # Radians per subcarrier, 80 ns at 30 kHz. A frame that has drifted further is given up.


class State(NamedTuple):
    """What the core has learned, as `Tracker::state` in kernels/estimation/tracker.h describes it."""

    mean: NDArray[Any]
    covariance: NDArray[Any]
    poses: NDArray[Any]
    mix: NDArray[Any]
    powers: NDArray[Any]
    delay: float
    gain_re: float
    gain_im: float


def hand_over(state: State, old: TrackPlan, new: TrackPlan, poses: NDArray[Any]) -> State | None:
    """`state` in the modes of the `new` plan, if it covers any of them.

    `poses` (tile, layer, layer) serve where the old ones cannot.
    """
    if (old.pdsch.reference_rb, old.pdsch.layers) != (new.pdsch.reference_rb, new.pdsch.layers):
        return None
    place = np.searchsorted(old.tiles.numbers, new.tiles.numbers).clip(0, len(old.tiles.numbers) - 1)
    kinds = old.tiles.kinds[place]
    shared = (old.tiles.numbers[place] == new.tiles.numbers) & ((kinds == 0) | (kinds == new.tiles.kinds))
    if not shared.any():
        return None
    if shared.all() and ((old.structure.rho and new.structure.rho) or old.structure[:2] == new.structure[:2]):
        poses = state.poses[place]
    # The state lies in the frame of the old span's centre, and in the units of the old noise.
    scale = float(np.mean(old.channel.noise) / np.mean(new.channel.noise))
    centres = [RB_SUBCARRIERS * (plan.pdsch.first_rb + plan.pdsch.n_rb / 2) for plan in (new, old)]
    delay = 0.0 if abs(state.delay) > FAR_DELAY else state.delay
    tones = new.tiles.starts[:, None] + np.arange(WIDTH) - (new.pdsch.subcarriers - 1) / 2
    ramp = np.exp(1j * (state.delay * (tones + centres[0] - centres[1]) - delay * tones)) * shared[:, None]
    analyses = new.tiles.analysis[new.tiles.kinds] * ramp[:, None]
    turns = state.poses[place].conj().swapaxes(1, 2) @ poses * scale**0.5
    powers = state.powers * scale
    of_tile = np.repeat(np.arange(len(old.segments)), [part.stop - part.first for part in old.segments])[
        place
    ]
    means, covariances = [], []
    for part in new.segments:
        own, modes = np.arange(part.first, part.stop), len(part.values)
        vectors = part.vectors.reshape(len(own), -1, modes).conj()
        mean, covariance = (np.zeros((modes, *x.shape[1:]), x.dtype) for x in state[:2])
        captured = np.zeros(modes)
        for n in np.unique(of_tile[own]) if shared[own].all() else ():
            there, sources = own[of_tile[own] == n], slice(*old.mode_edges[n : n + 2])
            seen = analyses[there] @ old.cells[n][place[there] - old.segments[n].first]
            z = np.tensordot(seen, state.mean[sources].swapaxes(2, 3), 1)  # (tile, k, column, order, layer)
            z = (z.reshape(len(z), -1, z.shape[-1]) @ turns[there]).reshape(z.shape).swapaxes(3, 4)
            mean += np.tensordot(vectors[there - part.first], z, ((0, 1), (0, 1)))
            overlap = abs(np.tensordot(vectors[there - part.first], seen, ((0, 1), (0, 1)))) ** 2
            covariance += scale * np.tensordot(overlap, state.covariance[sources], 1)
            captured += overlap.sum(axis=1)
        known = captured > _COVERED
        missed = (1 - captured).clip(0) * np.minimum(part.values, _WEAK_MODES * part.values.min())
        lacking = np.outer(np.where(known, missed, part.values), powers)[..., None, None]
        means.append(mean * known[:, None, None, None])
        covariances.append(covariance * known[:, None, None, None] + lacking * new.channel.motion.covariance)
    strength = np.outer(np.concatenate([part.values for part in new.segments]), powers)
    paced = _change_pace(np.concatenate(means), np.concatenate(covariances), strength, old, new)
    return State(*paced, poses, state.mix, powers, delay, state.gain_re, state.gain_im)


def _change_pace(
    mean: NDArray[Any], covariance: NDArray[Any], strength: NDArray[Any], old: TrackPlan, new: TrackPlan
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The state under a prior that allows more slope and curvature, or less: a measurement of 0."""
    for order in range(1, ORDERS):
        before, after = (plan.channel.motion.covariance[order, order] for plan in (old, new))
        covariance[..., order, order] += strength * max(after - before, 0) * (1 - before / after)
        if after < before / 2:
            along = covariance[..., order]
            gain = along / (along[..., order] + strength / (1 / after - 1 / before))[..., None]
            mean = mean - (mean[..., order, None] * gain[:, :, None]).astype(mean.dtype)
            covariance = covariance - gain[..., None] * along[..., None, :]
    return mean, covariance
