"""Slots of a cell with any allocations and faults, made with plain NumPy from TS 38.211."""

from functools import cache

import numpy as np
from scipy.special import j0

from scenes import DELAYS_S, POWERS, haar, normal, root


@cache
def _sequence(n_id, n_scid, slot, symbol):
    seed = (2**17 * (14 * slot + symbol + 1) * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31
    a, b = [1] + [0] * 30, [seed >> i & 1 for i in range(31)]
    for i in range(1600 + 12 * 64):
        a.append(a[i + 3] ^ a[i])
        b.append(b[i + 3] ^ b[i + 2] ^ b[i + 1] ^ b[i])
    signs = 1 - 2 * (np.array(a) ^ np.array(b))[1600 : 1600 + 12 * 64]
    return (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)


def qam(rng, shape, levels=4):
    amplitudes = np.arange(1 - levels, levels, 2)
    return rng.choice(amplitudes, (*shape, 2)) @ [1, 1j] / np.sqrt(2 * np.mean(amplitudes**2))


def layers_sent(rng, p, levels=4):
    """(14, subcarrier, layer) on the allocation's span."""
    sent, groups = qam(rng, (14, 12 * p.n_rb, p.layers), levels), p.dmrs_type + 1
    k = 12 * (p.first_rb - p.reference_rb) + np.arange(12 * p.n_rb)
    group, index = (k % 2, k // 2) if p.dmrs_type == 1 else (k % 6 // 2, k // 6 * 2 + k % 2)
    amplitude = p.cdm_groups**0.5 if p.dmrs_boost_db is None else 10 ** (p.dmrs_boost_db / 20)
    for n, symbol in enumerate(p.dmrs_symbols):
        sent[symbol, group < p.cdm_groups] = 0
        for layer, port in enumerate(p.ports or range(p.layers)):
            own = group == port // 2 % groups
            cover = (-1.0) ** (index * port + n * (port >= 2 * groups))
            sent[symbol, own, layer] = (
                amplitude * cover * _sequence(p.n_id, p.n_scid, p.slot, symbol)[index]
            )[own]
    sent[: p.first_symbol] = sent[p.first_symbol + p.n_symbols :] = 0
    for rb in p.skip_rb:
        sent[:, 12 * (rb - p.first_rb) :][:, :12] = 0
    return sent


class Cell:
    """One slot of a carrier of `n_rb` RB behind Rayleigh paths. `send` adds an allocation to `signal`."""

    def __init__(self, seed=0, n_rb=24, rx=2, tx=2, snr_db=20, doppler_hz=50.0, stretch=1.0, levels=4):
        self.rng, self.tx, self.levels = np.random.default_rng(seed), tx, levels
        times = np.arange(14) * 0.5e-3 / 14
        steering = np.exp(-2j * np.pi * 30e3 * np.outer(np.arange(12 * n_rb), DELAYS_S * stretch))
        self.time_cov = j0(2 * np.pi * doppler_hz * (times[:, None] - times))
        self.paths = steering * np.sqrt(POWERS / POWERS.sum())
        self.channel = self.fading(rx)
        self.noise_var = 10 ** (-snr_db / 10)
        self.noise = np.sqrt(self.noise_var) * normal(self.rng, 14, 12 * n_rb, rx)
        self.signal = np.zeros_like(self.noise)

    def fading(self, rx):
        gains = normal(self.rng, 14, len(POWERS), rx, self.tx)
        return np.einsum("ta,kp,aprx->tkrx", root(self.time_cov), self.paths, gains, optimize=True)

    def send(self, p, gain=1.0, channel=None, shift=0):
        """The true channel on the allocation's span. `shift` moves its PRGs' borders down by so many RB."""
        band = slice(12 * p.first_rb, 12 * (p.first_rb + p.n_rb))
        prgs = (np.arange(p.n_rb) + p.first_rb - p.reference_rb + shift) // (
            999 if p.prg_rb == "wideband" else p.prg_rb
        )
        precoders = np.array([haar("U", self.tx, self.rng)[:, : p.layers] for _ in range(prgs[-1] + 1)])
        truth = gain * (self.channel if channel is None else channel)[:, band] @ precoders[prgs.repeat(12)]
        self.signal[:, band] += np.einsum("tkrl,tkl->tkr", truth, layers_sent(self.rng, p, self.levels))
        return truth

    def fill(self, cells, gain=1.0):
        """Other traffic, as QPSK from the first antenna."""
        values = self.channel[..., 0] * qam(self.rng, self.signal.shape[:2], 2)[..., None]
        self.signal[cells] += gain * values[cells]

    def grid(self, p=None):
        """The received carrier, or an allocation's span of it."""
        grid = (self.signal + self.noise).astype(np.complex64)
        return grid if p is None else grid[:, 12 * p.first_rb : 12 * (p.first_rb + p.n_rb)]
