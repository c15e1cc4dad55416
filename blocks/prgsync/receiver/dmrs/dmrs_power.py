"""What the power of the data says of the DM-RS: the CDM groups without data, and the boost.

With the standard's boost, every symbol of an allocation has the same mean energy, with DM-RS or without,
whoever else shares it.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_survey import TINY, Survey, energy, levelled_blocks

SIGMAS = 4.5  # Standard deviations that chance passes less often than `FALSE_ALARM`, skew included.
_SPUR = 12.0  # A cell counts with at most this many times the energy of the pilots.
_EMPTY = 0.1  # Cells with less than this share of the data's power hold no data.
BOOST_TOLERANCE_DB = 1.2  # Reserved cells that are not stated, and fading, move the data's power less.
GROUP_TOLERANCE = 0.5  # Of a CDM group's share of the signal: midway between empty and filled.
_SAME_CHANNEL = 0.2  # Covariances of one channel are closer than this; those of two differ by 0.5 or more.


def symbol_energies(survey: Survey) -> NDArray[Any]:
    """The mean energy of a cell on an antenna: (14, RB). Reserved cells are left out."""
    usual = survey.energies[:, :, survey.groups].mean(axis=(0, 2))
    parts = np.ascontiguousarray(survey.blocks).view(survey.blocks.real.dtype)
    cells = np.minimum(
        np.einsum("tbkr,tbkr->tbk", parts, parts) / survey.rx,
        _SPUR * np.maximum(usual, usual.mean())[:, None],
    )
    if not survey.pdsch.reserved:
        return cells.mean(axis=2)
    counted = dmrs.data_mask(survey.pdsch).reshape(SYMBOLS, -1, RB_SUBCARRIERS)[:, survey.rb]
    counted[list(survey.pdsch.dmrs_symbols)] = True
    means = np.sum(cells * counted, axis=2) / np.maximum(counted.sum(axis=2), 1)
    return np.where(counted.any(axis=2), means, np.median(means[survey.pdsch.symbols], axis=0))


def data_power(survey: Survey) -> tuple[float, float] | None:
    """The data's power over what the DM-RS and the stated boost promise, and the deviation by chance.

    It is read on the data symbols next to the DM-RS, where fading has changed least. None if there
    are no such symbols, they disagree among themselves, or the DM-RS beside them are lost in the noise.
    """
    pdsch, by_symbol = survey.pdsch, symbol_energies(survey).mean(axis=1)
    data = [symbol for symbol in pdsch.symbols if symbol not in pdsch.dmrs_symbols]
    pairs = [(t, near) for t in pdsch.dmrs_symbols for near in (t - 1, t + 1) if near in data[1:]]
    free = (
        survey.energies[:, :, : pdsch.cdm_groups].mean(axis=1).sum(axis=1) - pdsch.cdm_groups * survey.noise
    )
    promised = dict(zip(pdsch.dmrs_symbols, np.maximum(free, TINY) / pdsch.dmrs_amplitude**2, strict=True))
    if not pairs:
        return None
    # The ratio divides by the promise, so one that chance could have made or undone gives any value.
    cells = survey.pilots[0, :, 0].size / pdsch.cdm_groups
    if min(promised[t] for t, _ in pairs) * pdsch.dmrs_amplitude**2 < SIGMAS * survey.noise / np.sqrt(cells):
        return None
    ratios = np.array([(by_symbol[near] - survey.noise) / promised[t] for t, near in pairs])
    ratio, level = float(np.median(ratios)), np.mean(list(promised.values()))
    # The antennas count as one, since one layer looks alike on all of them.
    deviation = (max(ratio, 1) + survey.noise / level) / np.sqrt(RB_SUBCARRIERS * len(survey.rb))
    if np.ptp(ratios) > 2 * SIGMAS * deviation + 0.3 * ratio:
        return None
    return ratio, float(deviation * np.sqrt(1.5 / len(pairs) + 1 / len(promised)))


def shown_boost_db(survey: Survey) -> float | None:
    """The boost, to a tenth of a dB, if the data plainly shows another than the stated one."""
    ratio, deviation = data_power(survey) or (1.0, 0.0)
    if (
        ratio < _EMPTY
        or abs(ratio - 1) < SIGMAS * deviation
        or abs(10 * np.log10(ratio)) < BOOST_TOLERANCE_DB
    ):
        return None
    boost = 10 * np.log10(survey.pdsch.dmrs_amplitude**2 / ratio)
    usual = min((-4.77, -3.0, 0.0, 3.0, 4.77, 6.0), key=lambda value: abs(value - boost))
    near = abs(usual - boost) < 0.3 + 3 * 10 / np.log(10) * deviation / ratio
    return usual if near else float(np.clip(round(boost, 1), -30, 30))


def measured_boost_db(grid: ArrayLike, pdsch: Pdsch) -> float | None:
    """The DM-RS boost of a slot (14, subcarrier, rx) in dB, or None if it may be the stated one."""
    return shown_boost_db(Survey(levelled_blocks(np.asarray(grid), list(pdsch.dmrs_symbols)), pdsch))


def shown_cdm_groups(survey: Survey, fewest: int) -> int | None:
    """The CDM groups without data, at least `fewest`, if the slot plainly shows another count than stated.

    The groups below `fewest` hold DM-RS. Another group is empty, or holds this allocation's data, whose
    covariance over the antennas follows from that of the DM-RS. Anything else in it proves nothing.
    """
    pdsch, most = survey.pdsch, survey.pdsch.dmrs_type + 1
    if fewest == most:
        return None
    powers = survey.energies.mean(axis=(0, 1)) - survey.noise
    signal, count = max(powers[:fewest].sum(), TINY), survey.pilots[:, :, 0, 0].size

    def differs(group: int, expected: float) -> bool:
        level = survey.noise + max(expected, powers[group])
        doubt = np.hypot(level / np.sqrt(count), survey.noise / np.sqrt(survey.valleys[:, :, 0].size))
        return bool(abs(powers[group] - expected) > max(SIGMAS * doubt, GROUP_TOLERANCE * signal / most))

    stated = pdsch.cdm_groups
    if stated > fewest and differs(stated - 1, 0.0):
        filled = [group for group in range(fewest, stated) if differs(group, 0.0)]
        boost = filled[0] if pdsch.dmrs_boost_db is None else pdsch.dmrs_amplitude**2
        return filled[0] if _holds_data(survey, filled[0], fewest, boost) else None
    if stated < most and differs(stated, signal / pdsch.dmrs_amplitude**2):
        others = symbol_energies(survey)[[t for t in pdsch.symbols if t not in pdsch.dmrs_symbols]]
        data = float(np.median(others.mean(axis=1))) - survey.noise if len(others) else 0.0
        empty = [group for group in range(stated, most) if powers[group] < 0.4 * data]
        return stated + len(empty) if data > _EMPTY * signal and stated in empty else None
    return None


def _holds_data(survey: Survey, group: int, dmrs_groups: int, boost: float) -> bool:
    """Whether a CDM group has, RB by RB, the covariance over the antennas that the DM-RS promise."""
    count = len(survey.pilots) * survey.pilots.shape[4]
    sums = np.einsum("tbgrn,tbgqn->bgrq", survey.pilots, survey.pilots.conj()) / count
    signal = sums - survey.noise * np.eye(survey.rx)
    promised = signal[:, :dmrs_groups].sum(axis=1) / boost
    by_chance = 2 * np.sum(np.einsum("brr->b", sums[:, group]).real ** 2) / count
    return bool(energy(signal[:, group] - promised) < _SAME_CHANNEL * energy(promised) + by_chance)
