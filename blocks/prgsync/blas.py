"""BLAS and LAPACK for small matrices: one thread, and calls with little overhead.

prgsync's matrices are too small to gain from threads, and NumPy and SciPy each bring a pool whose idle
threads spin: calls that alternate between the two run five times slower on two cores.
"""

import threading
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController


@cache
def _lapack() -> Any:
    """Loaded at its first use, since listing the blocks needs no SciPy."""
    return import_module("scipy.linalg.lapack")


def eigh(matrix: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """`numpy.linalg.eigh` of one matrix in double precision, without the checks that outlast a small one."""
    values, vectors, failed = (_lapack().zheevd if matrix.dtype.kind == "c" else _lapack().dsyevd)(
        matrix, 1, 1
    )
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


@cache
def _libraries() -> list[Any]:
    _lapack()  # Only libraries that are loaded can be found.
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """The limit is the whole process's, so it holds until the last of several overlapping users has left."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._before = [(library, n) for library in _libraries() if (n := library.num_threads) > 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for library, threads in self._before:
                    library.set_num_threads(threads)


one_blas_thread = _OneThread()
