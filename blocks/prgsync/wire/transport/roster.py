"""Which senders a receiver has heard, and whether any of them has more to send. Knows no sockets."""

from dataclasses import dataclass

from prgsync.wire.codec import Abort, End, Message

_MAX_STREAMS = 1024


@dataclass
class _Run:
    first: int  # numbers of its messages, in the order of arrival
    last: int
    relayed: bool
    frames: int = 0
    ends: int = 0
    abort: Abort | None = None


class Roster:
    """The streams on one link. Outside senders have no stamps, so they share one, with several ends."""

    def __init__(self) -> None:
        self._runs: dict[int | None, _Run] = {}
        self._heard = 0

    def add(self, message: Message) -> None:
        """Take note of a message."""
        content, stamp, _ = message
        name = stamp.stream if stamp else None
        self._heard += 1
        if (run := self._runs.get(name)) is None:
            if len(self._runs) == _MAX_STREAMS:
                del self._runs[next(iter(self._runs))]
            run = self._runs[name] = _Run(self._heard, self._heard, bool(stamp and stamp.relayed))
        run.last = run.last if run.ends else self._heard
        if not isinstance(content, (End, Abort)):
            run.frames += 1
        elif not (stamp and run.ends):  # each server on the way passes the same end on
            run.ends += 1
            run.abort = content if isinstance(content, Abort) else run.abort

    @property
    def aborts(self) -> list[Abort]:
        """The ends of the streams that were cut short, but for any left in a server from before our time."""
        runs = self._runs.values()
        return [
            run.abort for run in runs if run.abort and (run.frames or not run.relayed or not run.abort.count)
        ]

    @property
    def ended(self) -> int:
        """How many senders have ended."""
        return sum(run.ends for run in self._runs.values())

    @property
    def senders(self) -> int:
        """How many senders were heard."""
        return sum(run.ends or 1 for run in self._runs.values())

    @property
    def relayed(self) -> bool:
        """Whether any stream came through servers, so that connections tell nothing about senders."""
        return any(run.relayed for run in self._runs.values())

    @property
    def unended(self) -> bool:
        """Whether a stream has begun and not ended."""
        return not all(run.ends for run in self._runs.values())

    @property
    def rivals(self) -> int:
        """The unended streams that ran beside an ended one. Any other may be that of a killed sender."""
        ended = [run for run in self._runs.values() if run.ends]
        return sum(
            any(run.first < other.last and other.first < run.last for other in ended)
            for run in self._runs.values()
            if not run.ends
        )
