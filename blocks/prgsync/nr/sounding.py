"""The DM-RS of a slot as a sounding of the channel.

Time is handled once for the whole band: the eigenvectors of the covariance among the DM-RS symbols
give independent modes, which share the poses and become columns of z.

The ports do not sample the same subcarriers, and despreading a cover code would assume a flat
channel. So each PRG is first solved exactly: with y = A c + noise over all its ports,
c = s A^H (s A A^H + I)^-1 y. Then z is defined as the observation from which the sites' own filter
gives that same c. It equals the despread pilots with the ports' leakage into each other removed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr import dmrs
from prgsync.nr.doppler import fit_doppler
from prgsync.nr.layout import locate
from prgsync.nr.pdsch import SYMBOLS, Pdsch
from prgsync.sync.jit import kernel
from prgsync.sync.patterns import Patterns
from prgsync.sync.prior import Covariance, Prior, axes, from_axes
from prgsync.sync.sites import Sites
from prgsync.sync.sounding import Plan, Sounding, normalized
from prgsync.sync.spectrum import Fit

_FLOOR = 1e-2


@dataclass
class _SlotPlan(Plan):
    """Per kind of PRG, `forward` holds the eigenvectors E^H of A A^H, and `back` holds A^H E / gain."""

    kinds: list[Any]
    forward: NDArray[np.complex64]
    back: NDArray[np.complex64]
    strength: NDArray[np.float32]
    time_basis: NDArray[np.complex64]
    unseen: NDArray[np.float64]


class SlotSounding(Sounding):
    """A received slot `grid` (14, subcarrier, rx) of the allocation `pdsch`."""

    real = False

    def __init__(self, grid: NDArray[Any], pdsch: Pdsch) -> None:
        self.shape, self._pdsch = (SYMBOLS, pdsch.subcarriers, grid.shape[2], pdsch.layers), pdsch
        self.layout, descrambler = locate(pdsch)
        self.tiling, self.spectra = self.layout.tiling, (None, self.layout.delays)
        # Under a wrong scrambling, all antennas and CDM groups repeat the same chance pattern.
        self.chance_evidence = 20.0 + 25.0 * grid.shape[2]
        symbols, self.unit = normalized(grid.take(pdsch.dmrs_symbols, axis=0))
        self._pilots = _descramble(symbols.reshape(-1, grid.shape[2]), descrambler.ravel())

    def plan(self, prior: Prior, snr: float, learned: bool) -> Plan:
        layout, (time, freq) = self.layout, axes(prior)
        symbols, sent = np.arange(SYMBOLS), np.array(self._pdsch.dmrs_symbols)
        modes, vectors = np.linalg.eigh(time.among(sent))
        kept = modes.clip(1e-30) >= np.clip(
            _FLOOR / (snr * self.tiling.weights[0].size * 2), 1e-12, max(modes[-1], 1e-30)
        )
        modes, vectors = modes[kept].clip(1e-30), vectors[:, kept]
        time_basis = time.at(symbols[:, None], sent) @ vectors / modes
        unseen = (time.at(symbols, symbols).real - abs(time_basis) ** 2 @ modes).clip(0)
        snrs = np.repeat(snr * modes, self.shape[2])
        sites = Sites(
            self.tiling, Covariance(np.ones(1)), freq, snrs, _FLOOR / 10 if self.tiling.tied else _FLOOR
        )
        # A has the axes (kind, CDM group, pilot, coefficient, mode, layer).
        along_time = vectors[layout.symbol][..., None] * layout.cover[:, :, None]
        mapping = sites.basis[:, layout.tone][..., None, None] * along_time[:, :, None]
        weighted = (mapping * np.sqrt(modes)[:, None]).reshape(*mapping.shape[:3], -1)
        power, turn = np.linalg.eigh(weighted @ weighted.conj().swapaxes(2, 3))
        back = (turn.swapaxes(2, 3) @ mapping.conj().reshape(weighted.shape)).reshape(
            len(turn), -1, *mapping.shape[3:]
        )
        gain = _effective_gain(back[:, :, :, -1], power.reshape(len(turn), -1).clip(0), snr, modes[-1])
        sites.gain = gain[sites.kind]
        back = (back / np.where(gain > 0, gain, np.inf)[:, None, :, None, None]).reshape(*back.shape[:2], -1)
        kinds = [np.flatnonzero(sites.kind == kind) for kind in range(len(power))]
        return _SlotPlan(
            sites,
            modes,
            np.ascontiguousarray(power.reshape(len(power), -1).clip(0)[sites.kind].T, np.float32),
            [slice(prgs[0], prgs[-1] + 1) if prgs[-1] - prgs[0] < len(prgs) else prgs for prgs in kinds],
            np.ascontiguousarray(turn.conj().swapaxes(2, 3), np.complex64),
            np.ascontiguousarray(back.swapaxes(1, 2), np.complex64),
            (sites.gain[:, :, None] ** 2 * modes).astype(np.float32),
            time_basis.astype(np.complex64),
            unseen,
        )

    def project(self, plan: _SlotPlan) -> NDArray[np.complex64]:
        pilots = self._pilots.take(self.layout.index, axis=0)
        return _by_kind(plan.forward, plan.kinds, pilots).reshape(-1, *pilots.shape[2:])

    def reduce(
        self, plan: _SlotPlan, projected: NDArray[np.complex64], snr: NDArray[np.float32]
    ) -> NDArray[Any]:
        matched = _by_kind(plan.back, plan.kinds, _innovations(projected, plan.power, snr))
        return _observations(matched, plan.strength, snr)

    def expand(
        self, plan: _SlotPlan, coefficients: NDArray[np.complex64], stride: tuple[int, int]
    ) -> NDArray[Any]:
        modes = plan.sites.synthesize(coefficients).reshape(len(coefficients), -1, coefficients.shape[3])
        modes = modes[:, self.tiling.offset : self.tiling.offset + self.shape[1] : stride[1]]
        basis = np.ascontiguousarray(plan.time_basis[:: stride[0]])
        channel = np.empty((len(basis), modes.shape[1], *self.shape[2:]), np.complex64)
        parts = np.ascontiguousarray(modes).reshape(len(modes), -1).view(np.float32)
        _combine(basis, parts, channel.reshape(len(basis), -1).view(np.float32))
        return channel

    def error_map(self, plan: _SlotPlan, variance: NDArray[Any], power: float) -> NDArray[np.float64]:
        return abs(plan.time_basis) ** 2 @ plan.sites.spread(variance)[0].T + power * plan.unseen[:, None]

    def patterns(self) -> tuple[Patterns, list[NDArray[np.complex64]]]:
        return self.layout.patterns, [self._pilots.take(places, axis=0) for places in self.layout.places]

    def learned_prior(self, fit: Fit) -> tuple[Prior, dict[str, float]]:
        pdsch, freq = self._pdsch, Covariance(fit.freq)
        symbols = np.array(pdsch.dmrs_symbols)[self.layout.mode_symbols]
        lags, offset, doppler = fit_doppler(
            fit.modes, symbols, 2 * self.shape[2] * self.shape[3], fit.energy, fit.groups
        )
        step = complex(freq.values[1])
        report = {
            "carrier_offset_hz": offset / pdsch.symbol_s,
            "doppler_hz": doppler / pdsch.symbol_s,
            "mean_delay_s": float(-np.angle(step) / (2 * np.pi * pdsch.scs_hz)),
            "delay_spread_s": float(np.sqrt(max(2 - 2 * abs(step), 0)) / (2 * np.pi * pdsch.scs_hz)),
        }
        return from_axes(Covariance(lags), freq), report

    def raw(self) -> tuple[NDArray[Any], NDArray[np.bool_], float]:
        pdsch, span = self._pdsch, 2 * self._pdsch.dmrs_type + 2
        symbols = np.array(pdsch.dmrs_symbols)[self.layout.mode_symbols]
        cover = dmrs.cover(pdsch).reshape(len(symbols), -1, pdsch.subcarriers // span, span, pdsch.layers)
        pilots = self._pilots.reshape(*cover.shape[:4], -1).astype(complex) * self.unit
        gain = float(np.sum(cover[0, :, 0, :, 0] ** 2))
        observed, mask = np.zeros(self.shape, complex), np.zeros(self.shape[:2], bool)
        observed[symbols, span // 2 :: span] = np.einsum("tpnkr,tpnkl->tnrl", pilots, cover) / gain
        mask[symbols, span // 2 :: span] = True
        return observed, mask, gain


def _effective_gain(back: NDArray[Any], power: NDArray[Any], snr: float, mode: float) -> NDArray[Any]:
    """The gains (kind, coefficient) with which the sites' filter has the exact filter's error.

    Ports that leak into each other tell less than their power suggests. `back` is A^H E for the
    strongest mode, as (kind, eigenvalue, coefficient, layer).
    """
    information = np.einsum("kjcl,kj->kc", abs(back) ** 2, 1 / (snr * power + 1)) / back.shape[3]
    return np.sqrt(information / (1 - snr * mode * information).clip(1e-13))


def _by_kind(matrices: NDArray[Any], kinds: list[Any], samples: NDArray[Any]) -> NDArray[Any]:
    """Apply each kind's matrix (..., out, in) to its PRGs in `samples` (..., in, PRG, rx)."""
    parts = [
        (matrix @ samples[..., prgs, :].reshape(*samples.shape[:-2], -1)).reshape(
            *matrix.shape[:-1], -1, samples.shape[-1]
        )
        for matrix, prgs in zip(matrices, kinds, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    out = np.empty((*matrices.shape[1:-1], *samples.shape[-2:]), np.complex64)
    for part, prgs in zip(parts, kinds, strict=True):
        out[..., prgs, :] = part
    return out


@kernel
def _descramble(samples: NDArray[np.complex64], factors: NDArray[np.complex64]) -> NDArray[np.complex64]:
    out = np.empty(samples.shape, np.complex64)
    for r in range(samples.shape[1]):
        for n in range(len(samples)):
            out[n, r] = samples[n, r] * factors[n]
    return out


@kernel
def _innovations(projected: NDArray[Any], power: NDArray[Any], snr: NDArray[Any]) -> NDArray[np.complex64]:
    """u / (s l + 1) for u (eigenvalue, PRG, rx)."""
    out = np.empty_like(projected)
    for j in range(projected.shape[0]):
        for r in range(projected.shape[2]):
            for i in range(projected.shape[1]):
                factor, value = np.float32(1) / (snr[i, r] * power[j, i] + np.float32(1)), projected[j, i, r]
                out[j, i, r] = complex(factor * value.real, factor * value.imag)
    return out


@kernel
def _observations(matched: NDArray[Any], strength: NDArray[Any], snr: NDArray[Any]) -> NDArray[np.complex64]:
    """z = (s g^2 + 1) * matched, from (coefficient * mode * layer, PRG, rx) to the axes of z."""
    count, size, modes = strength.shape
    rx, d = snr.shape[1], len(matched) // (size * modes)
    z = np.empty((count, size, modes * rx, d), np.complex64)
    for k in range(size):
        for mode in range(modes):
            for r in range(rx):
                for layer in range(d):
                    for i in range(count):
                        factor = snr[i, r] * strength[i, k, mode] + np.float32(1)
                        value = matched[(k * modes + mode) * d + layer, i, r]
                        z[i, k, mode * rx + r, layer] = complex(factor * value.real, factor * value.imag)
    return z


@kernel
def _combine(basis: NDArray[np.complex64], modes: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    """out = basis @ modes for complex rows seen as reals, writing each cell of the large result once."""
    count, chunk = len(modes), 1024
    turned = np.empty((count, chunk), np.float32)
    for start in range(0, modes.shape[1], chunk):
        size = min(chunk, modes.shape[1] - start)
        for a in range(count):
            source, target = modes[a, start : start + size], turned[a]
            for e in range(size // 2):
                target[2 * e], target[2 * e + 1] = -source[2 * e + 1], source[2 * e]
        for t in range(len(basis)):
            row = out[t, start : start + size]
            for a in range(0, count, 2):
                b = min(a + 1, count - 1)
                p, q = basis[t, a], basis[t, b] * np.float32(b > a)
                x, ix, y, iy = (
                    modes[a, start : start + size],
                    turned[a],
                    modes[b, start : start + size],
                    turned[b],
                )
                if a == 0:
                    for e in range(size):
                        row[e] = p.real * x[e] + p.imag * ix[e] + q.real * y[e] + q.imag * iy[e]
                else:
                    for e in range(size):
                        row[e] += p.real * x[e] + p.imag * ix[e] + q.real * y[e] + q.imag * iy[e]
