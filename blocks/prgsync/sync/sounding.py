"""How pilots observe the channel: the part of an estimator that depends on the signal's format."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.sync.learning.pilot_groups import Patterns
from prgsync.sync.learning.power_spectra import Axis, Fit
from prgsync.sync.model.antennas import Antennas
from prgsync.sync.model.prg_basis import Sites
from prgsync.sync.model.tiling import Tiling
from prgsync.sync.prior import Prior

_MODERATE = 2**24  # A mean power whose square, times any SNR, single precision still holds.


@dataclass
class Plan:
    """What a sounding derives from a prior, whatever the samples are.

    Attributes:
        sites: the coefficients of the PRGs.
        modes: (mode,) the relative power of each set of columns.
        power: (PRG, .) the relative signal power of each row that `project` returns.
    """

    sites: Sites
    modes: NDArray[np.float64]
    power: NDArray[np.float32]


class Sounding(ABC):
    """One input, with the maps from its pilots to the PRGs' coefficients and from those to the grid.

    Attributes:
        shape: the channel's (symbols, subcarriers, rx, layers).
        tiling: the PRGs as the sites see them.
        key: a value that is equal for inputs whose pilots lie alike.
        unit: the samples are divided by this power of two, so that their squares fit single precision.
        real: whether the samples are real.
        spectra: where to look for power along time and along frequency.
        chance_evidence: a `Fit.evidence` that samples without a channel almost never reach.
        signal_seen: whether a check of the caller's saw a channel; None if there was none.
        family: a value that is equal for inputs which can learn from each other.
        first_prg: the first PRG's number on the grid that subbands follow.
        mode_times: the symbols among which the modes of `patterns` lie; (0,) for one mode.
    """

    shape: tuple[int, int, int, int]
    tiling: Tiling
    key: Hashable
    unit: float
    real: bool
    spectra: tuple[Axis | None, Axis]
    chance_evidence: float
    signal_seen: bool | None = None
    family: Hashable
    first_prg: int = 0
    mode_times: tuple[int, ...] = (0,)

    @abstractmethod
    def plan(self, prior: Prior, snr: float, learned: bool) -> Plan:
        """The plan for signal-to-noise ratios near `snr`. A learned prior needs less detail."""

    @abstractmethod
    def project(self, plan: Any) -> NDArray[np.complex64]:
        """The pilots of each PRG in a basis where they are uncorrelated: (PRG, ., rx)."""

    @abstractmethod
    def reduce(
        self, plan: Any, projected: NDArray[Any], mixing: Antennas, share: NDArray[Any]
    ) -> NDArray[Any]:
        """z (PRG, coefficient, mode * column, layer), from the projections with their antennas mixed.

        Their signal power is `mixing.snr` (column,) times `share` (PRG,).
        """

    @abstractmethod
    def expand(self, plan: Any, coefficients: NDArray[np.complex64], stride: tuple[int, int]) -> NDArray[Any]:
        """The channel on every stride-th cell, from c (PRG, coefficient, mode * rx, layer)."""

    @abstractmethod
    def error_map(self, plan: Any, variance: NDArray[Any], power: float) -> NDArray[np.float64]:
        """The error on every cell, from that of c (PRG, coefficient, mode) for a channel of that power."""

    @abstractmethod
    def patterns(self) -> tuple[Patterns, list[NDArray[np.complex64]]]:
        """The pilots in groups that lie within one PRG, and each pattern's samples."""

    @abstractmethod
    def learned_prior(self, fit: Fit) -> tuple[Prior, dict[str, float]]:
        """The prior, and what to report of it, from the fit to `patterns`."""

    @abstractmethod
    def raw(self) -> tuple[NDArray[Any], NDArray[np.bool_], float]:
        """Unsmoothed samples of the channel, the mask of their cells, and their gain in SNR."""


def normalized(samples: NDArray[Any]) -> tuple[NDArray[np.complex64], float]:
    """Finite `samples` as complex64 of moderate size, and the power of two that they were divided by."""
    if 1 / _MODERATE < abs(np.vdot(samples, samples)) / samples.size < _MODERATE:
        return samples.astype(np.complex64, copy=False), 1.0
    peak = float(max(abs(samples.real).max(), abs(samples.imag).max()))
    if not peak:
        return samples.astype(np.complex64, copy=False), 1.0
    if not 1e-150 < peak < 1e150:
        raise InputError(f"the samples' largest magnitude, {peak:.3g}, is outside 1e-150 to 1e150")
    unit = 2.0 ** (16 * np.round(np.log2(peak) / 16))  # In large steps, so that a stream keeps one unit.
    return (samples.astype(complex) / unit).astype(np.complex64), float(unit)
