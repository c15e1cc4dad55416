"""A downlink in the time domain, in plain NumPy, whose channel on every cell is known."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.linalg import norm
from scipy.signal import fftconvolve

from prgsync import Frame, NrSource, OfdmModulator, Pdsch
from prgsync.nr.dmrs import data_mask, dmrs_grid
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


@dataclass
class Cell:
    """A cell's samples, and the noise-free cells (slot, 14, subcarrier, rx) that each slot should give."""

    samples: np.ndarray
    grids: np.ndarray
    starts: list
    grants: list
    radio: dict

    def errors_db(self, frames, first_slot=0):
        """Each busy frame's misfit to the slot that it claims to be, up to a delay and a gain."""
        errors = []
        for frame in frames:
            n = frame.meta["slot_index"] - first_slot
            wanted = self.grids[n]
            if frame.pdsch:
                wanted = wanted[:, 12 * frame.pdsch.first_rb :][:, : frame.pdsch.subcarriers]
            if self.grants[n]:
                fit = abs(np.fft.fft((frame.samples * wanted.conj()).sum(axis=(0, 2)), 2**17)).max()
                errors.append(10 * np.log10(1e-9 + abs(1 - (fit / norm(wanted) / norm(frame.samples)) ** 2)))
        return errors


def random_grants(rng, n_rb, **fields):
    """One to three users side by side, each with a DM-RS of its own."""
    edges = np.unique([0, *rng.integers(4, n_rb - 3, size=rng.integers(3)), n_rb])
    grants = []
    for first, stop in pairwise(edges):
        layers, dmrs_type = int(rng.integers(1, 3)), int(rng.integers(1, 3))
        ports = tuple(range(layers)) if rng.random() < 0.8 else (2, 3)[:layers]
        symbols = [(2,), (2, 11), (2, 7, 11), (3, 9), (2, 3, 10, 11), (2, 5, 8, 11)][rng.integers(6)]
        shape = {"dmrs_type": dmrs_type, "dmrs_symbols": symbols, "ports": ports, "first_symbol": 2}
        shape |= {"cdm_groups": 2 if ports[0] else int(rng.integers(1, 3)), "n_scid": int(rng.integers(2))}
        grants.append(Pdsch(int(stop - first), layers, first_rb=int(first), **shape | fields))
    return grants


def cell(slots, pdsch=None, *, n_rb=24, size=512, scs_hz=30e3, first_slot=0, busy=lambda n: True, **settings):
    """A cell that sends `pdsch`, or else random grants and a control region, in the slots that are `busy`.

    The settings are snr_db, seed, rx, carrier_hz, spread (the delay spread as a share of the prefix),
    doppler_hz, uplink_db (of every fifth slot, which comes early) and rate (at which to sample).
    """
    given = {"snr_db": 30, "seed": 0, "rx": 2, "carrier_hz": 0.0, "spread": 0.1, "doppler_hz": 0} | settings
    rng, rx, width = np.random.default_rng(given["seed"]), given["rx"], 12 * n_rb
    prefix, scale = 9 * size // 128, round(scs_hz / 15e3)
    symbols = 14 * first_slot + np.arange(14 * slots)
    ends = np.cumsum(size + prefix + (symbols % (7 * scale) == 0) * (scale * size // 128))
    earlier = np.arange(14 * (first_slot % scale))
    before = np.sum(size + prefix + (earlier % (7 * scale) == 0) * (scale * size // 128))
    seconds = (before + ends - size) % (size * scs_hz / 1e3) / (size * scs_hz)

    sent, grants = np.zeros((slots, 14, width, 4), complex), [[] for _ in range(slots)]
    for n in filter(busy, range(slots)):
        numbers = {"slot": (first_slot + n) % (10 * scale), "scs_hz": scs_hz}
        grants[n] = [pdsch.replace(**numbers)] if pdsch else random_grants(rng, n_rb, n_id=7, **numbers)
        if not pdsch:
            sent[n, :2, :72, 0] = np.exp(0.5j * np.pi * (rng.integers(4, size=(2, 72)) + 0.5))
        for grant in grants[n]:
            levels = 2 * rng.integers(4, size=(14, grant.subcarriers, grant.layers, 2)) - 3
            layers = dmrs_grid(grant) + data_mask(grant)[..., None] * (levels @ [1, 1j]) / 10**0.5
            for prg in grant.prg_slices():
                precoder = np.linalg.qr(noise(rng, 4, grant.layers))[0]
                sent[n, :, 12 * grant.first_rb :][:, prg] += layers[:, prg] @ precoder.T / grant.layers**0.5

    k = np.arange(width) - width // 2
    delays = np.linspace(0, 4, 8) * given["spread"] * prefix
    powers = np.exp(-np.linspace(0, 4, 8))
    taps = noise(rng, 8, rx, 4) * np.sqrt(powers / powers.sum())[:, None, None]
    shifts = given["doppler_hz"] * np.cos(2 * np.pi * rng.random(taps.shape))
    taps = taps * np.exp(2j * np.pi * np.multiply.outer(ends / (size * scs_hz), shifts))
    channel = np.exp(-2j * np.pi * np.outer(k, delays) / size) @ taps.reshape(-1, 8, rx * 4)
    grids = np.einsum("skrt,skt->skr", channel.reshape(-1, width, rx, 4), sent.reshape(-1, width, 4))

    def sampled(cells, late=0):
        """Each symbol as a sum of tones, at any rate."""
        cells = cells * np.exp(-2j * np.pi * (given["carrier_hz"] * seconds % 1))[:, None, None]
        step = size * scs_hz / given.get("rate", size * scs_hz)
        pieces = []
        for start, end, row in zip([0, *ends], ends, cells, strict=False):
            times = step * np.arange(np.ceil(start / step), np.ceil(end / step)) - (end - size)
            if step == 1:
                spectrum = np.zeros((size, rx), complex)
                spectrum[k] = row
                pieces.append(np.fft.ifft(spectrum, axis=0, norm="ortho")[times.astype(int)])
            else:
                pieces.append(np.exp(2j * np.pi * np.outer(times, k) / size) @ row / size**0.5)
        return np.roll(np.concatenate(pieces), late, axis=0)

    samples = sampled(grids)
    if "uplink_db" in given:
        uplink = noise(rng, *grids.shape) * ((symbols // 14 - first_slot) % 5 == 4)[:, None, None]
        samples = samples + sampled(uplink, -size * 2 // 5) * 10 ** (given["uplink_db"] / 20)
    samples = samples + 10 ** (-given["snr_db"] / 20) * noise(rng, *samples.shape)
    radio = {"sample_rate_hz": given.get("rate", size * scs_hz), "carrier_rb": n_rb}
    starts = [0, *ends[13:-1:14]]
    return Cell(samples.astype(np.complex64), grids.reshape(slots, 14, width, rx), starts, grants, radio)
