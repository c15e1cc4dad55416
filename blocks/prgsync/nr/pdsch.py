"""One PDSCH allocation in one slot, and its partition into PRGs (TS 38.214 5.1.2)."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

from prgsync.checks import MAX_LAYERS
from prgsync.errors import InputError, whole_number, whole_numbers
from prgsync.nr.numerology import FIRST_PORT, MAX_FIRST_RB, MAX_RB, RB_SUBCARRIERS, SYMBOLS, slots_per_frame
from prgsync.nr.reserved import Reserved, reserved_patterns

MAX_BOOST_DB = 30.0


@dataclass(frozen=True, eq=False)
class Pdsch:
    """An allocation. Its arrays have 14 symbols and 12 * n_rb subcarriers, whatever it leaves out.

    Sequences may be any iterable of whole numbers.

    Attributes:
        n_rb: resource blocks from the first allocated one to the last, 1 to 275.
        layers: layers sent, 1 to 8.
        prg_rb: resource blocks that share a precoder: 2, 4 or "wideband".
        first_rb: first allocated block, counted from common RB 0.
        scs_hz: subcarrier spacing: 15e3, 30e3, 60e3 or 120e3.
        slot: slot number within the 10 ms radio frame.
        dmrs_type: DM-RS configuration type, 1 or 2.
        dmrs_symbols: every symbol that carries DM-RS. Adjacent pairs, such as (2, 3, 10, 11), are
            double-symbol DM-RS.
        cdm_groups: CDM groups without data.
        n_id: scrambling identity, 0 to 65535.
        n_scid: scrambling initialisation, 0 or 1.
        first_symbol: first allocated symbol.
        n_symbols: symbols allocated; by default all up to the slot's end.
        skip_rb: common RBs within the span that are not allocated.
        ports: each layer's DM-RS port, as 0 to 11 or 1000 to 1011; by default the first `layers`.
        reference_rb: the common RB from which DM-RS and PRGs count: CORESET 0's lowest for SIB1.
        dmrs_boost_db: the DM-RS's power over the data's; by default 10 log10(cdm_groups).
        reserved: cells without data.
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
    first_symbol: int = 0
    n_symbols: int = None  # type: ignore[assignment]
    skip_rb: tuple[int, ...] = ()
    ports: tuple[int, ...] | None = None
    reference_rb: int = 0
    dmrs_boost_db: float | None = None
    reserved: tuple[Reserved, ...] = ()

    def __post_init__(self) -> None:
        slots = slots_per_frame(self.scs_hz)
        if self.prg_rb not in (2, 4, "wideband"):
            raise InputError(f"prg_rb must be 2, 4 or 'wideband', not {self.prg_rb!r}")
        self._set("scs_hz", float(self.scs_hz))
        self._set("prg_rb", "wideband" if self.prg_rb == "wideband" else int(self.prg_rb))
        for name, low, high in (
            ("n_rb", 1, MAX_RB),
            ("layers", 1, MAX_LAYERS),
            ("first_rb", 0, MAX_FIRST_RB),
            ("slot", 0, slots - 1),
            ("dmrs_type", 1, 2),
            ("n_id", 0, 65535),
            ("n_scid", 0, 1),
            ("first_symbol", 0, SYMBOLS - 1),
        ):
            self._set(name, whole_number(name, getattr(self, name), low, high))
        self._set("cdm_groups", whole_number("cdm_groups", self.cdm_groups, 1, self.dmrs_type + 1))
        self._set("reserved", reserved_patterns(self.reserved))
        self._check_symbols()
        self._check_blocks()
        self._check_ports()
        self._check_boost()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _check_symbols(self) -> None:
        left = SYMBOLS - self.first_symbol
        name = f"n_symbols, with first_symbol {self.first_symbol}," if self.first_symbol else "n_symbols"
        self._set(
            "n_symbols", left if self.n_symbols is None else whole_number(name, self.n_symbols, 1, left)
        )
        symbols = tuple(sorted(whole_numbers("dmrs_symbols", self.dmrs_symbols, 0, SYMBOLS - 1)))
        if not symbols or len(set(symbols)) < len(symbols):
            raise InputError(f"dmrs_symbols must name at least one symbol, each once, not {symbols}")
        if symbols[0] not in self.symbols or symbols[-1] not in self.symbols:
            raise InputError(
                f"dmrs_symbols {symbols} must lie in the allocation, symbols {self.symbols[0]} to "
                f"{self.symbols[-1]}; check them against first_symbol and n_symbols"
            )
        self._set("dmrs_symbols", symbols)

    def _check_blocks(self) -> None:
        skipped = whole_numbers("skip_rb", self.skip_rb, self.first_rb, self.first_rb + self.n_rb - 1)
        self._set("skip_rb", tuple(sorted(set(skipped))))
        if len(self.skip_rb) == self.n_rb:
            raise InputError("skip_rb leaves no RB allocated")
        name = "reference_rb, which cannot lie above first_rb,"
        self._set("reference_rb", whole_number(name, self.reference_rb, 0, self.first_rb))

    def _check_ports(self) -> None:
        groups = self.dmrs_type + 1
        if self.ports is not None:
            given = whole_numbers("ports", self.ports, 0, FIRST_PORT + 11)
            self._set("ports", tuple(port - FIRST_PORT * (port >= FIRST_PORT) for port in given))
            if len(set(self.layer_ports)) != len(given) or len(given) != self.layers:
                raise InputError(
                    f"ports must name another port for each of {self.layers} layers, not {given}"
                )
            if max(self.layer_ports) >= 4 * groups:
                raise InputError(
                    f"DM-RS type {self.dmrs_type} has the ports 0 to {4 * groups - 1}, or 1000 to "
                    f"{FIRST_PORT + 4 * groups - 1}, not {given}"
                )
        what = f"{self.layers} layers" if self.ports is None else f"the ports {self.ports}"
        if max(self.layer_ports) >= 2 * groups and not self.double_symbol:
            raise InputError(
                f"{what} need double-symbol DM-RS of type {self.dmrs_type}: give dmrs_symbols "
                f"as adjacent pairs, such as (2, 3, 10, 11), not {self.dmrs_symbols}"
            )
        needed = 1 + max(port // 2 % groups for port in self.layer_ports)
        if self.cdm_groups < needed:
            raise InputError(f"{what} need cdm_groups of {needed}, not {self.cdm_groups}")

    def _check_boost(self) -> None:
        boost = self.dmrs_boost_db
        if boost is not None:
            if (
                isinstance(boost, bool)
                or not isinstance(boost, Real)
                or not abs(float(boost)) <= MAX_BOOST_DB
            ):
                raise InputError(f"dmrs_boost_db must be a number within ±{MAX_BOOST_DB:g}, not {boost!r}")
            self._set("dmrs_boost_db", float(boost))

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        """The fields, with the ports spelled out: naming the default ones makes no other allocation."""
        return tuple(getattr(self, "layer_ports" if name == "ports" else name) for name in FIELDS)

    def __eq__(self, other: object) -> bool:
        return self._identity == other._identity if isinstance(other, Pdsch) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Pdsch({', '.join(f'{name}={value!r}' for name, value in self.stated().items())})"

    def stated(self) -> dict[str, Any]:
        """The fields by name. Those of `OPTIONAL_FIELDS` are left out where they have their default."""
        defaults = {"n_symbols": SYMBOLS - self.first_symbol, "ports": tuple(range(self.layers))}
        return {
            name: value
            for name, value in zip(FIELDS, self._identity, strict=True)
            if name not in OPTIONAL_FIELDS or value != defaults.get(name, getattr(Pdsch, name))
        }

    @property
    def subcarriers(self) -> int:
        """Subcarriers from the first allocated one to the last."""
        return RB_SUBCARRIERS * self.n_rb

    @property
    def symbols(self) -> range:
        """The allocated symbols."""
        return range(self.first_symbol, self.first_symbol + self.n_symbols)

    @property
    def rb(self) -> tuple[int, ...]:
        """The allocated common RBs."""
        return tuple(sorted(set(range(self.first_rb, self.first_rb + self.n_rb)).difference(self.skip_rb)))

    @property
    def layer_ports(self) -> tuple[int, ...]:
        """Each layer's DM-RS port, counted from 0."""
        return tuple(range(self.layers)) if self.ports is None else self.ports

    @property
    def dmrs_amplitude(self) -> float:
        """The DM-RS's amplitude over that of a layer's data."""
        return math.sqrt(self.cdm_groups) if self.dmrs_boost_db is None else 10 ** (self.dmrs_boost_db / 20)

    @property
    def slots_per_frame(self) -> int:
        """Slots in a 10 ms radio frame."""
        return slots_per_frame(self.scs_hz)

    @property
    def symbol_s(self) -> float:
        """Mean duration of a symbol with its cyclic prefix, in seconds."""
        return 10e-3 / (self.slots_per_frame * SYMBOLS)

    @property
    def double_symbol(self) -> bool:
        """Whether the DM-RS symbols form adjacent pairs."""
        return in_pairs(self.dmrs_symbols)

    @property
    def prg(self) -> tuple[int, int]:
        """A whole PRG's size as (symbols, subcarriers)."""
        return SYMBOLS, self.subcarriers if self.prg_rb == "wideband" else RB_SUBCARRIERS * self.prg_rb

    @property
    def offset(self) -> int:
        """Subcarriers of the first PRG that lie before the allocation."""
        if self.prg_rb == "wideband":
            return 0
        return RB_SUBCARRIERS * ((self.first_rb - self.reference_rb) % self.prg_rb)

    def prg_slices(self) -> list[slice]:
        """The subcarriers of the allocation's span, PRG by PRG. The first and last PRG may be partial."""
        width = self.prg[1]
        edges = [0, *range(width - self.offset, self.subcarriers, width), self.subcarriers]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def replace(self, **changes: Any) -> "Pdsch":
        """A copy with some fields changed. A default length or default ports follow the change."""
        return Pdsch(**self.stated() | changes)

    def on_rb(self, rb: Iterable[int]) -> "Pdsch":
        """The same allocation on these common RBs."""
        return self.replace(**rb_fields(rb))

    def advance(self, slots: int) -> "Pdsch":
        """The same allocation that many slots later; the slot number wraps at the frame's end."""
        return self.replace(slot=(self.slot + slots) % self.slots_per_frame)


FIELDS = tuple(field.name for field in dataclasses.fields(Pdsch))
OPTIONAL_FIELDS = FIELDS[FIELDS.index("first_symbol") :]
"""The fields that formats of version 1 lack."""


def rb_fields(rb: Iterable[int]) -> dict[str, Any]:
    """`first_rb`, `n_rb` and `skip_rb` of an allocation on these common RBs."""
    blocks = set(whole_numbers("rb", rb, 0, MAX_FIRST_RB + MAX_RB - 1))
    if not blocks:
        raise InputError("an allocation needs at least one RB")
    span = range(min(blocks), max(blocks) + 1)
    return {"first_rb": span[0], "n_rb": len(span), "skip_rb": tuple(n for n in span if n not in blocks)}


def in_pairs(symbols: tuple[int, ...]) -> bool:
    """Whether rising DM-RS symbols form adjacent pairs, as double-symbol DM-RS does."""
    return tuple(symbol + 1 for symbol in symbols[::2]) == symbols[1::2]
