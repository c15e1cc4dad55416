"""The configuration of one PDSCH slot and its partition into PRGs (TS 38.214 5.1.2.3)."""

import dataclasses
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from prgsync.checks import MAX_LAYERS
from prgsync.errors import InputError, whole_number

SYMBOLS = 14
RB_SUBCARRIERS = 12
MAX_RB = 275
SUBCARRIER_SPACINGS_HZ = (15e3, 30e3, 60e3)


@dataclass(frozen=True)
class Pdsch:
    """A contiguous allocation that fills one slot of 14 symbols.

    Attributes:
        n_rb: resource blocks allocated, 1 to 275.
        layers: layers sent, on DM-RS ports 1000 onwards, 1 to 8.
        prg_rb: resource blocks that share a precoder: 2, 4 or "wideband".
        first_rb: first allocated block, counted from common RB 0.
        scs_hz: subcarrier spacing: 15e3, 30e3 or 60e3.
        slot: slot number within the 10 ms radio frame.
        dmrs_type: DM-RS configuration type, 1 or 2.
        dmrs_symbols: every symbol that carries DM-RS. Adjacent pairs, such as (2, 3, 10, 11), are
            double-symbol DM-RS.
        cdm_groups: CDM groups without data. The DM-RS amplitude is sqrt(cdm_groups).
        n_id: scrambling identity, 0 to 65535.
        n_scid: scrambling initialisation, 0 or 1.
    """

    n_rb: int
    layers: int
    prg_rb: int | Literal["wideband"] = 2
    first_rb: int = 0
    scs_hz: float = 30e3
    slot: int = 0
    dmrs_type: int = 1
    dmrs_symbols: tuple[int, ...] = (2, 11)
    cdm_groups: int = 2
    n_id: int = 0
    n_scid: int = 0

    def __post_init__(self) -> None:
        if self.scs_hz not in SUBCARRIER_SPACINGS_HZ:
            raise InputError(f"scs_hz must be 15e3, 30e3 or 60e3, not {self.scs_hz!r}")
        if self.prg_rb not in (2, 4, "wideband"):
            raise InputError(f"prg_rb must be 2, 4 or 'wideband', not {self.prg_rb!r}")
        self._set("scs_hz", float(self.scs_hz))
        self._set("prg_rb", "wideband" if self.prg_rb == "wideband" else int(self.prg_rb))
        for name, low, high in (
            ("n_rb", 1, MAX_RB),
            ("layers", 1, MAX_LAYERS),
            ("first_rb", 0, 2473),
            ("slot", 0, self.slots_per_frame - 1),
            ("dmrs_type", 1, 2),
            ("n_id", 0, 65535),
            ("n_scid", 0, 1),
        ):
            self._set(name, whole_number(name, getattr(self, name), low, high))
        self._set("cdm_groups", whole_number("cdm_groups", self.cdm_groups, 1, self.dmrs_type + 1))
        self._set("dmrs_symbols", _symbols(self.dmrs_symbols))
        self._check_ports()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _check_ports(self) -> None:
        groups = self.dmrs_type + 1
        if self.layers > 2 * groups and not self.double_symbol:
            raise InputError(
                f"{self.layers} layers need double-symbol DM-RS of type {self.dmrs_type}: give dmrs_symbols "
                f"as adjacent pairs, such as (2, 3, 10, 11), not {self.dmrs_symbols}"
            )
        needed = min(groups, (self.layers + 1) // 2)
        if self.cdm_groups < needed:
            raise InputError(f"{self.layers} layers need cdm_groups of {needed}, not {self.cdm_groups}")

    @property
    def subcarriers(self) -> int:
        """Subcarriers allocated."""
        return RB_SUBCARRIERS * self.n_rb

    @property
    def slots_per_frame(self) -> int:
        """Slots in a 10 ms radio frame."""
        return round(10 * self.scs_hz / 15e3)

    @property
    def symbol_s(self) -> float:
        """Mean duration of a symbol with its cyclic prefix, in seconds."""
        return 10e-3 / (self.slots_per_frame * SYMBOLS)

    @property
    def double_symbol(self) -> bool:
        """Whether the DM-RS symbols form adjacent pairs."""
        first, second = self.dmrs_symbols[::2], self.dmrs_symbols[1::2]
        return tuple(symbol + 1 for symbol in first) == second

    @property
    def prg(self) -> tuple[int, int]:
        """A whole PRG's size as (symbols, subcarriers)."""
        return SYMBOLS, self.subcarriers if self.prg_rb == "wideband" else RB_SUBCARRIERS * self.prg_rb

    @property
    def offset(self) -> int:
        """Subcarriers of the first PRG that lie before the allocation."""
        return 0 if self.prg_rb == "wideband" else RB_SUBCARRIERS * (self.first_rb % self.prg_rb)

    def prg_slices(self) -> list[slice]:
        """The allocation's subcarriers, PRG by PRG. The first and last PRG may be partial."""
        width = self.prg[1]
        edges = [0, *range(width - self.offset, self.subcarriers, width), self.subcarriers]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def replace(self, **changes: Any) -> "Pdsch":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def advance(self, slots: int) -> "Pdsch":
        """The same allocation that many slots later; the slot number wraps at the frame's end."""
        return self.replace(slot=(self.slot + slots) % self.slots_per_frame)


def _symbols(given: Any) -> tuple[int, ...]:
    try:
        symbols = sorted(whole_number("each of dmrs_symbols", symbol, 0, SYMBOLS - 1) for symbol in given)
    except TypeError:
        raise InputError(f"dmrs_symbols must be a sequence such as (2, 11), not {given!r}") from None
    if not symbols or len(set(symbols)) < len(symbols):
        raise InputError(f"dmrs_symbols must name at least one symbol, each once, not {given!r}")
    return tuple(symbols)
