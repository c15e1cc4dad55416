"""A made-up cell: a TDD pattern, and a scheduler that deals a band out anew in every slot."""

import numpy as np

from prgsync.errors import InputError
from prgsync.nr.dmrs import dmrs_positions
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch, rb_fields
from prgsync.nr.schedule import Grant
from prgsync.simulation.draws import Purpose, generator

FIRST_RNTI = 0x4601  # the one that srsRAN gives its first user


class Scheduler:
    """The grants of any slot, which depend on the seed and the slot's index alone.

    Args:
        pdsch: the allocation, or with `users` what they share: its RBs, symbols and ports.
        tdd: one letter for each slot from slot 0, repeated: D for downlink, S for special, U for uplink.
        special_symbols: the downlink symbols at the start of a special slot.
        users: how many users there are; None to send `pdsch` itself.
        seed: selects the users' allocations.
    """

    def __init__(self, pdsch: Pdsch, tdd: str, special_symbols: int, users: int | None, seed: int) -> None:
        self._pattern, self._users, self._seed = tdd.upper(), users, seed
        if not tdd or set(self._pattern) - set("DSU"):
            raise InputError(f"tdd must be a pattern of D, S and U, such as 'DDDSU', not {tdd!r}")
        self._allocations = {"D": pdsch, "S": _shortened(pdsch, special_symbols), "U": None}
        if not any(self._allocations[letter] for letter in self._pattern):
            raise InputError(
                f"tdd={tdd!r} with special_symbols={special_symbols} leaves no slot for an allocation "
                f"with DM-RS on {pdsch.dmrs_symbols}"
            )

    def at(self, slot_index: int) -> list[Grant]:
        """The grants of one slot, from the lowest RB up."""
        pdsch = self._allocations[self._pattern[slot_index % len(self._pattern)]]
        if pdsch is None:
            return []
        if self._users is None:
            return [Grant(slot_index, pdsch)]
        rng, blocks = generator(self._seed, Purpose.SCHEDULE, slot_index), pdsch.rb
        users = rng.permutation(self._users)[: rng.integers(min(self._users, len(blocks))) + 1]
        edges = np.sort(rng.choice(len(blocks) + 1, len(users) + 1, replace=False))
        if rng.random() < 0.5:  # a busy slot fills the band
            edges[0], edges[-1] = 0, len(blocks)
        return [
            Grant(slot_index, _share(pdsch, blocks[start:stop], rng), rnti=FIRST_RNTI + int(user))
            for user, start, stop in zip(users, edges, edges[1:], strict=False)
        ]


def _share(pdsch: Pdsch, blocks: tuple[int, ...], rng: np.random.Generator) -> Pdsch:
    """One user's allocation on these RBs, with a random rank, CDM group count and DM-RS positions."""
    ports = pdsch.layer_ports[: rng.integers(pdsch.layers) + 1]
    needed = 1 + max(port // 2 % (pdsch.dmrs_type + 1) for port in ports)
    additional = int(rng.integers(2)) + (not pdsch.double_symbol)
    return pdsch.replace(
        **rb_fields(blocks),
        layers=len(ports),
        ports=ports,
        cdm_groups=rng.integers(needed, pdsch.cdm_groups + 1),
        dmrs_symbols=_standard_positions(pdsch, additional, pdsch.symbols.stop) or pdsch.dmrs_symbols,
    )


def _shortened(pdsch: Pdsch, end: int) -> Pdsch | None:
    """The allocation cut off before symbol `end`, or None if that leaves no DM-RS.

    DM-RS on the standard's positions move as its tables say. Any others stay where they are.
    """
    end, length = min(end, pdsch.symbols.stop), 1 + pdsch.double_symbol
    kept = tuple(symbol for symbol in pdsch.dmrs_symbols if symbol < end)
    if len(kept) < length:
        return None
    settings = (
        n for n in range(4) if _standard_positions(pdsch, n, pdsch.symbols.stop) == pdsch.dmrs_symbols
    )
    moved = next((_standard_positions(pdsch, additional, end) for additional in settings), None)
    return pdsch.replace(
        n_symbols=end - pdsch.first_symbol, dmrs_symbols=moved or kept[: len(kept) // length * length]
    )


def _standard_positions(pdsch: Pdsch, additional: int, end: int) -> tuple[int, ...] | None:
    """The standard's DM-RS symbols from this allocation's first one, if it ended before symbol `end`."""
    first = pdsch.dmrs_symbols[0]
    mapping, duration = ("A", end) if first in (2, 3) else ("B", min(end - first, SYMBOLS - 1))
    try:
        return dmrs_positions(
            additional, first=first, duration=duration, double=pdsch.double_symbol, mapping=mapping
        )
    except InputError:
        return None
