import numpy as np
import pytest
import zmq

from linked import PATIENCE_S, background, bare, frame, free_port, logged, pdu
from prgsync import BlockError, CollectSink, Flowgraph, PaperSource, ZmqSink, ZmqSource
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
