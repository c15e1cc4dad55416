"""Limits that every layer shares, and checks on arrays that are cheap enough for every slot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError

MAX_LAYERS = 8
MAX_PRGS = 2**14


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


def pilot_mask(given: Any, shape: tuple[int, ...] | None) -> NDArray[np.bool_]:
    """`given` as a boolean (symbol, subcarrier) mask, or an `InputError`. A `shape` of None allows any."""
    mask = np.asarray(given)
    if mask.dtype != bool or shape not in (None, mask.shape):
        raise InputError(
            f"pilots must be a boolean mask of shape {shape or '(symbols, subcarriers)'}, "
            f"not {mask.dtype} of shape {mask.shape}"
        )
    return mask
