"""A station in a process of its own.

Any block can cross over: one defined in a script, a closure, a registered method.
Only the private pipes between a run and its own children carry pickles, never a socket.
"""

import multiprocessing
import os
import shutil
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import zmq
from threadpoolctl import threadpool_limits

from prgsync.blas import one_blas_thread
from prgsync.errors import BlockError, InputError
from prgsync.runtime.shipping import Shipment, left_behind, pack, receive, unfit_attributes, unpack
from prgsync.runtime.spawning import interrupts_held, leave_signals_to_parent, process_context
from prgsync.runtime.stage import GRACE_S, describe
from prgsync.runtime.station import Host, Station

_INHERITED_TABLES = (("prgsync.sync.method_names", "registered"),)
"""The dicts, by module and name, that a user's program fills and that a spawned child must be sent."""


class Child:
    """The parent's handle on a station's process."""

    def __init__(self, station: Station, verbose: bool, siblings: list["Child"], folder: str | None) -> None:
        if not zmq.has("ipc"):
            raise InputError("separate processes need ipc sockets, which this pyzmq lacks; use threads")
        self._station, self._halted = station, False
        self._code: list[Any] = []
        self._pipe, far_end = multiprocessing.Pipe()
        context = process_context()
        with far_end, station.stage.blamed(), interrupts_held():
            job: tuple[Any, ...] = _forked, station, [child._pipe for child in (self, *siblings)]
            if context.get_start_method() != "fork":
                shipment = _shipment(station)
                job, self._code = (_spawned, shipment, station.stage.label), shipment.code
            self._process = context.Process(
                target=job[0], args=(*job[1:], verbose, far_end, folder), name=station.stage.label
            )
            self._process.start()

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
                    vars(stage.block).update(unpack(value, self._code))
                elif event == "failed":
                    value = _rebuild(**unpack(value, self._code))
                report(self._station, event, value)
        if not self._halted:
            self._process.join(GRACE_S)
            status = self._process.exitcode or 0
            how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            fault = f"{stage.label}: its process {how}; its results and the frames that it held are lost"
            report(self._station, "lost", BlockError(fault))
        else:
            report(self._station, "done", None)


def _shipment(station: Station) -> Shipment:
    """The station alone, and the state of this process on which its results depend."""
    block = station.stage.block
    dropped = unfit_attributes(block)
    alone = replace(station, stage=replace(station.stage, origin=block), after=[])
    tables = {(m, name): getattr(sys.modules[m], name) for m, name in _INHERITED_TABLES if m in sys.modules}
    return Shipment((alone, dropped, tables, np.random.get_state()), block, dropped)


def _forked(
    station: Station, inherited: list[Connection], verbose: bool, pipe: Connection, folder: str
) -> None:
    leave_signals_to_parent()
    for other in inherited:
        other.close()
    _serve(station, verbose, pipe, folder)


def _spawned(shipment: bytes, label: str, verbose: bool, pipe: Connection, folder: str) -> None:
    leave_signals_to_parent()
    try:
        (station, dropped, tables, random_state), code = receive(shipment)
        for (module, name), table in tables.items():
            getattr(import_module(module), name).update(table)
        if dropped:
            station.stage.block.reset()
        np.random.set_state(random_state)
    except Exception as error:
        with suppress(OSError):
            pipe.send(("failed", _fault(f"{label}: in its new process: {describe(error)}", error, ())))
        return
    with one_blas_thread:
        _serve(station, verbose, pipe, folder, code, dropped)


def _serve(
    station: Station,
    verbose: bool,
    pipe: Connection,
    folder: str,
    code: Sequence[Any] = (),
    dropped: Sequence[str] = (),
) -> None:
    block = station.stage.block
    given = {name: getattr(block, name) for name in block.params}

    def report(_: Station, event: str, value: Any) -> None:
        if event in ("ready", "failed") and (lack := left_behind(block, dropped)):
            event, value = "failed", BlockError(f"{value or station.stage.label}: {lack}")
        if event == "done":
            value = pack({k: v for k, v in vars(block).items() if k not in given or v is not given[k]}, code)
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError):
                    stream.flush()
        elif event == "failed":
            value = _fault(str(value), value.__cause__ or value, code)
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


def _fault(message: str, cause: BaseException, code: Sequence[Any]) -> dict[str, bytes]:
    return pack(
        {"message": message, "trace": "".join(traceback.format_exception(cause)), "cause": cause}, code
    )


def _rebuild(message: str, trace: str, cause: BaseException | None = None) -> BlockError:
    error = BlockError(message)
    error.__cause__ = cause or RuntimeError(message)
    error.__cause__.add_note(f"In the block's process:\n{trace}")
    return error
