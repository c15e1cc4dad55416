"""The three ways to run a flowgraph behave alike."""

import multiprocessing
import os
import signal
import threading
import time
import tracemalloc
from itertools import count

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from prgsync import (
    Block,
    BlockError,
    CallbackSink,
    CollectSink,
    Flowgraph,
    Frame,
    InputError,
    NullSink,
    Pdsch,
    Source,
    param,
)

MODES = {"direct": {"transport": "direct"}, "threads": {}, "processes": {"processes": True}}
every_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


class Ramp(Source):
    """Frame n is filled with n."""

    frames: int | None = param(20, "Frames")
    size: int = param(2, "Subcarriers")

    def work(self):
        for seq in count() if self.frames is None else range(self.frames):
            self.made = seq + 1
            yield Frame(
                np.full((self.size // 500 + 1, self.size, 1, 1), float(seq)), prg=(1, self.size), seq=seq
            )


class Apply(Block):
    function: object = param(lambda frame: frame, "Function of a frame")
    workers: int = param(1, "Copies")

    def work(self, frame):
        return self.function(frame)


class Total(Block):
    """Holds state of several kinds, some of which cannot leave a process."""

    def reset(self):
        self.total, self.latest, self.calls = 0.0, None, []

    def start(self):
        self.calls.append("start")
        self.lock = threading.Lock()

    def work(self, frame):
        self.total += frame.samples.sum()
        self.latest, self.pid = frame, os.getpid()
        return frame

    def stop(self):
        self.calls.append("stop")


class Delay(Block):
    """Holds one frame back."""

    workers: int = param(1, "Copies")

    def reset(self):
        self.held = None

    def work(self, frame):
        held, self.held = self.held, frame
        return held

    def flush(self):
        return [self.held] if self.held else []


class Idle(Source):
    """Sends one frame, then waits."""

    def reset(self):
        self.woken = threading.Event()

    def work(self):
        yield from Ramp(1).work()
        self.woken.wait()

    def interrupt(self):
        self.woken.set()


def values(sink):
    return [frame.samples.flat[0] for frame in sink.frames]


def scale(factor):
    return Apply(lambda frame: frame.replace(samples=frame.samples * factor))


def fail_at(seq, workers=1):
    return Apply(lambda frame: 1 / 0 if frame.seq == seq else frame, workers, name="divider")


@pytest.fixture(autouse=True)
def nothing_left(monkeypatch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("s")
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    children = set(multiprocessing.active_children())
    yield
    assert not list(folder.iterdir())
    assert set(multiprocessing.active_children()) <= children


@every_mode
def test_branches_get_every_frame_in_order(mode):
    source, double, first, second, seen = Ramp(200), scale(2), CollectSink(), CollectSink(), []
    graph = Flowgraph().connect(source, double, first).connect(double, scale(5), second)
    graph.connect(source, CallbackSink(lambda frame: seen.append(frame.seq))).run(**mode)
    assert values(first) == list(range(0, 400, 2))
    assert values(second) == list(range(0, 2000, 10))
    assert seen == list(range(200))
    assert not graph.interrupted


@every_mode
def test_state_reaches_the_caller_and_a_second_run_starts_afresh(mode):
    total = Total()
    graph = Flowgraph().connect(Ramp(10), total)
    for _ in range(2):
        graph.run(**mode)
        assert (total.total, total.latest.seq, total.calls) == (90, 9, ["start", "stop"])
    assert (total.pid != os.getpid()) == ("processes" in mode)
    assert not total.latest.samples.flags.writeable


@every_mode
def test_blocks_may_drop_multiply_and_hold_frames(mode):
    sink = CollectSink()
    Flowgraph().connect(Ramp(5), Apply(lambda f: [f] * (f.seq % 3) or None), Delay(), Delay(), sink).run(
        **mode
    )
    assert values(sink) == [1, 2, 2, 4]


@every_mode
def test_several_sources_and_an_empty_one(mode):
    sinks = {frames: NullSink() for frames in (0, 3, 50)}
    graph = Flowgraph()
    for frames, sink in sinks.items():
        graph.connect(Ramp(frames), Apply(workers=2), sink)
    graph.run(**mode)
    assert [sink.count for sink in sinks.values()] == [0, 3, 50]


@every_mode
@pytest.mark.parametrize("workers", [1, 3])
def test_a_fault_ends_an_endless_run_and_earlier_frames_arrive(mode, workers):
    total, sink = Total(), CollectSink()
    with pytest.raises(BlockError, match=r"divider.*ZeroDivisionError.*test_flowgraph.py, line") as caught:
        Flowgraph().connect(Ramp(None), fail_at(7, workers), total, sink).run(**mode)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert values(sink) == list(range(7))
    assert total.calls == ["start", "stop"]


@every_mode
@pytest.mark.parametrize("method", ["reset", "start", "flush", "stop"])
def test_a_fault_anywhere_in_the_life_cycle_names_the_block(mode, method):
    class Faulty(Apply):
        pass

    def refuse(self):
        raise InputError("no way")

    graph = Flowgraph().connect(Ramp(), Faulty(), Faulty(), NullSink())
    setattr(Faulty, method, refuse)
    with pytest.raises(BlockError, match=r"^faulty #[12]: no way$"):
        graph.run(**mode)


@every_mode
def test_a_fault_wakes_a_waiting_source(mode):
    with pytest.raises(BlockError, match="divider"):
        Flowgraph().connect(Idle(), fail_at(0, workers=2)).run(**mode)


@every_mode
def test_returning_an_array_is_explained(mode):
    with pytest.raises(BlockError, match="apply: work must give frames, not ndarray"):
        Flowgraph().connect(Ramp(), Apply(lambda frame: frame.samples)).run(**mode)


@every_mode
def test_ctrl_c_keeps_the_results_so_far(mode):
    def press(frame):
        if frame.seq == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    total = Total()
    graph = Flowgraph().connect(Ramp(None), total, CallbackSink(press)).run(**mode)
    assert graph.interrupted
    assert total.latest.seq >= 5
    assert total.total == total.latest.seq * (total.latest.seq + 1)
    assert total.calls == ["start", "stop"]


@pytest.mark.parametrize("processes", [False, True])
def test_stop_does_not_wait_for_a_stuck_block(processes, caplog):
    entered, release = multiprocessing.Semaphore(0), threading.Event()
    graph = Flowgraph().connect(Ramp(), Apply(lambda _: entered.release() or release.wait(), name="stuck"))
    threading.Thread(target=lambda: entered.acquire() and graph.stop()).start()
    try:
        assert graph.run(processes=processes).interrupted
    finally:
        release.set()
    assert "stuck" in caplog.text


@pytest.mark.parametrize("mode", [MODES["threads"], MODES["processes"]], ids=["threads", "processes"])
def test_a_source_cannot_run_far_ahead_of_a_slow_sink(mode):
    made, leads = multiprocessing.RawValue("i"), []

    def note(frame):
        made.value = frame.seq
        return frame

    def slow(frame):
        np.sort(np.random.default_rng(0).random(100_000))
        leads.append(made.value - frame.seq)

    Flowgraph().connect(Ramp(100, size=4000), Apply(note), CallbackSink(slow)).run(**mode)
    assert len(leads) == 100
    assert max(leads) <= 12


@every_mode
def test_idle_blocks_use_no_cpu(mode):
    class Meter(Apply):
        def work(self, frame):
            # BLAS threads spin for a moment when their pool starts, so the first second does not count.
            self.since = time.process_time()
            threading.Timer(1, lambda: setattr(self, "since", time.process_time())).start()
            return frame

        def stop(self):
            self.used = time.process_time() - self.since

    meter = Meter()
    graph = Flowgraph()
    graph.connect(
        Idle(), meter, Apply(workers=2), CallbackSink(lambda _: threading.Timer(1.5, graph.stop).start())
    )
    graph.run(**mode)
    assert meter.used < 0.1


@every_mode
def test_memory_is_flat_over_ten_thousand_frames(mode):
    marks = {}

    def mark(frame):
        if frame.seq == 9_000:
            tracemalloc.start()
        if frame.seq == 9_999:
            marks["grown"] = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()

    Flowgraph().connect(Ramp(10_000, size=256), Apply(workers=2), CallbackSink(mark)).run(**mode)
    assert marks["grown"] < 100 * 2048


@every_mode
def test_workers_restore_the_order(mode):
    def uneven(frame):
        np.sort(np.random.default_rng(0).random(50_000 if frame.seq % 4 == 0 else 1))
        return [frame] * (frame.seq % 3)

    first, sink, other = Apply(uneven, workers=3), CollectSink(), CollectSink()
    Flowgraph().connect(Ramp(40), first, Apply(workers=2), sink).connect(first, other).run(**mode)
    assert values(sink) == values(other) == [n for n in range(40) for _ in range(n % 3)]


@every_mode
def test_workers_have_their_own_state_and_flush_in_order(mode):
    sink = CollectSink()
    Flowgraph().connect(Ramp(10), Delay(workers=3), sink).run(**mode)
    assert values(sink) == list(range(10))


@every_mode
def test_workers_run_at_the_same_time(mode):
    meeting, sink = multiprocessing.Barrier(2, timeout=60), NullSink()
    Flowgraph().connect(Ramp(6), Apply(lambda frame: (meeting.wait(), frame)[1], workers=2), sink).run(**mode)
    assert sink.count == 6


def test_workers_follow_a_live_parameter():
    class Stamp(Block):
        level: float = param(0.0, "Level", live=True)
        workers: int = param(2, "Copies")

        def work(self, frame):
            return frame.replace(noise_var=self.level)

    stamp, sink = Stamp(), CollectSink()
    graph = Flowgraph().connect(Ramp(60), stamp, sink)
    graph.connect(stamp, CallbackSink(lambda _: setattr(stamp, "level", 1.0))).run()
    assert [frame.noise_var for frame in sink.frames[-4:]] == [1.0] * 4


@pytest.mark.parametrize(("workers", "label"), [(1, "victim"), (2, r"victim \(worker 2 of 2\)")])
def test_a_killed_process_is_reported(workers, label):
    def die(frame):
        return os.kill(os.getpid(), signal.SIGKILL) if frame.seq == 3 else frame

    graph = Flowgraph().connect(Ramp(None), Apply(die, workers, name="victim"), NullSink())
    with pytest.raises(BlockError, match=f"{label}: its process was killed by signal 9.*frames.*lost"):
        graph.run(processes=True)


@every_mode
def test_the_monitor_hears_of_every_frame(mode):
    class Probe(Block):
        def work(self, frame):
            self.last = {"seq": frame.seq}

        def summary(self):
            return {}

    probe, heard = Probe(), []
    Flowgraph().connect(Ramp(5), probe).run(**mode, monitor=lambda *call: heard.append(call))
    assert [figures["seq"] for block, figures in heard if block is probe] == list(range(5))
    assert len(heard) == 10


def test_wrong_graphs_are_refused():
    source, block, loop = Ramp(), Apply(), Apply(name="loop")
    for build, message in [
        (lambda: Flowgraph().run(), "empty"),
        (lambda: Flowgraph().connect(source, NullSink), r"write NullSink\(\)"),
        (lambda: Flowgraph().connect(source, NullSink(), block), "null_sink is a sink"),
        (lambda: Flowgraph().connect(block, source), "ramp is a source"),
        (lambda: Flowgraph().connect(source, block).connect(Ramp(), block), "already fed by ramp"),
        (lambda: Flowgraph().connect(block, NullSink()).run(), "no source feeds apply"),
        (lambda: Flowgraph().connect(source).connect(loop, block, loop).run(), "no source feeds loop"),
        (lambda: Flowgraph().connect(source).run("tcp"), "transport must be"),
        (lambda: Flowgraph().connect(source).run("direct", processes=True), "need the transport"),
    ]:
        with pytest.raises(InputError, match=message):
            build()


@every_mode
def test_blas_has_one_thread_during_a_run_and_its_own_number_after(mode):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    sink = CollectSink()
    graph = Flowgraph().connect(
        Ramp(1), Apply(lambda frame: frame.replace(seq=max(threads(), default=1))), sink
    )
    with threadpool_limits(2, "blas"):
        before = threads()
        graph.run(**mode)
        assert before <= threads()
    assert sink.frames[0].seq == 1


@every_mode
def test_every_field_arrives_as_it_was_sent(mode):
    rng, meta = np.random.default_rng(0), {"text": "é", 3: (1, 2.5), "deep": {"none": None, "list": [True]}}
    grid = rng.standard_normal((14, 12, 3, 4)).view(complex)
    sent = Frame(
        grid.astype(np.complex64)[:, ::-1],
        kind="estimate",
        seq=2**63 + 1,
        pdsch=Pdsch(1, 2, "wideband", dmrs_symbols=(2,)),
        pilots=rng.random((14, 12)) < 0.5,
        noise_var=0.1,
        time_corr=np.ones(3, np.float32),
        truth=np.asfortranarray(grid),
        meta=meta,
    )
    sink = CollectSink()
    Flowgraph().connect(Ramp(1), Apply(lambda _: sent), Apply(), sink).run(**mode)
    for name, wanted in vars(sent).items():
        arrived = getattr(sink.frames[0], name)
        assert type(arrived) is type(wanted)
        if isinstance(wanted, np.ndarray):
            np.testing.assert_array_equal(arrived, wanted, strict=True)
        else:
            assert arrived == wanted


@every_mode
@pytest.mark.parametrize("workers", [1, 2])
def test_a_block_may_refill_its_buffer(mode, workers):
    buffer, seen = np.empty((9, 4000, 1, 1)), []

    def refill(frame):
        buffer.fill(frame.seq)
        return frame.replace(samples=buffer)

    sink = CallbackSink(lambda frame: seen.append(set(np.unique(frame.samples))))
    Flowgraph().connect(Ramp(30), Apply(refill), Apply(workers=workers), sink).run(**mode)
    assert seen == [{seq} for seq in range(30)]
