import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zmq

from linked import ANY_PORT, PATIENCE_S, Program, background, bare, frame, free_port, logged, pdu, send_all
from prgsync import InputError, LinkError
from prgsync.wire import codec, limits
from prgsync.wire.transport import PATTERNS, Endpoint, Interrupted, Receiver, Sender, parse_endpoint
from prgsync.wire.transport.link import QUEUE

WAIT = {"timeout_s": PATIENCE_S}
GRID = frame().samples
SENDER = """
import sys, numpy as np
from prgsync import Frame
from prgsync.wire.transport import Sender
address, pattern, count, then = sys.argv[1:]
with Sender(address, pattern) as sender:
    for seq in range(int(count)):
        sender.put(Frame(np.ones((2, 64, 1, 1), np.complex64), (2, 4), seq=seq))
    print("all queued", file=sys.stderr)
    if then == "end":
        sender.end()
    else:
        sender.wait(lambda: False, "the kill")
"""


@pytest.fixture(params=["tcp", "ipc"])
def address(request, tmp_path_factory):
    return free_port() if request.param == "tcp" else f"ipc://{tmp_path_factory.mktemp('s')}/link"


def numbers(frames):
    return [item.seq for item in frames]


@pytest.mark.parametrize(
    ("text", "bind", "expected"),
    [
        ("5555", True, ("tcp://127.0.0.1:5555", True)),
        ("tcp://:5555", True, ("tcp://127.0.0.1:5555", True)),
        ("@tcp://localhost:*", False, ("tcp://127.0.0.1:*", True)),
        (">[::1]:1", True, ("tcp://[::1]:1", False)),
        ("ipc://a b", False, ("ipc://a b", False)),
    ],
)
def test_endpoints_default_to_loopback(text, bind, expected):
    assert parse_endpoint(text, bind) == expected and not Endpoint(*expected).exposed


def test_other_interfaces_count_as_exposed():
    assert all(parse_endpoint(f"tcp://{host}:1", True).exposed for host in ("*", "0.0.0.0", "eth0", "[::]"))


@pytest.mark.parametrize(
    "text", ["", "tcp://host", "udp://a:1", "70000", "ipc://", ">tcp://*:1", ">*", "@>1"]
)
def test_bad_endpoints_are_named(text):
    with pytest.raises(InputError, match=r"endpoint|wildcard"):
        parse_endpoint(text, True)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("roles", ["@>", ">@"])
@pytest.mark.parametrize("sender_first", [True, False])
def test_every_frame_arrives_once_and_in_order(address, pattern, roles, sender_first):
    seqs = range(2**32 - 20, 2**32 + 20)

    def send():
        return background(send_all, Sender(roles[0] + address, pattern, awaited=1, **WAIT), map(frame, seqs))

    sending = send() if sender_first else None
    with Receiver(roles[1] + address, pattern, **WAIT) as receiver:
        sending = sending or send()
        assert numbers(receiver) == list(seqs)
    sending.result(PATIENCE_S)
    assert not os.path.exists(address.removeprefix("ipc://"))


@pytest.mark.parametrize("kind", ["tcp", "inproc"])
def test_large_frames_survive_the_reuse_of_memory(kind):
    sender = Sender(ANY_PORT if kind == "tcp" else "inproc://large", **WAIT)
    with Receiver(sender.address, **WAIT) as receiver:
        background(send_all, sender, (frame(seq, (14, 600, 2, 2)) for seq in range(60)))
        frames = list(receiver)
    assert len(frames) == 60 and all(np.all(item.samples == item.seq + 1j) for item in frames)


def test_blocks_may_renumber_frames_freely(caplog):
    sender = Sender(ANY_PORT, **WAIT)
    with Receiver(sender.address, **WAIT) as receiver:
        background(send_all, sender, map(frame, [5, 5, 9, 0]))
        assert numbers(receiver) == [5, 5, 9, 0] and not caplog.text


def test_a_slow_receiver_gets_the_tail_of_a_sender_that_exits(address):
    with Program("-c", SENDER, address, "pushpull", 40, "end") as sender:
        with Receiver(address, queue=2, **WAIT) as receiver:
            frames = iter(receiver)
            seqs = []
            for item in frames:
                seqs.append(item.seq)
                receiver.wait(lambda: False, "nothing", until=time.monotonic() + 0.01)  # the slowness
        assert seqs == list(range(40)) and sender.ends() == 0


def test_closing_without_an_end_still_delivers(address, monkeypatch):
    monkeypatch.setattr("prgsync.wire.transport.frame_sender.PARTING_S", PATIENCE_S)
    with bare(zmq.PULL, address, bind=False) as (pull, _):
        with Sender(address, **WAIT) as sender:
            for seq in range(3):
                sender.put(frame(seq, (14, 3000, 2, 2)))
        assert [codec.decode(pull.recv()).seq for _ in range(3)] == [0, 1, 2]


def test_the_tail_of_an_outside_sender_that_has_closed(address):
    with Receiver(address, **WAIT) as receiver:
        with bare(zmq.PUSH, address) as (push, _):
            push.linger = -1
            for _ in range(200):
                push.send(pdu(GRID))
        assert [receiver.take().content.seq for _ in range(200)] == list(range(200))


def test_a_sender_is_held_back_by_a_receiver_that_does_not_read(address):
    with Sender(address, **WAIT) as sender, Receiver(address, queue=2):
        sender.put(frame())
        sender.timeout_s = 0.3
        with pytest.raises(LinkError, match="connected but silent"):
            for seq in range(100):
                sender.put(frame(seq, (14, 3000, 2, 2)))
        assert sender.sent < 40


@pytest.mark.skipif(sys.platform != "linux", reason="reads the kernel's buffer sizes")
def test_a_receiver_holds_no_more_than_the_queues_and_the_kernels_buffers():
    buffers = sum(int(Path(f"/proc/sys/net/ipv4/tcp_{side}mem").read_text().split()[2]) for side in "rw")
    item = frame(0, (14, 576, 2, 1))
    with Sender(ANY_PORT, **WAIT) as sender, Receiver(sender.address):
        sender.put(item)
        sender.timeout_s = 0.2
        with pytest.raises(LinkError, match="silent"):
            while True:
                sender.put(item)
        assert sender.sent <= 2 * (QUEUE + 1) + buffers / item.samples.nbytes


def test_a_subscriber_that_falls_behind_counts_its_gaps(caplog):
    with Sender(ANY_PORT, "pubsub", awaited=1, queue=2, **WAIT) as sender:
        with Receiver(sender.address, "pubsub", queue=2, **WAIT) as receiver:
            for seq in range(100):
                sender.put(frame(seq, (14, 3000, 1, 1)))
            ending = background(sender.end)
            seqs = numbers(receiver)
        ending.result(PATIENCE_S)
    assert seqs == sorted(set(seqs)) and 0 < receiver.order.lost == 100 - len(seqs)
    assert f"{len(seqs)} frames received, {100 - len(seqs)} lost" in caplog.text


def test_a_stalled_subscriber_does_not_hold_up_the_end(monkeypatch, caplog):
    monkeypatch.setattr("prgsync.wire.transport.frame_sender._STRAGGLER_S", 0.1)
    sender = Sender(ANY_PORT, "pubsub", awaited=1)
    with Receiver(sender.address, "pubsub", queue=1):
        send_all(sender, (frame(seq, (14, 3000, 2, 2)) for seq in range(40)))
    assert "not every subscriber got the end" in caplog.text


def test_a_publisher_needs_no_subscriber(caplog):
    send_all(Sender(ANY_PORT, "pubsub"), map(frame, range(50)))
    assert caplog.text.count("nobody has subscribed") == 1


def test_requests_are_those_of_gnuradio():
    with bare(zmq.REP) as (reply, address), Receiver(address, "reqrep", **WAIT) as receiver:
        receiving = background(numbers, receiver)
        for data in pdu(GRID), b"junk", pdu(GRID), codec.encode_end(2):
            assert reply.recv_multipart() == [(1).to_bytes(4, sys.byteorder)]
            reply.send(data)
        assert receiving.result(PATIENCE_S) == [0, 1]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_an_absent_peer_is_named(pattern, monkeypatch, caplog):
    monkeypatch.setattr("prgsync.wire.transport.link.NOTICE_S", 0.01)
    address = free_port()
    with (
        Receiver(address, pattern, timeout_s=0.2) as receiver,
        pytest.raises(LinkError, match=f"{address}.*no peer has bound.*0 frames received"),
    ):
        list(receiver)
    with (
        Sender(address, pattern, awaited=1, timeout_s=0.05) as sender,
        pytest.raises(LinkError, match=f"{address}.*no peer has connected"),
    ):
        sender.put(frame())
    assert f"{address}: waiting for a frame" in caplog.text


def test_a_silent_peer_is_named():
    with bare(zmq.PUSH) as (push, address), Receiver(address, **WAIT) as receiver:
        push.send(pdu(GRID))
        frames = iter(receiver)
        next(frames)
        receiver.timeout_s = 0.05
        with pytest.raises(LinkError, match=f"{address}.*connected but silent; 1 frames received"):
            next(frames)


def test_a_peer_of_the_wrong_pattern_is_named():
    with bare(zmq.PUB) as (_, address), Receiver(address, **WAIT) as receiver:
        receiver.wait(lambda: receiver._mismatch, "the handshake")
        receiver.timeout_s = 0.01
        with pytest.raises(LinkError, match="socket type"):
            list(receiver)


@pytest.mark.parametrize("pattern", ["pushpull", "reqrep"])
def test_a_killed_sender_is_named_and_a_restarted_one_carries_on(address, pattern, caplog):
    with Receiver(address, pattern, **WAIT) as receiver:
        frames = iter(receiver)
        with Program("-c", SENDER, address, pattern, 3, "stay"):
            assert [next(frames).seq for _ in range(3)] == [0, 1, 2]
            assert receiver.take(until=time.monotonic() + 0.05) is None  # leaves a request unanswered
        receiver.wait(lambda: receiver.deserted, "the sender to go")
        receiver.timeout_s = 0.01
        with pytest.raises(LinkError, match="the peer has left"):
            receiver.take()
        receiver.timeout_s = PATIENCE_S
        with Program("-c", SENDER, address, pattern, 2, "end"):
            assert numbers(frames) == [0, 1]
    assert receiver.received == 5 and f"{address}: a sender gave 3 frames and no end frame" in caplog.text
    assert "dropped the connection" not in caplog.text


def test_a_restarted_receiver_reports_what_it_missed(address, caplog):
    with Sender(address, **WAIT) as sender:
        with Receiver(address, **WAIT) as first:
            for seq in range(3):
                sender.put(frame(seq))
            first.take()
        sender.wait(lambda: sender.deserted, "the receiver to go")
        seqs = []
        with Receiver(address, **WAIT) as second:
            sender.put(frame(3))
            sender.end()
            with pytest.raises(
                LinkError, match="stream of 4 frames is incomplete: 1 frames received, 3 lost"
            ):
                seqs.extend(item.seq for item in second)
    assert seqs == [3] and "a receiver left before frame 3" in caplog.text


def test_a_receiver_may_leave_without_reading_the_end():
    with Sender(ANY_PORT, **WAIT) as sender:
        with bare(zmq.PULL, sender.address, bind=False) as (pull, _):
            sender.put(frame(7))
            assert codec.decode(pull.recv()).seq == 7
        sender.wait(lambda: sender.deserted, "the receiver to go")
        sender.timeout_s = 0
        sender.end()


def test_each_of_several_receivers_gets_the_end():
    with Sender(ANY_PORT, awaited=3, **WAIT) as sender:

        def share():
            with Receiver(sender.address, **WAIT) as receiver:
                return numbers(iter(lambda: receiver.take().content, codec.End(200)))

        shares = [background(share) for _ in range(3)]
        for seq in range(200):
            sender.put(frame(seq))
        sender.end()
        assert sorted(seq for part in shares for seq in part.result(PATIENCE_S)) == list(range(200))


def test_junk_is_counted_explained_briefly_and_skipped(caplog):
    junk = [[b"hello"], [b'{"a": 1}'], [b""], [pdu(GRID)[:-3]], [GRID.tobytes()], [b"key", pdu(GRID)]]
    with bare(zmq.PUSH) as (push, address), Receiver(address, **WAIT) as receiver:
        receiving = background(numbers, receiver)
        for _ in range(50):
            for parts in [*junk, [pdu(GRID)]]:
                push.send_multipart(parts)
        push.send(codec.encode_end(50))
        assert receiving.result(PATIENCE_S) == list(range(50))
    for cause in (
        "text",
        "JSON",
        "empty",
        "cut short",
        "raw samples",
        "2 parts",
        "iq_check",
        "300 messages skipped",
    ):
        assert cause in caplog.text
    assert receiver.skipped == 300 and len(caplog.records) <= 12


CAPPED = """
import resource, sys
from prgsync.wire.transport import Receiver
with Receiver(sys.argv[1]) as receiver:
    receiver.take()
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 128 * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (size, size))
    print("capped", file=sys.stderr)
    print([frame.seq for frame in receiver], receiver.skipped)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_limits_hold_under_a_memory_cap_and_the_link_recovers():
    boasts = [
        b"\x07\x06\x0a\x0b\xff\xff\xff\xff\x01\x00",
        b"\x07\x08\xff\xff\xff\xff" + b"\x06" * 10**7,
        b"\x07" * 10**7,
        pdu(GRID, shape=np.array([1024, 4096, 256, 8], np.int32)),
    ]
    with bare(zmq.PUSH) as (push, address), Program("-c", CAPPED, address) as receiver:
        push.send(pdu(GRID))
        receiver.says("capped")
        with push.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            push.send(np.zeros(limits.MAX_MESSAGE_BYTES + 2**20, np.uint8), copy=False)
            receiver.says(f"more than {limits.MAX_MESSAGE_BYTES} bytes")
            assert monitor.poll(1000 * PATIENCE_S)
            push.disable_monitor()
        for data in *boasts, pdu(GRID), codec.encode_end(1):
            push.send(data)
        assert receiver.ends() == 0 and receiver.out == "[1] 4\n"


def test_a_wait_sleeps_and_can_be_interrupted(monkeypatch):
    polls, poll = [], zmq.zmq_poll
    monkeypatch.setattr(zmq, "zmq_poll", lambda *args: polls.append(1) or poll(*args))
    monkeypatch.setattr("prgsync.wire.transport.link.NOTICE_S", 0.3)
    with Sender(ANY_PORT) as sender, logged("waiting for") as waiting:
        sending = background(sender.put, frame())
        assert waiting.wait(PATIENCE_S)
        sender.interrupt()
        assert isinstance(sending.exception(PATIENCE_S), Interrupted) and len(polls) <= 4


def test_binding_replaces_neither_a_file_nor_another_program(address, tmp_path):
    with Sender(address), pytest.raises(LinkError, match=f"cannot bind {address}"):
        Sender(address)
    (tmp_path / "f").write_text("results")
    with pytest.raises(LinkError, match="no socket"):
        Sender(f"ipc://{tmp_path}/f")
    assert (tmp_path / "f").read_text() == "results"
