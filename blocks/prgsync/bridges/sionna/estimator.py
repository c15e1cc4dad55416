"""Our estimator as a channel estimator in a Sionna link. Importing this module loads Sionna."""

from typing import Any

import numpy as np

from prgsync.bridges.sionna.grid import pilots, sionna_phy
from prgsync.errors import InputError
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.estimation.slot_estimation import estimate_pdsch
from prgsync.sync.prior import Prior

_Base: Any = sionna_phy().ofdm.BaseChannelEstimator


class PrgChannelEstimator(_Base):
    """Takes the place of `PUSCHLSChannelEstimator`, with the same inputs and outputs.

    Each batch example and receiver is estimated on its own, on the CPU and without gradients.

    Args:
        resource_grid: the link's grid. Its pilots must be the DM-RS of `pdsch`, on the whole slot or on
            the allocated symbols alone.
        pdsch: the slot's configuration, which sets the PRG size.
        method: as for `estimate_pdsch`.
        prior: the channel's covariance; learned from each slot by default.
        options: Sionna's `precision` and `device`.
    """

    def __init__(
        self,
        resource_grid: Any,
        pdsch: Pdsch,
        method: str = "auto",
        prior: Prior | None = None,
        **options: Any,
    ) -> None:
        super().__init__(resource_grid, **options)
        self.pdsch, self.method, self.prior = pdsch, method, prior
        pattern = resource_grid.pilot_pattern
        self._streams = pattern.num_tx, pattern.num_streams_per_tx
        self._grid_shape = resource_grid.num_ofdm_symbols, resource_grid.fft_size
        whole = resource_grid.num_ofdm_symbols == SYMBOLS
        self._symbols = slice(None) if whole else slice(pdsch.symbols.start, pdsch.symbols.stop)
        for wanted, tensor in zip(pilots(pdsch, self._symbols), (pattern.mask, pattern.pilots), strict=True):
            found = tensor.flatten(0, 1).numpy(force=True)
            if found.shape != wanted.shape or not np.allclose(found, wanted, atol=1e-3):
                raise InputError(
                    "the resource grid's pilots are not the DM-RS of pdsch; make one from the other with "
                    "pdsch_from_pusch or resource_grid"
                )

    def call(self, y: Any, no: Any = None) -> tuple[Any, Any]:
        """Estimate the precoded channel.

        Args:
            y: received grids, (batch, rx, rx_ant, symbol, fft_size).
            no: noise variance, with the first 0 to 3 of those axes. Where it is None, or differs
                between one receiver's antennas, the noise is estimated.

        Returns:
            `h_hat` and `err_var`, both (batch, rx, rx_ant, tx, stream, symbol, subcarrier).
        """
        if y.ndim != 5 or tuple(y.shape[3:]) != self._grid_shape:
            symbols, fft_size = self._grid_shape
            raise InputError(
                f"y must have shape (batch, rx, rx_ant, {symbols}, {fft_size}), not {tuple(y.shape)}"
            )
        grids = self._remove_nulled_scs(y).numpy(force=True)
        noise = None if no is None else np.asarray(no.numpy(force=True) if hasattr(no, "numpy") else no)
        if noise is not None:
            noise = np.broadcast_to(noise.reshape(noise.shape + (1,) * (3 - noise.ndim)), grids.shape[:3])
        cells = grids.shape[3:]
        h_hat = np.empty((*grids.shape[:3], self.pdsch.layers, *cells), self.np_cdtype)
        err_var = np.empty((*grids.shape[:2], 1, 1, 1, *cells), self.np_dtype)
        for link in np.ndindex(grids.shape[:2]):
            noise_var = float(noise[link][0]) if noise is not None and not np.ptp(noise[link]) else None
            grid = np.zeros((SYMBOLS, cells[1], grids.shape[2]), grids.dtype)
            grid[self._symbols] = np.moveaxis(grids[link], 0, -1)
            result = estimate_pdsch(
                grid, self.pdsch, method=self.method, noise_var=noise_var, prior=self.prior
            )
            h_hat[link] = result.channel[self._symbols].transpose(2, 3, 0, 1)
            err_var[link] = result.error_map[self._symbols]
        shape = (*grids.shape[:3], *self._streams, *cells)
        return y.new_tensor(h_hat).reshape(shape), y.real.new_tensor(err_var).expand(shape)
