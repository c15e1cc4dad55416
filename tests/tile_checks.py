"""What the tests of the kernels on tiles share. Like `kernel_checks`, it needs NumPy alone."""

import contextlib

import numpy as np
import pytest

from kernel_checks import _places, _spoiled
from prgsync.core import kernels as plain

LANES = plain.LANES

# The axes that no other argument fixes, as (argument, member if that is a tuple, axis).
_FREE = {
    "pack_cells": {(0, axis) for axis in range(5)},
    "pack_variances": {(0, axis) for axis in range(4)},
    "unpack_cells": {(0, axis) for axis in range(5)},
    "blank_like": {(0, axis) for axis in range(5)},
    "despread": {(0, 0), (2, 1, 1)},
    "write_tiles": {(0, 1), (0, 3), (0, 4), (2, 0), (2, 1)},
    "inspect": {(0, 1), (0, 4)},
    "common_change": {(0, 1), (3, 0)},
    "separate_modes": {(0, 3), (0, 4), (1, 0)},
    "mix_antennas": {(0, 0), (0, 2), (0, 4)},
    "filter_tiles": {(0, 1), (0, 4)},
    "analyse_windows": {(0, 1), (0, 4), (3, 0)},
    "write_windows": {(5, 1)},
    "turn_tiles": {(0, 1), (0, 2), (0, 3)},
    "step_poses": {(0, 1), (1, 1)},
    "charge_poses": {(0, 0)},
    "recall_slot": {(0, 1), (4, 0)},
    "part_slot": {(0, 3), (0, 4)},
    "write_slot": {(0, 1), (0, 4), (2, 0), (7, 0), (7, 1)},
}


def aligned(array, offset=0):
    """A copy that begins so many bytes after a cache line. NumPy's own copies may begin anywhere."""
    memory = np.empty(array.nbytes + 128, np.uint8)
    out = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % 64 + offset)
    out[...] = array
    return out


def in_lanes(values):
    """`Cells` from (tile, mode, coefficient, rx, layer), or `Variances` from the same without layers."""
    values = np.concatenate([values, np.zeros((-len(values) % LANES, *values.shape[1:]))])
    lanes = np.moveaxis(values.reshape(-1, LANES, *values.shape[1:]), 1, -1)
    return aligned((np.concatenate([lanes.real, lanes.imag], -1) if values.ndim == 5 else lanes).astype("f4"))


def by_tile(lanes):
    """The reverse, with a tile for every lane."""
    values = lanes[..., :LANES] + 1j * lanes[..., LANES:] if lanes.ndim == 6 else lanes
    return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])


def orthogonal(draw, size):
    return np.linalg.qr(draw.rng.standard_normal((size, size)))[0]


def replaced(arguments, place=(), value=None):
    """An aligned deep copy of the arguments, with the one at `place` replaced."""
    if isinstance(arguments, tuple):
        return tuple(
            value if place == (n,) else replaced(each, place[1:] if place[:1] == (n,) else (), value)
            for n, each in enumerate(arguments)
        )
    return aligned(arguments) if isinstance(arguments, np.ndarray) else arguments


def assert_refused(kernel, arguments, place, *values):
    """Each value is refused at that place of the arguments. A number stands for an array's last entry."""
    array = dict(_places(arguments)).get(place)
    for value in values:
        if array is not None and np.isscalar(value):
            value, entry = aligned(array), value
            value.flat[-1] = entry
        with pytest.raises(ValueError, match="requires"):
            kernel(*replaced(arguments, place, value))


class _Abused:
    """The kernels. Each must first refuse other types and shapes, and refuse or survive spoiled values.

    Unlike those of `kernel_checks`, the spoiled arguments are aligned, so that they get past that check.
    """

    def __getattr__(self, name):
        kernel = getattr(plain, name)

        def call(*arguments):
            for place, array in _places(arguments):
                for refused in np.zeros(array.shape, "f2"), array[None], None:
                    with pytest.raises(TypeError):
                        kernel(*replaced(arguments, place, refused))
                for spoiled in _spoiled(array):
                    axes = {(*place, n) for n in range(array.ndim) if spoiled.shape[n] != array.shape[n]}
                    with contextlib.suppress(ValueError):
                        kernel(*replaced(arguments, place, aligned(spoiled)))
                        assert axes <= _FREE.get(name, set()), f"{name} took {spoiled.shape} at {place}"
            return kernel(*arguments)

        return call


kernels = _Abused()
