"""What the adapters of one top block share: who feeds whom, pacing, and how the run ends.

GNU Radio's message queues have no bound, its "done" travels only downstream and ends a block at the first
of several feeders, and a failed handler ends one thread alone. A block cannot see its neighbours or stop
the run, so `Graph` puts itself in front of the top block's `msg_connect`, `stop`, `lock` and `wait`.
"""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import pmt
from gnuradio import gr

from prgsync.bridges.gnuradio.messages import DONE, IN, SYSTEM
from prgsync.errors import BlockError, InputError

if TYPE_CHECKING:
    from prgsync.bridges.gnuradio.adapter import Adapter

QUEUE_FRAMES = 4
"""An adapter publishes only while every queue after it is shorter than this."""
LINGER_S = 1.0
"""Time for the stock ZeroMQ sinks to send their last messages, which they drop when they are closed."""
PATIENCE_S = 10.0

log = logging.getLogger("prgsync")

Edge = tuple[Any, Any]
"""A block and one of its input ports."""


class Graph:
    """The message blocks of one top block.

    Attributes:
        adapters: ours. Holding them here keeps them alive; GNU Radio crashes on a collected Python block.
        halted: set when the run is cut short.
        windowed: whether the top block is a Qt window, where an exception would abort the process.
    """

    def __init__(self, top: Any) -> None:
        self.adapters: list[Adapter] = []
        self.halted = threading.Event()
        self.windowed = hasattr(type(top), "closeEvent")
        self._blocks: dict[int, Any] = {}
        self._failures: list[tuple[BlockError, threading.Thread]] = []
        self._stop = top.stop
        top.msg_connect = partial(self._connect, top.msg_connect)
        top.stop = partial(self._halt_before, top.stop)
        top.lock = partial(self._halt_before, top.lock)
        top.wait = partial(self._wait, top, top.wait)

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

    def add(self, adapter: "Adapter") -> None:
        """Take in an adapter."""
        self.adapters.append(adapter)
        self._blocks[id(adapter)] = adapter

    def subscribers(self, block: Any, port: Any = None) -> list[Edge]:
        """The inputs that one output of `block` feeds, or that all of them do."""
        by_alias = {other.alias(): other for other in self._blocks.values()}
        ports = block.message_ports_out()
        edges = []
        for output in (
            [pmt.vector_ref(ports, n) for n in range(pmt.length(ports))] if port is None else [port]
        ):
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

    def origins(self, adapter: "Adapter") -> list[Any]:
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
            if _has_ended(block):  # its queue would only grow
                _empty(block, port)
            return block.nmsgs(port) < below

        deadline = time.monotonic() + PATIENCE_S
        if self.wait_until(lambda: ready() or time.monotonic() > deadline) and not ready():
            if block not in self.adapters:
                log.warning(
                    "waiting for %s, which takes no messages: has it a peer, or failed?", block.alias()
                )
            self.wait_until(ready)

    def release(self, adapter: "Adapter") -> None:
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
        self.halt()
        log.error("%s", error)
        stopper = threading.Thread(target=self._stop)  # `stop` blocks while the top block is starting
        self._failures.append((error, stopper))
        stopper.start()

    def _connect(self, connect: Callable[..., None], *ends: Any) -> None:
        connect(*ends)
        for block in (ends[0][0], ends[1][0]) if len(ends) == 2 else ends[::2]:
            self._blocks[id(block)] = block

    def _halt_before(self, action: Callable[[], None]) -> None:
        self.halt()
        action()

    def _wait(self, top: Any, wait: Callable[[], None]) -> None:
        handle_sigint, top.handle_sigint = top.handle_sigint, False  # its own handling would not halt
        try:
            wait()
        except KeyboardInterrupt:
            if not handle_sigint:
                raise
            top.stop()
            wait()
        finally:
            top.handle_sigint = handle_sigint
        if any(is_zeromq(block, "sink") for block in self._blocks.values()):
            self.halted.wait(LINGER_S)
        self.halted.set()
        leftovers = [(block, SYSTEM) for block in self._blocks.values() if hasattr(block, "finished")]
        for block, port in leftovers + [(one, IN) for one in self.adapters if one.has_msg_port(IN)]:
            _empty(block, port)  # or they would end the next run
        failures, self._failures = self._failures, []
        for _, stopper in failures:
            stopper.join()
        if failures and not self.windowed:
            raise failures[0][0]


def _has_ended(block: Any) -> bool:
    """A block with a stream output works on after "done", until its queue is empty."""
    detail = block.detail()
    return bool(detail.done() if detail.ninputs() or detail.noutputs() else block.finished())


def _empty(block: Any, port: Any) -> None:
    while block.nmsgs(port):
        block.delete_head_nowait(port)


def is_zeromq(block: Any, role: str) -> bool:
    """Whether `block` is one of GNU Radio's ZeroMQ message blocks in this role, "source" or "sink"."""
    return type(block).__module__.startswith("gnuradio.zeromq") and block.name().endswith(f"_msg_{role}")
