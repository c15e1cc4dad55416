"""Which DM-RS ports are in use, from each port's peak against its valley (see `dmrs_survey`)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from prgsync.receiver.dmrs.dmrs_survey import TINY, Survey, chance_ratio, diversity, energy

_NEARBY = 5  # RBs over which a valley is averaged.
_LEVELS = (1.0, 0.0), (0.1, -1.0), (0.01, -2.5)  # A layer's power against the strongest, and its log-prior.
_LEAST_SNR = 1.5  # Of a peak that counts as a port in one RB.
_PER_RB = 18.0  # The most that one RB says, in nats.
_ROUNDING = 1e-5  # Of the strongest port's energy; 16-bit samples and rounded precoders leave less.
SILENT = 10**-2.7  # Of the strongest layer's power. Even eigen-beamforming sends no layer this weak.
_PAIR_LEAK = 0.03  # Between the time covers of one symbol pair, under a carrier offset of 5% of the spacing.


def _time_leak(survey: Survey) -> NDArray[Any]:
    """The energy (RB, port) that a changing channel may move into each port from the other time cover."""
    peaks, symbols = survey.peaks, survey.pdsch.dmrs_symbols
    if not survey.pdsch.double_symbol:
        return np.zeros(peaks.shape[1:3])
    leak = _PAIR_LEAK * energy(peaks, (0, 3))
    if len(peaks) > 1:  # Half the change per symbol leaks; four times its energy is allowed.
        leak = len(peaks) * energy(peaks[-1] - peaks[0], 2) / (symbols[-2] - symbols[0]) ** 2
    return np.roll(leak, peaks.shape[2] // 2, axis=1)


def port_evidence(survey: Survey) -> NDArray[Any]:
    """The log-likelihood ratio that each port is in use in each RB: (RB, port)."""
    peaks = energy(survey.peaks, (0, 3)).astype(float)
    near = min(_NEARBY, len(peaks))
    strongest = uniform_filter1d(peaks, near, axis=0).max(axis=1, keepdims=True)
    valleys = energy(survey.valleys, (0, 3)) + _time_leak(survey)
    valleys = uniform_filter1d(valleys, near, axis=0) + _ROUNDING * strongest + TINY
    count = len(survey.peaks) * diversity(survey.peaks, survey.valleys, (0, 1))
    cases = []
    for level, prior in _LEVELS:
        snr = np.maximum(level * strongest / valleys, _LEAST_SNR)
        explained = (peaks + near * valleys) / (peaks / (1 + snr) + near * valleys)
        cases.append(count * ((1 + near) * np.log(explained) - np.log1p(snr)) + prior)
    return (np.logaddexp.reduce(cases) - 0.5).clip(-_PER_RB, _PER_RB)


def shown_ports(survey: Survey) -> tuple[list[int], list[int]]:
    """The ports that are plainly in use beside the stated ones, and the stated ones that plainly are not.

    The whole allocation is pooled, also over time with the weights of its own channel, which shows a
    port far below the noise.
    """
    stated, positions = list(survey.pdsch.layer_ports), len(survey.peaks)
    rows = survey.means[:, :, stated].reshape(positions, -1)
    steady = np.linalg.eigh(rows @ rows.conj().T)[1][:, -1].conj()
    # Data in a CDM group fades with the channel, so a few strong RBs may be all that counts.
    sizes = energy(survey.valleys, (0, 3)) + energy(survey.peaks, (0, 3)).astype(float) + TINY
    blocks = np.minimum(len(sizes), 1.25 * sizes.sum(axis=0) ** 2 / np.sum(sizes**2, axis=0))
    own_group = [survey.group_of(port) in survey.groups for port in range(len(blocks))]
    count = np.where(own_group, len(sizes), blocks) * diversity(survey.peaks, survey.valleys, (0, 1))
    peaks, valleys = energy(survey.peaks, (0, 1, 3)), energy(survey.valleys, (0, 1, 3))
    floor = _time_leak(survey).sum(axis=0) + _ROUNDING * peaks.max() + TINY
    steady_peaks, steady_valleys = (
        energy(np.tensordot(steady, part, 1), (0, 2)) for part in (survey.peaks, survey.valleys)
    )
    # The other n_scid repeats in time by half, so more positions count as fewer than they are.
    limits = np.array([[chance_ratio(n * k, n * k) for n in count] for k in ((1 + positions) / 2, 1)])
    used = (peaks > limits[0] * valleys + floor) | (steady_peaks > limits[1] * steady_valleys + floor)
    others = [port for port in np.flatnonzero(used).tolist() if port not in stated]
    most = np.maximum(peaks - valleys / limits[0], 0)
    silent = max(SILENT * (peaks - valleys).max(), 0.3 * (peaks - valleys)[others].max(initial=0))
    return others, [port for port in stated if not used[port] and most[port] < silent and used.any()]
