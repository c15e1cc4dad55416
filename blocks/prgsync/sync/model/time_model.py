"""How a channel entry of power 1 moves within a slot, and from one slot to the next.

Its state s has a few independent entries of variance 1. On symbol t the channel is rows[t] @ s, and the
DM-RS positions, combined by `observe`, show design @ s. A slow channel is a parabola over the slot, and with
the classical Doppler spectrum the next slot's state is best predicted as transition @ s. Any other channel is
described by the modes of its DM-RS positions, and is not predicted.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import eigh
from prgsync.sync.prior import Covariance

SYMBOLS, ORDERS = 14, 3
MOST_MODES = 4  # NR has at most so many DM-RS positions.
_LINES = 32  # Doppler shifts that stand for the classical spectrum.
_TIMES = np.arange(SYMBOLS) - (SYMBOLS - 1) / 2
_LEGENDRE = np.linalg.qr(np.vander(_TIMES, ORDERS, increasing=True))[0] * SYMBOLS**0.5
_LEGENDRE *= np.sign(_LEGENDRE[-1])


class Timing(NamedTuple):
    """An allocation in time: the symbols that each DM-RS position averages, and the allocated symbols."""

    positions: tuple[tuple[int, ...], ...]
    symbols: range

    def mean(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Rows (symbol, ...) at the positions."""
        return rows[np.array(self.positions)].mean(axis=1)


class Step(NamedTuple):
    """The `transition` (3, 3) over one slot, and the size (3,) of the parabola's coefficients."""

    transition: NDArray[np.float64]
    scale: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Motion:
    """The model of one `Timing`.

    Attributes:
        observe: (mode, position), with orthonormal rows.
        design: (mode, state), with orthogonal rows of falling length.
        rows: (symbol, state).
        unseen: (symbol,) the power that no state holds.
        step: None for a channel that is not predicted.
        turn: the carrier offset in radians a slot.
    """

    timing: Timing
    observe: NDArray[Any]
    design: NDArray[np.float64]
    rows: NDArray[np.complex64]
    unseen: NDArray[np.float64]
    step: Step | None = None
    turn: float = 0.0

    @cached_property
    def modes(self) -> NDArray[np.float64]:
        """The power (mode,) of what `observe` gives."""
        return np.sum(self.design**2, axis=1)

    @cached_property
    def ends(self) -> tuple[NDArray[np.int64], NDArray[np.complex64]]:
        """The first and the last symbol without DM-RS, if there is any, and their rows."""
        data = sorted(set(self.timing.symbols).difference(*self.timing.positions))
        symbols = np.array(data[:1] + data[-1:], np.int64)
        return symbols, self.rows[symbols]

    @cached_property
    def usage(self) -> tuple[NDArray[np.float64], float]:
        """The means of rows^H rows and of `unseen` over the allocated symbols."""
        rows = self.rows[self.timing.symbols].astype(complex)
        return (rows.conj().T @ rows).real / len(rows), float(self.unseen[self.timing.symbols].mean())


def within_slot(time: Covariance, timing: Timing, floor: float) -> Motion:
    """The model for any covariance of the symbols. Modes with less power than `floor` are left out."""
    covariance = time.among(np.arange(SYMBOLS)).astype(complex)
    with_positions = timing.mean(covariance).conj().T
    modes, vectors = (part[..., ::-1] for part in eigh(timing.mean(with_positions)))
    count = int(np.clip(np.count_nonzero(modes > max(floor, 1e-12)), 1, MOST_MODES))
    roots, vectors = np.sqrt(modes[:count].clip(1e-30)), vectors[:, :count]
    rows = with_positions @ vectors / roots
    unseen = np.maximum(covariance.diagonal().real - np.sum(abs(rows) ** 2, axis=1), 0)
    return Motion(timing, vectors.conj().T, np.diag(roots), rows.astype(np.complex64), unseen)


def across_slots(spread: float, offset: float, timing: Timing) -> Motion:
    """The model of a slow channel with this largest Doppler shift and carrier offset, in turns per symbol."""
    rows, unseen, step = parabola(spread)
    vectors, lengths, turn = np.linalg.svd(timing.mean(rows), full_matrices=False)
    phases = np.exp(2j * np.pi * offset * _TIMES)
    observe = vectors.T * np.exp(-1j * np.angle(timing.mean(phases)))
    return Motion(
        timing,
        observe,
        lengths[:, None] * turn,
        (rows * phases[:, None]).astype("F"),
        unseen,
        step,
        2 * np.pi * offset * SYMBOLS,
    )


@lru_cache(maxsize=128)
def parabola(spread: float) -> tuple[NDArray[np.float64], NDArray[np.float64], Step]:
    """`rows`, `unseen` and `step` of a slow channel without an offset."""
    shifts = spread * np.cos(np.pi * (np.arange(_LINES) + 0.5) / _LINES)
    waves = np.exp(2j * np.pi * np.outer(np.arange(SYMBOLS), shifts)) / _LINES**0.5
    now = _LEGENDRE.T @ waves / SYMBOLS
    # Least squares on the lines themselves, since the covariance of a slow channel is nearly singular.
    before, after = (np.hstack([x.real, x.imag]) for x in (now, now * np.exp(2j * np.pi * SYMBOLS * shifts)))
    white, root = np.linalg.qr(before.T)
    signs = np.sign(root.diagonal())
    white, root = white * signs, root * signs[:, None]
    transition = np.linalg.solve(root.T, after) @ white
    # One step alone takes the change of curvature for new in each slot, though it lasts, and so describes
    # three spectral lines. The curvature's own part must also fade, at the rate of a whole spectrum.
    transition[-1] *= np.exp(-np.pi * spread * SYMBOLS)
    unseen = np.sum(abs(waves - _LEGENDRE @ now) ** 2, axis=1)
    return _LEGENDRE @ root.T, unseen, Step(transition, root.diagonal().copy())
