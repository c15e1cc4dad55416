"""Checks on arrays that are cheap enough for every slot. This module loads no numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError


def require_finite(name: str, array: NDArray[Any]) -> None:
    """Raise an `InputError` that names the array and says where its first NaN or infinity is."""
    if not np.isfinite(np.vdot(array, array)) and not np.isfinite(array).all():
        where = tuple(int(n) for n in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{name} holds values that are not finite, first {array[where]} at index {where}")


def numeric_array(name: str, given: Any, axes: str) -> NDArray[Any]:
    """`given` as a native real or complex array with these comma-separated axes, or an `InputError`."""
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} must be an array with the axes ({axes}): {error}") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold real or complex numbers, not {array.dtype}")
    if array.ndim != axes.count(",") + 1 or not array.size:
        raise InputError(f"{name} must have the axes ({axes}), none empty, not shape {array.shape}")
    single = array.dtype.kind in "fc" and array.real.dtype.itemsize <= 4
    precision = ("c8" if single else "c16") if array.dtype.kind == "c" else ("f4" if single else "f8")
    return array.astype(precision, copy=False)
