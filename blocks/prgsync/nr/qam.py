"""Square QAM of unit mean power with the Gray labels of TS 38.211 5.1."""

import math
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


def bit_errors(symbols: NDArray[Any], sent: NDArray[Any], modulation: str) -> int:
    """How many bits differ between the labels of the points nearest to `symbols` and to `sent`."""
    count, step = levels(modulation)

    def level(axis: NDArray[Any]) -> NDArray[np.uint8]:
        return np.clip(axis / step + count / 2, 0, count - 1).astype(np.uint8)

    return sum(int(_BITS_APART[level(part(symbols)), level(part(sent))].sum()) for part in (np.real, np.imag))
