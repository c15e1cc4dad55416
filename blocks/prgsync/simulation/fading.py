"""Tapped delay line fading with the classical Doppler spectrum (TR 38.901 7.7.2).

Every path between every pair of antennas is a sum of sinusoids,

    g(t) = N^-1/2 sum over n of exp(j (2 pi f_D t cos(a_n) + phase_n)),

with N evenly spaced arrival angles a_n. Its autocorrelation is J0(2 pi f_D lag), over time as well
as over seeds, and as a function of time alone it runs on from slot to slot.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from prgsync.core import kernels
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.simulation.draws import Purpose, covariance_root, gaussian, generator
from prgsync.simulation.line_spectra import Spectrum
from prgsync.simulation.profiles import Profile
from prgsync.simulation.response import ENSEMBLE_DRAWS, Paths, Response, interpolation

SINUSOIDS = 32
_SPECTRUM_LINES = 512  # gives J0 to rounding error over a slot at any allowed Doppler shift
LOS_DOPPLER = 0.7  # the line of sight's shift, as a fraction of the largest


def antenna_correlation(antennas: int, ends: float) -> NDArray[np.float64]:
    """A linear array whose outermost antennas have the correlation `ends` (TS 38.101-4 B.2.3.1)."""
    position = np.linspace(0, 1, antennas)
    return float(ends) ** (np.subtract.outer(position, position) ** 2)


class TdlFading:
    """An `AgingModel` for one delay profile. The line of sight, if any, is the same on all antennas.

    Args:
        pdsch: any allocation, for its subcarrier spacing.
        profile: the paths.
        delay_spread_s: RMS delay spread.
        doppler_hz: largest Doppler shift.
        rx_corr: correlation matrix of the receive antennas.
        tx_corr: correlation matrix of the transmit antennas.
        seed: selects the realisation.
        continuous: whether the fading runs on between slots, or each slot is a new realisation.
    """

    def __init__(
        self,
        pdsch: Pdsch,
        profile: Profile,
        *,
        delay_spread_s: float,
        doppler_hz: float,
        rx_corr: NDArray[Any],
        tx_corr: NDArray[Any],
        seed: int,
        continuous: bool,
    ) -> None:
        self._profile, self._seed, self._continuous = profile, seed, continuous
        self.rx, self.tx = len(rx_corr), len(tx_corr)
        self._shape = len(profile.delays), self.rx, self.tx
        self._rx_root, self._tx_root = (covariance_root(c).astype(np.float32) for c in (rx_corr, tx_corr))
        self._amplitudes = np.sqrt(profile.powers, dtype=np.float32)[:, None, None]
        self._slot_s = SYMBOLS * pdsch.symbol_s
        self._times_s, self._weights = interpolation(doppler_hz, pdsch.symbol_s)
        delays_s = profile.delays * delay_spread_s
        self._paths = Paths(delays_s)

        # Turning each fan of angles by about a quarter step keeps all its shifts distinct.
        rng = generator(seed, Purpose.SCATTERERS, 0)
        turn = rng.uniform(1 / 8, 3 / 8, (math.prod(self._shape), 1))
        self._shifts_hz = doppler_hz * np.cos(2 * np.pi * (np.arange(SINUSOIDS) + turn) / SINUSOIDS)
        self._doppler_hz = doppler_hz
        self._phases = self._draw_phases(0)

        angles = np.pi * (np.arange(_SPECTRUM_LINES) + 0.5) / _SPECTRUM_LINES
        rates = np.append(np.cos(angles), LOS_DOPPLER) * doppler_hz * pdsch.symbol_s
        scattered = np.full(_SPECTRUM_LINES, (1 - profile.los_power) / _SPECTRUM_LINES)
        self.spectra = (
            Spectrum(rates, np.append(scattered, profile.los_power)),
            Spectrum(-pdsch.scs_hz * np.append(delays_s, 0), np.append(profile.powers, profile.los_power)),
        )

    def _draw_phases(self, slot_index: int) -> tuple[NDArray[np.float64], float]:
        """The sinusoids' phases and that of the line of sight, in turns."""
        rng = generator(self._seed, Purpose.FADING, slot_index % 2**64)  # Slots before 0 too.
        return rng.random(self._shifts_hz.shape), rng.random()

    def _gains(self, white: NDArray[np.complex64], los_turns: NDArray[Any]) -> NDArray[np.complex64]:
        """Give independent gains (snapshot, path, rx, tx) their correlation, powers and line of sight."""
        mixed = (white.reshape(-1, self.tx) @ self._tx_root).reshape(white.shape)
        gains = (self._rx_root @ mixed.view(np.float32) * self._amplitudes).view(np.complex64)
        if self._profile.los_power:
            gains[:, 0] += np.sqrt(self._profile.los_power) * np.exp(2j * np.pi * los_turns)[:, None, None]
        return gains

    def response(self, pdsch: Pdsch, slot_index: int) -> Response:
        phases, los_phase = self._phases if self._continuous else self._draw_phases(slot_index)
        times_s = self._times_s + (slot_index * self._slot_s if self._continuous else 0)
        white = (
            kernels.sum_sinusoids(phases, self._shifts_hz, times_s).reshape(-1, *self._shape)
            * SINUSOIDS**-0.5
        )
        gains = self._gains(white, los_phase + LOS_DOPPLER * self._doppler_hz * times_s)
        return self._paths.response(pdsch, self._weights, gains)

    def ensemble(self, pdsch: Pdsch) -> Iterator[Response]:
        rng, times_s = generator(0, Purpose.ENSEMBLE, 0), self._times_s
        root = covariance_root(j0(2 * np.pi * self._doppler_hz * np.subtract.outer(times_s, times_s)))
        for _ in range(ENSEMBLE_DRAWS):
            white = np.tensordot(root, gaussian(rng, (len(root), *self._shape)), 1).astype(np.complex64)
            gains = self._gains(white, LOS_DOPPLER * self._doppler_hz * times_s)
            yield self._paths.response(pdsch, self._weights, gains)

    def aged_ensemble(self, pdsch: Pdsch, ages: range) -> Iterator[tuple[Response, Response]]:
        rng, steady = generator(0, Purpose.ENSEMBLE, 0), np.ones((SYMBOLS, 1), np.float32)
        for draw in range(ENSEMBLE_DRAWS):
            age = ages[(2 * draw + 1) * len(ages) // (2 * ENSEMBLE_DRAWS)]
            times_s = np.append(self._times_s, (SYMBOLS // 2 / SYMBOLS - age) * self._slot_s)
            covariance = j0(2 * np.pi * self._doppler_hz * np.subtract.outer(times_s, times_s))
            if age and not self._continuous:
                covariance[-1, :-1] = covariance[:-1, -1] = 0
            white = np.tensordot(covariance_root(covariance), gaussian(rng, (len(times_s), *self._shape)), 1)
            gains = self._gains(white.astype(np.complex64), LOS_DOPPLER * self._doppler_hz * times_s)
            snapshots = self._paths.response(pdsch, self._weights, gains).snapshots
            yield Response(self._weights, snapshots[:-1]), Response(steady, snapshots[-1:])
