"""Frames between our sockets and GNU Radio's stock ZeroMQ message blocks."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from linked import ANY_PORT, PATIENCE_S
from peers import need
from prgsync import (
    CollectSink,
    Frame,
    InputError,
    PaperChannel,
    PaperSource,
    Prior,
    Synchronizer,
    ZmqSink,
    ZmqSource,
    estimate,
)
from prgsync.sync.method_names import method_names
from prgsync.wire import codec
from prgsync.wire import pmt as our_pmt
from prgsync.wire.transport import Sender
from radio import Foreign, chain, gr, pmt

zeromq, bridge = need("gnuradio.zeromq"), need("prgsync.bridges.gnuradio")

STOCK = {
    "pushpull": (zeromq.push_msg_sink, zeromq.pull_msg_source),
    "pubsub": (zeromq.pub_msg_sink, zeromq.sub_msg_source),
    "reqrep": (zeromq.rep_msg_sink, zeromq.req_msg_source),
}
patterns = pytest.mark.parametrize("pattern", STOCK)


def grid(seed):
    return np.random.default_rng(seed).normal(size=(6, 8, 2, 4)).astype(np.float32).view(np.complex64)


def stock_pdu(samples, **keys):
    """A PDU made by GNU Radio alone."""
    keys |= {"shape": np.int32(samples.shape), "prg": np.int32([3, 4])}
    return pmt.cons(pmt.to_pmt(keys), pmt.to_pmt(samples.ravel()))


@contextmanager
def running(thing):
    """Start a top block or one of our blocks, and stop it again."""
    thing.start()
    try:
        yield thing
    finally:
        thing.stop()
        getattr(thing, "wait", lambda: None)()


@patterns
def test_from_our_sink_to_a_stock_source(pattern):
    with running(ZmqSink(ANY_PORT, pattern, peers=1)) as sink:
        top = gr.top_block()
        _, got = chain(top, STOCK[pattern][1](sink.address), Foreign())
        with running(top):
            for seq in range(10):
                sink.work(Frame(grid(seq), (3, 4), seq=seq, noise_var=0.25))
            sink.flush()
            *frames, end = map(pmt.to_python, got.wait_for(11))
    assert all(map(pmt.is_pdu, got.messages)) and end[0]["end"] and end[0]["count"] == 10
    for seq, (keys, vector) in enumerate(frames):
        assert (keys["seq"], keys["noise_var"], list(keys["prg"])) == (seq, 0.25, [3, 4])
        np.testing.assert_array_equal(vector.reshape(keys["shape"]), grid(seq))


@patterns
def test_from_a_stock_sink_to_our_source(pattern):
    top, got = gr.top_block(), Foreign()
    feeder, stock = chain(top, Foreign(), STOCK[pattern][0](ANY_PORT))

    def receive():
        with running(ZmqSource(stock.last_endpoint(), pattern)) as source:
            for frame in source.work():
                got.handle(bridge.to_pmt(frame))

    with running(top), ThreadPoolExecutor() as pool:
        receiver = pool.submit(receive)
        while not got.arrived(1, 0.05) and not receiver.done():  # PUB drops what precedes the subscription
            feeder.send(stock_pdu(grid(0), greeting=True))
        for number in range(10):
            feeder.send(stock_pdu(grid(number), number=number))
        feeder.send(pmt.cons(pmt.to_pmt({"end": True, "count": 0}), pmt.make_f32vector(0, 0)))
        receiver.result(PATIENCE_S)
    frames = [frame for frame in map(bridge.from_pmt, got.messages) if "greeting" not in frame.meta]
    assert [frame.meta["number"] for frame in frames] == list(range(10))
    np.testing.assert_array_equal([frame.samples for frame in frames], [grid(n) for n in range(10)])


@patterns
def test_serve_between_stock_blocks(pattern):
    sender, receiver = gr.top_block(), gr.top_block()
    feeder, stock = chain(sender, Foreign(), STOCK[pattern][0](ANY_PORT))
    source, got = chain(receiver, STOCK[pattern][1](ANY_PORT, 100, True), Foreign())
    command = [sys.executable, "-m", "prgsync.cli.main", "serve", "--method", "single", "--trust", "all"]
    command += ["--input", stock.last_endpoint(), "--output", ">" + source.last_endpoint()]
    command += ["--input-pattern", pattern, "--output-pattern", pattern]
    lags = {"time_corr": 0.9 ** np.arange(6), "freq_corr": 0.8 ** np.arange(8)}
    question = stock_pdu(grid(1), noise_var=0.5, mine="kept", **lags)
    with subprocess.Popen(command) as server, running(sender), running(receiver):
        try:
            feeder.send(question)
            while not got.arrived(1, 0.2):
                assert server.poll() is None
                if pattern == "pubsub":  # PUB drops what precedes the subscription
                    feeder.send(question)
        finally:
            server.terminate()
    keys, vector = pmt.to_python(got.messages[0])
    wanted = estimate(grid(1), (3, 4), method="single", noise_var=0.5, prior=Prior.from_lags(*lags.values()))
    assert keys["mine"] == "kept" and vector.dtype == np.complex64
    np.testing.assert_allclose(vector.reshape(keys["shape"]), wanted.channel, atol=1e-4)


@pytest.mark.parametrize("method", method_names())
def test_the_synchronizers_report_reaches_to_python(method):
    answer = Synchronizer(method).work(PaperChannel().work(next(PaperSource().work())))
    keys, _ = pmt.to_python(pmt.deserialize_str(bytes(codec.encode(answer))))
    assert keys["report"] == answer.meta["report"] and keys["report"]["signal"] is True


def test_adapters_end_a_stream_across_stock_sockets():
    near, far, sink = gr.top_block(), gr.top_block(), CollectSink()
    *_, stock = chain(near, PaperSource(frames=15), PaperChannel(), zeromq.push_msg_sink(ANY_PORT))
    chain(far, zeromq.pull_msg_source(stock.last_endpoint()), sink)
    far.start()
    near.run()
    far.wait()
    assert [frame.seq for frame in sink.frames] == list(range(15))


def test_an_older_gnu_radio_is_never_read_silently_wrong(caplog):
    """Versions 3.9 to 3.10.4 write the imaginary part of every c32 first."""
    swapped = (grid(0).imag + 1j * grid(0).real).ravel()
    keys = {"shape": np.int32(grid(0).shape), "prg": np.int32([3, 4])}
    with Sender(ANY_PORT) as old:
        top, sink = gr.top_block(), CollectSink()
        _, adapter = chain(top, zeromq.pull_msg_source(old.address), sink)
        top.start()
        old.put_message(our_pmt.dumps(our_pmt.Pair(keys | {"iq_check": np.complex64([2 + 1j])}, swapped)))
        old.put_message(our_pmt.dumps(our_pmt.Pair(keys, swapped)))
        old.end()
        top.wait()
    assert adapter.inbox.skipped == 1 and "the sender swaps real and imaginary parts" in caplog.text
    assert len(sink.frames) == 1 and "without iq_check" in caplog.text


RELAY = """
import sys, pmt
from gnuradio import gr, zeromq

class Reader(gr.basic_block):
    def __init__(self):
        super().__init__("reader", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def handle(self, message):
        print(pmt.is_pdu(message), pmt.to_python(message)[0].get("seq"), flush=True)

top, reader = gr.top_block(catch_exceptions=False), Reader()
top.msg_connect(zeromq.pull_msg_source(sys.argv[1]), "out", reader, "in")
top.start()
sys.stdin.read()
top.stop()
top.wait()
"""


def nested(depth, wrap):
    return wrap(nested(depth - 1, wrap)) if depth else 1


def test_nothing_that_we_send_aborts_gnu_radio():
    """Awkward metadata is either refused here, or read there by `pmt.to_python`."""
    sendable = [(), [], {}, ((),), {"a": ()}, [[], {}], "", "é" * 512, "a\0b", b"", b"\xff", None, 2**63 - 1]
    sendable += [-(2**63), float("nan"), 1j, np.empty(0), np.empty((0, 3)), np.eye(2, dtype=bool)]
    sendable += [np.int8([-1]), np.int64([2**40]), np.float16([1]), np.float32(1), {1: 2}, {"a": None}]
    sendable += [list(range(5000)), nested(20, lambda x: (x,)), dict.fromkeys(map(str, range(900)), 0)]
    doubtful = ["x" * 1025, "\udc80", 2**64 - 1, 2**64, object(), np.array(["text"]), {(): 1}, {None: 1}]
    doubtful += [nested(200, lambda x: [x]), nested(60, lambda x: {"k": x}), dict.fromkeys(range(50_000), 0)]
    metas = [{"value": value} for value in sendable + doubtful] + [{"": 1}, {(): 1}, {"k" * 2000: 1}]
    with running(ZmqSink(ANY_PORT)) as sink:
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        with subprocess.Popen([sys.executable, "-c", RELAY, sink.address], **pipes) as peer:
            for seq, meta in enumerate(metas):
                try:
                    sink.work(Frame(grid(0), (3, 4), seq=seq, meta=meta))
                except InputError:
                    assert seq >= len(sendable), meta
                else:
                    assert peer.stdout.readline() == f"True {seq}\n", str(meta)[:100]
            sink.flush()
            assert peer.stdout.readline() == "True None\n"
    assert peer.returncode == 0
