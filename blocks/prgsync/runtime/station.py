"""A block between ZeroMQ sockets: what one thread or process of a flowgraph does.

Each link is a PUSH/PULL pair that carries frames as parcels, and one-byte marks between them. The
mark of a fault is followed by its text.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import zmq

from prgsync.frame import Frame
from prgsync.runtime import parcel
from prgsync.runtime.stage import STOPPED, Stage, reason_of

QUEUE_FRAMES = 2
"""The high-water mark at each end of a link."""

_HELLO, _NEXT, _END, _ABORT = b"h", b"n", b"e", b"a"


@dataclass(eq=False)
class Station:
    """A stage and the addresses of its links.

    Attributes:
        inputs: one address for each worker of the block before; they are read in turn.
        outputs: for each block after, one address for each of its workers; they are served in turn.
        pooled: whether this is one of several workers, which marks where its turn ends.
        after: every station downstream.
    """

    stage: Stage
    pooled: bool = False
    inputs: list[str] = field(default_factory=list)
    outputs: list[list[str]] = field(default_factory=list)
    after: list["Station"] = field(default_factory=list)


class Host:
    """Runs stations in one process. They wait for `go`, and hold their sockets open until `halt`.

    A station reports "ready" once its block has started and its input is connected, "frame" for each
    frame if `verbose`, "failed" with a fault, and at last "done".
    """

    def __init__(self, report: Callable[[Station, str, Any], None], verbose: bool) -> None:
        self.report, self.verbose = report, verbose
        self.context = zmq.Context()
        self.started, self.halted = threading.Event(), threading.Event()
        self.sockets_opening = threading.Lock()
        self.reason = STOPPED

    def go(self) -> None:
        """Let the sources begin."""
        self.started.set()

    def halt(self, stations: Iterable[Station], reason: str = STOPPED) -> threading.Thread:
        """Wake every station. The thread that is returned ends when all have closed their sockets."""
        self.reason = reason
        with self.sockets_opening:
            self.halted.set()
        self.started.set()
        closer = threading.Thread(target=self.context.term, daemon=True)
        closer.start()
        for station in stations:
            station.stage.interrupt()
        return closer

    def serve(self, station: Station) -> None:
        """Run a station to its end."""
        _Shift(self, station).run()


class _Halted(Exception):
    """The run was cut short."""


class _Aborted(Exception):
    """A block upstream failed."""


class _Shift:
    """One station's run, with its sockets."""

    def __init__(self, host: Host, station: Station) -> None:
        self._host, self._station, self._stage = host, station, station.stage
        self._sockets: list[zmq.Socket] = []
        self._inputs: list[zmq.Socket] = []
        self._outputs: list[zmq.Socket] = []
        self._dealers: list[Iterator[zmq.Socket]] = []
        self._fault: str | None = None

    def run(self) -> None:
        try:
            whole = self._attempt(self._work)
            whole &= self._attempt(self._stop)
            self._attempt(
                lambda: self._mark(_END if whole else _ABORT + self._reason.encode(errors="replace"))
            )
            self._host.report(self._station, "done", None)
            self._host.halted.wait()  # closing earlier could drop frames that are still on their way
        finally:
            for socket in self._sockets:
                socket.close()

    @property
    def _reason(self) -> str:
        return self._fault or self._host.reason

    def _stop(self) -> None:
        self._stage.stop(self._reason)

    def _attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except (_Halted, _Aborted, zmq.ContextTerminated):
            return False
        except BaseException as error:
            if not self._host.halted.is_set() or action == self._stop:
                self._fault = self._fault or reason_of(error)
                self._host.report(self._station, "failed", error)
            return False
        return True

    def _work(self) -> None:
        self._open()
        self._stage.start()
        self._mark(_HELLO)
        for socket in self._inputs:
            socket.recv()
        self._host.report(self._station, "ready", None)
        self._host.started.wait()
        self._check()
        if not self._inputs:
            with closing(self._stage.call("work")) as frames:
                for frame in frames:
                    self._send([frame])
                    self._handled()
            return self._check()
        for frame in self._receive():
            self._send(self._stage.call("work", frame))
            if self._station.pooled:
                self._mark(_NEXT)
            self._handled()
        self._send(self._stage.call("flush"))

    def _open(self) -> None:
        with self._host.sockets_opening:
            self._check()
            with self._stage.blamed():
                for address in self._station.inputs:
                    self._inputs.append(self._socket(zmq.PULL))
                    self._inputs[-1].bind(address)
                for addresses in self._station.outputs:
                    for address in addresses:
                        self._outputs.append(self._socket(zmq.PUSH))
                        self._outputs[-1].connect(address)
                    self._dealers.append(cycle(self._outputs[-len(addresses) :]))

    def _socket(self, kind: int) -> zmq.Socket:
        socket = self._host.context.socket(kind)
        self._sockets.append(socket)
        socket.linger, socket.hwm, socket.reconnect_ivl = 0, QUEUE_FRAMES, 10
        return socket

    def _receive(self) -> Iterator[Frame]:
        """The frames in their order: each worker before gives its results for one frame in its turn."""
        waiting = list(self._inputs)
        while waiting:
            parts = waiting[0].recv_multipart(copy=False)
            self._check()
            if len(parts) > 1:
                with self._stage.blamed():
                    frame = parcel.unpack(parts)
                yield frame
            elif parts[0].bytes == _NEXT:
                waiting.append(waiting.pop(0))
            elif parts[0].bytes == _END:
                waiting.pop(0)
            else:
                self._fault = parts[0].bytes[len(_ABORT) :].decode()
                raise _Aborted

    def _send(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            self._check()
            if self._dealers:
                with self._stage.blamed():
                    parts = parcel.pack(frame)
                for dealer in self._dealers:
                    next(dealer).send_multipart(parts, copy=False)

    def _mark(self, mark: bytes) -> None:
        for socket in self._outputs:
            socket.send(mark)

    def _handled(self) -> None:
        if self._host.verbose:
            self._host.report(self._station, "frame", self._stage.figures())

    def _check(self) -> None:
        if self._host.halted.is_set():
            raise _Halted
