"""Where in a slot a cell's DM-RS lie: on which RBs and symbols, of which type and scrambling.

Descrambled, a CDM group's n pilots in one RB have most of their energy in the k <= 2 directions of
flat channels, while data and noise spread it evenly. With f the share in those directions and s the
SNR there, the log-likelihood ratio for an unknown scale is

    -n log(1 - f s / (1 + s)) - k log(1 + s)

for each independent antenna. Its sum over a run of RBs and a set of symbols scores an allocation.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr import dmrs
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.allocation.segmentation import best_states, best_stretch, holds, runs
from prgsync.receiver.dmrs.dmrs_survey import (
    TINY,
    descrambled,
    energy,
    lag_products,
    mean_delay,
    without_delay,
)

# What a run must score, in nats, for chance to give one in fewer than a thousandth of all slots. There
# are few sets of symbols that schedulers use, some hundred that the standard allows, and 2^14 in all.
_USUAL, _ALLOWED, _ANY = 7.0, 11.0, 18.0
_RARE = 2.0  # Added for each of type 2, n_scid 1, and a CDM group other than the first.
_EDGE = 1.5  # The cost of each end of a run.
_FADED = 0.1, -3.0  # An RB may have this share of the usual SNR, with this log-probability.
_SNRS = 2.0, 200.0  # The range of s. Beyond the upper end, the channel is not flat enough in an RB.
_COHERENT = 0.45  # Halfway between the `lag_products` of noise and of DM-RS, over their energy.
_LIKELY_DELAY = 1.5  # What the expected delay adds to a rough score,
_TELLING = 4.0  # and the score from which a delay is expected of the other scramblings too.
_QPSK_DRIFT = {6: 0.1, 4: 0.3}  # By n: the log of the likelihood ratio's mean on QPSK, which should be 0.
_TURNS = np.exp(2j * np.pi * np.arange(12) / 12)


class Scrambling(NamedTuple):
    """A DM-RS sequence of the cell, and the common RB from which it counts."""

    dmrs_type: int
    n_scid: int
    reference_rb: int


class Sighting(NamedTuple):
    """DM-RS on a run of RBs.

    Attributes:
        where: the RBs, counted within the grid.
        evidence: (RB, CDM group) the log-likelihood ratio that each group holds DM-RS on these symbols.
    """

    scrambling: Scrambling
    symbols: tuple[int, ...]
    where: slice
    evidence: NDArray[np.float64]


def sequence_on(scrambling: Scrambling, n_id: int, slot: int, rb: range) -> NDArray[np.complex64]:
    """r on every symbol and these common RBs: (14, RB, pilot). It is 0 below the reference point."""
    size, below = dmrs.group_subcarriers(scrambling.dmrs_type).shape[1], scrambling.reference_rb - rb.start
    length = size * max(rb.stop - scrambling.reference_rb, 1)
    values = dmrs.scrambling(n_id, scrambling.n_scid, slot, range(SYMBOLS), length).reshape(SYMBOLS, -1, size)
    return np.pad(values, ((0, 0), (max(below, 0), 0), (0, 0)))[:, max(-below, 0) :][:, : len(rb)]


def coherent_stretches(pilots: NDArray[Any], expected: complex) -> tuple[float, NDArray[np.bool_], complex]:
    """A quick look for DM-RS at any delay in descrambled `pilots` (symbol, RB, CDM group, rx, pilot).

    Returns a rough score, the most telling stretch of RBs on the symbols and CDM groups that seem to
    hold DM-RS (symbol, RB, CDM group), and the sum of the `lag_products` there. Faint DM-RS are
    looked for near the `expected` phase of that sum.
    """
    size = pilots.shape[4]
    coherence = lag_products(pilots) / (energy(pilots, (3, 4)) * (size - 2) / size + TINY)
    along = (coherence.swapaxes(1, 2) * _TURNS[:, None, None, None]).real
    # Faint DM-RS on many RBs add up under a lower threshold.
    sums, starts, stops = best_stretch(np.stack([along - _COHERENT, (along - _COHERENT / 3) / 3]))
    ranked = np.sort(sums.reshape(2 * len(_TURNS), -1), axis=1)
    best = np.unravel_index(
        (ranked[:, -3:].sum(axis=1) + np.tile(_LIKELY_DELAY * (expected * _TURNS).real, 2)).argmax(),
        sums.shape[:2],
    )
    places = np.arange(pilots.shape[1])
    chosen = (places >= starts[best][..., None]) & (places < stops[best][..., None])
    chosen = (chosen & (sums[best] >= 0.7 * sums[best].max())[..., None]).swapaxes(1, 2)
    return float(sums[best].max()), chosen, complex(coherence[chosen].sum())


def dmrs_evidence(pilots: NDArray[Any], antennas: NDArray[Any], example: NDArray[np.bool_]) -> NDArray[Any]:
    """The log-likelihood ratio (symbol, RB, CDM group), at the SNR of the cells that `example` marks.

    `pilots` have no mean delay, and `antennas` (symbol, RB, 1) says how many count as independent.
    """
    size = pilots.shape[4]
    even, odd = pilots[..., ::2].sum(axis=4), pilots[..., 1::2].sum(axis=4)
    shares = energy(np.stack([even + odd, even - odd]), 4) / (size * energy(pilots, (3, 4)) + TINY)
    both = shares.sum(axis=0)
    typical = float(both[example].mean()) if example.any() else 0.0
    snr = float(np.clip(typical / 2 * (size - 2) / max(1 - typical, 1e-6) - 1, *_SNRS))
    cases = []
    for share, ports in (shares[0], 1), (shares[1], 1), (both, 2):
        # QPSK data matches by chance once in 4^(n - k), however high the SNR.
        most = (size - ports) * np.log(4)
        for scale, prior in (1.0, 0.0), _FADED:
            s = max(scale * snr * 2 / ports, _SNRS[0])
            ratio = -size * np.log1p(-np.minimum(share, 1) * (s / (1 + s))) - ports * np.log1p(s)
            cases.append(antennas * np.minimum(ratio, most) + prior)
    return np.logaddexp.reduce(cases) - np.log(3) - _QPSK_DRIFT[size] / antennas


def _emptiness(pilots: NDArray[Any], example: NDArray[np.bool_]) -> NDArray[Any]:
    """Half the log-probability that DM-RS fade to the noise floor, on the cells that lie there; else 0."""
    energies = energy(pilots, (3, 4))
    floor = np.quantile(energies, 0.1) * (1 + 2 / np.sqrt(pilots[0, 0, 0].size))
    depth = 3 * floor / (np.median(energies[example]) + TINY) if example.any() else 1.0
    return (energies < 2 * floor + TINY) * min(pilots.shape[3], 2) / 2 * np.log(np.clip(depth, 1e-4, 1))


def independent_antennas(blocks: NDArray[Any]) -> NDArray[Any]:
    """tr(C)^2 / tr(C^2) of each RB's covariance C over the antennas: (symbol, RB, 1)."""
    covariance = blocks.conj().swapaxes(2, 3) @ blocks
    covariance /= np.einsum("tbrr->tb", covariance).real[..., None, None] + TINY
    return np.clip(1 / (energy(covariance, (2, 3)) + TINY), 1, blocks.shape[3])[..., None]


@cache
def _standard_symbols() -> dict[tuple[int, ...], float]:
    """Every set of DM-RS symbols that the standard allows, with what it must score."""
    costs: dict[tuple[int, ...], float] = {(3, 12): _ALLOWED}  # Beside LTE's reference signals.
    choices = product("BA", (True, False), range(4), range(SYMBOLS), range(2, SYMBOLS + 1))
    for mapping, double, additional, first, duration in choices:
        with suppress(InputError):
            symbols = dmrs.dmrs_positions(
                additional, first=first, duration=duration, double=double, mapping=mapping
            )
            costs[symbols] = _USUAL if mapping == "A" and not double else _ALLOWED
    return costs


class DmrsSearch:
    """The evidence of one slot for several scramblings.

    Args:
        blocks: (14, RB, subcarrier, rx).
        rb: their common RBs.
    """

    def __init__(
        self, blocks: NDArray[Any], rb: range, n_id: int, slot: int, scramblings: Iterable[Scrambling]
    ) -> None:
        self._evidence: dict[Scrambling, NDArray[np.float64]] = {}
        antennas, common = independent_antennas(blocks), 0.0
        for each in scramblings:
            pilots = descrambled(blocks, each.dmrs_type, sequence_on(each, n_id, slot, rb))
            expected = np.exp(-2j * np.pi * common * dmrs.cover_span(each.dmrs_type))
            score, example, turn = coherent_stretches(pilots, expected)
            delay = mean_delay(turn, each.dmrs_type)
            common = delay if score > _TELLING else common
            evidence = dmrs_evidence(without_delay(pilots, each.dmrs_type, delay), antennas, example)
            self._evidence[each] = evidence + _emptiness(pilots, example)

    def exclude(self, symbols: range, where: slice) -> None:
        """Leave cells that have been explained out of later searches."""
        for evidence in self._evidence.values():
            evidence[symbols.start : symbols.stop, where] = -_ANY

    def sightings(self) -> Iterator[Sighting]:
        """The runs of DM-RS that explain the slot best, at most one on each RB."""
        states: list[tuple[Scrambling, tuple[int, ...]] | None] = [None]
        scores, costs = [], [0.0]
        for each, evidence in self._evidence.items():
            for group in range(evidence.shape[2]):
                rarity = _RARE * (each.dmrs_type - 1 + each.n_scid + (group > 0))
                for symbols, score, cost in _candidates(evidence[:, :, group], rarity):
                    states.append((each, symbols))
                    scores.append(score)
                    costs.append(cost)
        if scores:
            table = np.stack([np.zeros(len(scores[0])), *scores], axis=1)
            first = {state: n for n, state in reversed(list(enumerate(states)))}
            chosen = np.array([first[states[n]] for n in best_states(table, np.array(costs), _EDGE)])
            for where, number in runs(chosen):
                if (state := states[number]) is not None:
                    each, symbols = state
                    yield Sighting(
                        each, symbols, where, self._evidence[each][list(symbols), where].sum(axis=0)
                    )


def _candidates(
    evidence: NDArray[Any], rarity: float
) -> Iterator[tuple[tuple[int, ...], NDArray[Any], float]]:
    """The sets of symbols that could make a run under `evidence` (symbol, RB), their scores and costs."""
    costs, strong = dict(_standard_symbols()), best_stretch(evidence)[0] > _ANY
    if strong.any():
        seen = np.stack([holds(row, _ALLOWED) for row in evidence[strong]], axis=1)
        for column in np.unique(seen[seen.any(axis=1)], axis=0):
            costs.setdefault(tuple(np.flatnonzero(strong)[column].tolist()), _ANY)
    members = np.zeros((len(costs), SYMBOLS))
    for row, symbols in zip(members, costs, strict=True):
        row[list(symbols)] = 1
    scores, needed = members @ evidence, np.array(list(costs.values())) + rarity
    sets = list(costs)
    return ((sets[n], scores[n], needed[n]) for n in np.flatnonzero(best_stretch(scores)[0] > needed))


def likely_reference(blocks: NDArray[Any], rb: range, n_id: int, slot: int) -> int:
    """The common RB from which SIB1's DM-RS would count, if `blocks` (14, RB, subcarrier, rx) held them.

    Each RB's products z[n + 2] z[n]* are matched to those of every RB of the sequence. SIB1 has port
    1000 and its first DM-RS on symbol 2 or 3, and lies within the 96 RB that CORESET 0 has at most.
    """
    cells = blocks[2:4, :, ::2]
    products = np.einsum("tbnr,tbnr->tbn", cells[:, :, 2:], cells[:, :, :-2].conj())
    products /= abs(products).sum(axis=2, keepdims=True) + TINY
    sequence = dmrs.scrambling(n_id, 0, slot, (2, 3), 6 * 96).reshape(2, -1, 6)
    matches = products @ (sequence[..., 2:] * sequence[..., :-2].conj()).conj().swapaxes(1, 2)
    references = np.arange(max(rb.start - 95, 0), rb.stop)
    places = np.array(rb) - references[:, None]
    along = matches[:, np.arange(len(rb)), places.clip(0, 95)] * ((places >= 0) & (places < 96))
    # Timing has been found by then, so only small delays need trying.
    scores = best_stretch((along * _TURNS[[-1, 0, 1], None, None, None]).real - _COHERENT)[0]
    return int(references[scores.max(axis=(0, 1)).argmax()])


def likely_slot(blocks: NDArray[Any], pdsch: Pdsch) -> int:
    """The slot number whose DM-RS, otherwise as stated, match `blocks` (14, RB, subcarrier, rx) best."""
    symbols, size = list(pdsch.dmrs_symbols), dmrs.group_subcarriers(pdsch.dmrs_type).shape[1]
    cells = descrambled(blocks[symbols], pdsch.dmrs_type, np.ones((len(symbols), size * pdsch.n_rb)))
    products = np.einsum("tbgrn,tbgrn->tbn", cells[..., 2:], cells[..., :-2].conj())
    start, scores = size * (pdsch.first_rb - pdsch.reference_rb), []
    for slot in range(pdsch.slots_per_frame):
        sequence = dmrs.scrambling(pdsch.n_id, pdsch.n_scid, slot, symbols, start + size * pdsch.n_rb)
        sequence = sequence[:, start:].reshape(len(symbols), -1, size)
        scores.append(abs(np.vdot(sequence[..., 2:] * sequence[..., :-2].conj(), products)))
    return int(np.argmax(scores))
