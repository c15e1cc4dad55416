"""A downlink that runs on from slot to slot, made with plain NumPy, and the block's errors on it."""

import numpy as np

from cells import layers_sent
from prgsync import Frame, Synchronizer
from scenes import DELAYS_S, POWERS, haar, normal

SYMBOL_S = 0.5e-3 / 14


class Downlink:
    """Rayleigh paths that each sum 16 Doppler shifts, behind a precoder for every `span_rb` RB."""

    def __init__(self, seed=0, rx=2, tx=4, snr_db=10, doppler_hz=20.0, span_rb=2, stretch=1.0, offset_hz=0.0):
        self.rng, self.tx, self.span_rb = np.random.default_rng(seed), tx, span_rb
        self.noise_var, self.delays = 10 ** (-snr_db / 10), DELAYS_S * stretch
        self.gains = (
            normal(self.rng, 16, len(POWERS), rx, tx) * np.sqrt(POWERS / POWERS.sum() / 16)[:, None, None]
        )
        self.shifts = offset_hz + doppler_hz * np.cos(np.pi * (np.arange(16) + self.rng.random()) / 16)
        self.precoders = np.zeros((64 // span_rb + 1, tx, tx), complex)
        self.choose()

    def choose(self, spans=slice(None)):
        """New precoders."""
        self.precoders[spans] = [haar("U", self.tx, self.rng) for _ in self.precoders[spans]]

    def slot(self, n, pdsch, gain=1.0, delay_s=0.0):
        """Slot n as a frame, and its true channel."""
        p, tones = pdsch.replace(slot=n % 20), 12 * pdsch.first_rb + np.arange(12 * pdsch.n_rb)
        in_time = np.exp(2j * np.pi * SYMBOL_S * np.outer(14 * n + np.arange(14), self.shifts))
        steering = np.exp(-2j * np.pi * 30e3 * np.outer(tones, self.delays + delay_s))
        channel = np.einsum("ts,kp,sprx->tkrx", in_time, steering, self.gains, optimize=True)
        truth = gain * channel @ self.precoders[tones // 12 // self.span_rb, :, : p.layers]
        truth[:, np.isin(tones // 12, p.skip_rb)] = 0
        grid = np.einsum("tkrl,tkl->tkr", truth, layers_sent(self.rng, p))
        grid += np.sqrt(self.noise_var) * normal(self.rng, *grid.shape)
        return Frame(grid.astype(np.complex64), pdsch=p, seq=n), truth


def run(slots, **options):
    """The estimates of (frame, truth) pairs, their errors and the errors that they state."""
    block = Synchronizer(trust="none", **options)
    out = [block.work(frame) for frame, _ in slots]
    errors = [
        np.mean(abs(o.samples - truth)[o.pdsch.symbols][:, truth[0].any(axis=(1, 2))] ** 2)
        for o, (_, truth) in zip(out, slots, strict=True)
    ]
    return out, np.array(errors), np.array([o.error_var for o in out])


def db(a, b):
    return 10 * np.log10(np.sum(a) / np.sum(b))
