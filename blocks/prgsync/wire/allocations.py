"""A `Pdsch` as a PMT dict, and the format version that a frame needs."""

from functools import lru_cache
from typing import Any

import numpy as np

from prgsync.errors import InputError
from prgsync.nr.numerology import MAX_COMMON_RB
from prgsync.nr.pdsch import FIELDS, OPTIONAL_FIELDS, Pdsch
from prgsync.nr.reserved import Reserved, reserved_patterns
from prgsync.wire import pmt
from prgsync.wire.meta import describe, plain, whole_numbers

VERSIONS = (1, 2)
_VERSION_1_SPACINGS_HZ = (15e3, 30e3, 60e3)
_LISTS = ("dmrs_symbols", "skip_rb", "ports")
_known_pdsch = lru_cache(256, typed=True)(Pdsch)  # a stream repeats a few, and checking one is slow


@lru_cache(256)
def format_version(kind: str | None, pdsch: Pdsch | None) -> int:
    """The oldest version, of the wire format and of our files, that holds such a frame."""
    if pdsch is None:
        return 2 if kind == "carrier" else 1
    return (
        1
        if pdsch.scs_hz in _VERSION_1_SPACINGS_HZ and pdsch.stated().keys().isdisjoint(OPTIONAL_FIELDS)
        else 2
    )


@lru_cache(256)
def pdsch_to_wire(pdsch: Pdsch) -> pmt.Serialized:
    """The dict of the fields that the allocation states."""
    fields = pdsch.stated()
    fields |= {name: np.array(fields[name], np.int32) for name in _LISTS if name in fields}
    if pdsch.reserved:
        fields["reserved"] = [
            {name: np.array(part, np.int32) for name, part in vars(pattern).items() if part is not None}
            for pattern in pdsch.reserved
        ]
    return pmt.Serialized(fields)


def pdsch_from_wire(value: Any) -> Pdsch:
    """The allocation in a dict from the wire. A field of version 2 that holds nil counts as absent."""
    if not isinstance(value, dict) or not {"n_rb", "layers"} <= value.keys():
        raise InputError(f"pdsch must be a dict with at least n_rb and layers, not {describe(value)}")
    fields: dict[str, Any] = {}
    for name, given in value.items():
        if name not in FIELDS:
            raise InputError(f"pdsch has the unknown key {describe(name)}; it takes {', '.join(FIELDS)}")
        if given is not None or name not in OPTIONAL_FIELDS:
            fields[name] = (_numbers if name in _LISTS else _reserved if name == "reserved" else plain)(
                name, given
            )
    return _known_pdsch(**fields)


def _numbers(name: str, value: Any) -> tuple[int, ...]:
    return whole_numbers(name, value, most=MAX_COMMON_RB + 1)


def _reserved(name: str, value: Any) -> tuple[Reserved, ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(pattern, dict) for pattern in value):
        raise InputError(f"{name} must be a vector of dicts, not {describe(value)}")
    return reserved_patterns(
        {key: _numbers(f"each part of {name}", part) for key, part in pattern.items() if part is not None}
        for pattern in value
    )
