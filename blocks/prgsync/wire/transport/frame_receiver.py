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
from prgsync.wire.transport.link import DEEP_QUEUE, DIAL_S, PATTERNS, QUEUE, Interrupted, Link, queue_depth
from prgsync.wire.transport.order import Order
from prgsync.wire.transport.roster import Roster

_REQUEST = struct.pack("=I", 1)  # any other count aborts GNU Radio's REP sink


class Receiver(Link):
    """Receives frames until every sender has ended: iterate for them, then `close`. Connects by default.

    Messages that are no frames are counted, explained and skipped. At the end, iteration raises a
    `LinkError` if a stream was cut short or frames were lost. On PUB/SUB a loss is only a warning.

    Args:
        endpoint: `[@|>]ADDRESS`.
        pattern: one of `PATTERNS`.
        reorder_s: how long to wait for a frame that others have overtaken.
        by_seq: restore the order of an outside sender's frames too; see `Order`.
        senders: how many streams to wait for, at least.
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
        senders: int = 1,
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
        self.roster, self._senders, self._heard_at = Roster(), senders, self.opened
        self._taken = self._next_seq = self._size = 0
        self._asked: int | None = None  # the count of departures when the open request was sent
        self._unchecked_told = False

    def __iter__(self) -> Iterator[Frame]:
        order, fault = self.order, None
        try:
            while True:
                due = order.deadline()
                if order.count is None or due < math.inf:
                    message = self.take(due)
                elif not (message := self.take_straggler()):
                    break
                if message:
                    order.add(message, self._size, self._heard_at)
                else:
                    order.expire(time.monotonic())
                yield from self._ready()
        except Interrupted:
            return
        except LinkError as error:
            fault = error
        order.close()
        yield from self._ready()
        if self.roster.aborts:
            raise LinkError(f"{self.address}: {self.tally()}; {self.roster.aborts[0]}")
        if fault and (order.count is None or self._owed):
            raise LinkError(f"{fault}; {self.tally()}, and no end frame") from None
        if order.lost and self.pattern != "pubsub":
            raise LinkError(
                f"{self.address}: the stream of {order.count} frames is incomplete: {self.tally()}"
            )

    def take_straggler(self) -> Message | None:
        """After an end frame: the next message of another sender, or None if no more are to be expected.

        A sender that surely runs is waited for like the first. One that merely may gets `reorder_s`.
        """
        while True:
            if not (self._owed or self._dialling or self._maybe_more()):
                return None
            if self.readable():
                if message := self._read():
                    return message
            elif self._dialling:
                self._pause(self.opened + DIAL_S)
            elif self.roster.ended < self._senders:
                return self.take()
            elif self.deserted:
                if self.readable():
                    continue
                if self._owed:
                    raise LinkError(f"{self.address}: one of several senders left")
                return None
            elif self._owed:
                self._pause(math.inf)
            elif not self._pause(
                self._heard_at + min(self.order.reorder_s, (self.timeout_s or math.inf) / 2)
            ):
                self.log.report(
                    "ended while a peer that may be another sender was silent; `senders` waits for it"
                )
                return None

    def _pause(self, until: float) -> bool:
        """Wait for a message or for the last peer to leave. Returns False at `until`."""
        stays = not self.deserted
        return self.wait(
            lambda: self._arrived() or (stays and self.deserted), "another sender", zmq.POLLIN, until=until
        )

    @property
    def _owed(self) -> bool:
        """Whether the end of another stream is surely due."""
        return self.roster.ended < self._senders or self.roster.rivals > 0

    @property
    def _dialling(self) -> bool:
        """Whether a sender that was started before us may still be about to connect."""
        return self.endpoint.bind and not self.inproc and time.monotonic() < self.opened + DIAL_S

    def _maybe_more(self) -> bool:
        self.watch()
        if self.roster.relayed or self.order.by_seq:
            return self.roster.unended
        if not self.endpoint.bind:  # one peer at a time, so a stream that is not ended was killed
            return False
        unheard = self.peers + self.departures > self.roster.senders
        return unheard or self.roster.unended

    def _ready(self) -> Iterator[Frame]:
        while self.order.ready:
            self.received += 1
            yield self.order.ready.popleft()

    def take(self, until: float = math.inf) -> Message | None:
        """The next valid message in the order of arrival, or None at the `time.monotonic` value `until`."""
        while self.wait(self._arrived, "a frame", zmq.POLLIN, until=until):
            if message := self._read():
                return message
        return None

    def _read(self) -> Message | None:
        """The message that has arrived, unless it must be skipped."""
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
            return None
        self._size, self._heard_at = len(parts[0]), time.monotonic()
        self.roster.add(message)
        if isinstance(message.content, Frame):
            self._note_frame(message.content.seq, message.unchecked)
        return message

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
        self.roster = Roster()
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
