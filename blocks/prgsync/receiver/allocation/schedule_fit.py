"""How well the DM-RS in a slot of the whole carrier bear out an allocation.

Descrambled and despread, the pilots of port p give one value u[n] for each pair. A channel changes
little from one pair to the next, while noise and data do, so within an RB

    c_p = Re mean(u[n + 1] conj(u[n])) / (power of the CDM group's cells)

is the share of that power which is port p's DM-RS.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.dmrs import cdm_group, sequence
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch

# A CDM group counts as sent from this share of the slot's best, which leaves room for fading.
_GROUP_SHARE = 1 / 3
# One port of the group needs less, but more than the 0.04 that a delay spread of 1 us leaks at 30 kHz.
_PORT_SHARE = 0.12
# The least level to expect: a DM-RS 5 dB below the noise.
_LEAST_LEVEL = 0.24
_LEVEL_RB = 4  # RBs over which the level is taken.
_SIGMAS = 3.0  # What noise alone passes about once in a thousand.
# A step between two RBs is a change of precoder if it has this much more power than the steps within
# them, and this share of the pilots' power.
_STEP_RATIO, _STEP_SHARE = 5.0, 0.1


class Fit(NamedTuple):
    """The evidence for an allocation, which adds up over allocations and slots.

    Attributes:
        score: in each RB, up to 1 for every CDM group and port that shows and down to -1 for every one
            that does not, less 2 for a change of precoder within a wideband allocation.
        missing: RBs that lack the DM-RS beyond what noise explains.
        rb: RBs allocated.
    """

    score: float = 0.0
    missing: float = 0.0
    rb: float = 0.0


class _Group(NamedTuple):
    """One CDM group over the carrier: c_p (cover code, RB), its noise's deviation, and steps (RB - 1,)."""

    shares: NDArray[Any]
    deviation: float
    steps: NDArray[np.bool_]


class SlotEvidence:
    """The DM-RS in `grid` (14, subcarrier, rx), which begins at common RB `first_rb`.

    Attributes:
        level: the greatest share of a CDM group that was seen, here or as passed from earlier slots.
    """

    def __init__(self, grid: NDArray[Any], first_rb: int, level: float = 0.0) -> None:
        self.level = max(level, _LEAST_LEVEL)
        self._grid = grid
        self._carrier = range(first_rb, first_rb + grid.shape[1] // RB_SUBCARRIERS)
        self._groups: dict[tuple[Any, ...], _Group] = {}
        self._per_rb: dict[tuple[Any, ...], NDArray[Any]] = {}

    def fit(self, pdsch: Pdsch) -> Fit:
        """The evidence for an allocation of this slot. There is none for one that leaves the carrier."""
        if pdsch.first_rb not in self._carrier or pdsch.first_rb + pdsch.n_rb > self._carrier.stop:
            return Fit()
        key = pdsch.n_id, pdsch.n_scid, pdsch.dmrs_type, pdsch.reference_rb, pdsch.dmrs_symbols
        if (key, pdsch.layer_ports) not in self._per_rb:
            self._per_rb[key, pdsch.layer_ports] = self._weigh(pdsch, key)
        start = pdsch.first_rb - max(self._carrier.start, pdsch.reference_rb)
        span = self._per_rb[key, pdsch.layer_ports][:, start : start + pdsch.n_rb]
        if pdsch.skip_rb:
            span = span[:, np.array(pdsch.rb) - pdsch.first_rb]
        score, missing, steps = span.sum(axis=1).tolist()
        if pdsch.prg_rb == "wideband" and not pdsch.skip_rb:
            score -= 2 * (steps - span[2, -1])
        return Fit(score, missing, span.shape[1])

    def _weigh(self, pdsch: Pdsch, key: tuple[Any, ...]) -> NDArray[Any]:
        """For each RB its score, whether it is missing, and whether a step follows it: (3, RB)."""
        codes: dict[int, set[int]] = {}
        for port in pdsch.layer_ports:
            codes.setdefault(port // 2 % (pdsch.dmrs_type + 1), set()).add(port % 2)
        rows = []
        for number, used in codes.items():
            if (key, number) not in self._groups:
                self._groups[key, number] = self._measure(pdsch, number)
            shares, deviation, steps = self._groups[key, number]
            total = shares.sum(axis=0)
            level = max(np.convolve(total, np.ones(_LEVEL_RB) / _LEVEL_RB).max(), _LEAST_LEVEL)
            self.level = max(self.level, min(level, 1.0))
            score = np.clip(total / (_GROUP_SHARE * level) - 1, -1, 1)
            score += np.clip(shares[list(used)] / (_PORT_SHARE * level) - 1, -1, 1).sum(axis=0)
            missing = total < min(_GROUP_SHARE * self.level, self.level - _SIGMAS * deviation)
            rows.append((score, missing / len(codes), np.append(steps, False) / len(codes)))
        return np.sum(rows, axis=0)

    def _measure(self, pdsch: Pdsch, group: int) -> _Group:
        first = max(self._carrier.start, pdsch.reference_rb)
        whole = pdsch.replace(first_rb=first, n_rb=self._carrier.stop - first, skip_rb=(), reserved=())
        cells = self._grid[list(pdsch.dmrs_symbols), RB_SUBCARRIERS * (first - self._carrier.start) :]
        pilots = (cells * sequence(whole).conj()[..., None])[:, cdm_group(whole) == group].astype(complex)
        pilots *= _delay_removal(pilots, pdsch.dmrs_type)[:, None]
        # The axes become (symbol, RB, pair, the pair's two pilots, rx).
        pilots = pilots.reshape(len(pilots), whole.n_rb, -1, 2, pilots.shape[-1])
        power = np.mean(abs(pilots) ** 2, axis=(0, 2, 3, 4)) + np.finfo(float).tiny
        u = np.stack([pilots[..., 0, :] + pilots[..., 1, :], pilots[..., 0, :] - pilots[..., 1, :]]) / 2
        products = u[..., 1:, :] * u[..., :-1, :].conj()
        shares = products.real.mean(axis=(1, 3, 4)) / power

        within = np.mean(abs(np.diff(u, axis=3)) ** 2, axis=(1, 3, 4)).sum(axis=0)
        across = np.mean(abs(u[:, :, 1:, 0] - u[:, :, :-1, -1]) ** 2, axis=(1, 3)).sum(axis=0)
        least = _STEP_RATIO * within + _STEP_SHARE * power
        return _Group(shares, 0.5 / np.sqrt(products[0, :, 0].size), across > (least[1:] + least[:-1]) / 2)


def _delay_removal(pilots: NDArray[Any], dmrs_type: int) -> NDArray[Any]:
    """The phases (pilot,) that undo the mean delay of pilots (symbol, pilot, rx), if it shows."""
    products = pilots[:, 2:] * pilots[:, :-2].conj()
    turn = np.angle(products.sum()) if abs(products.sum()) > _SIGMAS * np.linalg.norm(products) else 0.0
    pair, second = np.divmod(np.arange(pilots.shape[1]), 2)
    return np.exp(-1j * turn * (pair + second / (2 if dmrs_type == 1 else 6)))
