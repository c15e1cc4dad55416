"""What the adapters of one top block share: who feeds whom, pacing, and how the run ends.

GNU Radio's message queues have no bound, its "done" travels only downstream and ends a block at the first
of several feeders, and a failed handler ends one thread alone. A block cannot find its neighbours or raise
from the run, so `Graph` puts itself in front of the top block's `msg_connect` and `wait`.
"""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, Self

import pmt
from gnuradio import gr

from prgsync.bridges.gnuradio.messages import DONE, IN, SYSTEM
from prgsync.bridges.gnuradio.sentinels import EndWatcher, StopWatcher, discard, output_ports
from prgsync.errors import BlockError, InputError
from prgsync.runtime.stage import STOPPED

QUEUE_FRAMES = 4
"""An adapter publishes only while every queue after it is shorter than this."""
LINGER_S = 1.0
"""Time for the stock ZeroMQ sinks to send their last messages, which they drop when they are closed."""
PATIENCE_S = 10.0

log = logging.getLogger("prgsync")

Edge = tuple[Any, Any]
"""A block and one of its input ports."""


class Member(Protocol):
    """What a graph needs of an adapter, besides the methods of a GNU Radio block."""

    block: Any
    ended: bool

    def interrupt(self) -> None:
        """Wake the block if it waits."""

    def announce(self, reason: str) -> bool:
        """Tell the stock ZeroMQ sinks after it why the run ends early. Returns whether there were any."""


class Graph:
    """The message blocks of one top block.

    Attributes:
        adapters: ours. Holding them here keeps them alive; GNU Radio crashes on a collected Python block.
        halted: set when the run is cut short.
        reason: why it was.
        windowed: whether the top block is a Qt window, where an exception would abort the process.
    """

    def __init__(self, top: Any) -> None:
        self.adapters: list[Member] = []
        self.halted, self.reason = threading.Event(), STOPPED
        self.windowed = hasattr(type(top), "closeEvent")
        self._blocks: dict[int, Any] = {}
        self._failures: list[tuple[BlockError, threading.Thread]] = []
        self._running: set[int] = set()
        self._watchers: dict[int, EndWatcher] = {}
        self._lock, self._stop, self._untidy = threading.Lock(), top.stop, False
        self._stop_watcher = StopWatcher(top, lambda: not self._running, self.halt)
        top.msg_connect = partial(self._connect, top.msg_connect)
        top.wait = partial(self._wait, top.wait)

    @classmethod
    def of(cls, top: Any) -> Self:
        """The graph of a top block, attached on first use."""
        if not isinstance(top, gr.top_block):
            raise InputError(
                f"prgsync blocks need the gr.top_block that runs them, not {type(top).__name__}; "
                "in Companion they cannot lie inside a hierarchical block"
            )
        if "_prgsync_graph" not in vars(top):
            top._prgsync_graph = cls(top)
        return top._prgsync_graph

    def add(self, adapter: Member) -> None:
        """Take in an adapter."""
        self.adapters.append(adapter)
        self._blocks[id(adapter)] = adapter

    def enter(self, adapter: Member) -> list[Edge]:
        """Note that an adapter starts, as all do before any block works. Returns the inputs that pace it."""
        with self._lock:
            if not self._running:
                if self._untidy:  # `unlock` starts a run without a `wait` for the last
                    self._tidy()
                self.halted.clear()
                self.reason, self._untidy = STOPPED, True
            self._running.add(id(adapter))
            edges = self.reach(self.subscribers(adapter))
            for block, _ in edges:
                if id(block) not in self._watchers:
                    self._watchers[id(block)] = EndWatcher(block)
        return edges

    def leave(self, adapter: Member) -> None:
        """Note that an adapter has stopped."""
        self._running.discard(id(adapter))
        self._stop_watcher.wake()

    def _tidy(self) -> None:
        """Remove what a run has left behind, which would end the next."""
        self._untidy = False
        while self._watchers:
            self._watchers.popitem()[1].close()
        for block in self._blocks.values():
            if hasattr(block, "finished"):
                discard(block, SYSTEM)
            if block in self.adapters and block.has_msg_port(IN):
                discard(block, IN)

    def subscribers(self, block: Any, port: Any = None) -> list[Edge]:
        """The inputs that one output of `block` feeds, or that all of them do."""
        by_alias = {other.alias(): other for other in self._blocks.values()}
        edges = []
        for output in output_ports(block) if port is None else [port]:
            targets = block.message_subscribers(output)
            for target in (pmt.nth(n, targets) for n in range(pmt.length(targets))):
                if other := by_alias.get(pmt.symbol_to_string(pmt.car(target))):
                    edges.append((other, pmt.cdr(target)))
        return edges

    def feeders(self, block: Any) -> list[Any]:
        """The blocks that feed `block`, once for each connection."""
        return [one for one in self._blocks.values() for fed, _ in self.subscribers(one) if fed is block]

    def reach(self, edges: list[Edge]) -> list[Edge]:
        """These inputs and those that follow through foreign blocks, up to the next adapters."""
        found, seen = list(edges), {id(adapter) for adapter in self.adapters}
        for block, _ in found:
            if id(block) not in seen:
                seen.add(id(block))
                found += self.subscribers(block)
        return found

    def origins(self, adapter: Member) -> list[Any]:
        """The foreign blocks from which messages come to `adapter`."""
        foreign = [block for block in self._blocks.values() if block not in self.adapters]
        return [one for one in foreign if any(b is adapter for b, _ in self.reach(self.subscribers(one)))]

    def wait_until(self, ready: Callable[[], bool]) -> bool:
        """Poll `ready`, ever more rarely. Returns False if the run is halted."""
        delay = 1e-4
        while not ready() and not self.halted.wait(delay):
            delay = min(2 * delay, 0.05)
        return not self.halted.is_set()

    def wait_for_queues(self, edges: list[Edge], below: int = QUEUE_FRAMES) -> bool:
        """Wait until these inputs hold fewer than `below` messages. Returns False if the run is halted."""
        for block, port in edges:
            self._wait_for_queue(block, port, below)
        return not self.halted.is_set()

    def _wait_for_queue(self, block: Any, port: Any, below: int) -> None:
        def ready() -> bool:
            if self._watchers[id(block)].ended:  # its queue would only grow
                discard(block, port)
            return block.nmsgs(port) < below

        deadline = time.monotonic() + PATIENCE_S
        if self.wait_until(lambda: ready() or time.monotonic() > deadline) and not ready():
            if block not in self.adapters:
                log.warning(
                    "waiting for %s, which takes no messages: has it a peer, or failed?", block.alias()
                )
            self.wait_until(ready)

    def release(self, adapter: Member) -> None:
        """Return once the "done" of an adapter that has ended can cut no other block's input short.

        After the last adapter, the foreign sources are ended too: nobody reads them any more.
        """
        edges = self.reach(self.subscribers(adapter))
        foreign = [edge for edge in edges if edge[0] not in self.adapters]
        shared = {id(block) for block, _ in foreign}
        for other in self.adapters:
            if shared & {id(block) for block, _ in self.reach(self.subscribers(other))}:
                self.wait_until(partial(getattr, other, "ended"))
        self.wait_for_queues(foreign, below=1)
        if all(other.ended for other in self.adapters):
            for block in [block for other in self.adapters for block in self.origins(other)]:
                if not self.feeders(block):
                    block._post(SYSTEM, DONE)

    def halt(self) -> None:
        """Make the adapters drop their backlog and return from any wait."""
        self.halted.set()
        for adapter in self.adapters:
            adapter.interrupt()

    def fail(self, error: BlockError) -> None:
        """Stop the run, and keep the fault for `wait`."""
        if first := not self.halted.is_set():
            self.reason = str(error)
        self.halt()
        log.error("%s", error)
        told = [adapter.announce(self.reason) for adapter in self.adapters if first]
        stopper = threading.Timer(
            LINGER_S * any(told), self._stop
        )  # `stop` blocks while the top block starts
        self._failures.append((error, stopper))
        stopper.start()

    def _connect(self, connect: Callable[..., None], *ends: Any) -> None:
        connect(*ends)
        for block in (ends[0][0], ends[1][0]) if len(ends) == 2 else ends[::2]:
            self._blocks[id(block)] = block

    def _wait(self, wait: Callable[[], None]) -> None:
        wait()
        if any(is_zeromq(block, "sink") for block in self._blocks.values()):
            self.halted.wait(LINGER_S)
        self.halted.set()
        self._tidy()
        failures, self._failures = self._failures, []
        for _, stopper in failures:
            stopper.join()
        if failures and not self.windowed:
            raise failures[0][0]


def is_zeromq(block: Any, role: str) -> bool:
    """Whether `block` is one of GNU Radio's ZeroMQ message blocks in this role, "source" or "sink"."""
    return type(block).__module__.startswith("gnuradio.zeromq") and block.name().endswith(f"_msg_{role}")
