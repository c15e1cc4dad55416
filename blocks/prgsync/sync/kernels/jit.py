"""How kernels are compiled: once, with a notice, into a cache on disk."""

import sys
from collections.abc import Callable
from contextlib import suppress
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
            print(
                "prgsync: compiling kernels, which takes about a minute; later runs reuse them",
                file=sys.stderr,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call. It runs without the GIL, and sums may be reordered.

    Whole-array expressions and assignments, and each level of kernels that call kernels, cost about a
    second of compilation. Plain loops cost little.
    """
    return _compiled(function)


def helper(function: _Function) -> _Function:
    """A `kernel` that only other kernels call, which compiles faster for lack of a Python entry point."""
    return _compiled(function, no_cpython_wrapper=True)


def _compiled(function: _Function, **options: Any) -> _Function:
    fastmath = {"contract", "reassoc", "nsz", "arcp"}
    compiled: Any = numba.njit(  # type: ignore[call-overload]
        function, nogil=True, error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True, **options
    )
    if not options:
        with suppress(RuntimeError):  # Without a writable cache folder, every process compiles.
            compiled.enable_caching()
    # Otherwise numba compiles a copy for each constant that another kernel passes.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda args, keywords: resolve(
        tuple(map(numba.types.unliteral, args)), keywords
    )
    return cast(_Function, compiled)
