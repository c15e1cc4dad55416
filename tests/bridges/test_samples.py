"""The sample blocks against each other and against plain sockets that act as srsRAN, OCUDU and OAI do."""

import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import zmq

from prgsync import Frame, InputError, LinkError, SampleSink, SampleSource
from prgsync.wire import codec
from prgsync.wire.sample_streams import LEAD
from prgsync.wire.tags import Tag, write_header
from signals import noise

ANY = "tcp://127.0.0.1:*"
X = noise(np.random.default_rng(0), 5000, 2).astype(np.complex64)
pytestmark = pytest.mark.timeout(120)


class Bench:
    """Starts blocks, sockets and threads, and ends them all."""

    def __init__(self, stack):
        self.stack, self.pool = stack, stack.enter_context(ThreadPoolExecutor(8))
        self.context = zmq.Context()
        stack.callback(self.context.destroy, 0)

    def start(self, block):
        self.stack.callback(block.stop)
        block.start()
        return block

    def socket(self, kind, address=None):
        sock = self.context.socket(kind)
        self.stack.callback(sock.close, 0)
        sock.rcvtimeo = sock.sndtimeo = 30_000
        (sock.connect if address else sock.bind)(address or ANY)
        return sock

    def fed(self, messages, kind=zmq.PUSH, **settings):
        """A started source whose sender has sent `messages` and stays connected as `self.sender`."""
        self.sender = self.socket(kind)
        pattern = "pushpull" if kind == zmq.PUSH else "pubsub"
        source = self.start(SampleSource(address(self.sender), pattern, **settings))
        if kind == zmq.XPUB:
            self.sender.recv()
        for message in messages:
            self.sender.send_multipart(message if isinstance(message, list) else [message])
        return source


@pytest.fixture
def bench():
    with ExitStack() as stack:
        yield Bench(stack)


def address(*sockets):
    return ",".join(sock.last_endpoint.decode() for sock in sockets)


def waveform(samples, **meta):
    return Frame(samples, kind="waveform", meta=meta)


def joined(frames):
    return np.concatenate([frame.samples for frame in frames])


def raw(start, stop, antenna=0):
    return X[start:stop, antenna].tobytes()


def tagged(start, stop, antenna=0, base=0):
    return write_header(base + start) + raw(start, stop, antenna)


def send_all(sink, frames):
    for frame in frames:
        sink.work(frame)
    sink.flush()
    sink.stop()


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize("pattern", ["reqrep", "pushpull", "pubsub"])
def test_every_sample_arrives_though_the_sender_leaves_at_once(bench, pattern, tags, transport, tmp_path):
    sockets, vlen = (1, 2) if pattern == "pubsub" and not tags else (2, 1)
    endpoints = [ANY if transport == "tcp" else f"ipc://{tmp_path}/{n}" for n in range(sockets)]
    sink = bench.start(SampleSink(",".join(endpoints), pattern, tags, vlen))
    sending = bench.pool.submit(send_all, sink, map(waveform, np.split(X.astype(complex), 100)))
    frames = list(bench.start(SampleSource(",".join(sink.addresses), pattern, tags, vlen)).work())
    sending.result()
    np.testing.assert_array_equal(joined(frames), X)
    assert [(f.seq, f.meta["first_sample"]) for f in frames] == [(n, 50 * n) for n in range(100)]
    assert not list(tmp_path.iterdir())


def test_antennas_are_aligned_by_count(bench):
    def transmit(sock, antenna, cuts):
        requests = []
        for part in np.split(X[:, antenna], cuts):
            requests.append(sock.recv())
            sock.send(part.tobytes())
        return {len(request) for request in requests}

    sockets = [bench.socket(zmq.REP) for _ in range(2)]
    source = bench.start(SampleSource(address(*sockets), samples=4990))
    peers = [
        bench.pool.submit(transmit, sockets[n], n, cuts) for n, cuts in enumerate([[1, 1, 4000], [7, 300]])
    ]
    np.testing.assert_array_equal(joined(source.work()), X[:4990])
    assert [peer.result() for peer in peers] == [{1}, {1}]
    assert (source.received, source.skipped) == (4990, 1)


@pytest.mark.parametrize(
    ("ask", "most"), [(b"\xff", 300_000), (b"\0", 300_000), (struct.pack("=I", 9999), 9999)]
)
def test_replies_fit_the_receiver(bench, ask, most):
    samples = np.tile(X, (70, 1))

    def receive(sock):
        parts = []
        while sum(map(len, parts)) < len(samples):
            sock.send(ask)
            parts.append(np.frombuffer(sock.recv(), np.complex64))
        assert max(map(len, parts)) <= most
        return np.concatenate(parts)

    sink = bench.start(SampleSink(f"{ANY},{ANY}"))
    peers = [bench.pool.submit(receive, bench.socket(zmq.REQ, where)) for where in sink.addresses]
    send_all(sink, [waveform(samples)])
    np.testing.assert_array_equal(np.stack([peer.result() for peer in peers], axis=1), samples)


def test_a_gnb_that_is_clocked_by_its_uplink_keeps_running(bench):
    downlink, block, blocks = bench.socket(zmq.REP), 23040, 20
    source = bench.start(SampleSource(address(downlink), samples=blocks * block, uplink=ANY))

    def gnb(uplink):
        """srsRAN Project and OCUDU pad the downlink to the end of a block, then read that block."""
        heard = 0
        for n in range(1, blocks + 1):
            downlink.recv()
            downlink.send(np.full(block, n, np.complex64).tobytes())
            while heard < n * block and n < blocks:
                uplink.send(b"\0")
                silence = np.frombuffer(uplink.recv(), np.complex64)
                assert not silence.any()
                heard += len(silence)
            assert heard - n * block < 300_000

    peer = bench.pool.submit(gnb, bench.socket(zmq.REQ, source.addresses[-1]))
    np.testing.assert_array_equal(joined(source.work())[:, 0], np.arange(1, blocks + 1).repeat(block))
    peer.result()
    threads = threading.active_count()
    source.stop()
    assert threading.active_count() == threads - 1


BLOCK = 23040


def pad(sock, count):
    """Answer one request on a radio's transmit socket with silence."""
    sock.recv()
    sock.send(bytes(8 * count))


def srsran_ue(downlink, uplink, blocks):
    """srsRAN 4G hands over its own block, waiting for a request, before it reads one."""
    held = np.empty(0, np.complex64)
    for number in range(1, blocks + 1):
        pad(uplink, BLOCK)
        while len(held) < number * BLOCK:
            downlink.send(b"\xff")
            held = np.append(held, np.frombuffer(downlink.recv(), np.complex64))
    return held


def oai_ue(downlink, uplink, blocks, ring=300_000):
    """OAI asks again at once, keeps 16 bits, and zeroes what overruns its ring. It reads when idle."""
    got, read, padded = np.empty(0, np.complex64), 0, 0
    downlink.send(b"\0")
    while read < blocks * BLOCK:
        if padded == read:
            padded += BLOCK
            if uplink:
                pad(uplink, BLOCK)
        if downlink.poll(30_000 if len(got) < padded else 5):
            fixed = np.rint(32767 * np.frombuffer(downlink.recv(), np.float32)).clip(-32768, 32767)
            samples = fixed.view(np.complex64) / np.float32(32767)
            samples[max(0, read + ring - len(got)) :] = 0
            got = np.append(got, samples)
            downlink.send(b"\0")
        else:
            read += BLOCK
    return got


@pytest.mark.parametrize("ue", [srsran_ue, oai_ue])
def test_a_radio_that_transmits_gets_every_sample(bench, ue, caplog):
    samples, uplink = 0.1 * np.resize(X[:, 0], (40 * BLOCK, 1)), bench.socket(zmq.REP)
    sink = bench.start(SampleSink(ANY, uplink=address(uplink)))
    peer = bench.pool.submit(ue, bench.socket(zmq.REQ, sink.addresses[0]), uplink, 40)
    send_all(sink, map(waveform, np.split(samples, [7, 20 * BLOCK])))
    np.testing.assert_allclose(peer.result(), samples[:, 0], atol=1 / 32767)
    assert not caplog.text


def test_what_oai_would_drop_or_clip_is_warned_of(bench, caplog, monkeypatch):
    monkeypatch.setattr("prgsync.bridges.samples._RING", 300_000)
    sink = bench.start(SampleSink(ANY))
    peer = bench.pool.submit(oai_ue, bench.socket(zmq.REQ, sink.addresses[0]), None, 20)
    send_all(sink, [waveform(np.full((10 * BLOCK, 1), 2j))] * 2)
    assert peer.result()[0] == pytest.approx(1j)
    assert ["16 bits" in caplog.messages[0], "`uplink`" in caplog.messages[1]] == [True] * len(
        caplog.messages
    )


def test_an_uplink_that_stands_still_is_named(bench, caplog):
    uplink = bench.socket(zmq.REP)
    sink = bench.start(SampleSink(ANY, "pushpull", uplink=address(uplink)))
    bench.socket(zmq.PULL, sink.addresses[0])
    sink.work(waveform(np.zeros((2 * LEAD, 1))))
    sink._writers[0].timeout_s = 0.05
    with pytest.raises(LinkError, match=f"to transmit sample 0 on {address(uplink)}"):
        sink.work(waveform(X[:, :1]))
    sink.cut_short("a fault", 2)
    assert f"after sending {2 * LEAD} samples; 3 frames were not sent" in caplog.text


def test_tags_and_positions_pass(bench):
    tags = [(0, 2**40, "rx_time", (3, 0.25)), (1, 2**40 + 70, "burst", True)]
    sink = bench.start(SampleSink(f"{ANY},{ANY}", "pushpull", True))
    sending = bench.pool.submit(send_all, sink, [waveform(X, first_sample=2**40, tags=tags)])
    (frame,) = bench.start(SampleSource(",".join(sink.addresses), "pushpull", True)).work()
    sending.result()
    assert frame.meta == {"first_sample": 2**40, "tags": tags}


def test_a_gap_on_one_antenna_is_counted_and_cut_from_all(bench, caplog):
    base, sockets = 2**32 - 50, [bench.socket(zmq.XPUB) for _ in range(2)]
    source = bench.start(SampleSource(address(*sockets), "pubsub", True, samples=490))
    for antenna, spans in enumerate([[(0, 100), (100, 500)], [(10, 200), (260, 500)]]):
        sockets[antenna].recv()
        for span in spans:
            sockets[antenna].send_multipart([b"key", tagged(*span, antenna, base)])
    frames = list(source.work())
    assert [frame.meta["first_sample"] - base for frame in frames] == [10, 100, 260]
    np.testing.assert_array_equal(joined(frames), X[np.r_[10:200, 260:500]])
    assert (source.received, source.lost) == (430, 60)
    assert f"samples {base + 200} to {base + 259} were lost" in caplog.text


def test_a_gap_is_an_error_where_nothing_should_be_lost(bench):
    source = bench.fed([tagged(0, 10), tagged(30, 40)], tags=True, samples=40)
    with pytest.raises(LinkError, match="20 samples arrived, 20 were lost"):
        list(source.work())


def test_the_sink_fills_a_gap(bench, caplog):
    sink = bench.start(SampleSink(ANY, vlen=2))
    sending = bench.pool.submit(
        send_all, sink, [waveform(X[:5], first_sample=3), waveform(X[:5], first_sample=10)]
    )
    got = joined(bench.start(SampleSource(sink.addresses[0], vlen=2)).work())
    sending.result()
    np.testing.assert_array_equal(got, np.concatenate([X[:5], np.zeros((2, 2)), X[:5]]))
    assert "zeros for the missing samples 8 to 9" in caplog.text


def test_junk_between_tagged_messages_is_skipped_without_flooding_the_log(bench, caplog):
    stray_tag = write_header(10, [Tag(99, "late", 1)]) + raw(0, 1)
    overflow = write_header(2**64 - 1) + raw(0, 2)
    junk = [b"", b"8 bytes.", b'{"a": 1}', tagged(10, 20)[:-3], [b"a", b"b", b"c"], stray_tag, overflow]
    source = bench.fed([tagged(0, 10), *junk * 10, tagged(10, 20)], tags=True, samples=20)
    np.testing.assert_array_equal(joined(source.work()), X[:20, :1])
    assert source.skipped == 70
    assert len(caplog.records) < 8
    assert "70 messages were skipped" in caplog.text


@pytest.mark.parametrize(
    ("messages", "tags", "message"),
    [
        ([tagged(0, 10)], False, "set tags=True"),
        ([write_header(0, [Tag(0, "ab", 1)]) + b"\0" * 2 + raw(0, 9)], False, "set tags=True"),
        ([raw(0, 10)], True, "does the sender pass tags"),
        ([raw(0, 10), b"text"], False, "4 bytes are no whole items"),
        ([codec.encode(waveform(X))], False, "ZmqSource"),
        ([[b"a", raw(0, 1)], [b"b", raw(0, 1)]], False, "key differ"),
        ([tagged(0, 10), tagged(5, 15)], True, "went back from 10 to 5"),
    ],
)
def test_what_cannot_be_read_safely_is_an_error(bench, messages, tags, message):
    source = bench.fed(messages, tags=tags)
    with pytest.raises(LinkError, match=f"{source.addresses[0]}.*{message}"):
        list(source.work())


def test_an_oversized_message_is_no_end_of_stream(bench, monkeypatch):
    monkeypatch.setattr("prgsync.wire.transport.link.MAX_MESSAGE_BYTES", 1000)
    with pytest.raises(LinkError, match="cut off the sender for a message over"):
        list(bench.fed([raw(0, 10), raw(0, 1000)]).work())


@pytest.mark.parametrize("pattern", ["reqrep", "pushpull", "pubsub"])
def test_an_absent_peer_is_named_and_waiting_is_idle(bench, pattern, tmp_path):
    source = bench.start(SampleSource(f"ipc://{tmp_path}/a", pattern, timeout_s=0.3))
    sink, before = bench.start(SampleSink("*", pattern, timeout_s=0.3)), time.thread_time()
    with pytest.raises(LinkError, match=f"{tmp_path}/a: waited 0.3 s for sample 0; no peer"):
        next(source.work())
    with pytest.raises(LinkError, match=r"tcp://127.0.0.1:\d+: waited 0.3 s for a .*; no peer"):
        sink.work(waveform(X[:, :1]))
    assert time.thread_time() - before < 0.1


def test_a_silent_sender_is_named(bench):
    source = bench.fed([raw(0, 10)], timeout_s=1)
    with pytest.raises(
        LinkError, match=f"{source.addresses[0]}: .* sample 10; a peer is connected but silent"
    ):
        list(source.work())


@pytest.mark.parametrize(("pattern", "kind"), [("pushpull", zmq.PULL), ("pubsub", zmq.SUB)])
def test_a_receiver_that_stalls_holds_the_sink_up_and_is_named(bench, pattern, kind):
    sink, peer = bench.start(SampleSink(ANY, pattern, timeout_s=1)), bench.context.socket(kind)
    bench.stack.callback(peer.close, 0)
    peer.rcvhwm = 1
    if kind == zmq.SUB:
        peer.subscribe(b"")
    peer.connect(sink.addresses[0])
    with pytest.raises(LinkError, match="to take sample"):
        for _ in range(200):
            sink.work(waveform(np.zeros((2**17, 1), np.complex64)))


def test_a_sender_that_leaves_early_is_an_error_if_a_count_was_given(bench):
    source = bench.fed([raw(0, 10)], samples=11)
    frames = source.work()
    next(frames)
    bench.sender.close()
    with pytest.raises(
        LinkError, match=f"{source.addresses[0]}: the sender closed before sample 11; 10 samples"
    ):
        next(frames)


def test_a_restarted_sender_is_never_spliced_on(bench):
    source = bench.start(SampleSource("@" + ANY, "pushpull"))
    frames, first, second = (
        source.work(),
        bench.socket(zmq.PUSH, source.addresses[0]),
        bench.context.socket(zmq.PUSH),
    )
    bench.stack.callback(second.close, 0)
    first.send(raw(0, 10))
    next(frames)
    first.close()
    second.immediate = True  # so that sending waits for the connection
    second.connect(source.addresses[0])
    second.send(raw(0, 10))
    link = source._readers[0]
    link.wait(link.readable, "the second sender", zmq.POLLIN)
    with pytest.raises(LinkError, match="restarted"):
        next(frames)


@pytest.mark.parametrize("pattern", ["reqrep", "pushpull"])
def test_a_receiver_that_leaves_is_an_error(bench, pattern):
    sink = bench.start(SampleSink(ANY, pattern, vlen=2))
    sending = bench.pool.submit(send_all, sink, iter(lambda: waveform(X), None))
    source = bench.start(SampleSource(sink.addresses[0], pattern, vlen=2, samples=10))
    assert len(joined(source.work())) == 10
    source.stop()
    with pytest.raises(LinkError, match=f"{sink.addresses[0]}: the receiver left"):
        sending.result()


def test_interrupt_ends_a_wait(bench, tmp_path):
    source = bench.start(SampleSource(f"ipc://{tmp_path}/a", timeout_s=None, uplink=ANY))
    sink = bench.start(SampleSink(ANY, timeout_s=None))
    waits = bench.pool.submit(list, source.work()), bench.pool.submit(sink.work, waveform(X[:, :1]))
    source.interrupt()
    sink.interrupt()
    assert waits[0].result() == []
    assert "interrupted" in str(waits[1].exception())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"endpoints": "2000,tcp://localhost:2000"}, "an endpoint of its own"),
        ({"endpoints": "2000,"}, "no endpoint"),
        ({"endpoints": "2000,2001", "vlen": 33}, "exceed 64 antennas"),
        ({"endpoints": "2000,2001", "pattern": "pubsub"}, "only be aligned with tags"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        SampleSource(**settings)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (waveform(X), "2 antennas, for 1 endpoints"),
        (waveform(np.full((3, 1), 1e300j)), "not finite"),
        (waveform(X[:, :1], tags=[(0, 5000, "key", 1)]), "a tag's position"),
        (waveform(X[:, :1], tags="text"), "must list"),
    ],
)
def test_bad_frames_are_refused(bench, frame, message):
    with pytest.raises(InputError, match=message):
        bench.start(SampleSink(ANY, tags=True)).work(frame)


def test_a_killed_sender_ends_the_stream_with_a_true_count(bench, caplog):
    program = "import sys, zmq; s = zmq.Context().socket(zmq.PUSH); s.sndhwm = 2; s.connect(sys.argv[1])\n"
    program += "while True: s.send(bytes(80_000))"
    source = bench.start(SampleSource("@" + ANY, "pushpull"))
    frames = source.work()
    with subprocess.Popen([sys.executable, "-c", program, source.addresses[0]]) as sender:
        try:
            first = next(frames)
        finally:
            sender.kill()
    count = len(joined([first, *frames]))
    assert f"{source.addresses[0]}: the sender closed; {count} samples arrived" in caplog.text
