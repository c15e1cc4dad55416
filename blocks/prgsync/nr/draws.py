"""Random numbers that depend on a seed, a purpose and a frame number alone.

No state is kept between frames, so a frame comes out the same whichever process makes it, whatever
was dropped before it, and even when two blocks are given the same seed.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Purpose(IntEnum):
    """What is drawn. Each purpose has its own stream."""

    DATA = 0
    FADING = 1
    PRECODERS = 2
    NOISE = 3
    SCATTERERS = 4
    ENSEMBLE = 5


def generator(seed: int, purpose: Purpose, seq: int) -> np.random.Generator:
    """The independent stream of this seed, purpose and frame."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(purpose, seq))))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], *, real: bool = False) -> NDArray[Any]:
    """White Gaussian entries of unit variance in double precision, circular unless `real`."""
    if real:
        return rng.standard_normal(shape)
    return (rng.standard_normal((*shape, 2)) * 0.5**0.5).view(np.complex128)[..., 0]


def noise(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> NDArray[np.complex64]:
    """Circular white Gaussian noise, by the Box-Muller transform of 64 fresh bits a sample."""
    words = rng.bit_generator.random_raw(math.prod(shape)).view(np.uint32).astype(np.float32)
    radius = np.sqrt(-np.float32(variance) * np.log((words[::2] + np.float32(0.5)) * np.float32(2.0**-32)))
    angle = words[1::2] * np.float32(2 * np.pi * 2.0**-32)
    return (radius * (np.cos(angle) + 1j * np.sin(angle))).astype(np.complex64).reshape(shape)


def haar(rng: np.random.Generator, count: int, rows: int, columns: int, group: str = "U") -> NDArray[Any]:
    """The first columns of uniformly random matrices in U, O or SO: (count, rows, columns)."""
    q, r = np.linalg.qr(gaussian(rng, (count, rows, columns), real=group != "U"))
    diagonal = np.diagonal(r, axis1=1, axis2=2)[:, None]
    q = q * (diagonal / abs(diagonal))
    if group == "SO" and rows == columns:
        q[..., 0] *= np.sign(np.linalg.det(q))[:, None]
    return q


def covariance_root(covariance: NDArray[Any]) -> NDArray[Any]:
    """The symmetric square root, which colours white draws alike under every LAPACK."""
    values, vectors = np.linalg.eigh(covariance)
    values[values < 1e-14 * values[-1]] = 0
    return (vectors * np.sqrt(values)) @ vectors.conj().T
