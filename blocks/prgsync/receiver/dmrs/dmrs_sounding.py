"""The DM-RS of a slot as a sounding of the channel.

Time is handled once for the whole band: the eigenvectors of the covariance among the DM-RS symbols
give independent modes, which share the poses and become columns of z.

The ports do not sample the same subcarriers, and despreading a cover code would assume a flat
channel. So each PRG is first solved exactly: with y = A c + noise over all its ports,
c = s A^H (s A A^H + I)^-1 y. Then z is defined as the observation from which the sites' own filter
gives that same c. It equals the despread pilots with the ports' leakage into each other removed.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.core import kernels
from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs.dmrs_layout import Prgs, locate
from prgsync.sync.learning.doppler import fit_doppler
from prgsync.sync.learning.memory import Memory
from prgsync.sync.learning.pilot_groups import Patterns
from prgsync.sync.learning.power_spectra import Fit
from prgsync.sync.model.antennas import Antennas
from prgsync.sync.model.prg_basis import Sites
from prgsync.sync.prior import Covariance, Prior, axes, from_axes
from prgsync.sync.problem import Problem
from prgsync.sync.sounding import Plan, Sounding, normalized

_FLOOR = 1e-2  # Directions and modes with less power than this, relative to the noise, are left out.
_ONE_SYMBOL, _SYMBOLS = Covariance(np.ones(1)), np.arange(SYMBOLS)


@dataclass
class _SlotPlan(Plan):
    """The matrices of a slot's sounding.

    Attributes:
        forward: (kind, CDM group, eigenvalue, pilot) the eigenvectors E^H of A A^H.
        back: (kind, layer, coefficient * mode, eigenvalue) A^H E / gain, on the layer's own CDM group.
        strength: (PRG, coefficient * mode) gain^2 times the mode's power.
        basis: that of the sites, in single precision.
        time_basis: (symbol, mode) how each mode varies over the slot.
        unseen: (symbol,) the share of the power that no mode holds.
    """

    forward: NDArray[np.complex64]
    back: NDArray[np.complex64]
    strength: NDArray[np.float32]
    basis: NDArray[np.complex64]
    time_basis: NDArray[np.complex64]
    unseen: NDArray[np.float64]


class SlotSounding(Sounding):
    """A received slot `grid` (14, subcarrier, rx) of the allocation `pdsch`, with these PRGs."""

    real = False

    def __init__(self, grid: NDArray[Any], pdsch: Pdsch, prgs: Prgs) -> None:
        self.shape, self._pdsch = (SYMBOLS, pdsch.subcarriers, grid.shape[2], pdsch.layers), pdsch
        self.layout, descrambler = locate(pdsch, prgs)
        self.key = self.layout.pdsch, prgs
        # A delay profile that was fitted inside narrow PRGs is too coarse for wider ones.
        self.family = pdsch.scs_hz, grid.shape[2], self.layout.tiling.prg[1] > 2 * RB_SUBCARRIERS
        self.first_prg = RB_SUBCARRIERS * pdsch.first_rb // prgs.width
        self.mode_times = tuple(pdsch.dmrs_symbols[n] for n in self.layout.mode_symbols)
        self.tiling, self.spectra = self.layout.tiling, (None, self.layout.delays)
        # Under a wrong scrambling, all antennas and CDM groups repeat the same chance pattern.
        self.chance_evidence = 20.0 + 25.0 * grid.shape[2]
        symbols, self.unit = normalized(grid.take(pdsch.dmrs_symbols, axis=0))
        self._pilots = kernels.descramble(symbols.reshape(-1, grid.shape[2]), descrambler.ravel())

    def plan(self, prior: Prior, snr: float, learned: bool) -> Plan:
        layout, (time, freq) = self.layout, axes(prior)
        floor = _FLOOR / (snr * self.tiling.weights.shape[1] * 2)
        modes, vectors, time_basis, unseen = _time_modes(time, self._pdsch.dmrs_symbols, floor)
        snrs = (snr * modes).repeat(self.shape[2])
        sites = Sites(self.tiling, _ONE_SYMBOL, freq, snrs, _FLOOR / 10 if self.tiling.tied else _FLOOR)
        basis = sites.basis * layout.sent[self.tiling.kind[sites.examples], :, None]
        mapping, covariance = kernels.map_pilots(
            basis, vectors, modes, (layout.symbol, layout.tone, layout.cover)
        )
        power, forward = np.empty(covariance.shape[:3]), np.empty_like(covariance)
        for at in product(*map(range, covariance.shape[:2])):
            values, turn = eigh(covariance[at])
            power[at], forward[at] = np.maximum(values, 0), turn.conj().T
        back, gain = kernels.match_pilots(mapping, power, forward, layout.groups, modes, snr)
        sites.gain = gain[sites.kind]
        return _SlotPlan(
            sites,
            modes,
            power.reshape(len(power), -1).astype(np.float32)[sites.kind],
            forward.astype(np.complex64),
            back,
            (gain[:, :, None] ** 2 * modes).reshape(len(gain), -1).astype(np.float32)[sites.kind],
            sites.basis.astype(np.complex64),
            time_basis.astype(np.complex64),
            unseen,
        )

    def project(self, plan: _SlotPlan) -> NDArray[np.complex64]:
        return kernels.project_pilots(self._pilots, self.layout.index, plan.forward, plan.sites.kind)

    def reduce(
        self, plan: _SlotPlan, projected: NDArray[Any], mixing: Antennas, share: NDArray[Any]
    ) -> NDArray[Any]:
        matrices = plan.back, self.layout.groups, plan.sites.kind, plan.power, plan.strength
        z = kernels.reduce_pilots(projected, mixing.mix, mixing.snr, share, matrices)
        return z.reshape(len(z), plan.sites.size, -1, self.shape[3])

    def expand(self, plan: _SlotPlan, coefficients: NDArray[Any], stride: tuple[int, int]) -> NDArray[Any]:
        bases = plan.basis, plan.sites.kind, plan.time_basis[:: stride[0]]
        return kernels.expand_slot(coefficients, *bases, self.tiling.offset, self.shape[1], stride[1])

    def error_map(self, plan: _SlotPlan, variance: NDArray[Any], power: float) -> NDArray[np.float64]:
        by_mode = plan.sites.spread(variance)[0].T
        by_symbol = np.column_stack([abs(plan.time_basis) ** 2, plan.unseen])
        return by_symbol @ np.vstack([by_mode, np.full(by_mode.shape[1], power)])

    def patterns(self) -> tuple[Patterns, list[NDArray[np.complex64]]]:
        return self.layout.patterns, [self._pilots.take(places, axis=0) for places in self.layout.places]

    def learned_prior(self, fit: Fit) -> tuple[Prior, dict[str, float]]:
        time, freq, report = described(
            fit, self._pdsch, self.mode_times, self.shape[1], self.shape[2] * self.shape[3]
        )
        return from_axes(time, freq), report

    def raw(self) -> tuple[NDArray[Any], NDArray[np.bool_], float]:
        pdsch, span = self._pdsch, dmrs.cover_span(self._pdsch.dmrs_type)
        symbols = np.array(self.mode_times)
        cover = dmrs.cover(pdsch).reshape(len(symbols), -1, pdsch.subcarriers // span, span, pdsch.layers)
        pilots = self._pilots.reshape(*cover.shape[:4], -1).astype(complex) * self.unit
        gain = float(np.sum(cover[0, ..., 0] ** 2, axis=(0, 2)).max())
        observed, mask = np.zeros(self.shape, complex), np.zeros(self.shape[:2], bool)
        observed[symbols, span // 2 :: span] = np.einsum("tpnkr,tpnkl->tnrl", pilots, cover) / gain
        mask[symbols, span // 2 :: span] = dmrs.allocated_subcarriers(pdsch)[span // 2 :: span]
        return observed, mask, gain


def described(
    fit: Fit, pdsch: Pdsch, times: tuple[int, ...], lags: int, entries: int
) -> tuple[Covariance, Covariance, dict[str, float]]:
    """The correlations over the symbols and over so many subcarriers, and what to report of them.

    The fit's modes lie on the symbols `times`, and it averages so many channel `entries`.
    """
    freq = fit.freq.covariance(lags)
    time, offset, doppler = fit_doppler(fit.modes, np.array(times), entries, fit.energy, fit.groups)
    step = complex(freq.values[1])
    report = {
        "carrier_offset_hz": offset / pdsch.symbol_s,
        "doppler_hz": doppler / pdsch.symbol_s,
        "mean_delay_s": float(-np.angle(step) / (2 * np.pi * pdsch.scs_hz)),
        "delay_spread_s": float(np.sqrt(max(2 - 2 * abs(step), 0)) / (2 * np.pi * pdsch.scs_hz)),
    }
    return Covariance(time), freq, report


def dmrs_problem(
    grid: NDArray[Any],
    pdsch: Pdsch,
    prgs: Prgs,
    noise_var: float | None,
    prior: Prior | None,
    group: str | None,
    memory: Memory | None,
    signal_seen: bool | None = None,
) -> Problem:
    """The problem of a finite slot (14, subcarrier, rx) that was sent as stated."""
    sounding, dtype = SlotSounding(grid, pdsch, prgs), np.result_type(grid.dtype, np.complex64)
    sounding.signal_seen = signal_seen
    return Problem(sounding, (SYMBOLS, prgs.width), prgs.offset, dtype, noise_var, prior, group, memory)


def _time_modes(time: Covariance, symbols: tuple[int, ...], floor: float) -> tuple[NDArray[Any], ...]:
    """The modes of these symbols with more power than `floor`, and at least the strongest.

    Returns their rising powers, their vectors, and the `time_basis` and `unseen` of a plan.
    """
    covariance = time.among(_SYMBOLS).astype(complex, copy=False)
    with_sent = covariance.take(symbols, axis=1)
    modes, vectors = eigh(with_sent.take(symbols, axis=0))
    modes = np.maximum(modes, 1e-30)
    weak = modes.searchsorted(min(max(floor, 1e-12), modes[-1]))
    modes, vectors = modes[weak:], vectors[:, weak:]
    basis = with_sent @ vectors / modes
    return modes, vectors, basis, np.maximum(covariance.diagonal().real - abs(basis) ** 2 @ modes, 0)
