import numpy as np
import pytest
import zmq

from linked import PATIENCE_S, background, bare, frame, free_port, logged, pdu
from prgsync import (
    Block,
    BlockError,
    CallbackSink,
    CollectSink,
    Flowgraph,
    InputError,
    PaperSource,
    ZmqSink,
    ZmqSource,
)
from prgsync.wire import pmt


@pytest.mark.parametrize("pattern", ["pushpull", "pubsub", "reqrep"])
@pytest.mark.parametrize("transport", ["zmq", "direct"])
def test_two_flowgraphs_are_joined(pattern, transport):
    address, kept = free_port(), CollectSink()
    sink, source = ZmqSink(address, pattern, peers=1), ZmqSource(address, pattern)
    sending = background(Flowgraph().connect(PaperSource(frames=12), sink).run, transport)
    Flowgraph().connect(source, kept).run(transport)
    sending.result(PATIENCE_S)
    assert (sink.sent, source.received, source.lost) == (12, 12, 0)
    for sent, received in zip(PaperSource(frames=12).work(), kept.frames, strict=True):
        assert np.array_equal(sent.samples, received.samples) and sent.seq == received.seq


def test_an_outside_sender_needs_no_seq_and_no_end_frame():
    with bare(zmq.PUSH) as (push, address):
        source, kept = ZmqSource(address, frames=3), CollectSink()
        running = background(Flowgraph().connect(source, kept).run)
        for data in b"junk", *[pdu(frame().samples)] * 3:
            push.send(data)
        running.result(PATIENCE_S)
    assert [item.seq for item in kept.frames] == [0, 1, 2] and source.skipped == 1


def test_an_absent_peer_stops_the_run_with_its_address():
    address = free_port()
    with pytest.raises(BlockError, match=address):
        Flowgraph().connect(ZmqSource(address, timeout_s=0.05), CollectSink()).run()


@pytest.mark.parametrize("transport", ["zmq", "direct"])
@pytest.mark.parametrize("side", ["source", "sink"])
def test_a_waiting_block_can_be_stopped_and_leaves_no_file(side, transport, tmp_path_factory, monkeypatch):
    monkeypatch.setattr("prgsync.wire.transport.link.NOTICE_S", 0)
    path = tmp_path_factory.mktemp("s") / "link"
    chain = (
        (ZmqSource(f"@ipc://{path}"), CollectSink())
        if side == "source"
        else (PaperSource(), ZmqSink(f"ipc://{path}"))
    )
    graph = Flowgraph().connect(*chain)
    with logged("waiting for") as waiting:
        running = background(graph.run, transport)
        assert waiting.wait(PATIENCE_S) and path.exists()
    graph.stop()
    assert running.result(PATIENCE_S).interrupted and not path.exists()


def test_double_sends_what_old_gnuradio_reads_right():
    sink = ZmqSink("*", double=True)
    sink.start()
    with bare(zmq.PULL, sink.address, bind=False) as (pull, _):
        sink.work(frame(3, truth=frame(4).samples))
        keys, vector = pmt.loads(pull.recv())
    sink.stop()
    assert sink.address.startswith("tcp://127.0.0.1:")
    assert vector.dtype == keys["truth"].dtype == np.complex128 and vector[0] == 3 + 1j


class Fails(Block):
    def work(self, frame):
        if frame.seq == 3:
            raise InputError("on purpose")
        return frame


@pytest.mark.parametrize("run", [("direct", False), ("zmq", False), ("zmq", True)])
def test_a_fault_reaches_the_end_of_a_pipeline(run, monkeypatch):
    monkeypatch.setattr("prgsync.wire.transport.frame_sender.PARTING_S", PATIENCE_S)
    first, second, kept = free_port(), free_port(), CollectSink()
    middle = background(Flowgraph().connect(ZmqSource(first), ZmqSink(second)).run)
    last = background(Flowgraph().connect(ZmqSource(second), kept).run)
    with pytest.raises(BlockError, match="fails: on purpose"):
        Flowgraph().connect(PaperSource(frames=9), Fails(), ZmqSink(first)).run(*run)
    for running in middle, last:
        with pytest.raises(BlockError, match=r"3 frames received; .* after 3 frames: .*fails: on purpose"):
            running.result(PATIENCE_S)
    assert len(kept.frames) == 3


@pytest.mark.parametrize("transport", ["zmq", "direct"])
def test_a_stopped_source_tells_its_receiver_how_far_it_came(transport):
    address = free_port()
    sending = Flowgraph().connect(PaperSource(frames=None), sink := ZmqSink(address))
    running, source = background(sending.run, transport), ZmqSource(address)
    with pytest.raises(BlockError, match="the run was stopped") as caught:
        Flowgraph().connect(source, CallbackSink(lambda item: item.seq == 5 and sending.stop())).run()
    running.result(PATIENCE_S)
    assert source.received == sink.sent and f"after {sink.sent} frames" in str(caught.value)


def test_a_stopped_sender_counts_the_frames_that_waited_for_it(caplog):
    sink, made = ZmqSink("*"), []
    graph = Flowgraph().connect(PaperSource(frames=3), sink)
    graph.run(monitor=lambda block, _: made.append(block) or (len(made) == 3 and graph.stop()))
    assert (sink.sent, sink.unsent) == (0, 3) and "3 frames were not sent" in caplog.text


def test_senders_that_were_started_first_are_all_heard():
    address, kept = free_port(), CollectSink()
    graph = Flowgraph().connect(ZmqSource("@" + address, senders=3), kept)
    for _ in range(3):
        graph.connect(PaperSource(frames=20), ZmqSink(">" + address))
    graph.run()
    assert sorted(item.seq for item in kept.frames) == sorted([*range(20)] * 3)
