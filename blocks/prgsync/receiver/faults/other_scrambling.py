"""A user who shares the allocation's DM-RS cells under the other n_scid, and how to remove it.

The two sequences differ by a pattern that half repeats from symbol to symbol, so the other user is not
white noise: averaging over the symbols leaves it in. Its channel is as smooth as the allocation's own,
though, and joint LMMSE in each PRG tells the two apart.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_survey import TINY, Survey, chance_ratio, energy

_SPREADS = 5e-4, 3e-3, 8e-3, 2e-2  # Delay spreads to try, in turns per subcarrier: 17 to 670 ns at 30 kHz.
_RATES = 0.004, 0.02, 0.08  # Likewise the channel's change per symbol.
_NOISES = np.geomspace(1e-6, 10, 57)
_MATTERS = 1e-5  # A user below this share of the power does no harm.


class Shared(NamedTuple):
    """What the joint fit gives.

    Attributes:
        cleaned: the slot without the other user's DM-RS.
        noise_share: the noise variance over the mean energy of a pilot.
        doubt: the error that the other user adds, as a share of the channel's power.
    """

    cleaned: NDArray[Any]
    noise_share: float
    doubt: float


def _patterns(pdsch: Pdsch) -> NDArray[Any]:
    """The other sequence over the allocation's own: (DM-RS symbol, allocated RB, pilot)."""
    rb = dmrs.allocated_subcarriers(pdsch)[::RB_SUBCARRIERS]
    ratio = dmrs.sequence(pdsch.replace(n_scid=1 - pdsch.n_scid)) * dmrs.sequence(pdsch).conj()
    return ratio.reshape(len(ratio), -1, RB_SUBCARRIERS)[:, rb][
        ..., dmrs.group_subcarriers(pdsch.dmrs_type)[0]
    ]


def flipped_pilots(pdsch: Pdsch) -> NDArray[np.bool_]:
    """Where that pattern has the other sign at the next position: (DM-RS symbol with a next, RB, pilot)."""
    step, patterns = 1 + pdsch.double_symbol, _patterns(pdsch)
    return (patterns[step:] * patterns[:-step].conj()).real < 0


def flip_limit(flipped: NDArray[np.bool_]) -> float:
    """How much more than the others the `flipped_pilots` may change without another user."""
    # Fading differs between RBs, so the two sets hold unequal shares of it by chance, too.
    return 1.3 * chance_ratio(flipped.sum() / len(flipped), (~flipped).sum() / len(flipped))


def other_power(survey: Survey) -> float:
    """The other user's share of the pilots' energy, or 0 if there plainly is none.

    The allocation's own channel cancels between two symbols, and so does the other user wherever its
    pattern repeats. Noise and fading are alike on all pilots.
    """
    step = 1 + survey.pdsch.double_symbol
    if len(survey.pilots) <= step:
        return 0.0
    pilots, flipped = survey.pilots[:, :, survey.groups], flipped_pilots(survey.pdsch)
    first, second = pilots[:-step], pilots[step:]
    turns = np.exp(1j * np.angle(np.einsum("tbgrn,tbgrn->t", second, first.conj())))
    changes = energy(second - first * turns[:, None, None, None, None].astype(np.complex64), (2, 3))
    if min(flipped.sum(), (~flipped).sum()) < 2:
        return 0.0
    there, elsewhere = changes[flipped].mean(), changes[~flipped].mean()
    share = float((there - elsewhere) / 4 / (energy(first) / flipped.size + TINY))
    return min(share, 0.95) if there > flip_limit(flipped) * elsewhere and share > _MATTERS else 0.0


def without_other(grid: NDArray[Any], survey: Survey, share: float) -> Shared:
    """Subtract the other user, who has this share of the pilots' energy, from a slot (14, subcarrier, rx)."""
    pdsch, patterns = survey.pdsch, _patterns(survey.pdsch)
    symbols, tones = np.array(pdsch.dmrs_symbols), dmrs.group_subcarriers(pdsch.dmrs_type)
    prgs = (pdsch.first_rb - pdsch.reference_rb + survey.rb) // 2
    parts = [(np.flatnonzero(prgs == prg), group) for prg in np.unique(prgs) for group in survey.groups]
    scale, cover = float(survey.energies[:, :, survey.groups].mean()), dmrs.cover(pdsch)

    def pieces(rb: NDArray[Any], group: int, spread: float, rate: float) -> tuple[Any, Any, Any, Any]:
        """The cells' places, their pilots, and the covariances of the allocation and of the other user."""
        places = (RB_SUBCARRIERS * survey.rb[rb, None] + tones[group]).ravel()
        t, k = np.repeat(symbols, len(places)), np.tile(places, len(symbols))
        lag = 2j * np.pi * spread * (k[:, None] - k)
        smooth = np.exp(lag - (rate * (t[:, None] - t)) ** 2 / 2) / (1 + lag)  # An exponential profile.
        own, theirs = cover[:, places].reshape(len(k), -1), patterns[:, rb].ravel()
        own = own @ own.T / np.mean(np.sum(own**2, axis=1))
        either = (np.arange(len(k))[:, None] - np.arange(len(k))) % 2 == 0
        pilots = survey.pilots[:, rb, group].swapaxes(2, 3).reshape(len(k), -1) / scale**0.5
        return (
            (t, k),
            pilots,
            (1 - share) * smooth * own,
            share * smooth * either * np.outer(theirs, theirs.conj()),
        )

    def likelihoods(spread: float, rate: float) -> NDArray[Any]:
        total = np.zeros(len(_NOISES))
        for part in parts[:: 1 + len(parts) // 8]:
            _, pilots, own, theirs = pieces(*part, spread, rate)
            values, vectors = np.linalg.eigh(own + theirs)
            variances = values.clip(0) + _NOISES[:, None]
            total -= np.sum(
                energy(vectors.conj().T @ pilots, 1) / variances + survey.rx * np.log(variances), axis=1
            )
        return total

    fits = {shape: likelihoods(*shape) for shape in product(_SPREADS, _RATES)}
    shape = max(fits, key=lambda shape: fits[shape].max())
    noise, sequence = float(_NOISES[fits[shape].argmax()]), dmrs.sequence(pdsch)
    cleaned, added = grid.astype(np.result_type(grid, np.complex64)), []
    for part in parts:
        (t, k), _, own, theirs = pieces(*part, *shape)
        joint, alone = (np.linalg.inv(own + other + noise * np.eye(len(k))) for other in (theirs, 0))
        factors = (sequence[np.searchsorted(symbols, t), k].conj() * np.exp(2j * np.pi * survey.delay * k))[
            :, None
        ]
        cleaned[t, k] -= theirs @ joint @ (grid[t, k] * factors) / factors
        added.append(np.trace(own @ (alone - joint) @ own).real / np.trace(own).real)
    return Shared(cleaned, noise, float(np.mean(added)))
