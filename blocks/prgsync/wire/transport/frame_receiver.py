"""The receiving end of a stream of frames."""

import math
import struct
import time
from collections.abc import Iterator
from typing import Any

import zmq

from prgsync.errors import InputError, LinkError
from prgsync.frame import Frame
from prgsync.wire import codec
from prgsync.wire.codec import Message
from prgsync.wire.transport.endpoint import parse_endpoint
from prgsync.wire.transport.link import DEEP_QUEUE, PATTERNS, QUEUE, Interrupted, Link, queue_depth
from prgsync.wire.transport.order import Order

_REQUEST = struct.pack("=I", 1)  # any other count aborts GNU Radio's REP sink


class Receiver(Link):
    """Receives one stream: iterate for its frames, then `close`. Connects by default.

    Messages that are no frames are counted, explained and skipped. Iteration stops at the stream's end,
    and raises a `LinkError` there if frames were lost, except on PUB/SUB, where that is a warning.

    Args:
        endpoint: `[@|>]ADDRESS`.
        pattern: one of `PATTERNS`.
        reorder_s: how long to wait for a frame that others have overtaken.
        by_seq: restore the order of an outside sender's frames too; see `Order`.
        queue: messages held for each peer; by default 8, and on ipc as many as fit 64 MB.
        options: `timeout_s`, `key` and `allow`, as for `Link`.

    Attributes:
        received: frames delivered.
        skipped: messages that were no frames.
        order: holds the counts `lost` and `refused`.
    """

    def __init__(
        self,
        endpoint: str,
        pattern: str = "pushpull",
        *,
        reorder_s: float = 10.0,
        by_seq: bool = False,
        queue: int | None = None,
        **options: Any,
    ) -> None:
        # On ipc, ZeroMQ discards what does not fit our queue when an outside sender closes.
        self._deep = not queue and parse_endpoint(endpoint, False).address.startswith("ipc://")
        self._depth = DEEP_QUEUE
        queue = queue or (DEEP_QUEUE if self._deep else QUEUE)
        super().__init__(endpoint, PATTERNS[pattern][1], bind=False, queue=queue, **options)
        self.pattern, self.received, self.skipped = pattern, 0, 0
        self.order = Order(self.log.warn, 0.0 if pattern == "pubsub" else reorder_s, by_seq)
        self._taken = self._next_seq = self._size = 0
        self._asked: int | None = None  # the count of departures when the open request was sent
        self._unchecked_told = False

    def __iter__(self) -> Iterator[Frame]:
        order = self.order
        while order.count is None:
            try:
                message = self.take(order.deadline())
            except Interrupted:
                return
            except LinkError as error:
                order.expire(math.inf)
                yield from self._ready()
                if order.count is not None:
                    break
                raise LinkError(f"{error}; {self.tally()}, and no end frame") from None
            if message:
                order.add(message, self._size, time.monotonic())
            else:
                order.expire(time.monotonic())
            yield from self._ready()
        if order.lost and self.pattern != "pubsub":
            raise LinkError(
                f"{self.address}: the stream of {order.count} frames is incomplete: {self.tally()}"
            )

    def _ready(self) -> Iterator[Frame]:
        while self.order.ready:
            self.received += 1
            yield self.order.ready.popleft()

    def take(self, until: float = math.inf) -> Message | None:
        """The next valid message in the order of arrival, or None at the `time.monotonic` value `until`."""
        while self.wait(self._arrived, "a frame", zmq.POLLIN, until=until):
            parts = self.read_parts()
            self._taken += 1
            if self._depth < DEEP_QUEUE:
                self.socket.rcvhwm = self._depth  # each new connection begins with the value at binding
            if self.pattern == "reqrep":
                parts, self._asked = parts[1:], None
            try:
                if len(parts) != 1:
                    raise InputError(
                        f"it has {len(parts)} parts, as from a stream block with a key; a frame has one"
                    )
                message = codec.unpack(parts[0], self._next_seq, consume=not self.inproc)
            except InputError as error:
                self.skip(str(error))
                continue
            self._size = len(parts[0])
            if isinstance(message.content, Frame):
                self._note_frame(message.content.seq, message.unchecked)
            return message
        return None

    def skip(self, reason: str) -> None:
        """Count a message as skipped, and say why."""
        self.skipped += 1
        self.log.warn(f"skipped a message ({self.skipped} so far): {reason}")

    def tally(self) -> str:
        """The counts so far, in words."""
        counts = {"lost": self.order.lost, "refused by a server": self.order.refused}
        counts["messages skipped"] = self.skipped
        return ", ".join(
            [f"{self.received} frames received", *(f"{n} {what}" for what, n in counts.items() if n)]
        )

    def renew(self) -> None:
        """Report what went wrong in this stream, if anything, and count the next one from zero."""
        self._report()
        self.order = Order(self.log.warn, self.order.reorder_s, self.order.by_seq)
        self.received = self.skipped = self._next_seq = 0

    def close(self) -> None:
        if not self.socket.closed:
            self._report()
        super().close()

    def _report(self) -> None:
        if self.skipped or self.order.lost or self.order.refused:
            self.log.report(self.tally())

    def _arrived(self) -> bool:
        if self.readable():
            return True
        if self.pattern == "reqrep" and self._asked != self.departures and self.writable():
            self.post(b"", _REQUEST, vital=False)
            self._asked = self.departures
        return False

    def _note_frame(self, seq: int, unchecked: bool) -> None:
        self._next_seq = (seq + 1) % 2**64
        if self._deep:
            # ZeroMQ would deadlock if the queue shrank below twice the messages that it has passed.
            self.socket.rcvhwm = self._depth = min(
                DEEP_QUEUE, max(queue_depth(self._size), 2 * self._taken + 1)
            )
            self._deep = False
        if unchecked and not self._unchecked_told:
            self._unchecked_told = True
            self.log.warn(
                "c32 samples without iq_check are read real part first, which is right unless they come "
                "from GNU Radio 3.9 to 3.10.4; the key iq_check = c32 vector [1+2j] proves it"
            )
