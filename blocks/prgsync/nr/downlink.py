"""From the layers to the receive antennas: y = H W x + n on every cell of a slot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.draws import Purpose, generator, noise
from prgsync.nr.pdsch import SYMBOLS, Pdsch
from prgsync.nr.precoding import Precoding
from prgsync.nr.response import ChannelModel, frequencies_hz, frequency_correlation


class Downlink:
    """A channel model, precoding and the receiver's offsets on one allocation.

    The effective channel H W is scaled by one constant so that its entries have unit mean power. A
    timing offset tau multiplies it by exp(-2j pi f tau), and a carrier offset df by exp(2j pi df t);
    neither causes interference between symbols or subcarriers.

    Attributes:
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
    ) -> None:
        self._model, self._precoding, self._seed = model, precoding, seed
        self._scale = 1.0 if precoding.keeps_power else self._precoding_gain() ** -0.5
        self._ramp = np.exp(-2j * np.pi * timing_offset_s * frequencies_hz(pdsch)).astype(np.complex64)
        self._turns_per_symbol = carrier_offset_hz * pdsch.symbol_s
        self.time_corr = self.freq_corr = None
        if model.correlations is not None:
            self.time_corr, self.freq_corr = model.correlations
            if carrier_offset_hz:
                self.time_corr = self.time_corr * self._rotation(0)
            delay = frequency_correlation(pdsch, np.array([timing_offset_s]), np.ones(1))
            self.freq_corr = self.freq_corr * delay

    def _precoding_gain(self) -> float:
        """The mean power of the entries of H W over that of the entries of H."""
        rng, precoding = generator(0, Purpose.PRECODERS, 0), self._precoding
        before = after = 0.0
        for channel in self._model.ensemble():
            grams = precoding.grams(channel)
            precoders = precoding.choose(rng, grams)
            before += np.trace(grams.sum(0)).real / precoding.tx
            after += np.vdot(precoders, grams @ precoders).real / precoding.layers
        if not after > 0:
            raise InputError(f"with precoder={precoding.scheme!r} nothing reaches the receiver")
        return after / before

    def _rotation(self, seq: int) -> NDArray[np.complex128]:
        """The carrier offset's factor on each symbol of slot `seq`."""
        start = self._turns_per_symbol * SYMBOLS * seq % 1
        return np.exp(2j * np.pi * (start + self._turns_per_symbol * np.arange(SYMBOLS)))

    def send(
        self, sent: NDArray[Any], seq: int, noise_var: float
    ) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
        """Send the layers (14, subcarrier, layer) as slot `seq` of the stream.

        Returns:
            The received slot (14, subcarrier, rx) and the effective channel (14, subcarrier, rx, layer).
        """
        weights, snapshots = self._model.response(seq)
        precoding = self._precoding
        grams = precoding.grams(np.tensordot(weights[0], snapshots, 1)) if precoding.adaptive else None
        precoders = precoding.choose(generator(self._seed, Purpose.PRECODERS, seq), grams) * self._scale
        precoders = np.repeat(precoders.astype(np.complex64), np.diff(precoding.edges), axis=0)
        precoded = snapshots @ (precoders * self._ramp[:, None, None])
        truth = np.tensordot((weights * self._rotation(seq)[:, None]).astype(np.complex64), precoded, 1)
        received = noise(generator(self._seed, Purpose.NOISE, seq), truth.shape[:3], noise_var)
        received += np.einsum("tkrl,tkl->tkr", truth, sent)
        return received, truth
