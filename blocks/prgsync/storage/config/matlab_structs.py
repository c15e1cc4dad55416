"""The `carrier` and `pdsch` structs of MATLAB's 5G Toolbox: nrCarrierConfig's and nrPDSCHConfig's properties.

A property that is absent has MATLAB's default. One that cannot be honoured is refused by name.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from prgsync.errors import InputError, ranges, whole_number, whole_numbers
from prgsync.nr.allocation import type1_rb
from prgsync.nr.dmrs import dmrs_positions
from prgsync.nr.numerology import MAX_FIRST_RB, MAX_RB, RB_SUBCARRIERS, SYMBOLS, slots_per_frame
from prgsync.nr.pdsch import Pdsch, rb_fields
from prgsync.nr.qam import BITS_PER_SYMBOL
from prgsync.nr.reserved import Reserved, ptrs_cells
from prgsync.storage.formats.documents import plain_value
from prgsync.storage.formats.stored import UNREADABLE, Contents

_MAX_INDEX = 2**53  # Up to here MATLAB's doubles hold every whole number.
_DEFAULT_RB = tuple(range(52))
# The properties that are read, and after them those that follow from these or do not bear on the channel.
_PROPERTIES = {
    "carrier": """NCellID SubcarrierSpacing CyclicPrefix NSizeGrid NStartGrid NSlot
        NFrame SymbolsPerSlot SlotsPerSubframe SlotsPerFrame IntraCellGuardBands""",
    "pdsch": """NSizeBWP NStartBWP ReservedPRB ReservedRE Modulation NumLayers MappingType SymbolAllocation
        PRBSet PRBSetType VRBToPRBInterleaving VRBBundleSize RNTI DMRS EnablePTRS PTRS PRGBundleSize DMRSPower
        NID NumCodewords CustomPropList""",
    "DMRS": """DMRSConfigurationType DMRSReferencePoint DMRSTypeAPosition DMRSAdditionalPosition DMRSLength
        CustomSymbolSet DMRSPortSet NIDNSCID NSCID NumCDMGroupsWithoutData DMRSDownlinkR16 DMRSEnhancedR18
        CDMGroups DeltaShifts FrequencyWeights TimeWeights DMRSSubcarrierLocations CDMLengths
        CustomPropList""",
    "PTRS": "TimeDensity FrequencyDensity REOffset PTRSPortSet",
    "ReservedPRB": "PRBSet SymbolSet Period",
}
_KNOWN = {name: frozenset(text.lower().split()) for name, text in _PROPERTIES.items()}
_MAY_BE_EMPTY = ("NStartBWP", "NSizeBWP", "NIDNSCID", "PTRSPortSet", "Period")
_AS_STRUCT = "a MATLAB object, which only MATLAB can read; save {0} = jsondecode(jsonencode({0})) instead"

log = logging.getLogger("prgsync")


@dataclass(frozen=True)
class MatlabCarrier:
    """What the `carrier` struct says. `slot` counts within the radio frame, and `n_slot` is NSlot itself."""

    scs_hz: float
    carrier_rb: int
    carrier_first_rb: int
    slot: int
    n_slot: int
    n_id: int


@dataclass(frozen=True)
class MatlabConfig:
    """What both structs say. They hold no DM-RS boost, and MATLAB's examples send none.

    Attributes:
        carrier: the carrier.
        pdsch: the first slot's allocation; None without that struct.
        modulation: that of the data, if all layers have the same.
        rnti: the user's identity.
    """

    carrier: MatlabCarrier
    pdsch: Pdsch | None = None
    modulation: str | None = None
    rnti: int | None = None


def is_matlab_pdsch(value: object) -> bool:
    """Whether a mapping has nrPDSCHConfig's properties."""
    return _has_properties("pdsch", value)


def _has_properties(struct: str, value: object) -> bool:
    return isinstance(value, Mapping) and any(key.strip().lower() in _KNOWN[struct] for key in value)


def stored_config(contents: Contents, with_pdsch: bool = True) -> MatlabConfig | None:
    """The structs in a .mat file, named carrier and pdsch in any case, also inside another struct."""
    found: dict[str, Any] = {}
    for wanted in ("carrier", "pdsch")[: 1 + with_pdsch]:
        names = [name for name in contents.structs if name.rpartition(".")[2].lower() == wanted]
        names = [name for name in names if "." not in name] or names
        values = [contents.structs[name]() for name in names]
        if any(value != values[0] for value in values):
            raise InputError(f"it holds several structs that differ, {' and '.join(names)}; save one of them")
        if values and (not isinstance(values[0], Mapping) or _has_properties(wanted, values[0])):
            found[wanted] = values[0]
    return matlab_config(found.get("carrier"), found.get("pdsch")) if found else None


def matlab_config(carrier: Any, pdsch: Any = None) -> MatlabConfig:
    """Translate the structs, given as mappings of numbers, text and lists."""
    if carrier is None:
        raise InputError("MATLAB's pdsch struct needs its carrier struct beside it")
    cell = _carrier(_Struct("carrier", carrier))
    if pdsch is None:
        return MatlabConfig(cell)
    struct = _Struct("pdsch", pdsch)
    rnti = struct.number("RNTI", 1, 0, 65535)
    names = {str(name).upper() for name in struct.listed("Modulation") or ["QPSK"]}
    modulation = names.pop() if len(names) == 1 and names <= BITS_PER_SYMBOL.keys() else None
    return MatlabConfig(cell, _allocation(struct, cell, rnti), modulation, rnti)


class _Struct:
    """One struct, whose properties are found in any case and checked under MATLAB's names."""

    def __init__(self, name: str, value: Any) -> None:
        if value is UNREADABLE:
            raise InputError(f"{name} is {_AS_STRUCT.format(name.partition('.')[0])}")
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must be a single struct, not {str(value)[:60]}")
        self.name, self._values = name, {key.strip().lower(): item for key, item in value.items()}
        if unknown := [key for key in value if key.strip().lower() not in _KNOWN[name.rpartition(".")[2]]]:
            log.warning(
                "passing over the unknown properties of %s: %s", name, ", ".join(map(repr, unknown[:20]))
            )

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._values

    def listed(self, key: str) -> list[Any]:
        value = self._values.get(key.lower())
        items = value if isinstance(value, list) else [] if value in (None, "") else [value]
        return [plain_value(item) for item in items]

    def get(self, key: str, default: Any) -> Any:
        items = self.listed(key)
        if UNREADABLE in items:
            raise self.refusal(key, f"is {_AS_STRUCT.format(self.name.partition('.')[0])}")
        if not items and key in self and key not in _MAY_BE_EMPTY:
            raise self.refusal(key, "is empty; give it a value, or leave it out for MATLAB's default")
        return default if not items else items[0] if len(items) == 1 else items

    def number(self, key: str, default: int, low: int, high: int) -> int:
        return whole_number(f"{self.name}.{key}", self.get(key, default), low, high)

    def numbers(self, key: str, high: int = _MAX_INDEX) -> tuple[int, ...]:
        return whole_numbers(f"{self.name}.{key}", self.listed(key), 0, high)

    def choice(self, key: str, *options: Any) -> Any:
        """One of `options`, of which the first is the default."""
        value = self.get(key, plain_value(options[0]))
        for option in options:
            if plain_value(option) == value:
                return option
        raise self.refusal(key, f"is {value!r}, but prgsync takes {' or '.join(map(str, options))}")

    def inner(self, key: str) -> "_Struct":
        return _Struct(f"{self.name}.{key}", self.get(key, {}))

    def refusal(self, key: str, reason: str) -> InputError:
        return InputError(f"{self.name}.{key} {reason}")


def _carrier(struct: _Struct) -> MatlabCarrier:
    struct.choice("CyclicPrefix", "normal")
    scs_hz = 1e3 * struct.choice("SubcarrierSpacing", 15, 30, 60, 120)
    n_slot = struct.number("NSlot", 0, 0, _MAX_INDEX)
    return MatlabCarrier(
        scs_hz,
        struct.number("NSizeGrid", len(_DEFAULT_RB), 1, MAX_RB),
        struct.number("NStartGrid", 0, 0, MAX_FIRST_RB),
        n_slot % slots_per_frame(scs_hz),
        n_slot,
        struct.number("NCellID", 1, 0, 1007),
    )


def _allocation(struct: _Struct, carrier: MatlabCarrier, rnti: int) -> Pdsch:
    dmrs, end = struct.inner("DMRS"), carrier.carrier_first_rb + carrier.carrier_rb
    start = struct.number("NStartBWP", carrier.carrier_first_rb, carrier.carrier_first_rb, end - 1)
    part = range(start, start + struct.number("NSizeBWP", carrier.carrier_rb, 1, end - start))
    from_part = dmrs.choice("DMRSReferencePoint", "CRB0", "PRB0") == "PRB0"
    span = struct.numbers("SymbolAllocation") if "SymbolAllocation" in struct else (0, SYMBOLS)
    if len(span) != 2 or not span[1] or sum(span) > SYMBOLS:
        raise struct.refusal("SymbolAllocation", f"must be [start length] within a slot, not {list(span)}")
    layers = struct.number("NumLayers", 1, 1, 8)
    wideband = "PRGBundleSize" in struct and not struct.listed("PRGBundleSize")
    fields = {
        **rb_fields(_blocks(struct, part, from_part)),
        **_dmrs_fields(dmrs, layers, carrier.n_id),
        "layers": layers,
        "prg_rb": "wideband" if wideband else struct.choice("PRGBundleSize", 2, 4),
        "scs_hz": carrier.scs_hz,
        "slot": carrier.slot,
        "dmrs_symbols": _dmrs_symbols(dmrs, struct.choice("MappingType", "A", "B"), *span),
        "first_symbol": span[0],
        "n_symbols": span[1],
        "reference_rb": start if from_part else 0,
        "dmrs_boost_db": struct.get("DMRSPower", None),
    }
    pdsch = Pdsch(**fields)
    cells = [_ptrs(struct.inner("PTRS"), pdsch, rnti)] if struct.choice("EnablePTRS", 0, 1) else []
    cells += _reserved_elements(struct.numbers("ReservedRE"), part)
    for given in struct.listed("ReservedPRB"):
        pdsch = _without_blocks(_Struct("pdsch.ReservedPRB", given), pdsch, part, carrier.n_slot)
    return pdsch.replace(reserved=(*pdsch.reserved, *cells))


def _blocks(struct: _Struct, part: range, from_part: bool) -> tuple[int, ...]:
    """The allocated common RBs."""
    given = struct.numbers("PRBSet") if "PRBSet" in struct else _DEFAULT_RB
    if given == _DEFAULT_RB:
        given = given[: len(part)]
    if not given or max(given) >= len(part):
        reason = (
            f"must name RBs of the bandwidth part, 0 to {len(part) - 1}, not [{ranges(sorted(given))[:60]}]"
        )
        raise struct.refusal("PRBSet", reason)
    interleaved = (
        struct.choice("VRBToPRBInterleaving", 0, 1) and struct.choice("PRBSetType", "VRB", "PRB") == "VRB"
    )
    bundle = struct.choice("VRBBundleSize", 2, 4) if interleaved else None
    origin = 0 if from_part else part[0]
    blocks = type1_rb(given, bwp_rb=len(part), bwp_first_rb=origin, bundle_rb=bundle)
    return tuple(part[rb - origin] for rb in blocks)


def _dmrs_fields(dmrs: _Struct, layers: int, cell_id: int) -> dict[str, Any]:
    dmrs.choice("DMRSEnhancedR18", 0)
    dmrs_type = dmrs.choice("DMRSConfigurationType", 1, 2)
    ports = dmrs.numbers("DMRSPortSet", 4 * dmrs_type + 3) or tuple(range(layers))
    if len(set(ports)) != layers or len(ports) != layers:
        raise dmrs.refusal("DMRSPortSet", f"must name a port for each of {layers} layers, not {list(ports)}")
    used = {port // 2 % (dmrs_type + 1) for port in ports}
    if dmrs.choice("DMRSDownlinkR16", 0, 1) and used != {0}:  # In CDM group 0 it is Release 15's sequence.
        raise dmrs.refusal("DMRSDownlinkR16", "is set, but prgsync has only the DM-RS sequence of Release 15")
    free = used.union(range(dmrs.number("NumCDMGroupsWithoutData", 2, 1, dmrs_type + 1)))
    if len(free) <= max(free):
        raise dmrs.refusal("NumCDMGroupsWithoutData", "leaves data in a CDM group below that of a DM-RS port")
    return {
        "dmrs_type": dmrs_type,
        "ports": ports,
        "cdm_groups": len(free),
        "n_id": dmrs.number("NIDNSCID", cell_id, 0, 65535),
        "n_scid": dmrs.choice("NSCID", 0, 1),
    }


def _dmrs_symbols(dmrs: _Struct, mapping: str, start: int, length: int) -> tuple[int, ...]:
    symbols = dmrs.numbers("CustomSymbolSet", SYMBOLS - 1)
    if not symbols:
        additional = dmrs.choice("DMRSAdditionalPosition", 0, 1, 2, 3)
        double = dmrs.choice("DMRSLength", 1, 2) == 2
        first, duration = (
            (dmrs.choice("DMRSTypeAPosition", 2, 3), start + length) if mapping == "A" else (start, length)
        )
        try:
            symbols = dmrs_positions(
                additional, first=first, duration=duration, double=double, mapping=mapping
            )
        except InputError as error:
            raise InputError(
                f"the standard has no DM-RS for MappingType {mapping}, SymbolAllocation [{start} {length}], "
                f"DMRSAdditionalPosition {additional} and DMRSLength {1 + double}: {error}"
            ) from None
    if not (inside := tuple(sorted(set(symbols).intersection(range(start, start + length))))):
        raise InputError(
            f"pdsch.SymbolAllocation [{start} {length}] holds none of the DM-RS symbols {symbols}"
        )
    return inside


def _ptrs(struct: _Struct, pdsch: Pdsch, rnti: int) -> Reserved:
    offsets = ("00", "01", "10", "11")
    return ptrs_cells(
        pdsch,
        rnti,
        every_symbol=struct.choice("TimeDensity", 1, 2, 4),
        every_rb=struct.choice("FrequencyDensity", 2, 4),
        offset=offsets.index(struct.choice("REOffset", *offsets)),
        port=struct.number("PTRSPortSet", min(pdsch.layer_ports), 0, 11),
    )


def _reserved_elements(indices: tuple[int, ...], part: range) -> list[Reserved]:
    """Indices run along the BWP's subcarriers, then symbols, then ports. All ports lose the cell."""
    taken = np.zeros((SYMBOLS, len(part), RB_SUBCARRIERS), bool)
    taken.flat[np.array(indices, np.int64) % taken.size] = True
    symbols: dict[tuple[tuple[int, ...], tuple[int, ...]], list[int]] = {}
    for symbol, cells in enumerate(taken):
        for row in np.unique(cells[cells.any(1)], axis=0):
            blocks = part[0] + np.flatnonzero((cells == row).all(1))
            symbols.setdefault((tuple(np.flatnonzero(row)), tuple(blocks)), []).append(symbol)
    return [Reserved(tuple(on), *where) for where, on in symbols.items()]


def _without_blocks(pattern: _Struct, pdsch: Pdsch, part: range, n_slot: int) -> Pdsch:
    """Apply one nrPDSCHReservedConfig. Its symbols count from slot 0, and repeat after Period slots."""
    blocks = sorted({part[0] + rb for rb in pattern.numbers("PRBSet")}.intersection(pdsch.rb))
    period = pattern.number("Period", _MAX_INDEX, 1, _MAX_INDEX)
    by_slot: dict[int, set[int]] = {}
    for slot, symbol in (divmod(index, SYMBOLS) for index in pattern.numbers("SymbolSet")):
        if blocks and symbol in pdsch.symbols:
            by_slot.setdefault(slot % period, set()).add(symbol)
    now = by_slot.get(n_slot % period, set())
    if by_slot and (len(by_slot) < period or any(symbols != now for symbols in by_slot.values())):
        log.warning(
            "pdsch.ReservedPRB changes from slot to slot, but every slot is given that of NSlot %d; "
            "state a schedule for more than one slot",
            n_slot,
        )
    if now == set(pdsch.symbols):
        return pdsch.on_rb(set(pdsch.rb).difference(blocks))
    if now.intersection(pdsch.dmrs_symbols):
        raise InputError(
            f"pdsch.ReservedPRB takes DM-RS out of RB {ranges(blocks)}, which the standard does not allow; "
            "leave those RBs out of PRBSet"
        )
    return pdsch.replace(reserved=(*pdsch.reserved, Reserved(tuple(now), rb=tuple(blocks)))) if now else pdsch
