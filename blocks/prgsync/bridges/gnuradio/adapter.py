"""The one adapter that makes any prgsync block a GNU Radio message block."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pmt
from gnuradio import gr

from prgsync.bridges.gnuradio.graph import Edge, Graph, is_zeromq
from prgsync.bridges.gnuradio.inbox import Inbox
from prgsync.bridges.gnuradio.messages import DONE, FIGURES, IN, OUT, SYSTEM, to_pmt
from prgsync.errors import BlockError, InputError
from prgsync.frame import Frame
from prgsync.runtime.block import Block, BlockBase, Sink, Source
from prgsync.runtime.stage import Stage, describe
from prgsync.storage.formats.outputs import check_output
from prgsync.wire.codec import Abort, End, pack

_BEGIN, _FEEDER_DONE = pmt.intern("prgsync begin"), pmt.intern("prgsync feeder done")

log = logging.getLogger("prgsync")


class Adapter(gr.basic_block):
    """Run `block` in the top block `top`, with frames as PDUs on the message ports "in" and "out".

    A probe also has the port "figures", with a dict of its figures for each frame. With `print_summary`
    it prints those of the whole run at the end. If a block fails, the run stops and `top.wait` raises a
    `BlockError`. Make the adapters before the first `top.msg_connect`.

    Attributes:
        block: the prgsync block, which holds the results.
        inbox: counts the messages that were `skipped` and the frames that were `dropped`.
        ended: whether the block has handled its whole stream.
    """

    def __init__(self, top: Any, block: BlockBase, *, print_summary: bool = False) -> None:
        if not isinstance(block, Block | Source):
            raise InputError(f"Adapter takes a prgsync block, such as Synchronizer(), not {block!r}")
        graph = Graph.of(top)
        super().__init__(block.name, None, None)
        self.block, self.inbox, self.ended = block, Inbox(block.name), False
        self._graph, self._stage, self._print_summary = graph, Stage(block, block, block.name), print_summary
        self._producer: threading.Thread | None = None
        self._sent = 0
        if "workers" in block.params and vars(block)["workers"] != 1:
            log.warning("%s: workers has no effect in GNU Radio, which gives a block one thread", block.name)
        self.set_msg_handler(SYSTEM, self._on_system)
        if isinstance(block, Block):
            self.message_port_register_in(IN)
            self.set_msg_handler(IN, self._on_message)
        if not isinstance(block, Sink):
            self.message_port_register_out(OUT)
        if hasattr(block, "summary"):
            self.message_port_register_out(FIGURES)
        graph.add(self)

    def set(self, name: str, value: Any) -> None:
        """Change a live parameter, from any thread. In a Qt window a bad value is logged, not raised."""
        live = [key for key, declared in self.block.params.items() if declared.live]
        try:
            if name not in live:
                can = ", ".join(live) or "no parameter"
                raise InputError(f"{self.block.name}: {name!r} cannot change while running; {can} can")
            setattr(self.block, name, value)
        except InputError as error:
            if not self._graph.windowed:
                raise
            log.error("%s", error)

    def start(self) -> bool:
        """Called by the scheduler. An exception here would hang it, so the block starts on a message."""
        graph = self._graph
        self._downstream: list[Edge] = graph.enter(self)
        feeders, origins = graph.feeders(self), graph.origins(self)
        remote = any(is_zeromq(block, "source") for block in origins)
        self.inbox = Inbox(self.block.name, len(feeders) or 1, bool(feeders) and not origins, remote)
        self.ended = self._begun = self._enough = False
        self._sent = 0
        self._post(SYSTEM, _BEGIN)
        return True

    def stop(self) -> bool:
        """Called by the scheduler when the block's thread ends."""
        if not self.ended:
            self._graph.halt()
        if self._producer:
            self._producer.join()
        self.inbox.report()
        with self._guarded(always=True):
            self._stage.stop(self._graph.reason)
            if self._print_summary and self._begun and (summary := getattr(self.block, "summary", None)):
                figures = "".join(f" {key}={value:.5g}" for key, value in summary().items())
                sys.stdout.write(f"{self.block.name}: frames={self.inbox.handled}{figures}\n")
        self._graph.leave(self)
        return True

    def interrupt(self) -> None:
        """Wake the block if it waits."""
        self._stage.interrupt()

    def announce(self, reason: str) -> bool:
        """Tell the stock ZeroMQ sinks after it why the run ends early. Returns whether there were any."""
        if self.ended or isinstance(self.block, Sink):
            return False
        edges = [edge for edge in self._graph.subscribers(self, OUT) if self._leads_out(edge)]
        for block, port in edges:
            block._post(port, pmt.deserialize_str(pack(Abort(self._sent, reason))))
        return bool(edges)

    def _leads_out(self, edge: Edge) -> bool:
        return any(is_zeromq(block, "sink") for block, _ in self._graph.reach([edge]))

    @contextmanager
    def _guarded(self, always: bool = False) -> Iterator[None]:
        """Stop the run on a fault, unless stopping caused it. GNU Radio would end this thread alone."""
        try:
            yield
        except Exception as fault:
            error = fault
            if not isinstance(error, BlockError):
                error = BlockError(f"{self.block.name}: {describe(fault)}")
                error.__cause__ = fault
            if always or not self._graph.halted.is_set():
                self._graph.fail(error)

    def _begin(self) -> None:
        """Start the block, once. The scheduler may deliver a frame before the message that asks for this."""
        if self._begun:
            return
        self._begun = True
        blocks = [adapter.block for adapter in self._graph.adapters]
        taken = [path for block in blocks for path in getattr(block, "reads", ())]
        taken += [
            path for block in blocks if block is not self.block for path in getattr(block, "writes", ())
        ]
        for path in getattr(self.block, "writes", ()):
            check_output(path, overwrite=True, inputs=taken)
        self.block.reset()
        self._stage.start()

    def _on_system(self, message: Any) -> None:
        if pmt.eq(message, _BEGIN):
            if isinstance(self.block, Source):
                self._producer = threading.Thread(target=self._produce, name=self.block.name, daemon=True)
                self._producer.start()
            else:
                with self._guarded():
                    self._begin()
        elif self.ended or not pmt.equal(message, DONE):
            self.gateway.system_handler(message)
        elif isinstance(self.block, Source):
            self._enough = True
            self.interrupt()
        else:
            self._post(IN, _FEEDER_DONE)  # behind that feeder's last frames

    def _produce(self) -> None:
        with self._guarded():
            self._begin()
            if not self._graph.halted.is_set() and not self._enough:
                self._publish(self._stage.call("work"))
            self._end()
        with self._guarded(always=True):
            self._stage.stop()

    def _on_message(self, message: Any) -> None:
        if self.ended or self._graph.halted.is_set():
            return
        with self._guarded():
            self._begin()
            if pmt.eq(message, _FEEDER_DONE):
                self.inbox.dones += 1
            elif frame := self.inbox.read(message, self.nmsgs(IN)):
                self._publish(self._stage.call("work", frame))
                if (figures := self._stage.figures()) and self._graph.wait_for_queues(self._downstream):
                    self.message_port_pub(FIGURES, pmt.to_pmt({k: float(v) for k, v in figures.items()}))
            if self.inbox.ended:
                self._publish(self._stage.call("flush"))
                self._end()

    def _publish(self, frames: Iterator[Frame]) -> None:
        connected = not pmt.is_null(self.message_subscribers(OUT))
        for frame in frames:
            if not self._graph.wait_for_queues(self._downstream):
                break
            if connected:
                self.message_port_pub(OUT, to_pmt(frame))
            self._sent += 1
            if self._enough:
                break

    def _end(self) -> None:
        """Send the end frame to those who understand it: adapters, and peers beyond a ZeroMQ sink."""
        graph = self._graph
        if graph.halted.is_set():
            return
        for block, port in graph.subscribers(self, OUT):
            if block in graph.adapters or self._leads_out((block, port)):
                block._post(port, to_pmt(End(self._sent)))
        self.ended = True
        graph.release(self)
        self._post(SYSTEM, DONE)
