"""What the tests of the compiled kernels share. It needs NumPy alone, so that it runs under an emulator."""

import contextlib
import os

import numpy as np
import pytest

from prgsync.core import kernels as _kernels

# Each test draws its shapes from this many seeds. The sanitized build asks for more.
shapes = pytest.mark.parametrize("seed", range(int(os.environ.get("PRGSYNC_SHAPES", 6))))


class Draw:
    """Random sizes and arrays."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def sizes(self, *largest):
        return [int(self.rng.integers(1, n + 1)) for n in largest]

    def index(self, limit, *shape):
        return self.rng.integers(limit, size=shape)

    def positive(self, *shape, dtype=float):
        return self.rng.uniform(0.2, 2, shape).astype(dtype)

    def double(self, *shape):
        return (self.rng.standard_normal(shape) + 1j * self.rng.standard_normal(shape)) / 2**0.5

    def single(self, *shape):
        return self.double(*shape).astype("c8")

    def unitary(self, *shape):
        return np.linalg.qr(self.double(*shape))[0]


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def assert_close(found, expected, tolerance=1e-4):
    """Equal in shape, and within `tolerance` of the largest entry."""
    assert np.shape(found) == np.shape(expected)
    assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0) + 1e-30


def _places(arguments):
    for n, argument in enumerate(arguments):
        if isinstance(argument, tuple):
            yield from (((n, *place), array) for place, array in _places(argument))
        elif isinstance(argument, np.ndarray):
            yield (n,), argument


def _with(arguments, place, array):
    """A deep copy of the arguments with one array replaced."""
    if isinstance(arguments, tuple):
        return tuple(
            (array if len(place) == 1 else _with(each, place[1:], array))
            if place[:1] == (n,)
            else _with(each, (), None)
            for n, each in enumerate(arguments)
        )
    return arguments.copy() if isinstance(arguments, np.ndarray) else arguments


class _Abused:
    """The kernels. Each is first given spoiled forms of its arguments, which it must refuse or survive."""

    def __getattr__(self, name):
        kernel = getattr(_kernels, name)

        def call(*arguments):
            for place, array in _places(arguments):
                for refused in np.zeros(array.shape, "f2"), array.astype(object), array[None], None:
                    with pytest.raises(TypeError):
                        kernel(*_with(arguments, place, refused))
                for spoiled in _spoiled(array):
                    with contextlib.suppress(ValueError):
                        kernel(*_with(arguments, place, np.ascontiguousarray(spoiled)))
            return kernel(*arguments)

        return call


def _spoiled(array):
    for axis, n in enumerate(array.shape):
        for length in {0, max(n - 1, 0), n + 1} - {n} if n else ():
            yield array.take(np.arange(length), axis, mode="wrap")
    for value in {"i": (-1, 2**62, -(2**63)), "f": (np.nan, 0), "c": (np.nan, 0)}.get(array.dtype.kind, ()):
        yield np.full_like(array, value)


kernels = _Abused()
