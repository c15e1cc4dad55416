"""From equalized symbols to how likely each bit is."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.nr.qam import BITS_PER_SYMBOL, axis_points

MAX_LLR = 80.0  # about where exp(-x) leaves single precision
_CHUNK = 2**14  # symbols whose distances to all levels are held at once
_GUESS_SYMBOLS = 512  # tell QPSK from 16QAM at 6 dB
_EXCESS_NOISE = np.array([1.0, 2.0, 4.0, 10.0])  # a real radio distorts more than its pilots show
_DENSER_NATS = 4.0  # odds of 50 to 1, by which a denser constellation must win


def soft_bits(symbols: NDArray[Any], variances: NDArray[Any], modulation: str) -> NDArray[np.float32]:
    """log P(1) / P(0) for each bit of symbols in circular Gaussian noise, within ±`MAX_LLR`: (..., bit).

    P(b) is the sum of exp(-|symbol - point|^2 / variance) over the points whose label has b.
    """
    amplitudes, labels = axis_points(modulation)
    axes = np.stack([symbols.real.ravel(), symbols.imag.ravel()], -1)[..., None]
    spread = np.maximum(variances, 1e-30).reshape(-1, 1, 1)
    llr = np.empty((len(axes), labels.shape[1], 2), np.float32)
    for start in range(0, len(axes), _CHUNK):
        part = slice(start, start + _CHUNK)
        metric = (axes[part] - amplitudes) ** 2 / spread[part]
        chance = np.exp(-np.minimum(metric - metric.min(-1, keepdims=True), 2 * MAX_LLR))
        ratio = (chance @ labels) / (chance @ ~labels)
        llr[part] = np.log(ratio).clip(-MAX_LLR, MAX_LLR).swapaxes(1, 2)
    return llr.reshape(*symbols.shape, 2 * labels.shape[1])


def likeliest_modulation(symbols: NDArray[Any], variances: NDArray[Any]) -> str:
    """The constellation that explains the clearest of these symbols best. In doubt it is the sparser one."""
    clearest = np.argsort(variances, axis=None)[:_GUESS_SYMBOLS]
    chosen = symbols.ravel()[clearest]
    axes = np.stack([chosen.real, chosen.imag]).astype(np.float32)
    spread = np.outer(_EXCESS_NOISE, variances.ravel()[clearest].clip(1e-6)).astype(np.float32)[:, None]

    def score(modulation: str) -> float:
        distances = (axes - axis_points(modulation)[0].astype(np.float32)[:, None, None]) ** 2
        least = distances.min(0)
        mixture = np.exp(-np.minimum((distances - least)[:, None] / spread, MAX_LLR)).mean(0)
        nats = (np.log(mixture) - least / spread - np.log(spread) / 2).sum(axis=(1, 2))
        return float(nats.max()) - _DENSER_NATS * BITS_PER_SYMBOL[modulation] / 2

    return max(BITS_PER_SYMBOL, key=score)
