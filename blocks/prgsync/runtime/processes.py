"""A station in a forked process.

Forking lets any block cross over as it is: one defined in a script, a closure, a registered method.
Only the private pipe from our own child carries pickles, never a socket.
"""

import copyreg
import io
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from types import MappingProxyType
from typing import Any

from threadpoolctl import threadpool_limits

from prgsync.errors import BlockError, InputError
from prgsync.runtime.stage import GRACE_S
from prgsync.runtime.station import Host, Station


class Child:
    """The parent's handle on a station's process."""

    def __init__(self, station: Station, verbose: bool, siblings: list["Child"], folder: str | None) -> None:
        if "fork" not in multiprocessing.get_all_start_methods():
            raise InputError("separate processes need fork, which this system lacks; use threads")
        self._station, self._halted = station, False
        self._pipe, far_end = multiprocessing.Pipe()
        inherited = [child._pipe for child in (self, *siblings)]
        self._process = multiprocessing.get_context("fork").Process(
            target=_main, args=(station, verbose, far_end, inherited, folder), name=station.stage.label
        )
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # until the child ignores it
        try:
            self._process.start()
        finally:
            far_end.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def go(self) -> None:
        """Let a source begin."""
        with suppress(OSError):
            self._pipe.send_bytes(b"go")

    def halt(self) -> None:
        """Ask the station to end."""
        self._halted = True
        with suppress(OSError):
            self._pipe.send_bytes(b"halt")

    def kill(self) -> None:
        """End the process, whatever it is doing."""
        self._process.kill()
        self._process.join()

    def relay(self, report: Callable[[Station, str, Any], None]) -> None:
        """Pass the station's events on until its process ends, and copy its block's attributes back."""
        stage = self._station.stage
        with suppress(EOFError, OSError):
            while True:
                event, value = self._pipe.recv()
                if event == "done":
                    vars(stage.block).update(_unpack(value))
                elif event == "failed":
                    value = _rebuild(**_unpack(value))
                report(self._station, event, value)
        if not self._halted:
            self._process.join(GRACE_S)
            status = self._process.exitcode or 0
            how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            fault = f"{stage.label}: its process {how}; its results and the frames that it held are lost"
            report(self._station, "lost", BlockError(fault))
        else:
            report(self._station, "done", None)


def _main(
    station: Station, verbose: bool, pipe: Connection, inherited: list[Connection], folder: str
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the run
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for other in inherited:
        other.close()
    block = station.stage.block
    given = {name: getattr(block, name) for name in block.params}

    def report(_: Station, event: str, value: Any) -> None:
        if event == "done":
            value = _pack({k: v for k, v in vars(block).items() if k not in given or v is not given[k]})
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError):
                    stream.flush()
        elif event == "failed":
            trace = "".join(traceback.format_exception(value.__cause__ or value))
            value = _pack({"message": str(value), "trace": trace, "cause": value.__cause__})
        with suppress(OSError):
            pipe.send((event, value))

    def obey() -> None:
        try:
            while pipe.recv_bytes() == b"go":
                host.go()
            host.halt([station])
            pipe.recv_bytes()
        except (EOFError, OSError):  # the parent is gone
            shutil.rmtree(folder, ignore_errors=True)
            host.halt([station])
            time.sleep(GRACE_S)
            os._exit(1)

    host = Host(report, verbose)
    threading.Thread(target=obey, daemon=True).start()
    with threadpool_limits(1):  # an OpenMP pool that the parent had started would hang here
        host.serve(station)


def _pack(values: dict[str, Any]) -> dict[str, bytes]:
    """Pickle each value that can be pickled. Open files, sockets and generators stay behind."""
    packed = {}
    for name, value in values.items():
        pickler = pickle.Pickler(buffer := io.BytesIO(), protocol=5)
        pickler.dispatch_table = {**copyreg.dispatch_table, MappingProxyType: lambda m: (_proxy, (dict(m),))}
        with suppress(Exception):
            pickler.dump(value)
            packed[name] = buffer.getvalue()
    return packed


def _unpack(packed: dict[str, bytes]) -> dict[str, Any]:
    values = {}
    for name, data in packed.items():
        with suppress(Exception):
            values[name] = pickle.loads(data)
    return values


def _proxy(mapping: dict[Any, Any]) -> MappingProxyType:
    return MappingProxyType(mapping)


def _rebuild(message: str, trace: str, cause: BaseException | None = None) -> BlockError:
    error = BlockError(message)
    error.__cause__ = cause or RuntimeError(message)
    error.__cause__.add_note(f"In the block's process:\n{trace}")
    return error
