"""Square QAM of unit mean power with the Gray labels of TS 38.211 5.1."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError

BITS_PER_SYMBOL = {"QPSK": 2, "16QAM": 4, "64QAM": 6, "256QAM": 8, "1024QAM": 10}

_GRAY = [level ^ level >> 1 for level in range(32)]
_BITS_APART = np.array([[(a ^ b).bit_count() for b in _GRAY] for a in _GRAY], np.uint8)


def levels(modulation: str) -> tuple[int, float]:
    """How many amplitudes each axis has, and the step between them."""
    if not isinstance(modulation, str) or modulation not in BITS_PER_SYMBOL:
        raise InputError(f"modulation must be one of {', '.join(BITS_PER_SYMBOL)}, not {modulation!r}")
    count = 2 ** (BITS_PER_SYMBOL[modulation] // 2)
    return count, math.sqrt(6 / (count**2 - 1))


@cache
def axis_points(modulation: str) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The rising amplitudes of one axis (level,), and their labels (level, bit).

    A symbol's bits alternate between the axes: I has bits 0, 2, ... and Q has bits 1, 3, ...
    """
    count, step = levels(modulation)
    shifts = np.arange(BITS_PER_SYMBOL[modulation] // 2)[::-1]
    labels = (np.array(_GRAY[:count])[:, None] >> shifts & 1) == 0
    return step * (np.arange(count) - (count - 1) / 2), labels


def _nearest_level(axis: NDArray[Any], modulation: str) -> NDArray[np.uint8]:
    count, step = levels(modulation)
    return np.clip(axis / step + count / 2, 0, count - 1).astype(np.uint8)


def nearest_points(symbols: NDArray[Any], modulation: str) -> NDArray[np.complex128]:
    """Hard decisions, in the shape of `symbols`."""
    real, imag = (_nearest_level(part, modulation) for part in (symbols.real, symbols.imag))
    amplitudes, _ = axis_points(modulation)
    return amplitudes[real] + 1j * amplitudes[imag]


def bits_of(symbols: NDArray[Any], modulation: str) -> NDArray[np.bool_]:
    """The labels of the nearest points: (..., bit)."""
    real, imag = (_nearest_level(part, modulation) for part in (symbols.real, symbols.imag))
    _, labels = axis_points(modulation)
    return np.stack([labels[real], labels[imag]], -1).reshape(*symbols.shape, 2 * labels.shape[1])


def symbols_of(bits: NDArray[Any], modulation: str) -> NDArray[np.complex128]:
    """The points with these labels (..., bit)."""
    amplitudes, labels = axis_points(modulation)
    weights = 2 ** np.arange(labels.shape[1])
    by_label = amplitudes[np.argsort(labels @ weights)]
    real, imag = (by_label[bits[..., axis::2].astype(int) @ weights] for axis in (0, 1))
    return real + 1j * imag


def bit_errors(symbols: NDArray[Any], sent: NDArray[Any], modulation: str) -> int:
    """How many bits differ between the labels of the points nearest to `symbols` and to `sent`."""
    pairs = ([_nearest_level(part(x), modulation) for x in (symbols, sent)] for part in (np.real, np.imag))
    return sum(int(_BITS_APART[found, wanted].sum()) for found, wanted in pairs)
