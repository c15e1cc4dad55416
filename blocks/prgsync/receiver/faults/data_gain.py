"""The gain that each data symbol has in common, read from its QAM without knowing what was sent.

A sample of the cells is equalized with a rough channel from each RB's own pilots. Square QAM has a
negative mean fourth power, which gives the phase up to a quarter turn. Where the points then fall into
one of NR's constellations, decisions on them give gain and phase far more exactly.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.qam import BITS_PER_SYMBOL, levels
from prgsync.receiver.dmrs.dmrs_survey import TINY, Survey

_MOST_RB = 32
_CENTRE = slice(2, 10)  # The subcarriers of an RB where a straight line fits its channel best.
_WIDE = 12  # RBs from which their centres alone give enough cells.
_LOCKED = 0.4  # Of the distance to the nearest points that a uniform cloud has. Other QAM has over 0.6.
_PROMISING = 0.7  # The same, for a first guess of the gain.
_PLAIN = 9.0  # A mean fourth power counts when its square is this many times its variance.
_DECISIONS, _ATTEMPTS = 4, 3


@cache
def _line_fit(dmrs_type: int) -> NDArray[np.complex64]:
    """(CDM group, pilot, cover code, subcarrier): a straight line through an RB for each cover code."""
    fits = []
    for tones in dmrs.group_subcarriers(dmrs_type):
        line, cover = np.vander(tones, 2), (-1.0) ** np.arange(len(tones))[:, None]
        solved = np.linalg.pinv(np.hstack([line, cover * line])).T.reshape(len(tones), 2, 2)
        fits.append(solved @ np.vander(np.arange(RB_SUBCARRIERS), 2).T)
    return np.array(fits, np.complex64)


def _equalized(survey: Survey, times: NDArray[Any], gains: NDArray[Any], symbols: list[int]) -> NDArray[Any]:
    """The clearer of the sampled layers (symbol, sample), times the common gain of their symbol."""
    pdsch, count = survey.pdsch, len(survey.rb)
    chosen = np.linspace(0, count - 1, min(count, _MOST_RB)).astype(int)
    tones = _CENTRE if count >= _WIDE else slice(None)
    lines = np.einsum("tbgrn,gnfk->tbkrgf", survey.pilots[:, chosen], _line_fit(pdsch.dmrs_type)[..., tones])
    lines = lines.reshape(*lines.shape[:4], -1)
    if pdsch.double_symbol:
        lines = np.concatenate([lines[::2] + lines[1::2], lines[::2] - lines[1::2]], axis=4) / 2
    channel = lines[..., list(pdsch.layer_ports)] / (gains[:, None, None, None, None] * pdsch.dmrs_amplitude)
    adjoint = channel.conj().swapaxes(3, 4)
    inverse = np.linalg.inv(adjoint @ channel + (1e-2 * survey.noise + 1e-9) * np.eye(pdsch.layers))
    places = RB_SUBCARRIERS * survey.rb[chosen, None] + np.arange(RB_SUBCARRIERS)[tones]
    cells = survey.blocks[symbols][:, chosen, tones] * np.exp(2j * np.pi * survey.delay * places)[..., None]
    weights = np.array([np.interp(symbols, times, row) for row in np.eye(len(times))])
    layers = (np.tensordot(weights.T, inverse @ adjoint, 1) @ cells[..., None]).reshape(len(symbols), -1)
    spread = np.einsum("pbkll->bkl", inverse).real.ravel()
    return layers[:, spread <= 1.5 * np.median(spread)]


def _divided(points: NDArray[Any], factors: NDArray[Any]) -> NDArray[Any]:
    """Each row over its factor, in the points' precision."""
    return points * (1 / factors).astype(points.dtype)[:, None]


def _decided(points: NDArray[Any], modulation: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """The nearest points of a constellation, and each row's distance to them against a uniform cloud's."""
    count, step = levels(modulation)
    parts = np.ascontiguousarray(points).view(points.real.dtype)
    nearest = (np.floor(parts / step).clip(-count // 2, count // 2 - 1) + 0.5) * step
    return nearest.view(points.dtype), np.mean((parts - nearest) ** 2, axis=1) / (step**2 / 12)


def read_data(survey: Survey, times: NDArray[Any], gains: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The logarithm of each symbol's common gain (14,), and the variance of its two parts (2, 14).

    The DM-RS positions lie at the symbols `times`, and have the common `gains`. Where nothing can be
    read, the variance is infinite.
    """
    pdsch, logs, variances = survey.pdsch, np.zeros(SYMBOLS, complex), np.full((2, SYMBOLS), np.inf)
    symbols = [symbol for symbol in pdsch.symbols if symbol not in pdsch.dmrs_symbols]
    if len(symbols) < 2 or pdsch.layers > survey.rx:
        return logs, variances
    expected = np.interp(symbols, times, np.unwrap(np.angle(gains)))
    points = _equalized(survey, times, gains, symbols) * np.exp(-1j * expected)[:, None]
    points = points.astype(np.complex64)
    rough, scatter = _fourth_power(points)
    fine, distance = _by_decisions(points, np.array(symbols), rough)
    locked, count = np.isfinite(distance), points.shape[1]
    logs[symbols] = np.where(locked, fine, rough) + 1j * expected
    # Half as much again as right decisions give, for wrong ones and the rough channel.
    variances[:, symbols] = 0.75 * distance / count + 1e-8
    variances[1, symbols] = np.where(locked, variances[1, symbols], scatter + 1e-8)
    # Next to the DM-RS the turn is known, which settles the quarter turns, and the eighths of turned QPSK.
    known = np.flatnonzero(np.isfinite(variances[1, symbols]))
    if len(known):
        turns = np.unwrap((logs[symbols].imag - expected)[known], period=np.pi / 2)
        beside = np.argsort(abs(np.array(symbols)[known, None] - times).min(axis=1), kind="stable")[:3]
        turns -= np.round(np.median(turns[beside]) / (np.pi / 4)) * np.pi / 4
        logs.imag[np.array(symbols)[known]] = expected[known] + turns
    return logs, variances


def _fourth_power(points: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Each row's log gain from its power and its mean fourth power, and the variance of that phase."""
    sizes = np.sqrt(np.mean(abs(points) ** 2, axis=1)) + TINY
    fourth = -(((points / sizes[:, None]) ** 2) ** 2)
    mean = fourth.mean(axis=1)
    scatter = np.mean((fourth * np.exp(-1j * np.angle(mean))[:, None]).imag ** 2, axis=1) / points.shape[1]
    plain = abs(mean) ** 2 > _PLAIN * (np.var(fourth, axis=1) / points.shape[1] + TINY)
    return np.log(sizes) + 1j * np.angle(mean) / 4, np.where(
        plain, scatter / (16 * abs(mean) ** 2 + TINY), np.inf
    )


def _by_decisions(
    points: NDArray[Any], symbols: NDArray[Any], rough: NDArray[Any]
) -> tuple[NDArray[Any], ...]:
    """Each row's log gain, and its mean squared distance to the constellation: inf where it fits none."""
    fine, distances = np.zeros(len(points), complex), np.full(len(points), np.inf)
    for modulation in list(BITS_PER_SYMBOL)[:4]:
        starts = [_decided(_divided(points, np.exp(start)), modulation)[1] for start in (fine, rough)]
        if np.sort(np.minimum(*starts))[1] > _PROMISING:
            continue
        start, left = np.where(starts[0] < starts[1], 0, rough), np.arange(len(points))
        for _ in range(_ATTEMPTS):
            factors = np.exp(start)
            for _ in range(_DECISIONS):
                nearest, distance = _decided(_divided(points[left], factors), modulation)
                factors = (
                    np.sum(points[left] * nearest.conj(), axis=1) / np.sum(abs(nearest) ** 2, axis=1) + TINY
                )
            locked = distance < _LOCKED
            fine[left[locked]] = np.log(factors[locked])
            distances[left[locked]] = distance[locked] * levels(modulation)[1] ** 2 / 6
            left, done = left[~locked], np.flatnonzero(np.isfinite(distances))
            if not locked.any() or not len(left):
                break
            start = fine[
                done[abs(symbols[left, None] - symbols[done]).argmin(axis=1)]
            ]  # The nearest locked one.
        if len(left) < len(points) / 2:
            break
        fine[:], distances[:] = 0, np.inf
    return fine, distances
