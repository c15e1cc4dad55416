"""Run a flowgraph over ZeroMQ: lay out the links, start the stations, and end them all together."""

import logging
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any

from prgsync.runtime.block import Block, Sink
from prgsync.runtime.child_process import Child
from prgsync.runtime.stage import GRACE_S, Monitor, Node, Stage, reason_of
from prgsync.runtime.station import Host, Station

DRAIN_S = 5.0
"""How long the blocks after a failed one may take for the frames that it had already sent, and a
block whose input was cut short for passing that on."""

log = logging.getLogger("prgsync")


class SocketRun:
    """Every station runs in a thread, or with `processes` all but the sinks in a process of their own."""

    def __init__(self, roots: list[Node], monitor: Monitor | None, processes: bool) -> None:
        self._roots, self._monitor, self._processes = roots, monitor, processes
        self._events: SimpleQueue[tuple[Any, str, Any]] = SimpleQueue()
        self._stations: list[Station] = []
        self._children: dict[Station, Child] = {}
        self._host: Host | None = None
        self._folder: str | None = None
        self._done: set[Station] = set()
        self._errors: list[BaseException] = []

    def run(self) -> None:
        """Return when all streams have ended or `halt` was called; raise the first fault."""
        try:
            try:
                self._launch()
                self._supervise()
            finally:
                self._end()
        except KeyboardInterrupt:
            if not self._errors:
                raise
        if self._errors:
            raise self._errors[0]

    def halt(self) -> None:
        """Cut the run short. May be called from any thread."""
        self._report(None, "halt", None)

    def _report(self, station: Station | None, event: str, value: Any) -> None:
        self._events.put((station, event, value))

    def _launch(self) -> None:
        if self._processes:
            self._folder = tempfile.mkdtemp(prefix="prgsync-", dir=_socket_folder())
        prefix = f"ipc://{self._folder}/" if self._folder else "inproc://"
        addresses = (f"{prefix}{number}" for number in count())
        for root in self._roots:
            self._stations += _lay_out(root, addresses)
        verbose = self._monitor is not None
        for station in self._stations:  # fork first, while this run has neither threads nor sockets
            if self._processes and not isinstance(station.stage.block, Sink):
                self._children[station] = Child(station, verbose, list(self._children.values()), self._folder)
        self._host = Host(self._report, verbose)
        for station in self._stations:
            target, argument = self._host.serve, station
            if station in self._children:
                target, argument = self._children[station].relay, self._report  # type: ignore[assignment]
            threading.Thread(target=target, args=(argument,), name=station.stage.label, daemon=True).start()

    def _supervise(self) -> None:
        unready = set(self._stations)
        for station, event in self._follow(set(self._stations)):
            if event == "ready":
                unready.remove(station)
                if not unready:
                    self._go()
            elif event == "failed" and not unready:
                for _, later in self._follow(set(station.after), DRAIN_S):
                    if later == "halt":
                        break
            if event in ("failed", "lost", "halt"):
                return

    def _go(self) -> None:
        self._remove_folder()  # all links are connected, so not even a kill leaves a socket file now
        for host in (self._host, *self._children.values()):
            assert host is not None
            host.go()

    def _follow(self, stations: set[Station], seconds: float | None = None) -> Iterator[tuple[Station, str]]:
        """Handle and yield events until these stations are done or the time is up."""
        deadline = None if seconds is None else time.monotonic() + seconds
        with suppress(Empty):
            while not stations <= self._done:
                timeout = None if deadline is None else max(0.0, deadline - time.monotonic())
                station, event, value = self._events.get(timeout=timeout)
                if event in ("failed", "lost"):
                    self._errors.append(value)
                if event in ("done", "lost"):
                    self._done.add(station)
                if event == "frame" and self._monitor:
                    self._monitor(station.stage.origin, value)
                yield station, event

    def _end(self) -> None:
        try:
            for child in self._children.values():
                child.halt()
            if self._host:
                ours = [station for station in self._stations if station not in self._children]
                closer = self._host.halt(ours, reason_of(self._errors[0] if self._errors else None))
                for _ in self._follow(set(self._stations), GRACE_S):
                    pass
                for _ in self._follow({station for station in ours if station.stage.parting}, DRAIN_S):
                    pass
                late = [station.stage.label for station in self._stations if station not in self._done]
                if late:
                    log.warning("did not wait for %s, still busy with a frame", ", ".join(late))
                else:
                    closer.join(GRACE_S)
        finally:
            for child in self._children.values():
                child.kill()
            self._remove_folder()

    def _remove_folder(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


def _socket_folder() -> str:
    """The temporary folder, unless a socket's path in it would pass the limit of about 100 bytes."""
    folder = tempfile.gettempdir()
    return folder if len(folder.encode()) < 75 else "/tmp"


class _Relay(Block):
    """Restores the order after one block's workers, so that frames can be dealt to those of the next."""

    def work(self, frame: Any) -> Any:
        return frame


def _lay_out(node: Node, addresses: Iterator[str]) -> list[Station]:
    """The stations of a tree, with the links between them. Those of `node` come first."""
    pooled = len(node.stages) > 1
    own, after = [Station(stage, pooled) for stage in node.stages], []
    for child in node.children:
        if pooled and len(child.stages) > 1:
            relay = _Relay()
            child = Node([Stage(relay, relay, f"link to {child.stages[0].origin.name}")], [child])
        stations = _lay_out(child, addresses)
        for sender in own:
            sender.outputs.append([next(addresses) for _ in child.stages])
            for receiver, address in zip(stations, sender.outputs[-1], strict=False):
                receiver.inputs.append(address)
        after += stations
    for station in own:
        station.after = after
    return own + after
