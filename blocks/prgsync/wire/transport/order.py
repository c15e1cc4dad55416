"""Put a stream's frames back in order, and count those that never come. Knows no sockets and no clock."""

import heapq
import math
from collections import deque
from collections.abc import Callable

from prgsync.frame import Frame
from prgsync.wire.codec import Abort, End, Message, Refusal

MAX_HELD_BYTES = 512 * 2**20
_FRAME_OVERHEAD = 2048
_MAX_STREAMS = 1024


class _Stream:
    """One run of one sender."""

    def __init__(self, position: int) -> None:
        self.position = position  # of the frame that is due
        self.arrived = self.lost = self.before_restart = 0
        self.count: int | None = None
        self.held: list[tuple[int, int, float, int, Frame | Refusal]] = []  # heap: position, tie, time, bytes
        self.gaps: deque[range] = deque(maxlen=4096)
        self.progress = -math.inf  # when the frame that was due last came
        self.heard = -math.inf
        self.patient = self.complete = False
        self.counts: list[int] = []  # those in the end frames of outside senders


class Order:
    """Takes messages as they arrive and releases frames to `ready`.

    Frames that came straight from their sender cannot overtake each other, so a gap is a loss at once.
    Behind a gap in frames that servers relayed, later ones are held for `reorder_s` or up to
    `MAX_HELD_BYTES`. No frame that arrives is dropped: a late or repeated one is released with a warning.

    Args:
        warn: takes a sentence on each irregularity.
        reorder_s: how long to wait for a frame that others have overtaken.
        by_seq: hold frames that have no stamp as well, taking their `seq` to count from 0.

    Attributes:
        count: the total that the senders gave, of the streams that are complete; None before the first.
        lost: frames that never came.
        refused: frames that a server would not answer.
    """

    def __init__(self, warn: Callable[[str], None], reorder_s: float = 0.0, by_seq: bool = False) -> None:
        self.warn, self.reorder_s, self.by_seq = warn, reorder_s, by_seq
        self.ready: deque[Frame] = deque()
        self.count: int | None = None
        self.lost = self.refused = self._held_bytes = 0
        self._streams: dict[int | None, _Stream] = {}

    def add(self, message: Message, size: int, now: float) -> None:
        """Take a message of `size` bytes that arrived at time `now`."""
        content, stamp = message.content, message.stamp
        position = stamp.position if stamp else content.seq if isinstance(content, Frame) else 0
        stream = self._stream(stamp.stream if stamp else None, 0 if stamp or self.by_seq else position)
        stream.patient, stream.heard = self.reorder_s > 0 and (stamp.relayed if stamp else self.by_seq), now
        by_count = not stamp and not self.by_seq  # an outside sender may number its frames as it likes
        if isinstance(content, (End, Abort)):
            if by_count:
                return self._settle(stream, content.count)
            stream.count = content.count
        elif position < stream.position:
            self._behind(stream, position, content, by_count)
        elif position == stream.position and not stream.held:
            stream.arrived, stream.position, stream.progress = stream.arrived + 1, position + 1, now
            self._deliver(position, content)
        else:
            stream.arrived += 1
            stream.progress = now if position == stream.position else stream.progress
            heapq.heappush(stream.held, (position, stream.arrived, now, size + _FRAME_OVERHEAD, content))
            self._held_bytes += size + _FRAME_OVERHEAD
        self._advance(stream, -math.inf)

    def deadline(self) -> float:
        """When `expire` next has something to do."""
        return min(map(self._deadline, self._streams.values()), default=math.inf)

    def expire(self, now: float) -> None:
        """Give up on the frames that are overdue at `now`. Infinity releases everything held."""
        for stream in list(self._streams.values()):
            self._advance(stream, now)

    def close(self) -> None:
        """Release everything held, and warn of the streams whose totals cannot be checked."""
        self.expire(math.inf)
        for stream in self._streams.values():
            if stream.counts and self._arrived(stream) > sum(stream.counts):
                self.warn(f"the end frame counts {sum(stream.counts)} frames, but {stream.arrived} arrived")
            elif stream.count is None and not stream.counts:
                self.warn(
                    f"a sender gave {stream.arrived} frames and no end frame; "
                    "if it was killed, its last frames may be lost"
                )

    def _stream(self, name: int | None, position: int) -> _Stream:
        if name not in self._streams:
            if len(self._streams) >= _MAX_STREAMS:
                self._release(self._streams.pop(next(iter(self._streams))), math.inf)
            self._streams[name] = _Stream(position)
        return self._streams[name]

    def _deadline(self, stream: _Stream) -> float:
        if stream.held:
            return max(stream.progress, stream.held[0][2]) + self.reorder_s
        # An end that comes alone through a server may be left over from the previous receiver's stream.
        ending = stream.count is not None and stream.arrived and not stream.complete
        return stream.heard + self.reorder_s if ending else math.inf

    def _release(self, stream: _Stream, now: float) -> None:
        while stream.held:
            position, _, _, size, content = stream.held[0]
            if position > stream.position:
                if stream.patient and now < self._deadline(stream) and self._held_bytes <= MAX_HELD_BYTES:
                    return
                self._skip_to(stream, position)
            elif position < stream.position:
                self.warn(f"frame {position} came twice")
            heapq.heappop(stream.held)
            self._held_bytes -= size
            stream.position = position + 1
            self._deliver(position, content)

    def _advance(self, stream: _Stream, now: float) -> None:
        self._release(stream, now)
        if stream.count is None or stream.held or stream.complete:
            return
        if stream.position < stream.count:
            if stream.patient and (now < self._deadline(stream) or not stream.arrived):
                return
            self._skip_to(stream, stream.count)
        stream.complete, self.count = True, (self.count or 0) + stream.count

    def _settle(self, stream: _Stream, count: int) -> None:
        """End an outside sender's stream. The counts outweigh the gaps in the numbers."""
        stream.counts.append(count)
        self.count = (self.count or 0) + count
        lost = max(sum(stream.counts) - self._arrived(stream), 0)
        self.lost, stream.lost = self.lost + lost - stream.lost, lost
        stream.gaps.clear()

    def _arrived(self, stream: _Stream) -> int:
        """The frames that outside end frames speak of: a killed sender's earlier run has none."""
        whole = len(stream.counts) > 1 or stream.arrived == sum(stream.counts)
        return stream.arrived if whole else stream.arrived - stream.before_restart

    def _skip_to(self, stream: _Stream, position: int) -> None:
        missing = position - stream.position
        stream.gaps.append(range(stream.position, position))
        stream.lost += missing
        self.lost += missing
        which = f"frame {stream.position}" if missing == 1 else f"frames {stream.position} to {position - 1}"
        self.warn(f"{which} did not arrive; {self.lost} missing so far")
        stream.position = position

    def _behind(self, stream: _Stream, position: int, content: Frame | Refusal, by_count: bool) -> None:
        stream.arrived += 1
        gap = next((gap for gap in stream.gaps if position in gap), None)
        if gap is not None:
            stream.gaps.remove(gap)
            stream.gaps.extend(filter(None, (range(gap.start, position), range(position + 1, gap.stop))))
            stream.lost -= 1
            self.lost -= 1
            self.warn(f"frame {position} came late and is out of order")
        elif by_count:
            self.warn(
                f"seq went back from {stream.position - 1} to {position}; a restarted sender, or several?"
            )
            if position == 0 and stream.position > 1:
                stream.before_restart, stream.lost = stream.arrived - 1, 0
            stream.position = position + 1
            stream.gaps.clear()
        else:
            self.warn(f"frame {position} came twice")
        self._deliver(position, content)

    def _deliver(self, position: int, content: Frame | Refusal) -> None:
        if isinstance(content, Frame):
            self.ready.append(content)
        else:
            self.refused += 1
            self.warn(f"a server refused frame {position}: {content.reason!r}")
