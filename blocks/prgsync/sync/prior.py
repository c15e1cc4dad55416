"""Second-order statistics of one channel entry."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prgsync.blas import one_blas_thread
from prgsync.errors import InputError, whole_pair

_Plan = TypeVar("_Plan")
MAX_SNR = 1e7  # What single precision resolves.
_MAX_PLANS = 4


class Covariance:
    """A covariance along one axis. A stationary (Toeplitz) one is stored as its first column.

    Attributes:
        values: the lags (n,) or the matrix (n, n), divided by `power`.
        power: the mean of the diagonal.
    """

    def __init__(self, values: NDArray[Any]) -> None:
        self.stationary = values.ndim == 1
        self.power = float(values[0].real if self.stationary else values.diagonal().real.mean())
        self.values = values / self.power

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def _both_sides(self) -> NDArray[Any]:
        return np.concatenate([self.values[:0:-1].conj(), self.values])

    def at(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[Any]:
        """E[h(row) h(column)*] / power for broadcast positions. Those off the axis give any finite value."""
        last = len(self) - 1
        if not self.stationary:
            return self.values[rows.clip(0, last), columns.clip(0, last)]
        return self._both_sides.take(rows + last - columns, mode="clip")

    def among(self, positions: NDArray[np.int64]) -> NDArray[Any]:
        """The matrix of these positions, divided by `power`."""
        return self.at(positions[:, None], positions)


class Prior:
    """The covariance of one channel entry: E[h(t, k) h(u, l)*] = time_cov[t, u] * freq_cov[k, l].

    Estimators keep their filters with the prior, so reuse one object across slots.

    Args:
        time_cov: Hermitian positive semi-definite (symbols, symbols).
        freq_cov: likewise (subcarriers, subcarriers). The product of the diagonals is the power.
    """

    def __init__(self, time_cov: ArrayLike, freq_cov: ArrayLike) -> None:
        self._adopt(_from_matrix("time_cov", time_cov), _from_matrix("freq_cov", freq_cov))

    def _adopt(self, time: Covariance, freq: Covariance) -> "Prior":
        self._time, self._freq = time, freq
        self._plans: dict[Hashable, Any] = {}
        return self

    @classmethod
    def from_lags(cls, time_corr: ArrayLike, freq_corr: ArrayLike) -> "Prior":
        """A stationary prior from E[h(n + lag) h(n)*] at lags 0, 1, ... along each axis."""
        return cls.__new__(cls)._adopt(_from_lags("time_corr", time_corr), _from_lags("freq_corr", freq_corr))

    @classmethod
    def squared_exponential(
        cls, shape: tuple[int, int], length: float | tuple[float, float], power: float = 1.0
    ) -> "Prior":
        """Correlation exp(-lag^2 / (2 length^2)) on a grid of (symbols, subcarriers); length in cells."""
        lengths = _finite("length", length)
        if lengths.shape not in ((), (2,)) or not (lengths > 0).all():
            raise InputError(f"length must be one or two positive numbers, not {length!r}")
        time, freq = (
            np.exp(-0.5 * (np.arange(n) / scale) ** 2)
            for n, scale in zip(whole_pair("shape", shape), np.broadcast_to(lengths, 2), strict=True)
        )
        return cls.from_lags(power * time, freq)

    @classmethod
    def delay_doppler(
        cls,
        shape: tuple[int, int],
        delays_s: ArrayLike,
        powers: ArrayLike,
        *,
        doppler_hz: float = 0.0,
        scs_hz: float = 30e3,
        symbol_s: float | None = None,
    ) -> "Prior":
        """Paths with Jakes fading: J0(2 pi doppler_hz t) * sum of powers * exp(-2j pi f delays_s).

        `shape` is (symbols, subcarriers) and `powers` are linear. `symbol_s` is by default NR's
        mean symbol duration at that subcarrier spacing.
        """
        from scipy.special import j0

        symbols, subcarriers = whole_pair("shape", shape)
        delays, weights = np.atleast_1d(_finite("delays_s", delays_s), _finite("powers", powers))
        if delays.ndim != 1 or delays.shape != weights.shape or (weights < 0).any():
            raise InputError("delays_s and powers must be lists of one length, with no negative power")
        if not scs_hz > 0:
            raise InputError(f"scs_hz must be positive, not {scs_hz!r}")
        step_s = 15 / 14 / scs_hz if symbol_s is None else symbol_s
        freq = np.exp(-2j * np.pi * scs_hz * np.outer(np.arange(subcarriers), delays)) @ weights
        return cls.from_lags(j0(2 * np.pi * doppler_hz * step_s * np.arange(symbols)), freq)

    @property
    def shape(self) -> tuple[int, int]:
        """(symbols, subcarriers)."""
        return len(self._time), len(self._freq)

    @property
    def power(self) -> float:
        """The mean of E|h|^2 over the grid."""
        return self._time.power * self._freq.power

    @property
    def time_cov(self) -> NDArray[Any]:
        """The dense covariance over symbols."""
        return self._time.power * self._time.among(np.arange(len(self._time)))

    @property
    def freq_cov(self) -> NDArray[Any]:
        """The dense covariance over subcarriers."""
        return self._freq.power * self._freq.among(np.arange(len(self._freq)))

    def __repr__(self) -> str:
        return f"<Prior of {self.shape[0]} symbols by {self.shape[1]} subcarriers, power {self.power:.3g}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plans": {}}


def axes(prior: Prior) -> tuple[Covariance, Covariance]:
    """The covariances along time and along frequency."""
    return prior._time, prior._freq


def from_axes(time: Covariance, freq: Covariance) -> Prior:
    """A prior from covariances that are known to be valid."""
    return Prior.__new__(Prior)._adopt(time, freq)


def planned(prior: Prior, key: Hashable, build: Callable[[], _Plan]) -> _Plan:
    """`build()`, remembered with the prior for the last few keys."""
    plan = prior._plans.get(key)
    if plan is None:
        with one_blas_thread:
            plan = build()
        prior._plans = dict([*prior._plans.items(), (key, plan)][-_MAX_PLANS:])
    return plan


def _finite(name: str, given: ArrayLike) -> NDArray[Any]:
    values = np.asarray(given)
    if values.dtype.kind not in "iufc" or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must hold finite numbers")
    return values


def _double(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(complex) if values.imag.any() else values.real.astype(float)


def _from_lags(name: str, given: ArrayLike) -> Covariance:
    lags = _double(_finite(name, given))
    if lags.ndim != 1:
        raise InputError(f"{name} must be a vector of lags, not of shape {lags.shape}")
    if not lags[0].real > 0 or abs(lags[0].imag) > 1e-5 * lags[0].real:
        raise InputError(f"{name} must have a real, positive power at lag 0, not {lags[0]}")
    lags[0] = lags[0].real
    return _semi_definite(name, Covariance(lags))


def _from_matrix(name: str, given: ArrayLike) -> Covariance:
    matrix = _finite(name, given)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    power = float(matrix.diagonal().real.mean())
    if not power > 0:
        raise InputError(f"{name} must have a positive diagonal")
    # Row by row, since a whole band's matrix takes 170 MB.
    first, tolerance = matrix[:, 0], power * (1e-11 if matrix.real.dtype.itemsize > 4 else 1e-6)
    both_sides, n = np.concatenate([first[::-1], first[1:].conj()]), len(first)
    if all(
        abs(row - both_sides[n - 1 - i : 2 * n - 1 - i]).max() <= tolerance for i, row in enumerate(matrix)
    ):
        return _from_lags(name, first)
    if any(abs(row - matrix[:, i].conj()).max() > 1e-4 * power for i, row in enumerate(matrix)):
        raise InputError(f"{name} must be Hermitian")
    matrix = _double(matrix)
    return _semi_definite(name, Covariance((matrix + matrix.conj().T) / 2))


def _semi_definite(name: str, covariance: Covariance) -> Covariance:
    """Check a leading block and an evenly spread one; all of a long axis would cost seconds."""
    n = len(covariance)
    for positions in (np.arange(min(n, 96)), np.arange(0, n, -(-n // 96))):
        values = np.linalg.eigvalsh(covariance.among(positions))
        if values[0] < -1e-4 * values[-1]:
            raise InputError(f"{name} must be positive semi-definite, but has a negative eigenvalue")
    return covariance
