"""Blocks that carry frames to and from other programs over ZeroMQ."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from prgsync.frame import Frame
from prgsync.runtime.block import BlockBase, Sink, Source
from prgsync.runtime.params import REQUIRED, param
from prgsync.wire.transport import PATTERNS, TIMEOUT_S, Link, Receiver, Sender

_L = TypeVar("_L", bound=Link)
_PATTERN = "Socket pattern, the same at both ends"
_TIMEOUT = "Longest wait for the peer; none waits for ever"
_KEY = "Our .key_secret file, to encrypt the link"
_ALLOW = "The peer's .key file, or a folder of them"
_ARRAYS = ("samples", "truth", "sent", "received", "time_corr", "freq_corr")


class _LinkEnd(Generic[_L], BlockBase):
    """The life cycle of a block that holds one link."""

    def reset(self) -> None:
        self._link: _L | None = None
        self._interrupted = False
        self.address = ""

    def _adopt(self, link: _L) -> None:
        self._link, self.address = link, link.address
        if self._interrupted:
            link.interrupt()

    def interrupt(self) -> None:
        self._interrupted = True
        if link := self._link:
            link.interrupt()

    def stop(self) -> None:
        link, self._link = self._link, None
        if link:
            link.close()


class ZmqSource(_LinkEnd[Receiver], Source):
    """Receive frames from another program, in order. Connects, unless the endpoint begins with @.

    Ends when every sender has, or after `frames`. Messages that are no frames are explained and skipped.
    A stream that was cut short ends in an error, and so does one that lost frames, except on PUB/SUB.

    Attributes:
        address: the address in use once started, with a wildcard port filled in.
        received: frames delivered.
        lost: frames that never came.
        refused: frames that a server on the way would not answer.
        skipped: messages that were no frames.
    """

    endpoint: str = param(REQUIRED, "ZeroMQ address, or a port on loopback")
    pattern: str = param("pushpull", _PATTERN, choices=tuple(PATTERNS))
    frames: int | None = param(None, "Stop after this many frames, for senders with no end frame", low=0)
    timeout_s: float | None = param(TIMEOUT_S, _TIMEOUT, unit="s", low=0)
    reorder_s: float = param(10.0, "Longest wait for a frame that others have overtaken", unit="s", low=0)
    by_seq: bool = param(False, "Restore the order of an outside sender's frames by seq, from 0")
    key: str | None = param(None, _KEY)
    allow: str | None = param(None, _ALLOW)
    senders: int = param(1, "Wait for the streams of this many senders, even of those that come late", low=1)

    def reset(self) -> None:
        super().reset()
        self.received = self.lost = self.refused = self.skipped = 0

    def start(self) -> None:
        names = "timeout_s", "reorder_s", "by_seq", "senders", "key", "allow"
        options = {name: getattr(self, name) for name in names}
        self._adopt(Receiver(self.endpoint, self.pattern, **options))

    def work(self) -> Iterator[Frame]:
        assert self._link, "start() comes before work()"
        link = self._link
        try:
            for frame in itertools.islice(link, self.frames):
                self._count(link)
                yield frame
        finally:
            self._count(link)

    def _count(self, link: Receiver) -> None:
        self.received, self.skipped = link.received, link.skipped
        self.lost, self.refused = link.order.lost, link.order.refused


class ZmqSink(_LinkEnd[Sender], Sink):
    """Send frames to another program. Binds, unless the endpoint begins with >.

    Waits for a slow or late receiver, except on PUB/SUB. When the input ends it sends the end frame,
    and stays until everything has been taken. If the run is cut short, the end frame says why.

    Attributes:
        address: the address in use once started, with a wildcard port filled in.
        sent: frames sent.
        unsent: frames that had reached it, or its queue, when the run was cut short.
    """

    endpoint: str = param(REQUIRED, "ZeroMQ address, or a port on loopback")
    pattern: str = param("pushpull", _PATTERN, choices=tuple(PATTERNS))
    peers: int = param(0, "Hold the first frame until this many receivers are there", low=0)
    timeout_s: float | None = param(TIMEOUT_S, _TIMEOUT, unit="s", low=0)
    double: bool = param(False, "Send arrays in double precision, for GNU Radio before 3.10.5")
    key: str | None = param(None, _KEY)
    allow: str | None = param(None, _ALLOW)

    def reset(self) -> None:
        super().reset()
        self.sent = self.unsent = 0

    def start(self) -> None:
        options = {name: getattr(self, name) for name in ("timeout_s", "key", "allow")}
        self._adopt(Sender(self.endpoint, self.pattern, awaited=self.peers, **options))

    def work(self, frame: Frame) -> None:
        assert self._link, "start() comes before work()"
        if self.double:
            arrays = {name: getattr(frame, name) for name in _ARRAYS if getattr(frame, name) is not None}
            frame = frame.replace(**{k: v.astype(np.result_type(v, np.float64)) for k, v in arrays.items()})
        self._link.put(frame)
        self.sent += 1

    def flush(self) -> Iterable[Frame]:
        assert self._link, "start() comes before flush()"
        self._link.end()
        return ()

    def cut_short(self, reason: str, waiting: int) -> None:
        if self._link:
            self._link.abort(reason, waiting)

    def stop(self) -> None:
        link = self._link
        super().stop()
        if link:
            self.sent, self.unsent = link.sent, link.unsent
