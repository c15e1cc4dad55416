"""Blocks that exchange raw time samples with srsRAN, OAI and GNU Radio's ZeroMQ stream blocks."""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from prgsync.checks import require_finite
from prgsync.errors import InputError, LinkError, whole_number
from prgsync.frame import Frame
from prgsync.runtime.block import BlockBase, Sink, Source
from prgsync.runtime.params import REQUIRED, param
from prgsync.wire.sample_streams import (
    LEAD,
    MAX_CHUNK,
    Chunk,
    PeerClock,
    StreamReader,
    StreamWriter,
    aligned,
    write_all,
)
from prgsync.wire.tags import Tag
from prgsync.wire.transport import PATTERNS, TIMEOUT_S, Interrupted, Link, parse_endpoint

log = logging.getLogger("prgsync")

_MAX_ANTENNAS = 64
_MAX_FILL = 2**24
_RING = 1_920_000  # OAI buffers one second, and no cell's rate is below 1.92 MHz
_L = TypeVar("_L", bound=Link)


def _split(endpoints: str) -> list[str]:
    return [part.strip() for part in endpoints.split(",")]


class _SampleLinks(BlockBase):
    """The parameters and sockets that both ends share."""

    endpoints: str = param(REQUIRED, "One ZeroMQ address or loopback port per antenna, separated by commas")
    pattern: str = param("reqrep", "Socket pattern; srsRAN and OAI use reqrep", choices=tuple(PATTERNS))
    tags: bool = param(False, "Messages have GNU Radio's tag header, as with its pass_tags")
    vlen: int = param(1, "Antennas interleaved on each socket, GNU Radio's vector length", low=1)
    timeout_s: float | None = param(
        TIMEOUT_S, "Longest wait for the peer; none waits for ever", unit="s", low=0
    )

    def reset(self) -> None:
        addresses = [parse_endpoint(text, True).address for text in _split(self.endpoints)]
        fixed = [address for address in addresses if not address.endswith(("*", ":0"))]
        if len(set(fixed)) < len(fixed):
            raise InputError(f"each antenna needs an endpoint of its own, not {self.endpoints!r}")
        if len(addresses) * self.vlen > _MAX_ANTENNAS:
            raise InputError(
                f"{len(addresses)} endpoints of vlen {self.vlen} exceed {_MAX_ANTENNAS} antennas"
            )
        self._stack, self._interrupted = ExitStack(), False
        self._links: list[Link] = []
        self.addresses: list[str] = []

    def _keep(self, link: _L) -> _L:
        self._links.append(self._stack.enter_context(link))
        self.addresses.append(link.address)
        if self._interrupted:
            link.interrupt()
        return link

    def interrupt(self) -> None:
        self._interrupted = True
        for link in self._links:
            link.interrupt()

    def stop(self) -> None:
        self._links = []
        self._stack.close()


class SampleSource(_SampleLinks, Source):
    """Receive time samples from srsRAN, OAI or GNU Radio. Connects, unless an endpoint begins with @.

    Gives "waveform" frames with the antennas aligned by count, or with `tags` by position, which is
    meta["first_sample"]. Ends after `samples`, or when the sender closes.

    Attributes:
        addresses: the addresses in use once started, the uplink's last.
        received: samples delivered for each antenna.
        lost: samples that the tag headers show to be missing.
        skipped: messages that held no samples.
    """

    samples: int | None = param(None, "Stop after this many samples; fewer are then an error", low=0)
    uplink: str | None = param(None, "Endpoints on which to answer a gNB's uplink requests with silence")

    def reset(self) -> None:
        super().reset()
        if self.pattern == "pubsub" and not self.tags and "," in self.endpoints:
            raise InputError(
                "antennas on separate PUB/SUB sockets can only be aligned with tags; or use vlen"
            )
        self._readers: list[StreamReader] = []
        self._progress: Any = None
        self.received = self.lost = self.skipped = 0

    def start(self) -> None:
        self._progress = threading.Condition()
        self._readers = [
            self._keep(StreamReader(endpoint, self.pattern, self.tags, self.vlen, self.timeout_s))
            for endpoint in _split(self.endpoints)
        ]
        if self.pattern == "pubsub" and not self.tags:
            self._readers[0].log.warn("without tags, samples that the publisher drops cannot be counted")
        for endpoint in _split(self.uplink) if self.uplink else ():
            writer = self._keep(StreamWriter(endpoint, "reqrep", False, None))
            thread = threading.Thread(target=self._send_silence, args=(writer,), daemon=True)
            thread.start()
            self._stack.callback(thread.join)

    def _send_silence(self, writer: StreamWriter) -> None:
        """Keep the uplink just ahead of the downlink, since it is the gNB's clock."""
        silence = np.zeros((LEAD, 1), np.complex64)
        try:
            while True:
                with self._progress:
                    self._progress.wait_for(
                        lambda: self._interrupted or writer.sent < self.received + len(silence)
                    )
                writer.write(Chunk(writer.sent, silence[: self.received + len(silence) - writer.sent]))
        except LinkError as error:
            if not isinstance(error, Interrupted):
                log.warning("%s", error)

    def work(self) -> Iterator[Frame]:
        assert self._readers, "start() comes before work()"
        try:
            yield from self._frames()
        except Interrupted:
            return
        finally:
            self.skipped = sum(reader.skipped for reader in self._readers)
        link = next((reader for reader in self._readers if reader.deserted), self._readers[0])
        tally = (
            f"{self.received} samples arrived, {self.lost} were lost and {self.skipped} messages were skipped"
        )
        if self.samples is not None and self.received + self.lost < self.samples:
            raise LinkError(f"{link.address}: the sender closed before sample {self.samples}; {tally}")
        if self.lost and self.pattern != "pubsub":
            raise LinkError(f"{link.address}: the stream is incomplete: {tally}")
        if self.samples is None or self.lost or self.skipped:
            link.log.report(f"the sender closed; {tally}" if self.samples is None else tally)

    def _frames(self) -> Iterator[Frame]:
        if self.samples == 0:
            return
        last, expected = 2**64, 0
        for seq, chunks in enumerate(aligned(self._readers)):
            start, stop = chunks[0].position, chunks[0].end
            if not seq and self.samples:
                last = start + self.samples
            if seq and start > expected:
                self.lost += min(start, last) - expected
                self._readers[0].log.warn(f"samples {expected} to {start - 1} were lost")
            if start < last:
                chunks = [chunk.between(start, min(stop, last)) for chunk in chunks]
                meta: dict[str, Any] = {"first_sample": start}
                if tags := [(n, *tag) for n, chunk in enumerate(chunks) for tag in chunk.tags]:
                    meta["tags"] = tags
                with self._progress:
                    self.received += len(chunks[0].samples)
                    self._progress.notify_all()
                yield Frame(
                    np.hstack([chunk.samples for chunk in chunks]), kind="waveform", seq=seq, meta=meta
                )
            expected = stop
            if stop >= last:
                return

    def interrupt(self) -> None:
        super().interrupt()
        if progress := self._progress:
            with progress:
                progress.notify_all()

    def stop(self) -> None:
        self.interrupt()
        super().stop()
        self._readers, self._progress, self._interrupted = [], None, False


class SampleSink(_SampleLinks, Sink):
    """Send time samples to srsRAN, OAI or GNU Radio. Binds, unless an endpoint begins with >.

    Takes "waveform" frames. Waits for a late or slow receiver, and at the end until all is taken. A gap
    in meta["first_sample"] is filled with zeros, since the receiver's clock is the sample count.

    A radio that transmits needs `uplink`: srsRAN stalls until that stream is read, and OAI drops samples
    unless it paces ours.

    Attributes:
        addresses: the addresses in use once started, the uplink's last.
        sent: samples sent for each antenna.
    """

    uplink: str | None = param(
        None, "Endpoints on which the receiver transmits, to read and to keep pace with"
    )

    def reset(self) -> None:
        super().reset()
        self._writers: list[StreamWriter] = []
        self._clock: PeerClock | None = None
        self._position: int | None = None
        self._told: set[str] = set()
        self.sent, self._writing = 0, False

    def start(self) -> None:
        self._writers = [
            self._keep(StreamWriter(endpoint, self.pattern, self.tags, self.timeout_s))
            for endpoint in _split(self.endpoints)
        ]
        if self.uplink:
            readers = [
                self._keep(StreamReader(where, "reqrep", False, 1, None)) for where in _split(self.uplink)
            ]
            self._clock = PeerClock(readers)
            self._stack.callback(self._clock.close)

    def work(self, frame: Frame) -> None:
        assert self._writers, "start() comes before work()"
        frame.expect("waveform")
        antennas, sockets = frame.samples.shape[1], len(self._writers)
        if antennas != sockets * self.vlen:
            raise InputError(
                f"the waveform has {antennas} antennas, for {sockets} endpoints of vlen {self.vlen}"
            )
        with np.errstate(over="ignore"):
            samples = frame.samples.astype(np.complex64, copy=False)
        require_finite(f"frame {frame.seq}, in single precision,", samples)
        position = frame.meta.get("first_sample", self._position or 0)
        position = whole_number("first_sample", position, self._position or 0, 2**64 - 1 - len(samples))
        tags = _tags(frame.meta.get("tags", ()) if self.tags else (), sockets, position, len(samples))
        self._writing = True
        if self._position is not None and position > self._position:
            self._fill(self._position, position)
        self._write(position, samples, tags)
        self._writing = False
        if self._writers[0].fixed_point:
            self._warn_of_losses(samples)

    def _warn_of_losses(self, samples: np.ndarray) -> None:
        """Say once what OAI and OCUDU would do to the samples without a word to us."""
        warn, asks = self._writers[0].log.report, "the receiver asks as OAI and OCUDU do"
        if "range" not in self._told and (peak := max(abs(samples.real).max(), abs(samples.imag).max())) > 1:
            self._told.add("range")
            warn(f"samples reach {peak:.3g}, but {asks}, whose 16 bits end at 1; lower the gain")
        if "pace" not in self._told and not self._clock and self.sent > _RING:
            self._told.add("pace")
            warn(f"{asks}; OAI drops what it cannot keep up with, unless `uplink` paces the stream")

    def _fill(self, start: int, stop: int) -> None:
        if stop - start > _MAX_FILL:
            raise InputError(f"samples {start} to {stop - 1} are missing; at most {_MAX_FILL} are filled in")
        self._writers[0].log.warn(f"sending zeros for the missing samples {start} to {stop - 1}")
        for position in range(start, stop, MAX_CHUNK):
            shape = min(MAX_CHUNK, stop - position), len(self._writers) * self.vlen
            self._write(position, np.zeros(shape, np.complex64), [[] for _ in self._writers])

    def _write(self, position: int, samples: np.ndarray, tags: list[list[Tag]]) -> None:
        parts = zip(np.hsplit(samples, len(self._writers)), tags, strict=True)
        chunks, stop = [Chunk(position, *part) for part in parts], position + len(samples)
        for start in range(position, stop, step := LEAD if self._clock else len(samples)):
            if self._clock:
                self._clock.wait(self.sent - LEAD, self._writers[0])
            self._position = min(start + step, stop)
            write_all(self._writers, [chunk.between(start, self._position) for chunk in chunks])
            self.sent += self._position - start

    def flush(self) -> Iterable[Frame]:
        for writer in self._writers:
            writer.flush()
        if self._clock:
            self._clock.finish(self._writers[0])
        return ()

    def cut_short(self, reason: str, waiting: int) -> None:
        if self._writers and (unsent := waiting + self._writing):
            link = self._writers[0]
            link.log.report(f"stopped after sending {link.sent} samples; {unsent} frames were not sent whole")

    def stop(self) -> None:
        super().stop()
        self._writers, self._clock = [], None


def _tags(given: Any, sockets: int, start: int, count: int) -> list[list[Tag]]:
    """Each socket's tags, from meta["tags"]."""
    tags: list[list[Tag]] = [[] for _ in range(sockets)]
    try:
        for socket, position, key, value in given:
            position = whole_number("a tag's position", position, start, start + count - 1)
            tags[whole_number("a tag's socket", socket, 0, sockets - 1)].append(Tag(position, key, value))
    except (TypeError, ValueError) as error:
        raise InputError(f"meta['tags'] must list (socket, position, key, value): {error}") from None
    return tags
