"""Our slot configuration and axes in Sionna's terms. Importing this module does not load Sionna."""

from importlib import import_module
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError, PrgsyncError
from prgsync.nr.dmrs import data_mask, dmrs_grid
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch

ON_CPU = {"precision": "single", "device": "cpu"}


def sionna_phy() -> Any:
    """The module `sionna.phy`, or an error that says how to install it."""
    try:
        return import_module("sionna.phy")
    except ImportError as error:
        raise PrgsyncError(f"this needs Sionna: pip install 'gr-prgsync[sionna]' ({error})") from error


def pdsch_from_pusch(config: Any, prg_rb: int | Literal["wideband"] = 2) -> Pdsch:
    """The `Pdsch` with the symbols and DM-RS of a `sionna.phy.nr.PUSCHConfig`."""
    dmrs, carrier = config.dmrs, config.carrier
    if carrier.num_symbols_per_slot != SYMBOLS:
        raise InputError(f"cyclic_prefix must be 'normal', not {carrier.cyclic_prefix!r}")
    return Pdsch(
        config.num_resource_blocks,
        config.num_layers,
        prg_rb,
        scs_hz=1e3 * carrier.subcarrier_spacing,
        slot=carrier.slot_number,
        dmrs_type=dmrs.config_type,
        dmrs_symbols=tuple(config.dmrs_symbol_indices),
        cdm_groups=dmrs.num_cdm_groups_without_data,
        n_id=carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid],
        n_scid=dmrs.n_scid,
        first_symbol=config.symbol_allocation[0],
        n_symbols=config.symbol_allocation[1],
        ports=tuple(dmrs.dmrs_port_set) or None,
    )


def pilots(pdsch: Pdsch, symbols: slice = slice(None)) -> tuple[NDArray[np.bool_], NDArray[np.complex64]]:
    """A `PilotPattern`'s mask (layer, symbol, subcarrier) and values (layer, pilot), on some symbols.

    Every cell without data is a pilot, of 0 where there is no DM-RS.
    """
    reserved = ~data_mask(pdsch)[symbols]
    return np.repeat(reserved[None], pdsch.layers, axis=0), dmrs_grid(pdsch)[symbols][reserved].T


def resource_grid(pdsch: Pdsch, **options: Any) -> Any:
    """A `sionna.phy.ofdm.ResourceGrid` for one transmitter that carries this slot's DM-RS.

    `options` are Sionna's `precision` and `device`.
    """
    ofdm = sionna_phy().ofdm
    mask, values = pilots(pdsch)
    return ofdm.ResourceGrid(
        SYMBOLS,
        pdsch.subcarriers,
        pdsch.scs_hz,
        num_streams_per_tx=pdsch.layers,
        cyclic_prefix_length=round(pdsch.subcarriers / SYMBOLS),
        pilot_pattern=ofdm.PilotPattern(mask[None], values[None], **options),
        **options,
    )
