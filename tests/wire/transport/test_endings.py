"""How a link ends: with several senders, and with a stream that is cut short."""

from contextlib import ExitStack

import pytest
import zmq

from linked import ANY_PORT, PATIENCE_S, background, bare, frame, free_port, pdu, send_all
from prgsync import LinkError
from prgsync.wire import codec, pmt
from prgsync.wire.transport import PATTERNS, Receiver, Sender
from prgsync.wire.transport.relay import relay_stream

WAIT = {"timeout_s": PATIENCE_S}
PATIENT = {"reorder_s": PATIENCE_S, **WAIT}


@pytest.fixture(autouse=True)
def no_wait_for_dialling(monkeypatch):
    monkeypatch.setattr("prgsync.wire.transport.frame_receiver.DIAL_S", 0)


def seqs(frames):
    return sorted(item.seq for item in frames)


def connected(receiver, count):
    senders = [Sender(">" + receiver.address, **WAIT) for _ in range(count)]
    receiver.wait(lambda: receiver.peers == count, "the senders")
    return senders


def after_first_end(receiver, action, *args):
    """Call `action` once the receiver has taken an end frame and waits for more."""
    take = receiver.take_straggler

    def first_call():
        receiver.take_straggler = take
        background(action, *args)
        return take()

    receiver.take_straggler = first_call


@pytest.mark.parametrize("begun", [0, 1])
def test_a_second_sender_is_waited_for(begun, caplog):
    with Receiver("@" + ANY_PORT, **PATIENT) as receiver:
        first, second = connected(receiver, 2)
        for seq in range(begun):
            second.put(frame(seq))
        background(send_all, first, map(frame, range(5, 9)))
        after_first_end(receiver, send_all, second, map(frame, range(begun, 5)))
        assert seqs(receiver) == list(range(9)) and not caplog.text


def test_a_sender_that_comes_late_is_waited_for_when_it_is_announced():
    with Receiver("@" + ANY_PORT, senders=2, reorder_s=0, **WAIT) as receiver:
        background(send_all, *connected(receiver, 1), [frame(0)])
        after_first_end(receiver, lambda: send_all(Sender(">" + receiver.address, **WAIT), [frame(1)]))
        assert seqs(receiver) == [0, 1]


def test_outside_senders_counts_add_up():
    with Receiver("@" + ANY_PORT, **PATIENT) as receiver, ExitStack() as stack:
        pushes = [stack.enter_context(bare(zmq.PUSH, receiver.address, bind=False))[0] for _ in range(2)]
        receiver.wait(lambda: receiver.peers == 2, "the senders")

        def send(push, frames, count):
            for data in [pdu(frame().samples)] * frames + [codec.encode_end(count)]:
                push.send(data)

        send(pushes[0], 3, 3)
        after_first_end(receiver, send, pushes[1], 2, 4)
        with pytest.raises(LinkError, match="stream of 7 frames is incomplete: 5 frames received, 2 lost"):
            list(receiver)


def test_a_peer_that_stays_silent_is_mentioned(caplog):
    with Receiver("@" + ANY_PORT, reorder_s=0.01, **WAIT) as receiver:
        first, idle = connected(receiver, 2)
        background(send_all, first, [frame(0)])
        with idle:
            assert seqs(receiver) == [0] and "may be another sender" in caplog.text


def test_one_of_two_senders_that_dies_is_an_error():
    with Receiver("@" + ANY_PORT, **PATIENT) as receiver:
        first, second = connected(receiver, 2)
        frames = iter(receiver)
        for sender in first, second:
            sender.put(frame())
            next(frames)
        second.close()
        send_all(first, [])
        with pytest.raises(LinkError, match="one of several senders left; 2 frames received"):
            next(frames)


def test_a_server_that_exits_after_one_stream_sees_all_its_senders_out():
    with Sender(ANY_PORT, **WAIT) as output, Receiver("@" + ANY_PORT, **PATIENT) as inlet:
        first, second = connected(inlet, 2)
        background(send_all, first, [frame(0)])
        after_first_end(inlet, send_all, second, [frame(1), frame(2)])
        relaying = background(relay_stream, inlet, output, lambda item: item, True)
        with Receiver(output.address, senders=2, **PATIENT) as receiver:
            assert seqs(receiver) == [0, 1, 2] and relaying.result(PATIENCE_S) == 3


def give_up(sender):
    with sender:
        for seq in range(3):
            sender.put(frame(seq))
        sender.interrupt()
        sender.abort("the disk\nis full", 2)


@pytest.mark.parametrize("relayed", [False, True])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_stream_that_is_cut_short_gives_its_frames_and_then_the_reason(
    pattern, relayed, monkeypatch, caplog
):
    monkeypatch.setattr("prgsync.wire.transport.frame_sender.PARTING_S", PATIENCE_S)
    sender, got = Sender(ANY_PORT, pattern, awaited=1, **WAIT), []
    sending = background(give_up, sender)
    with ExitStack() as stack:
        receiver = stack.enter_context(Receiver(sender.address, pattern, **PATIENT))
        if relayed:
            output = stack.enter_context(Sender(ANY_PORT, **WAIT))
            relaying = background(relay_stream, receiver, output, lambda item: item)
            stack.callback(relaying.result, PATIENCE_S)
            receiver = stack.enter_context(Receiver(output.address, **PATIENT))
        said = (
            "3 frames received; the sender ended early after 3 frames, with 2 more unsent: the disk is full"
        )
        with pytest.raises(LinkError, match=said):
            got.extend(item.seq for item in receiver)
    sending.result(PATIENCE_S)
    assert got == [0, 1, 2] and "after sending 3 frames; 2 frames were not sent" in caplog.text


def test_a_reason_that_overtakes_the_frames_is_kept():
    with bare(zmq.PUSH) as (push, address), Receiver(address, **PATIENT) as receiver:
        for position, content in (1, codec.Abort(1, "why")), (0, frame()):
            push.send(codec.pack(content, codec.Stamp(7, position, True)))
        with pytest.raises(LinkError, match=r"1 frames received; .*why"):
            list(receiver)


def test_a_reader_of_version_1_cannot_take_a_broken_stream_for_a_whole_one():
    keys, _ = pmt.loads(codec.pack(codec.Abort(3, "é" * 2000 + "cause", 1)))
    assert keys["prgsync_version"] == 2 and not {"end", "shape"} & keys.keys()
    assert keys["aborted"].endswith("écause") and (keys["count"], keys["unsent"]) == (3, 1)


def test_frames_left_in_the_queue_of_a_stopped_sender_are_counted(caplog):
    with Sender(free_port(), **WAIT) as sender, Receiver(sender.address, queue=1):
        sender.put(frame())
        sender.timeout_s, given = 0.1, 1
        with pytest.raises(LinkError):
            while given := given + 1:
                sender.put(frame(given, (14, 3000, 2, 2)))
        sender.interrupt()
        sender.close()
    assert sender.unsent > 1 and sender.sent + sender.unsent == given
    assert f"{sender.unsent} frames were not sent" in caplog.text
