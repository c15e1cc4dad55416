"""Read and count what arrives at an adapter's input."""

from typing import Any

from prgsync.bridges.gnuradio.messages import serialize
from prgsync.errors import InputError, LinkError
from prgsync.frame import Frame
from prgsync.wire.codec import Abort, End, Refusal, unpack
from prgsync.wire.transport.link_log import LinkLog

BACKLOG_BYTES = 512 * 2**20
"""What may queue behind a feeder that cannot be slowed down. Beyond it the oldest frames are dropped."""
_PMT_OVERHEAD_BYTES = 2048


class Inbox:
    """One run's input, from `feeders` connections.

    Args:
        name: the block's name in warnings.
        feeders: how many connections must end before the input has ended.
        paced: whether all feeders wait for a full queue, so that nothing need be dropped.
        remote: whether messages may come from another process, whose GNU Radio may be older.

    Attributes:
        skipped: messages that were no frames.
        dropped: frames dropped because the backlog passed `BACKLOG_BYTES`.
        dones: how many feeders the scheduler has reported done.
    """

    def __init__(self, name: str, feeders: int = 1, paced: bool = False, remote: bool = False) -> None:
        self.skipped = self.dropped = self.dones = 0
        self._ends = self._announced = self._received = 0
        self._log, self._feeders, self._paced, self._doubt = LinkLog(name), feeders, paced, remote

    @property
    def handled(self) -> int:
        """How many frames went to the block."""
        return self._received - self.dropped

    @property
    def ended(self) -> bool:
        """Whether every feeder has sent its end frame, or every feeder is done."""
        return max(self._ends, self.dones) >= self._feeders

    def read(self, message: Any, backlog: int) -> Frame | None:
        """The frame to work on, if any, in a message that has `backlog` others behind it."""
        try:
            data = serialize(message)
            content, _, unchecked = unpack(data, self._received)
            if isinstance(content, Refusal):
                raise InputError(f"a server refused this frame: {content.reason!r}")
        except InputError as error:
            self.skipped += 1
            self._log.warn(f"skipped a message ({self.skipped} so far): {error}")
            return None
        if isinstance(content, Abort):
            raise LinkError(f"{self._received} frames received; {content}")
        if isinstance(content, End):
            self._ends += 1
            self._announced += content.count
            return None
        self._received += 1
        if unchecked and self._doubt:
            self._doubt = False
            self._log.report(
                "c32 samples came over ZeroMQ without iq_check; if GNU Radio 3.9 to 3.10.4 sent them, "
                "their real and imaginary parts are swapped"
            )
        if not self._paced and backlog * (len(data) + _PMT_OVERHEAD_BYTES) > BACKLOG_BYTES:
            self.dropped += 1
            self._log.warn("dropping frames: its feeder cannot be slowed down, as prgsync's sources can")
            return None
        return content

    def report(self) -> None:
        """Log the totals, if anything was amiss."""
        if self._ends == self._feeders and self._announced != self._received:
            self._log.report(f"{self._announced} frames were sent, but {self._received} arrived")
        if self.skipped or self.dropped:
            self._log.report(
                f"in all, {self.skipped} messages were skipped and {self.dropped} frames dropped"
            )
