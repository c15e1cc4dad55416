"""A check for NaN and infinity that is cheap enough for every slot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError


def require_finite(name: str, array: NDArray[Any]) -> None:
    """Raise an `InputError` that names the array unless all its entries are finite."""
    if not np.isfinite(np.vdot(array, array)) and not np.isfinite(array).all():
        raise InputError(f"{name} holds values that are not finite")
