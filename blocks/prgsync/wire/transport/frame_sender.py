"""The sending end of a stream of frames."""

import contextlib
import secrets
import time
from typing import Any

import zmq

from prgsync.errors import LinkError
from prgsync.frame import Frame
from prgsync.wire import codec
from prgsync.wire.codec import End, Refusal, Stamp
from prgsync.wire.transport.link import DEEP_QUEUE, PATTERNS, QUEUE, Interrupted, Link, queue_depth

_SETTLE_S = 0.2
_PARTING_S = 1.0
_STRAGGLER_S = 10.0  # a subscriber that has stopped reading holds up the end no longer than this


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
            endpoint, PATTERNS[pattern][0], bind=True, queue=self._depth or DEEP_QUEUE, **options
        )
        self.pattern, self.sent, self._stream = pattern, 0, secrets.randbits(63)
        self._awaited, self._departures_told, self._departures_settled = awaited, 0, 0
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
        self._depth = self._depth or queue_depth(len(data))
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
            self._let_departed_go()
            self.send(data, vital=vital)

    def _let_departed_go(self) -> None:
        """ZeroMQ reports a departure just before it stops dealing messages to that peer's queue."""
        if self.departures > self._departures_settled:
            self._departures_settled = self.departures
            time.sleep(_SETTLE_S)

    def _subscribed(self) -> bool:
        while self.readable():
            self._awaited -= self.socket.recv()[:1] == b"\x01"
        return self._awaited <= 0
