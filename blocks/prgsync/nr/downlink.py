"""From the layers to the receive antennas: y = H W x + n on every cell of a slot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.nr.draws import Noise, Purpose, generator
from prgsync.nr.pdsch import SYMBOLS, Pdsch
from prgsync.nr.precoding import Precoding
from prgsync.nr.response import ChannelModel, frequency_correlation, steering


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
        self._noise = Noise(seed)
        self._ramp = steering(pdsch, np.array([timing_offset_s]))[..., None] if timing_offset_s else None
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
        from prgsync.nr.kernels import propagate

        weights, snapshots = self._model.response(seq)
        precoding = self._precoding
        grams = precoding.grams(np.tensordot(weights[0], snapshots, 1)) if precoding.adaptive else None
        precoders = precoding.choose(generator(self._seed, Purpose.PRECODERS, seq), grams)
        precoded = precoding.apply(snapshots, precoders * self._scale)
        if self._ramp is not None:
            precoded *= self._ramp
        truth = np.empty((SYMBOLS, *precoded.shape[1:]), np.complex64)
        received = self._noise.draw(seq, truth.shape[:3], noise_var)
        rotation = self._rotation(seq).astype(np.complex64)
        propagate(weights, precoded, rotation, np.ascontiguousarray(sent, np.complex64), received, truth)
        return received, truth
