"""The compiled kernels of `blocks/core`, at the widest vector level that this processor runs.

The environment variable PRGSYNC_VECTOR_LEVEL forces a narrower one: baseline, avx2 or avx512.
"""

import os
from importlib import import_module
from typing import Any

from prgsync.errors import InputError

try:
    LEVELS: tuple[str, ...] = tuple(import_module("prgsync._core_levels").supported.split())
except ModuleNotFoundError as error:
    raise ImportError(
        "prgsync's compiled core is not built for this Python: run `pip install .` in the checkout"
    ) from error

LEVEL = os.environ.get("PRGSYNC_VECTOR_LEVEL") or LEVELS[-1]
if LEVEL not in LEVELS:
    raise InputError(f"PRGSYNC_VECTOR_LEVEL is {LEVEL!r}, but this processor runs only {', '.join(LEVELS)}")

kernels: Any = import_module(f"prgsync._core_{LEVEL}")
