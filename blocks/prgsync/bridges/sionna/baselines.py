"""Sionna's own channel estimators, set up for our slots, to compare against."""

from collections.abc import Callable
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from prgsync.bridges.sionna.grid import ON_CPU, resource_grid, sionna_phy
from prgsync.errors import InputError
from prgsync.nr.dmrs import sequence
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch

MAX_LMMSE_RB = 16  # Sionna's LMMSE estimator takes gigabytes for a band of 48 RB
_BATCH = 16
_WHOLE_GRID_ONLY = ("first_symbol", "n_symbols", "skip_rb", "reserved")  # they take every pilot for DM-RS


class SionnaBaseline:
    """Call it with a slot (14, subcarrier, rx) for the estimate (14, subcarrier, rx, layer).

    To time Sionna's work alone, time `run` on what `prepare` returned.

    Args:
        pdsch: the slot's configuration, with its number.
        noise_var: per sample of the slot.
        bands: the subcarriers that are estimated together. Equally wide bands go as one batch.
        build: makes an estimator from Sionna's resource grid, DM-RS length, additional positions
            and CDM groups.
    """

    def __init__(self, pdsch: Pdsch, noise_var: float, bands: list[slice], build: Callable[..., Any]) -> None:
        import torch

        if unfit := [name for name in _WHOLE_GRID_ONLY if name in pdsch.stated()]:
            raise InputError(f"Sionna's estimators need a full grid, and cannot follow {' or '.join(unfit)}")
        length = 2 if pdsch.double_symbol else 1
        dmrs = length, len(pdsch.dmrs_symbols) // length - 1, pdsch.cdm_groups
        estimator = cache(lambda band: build(resource_grid(band, **ON_CPU), *dmrs))
        self._torch, self._noise_var = torch, torch.tensor(noise_var)
        self._batches: list[tuple[Any, list[slice]]] = []
        # A batch shares its pilots, so each band's DM-RS is rescrambled to that of the first band.
        self._rescramble = np.ones((SYMBOLS, pdsch.subcarriers, 1), np.complex64)
        for width, group in groupby(bands, lambda band: band.stop - band.start):
            first, run = pdsch.replace(n_rb=width // RB_SUBCARRIERS), list(group)
            for band in run:
                self._rescramble[pdsch.dmrs_symbols, band, 0] = sequence(first) / sequence(pdsch)[:, band]
            self._batches += [(estimator(first), run[n : n + _BATCH]) for n in range(0, len(run), _BATCH)]

    def prepare(self, grid: NDArray[Any]) -> list[Any]:
        """The slot as Sionna's tensors (band, 1, rx, symbol, subcarrier)."""
        y = np.moveaxis(grid * self._rescramble, -1, 0).astype(np.complex64)[None]
        return [self._torch.tensor(np.array([y[..., band] for band in run])) for _, run in self._batches]

    def run(self, prepared: list[Any]) -> list[Any]:
        """Sionna's estimates, in its own axes."""
        with self._torch.no_grad():
            pairs = zip(self._batches, prepared, strict=True)
            return [estimator(y, self._noise_var)[0] for (estimator, _), y in pairs]

    def finish(self, estimates: list[Any]) -> NDArray[np.complex64]:
        """Those estimates in our axes."""
        bands = [band[0, :, 0] for batch in estimates for band in batch.numpy()]
        return np.concatenate(bands, axis=-1).transpose(2, 3, 0, 1)

    def with_errors(self, grid: NDArray[Any], noise_var: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """The estimate at this noise variance, and the error that Sionna expects: (14, subcarrier)."""
        with self._torch.no_grad():
            pairs = zip(self._batches, self.prepare(grid), strict=True)
            found = [estimator(y, self._torch.tensor(noise_var)) for (estimator, _), y in pairs]
        errors = self.finish([error.expand(channel.shape) for channel, error in found])
        return self.finish([channel for channel, _ in found]), errors.mean(axis=(2, 3))

    def __call__(self, grid: NDArray[Any]) -> NDArray[np.complex64]:
        return self.finish(self.run(self.prepare(grid)))


def ls_linear(pdsch: Pdsch, noise_var: float, per_prg: bool = False) -> SionnaBaseline:
    """Least squares with linear interpolation: over the whole band as in Sionna's receiver, or per PRG."""
    nr = sionna_phy().nr

    def build(*arguments: Any) -> Any:
        return nr.PUSCHLSChannelEstimator(*arguments, interpolation_type="lin", **ON_CPU)

    return SionnaBaseline(
        pdsch, noise_var, pdsch.prg_slices() if per_prg else [slice(0, pdsch.subcarriers)], build
    )


def lmmse(pdsch: Pdsch, noise_var: float, time_corr: NDArray[Any], freq_corr: NDArray[Any]) -> SionnaBaseline:
    """LMMSE along frequency and then time, in each PRG on its own, told the statistics as on a `Frame`."""
    nr = sionna_phy().nr
    if pdsch.prg[1] > RB_SUBCARRIERS * MAX_LMMSE_RB:
        raise InputError(f"Sionna's LMMSE estimator needs too much memory for PRGs over {MAX_LMMSE_RB} RB")

    def build(grid: Any, *dmrs: int) -> Any:
        covs = (
            grid.pilot_pattern.pilots.new_tensor(toeplitz(c)) for c in (time_corr, freq_corr[: grid.fft_size])
        )
        return nr.PUSCHLMMSEChannelEstimator(grid, *dmrs, *covs, order="f-t", **ON_CPU)

    return SionnaBaseline(pdsch, noise_var, pdsch.prg_slices(), build)
