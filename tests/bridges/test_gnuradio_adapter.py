"""The adapter in GNU Radio's real scheduler."""

import gc
import itertools
import os
import signal
import sys
import threading
import traceback

import numpy as np
import pytest

from linked import PATIENCE_S, background, free_port
from peers import need
from prgsync import (
    Block,
    BlockError,
    CallbackSink,
    CollectSink,
    CsvSink,
    Equalizer,
    EvmProbe,
    FileSink,
    FileSource,
    Flowgraph,
    Frame,
    InputError,
    MseProbe,
    NrChannel,
    NrSource,
    NullSink,
    OfdmDemodulator,
    OfdmModulator,
    PaperChannel,
    PaperSource,
    Pdsch,
    PerfectCsi,
    SampleSink,
    SampleSource,
    Source,
    ZmqSink,
    ZmqSource,
    param,
)
from prgsync.wire import codec
from radio import Foreign, chain, finish, gr, pmt
from stored_files import assert_same_maps, mapped_estimates

bridge = need("prgsync.bridges.gnuradio")
graph, inbox = need("prgsync.bridges.gnuradio.graph"), need("prgsync.bridges.gnuradio.inbox")
blocks, pdu = need("gnuradio.blocks"), need("gnuradio.pdu")


def small(seq=0):
    return Frame(np.full((2, 2, 1, 1), seq + 2j, np.complex64), (1, 1), seq=seq)


class Count(Source):
    frames: int | None = param(50, "Frames")

    def reset(self):
        self.made = 0

    def work(self):
        for seq in itertools.islice(itertools.count(), self.frames):
            self.made += 1
            yield small(seq)


class Gain(Block):
    factor: float = param(1.0, "Factor", low=0, live=True)
    fixed: int = param(0, "Not live")

    def work(self, frame):
        return frame.replace(samples=frame.samples * self.factor)


class Reverse(Block):
    def reset(self):
        self.held = []

    def work(self, frame):
        self.held.append(frame)

    def flush(self):
        return reversed(self.held)


class Faulty(Block):
    where: str = param("work", "The method that fails")

    def reset(self):
        self.stops = 0

    def _fail(self, method):
        if method == self.where:
            raise ZeroDivisionError("on purpose")

    def start(self):
        self._fail("start")

    def work(self, frame):
        self._fail("work")
        return frame.replace(meta={"bad": object()}) if self.where == "encode" else frame

    def flush(self):
        self._fail("flush")
        return ()

    def stop(self):
        self.stops += 1
        self._fail("stop")


@pytest.fixture
def top(monkeypatch):
    monkeypatch.delattr(gr.block, "detail")  # GNU Radio's main branch does not bind what it returns
    top = gr.top_block()
    yield top
    top.stop()
    top.wait()


def seqs(sink):
    return [frame.seq for frame in sink.frames]


def test_pdus_are_what_the_real_pmt_reads_and_makes():
    samples = (np.arange(8) + 1j * np.arange(8, 16)).astype(np.complex64)
    message = bridge.to_pmt(Frame(samples.reshape(2, 2, 2, 1), (1, 2), noise_var=0.5))
    meta, vector = pmt.to_python(message)
    assert pmt.is_pdu(message) and meta["noise_var"] == 0.5 and list(meta["shape"]) == [2, 2, 2, 1]
    np.testing.assert_array_equal(vector, samples)
    keys = {"shape": np.int32([2, 2, 2, 1]), "prg": np.int32([1, 2])}
    frame = bridge.from_pmt(pmt.cons(pmt.to_pmt(keys), pmt.init_c32vector(8, samples.tolist())))
    np.testing.assert_array_equal(frame.samples.ravel(), samples)


@pytest.mark.parametrize("rx", [1, 3])
def test_maps_of_noise_and_error_pass_a_foreign_block(top, rx):
    frames, sink = mapped_estimates(rx), CollectSink()

    class Estimates(Source):
        def work(self):
            yield from frames

    chain(top, Estimates(), Foreign(), sink)
    top.run()
    assert_same_maps(sink.frames, frames)


def test_branches_end_by_themselves_with_every_frame(top):
    plain, doubled, turned = CollectSink(), CollectSink(), CollectSink()
    source, _ = chain(top, Count(200), plain)
    chain(top, source, Gain(2), doubled)
    chain(top, source, Reverse(), Foreign(), turned)
    del source, _
    gc.collect()  # GNU Radio would crash on a collected block
    top.run()
    assert seqs(plain) == seqs(doubled) == seqs(turned)[::-1] == list(range(200))
    assert doubled.frames[7].samples[0, 0, 0, 0] == 14 + 4j


def test_the_shipped_blocks_give_the_numbers_of_direct_calls(top, tmp_path):
    pdsch = Pdsch(4, 2)

    def chains(tag):
        frames, samples = (f"ipc://{tmp_path}/{tag}{number}" for number in range(2))
        recording = tmp_path / f"{tag}.prgs"
        return [
            (NrSource(pdsch, frames=3), NrChannel(), ZmqSink(frames)),
            (ZmqSource(frames), PerfectCsi(), Equalizer(), EvmProbe(), CollectSink()),
            (NrSource(pdsch, frames=3), NrChannel(), OfdmModulator(), SampleSink(samples, vlen=2)),
            (SampleSource(samples, vlen=2, samples=3 * 1920), OfdmDemodulator(pdsch, 0), FileSink(recording)),
        ]

    native, plain, direct = chains("a"), chains("b"), Flowgraph()
    for ours, twins in zip(native, plain, strict=True):
        chain(top, *ours)
        direct.connect(*twins)
    top.run()
    direct.run("direct")
    results = []
    for made in (native, plain):
        replay, slots = gr.top_block(), CollectSink()
        chain(replay, FileSource(made[3][-1].path), slots)
        replay.run()
        results.append([frame.samples for frame in made[1][-1].frames + slots.frames])
    assert len(results[0]) == 6
    np.testing.assert_allclose(*results, atol=1e-5)


def test_a_second_run_repeats_the_first(top):
    sink = CollectSink()
    chain(top, Count(20), Gain(), Foreign(), sink)
    for _ in range(3):
        top.run()
        assert seqs(sink) == list(range(20))


@pytest.mark.parametrize("foreign", [False, True])
def test_a_block_with_two_feeders_outlives_the_shorter(top, foreign):
    sink = CollectSink()
    joint = chain(top, *[Foreign()] * foreign, sink)[0]
    chain(top, Count(1), joint)
    chain(top, Count(300), joint)
    top.run()
    assert sorted(seqs(sink)) == [0, *range(300)]


def test_foreign_blocks_get_frames_and_no_empty_end_frame(top):
    source = bridge.Adapter(top, Count(30))
    stream = pdu.pdu_to_tagged_stream(gr.types.complex_t, "length")
    samples = blocks.vector_sink_c()
    top.msg_connect(source, "out", stream, "pdus")
    top.connect(stream, samples)
    _, watcher = chain(top, source, Foreign())
    top.run()
    assert len(watcher.messages) == 30
    np.testing.assert_array_equal(samples.data(), np.repeat(np.arange(30) + 2j, 4))


@pytest.mark.parametrize("foreign", [False, True])
def test_a_slow_block_holds_the_source_back(top, foreign):
    source, handled, leads = Count(60), itertools.count(), []

    def slow(_):
        threading.Event().wait(0.003)
        leads.append(source.made - next(handled))

    chain(top, source, Gain(), Foreign(slow) if foreign else CallbackSink(slow))
    top.run()
    assert len(leads) == 60 and max(leads) <= 2 * graph.QUEUE_FRAMES + 3


def test_a_foreign_block_that_takes_nothing_is_named(top, monkeypatch):
    monkeypatch.setattr(graph, "PATIENCE_S", 0.01)
    told, said = threading.Event(), []
    monkeypatch.setattr(graph.log, "warning", lambda *words: (said.append(words[0] % words[1:]), told.set()))
    _, stuck = chain(top, Count(20), Foreign(lambda _: told.wait(PATIENCE_S)))
    top.run()
    assert f"waiting for {stuck.alias()}" in said[0] and len(stuck.messages) == 20


def test_the_backlog_behind_a_foreign_feeder_is_bounded_and_losses_are_counted(top, monkeypatch, caplog):
    monkeypatch.setattr(inbox, "BACKLOG_BYTES", 50_000)
    sent, sink = threading.Event(), CollectSink()
    feeder, slow = chain(
        top, Foreign(), CallbackSink(lambda frame: sent.wait(PATIENCE_S) and sink.work(frame))
    )
    top.start()
    for seq in range(200):
        feeder.send(bridge.to_pmt(small(seq)))
    sent.set()
    finish(feeder)
    top.wait()
    assert 10 < len(sink.frames) < 30 and seqs(sink)[-10:] == list(range(190, 200))
    assert (
        slow.inbox.dropped == 200 - len(sink.frames) and f"{slow.inbox.dropped} frames dropped" in caplog.text
    )


def test_live_parameters_change_between_frames(top):
    changed, factors = threading.Event(), []

    def watch(frame):
        factors.append(frame.samples.imag.item(0) / 2)
        if frame.seq == 5:
            gain.set("factor", 3)
        elif factors[-1] == 3:
            changed.set()

    source, gain, _ = chain(top, Count(None), Gain(), CallbackSink(watch))
    top.start()
    assert changed.wait(PATIENCE_S)
    with pytest.raises(InputError, match="factor must be at least 0"):
        gain.set("factor", -1)
    with pytest.raises(InputError, match="'fixed' cannot change while running; factor can"):
        gain.set("fixed", 1)
    finish(source)
    top.wait()
    assert factors == sorted(factors) and factors[:6] == [1] * 6 and len(factors) == source.block.made


@pytest.mark.parametrize("where", ["start", "work", "encode", "flush", "stop"])
def test_a_fault_stops_the_whole_run_and_names_the_block(top, where):
    faulty = Faulty(where, name="culprit")
    chain(top, Count(3), faulty, NullSink())
    chain(top, Count(None), NullSink())
    top.connect(blocks.null_source(4), blocks.throttle(4, 1e4), blocks.null_sink(4))
    with pytest.raises(
        BlockError, match=r"^culprit: (ZeroDivisionError: on purpose|meta\['bad'\])"
    ) as caught:
        top.run()
    assert isinstance(caught.value.__cause__, ZeroDivisionError | InputError) and faulty.stops == 1


def test_a_fault_in_a_source_is_named(top, tmp_path):
    chain(top, FileSource(tmp_path / "absent.npy"), NullSink())
    with pytest.raises(BlockError, match=r"^file_source: .*absent\.npy"):
        top.run()


def test_no_block_replaces_a_file_that_another_reads(top, tmp_path):
    path = tmp_path / "frames.npy"
    np.save(path, np.ones((4, 4, 1, 1)))
    before = path.read_bytes()
    chain(top, FileSource(path, prg=(2, 2)), FileSink(path, overwrite=True))
    with pytest.raises(BlockError, match="also an input"):
        top.run()
    assert path.read_bytes() == before


def test_other_messages_are_counted_and_skipped(top, caplog):
    sink = CollectSink()
    feeder, adapter = chain(top, Foreign(), sink)
    junk = [
        pmt.intern("hello"),
        pmt.PMT_EOF,
        pmt.cons(pmt.make_dict(), pmt.make_u8vector(3, 0)),
        pmt.make_tuple(),
    ]
    top.start()
    for message in [bridge.to_pmt(small(0)), *junk * 50, bridge.to_pmt(small(1))]:
        feeder.send(message)
    finish(feeder)
    top.wait()
    assert seqs(sink) == [0, 1] and adapter.inbox.skipped == 200
    assert "no key 'shape'" in caplog.text and len(caplog.records) < 8


def test_ctrl_c_ends_a_run_whose_sink_waits_for_a_peer(top):
    def waits():
        """Whether the main thread polls for the end of the run, where GNU Radio catches Ctrl-C."""
        stack = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident])
        return any(
            frame.f_code is threading.Event.wait.__code__ and frame.f_locals["timeout"] for frame, _ in stack
        )

    def press(frame):
        graph.Graph.of(top).wait_until(waits)
        os.kill(os.getpid(), signal.SIGINT)

    source, sink = chain(top, Count(1), ZmqSink("tcp://127.0.0.1:*", timeout_s=None))
    chain(top, source, CallbackSink(press))
    top.run()
    assert not sink.ended


def test_a_stream_that_has_ended_does_not_hold_the_source(top):
    *_, probe = chain(top, PaperSource(frames=60), PaperChannel(), MseProbe())
    trace, values = bridge.Trace(top, length=4096), blocks.vector_sink_f()
    top.msg_connect(probe, "figures", trace, "in")
    top.connect(trace, blocks.head(4, 2 * 4096), values)
    top.run()
    assert probe.block.frames == 60 and len(values.data()) == 2 * 4096


def test_a_probe_prints_its_summary_and_feeds_streams(top, capsys, tmp_path):
    def link():
        return PaperSource(frames=12, seed=3), PaperChannel(snr_db=7, seed=4)

    probe = bridge.Adapter(top, MseProbe(name="raw"), print_summary=True)
    chain(top, *link(), probe, CsvSink(tmp_path / "rows.csv"))
    single, window = blocks.vector_sink_f(), blocks.vector_sink_f()
    for length, sink in ((1, single), (5, window)):
        trace = bridge.Trace(top, "nmse_db", length)
        top.msg_connect(probe, "figures", trace, "in")
        top.connect(trace, sink)
    top.run()
    frames = CollectSink()
    Flowgraph().connect(*link(), frames).run("direct")
    errors, powers = np.array(
        [(np.sum((f.samples - f.truth) ** 2), np.sum(f.truth**2)) for f in frames.frames]
    ).T
    np.testing.assert_allclose(single.data(), 10 * np.log10(errors / powers), rtol=1e-5)
    assert list(window.data()[:5]) == [-1e6] * 4 + [single.data()[0]]
    assert window.data()[-5:] == single.data()[-5:]
    assert (
        f"raw: frames=12 nmse_db={10 * np.log10(errors.sum() / powers.sum()):.5g} " in capsys.readouterr().out
    )
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 13


def test_a_trace_of_an_unknown_figure_lists_the_known(top):
    *_, probe = chain(top, PaperSource(frames=None), PaperChannel(), MseProbe())
    trace = bridge.Trace(top, "ber")
    top.msg_connect(probe, "figures", trace, "in")
    top.connect(trace, blocks.null_sink(4))
    with pytest.raises(BlockError, match=r"no figure 'ber'; there are .*nmse_db"):
        top.run()


def test_only_two_methods_of_the_top_block_are_replaced(top):
    chain(top, Count(1), NullSink())
    assert {name for name, value in vars(top).items() if callable(value)} == {"msg_connect", "wait"}


def test_an_adapter_that_is_not_connected_does_not_hold_the_run(top):
    sink = CollectSink()
    bridge.Adapter(top, Gain())
    chain(top, Count(3), sink)
    top.run()
    assert seqs(sink) == [0, 1, 2]


def test_a_lock_frees_a_waiting_block_and_the_run_begins_anew(top):
    arrived = threading.Semaphore(0)
    source, _ = chain(top, Count(1), ZmqSink("tcp://127.0.0.1:*", timeout_s=None))
    chain(top, source, CallbackSink(lambda _: arrived.release()))
    top.start()
    assert arrived.acquire(timeout=PATIENCE_S)
    top.lock()
    top.unlock()
    assert arrived.acquire(timeout=PATIENCE_S)


@pytest.mark.parametrize("stock", [False, True])
def test_a_fault_reaches_the_next_program(top, stock):
    address, kept = free_port(), CollectSink()
    sink = need("gnuradio.zeromq").push_msg_sink(address) if stock else ZmqSink(address)
    receiving = background(Flowgraph().connect(ZmqSource(address, timeout_s=PATIENCE_S), kept).run)
    feeder, *_ = chain(top, Foreign(), Gain(name="middle"), sink)
    top.start()
    feeder.send(bridge.to_pmt(small(0)))
    graph.Graph.of(top).wait_until(lambda: kept.frames)
    feeder.send(pmt.deserialize_str(codec.pack(codec.Abort(1, "on purpose"))))
    with pytest.raises(BlockError, match=r"middle: 1 frames received; .*on purpose"):
        top.wait()
    with pytest.raises(BlockError, match=r"ended early after 1 frames: middle: .*on purpose"):
        receiving.result(PATIENCE_S)


def test_wrong_arguments_are_explained(top):
    with pytest.raises(InputError, match="takes a prgsync block"):
        bridge.Adapter(top, Gain)
    none = gr.io_signature(0, 0, 0)
    with pytest.raises(InputError, match="hierarchical block"):
        bridge.Adapter(gr.hier_block2("inner", none, none), Gain())
