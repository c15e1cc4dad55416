"""The sending end of a stream of frames."""

import contextlib
import secrets
import time
from typing import Any

import zmq

from prgsync.errors import LinkError
from prgsync.frame import Frame
from prgsync.wire import codec
from prgsync.wire.codec import Abort, End, Refusal, Stamp
from prgsync.wire.transport.link import DEEP_QUEUE, DIAL_S, PATTERNS, QUEUE, Interrupted, Link, queue_depth

_SETTLE_S = 0.2
PARTING_S = 3.0
"""How long a stream that is cut short may take to hand over its queue and say why it ends."""
_STRAGGLER_S = 10.0  # a subscriber that has stopped reading holds up the end no longer than this


class Sender(Link):
    """Sends one stream: `put` each frame, then `end` or `abort`, then `close`. Binds by default.

    Args:
        endpoint: `[@|>]ADDRESS`.
        pattern: one of `PATTERNS`.
        awaited: hold the first frame until this many receivers are there.
        queue: messages held for each peer; by default 8, and on PUB/SUB as many as fit 64 MB.
        options: `timeout_s`, `key` and `allow`, as for `Link`.

    Attributes:
        sent: frames sent.
        unsent: frames that it was given and could not send, once it is closed.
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
        self.unsent, self._holding, self._ending, self._parted = 0, 0, False, False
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
        self._holding, self._ending = 1, False
        self._offer(data, vital=True)
        self._holding, self.sent = 0, self.sent + 1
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
        self._ending = True
        self.flush()

    def abort(self, reason: str, waiting: int = 0) -> None:
        """Tell the peers, within `PARTING_S`, why the stream ends early. `waiting` more frames were due."""
        self.unsent += waiting
        data = codec.pack(
            Abort(self.sent, reason, self.unsent + self._holding), Stamp(self._stream, self.sent)
        )
        until, self._parted = time.monotonic() + PARTING_S, True
        self.part()
        with contextlib.suppress(LinkError):
            if not self._ending:  # or the end frame is on its way
                self._post_last(data, until)
            self.flush(until if self.peers else 0)

    def _post_last(self, data: bytearray, until: float) -> None:
        what = "a receiver to take the end of the stream"
        # After a fault the receiver may be starting yet. Ctrl-C waits only for one that is dialling.
        arrival = min(until, self.opened + DIAL_S) if self._interrupted else until
        self.wait(lambda: self.peers or self.departures, what, until=arrival)
        self._let_departed_go()
        if self.pattern == "pubsub" or self.peers > 1:
            self.flush(until - PARTING_S / 2)  # a full queue would miss it
        for _ in range(min(self.peers, 1) if self.pattern == "pubsub" else self.peers):
            if self.pattern != "reqrep":
                self.wait(
                    lambda: not self.peers or self.post(data, vital=False), what, zmq.POLLOUT, until=until
                )
            elif (
                self.wait(lambda: self.readable() or not self.peers, what, zmq.POLLIN, until=until)
                and self.peers
            ):
                self.read_parts()
                self.post(data, vital=False)

    def close(self) -> None:
        """Close, and say what was not sent. Queued frames get `PARTING_S` to go out, unless interrupted."""
        if self.socket.closed:
            return
        try:
            with contextlib.suppress(LinkError):
                if not self._parted:
                    self.flush(time.monotonic() + PARTING_S)
        finally:
            queued = self.queued
            self.sent, self.unsent = self.sent - queued, self.unsent + self._holding + queued
            if self.unsent:
                unsent = "1 frame was" if self.unsent == 1 else f"{self.unsent} frames were"
                self.log.report(f"stopped after sending {self.sent} frames; {unsent} not sent")
            super().close()

    def _end_broadcast(self, data: bytearray) -> None:
        timeout_s, self.timeout_s = self.timeout_s, _STRAGGLER_S
        try:
            self.flush()  # a full queue would drop the end frame
            self._offer(data, vital=False)
            self._ending = True
            self.flush()
        except Interrupted:
            raise
        except LinkError as error:
            self.post(data, vital=False)
            self._parted = True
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
