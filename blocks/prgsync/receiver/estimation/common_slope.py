"""What a track with one DM-RS position cannot know: the slope that the whole channel has in common.

Such a track learns slopes only from one slot to the next. Where it takes the change that all entries share
for the radio's gain, nothing corrects their shared slope, which would then grow without bound.
"""

import numpy as np

from prgsync.receiver.estimation.track_handover import State
from prgsync.receiver.estimation.track_plan import TrackPlan
from prgsync.sync.learning.doppler import LIKELY
from prgsync.sync.tracking.time_model import LEGENDRE, time_model


def forget_common_slope(state: State, plan: TrackPlan, level: float, phase: float) -> tuple[State, float]:
    """The state without that slope, and the error variance that a channel entry has for lack of it.

    `level` and `phase`, from 0 to 1, say how far the slot's gain was taken for the radio's in either. With
    the modes p at the DM-RS, each higher order x loses its part a p, where a = <p, x> / <p, p>, and p stays.
    """
    at_pilots = LEGENDRE[list(plan.pdsch.dmrs_symbols)].mean(axis=0)
    beside = np.vstack([-at_pilots[1:], np.eye(len(at_pilots) - 1)])  # (order, higher order), 0 at the DM-RS.
    seen = state.mean @ at_pilots
    energies = np.sum(abs(seen) ** 2, axis=2)
    total = max(energies.sum(), 1e-30)
    shared = np.tensordot(seen.conj(), state.mean[..., 1:], 3) / total
    mean = state.mean - seen[..., None] * (beside @ (level * shared.real + 1j * phase * shared.imag))
    # The shared part is one direction, of which each mode and column holds a share.
    shares = energies / total / plan.pdsch.layers
    strength = np.outer(np.concatenate([part.values for part in plan.segments]), state.powers)
    part = float(np.sum(shares * strength) / strength.sum())
    # Where it is most of the channel, the rest cannot show that it is slower than usual.
    motion = time_model(max(plan.channel.spread, round(part, 1) * LIKELY)).covariance[1:, 1:]
    doubt = (level + phase) / 2 * beside @ motion @ beside.T
    covariance = state.covariance + (shares * strength)[..., None, None] * doubt
    rows = LEGENDRE[plan.pdsch.symbols]
    power = plan.channel.snr * plan.channel.noise.mean() * part
    error = power * np.mean(np.sum(rows @ doubt * rows, axis=1))
    return state._replace(mean=mean.astype(np.complex64), covariance=covariance), float(error)
