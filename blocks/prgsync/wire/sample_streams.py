"""Streams of raw complex64 items over ZeroMQ, as srsRAN, OAI and GNU Radio's stream blocks exchange them.

Such a stream has no end marker, and without tags no position either. So it is one connection: it ends
when the peer closes, and a second peer is an error, since nobody knows what was lost in between.
"""

import struct
import threading
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import zmq
from numpy.typing import NDArray

from prgsync.errors import InputError, LinkError
from prgsync.wire.limits import MAX_MESSAGE_BYTES
from prgsync.wire.tags import Tag, has_header, read_header, write_header
from prgsync.wire.transport import PATTERNS, Interrupted, Link

MAX_CHUNK = 2**18
"""Items in a message or a frame that we make. OAI cuts off a message after 300,000."""

LEAD = 2**17
"""Samples by which we run ahead of a peer: over 1 ms at 122.88 MHz, and within its buffer."""

_PDU = b"\x07\x09\x07\x02"  # How a frame begins: a pair, a dict cell, its pair, a symbol.
_RETRY_S = 0.02
_PACE_S = 0.002  # between looks at the peer's clock
_QUIET_S = 0.2  # a peer that sends nothing for this long has used up its samples
_AHEAD = 2**20  # a peer transmits up to 8 ms ahead of what it has received, here at 122.88 MHz


class Chunk(NamedTuple):
    """Consecutive `samples` (item, value) from `position` on, with their tags."""

    position: int
    samples: NDArray[np.complex64]
    tags: Sequence[Tag] = ()

    @property
    def end(self) -> int:
        """The position after the last item."""
        return self.position + len(self.samples)

    def between(self, start: int, stop: int) -> "Chunk":
        """The part from position `start`, which must not lie before this chunk, up to `stop`."""
        tags = [tag for tag in self.tags if start <= tag.position < stop]
        return Chunk(start, self.samples[start - self.position : stop - self.position], tags)


class StreamReader(Link):
    """Receives items of `vlen` values from one sender. Connects by default.

    Attributes:
        skipped: messages that held no items.
    """

    def __init__(self, endpoint: str, pattern: str, tags: bool, vlen: int, timeout_s: float | None) -> None:
        super().__init__(endpoint, PATTERNS[pattern][1], bind=False, timeout_s=timeout_s)
        self.skipped, self._tags, self._vlen = 0, tags, vlen
        self._asks = self._must_ask = pattern == "reqrep"
        self._position: int | None = None
        self._key: bytes | None = None
        self._ask()

    def _ask(self) -> None:
        if self._must_ask:
            self._must_ask = not self.post(b"", b"\xff", vital=False)

    def _arrived(self) -> bool:
        self._ask()
        if self.peers + self.departures > 1:
            raise LinkError(
                f"{self.address}: the sender was restarted or a second one came, so samples are lost"
            )
        return self.readable() or (self.deserted and not self.redial_due)

    def redial(self) -> None:
        if self.departures:
            raise LinkError(
                f"{self.address}: cut off the sender for a message over {MAX_MESSAGE_BYTES} bytes"
            )
        super().redial()

    def read(self) -> Chunk | None:
        """The next items, or None when the sender has closed."""
        while self.wait(self._arrived, f"sample {self._position or 0}", zmq.POLLIN) and self.readable():
            parts = self.receive()
            self._arrived()
            self._must_ask = self._asks
            self._ask()
            try:
                chunk = self._parse(parts)
            except InputError as error:
                # Only the position in the next header can tell whether skipping loses samples.
                if parts[-1] and (not self._tags or self._position is None):
                    raise LinkError(f"{self.address}: cannot read a message: {error}") from None
                self.skipped += 1
                self.log.warn(f"skipped a message: {error}")
                continue
            if chunk.position < (self._position or 0):
                raise LinkError(
                    f"{self.address}: the stream went back from {self._position} to {chunk.position}"
                )
            self._position = chunk.end
            return chunk
        return None

    def _parse(self, parts: list[memoryview]) -> Chunk:
        data, key, size = parts[-1], b"".join(part[:256] for part in parts[:-1]), 8 * self._vlen
        if not data:
            raise InputError("it is empty")
        if len(parts) > 2 or self._key not in (None, key):
            raise InputError("its parts or its key differ from a single stream's")
        if data[: len(_PDU)] == _PDU:
            raise InputError("it is a frame from a message block, which ZmqSource reads")
        if has_header(data) and not self._tags:
            raise InputError("it has a tag header, so the sender passes tags: set tags=True")
        try:
            position, tags, at = read_header(data) if self._tags else (self._position or 0, [], 0)
        except InputError as error:
            raise InputError(
                f"{error}" + ("" if has_header(data) else "; does the sender pass tags?")
            ) from None
        if (len(data) - at) % size:
            raise InputError(
                f"its {len(data) - at} bytes are no whole items of {self._vlen} complex64 values"
            )
        samples = np.require(np.frombuffer(data[at:], np.complex64), requirements="A").reshape(-1, self._vlen)
        chunk = Chunk(position, samples, tags)
        if chunk.end >= 2**64 or any(not position <= tag.position < chunk.end for tag in tags):
            raise InputError("its positions do not fit its items")
        self._key = key
        return chunk


def aligned(readers: Sequence[StreamReader]) -> Iterator[list[Chunk]]:
    """The same stretch of every reader's stream, again and again, until one sender has closed.

    Only a reader that has run out is read, so no antenna gets more than one message ahead.
    """
    held = [Chunk(0, np.empty((0, 1), np.complex64))] * len(readers)
    start = 0
    while True:
        behind = next((n for n, chunk in enumerate(held) if chunk.end <= start), None)
        if behind is None:
            stop = min(start + MAX_CHUNK, *(chunk.end for chunk in held))
            yield [chunk.between(start, stop) for chunk in held]
            start = stop
        elif chunk := readers[behind].read():
            held[behind], start = chunk, max(start, chunk.position)
        else:
            return


class StreamWriter(Link):
    """Sends items, and loses none: on PUB/SUB too it waits for a subscriber, and for the slowest one.

    Binds by default.

    Attributes:
        sent: items sent.
        fixed_point: whether the receiver asks as OAI, srsRAN Project and OCUDU do, with one zero byte.
    """

    def __init__(self, endpoint: str, pattern: str, tags: bool, timeout_s: float | None) -> None:
        super().__init__(endpoint, PATTERNS[pattern][0], bind=True, timeout_s=timeout_s)
        self.sent, self._pattern, self._tags, self._subscribed = 0, pattern, tags, False
        self.fixed_point = False
        if pattern == "pubsub":
            self.socket.set(zmq.XPUB_NODROP, 1)

    def write(self, chunk: Chunk) -> Chunk:
        """Send one message from the start of `chunk`, as long as the receiver allows, and return the rest."""
        count = max(1, MAX_CHUNK // chunk.samples.shape[1])
        what = f"a receiver to take sample {self.sent}"
        if self._pattern == "reqrep":
            self.wait(lambda: self._attended() and self.readable(), what, zmq.POLLIN)
            request = self.receive()[-1]
            self.fixed_point = request == b"\0"
            if len(request) == 4:  # GNU Radio's limit; srsRAN and OAI send one byte of no meaning.
                count = min(count, struct.unpack("=I", request)[0] or count)
        part = chunk.between(chunk.position, min(chunk.end, chunk.position + count))
        data = (write_header(part.position, part.tags) if self._tags else b"") + part.samples.tobytes()
        if self._pattern == "pubsub":
            self.wait(self._has_subscriber, "a subscriber", zmq.POLLIN)
            # A publisher always polls as writable, so a full queue can only be tried again.
            self.wait(lambda: self.post(data, vital=False), what, tick_s=_RETRY_S)
        else:
            self.wait(lambda: self._attended() and self.post(data, vital=False), what, zmq.POLLOUT)
        self.sent += len(part.samples)
        return chunk.between(part.end, chunk.end)

    def _attended(self) -> bool:
        if self.departures and self.sent:
            raise LinkError(f"{self.address}: the receiver left; it had been sent {self.sent} samples")
        if self.peers > 1:
            raise LinkError(
                f"{self.address}: a second receiver came; each would get only some of the samples"
            )
        return self.peers == 1

    def _has_subscriber(self) -> bool:
        while self.readable():
            event = self.socket.recv()
            self._subscribed |= event == b"\x01"
            if event.startswith(b"\x01") and len(event) > 1:
                self.log.warn("a subscriber asks for a key and gets nothing; leave its key empty")
        if self._subscribed and self.deserted:
            self.log.warn(f"every subscriber has left, so samples from {self.sent} on are dropped")
        return self._subscribed


class PeerClock:
    """Reads and discards what a radio transmits, which tells how far it has come.

    srsRAN, OCUDU and OAI pad their transmit stream up to the end of each block before they read that
    block. So the stream stands still when they do, and never falls behind what they wait for.
    """

    def __init__(self, readers: Sequence[StreamReader]) -> None:
        self._readers, self._heard = readers, [0] * len(readers)
        self._fault: LinkError | None = None
        self._threads = [
            threading.Thread(target=self._listen, args=(n,), daemon=True) for n in range(len(readers))
        ]
        for thread in self._threads:
            thread.start()

    def _listen(self, number: int) -> None:
        reader = self._readers[number]
        try:
            while chunk := reader.read():
                self._heard[number] = chunk.end
        except Interrupted:
            pass
        except LinkError as error:
            self._fault = error

    def _reached(self, position: int, writer: StreamWriter) -> bool:
        if self._fault:
            raise self._fault
        return min(self._heard) >= position or bool(writer.departures)

    def wait(self, position: int, writer: StreamWriter) -> None:
        """Wait, under the timeout of `writer`, until the peer has transmitted `position` samples or left."""
        while not self._reached(position, writer):
            heard, number = min((count, number) for number, count in enumerate(self._heard))
            what = f"the receiver to transmit sample {heard} on {self._readers[number].address}"
            writer.wait(partial(self._reached, heard + 1, writer), what, tick_s=_PACE_S)

    def finish(self, writer: StreamWriter) -> None:
        """Keep reading until the peer has worked through all that `writer` sent."""
        self.wait(writer.sent, writer)
        while not self._reached(writer.sent + _AHEAD, writer):
            moved = partial(self._reached, min(self._heard) + 1, writer)
            if not writer.wait(moved, "the receiver", until=time.monotonic() + _QUIET_S, tick_s=_PACE_S):
                return

    def close(self) -> None:
        """End the threads, before their sockets are closed."""
        for reader, thread in zip(self._readers, self._threads, strict=True):
            reader.interrupt()
            thread.join()


def write_all(writers: Sequence[StreamWriter], chunks: Sequence[Chunk]) -> None:
    """Send each writer its chunk, always serving the one furthest behind, which the receiver must want."""
    left = list(chunks)
    while len(left[n := min(range(len(left)), key=lambda n: left[n].position)].samples):
        left[n] = writers[n].write(left[n])
