"""Whether a slot whose timing and number are known holds the DM-RS, and where.

The precoder changes from PRG to PRG, so the DM-RS cannot be correlated across the band. Instead, the
descrambled cells z are compared with those one cover code further on in the same PRG:

    c = sum over pairs (k, k + lag), DM-RS symbols and antennas of z[k + lag] z[k]*

Precoders, cover codes and any phase common to a symbol cancel. A delay of d samples gives c the phase
-2 pi lag d / N. Without the expected sequence the terms have random phases, so the score
|c|^2 / sum |term|^2 exceeds t with a probability of about exp(-t), whatever else the samples hold.
Each RB of each symbol and antenna is first brought to unit power, so that nothing loud drowns the rest.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.nr.dmrs import allocated_subcarriers, c_init, cdm_group, gold, group_subcarriers
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.waveform import Carrier, demodulate

TINY = 1e-20
_SEED_BITS = 31
_MOST_SYMBOLS = 4  # An allocation has at most four DM-RS symbols.
_CHANCE_SCORE = 20.0  # None of a radio frame's sequences reaches this on one symbol by chance.
_SYMBOLS_DIFFER = 4.0  # Noise parts two symbols' amplitudes by this with a probability of exp(-8).
_PAIR_WINDOWS = 16  # The core sums this many symbols side by side.
_GROUP_SETS = {1: ((0,), (1,), (0, 1)), 2: ((0,), (1,), (2,), (0, 1), (0, 1, 2))}


@dataclass(frozen=True)
class Evidence:
    """The sum c, the sum of its terms' squared magnitudes, and the lag. That of several slots adds up."""

    total: complex = 0j
    energy: float = 0.0
    lag: int = 4

    def __add__(self, other: "Evidence") -> "Evidence":
        if self.lag != other.lag:
            return other if other.score >= self.score else self
        return Evidence(self.total + other.total, self.energy + other.energy, self.lag)

    @property
    def score(self) -> float:
        """About 1 without the DM-RS, and at most the number of terms."""
        return abs(self.total) ** 2 / self.energy if self.energy else 0.0

    def delay(self, fft_size: int) -> float:
        """The channel's mean delay in samples, modulo N / lag."""
        return -cmath.phase(self.total) / (2 * np.pi) * fft_size / self.lag

    def along(self, other: "Evidence") -> float:
        """The root of the score, counting only the part that has the delay of `other`."""
        size = abs(other.total) * math.sqrt(self.energy)
        return (self.total * other.total.conjugate()).real / size if size else 0.0


@lru_cache(maxsize=8)
def _gold_basis(length: int) -> NDArray[np.float32]:
    """Gold bits are affine in the seed's: what each seed bit flips, and last the bits of seed 0."""
    plain = gold(0, length)
    return np.array([*(gold(1 << bit, length) ^ plain for bit in range(_SEED_BITS)), plain], np.float32)


@dataclass(frozen=True)
class Pattern:
    """The DM-RS of one type and scrambling on the RBs of `pdsch`, counted from `reference_rb`."""

    pdsch: Pdsch
    reference_rb: int

    @property
    def lag(self) -> int:
        """Subcarriers from one cover code to the next."""
        return 4 if self.pdsch.dmrs_type == 1 else 6

    @cached_property
    def cells(self) -> NDArray[np.int64]:
        """The subcarriers of each CDM group: (group, RB, cell)."""
        order = np.argsort(cdm_group(self.pdsch), kind="stable")
        return order.reshape(self.pdsch.dmrs_type + 1, self.pdsch.n_rb, -1)

    @cached_property
    def paired(self) -> NDArray[np.bool_]:
        """Whether a cell and its partner are allocated and share a PRG: (RB, cell)."""
        pdsch, k = self.pdsch, self.cells[0]
        counted = k + RB_SUBCARRIERS * (pdsch.first_rb - self.reference_rb)
        used = np.pad(allocated_subcarriers(pdsch), (0, self.lag))
        shared = pdsch.prg_rb == "wideband" or counted % pdsch.prg[1] + self.lag < pdsch.prg[1]
        return used[k] & used[k + self.lag] & (counted >= 0) & shared

    @cached_property
    def sequences(self) -> NDArray[np.complex64]:
        """The sequence r on every symbol of a radio frame: (symbol, RB, cell)."""
        pdsch, (n_rb, per_rb) = self.pdsch.replace(slot=0), self.paired.shape
        index = np.maximum(0, np.arange(n_rb * per_rb) + per_rb * (pdsch.first_rb - self.reference_rb))
        seeds = np.array([c_init(pdsch, symbol) for symbol in range(SYMBOLS * pdsch.slots_per_frame)])
        chosen = (seeds[:, None] | 1 << _SEED_BITS) >> np.arange(_SEED_BITS + 1) & 1
        basis = _gold_basis(2 * int(index[-1] + 1))[:, (2 * index[:, None] + (0, 1)).ravel()]
        bits = (chosen.astype(np.float32) @ basis).astype(np.uint8) & 1
        values = (1 - 2 * bits.astype(np.float32)) * np.float32(0.5**0.5)
        return np.ascontiguousarray(values).view(np.complex64).reshape(-1, n_rb, per_rb)

    @cached_property
    def descramblers(self) -> NDArray[np.complex64]:
        """What descrambles each pair on every symbol of a radio frame: (symbol, RB, cell)."""
        values = self.sequences.reshape(len(self.sequences), -1)
        return (np.roll(values, -2, axis=1).conj() * values).reshape(self.sequences.shape) * self.paired

    def terms(self, products: NDArray[Any], groups: Sequence[int]) -> NDArray[Any]:
        """(window, RB, cell) from `pair_products`. CDM groups share a sequence, and so a term."""
        return sum(products[:, self.cells[group]] for group in groups) * self.paired

    @cached_property
    def rival(self) -> "Pattern":
        """The pattern of the other n_scid."""
        return _pattern(self.pdsch.replace(n_scid=1 - self.pdsch.n_scid), self.reference_rb)


_pattern = lru_cache(maxsize=16)(Pattern)


@dataclass(frozen=True)
class Target:
    """The DM-RS to look for: that of `pdsch` if it is `stated`, and else any on its RBs with its n_id.

    Attributes:
        sib1_rb: a further common RB from which an unstated DM-RS may count.
    """

    pdsch: Pdsch
    stated: bool = True
    sib1_rb: int | None = None

    @cached_property
    def patterns(self) -> tuple[Pattern, ...]:
        """Every type and scrambling that it may have."""
        pdsch = self.pdsch.replace(slot=0)
        if self.stated:
            return (_pattern(pdsch, pdsch.reference_rb),)
        usual = [_pattern(pdsch.replace(dmrs_type=t, n_scid=n), 0) for t in (1, 2) for n in (0, 1)]
        return (*usual, *([] if self.sib1_rb is None else [_pattern(pdsch, self.sib1_rb)]))

    @property
    def symbols(self) -> Sequence[int]:
        """The symbols that may hold it."""
        return self.pdsch.dmrs_symbols if self.stated else range(SYMBOLS)

    @property
    def terms_per_slot(self) -> int:
        """The highest score that one slot can reach."""
        return int(self.patterns[0].paired.sum()) * min(len(self.symbols), _MOST_SYMBOLS)

    def group_sets(self, pattern: Pattern) -> Sequence[tuple[int, ...]]:
        """The sets of CDM groups that may hold it. The last has them all."""
        if not self.stated:
            return _GROUP_SETS[pattern.pdsch.dmrs_type]
        return (tuple(sorted({port // 2 % len(pattern.cells) for port in self.pdsch.layer_ports})),)

    def in_slot(self, slot: int) -> Pdsch:
        """`pdsch` with this slot number, taken modulo the radio frame."""
        return _numbered(self.pdsch, slot % self.pdsch.slots_per_frame)


@lru_cache(maxsize=256)
def _numbered(pdsch: Pdsch, slot: int) -> Pdsch:
    return pdsch.replace(slot=slot)


@dataclass(frozen=True)
class Sighting:
    """The likeliest DM-RS of one slot.

    Attributes:
        pdsch: the RBs that were examined, with the slot's number.
        pattern, groups, rb: its kind, its CDM groups, and its RBs counted from the first of `pdsch`.
        expected: the symbols that should hold it.
        symbols: those of them that agree with the strongest in level and delay.
        evidence: their sum.
        penalty: the log of the number of places from which it was chosen.
    """

    pdsch: Pdsch
    pattern: Pattern
    groups: tuple[int, ...]
    rb: slice
    expected: tuple[int, ...]
    symbols: tuple[int, ...]
    evidence: Evidence = Evidence()
    penalty: float = 0.0

    @property
    def surprise(self) -> float:
        """Without the DM-RS this exceeds t with a probability of about exp(-t)."""
        return self.evidence.score - self.penalty

    @property
    def coherence(self) -> float:
        """Near 1 for a clean DM-RS, and lower with noise or a long delay spread."""
        terms = int(np.count_nonzero(self.pattern.paired[self.rb])) * len(self.symbols)
        return math.sqrt(min(1.0, self.evidence.score / max(terms, 1)))

    @property
    def subcarriers(self) -> NDArray[np.int64]:
        """Where it lies: (group, RB, cell)."""
        return self.pattern.cells[list(self.groups), self.rb]

    def delay_variance(self, fft_size: int) -> float:
        """That of the mean delay which it shows, in samples squared, from the scatter of its terms."""
        radians = (1 - self.coherence**2) / (2 * max(self.evidence.score, 1))
        return radians * (fft_size / (2 * np.pi * self.evidence.lag)) ** 2

    def descrambled(self, cells: NDArray[Any], symbols: Sequence[int]) -> NDArray[Any]:
        """Its cells (symbol, group, RB, cell, antenna) from those of `symbols` (symbol, subcarrier, antenna).

        RBs that are not allocated are zero.
        """
        values = self.pattern.sequences[SYMBOLS * self.pdsch.slot + np.array(symbols), self.rb].conj()
        used = self.pattern.paired[self.rb].any(axis=1, keepdims=True)
        return cells[:, self.subcarriers] * (values * used)[:, None, ..., None]

    def score_at(self, samples: NDArray[Any], carrier: Carrier, cfo_hz: float, late: int) -> float:
        """The norm of its symbols' scores, with every FFT window `late` samples later."""
        cells = demodulate(samples, carrier, self.pdsch, carrier.prefix // 2 - late, cfo_hz, self.symbols)
        return math.hypot(*(part.score for part in self._each(cells, self.symbols)))

    def _each(self, cells: NDArray[Any], symbols: tuple[int, ...]) -> list[Evidence]:
        """The evidence on its RBs in each of some symbols, from their cells (symbol, subcarrier, antenna)."""
        count, whole = len(symbols), self.rb == slice(0, self.pdsch.n_rb)
        parts = _PAIR_WINDOWS // count if whole else 1
        tables = _tables((self.pattern,), (self.groups,), self.pdsch.slot, symbols, parts)
        sums, powers = (
            (running[0, -1] if whole else running[0, self.rb.stop] - running[0, self.rb.start]).tolist()
            for running in kernels.pair_sums(cells.astype(np.complex64, copy=False), *tables)
        )
        return [Evidence(sum(sums[n::count]), sum(powers[n::count]), self.pattern.lag) for n in range(count)]


def squared(values: NDArray[Any]) -> NDArray[Any]:
    """|values|^2."""
    return values.real**2 + values.imag**2


def levelled(samples: NDArray[Any]) -> NDArray[np.complex64]:
    """Samples (sample, antenna) at unit power on each live antenna, so that none drowns the others."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    peak = max(parts.max(), -parts.min(), np.finfo(parts.dtype).tiny)
    # NumPy is slow along an axis as short as the antennas', so each row holds several samples.
    rows = (
        (parts / peak).astype(np.float32, copy=False).reshape(-1, math.gcd(len(parts), 64) * parts.shape[1])
    )
    power = np.einsum("na,na->a", rows, rows).reshape(-1, samples.shape[1], 2).sum(axis=(0, 2)) / len(parts)
    rows *= np.resize(np.maximum(power, 1e-30).repeat(2) ** -0.5, rows.shape[1])
    return rows.view(np.complex64).reshape(samples.shape)


def unit_blocks(cells: NDArray[Any]) -> NDArray[Any]:
    """(antenna, window, subcarrier) at unit power in each RB, from (window, subcarrier, antenna)."""
    blocks = np.ascontiguousarray(cells.transpose(2, 0, 1)).reshape(-1, RB_SUBCARRIERS)
    parts = blocks.view(blocks.real.dtype)
    gains = (np.einsum("bk,bk->b", parts, parts) / RB_SUBCARRIERS + TINY) ** -0.5
    return (blocks * gains[:, None]).reshape(cells.shape[2], *cells.shape[:2])


def pair_products(cells: NDArray[Any], lag: int) -> NDArray[Any]:
    """y[k + lag] y[k]* summed over the antennas: (window, subcarrier) from (antenna, window, subcarrier)."""
    return (np.roll(cells, -lag, axis=2) * cells.conj()).sum(axis=0)


@lru_cache(maxsize=16)
def bands(count: int, narrowest: int) -> NDArray[np.int64]:
    """(start, stop) of runs among `count` blocks, whose widths double and which overlap by half: (2, run)."""
    runs, width = {(0, count)}, narrowest
    while width < count:
        starts = [*range(0, count - width, max(1, width // 2)), count - width]
        runs |= {(start, start + width) for start in starts}
        width *= 2
    return np.array(sorted(runs)).T.copy()


@lru_cache(maxsize=96)
def _tables(
    patterns: tuple[Pattern, ...],
    sets: tuple[tuple[int, ...], ...],
    slot: int,
    symbols: tuple[int, ...],
    parts: int = 1,
) -> tuple[Any, ...]:
    """The arguments of `kernels.pair_sums` after the cells, for one DM-RS type and a band in `parts`."""
    tones, (n_rb, size) = group_subcarriers(patterns[0].pdsch.dmrs_type), patterns[0].paired.shape
    length = -(-n_rb // parts)
    table = np.zeros((len(patterns), length, size, _PAIR_WINDOWS), np.complex64)
    for own, pattern in zip(table, patterns, strict=True):
        values = pattern.descramblers[SYMBOLS * slot + np.array(symbols)].transpose(1, 2, 0)
        for n, first in enumerate(range(0, n_rb, length)):
            own[: n_rb - first, :, n * len(symbols) : (n + 1) * len(symbols)] = values[first : first + length]
    members = np.array([[group in groups for group in range(len(tones))] for groups in sets])
    return np.ascontiguousarray(tones), patterns[0].lag, members, table


def examine(
    samples: NDArray[Any], carrier: Carrier, target: Target, slot: int, cfo_hz: float = 0.0
) -> Sighting:
    """The DM-RS of the slot with number `slot`, with which the levelled `samples` (sample, antenna) begin."""
    cells = demodulate(samples, carrier, target.in_slot(slot), carrier.prefix // 2, cfo_hz, target.symbols)
    return sight(cells, target, slot)


def sight(cells: NDArray[Any], target: Target, slot: int) -> Sighting:
    """The same from the cells (symbol, subcarrier, antenna) of `target.symbols`."""
    pdsch, symbols = target.in_slot(slot), tuple(target.symbols)
    if target.stated:
        pattern = target.patterns[0]
        found = Sighting(pdsch, pattern, target.group_sets(pattern)[0], slice(0, pdsch.n_rb), symbols, ())
        each = found._each(cells, symbols)
    else:
        found, each = _likeliest(cells.astype(np.complex64, copy=False), target, pdsch)
    sizes = [part.total / math.sqrt(part.energy + TINY) for part in each]
    best = max(range(len(sizes)), key=lambda n: abs(sizes[n]))
    if _is_foreign(cells[symbols.index(found.expected[best])], found, each[best]):
        return replace(found, symbols=found.expected, evidence=Evidence(lag=found.pattern.lag))
    reach = max(_SYMBOLS_DIFFER, abs(sizes[best]) / 3)
    agree = [n for n, size in enumerate(sizes) if n == best or abs(size - sizes[best]) <= reach]
    evidence = sum((each[n] for n in agree), Evidence(lag=found.pattern.lag))
    return replace(found, symbols=tuple(found.expected[n] for n in agree), evidence=evidence)


def _is_foreign(cells: NDArray[Any], found: Sighting, own: Evidence) -> bool:
    """Whether a symbol holds another of the cell's sequences. They are partly correlated with each other."""
    most = np.count_nonzero(found.pattern.paired[found.rb])
    if most < 2 * own.score + _CHANCE_SCORE:
        return False
    products = pair_products(unit_blocks(cells[None]), found.pattern.lag)
    terms = found.pattern.terms(products, found.groups)[0, found.rb]
    sums = [
        pattern.descramblers[:, found.rb].reshape(-1, terms.size) @ terms.ravel()
        for pattern in (found.pattern, found.pattern.rival)
    ]
    return bool(squared(np.array(sums)).max() > (2 * own.score + _CHANCE_SCORE) * own.energy)


def _likeliest(cells: NDArray[Any], target: Target, pdsch: Pdsch) -> tuple[Sighting, list[Evidence]]:
    """The pattern, CDM groups, RBs and symbols with the highest score, and each symbol's evidence."""
    runs, kinds, choices = bands(pdsch.n_rb, 2), 0, []
    for dmrs_type, sets in _GROUP_SETS.items():
        patterns = tuple(pattern for pattern in target.patterns if pattern.pdsch.dmrs_type == dmrs_type)
        totals, energies = kernels.pair_sums(
            cells, *_tables(patterns, sets, pdsch.slot, tuple(target.symbols))
        )
        merits = kernels.band_merits(totals, energies, runs, math.log(SYMBOLS))
        kind, band = divmod(int(merits.argmax()), merits.shape[1])
        which = patterns[kind // len(sets)], sets[kind % len(sets)]
        choices.append((merits[kind, band], which, runs[:, band].tolist(), totals[kind], energies[kind]))
        kinds += len(merits)
    _, which, (start, stop), totals, energies = max(choices, key=lambda choice: choice[0])
    totals, energies = totals[:, :SYMBOLS].astype(complex), energies[:, :SYMBOLS].astype(float)
    sums, powers = totals[stop] - totals[start], energies[stop] - energies[start] + 1e-9

    sizes = sums / np.sqrt(powers)
    order = np.argsort(-(sizes * sizes[abs(sizes).argmax()].conj()).real)[:_MOST_SYMBOLS]
    penalties = np.log([math.comb(SYMBOLS, n + 1) for n in range(_MOST_SYMBOLS)])
    count = 1 + int((squared(sums[order].cumsum()) / powers[order].cumsum() - penalties).argmax())
    symbols = np.sort(order[:count])

    total, energy = totals[:, symbols].sum(axis=1), energies[:, symbols].sum(axis=1)
    start = int((squared(total[stop] - total[:stop]) / (energy[stop] - energy[:stop] + 1e-9)).argmax())
    later = np.s_[start + 1 :]
    stop = (
        start
        + 1
        + int((squared(total[later] - total[start]) / (energy[later] - energy[start] + 1e-9)).argmax())
    )
    penalty = math.log(kinds * runs.shape[1]) + float(penalties[count - 1])
    found = Sighting(pdsch, *which, slice(start, stop), tuple(symbols.tolist()), (), penalty=penalty)
    each = ((part[stop] - part[start])[symbols].tolist() for part in (totals, energies))
    return found, [Evidence(c, e, found.pattern.lag) for c, e in zip(*each, strict=True)]
