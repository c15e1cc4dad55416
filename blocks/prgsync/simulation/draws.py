"""Random numbers that depend on a seed, a purpose and a frame number alone.

No state is kept between frames, so a frame comes out the same whichever process makes it, whatever
was dropped before it, and even when two blocks are given the same seed.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels


class Purpose(IntEnum):
    """What is drawn. Each purpose has its own stream."""

    DATA = 0
    FADING = 1
    PRECODERS = 2
    NOISE = 3
    SCATTERERS = 4
    ENSEMBLE = 5
    SCHEDULE = 6


def generator(seed: int, purpose: Purpose, seq: int) -> np.random.Generator:
    """The independent stream of this seed, purpose and frame."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(purpose, seq))))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], *, real: bool = False) -> NDArray[Any]:
    """White Gaussian entries of unit variance in double precision, circular unless `real`."""
    if real:
        return rng.standard_normal(shape)
    return (rng.standard_normal((*shape, 2)) * 0.5**0.5).view(np.complex128)[..., 0]


class Noise:
    """Circular white Gaussian noise. Each frame has its own stretch of one long stream."""

    _FRAME_SAMPLES = 2**26  # more than the largest slot has on a thousand antennas

    def __init__(self, seed: int) -> None:
        self._start = int(generator(seed, Purpose.NOISE, 0).bit_generator.random_raw())

    def draw(self, seq: int, shape: tuple[int, ...], variance: float) -> NDArray[np.complex64]:
        """The noise of frame `seq`, with this variance per complex sample."""
        noise = np.empty(shape, np.complex64)
        kernels.fill_noise(
            noise.reshape(-1), (self._start + int(seq) * self._FRAME_SAMPLES) % 2**64, variance**0.5
        )
        return noise


def haar(rng: np.random.Generator, count: int, rows: int, columns: int, group: str = "U") -> NDArray[Any]:
    """The first columns of uniformly random matrices in U, O or SO: (count, rows, columns)."""
    matrices = gaussian(rng, (count, rows, columns), real=group != "U").astype(complex)
    kernels.orthonormalize(matrices)
    if group != "U":
        matrices = matrices.real.copy()
    if group == "SO" and rows == columns:
        matrices[..., 0] *= np.sign(np.linalg.det(matrices))[:, None]
    return matrices


def covariance_root(covariance: NDArray[Any]) -> NDArray[Any]:
    """The symmetric square root, which colours white draws alike under every LAPACK."""
    values, vectors = np.linalg.eigh(covariance)
    values[values < 1e-14 * values[-1]] = 0
    return (vectors * np.sqrt(values)) @ vectors.conj().T
