"""Two small blocks that learn by messages alone that a run is stopped, and that a block has ended."""

from collections.abc import Callable
from typing import Any

import pmt
from gnuradio import gr

from prgsync.bridges.gnuradio.messages import DONE, IN, OUT, SYSTEM

_ENDED = pmt.intern("prgsync ended")


class StopWatcher(gr.basic_block):
    """Calls `on_stop` when the top block is stopped or locked, which a busy handler would never notice.

    It is connected to itself, since the scheduler runs only connected blocks, and ends once `idle()` holds.
    """

    def __init__(self, top: Any, idle: Callable[[], bool], on_stop: Callable[[], None]) -> None:
        super().__init__("prgsync_stop_watcher", None, None)
        self._idle, self._on_stop = idle, on_stop
        self.message_port_register_in(IN)
        self.message_port_register_out(OUT)
        self.set_msg_handler(IN, self._look)
        top.msg_connect(self, "out", self, "in")

    def start(self) -> bool:
        """Called by the scheduler, which delivers no message before all blocks have started."""
        discard(self, SYSTEM)
        self.wake()
        return True

    def wake(self) -> None:
        """Make it ask `idle` again."""
        self._post(IN, pmt.PMT_T)

    def _look(self, _: Any) -> None:
        if self._idle():
            self._post(SYSTEM, DONE)

    def stop(self) -> bool:
        """Called by the scheduler when the block's thread ends."""
        if not self._idle():
            self._on_stop()
        return True


class EndWatcher(gr.basic_block):
    """Subscribes to `block` on a spare port, since a block that ends posts "done" to all its subscribers.

    It is in no flowgraph, so that message stays in its queue. Call `close` before dropping it.
    """

    def __init__(self, block: Any) -> None:
        super().__init__("prgsync_end_watcher", None, None)
        self._block, self._target = block, pmt.cons(self.alias_pmt(), SYSTEM)
        if not any(pmt.eq(port, _ENDED) for port in output_ports(block)):
            block.message_port_register_out(_ENDED)
        block.message_port_sub(_ENDED, self._target)

    @property
    def ended(self) -> bool:
        """Whether the block's thread has ended."""
        return bool(self.nmsgs(SYSTEM))

    def close(self) -> None:
        """Leave the block's subscribers."""
        self._block.message_port_unsub(_ENDED, self._target)


def output_ports(block: Any) -> list[Any]:
    """The names of a block's message outputs."""
    ports = block.message_ports_out()
    return [pmt.vector_ref(ports, n) for n in range(pmt.length(ports))]


def discard(block: Any, port: Any) -> None:
    """Empty the queue of one of a block's inputs."""
    while block.nmsgs(port):
        block.delete_head_nowait(port)
