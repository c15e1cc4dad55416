"""How kernels are compiled: once, with a notice, into a cache on disk."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Notice(event.Listener):
    """Explains the pause at the first compilation. Loading from the cache raises no event."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("prgsync."):
            self.shown = True
            print("prgsync: compiling kernels for this machine; later runs reuse them", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call. It runs without the GIL, and sums may be reordered."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
    try:
        return cast(_Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # No writable cache folder: compile in every process.
        return cast(_Function, numba.njit(function, **options))
