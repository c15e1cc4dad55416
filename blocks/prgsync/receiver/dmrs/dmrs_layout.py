"""Where the DM-RS of an allocation lie, arranged for the estimator."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.nr import dmrs
from prgsync.nr.numerology import MAX_RB, RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_survey import EARLIEST_MEAN
from prgsync.sync.learning.pilot_groups import Pattern, Patterns
from prgsync.sync.learning.power_spectra import Axis, bumps
from prgsync.sync.model.tiling import tile

_CYCLIC_PREFIX = 144 / 2048  # As a delay, in cycles per subcarrier.


class Prgs(NamedTuple):
    """A PRG's width, and how much of the first lies before the allocation, both in subcarriers."""

    width: int
    offset: int

    @classmethod
    def of(cls, pdsch: Pdsch) -> "Prgs":
        """The PRGs that an allocation states."""
        return cls(pdsch.prg[1], pdsch.offset)


class Layout:
    """Where the DM-RS of an allocation lie, whatever their slot and scrambling.

    Args:
        pdsch: the allocation, moved to RB 0.
        prgs: its PRGs.

    Attributes:
        cover: (CDM group, pilot, layer) what the ports send on the pilots of a whole PRG.
        groups: (layer,) each port's CDM group, counted among those in use.
        symbol, tone: (CDM group, pilot) those pilots' DM-RS symbol and subcarrier within the PRG.
        index: (PRG, CDM group * pilot) their place in the flattened (DM-RS symbol, subcarrier).
        patterns, places: the pilots as patterns, and their places (mode * pilot, group).
        mode_symbols: the DM-RS symbols, by their order, among which the patterns' modes lie.
        sent: (kind of PRG, subcarrier) whether it is allocated.
        delays: where to look for paths.
    """

    def __init__(self, pdsch: Pdsch, prgs: Prgs) -> None:
        self.pdsch = pdsch
        cover = dmrs.cover(pdsch)
        self.tiling = tiling = tile(np.mean(cover**2, axis=(0, 2))[None], (1, prgs.width), prgs.offset)
        whole = pdsch.replace(n_rb=tiling.prg[1] // 12, skip_rb=())
        cover, group = dmrs.cover(whole), dmrs.cdm_group(whole)
        groups = np.unique(group[cover.any(axis=(0, 2))])
        self.symbol, self.tone = np.stack(
            [np.nonzero(np.tile(group == g, (len(cover), 1))) for g in groups], axis=1
        )
        self.cover = cover[self.symbol, self.tone].astype(float)
        self.groups = self.cover.any(axis=1).argmax(axis=0)
        allocated = tiling.split(dmrs.allocated_subcarriers(pdsch)[None])
        self.sent = allocated[tiling.examples]
        tones = tiling.tones.T[self.tone].clip(0, pdsch.subcarriers - 1)
        self.index = (self.symbol[..., None] * pdsch.subcarriers + tones).reshape(-1, tiling.count).T.copy()
        # Ports that differ by a cover code in time make the second symbol of a pair another copy.
        paired = bool((cover[0] != cover[-1]).any())
        self.mode_symbols = np.arange(len(cover))[:: 1 + paired]
        combs = self._combs((cover[0] @ cover[0].T).round(9), allocated, range(1 + paired))
        each = [Pattern(np.zeros_like(tones), tones, gram, np.array(prgs)) for tones, gram, _, prgs in combs]
        self.patterns = Patterns(each, len(self.mode_symbols))
        self.places = [np.stack(places, axis=1) for _, _, places, _ in combs]
        self.delays = delay_bumps(pdsch.dmrs_type, tiling.prg[1])

    def _combs(self, gram: NDArray[Any], allocated: NDArray[np.bool_], shifts: range) -> list[Any]:
        """The distinct sets of correlated pilots on a symbol: subcarriers, Gram matrix, places and PRGs."""
        found: dict[bytes, Any] = {}
        for comb in np.unique((gram != 0)[gram.diagonal() > 0], axis=0):
            for prg in np.flatnonzero(allocated.any(axis=1)):
                tones = np.flatnonzero(comb & allocated[prg])
                part = gram[np.ix_(tones, tones)]
                entry = found.setdefault((tones - tones[0]).tobytes() + part.tobytes(), (tones, part, [], []))
                for shift in shifts:
                    symbols = self.mode_symbols[:, None] + shift
                    entry[2].append(
                        (symbols * self.pdsch.subcarriers + self.tiling.tones[prg, tones]).ravel()
                    )
                    entry[3].append(prg)
        return sorted(found.values(), key=lambda entry: -len(entry[3]))


@lru_cache(maxsize=32)
def delay_bumps(dmrs_type: int, width: int) -> Axis:
    """Bumps over the delays that one cover code has to itself, from about a prefix before the mean delay.

    Beyond them lies the other cover code of the CDM group, which is no path even where it is unused.
    """
    period = 1 / dmrs.cover_span(dmrs_type)
    early = min(0.85 * _CYCLIC_PREFIX, 0.35 * period)
    limits, decay = (early - period, early), (0.25 * _CYCLIC_PREFIX, 0.12 * _CYCLIC_PREFIX)
    return bumps(RB_SUBCARRIERS * MAX_RB, limits, decay, 0.25 / width, EARLIEST_MEAN)


_layout = lru_cache(maxsize=64)(Layout)


@lru_cache(maxsize=256)
def locate(pdsch: Pdsch, prgs: Prgs) -> tuple[Layout, NDArray[np.complex64]]:
    """The layout of a slot, and the factors (DM-RS symbol, subcarrier) that undo its scrambling."""
    kept = "n_rb", "layers", "scs_hz", "dmrs_type", "dmrs_symbols", "cdm_groups", "ports", "dmrs_boost_db"
    moved = Pdsch(
        **{name: getattr(pdsch, name) for name in kept},
        skip_rb=tuple(n - pdsch.first_rb for n in pdsch.skip_rb),
    )
    return _layout(moved, prgs), dmrs.sequence(pdsch).conj() * dmrs.allocated_subcarriers(pdsch)
