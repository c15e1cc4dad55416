"""Streams of frames over ZeroMQ, compatible with GNU Radio's message blocks. See docs/links.md."""

import contextlib
import math
import secrets
import struct
import time
from collections.abc import Iterator
from typing import Any

import zmq

from prgsync.errors import InputError, LinkError
from prgsync.frame import Frame
from prgsync.wire import codec
from prgsync.wire.codec import End, Message, Refusal, Stamp
from prgsync.wire.links_endpoint import Endpoint, parse_endpoint
from prgsync.wire.links_order import Order
from prgsync.wire.links_socket import QUEUE, Interrupted, Link

__all__ = ["PATTERNS", "Endpoint", "Interrupted", "Link", "Receiver", "Sender", "parse_endpoint"]

# A DEALER speaks to a REP as a REQ does, but can ask again when the peer has been restarted.
PATTERNS = {"pushpull": (zmq.PUSH, zmq.PULL), "pubsub": (zmq.XPUB, zmq.SUB), "reqrep": (zmq.REP, zmq.DEALER)}
_REQUEST = struct.pack("=I", 1)  # any other count aborts GNU Radio's REP sink
_PARTING_S = 1.0
_STRAGGLER_S = 10.0  # a subscriber that has stopped reading holds up the end no longer than this
_DEEP_QUEUE, _DEEP_QUEUE_BYTES = 1000, 64 * 2**20


def _depth(size: int) -> int:
    """A queue for messages of `size` bytes that rides out bursts in bounded memory."""
    return max(QUEUE, min(_DEEP_QUEUE, _DEEP_QUEUE_BYTES // size))


class Sender(Link):
    """Sends one stream: `put` each frame, then `end`, then `close`. Binds by default.

    Args:
        endpoint: `[@|>]ADDRESS`.
        pattern: one of `PATTERNS`.
        awaited: hold the first frame until this many receivers are there.
        queue: messages held for each peer; by default 8, and on PUB/SUB as many as fit 64 MB.
        options: `timeout_s`, `key` and `allow`, as for `Link`.

    Attributes:
        sent: frames sent.
    """

    def __init__(
        self,
        endpoint: str,
        pattern: str = "pushpull",
        *,
        awaited: int = 0,
        queue: int | None = None,
        **options: Any,
    ) -> None:
        self._depth = queue or (None if pattern == "pubsub" else QUEUE)  # None: the first frame decides
        super().__init__(
            endpoint, PATTERNS[pattern][0], bind=True, queue=self._depth or _DEEP_QUEUE, **options
        )
        self.pattern, self.sent, self._stream = pattern, 0, secrets.randbits(63)
        self._awaited, self._departures_told = awaited, 0
        if pattern == "pubsub":
            self.socket.xpub_verbose = True

    def put(self, frame: Frame) -> None:
        """Send the stream's next frame."""
        self.put_message(self.pack(frame, Stamp(self._stream, self.sent)))

    def pack(self, content: Frame | Refusal, stamp: Stamp | None) -> bytearray:
        """Encode a message, in the memory of one that has gone out if possible."""
        spent = self._spent.pop() if self._spent else None
        return codec.pack(content, stamp, spent if isinstance(spent, bytearray) else None)

    def put_message(self, data: bytearray) -> None:
        """Send an encoded frame. The link owns `data` from now on."""
        self._depth = self._depth or _depth(len(data))
        self._offer(data, vital=True)
        self.sent += 1
        if self.departures > self._departures_told and self.pattern != "pubsub":
            self._departures_told = self.departures
            self.log.warn(f"a receiver left before frame {self.sent - 1}; any that it had not read are lost")

    def end(self, message: bytearray | None = None) -> None:
        """Send each peer the end frame, or `message` in its place, and wait until all is taken."""
        data = message or codec.pack(End(self.sent), Stamp(self._stream, self.sent))
        if self.pattern == "pubsub":
            return self._end_broadcast(data)
        self.watch()
        if self.peers > 1:
            self.flush()  # a full queue would miss its turn
        for _ in range(max(self.peers, 1)):
            self._offer(data, vital=False)
        self.flush()

    def close(self) -> None:
        """Close. A stream that did not `end` gets a moment to deliver its frames, unless interrupted."""
        try:
            with contextlib.suppress(LinkError):
                if not self.socket.closed:
                    self.flush(time.monotonic() + _PARTING_S)
        finally:
            super().close()

    def _end_broadcast(self, data: bytearray) -> None:
        timeout_s, self.timeout_s = self.timeout_s, _STRAGGLER_S
        try:
            self.flush()  # a full queue would drop the end frame
            self._offer(data, vital=False)
            self.flush()
        except Interrupted:
            raise
        except LinkError as error:
            self.post(data, vital=False)
            self.log.warn(f"not every subscriber got the end of the stream ({error})")
        finally:
            self.timeout_s = timeout_s

    def _offer(self, data: bytearray, vital: bool) -> None:
        if self._awaited > 0 and self.pattern != "pubsub":
            self.wait(lambda: self.peers >= self._awaited, f"{self._awaited} receivers")
            self._awaited = 0
        if self.pattern == "reqrep":
            self.wait(lambda: self.readable() or (not vital and self.deserted), "a request", zmq.POLLIN)
            if self.readable():
                self.receive()
                self.post(data, vital=vital)
        elif self.pattern == "pubsub":
            self.wait(self._subscribed, f"{self._awaited} subscribers", zmq.POLLIN)
            if not self.peers and vital:
                self.log.warn("nobody has subscribed, so frames are dropped")
            self.socket.sndhwm = self._depth or QUEUE  # each new connection begins with the value at binding
            self.post(data, vital=False)
        else:
            self.send(data, vital=vital)

    def _subscribed(self) -> bool:
        while self.readable():
            self._awaited -= self.socket.recv()[:1] == b"\x01"
        return self._awaited <= 0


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
        self._depth = _DEEP_QUEUE
        queue = queue or (_DEEP_QUEUE if self._deep else QUEUE)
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
            parts = self._take_parts()
            self._taken += 1
            if self._depth < _DEEP_QUEUE:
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
            self.socket.rcvhwm = self._depth = min(_DEEP_QUEUE, max(_depth(self._size), 2 * self._taken + 1))
            self._deep = False
        if unchecked and not self._unchecked_told:
            self._unchecked_told = True
            self.log.warn(
                "c32 samples without iq_check are read real part first, which is right unless they come "
                "from GNU Radio 3.9 to 3.10.4; the key iq_check = c32 vector [1+2j] proves it"
            )
