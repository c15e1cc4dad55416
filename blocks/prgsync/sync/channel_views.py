"""What a person looks at to judge an estimate: the channel aligned across PRG borders, and its delays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_OVERSAMPLING = 8  # points of a delay profile for each delay that the band resolves


def runs(held: NDArray[np.bool_]) -> list[slice]:
    """The stretches of consecutive True values."""
    edges = np.flatnonzero(np.diff(held, prepend=False, append=False))
    return [slice(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]


def align(channel: NDArray[Any], prg_of: NDArray[Any]) -> NDArray[Any]:
    """Turn each PRG by the unitary matrix that makes it continue the one before.

    With both sides extrapolated to their border as L and R, that matrix minimises |L - R Q|: it is
    Q = U V^H, where R^H L = U S V^H (Procrustes). Precoders that span different subspaces leave a step.

    Args:
        channel: (symbol, subcarrier, rx, layer), within one row of PRGs.
        prg_of: each subcarrier's PRG, rising.
    """
    # Without the mean delay's turn from one subcarrier to the next, a straight line extrapolates well.
    inside = np.flatnonzero(np.diff(prg_of) == 0)
    turn = np.angle(np.vdot(channel[:, inside], channel[:, inside + 1])) if np.iscomplexobj(channel) else 0
    ramp = np.exp(1j * turn * np.arange(len(prg_of)))[:, None, None] if turn else 1.0
    parts = np.split(channel / ramp, np.flatnonzero(np.diff(prg_of)) + 1, axis=1)
    for n in range(1, len(parts)):
        left, right = _at_border(parts[n - 1][:, ::-1]), _at_border(parts[n])
        u, _, vh = np.linalg.svd(right.conj().T @ left)
        parts[n] = parts[n] @ (u @ vh)
    return np.concatenate(parts, axis=1) * ramp


def _at_border(part: NDArray[Any]) -> NDArray[Any]:
    """The channel half a subcarrier before the first: (symbol and rx, layer)."""
    edge = 1.5 * part[:, 0] - 0.5 * part[:, 1] if part.shape[1] > 1 else part[:, 0]
    return edge.reshape(-1, part.shape[3])


def delay_profile(bands: Sequence[NDArray[Any]]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Delays in turns per subcarrier, from -1/2 on, and the power at each. A lone path peaks at its power.

    It is the Hann-windowed periodogram of each band (symbol, subcarrier, rx, layer), averaged by width.
    """
    widths = [band.shape[1] for band in bands]
    size, powers = _OVERSAMPLING * max(widths), []
    for band in bands:
        window = np.hanning(band.shape[1] + 2)[1:-1, None, None]
        taps = np.fft.ifft(band * (size * window / window.sum()), size, axis=1)
        powers.append(np.mean(abs(taps) ** 2, axis=(0, 2, 3)))
    return np.fft.fftshift(np.fft.fftfreq(size)), np.fft.fftshift(np.average(powers, 0, widths))
