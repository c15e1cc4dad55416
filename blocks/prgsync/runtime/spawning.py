"""How child processes start: by fork on Linux, and as new interpreters where that is unsafe or absent.

Forking stays wherever it is safe. It starts at once, and any block crosses over, with its open files too.
"""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType, SimpleNamespace
from typing import Any

from prgsync.runtime.stage import GRACE_S

log = logging.getLogger("prgsync")

_starting = threading.Lock()


def process_context() -> Any:
    """The multiprocessing context for our children. A program's `set_start_method` is followed."""
    usual = "fork" if sys.platform == "linux" else "spawn"
    method = multiprocessing.get_start_method(allow_none=True) or usual
    if method == "fork" and method in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context(method)
    return _Context()


@contextmanager
def interrupts_held() -> Iterator[None]:
    """A child that starts meanwhile gets no Ctrl-C, so it has the time to call `settle_child`."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def settle_child() -> None:
    """Ignore Ctrl-C, on which the parent ends the run, and give up the threads that a fork left behind."""
    if torch := sys.modules.get("torch"):  # Its OpenMP pool would wait for them for ever.
        torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


class _Process(SpawnProcess):
    """A new interpreter that does not execute the main script again, and logs and warns through its parent.

    A script therefore needs no `if __name__ == "__main__"`.
    """

    def start(self) -> None:
        near_end, self._notices = multiprocessing.Pipe(duplex=False)
        self._level = log.getEffectiveLevel()
        # Another category could make the child import a large library.
        self._filters = [f for f in warnings.filters if f[2].__module__ in ("builtins", "prgsync.errors")]
        if os.name == "posix":
            resource_tracker.ensure_running()  # its start would let Ctrl-C through again
        with self._notices, _starting, interrupts_held():
            main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                super().start()
            finally:
                sys.modules["__main__"] = main
        self._listener = threading.Thread(target=_repeat, args=(near_end,), daemon=True)
        self._listener.start()

    def run(self) -> None:
        lock = threading.Lock()

        def send(notice: Any) -> None:
            with lock, suppress(OSError):
                self._notices.send(notice)

        def show(message: Any, category: type, filename: str, lineno: int, *_: Any) -> None:
            known = next(c for c in category.__mro__ if c.__module__ in ("builtins", "prgsync.errors"))
            send((str(message), known, filename, lineno))

        multiprocessing.set_start_method(None, force=True)  # a sweep's script may set it again
        logging.root.addHandler(QueueHandler(SimpleNamespace(put_nowait=send)))
        log.setLevel(self._level)
        warnings.resetwarnings()
        warnings.filters[:], warnings.showwarning = self._filters, show  # type: ignore[index, assignment]
        super().run()

    def join(self, timeout: float | None = None) -> None:
        super().join(timeout)
        if self.exitcode is not None:
            self._listener.join(GRACE_S)


class _Context(SpawnContext):
    Process = _Process


def _repeat(pipe: Connection) -> None:
    """Log and warn as a child did, until it ends."""
    with pipe, suppress(EOFError, OSError):
        while True:
            notice = pipe.recv()
            if not isinstance(notice, logging.LogRecord):
                warnings.showwarning(*notice)
            elif (logger := logging.getLogger(notice.name)).isEnabledFor(notice.levelno):
                logger.handle(notice)
