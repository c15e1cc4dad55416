"""The sections on moving frames: workers, the codec and a ZeroMQ hop."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, redirect_stderr
from functools import partial
from io import StringIO
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import zmq

from prgsync.bench.results import Effort, Section
from prgsync.bench.timing import Contestant, race
from prgsync.bench.workload import WARM_UP, slots
from prgsync.bridges.gnuradio.check import GnuRadioError, require_gnuradio
from prgsync.frame import Frame
from prgsync.links import ZmqSink, ZmqSource
from prgsync.nr.pdsch import Pdsch
from prgsync.probes import MseProbe
from prgsync.runtime.block import Source
from prgsync.runtime.flowgraph import Flowgraph
from prgsync.runtime.params import REQUIRED, param
from prgsync.sinks import CallbackSink
from prgsync.synchronizer import Synchronizer
from prgsync.wire import codec as frame_codec
from prgsync.wire import pmt as own_pmt

_LOOPBACK = "tcp://127.0.0.1:*"
_SMALL = "small grid"
_TIMEOUT_MS = 60_000


class _Replay(Source):
    """Repeat some frames for a warm-up, and then for a set time."""

    frames: list[Frame] = param(REQUIRED, "Frames to repeat")
    seconds: float = param(REQUIRED, "Time after the warm-up")

    def work(self) -> Iterator[Frame]:
        stream = (frame.replace(seq=n) for n, frame in enumerate(itertools.cycle(self.frames)))
        yield from itertools.islice(stream, 2 * WARM_UP + 8)
        end = perf_counter() + self.seconds
        yield from itertools.takewhile(lambda _: perf_counter() < end, stream)


def _bare(frame: Frame) -> Frame:
    return Frame(frame.samples, pdsch=frame.pdsch)


def _throughput(frames: list[Frame], share: dict[str, Any], seconds: float, **how: Any) -> dict[str, float]:
    """Slots per second after the warm-up, and the error shortly before its end."""
    arrivals, probe = [], MseProbe()

    def arrive(estimate: Frame) -> None:
        if WARM_UP <= estimate.seq < WARM_UP + len(frames):
            probe.work(estimate.replace(truth=frames[estimate.seq % len(frames)].truth))
        arrivals.append(perf_counter())

    source, block = _Replay(list(map(_bare, frames)), seconds), Synchronizer(trust="none", **share)
    if Flowgraph().connect(source, block, CallbackSink(arrive)).run(**how).interrupted:
        raise KeyboardInterrupt
    timed = arrivals[2 * WARM_UP :]
    return {"per_s": (len(timed) - 1) / (timed[-1] - timed[0]), "nmse_db": probe.nmse_db}


def workers(section: Section, effort: Effort) -> None:
    """A flowgraph that replays slots into the blind block, in each way of running it."""
    n_rb = max(effort.widths)
    frames = slots(Pdsch(n_rb, 4))
    modes: dict[str, dict[str, Any]] = {"threads": {}, "direct": {"transport": "direct"}}
    modes |= {"processes": {"processes": True}} if effort.thorough else {}
    for mode, how in modes.items():
        shares = {"1 worker": {}, "2 workers": {"workers": 2}}
        found = {
            name: _throughput(frames, share, 2 * effort.seconds, **how) for name, share in shares.items()
        }
        speedups = {name: figures["per_s"] / found["1 worker"]["per_s"] for name, figures in found.items()}
        for name, figures in found.items():
            section.row(f"{n_rb} RB, {mode}", name, **figures, speedup=speedups[name])


def _messages(effort: Effort) -> dict[str, Frame]:
    """Received slots, which carry the targets, and the paper's grid, which shows the cost per frame."""
    frames = {f"{n_rb} RB slot": _bare(slots(Pdsch(n_rb, 4), 1)[0]) for n_rb in effort.widths}
    values = np.random.default_rng(0).standard_normal((18, 24, 1, 8), np.float32)
    return frames | {_SMALL: Frame(values.view(np.complex64), (3, 4))}


def stock_route(frame: Frame) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """GNU Radio's own way from the frame's metadata and samples to bytes, and back."""
    import pmt

    keys = own_pmt.loads(frame_codec.encode(frame))[0]

    def encode(frame: Frame) -> bytes:
        return pmt.serialize_str(pmt.cons(pmt.to_pmt(keys), pmt.to_pmt(frame.samples)))

    def decode(data: bytes) -> Any:
        pdu = pmt.deserialize_str(data)
        return pmt.to_python(pmt.cdr(pdu)).reshape(pmt.to_python(pmt.car(pdu))["shape"])

    return encode, decode


def codec(section: Section, effort: Effort) -> None:
    """From a frame to bytes and back."""
    try:
        with redirect_stderr(StringIO()):  # A build for another NumPy prints a page before it fails.
            stock = require_gnuradio()
    except GnuRadioError:
        stock = None
        section.notes.append("GNU Radio cannot be imported by this Python; see docs/gnuradio.md.")
    for case, frame in _messages(effort).items():
        routes: dict[str, Any] = {"prgsync": (frame_codec.encode, frame_codec.decode)}
        routes |= {"GNU Radio": stock_route(frame)} if stock else {}
        for index, (step, given) in enumerate(
            (("encode", frame), ("decode", bytes(frame_codec.encode(frame))))
        ):
            times = race(
                {name: Contestant.repeating(route[index], given) for name, route in routes.items()},
                effort.part(3),
            )
            speedups = {
                n: times["GNU Radio"]["median_ms"] / t["median_ms"] for n, t in times.items() if stock
            }
            for name, figures in times.items():
                section.row(case, f"{step}, {name}", **figures, speedup=speedups.get(name))
            if case != _SMALL:
                section.at_least(f"Codec over GNU Radio's speed, {step}, {case}", speedups.get("prgsync"), 10)


def _rate(send: Callable[[], None], arrivals: Iterator[Any], release: Callable[[], Any]) -> float:
    """Messages per second that arrive while a thread runs `send`. After Ctrl-C, `release` frees it."""
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(send)
        try:
            times = [perf_counter() for _ in arrivals]
        except BaseException:
            release()
            raise
        sending.result()
    return (len(times) - 1) / (times[-1] - times[0])


def _for_seconds(seconds: float, action: Callable[[], Any]) -> None:
    for _ in range(8):
        action()
    end = perf_counter() + seconds
    while perf_counter() < end:
        action()


def _our_hop(frame: Frame, seconds: float) -> float:
    sink = ZmqSink(_LOOPBACK)
    with ExitStack() as stack:
        stack.callback(sink.stop)
        sink.start()
        source = ZmqSource(sink.address)
        stack.callback(source.stop)
        source.start()

        def send() -> None:
            _for_seconds(seconds, partial(sink.work, frame))
            sink.flush()

        return _rate(send, source.work(), sink.interrupt)


def _bare_hop(frame: Frame, seconds: float, copy: bool) -> float:
    message = bytes(frame_codec.encode(frame))
    with zmq.Context() as context, context.socket(zmq.PUSH) as push, context.socket(zmq.PULL) as pull:
        for socket in (push, pull):
            socket.hwm = int(np.clip(2**24 // len(message), 4, 1000))
            socket.linger, socket.sndtimeo, socket.rcvtimeo = 0, _TIMEOUT_MS, _TIMEOUT_MS
        push.bind(_LOOPBACK)
        pull.connect(push.getsockopt_string(zmq.LAST_ENDPOINT))

        def send() -> None:
            _for_seconds(seconds, partial(push.send, message, copy=copy))
            push.send(b"")

        def arrivals() -> Iterator[None]:
            while len(pull.recv(copy=copy)):
                yield None

        return _rate(send, arrivals(), lambda: sum(1 for _ in arrivals()))


def hop(section: Section, effort: Effort) -> None:
    """PUSH to PULL over loopback TCP between two threads. Ours also encodes, checks and decodes."""
    routes: dict[str, Callable[[Frame, float], float]] = {
        "pyzmq": partial(_bare_hop, copy=True),
        "pyzmq, copy=False": partial(_bare_hop, copy=False),
        "ZmqSink to ZmqSource": _our_hop,
    }
    for case, frame in _messages(effort).items():
        size, seconds = len(frame_codec.encode(frame)), effort.seconds / effort.rounds
        rounds = [[route(frame, seconds) for route in routes.values()] for _ in range(effort.rounds)]
        rates = dict(zip(routes, map(median, zip(*rounds, strict=True)), strict=True))
        for name, rate in rates.items():
            section.row(case, name, per_s=rate, mb_per_s=rate * size / 1e6, speedup=rate / rates["pyzmq"])
        *bare, ours = rates
        for name in bare if case != _SMALL else ():
            section.at_least(f"Hop over the rate of {name}, {case}", rates[ours] / rates[name], 0.5)
