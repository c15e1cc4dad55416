"""A downlink in the time domain, in plain NumPy, whose channel on every cell is known."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from prgsync import Frame, NrSource, OfdmModulator, Pdsch
from signals import noise


@dataclass
class Air:
    """Slots with a random unitary precoder on each PRG, sent through `taps` (delay, rx, tx)."""

    pdsch: Pdsch
    samples: np.ndarray
    rate: float
    sent: list
    precoders: np.ndarray
    taps: np.ndarray
    cfo_hz: float

    def truth(self, frame, n, start):
        """The channel of slot `n`, which really starts at `start`, as the demodulated `frame` sees it."""
        size, width = round(self.rate / self.pdsch.scs_hz), self.pdsch.subcarriers
        delays = np.arange(len(self.taps)) + start - frame.meta["first_sample"]
        steering = np.exp(-2j * np.pi * np.outer(np.arange(width) - width // 2, delays) / size)
        channel = np.einsum("kd,drt->krt", steering, self.taps) @ self.precoders[n]
        middles = (np.arange(14) + 0.5) * self.pdsch.symbol_s
        left = self.cfo_hz * frame.meta["first_sample"] / self.rate - frame.meta["cfo_phase"] / (2 * np.pi)
        left = left + (self.cfo_hz - frame.meta["cfo_hz"]) * middles
        return np.exp(2j * np.pi * left)[:, None, None, None] * channel


def air(
    pdsch, slots, *, snr_db=np.inf, lead=0, tail=0, cfo_hz=0.0, powers=(1.0,), rx=None, seed=0, **carrier
):
    """`slots` slots after `lead` samples of noise. `powers` is the delay profile, one value per sample."""
    rng, layers = np.random.default_rng(seed), pdsch.layers
    prg = (np.arange(pdsch.subcarriers) + pdsch.offset) // pdsch.prg[1]
    precoders = np.linalg.qr(noise(rng, slots, prg[-1] + 1, layers, layers))[0]
    precoders = (precoders * np.exp(2j * np.pi * rng.random((slots, prg[-1] + 1, 1, layers))))[:, prg]
    sent, modulator, chunks = list(NrSource(pdsch, slots, seed).work()), OfdmModulator(**carrier), []
    for frame, precoder in zip(sent, precoders, strict=True):
        chunks += modulator.work(frame.replace(samples=np.einsum("ktl,skl->skt", precoder, frame.samples)))
    clean, rate = np.concatenate([chunk.samples for chunk in chunks]), chunks[0].meta["sample_rate_hz"]
    gains = np.sqrt(np.divide(powers, np.sum(powers)))
    taps = gains[:, None, None] * noise(rng, len(gains), rx or layers, layers)
    taps /= np.sqrt((abs(taps) ** 2).sum(0).mean())
    clean = np.pad(clean, ((0, tail), (0, 0)))
    heard = sum(fftconvolve(clean[:, t, None], taps[..., t], axes=0) for t in range(layers))[: len(clean)]
    heard = heard + 10 ** (-snr_db / 20) * noise(rng, *heard.shape)
    heard = np.concatenate([10 ** (-snr_db / 20) * noise(rng, lead, heard.shape[1]), heard])
    heard *= np.exp(2j * np.pi * cfo_hz / rate * np.arange(len(heard)))[:, None]
    return Air(pdsch, heard.astype(np.complex64), rate, sent, precoders, taps, cfo_hz)


def receive(demodulator, samples, cuts=()):
    """The slots that `demodulator` makes of `samples`, given in chunks that end at `cuts`."""
    chunks = [chunk for chunk in np.split(samples, cuts) if len(chunk)]
    slots = [slot for chunk in chunks for slot in demodulator.work(Frame(chunk, kind="waveform"))]
    return [*slots, *demodulator.flush()]
