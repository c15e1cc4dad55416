"""The fields of `Pdsch` as parameters, for the places that spell a `Pdsch` out field by field."""

import dataclasses
from typing import Any

from prgsync.checks import MAX_LAYERS
from prgsync.nr.numerology import MAX_RB, SUBCARRIER_SPACINGS_HZ, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.params import REQUIRED, Param

_LABELS: dict[str, dict[str, Any]] = {
    "n_rb": dict(description="Resource blocks", low=1, high=MAX_RB),
    "layers": dict(description="Layers", low=1, high=MAX_LAYERS),
    "prg_rb": dict(description="Resource blocks per PRG", choices=(2, 4, "wideband")),
    "first_rb": dict(description="First resource block", low=0),
    "scs_hz": dict(description="Subcarrier spacing", unit="Hz", choices=SUBCARRIER_SPACINGS_HZ),
    "slot": dict(description="Slot number", low=0),
    "dmrs_type": dict(description="DM-RS type", choices=(1, 2)),
    "dmrs_symbols": dict(description="DM-RS symbols"),
    "cdm_groups": dict(description="CDM groups without data", low=1, high=3),
    "n_id": dict(description="Scrambling identity", low=0, high=65535),
    "n_scid": dict(description="Scrambling initialisation", choices=(0, 1)),
    "first_symbol": dict(description="First symbol", low=0, high=SYMBOLS - 1),
    "n_symbols": dict(
        description="Symbols; by default up to the slot's end", low=1, high=SYMBOLS, annotation=int | None
    ),
    "skip_rb": dict(description="Skipped common RBs"),
    "ports": dict(description="DM-RS ports; by default one for each layer, from 0"),
    "reference_rb": dict(description="Reference RB, from which DM-RS and PRGs count", low=0),
    "dmrs_boost_db": dict(description="DM-RS boost; by default the standard's", unit="dB"),
    "reserved": dict(description="Reserved cells"),
}

PDSCH_PARAMS = {
    field.name: Param(
        REQUIRED if field.default is dataclasses.MISSING else field.default,
        name=field.name,
        **dict[str, Any](annotation=field.type) | _LABELS[field.name],
    )
    for field in dataclasses.fields(Pdsch)
}


def pdsch_params(defaults: Pdsch) -> dict[str, Param]:
    """The parameters with the fields that an allocation states as their defaults."""
    stated = defaults.stated()
    return {
        name: dataclasses.replace(declared, default=stated.get(name, declared.default))
        for name, declared in PDSCH_PARAMS.items()
    }
