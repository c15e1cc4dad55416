"""Where the DM-RS of an allocation lie, arranged for the estimator."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr import dmrs
from prgsync.nr.pdsch import Pdsch
from prgsync.sync.learning.pilot_groups import Pattern, Patterns
from prgsync.sync.learning.power_spectra import bumps
from prgsync.sync.model.tiling import tile

_CYCLIC_PREFIX = 144 / 2048  # As a delay, in cycles per subcarrier.


class Layout:
    """Where the DM-RS of an allocation lie, whatever their slot and scrambling.

    Attributes:
        cover: (CDM group, pilot, layer) what the ports send on the pilots of a whole PRG.
        symbol, tone: (CDM group, pilot) those pilots' DM-RS symbol and subcarrier within the PRG.
        index: (PRG, CDM group * pilot) their place in the flattened (DM-RS symbol, subcarrier).
        patterns, places: the pilots as patterns, and their places (mode * pilot, group).
        mode_symbols: the DM-RS symbols, by their order, among which the patterns' modes lie.
        delays: where to look for paths. The range is all that the pilots tell apart. It starts about a
            cyclic prefix before the mean delay.
    """

    def __init__(self, pdsch: Pdsch) -> None:
        self.pdsch = pdsch
        cover = dmrs.cover(pdsch)
        self.tiling = tiling = tile(np.mean(cover**2, axis=(0, 2))[None], (1, pdsch.prg[1]), pdsch.offset)
        whole = pdsch.replace(n_rb=tiling.prg[1] // 12, first_rb=0)
        cover, group = dmrs.cover(whole), dmrs.cdm_group(whole)
        groups = np.unique(group[cover.any(axis=(0, 2))])
        self.symbol, self.tone = np.stack(
            [np.nonzero(np.tile(group == g, (len(cover), 1))) for g in groups], axis=1
        )
        self.cover = cover[self.symbol, self.tone]
        tones = tiling.tones.T[self.tone].clip(0, pdsch.subcarriers - 1)
        self.index = (self.symbol[..., None] * pdsch.subcarriers + tones).reshape(-1, tiling.count).T.copy()
        # Ports that differ by a cover code in time make the second symbol of a pair another copy.
        paired = bool((cover[0] != cover[-1]).any())
        self.mode_symbols = np.arange(len(cover))[:: 1 + paired]
        combs = self._combs((cover[0] @ cover[0].T).round(9), range(1 + paired))
        each = [Pattern(np.zeros_like(tones), tones, gram, np.array(prgs)) for tones, gram, _, prgs in combs]
        self.patterns = Patterns(each, len(self.mode_symbols))
        self.places = [np.stack(places, axis=1) for _, _, places, _ in combs]
        period = 1 / self.patterns.freq.step
        early = min(0.85 * _CYCLIC_PREFIX, 0.35 * period)
        limits, decay = (early - period, early), (0.25 * _CYCLIC_PREFIX, 0.12 * _CYCLIC_PREFIX)
        self.delays = bumps(pdsch.subcarriers, limits, decay, 0.25 / tiling.prg[1], -0.62)

    def _combs(self, gram: NDArray[Any], shifts: range) -> list[Any]:
        """The distinct sets of correlated pilots on a symbol: subcarriers, Gram matrix, places and PRGs."""
        found: dict[bytes, Any] = {}
        for comb in np.unique((gram != 0)[gram.diagonal() > 0], axis=0):
            for prg, inside in enumerate(self.tiling.inside):
                tones = np.flatnonzero(comb & inside)
                part = gram[np.ix_(tones, tones)]
                entry = found.setdefault((tones - tones[0]).tobytes() + part.tobytes(), (tones, part, [], []))
                for shift in shifts:
                    symbols = self.mode_symbols[:, None] + shift
                    entry[2].append(
                        (symbols * self.pdsch.subcarriers + self.tiling.tones[prg, tones]).ravel()
                    )
                    entry[3].append(prg)
        return sorted(found.values(), key=lambda entry: -len(entry[3]))


@lru_cache(maxsize=16)
def _layout(pdsch: Pdsch) -> Layout:
    return Layout(pdsch)


@lru_cache(maxsize=256)
def locate(pdsch: Pdsch) -> tuple[Layout, NDArray[np.complex64]]:
    """The layout of a slot, and the factors (DM-RS symbol, subcarrier) that undo its scrambling."""
    first_rb = pdsch.offset // 12
    return _layout(pdsch.replace(first_rb=first_rb, slot=0, n_id=0, n_scid=0)), dmrs.sequence(pdsch).conj()
