"""What the DM-RS cells of each RB show, with no prior: the basis of finding and checking allocations.

Descrambled, and with the mean delay removed, the pilots of one CDM group in one RB are

    z[n] = h_0[n] + (-1)^n h_1[n] + noise,

where the two ports' channels are smooth in n. In orthonormal polynomials of n, the energy of h_0 falls
with the order, while (-1)^n h_1 lies mostly in the highest. So the highest order, the port's *peak*,
shows port 1 whatever port 0 does, and the order below it, the *valley*, holds noise and at least as much
of port 0. The same holds the other way round. Data and other scramblings are white, and fill both alike.
"""

from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtri

from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch

FALSE_ALARM = 1e-4  # Of each test on an ordinary slot. A slot meets about twenty tests.
EARLIEST_MEAN = -0.62  # Of the turn between pilots that the mean delay causes: late is likelier than early.
TINY = 1e-20  # Energies are near 1; this keeps the ratios of empty cells finite.
LEAST_SNR = 0.04  # Of a port's pilots. The sequences of nearby identities agree almost this well.
LOUDEST_ANTENNA = 4.0  # Over the median antenna's power. Fading rarely gives more, a broken antenna does.


def energy(values: NDArray[Any], axis: Any = None) -> Any:
    """The sum of |values|^2."""
    return np.sum(values.real**2 + values.imag**2, axis=axis)


def chance_ratio(count: float, reference_count: float, chance: float = FALSE_ALARM) -> float:
    """The ratio of two mean energies, of so many complex Gaussian samples each, that has this chance."""
    return float(fdtri(2 * max(count, 1), 2 * max(reference_count, 1), 1 - chance))


def border_limit(combs: int, size: int, rx: int, borders: int, chance: float = FALSE_ALARM) -> float:
    """`Survey.border_limit`, where an RB has so many `combs` of `size` pilots over symbols and CDM groups."""
    # Interference from one direction makes the antennas alike, and curvature adds up to two fifths.
    count = 2 * borders * combs * min(rx, 2)
    return 1.4 * chance_ratio(count, count * (size - 2) / 2, chance)


def levelled_blocks(grid: NDArray[Any], symbols: Any) -> NDArray[np.complex64]:
    """A grid as (symbol, RB, subcarrier, rx), at about unit power on `symbols`, no antenna far louder."""
    parts = abs(grid[symbols])
    peak = max(float(parts.max()), 1e-300)
    powers = np.mean((parts / np.array([peak])) ** 2, axis=(0, 1))
    live = np.sort(powers[powers > 0])
    typical = live[(len(live) - 1) // 2] if len(live) else 1.0
    gains = np.maximum(powers / LOUDEST_ANTENNA, typical) ** -0.5 / peak * bool(len(live))
    if 1e-15 < peak < 1e15:
        gains = gains.astype(np.float32)
    return (grid * gains).astype(np.complex64, copy=False).reshape(len(grid), -1, RB_SUBCARRIERS, len(gains))


def descrambled(blocks: NDArray[Any], dmrs_type: int, sequence: NDArray[Any]) -> NDArray[np.complex64]:
    """(symbol, RB, CDM group, rx, pilot) from blocks (symbol, RB, subcarrier, rx) and r (symbol, pilot)."""
    cells = blocks.swapaxes(2, 3)[..., dmrs.group_subcarriers(dmrs_type)].swapaxes(2, 3)
    return cells * sequence.conj().reshape(*blocks.shape[:2], 1, 1, -1)


def lag_products(pilots: NDArray[Any]) -> NDArray[Any]:
    """The sum of z[n + 2] z[n]* over antennas and pilots. Cover codes cancel, and the delay's turn stays."""
    return np.einsum("...rn,...rn->...", pilots[..., 2:], pilots[..., :-2].conj())


def mean_delay(lag_product: complex, dmrs_type: int) -> float:
    """The mean delay that a sum of `lag_products` shows, in turns per subcarrier."""
    turn = (np.angle(lag_product) / (2 * np.pi) - EARLIEST_MEAN) % 1 + EARLIEST_MEAN
    return float(-turn / dmrs.cover_span(dmrs_type))


def without_delay(pilots: NDArray[Any], dmrs_type: int, delay: float) -> NDArray[np.complex64]:
    """Pilots (symbol, RB, CDM group, rx, pilot) without a delay in turns per subcarrier."""
    tones = RB_SUBCARRIERS * np.arange(pilots.shape[1])[:, None, None] + dmrs.group_subcarriers(dmrs_type)
    return pilots * np.exp(2j * np.pi * delay * tones[:, :, None]).astype(np.complex64)


def diversity(first: NDArray[Any], second: NDArray[Any], axis: Any = None) -> Any:
    """The independent antennas in two independent sets of vectors (..., rx): tr(C)^2 / tr(C^2)."""
    overlap = energy(np.einsum("...r,...r->...", first, second.conj()), axis)
    return np.clip(
        np.sum(energy(first, -1) * energy(second, -1), axis) / (overlap + TINY**1.5), 1, first.shape[-1]
    )


@cache
def _projections(dmrs_type: int) -> NDArray[np.complex64]:
    """(pilot, (mean, peak, valley) * cover code)."""
    tones = dmrs.group_subcarriers(dmrs_type)[0].astype(float)
    orders = np.linalg.qr(np.vander(tones - tones.mean(), increasing=True))[0].T
    covers = np.array([np.ones(len(tones)), (-1.0) ** np.arange(len(tones))])
    rows = [*(abs(orders[0]) * covers), *(orders[-1] * covers[::-1]), *(orders[-2] * covers[::-1])]
    return np.array(rows, np.complex64).T.copy()


@cache
def _beyond_lines() -> NDArray[np.complex64]:
    """The two directions (pilot, 2) of DM-RS type 1 that a straight line on each cover code leaves."""
    line = np.vander(np.arange(6.0), 2)
    return np.linalg.svd(np.hstack([line, line * (-1.0) ** line[:, :1]]))[0][:, 4:].astype(np.complex64)


@cache
def directions(dmrs_type: int) -> NDArray[np.float32]:
    """(direction, pilot): the mean, peak and valley of each cover code, then any that no line explains."""
    beyond = [_beyond_lines()] if dmrs_type == 1 else []
    return np.hstack([_projections(dmrs_type), *beyond]).real.T.copy()


@lru_cache(maxsize=256)
def _sequence(pdsch: Pdsch) -> NDArray[np.complex64]:
    first_group = dmrs.cdm_group(pdsch) == 0
    return dmrs.sequence(pdsch)[:, first_group]


class Survey:
    """The DM-RS of one allocation's span, for every port that its DM-RS type and symbols allow.

    Args:
        blocks: the span from `levelled_blocks`, all 14 symbols.
        pdsch: gives the DM-RS symbols, the scrambling and the allocated RBs.

    Attributes:
        rb: (RB,) the allocated RBs' places in the span. The other arrays hold only these.
        delay: the mean delay in turns per subcarrier.
        pilots: z as (DM-RS symbol, RB, CDM group, rx, pilot).
        means, peaks, valleys: (position, RB, port, rx). A position is a DM-RS symbol, or a pair of them
            whose cover code in time has been undone. Noise has the same variance in all as in a cell.
        groups: the CDM groups of the allocation's ports.
    """

    def __init__(self, blocks: NDArray[np.complex64], pdsch: Pdsch) -> None:
        self.pdsch, self.rx = pdsch, blocks.shape[3]
        self.rb = np.flatnonzero(dmrs.allocated_subcarriers(pdsch)[::RB_SUBCARRIERS])
        self.groups = sorted({self.group_of(port) for port in pdsch.layer_ports})
        allocated = self.rb if pdsch.skip_rb else slice(None)
        self.blocks = blocks[:, allocated]
        pilots = descrambled(blocks[list(pdsch.dmrs_symbols)], pdsch.dmrs_type, _sequence(pdsch))
        # Each RB's vote is limited, so that interference on a few does not decide the delay.
        votes = lag_products(pilots[:, allocated])
        votes /= np.maximum(abs(votes), np.median(abs(votes)) * 4 + TINY)
        self.delay = mean_delay(votes.sum(), pdsch.dmrs_type)
        self.pilots = without_delay(pilots, pdsch.dmrs_type, self.delay)[:, allocated]
        shape = self.pilots.shape
        parts = (self.pilots.reshape(-1, shape[-1]) @ _projections(pdsch.dmrs_type)).reshape(
            *shape[:-1], 3, 2
        )
        parts = parts.transpose(4, 0, 1, 2, 5, 3).reshape(3, *shape[:2], -1, self.rx)
        self._symbol_means = parts[0]
        if pdsch.double_symbol:
            first, second = parts[:, ::2], parts[:, 1::2]
            parts = np.concatenate([first + second, first - second], axis=3) * np.float32(0.5**0.5)
        self.means, self.peaks, self.valleys = parts

    def group_of(self, port: int) -> int:
        """A port's CDM group."""
        return port // 2 % (self.pdsch.dmrs_type + 1)

    @cached_property
    def energies(self) -> NDArray[Any]:
        """The mean energy of a pilot on an antenna: (DM-RS symbol, RB, CDM group)."""
        return energy(self.pilots, (3, 4)) / np.prod(self.pilots.shape[3:])

    @cached_property
    def roughness(self) -> NDArray[Any]:
        """Likewise, of what two flat channels do not explain: noise, data, and a little of the channels."""
        size = self.pilots.shape[4]
        flat = energy(self._symbol_means, 3).reshape(*self.energies.shape, 2).sum(axis=3) / self.rx
        return np.maximum((size * self.energies - flat) / (size - 2), 1e-6 * self.energies + TINY)

    @cached_property
    def noise(self) -> float:
        """The noise variance, from the quietest directions of the allocation's CDM groups.

        Each also holds a little of the channels: least of all what no straight line explains, and
        what differs between the positions.
        """
        own = [port for port in range(self.valleys.shape[2]) if self.group_of(port) in self.groups]
        valleys = self.valleys[:, :, own]
        parts = [valleys[:, :, n] for n in range(len(own))]
        if self.pdsch.dmrs_type == 1:
            parts.append(self.pilots[:, :, self.groups].reshape(-1, 6) @ _beyond_lines())
        if len(valleys) > 1:
            rows = self.means[:, :, own].reshape(len(valleys), -1)
            parts.append(
                np.linalg.eigh(rows @ rows.conj().T)[1][:, 0].conj() @ valleys.reshape(len(rows), -1)
            )
        counts = np.array([part.size for part in parts])
        levels = np.array([np.vdot(part, part).real for part in parts]) / counts
        alike = levels * (1 - 2 / np.sqrt(counts)) <= np.min(levels * (1 + 2 / np.sqrt(counts)))
        return float(levels[alike] @ counts[alike] / counts[alike].sum()) + TINY

    @cached_property
    def symbol_covariance(self) -> NDArray[np.complex128]:
        """The covariance of the allocation's channel among the DM-RS symbols, noise included."""
        own = [port for port in range(self._symbol_means.shape[2]) if self.group_of(port) in self.groups]
        rows = self._symbol_means[:, :, own].reshape(len(self.pilots), -1).astype(complex)
        return rows @ rows.conj().T / rows.shape[1]

    @cached_property
    def clarity(self) -> tuple[float, float]:
        """How far flat channels stand out of the pilots, and the SNR of a pilot from which they would.

        The first is 1 where chance alone rarely reaches. It is read on each symbol, and on their sum.
        """
        pilots, size = self.pilots[:, :, self.groups], self.pilots.shape[4]
        own = list(self.pdsch.layer_ports)
        count = len(self.rb) * float(diversity(self.peaks[:, :, own], self.valleys[:, :, own]))
        found = 0.0
        for part in (pilots, pilots.sum(axis=0, keepdims=True)):
            even, odd = part[..., ::2].sum(axis=4), part[..., 1::2].sum(axis=4)
            covers = energy(np.stack([even + odd, even - odd]), (1, 2, 4)) / size
            used = sorted({(port % 2, self.groups.index(self.group_of(port))) for port in own})
            flat, others = sum(covers[place] for place in used), len(self.groups) * (size - 2)
            rough = max(energy(part) - covers.sum(), 1e-6 * flat) / others + TINY
            # Under a wrong scrambling the CDM groups repeat one pattern, and the symbols do so by half.
            samples = count * (1 + len(part)) / 2 / len(self.groups)
            limit = chance_ratio(samples * len(used), samples * others, FALSE_ALARM / 4)
            limit = max(limit, 1 + LEAST_SNR * size * len(pilots) / len(part))
            found = max(found, (flat / len(used) / rough - 1) / (limit - 1))
        cells = len(self.rb) * self.rx * len(own)
        needed = (chance_ratio(cells, cells * (size - 2) / 2) - 1) / (size * len(pilots))
        return float(found), float(needed)

    def border_steps(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The mean of |z[n + 2] - z[n]|^2 across the border after each RB, and inside the RBs beside it.

        Both are (RB - 1,), and equal but for chance where one precoder serves both RBs. Gaps give 0.
        """
        pilots = self.pilots[:, :, self.groups]
        inside = energy(pilots[..., 2:] - pilots[..., :-2], (0, 2, 3, 4)) / (pilots.shape[4] - 2)
        across = energy(pilots[:, 1:, ..., :2] - pilots[:, :-1, ..., -2:], (0, 2, 3, 4)) / 2
        floor = 1e-6 * self.energies[:, :, self.groups].sum(axis=(0, 2)) + TINY
        inside = np.maximum(inside, floor)
        return across * (np.diff(self.rb) == 1), (inside[1:] + inside[:-1]) / 2

    def border_limit(self, borders: int = 1, chance: float = FALSE_ALARM) -> float:
        """The ratio of `border_steps`, over so many borders, that shows a change of precoder."""
        return border_limit(
            len(self.pilots) * len(self.groups), self.pilots.shape[4], self.rx, borders, chance
        )
