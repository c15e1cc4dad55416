"""From the layers to the receive antennas: y = H W x + n on every cell of a slot."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.errors import InputError
from prgsync.nr.dmrs import allocated_subcarriers
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.simulation.draws import Noise, Purpose, generator
from prgsync.simulation.line_spectra import Spectrum, lag_sums
from prgsync.simulation.precoding import Precoding
from prgsync.simulation.response import ChannelModel, Response, frequencies_hz

_FITTED_LAGS = 24
_FITTED_WINDOWS = 24
_LAYOUT = ("first_rb", "n_rb", "skip_rb", "prg_rb", "offset", "layers")


class Downlink:
    """A channel model, precoding and the receiver's offsets on one allocation.

    The effective channel H W is 0 in skipped RBs, and is multiplied by `scale`. A timing offset tau
    multiplies it by exp(-2j pi f tau), and a carrier offset df by exp(2j pi df t); neither causes
    interference between symbols or subcarriers.

    Attributes:
        scale: as given; if that is None, measured so that the entries of H W have unit mean power.
        time_corr: the effective channel's correlation over symbols, or None where it is unknown.
        freq_corr: the same over subcarriers, as if all had one precoder.
    """

    def __init__(
        self,
        pdsch: Pdsch,
        model: ChannelModel,
        precoding: Precoding,
        *,
        timing_offset_s: float,
        carrier_offset_hz: float,
        seed: int,
        scale: float | None,
    ) -> None:
        self._model, self._precoding, self._seed, self._noise = model, precoding, seed, Noise(seed)
        self._pdsch, self._allocated = pdsch, allocated_subcarriers(pdsch)
        ramp = np.exp(-2j * np.pi * timing_offset_s * frequencies_hz(pdsch)).astype(np.complex64)
        self._ramp = ramp[:, None, None] if timing_offset_s else None
        self._turns_per_symbol = carrier_offset_hz * pdsch.symbol_s
        # Where a model states its spectra they hold on every antenna, so picking some changes nothing.
        unchanged = precoding.isotropic or (precoding.scheme == "none" and model.spectra is not None)
        if scale is None and not unchanged:
            (self.scale, spectra), power = self._measure(), 1.0
        else:
            self.scale, spectra = scale or 1.0, model.spectra if unchanged else None
            power = self.scale**2
        self.time_corr = self.freq_corr = None
        if spectra is not None:
            self.time_corr = power * spectra[0].lags(SYMBOLS, self._turns_per_symbol)
            self.freq_corr = spectra[1].lags(pdsch.subcarriers, -timing_offset_s * pdsch.scs_hz)

    def serves(self, pdsch: Pdsch, model: ChannelModel) -> bool:
        """Whether that model is this one, and that allocation has these RBs, PRGs and layers."""
        return model is self._model and all(getattr(pdsch, n) == getattr(self._pdsch, n) for n in _LAYOUT)

    def _on_allocation(self, response: Response) -> Response:
        if not self._pdsch.skip_rb:
            return response
        return response._replace(snapshots=response.snapshots * self._allocated[:, None, None])

    def _windows(self) -> NDArray[np.intp]:
        """Stretches of allocated subcarriers that each lie inside one PRG: (window, subcarrier)."""
        changes = np.flatnonzero(np.diff(self._allocated)) + 1
        edges = sorted({0, *changes, *(prg.stop for prg in self._pdsch.prg_slices())})
        runs = [(start, stop) for start, stop in pairwise(edges) if self._allocated[start]]
        width = min(_FITTED_LAGS, max(stop - start for start, stop in runs))
        starts = [k for start, stop in runs for k in range(start, stop - width + 1, width)]
        return np.add.outer(starts[:: 1 + len(starts) // _FITTED_WINDOWS], np.arange(width))

    def _measure(self) -> tuple[float, tuple[Spectrum, Spectrum] | None]:
        """The scale that undoes the precoders' gain, and the spectra that they leave inside a PRG.

        Precoders that follow the channel favour its strong, steady part, which makes it smoother.
        """
        spectra, windows = self._model.spectra, self._windows()
        before = after = 0.0
        time_sums, freq_sums = np.zeros(SYMBOLS, complex), np.zeros(windows.shape[1], complex)
        for response, precoders in self._ensemble(generator(0, Purpose.PRECODERS, 0)):
            precoded = response._replace(snapshots=self._precoding.apply(response.snapshots, precoders))
            before, after = before + response.power(), after + precoded.power()
            cells = np.tensordot(response.weights, precoded.snapshots[:, windows], 1)
            time_sums += lag_sums(np.moveaxis(cells[:, :, ::6], 0, -1))
            freq_sums += lag_sums(np.moveaxis(cells[::3], 2, -1))
        if not after > 0:
            raise InputError(f"with precoder={self._precoding.scheme!r} nothing reaches the receiver")
        if spectra is not None and self._precoding.adaptive:
            time_lags, freq_lags = (sums / np.arange(len(sums), 0, -1) for sums in (time_sums, freq_sums))
            spectra = spectra[0].fitted(time_lags), spectra[1].fitted(freq_lags)
        return (before / after) ** 0.5, spectra

    def _ensemble(self, rng: np.random.Generator) -> Iterator[tuple[Response, NDArray[Any]]]:
        """Typical responses, each with the precoders that are sent through it."""
        for response in map(self._on_allocation, self._model.ensemble(self._pdsch)):
            yield response, self._precoding.choose(rng, response)

    def _precoders(self, response: Response, slot_index: int, seq: int, rnti: Any) -> NDArray[Any]:
        """Those of a frame, (PRG, tx, layer), whose slot has this response."""
        return self._precoding.choose(generator(self._seed, Purpose.PRECODERS, seq), response)

    def _rotation(self, slot_index: int) -> NDArray[np.complex128]:
        """The carrier offset's factor on each symbol of a slot."""
        start = self._turns_per_symbol * SYMBOLS * slot_index % 1
        return np.exp(2j * np.pi * (start + self._turns_per_symbol * np.arange(SYMBOLS)))

    def send(
        self, sent: NDArray[Any], slot_index: int, seq: int, noise_var: float, rnti: Any = None
    ) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
        """Send the layers (14, subcarrier, layer) in a slot. `seq` selects the precoders and the noise.

        `rnti` names the user, whose own the precoders are if they outlast the slot.

        Returns:
            The received slot (14, subcarrier, rx) and the effective channel (14, subcarrier, rx, layer).
        """
        response = self._on_allocation(self._model.response(self._pdsch, slot_index))
        precoders = self._precoders(response, slot_index, seq, rnti)
        precoded = self._precoding.apply(response.snapshots, precoders * self.scale)
        if self._ramp is not None:
            precoded *= self._ramp
        received = self._noise.draw(seq, (SYMBOLS, *precoded.shape[1:3]), noise_var)
        rotation = self._rotation(slot_index).astype(np.complex64)
        layers = np.ascontiguousarray(sent, np.complex64)
        truth = kernels.propagate(response.weights, precoded, rotation, layers, received)
        return received, truth
