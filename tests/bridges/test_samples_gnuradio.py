"""The sample blocks against GNU Radio's own ZeroMQ stream blocks and channel model."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest

from peers import need
from prgsync import CallbackSink, Frame, LinkError, OfdmDemodulator, SampleSink, SampleSource
from prgsync.runtime.scripts import Script
from signals import noise

gr, blocks, zeromq, pmt = map(need, ("gnuradio.gr", "gnuradio.blocks", "gnuradio.zeromq", "pmt"))

ANY = "tcp://127.0.0.1:*"
X = noise(np.random.default_rng(0), 30_000, 2).astype(np.complex64)
SINKS = {"reqrep": zeromq.rep_sink, "pushpull": zeromq.push_sink, "pubsub": zeromq.pub_sink}
SOURCES = {"reqrep": zeromq.req_source, "pushpull": zeromq.pull_source, "pubsub": zeromq.sub_source}
pytestmark = pytest.mark.timeout(600)


class Collect(gr.sync_block):
    """Takes two streams in step, as a MIMO block does."""

    def __init__(self):
        super().__init__("collect", [np.complex64] * 2, None)
        self.parts, self.tags, self.full = [], [], threading.Event()

    def work(self, inputs, _):
        self.parts.append(np.stack(inputs, axis=1))
        self.tags += self.get_tags_in_window(1, 0, len(inputs[1]))
        if sum(map(len, self.parts)) >= len(X):
            self.full.set()
        return len(inputs[0])


@contextmanager
def started(block):
    block.start()
    try:
        yield block
    finally:
        block.stop()
        if isinstance(block, gr.top_block):
            block.wait()


@contextmanager
def fed_by_gnuradio(pattern, theirs_tags, vlen, **settings):
    """A source that GNU Radio sends X again and again, with a tag on item 12345."""
    tag = gr.tag_utils.python_to_tag((12345, pmt.intern("rx_time"), pmt.to_pmt((7, 0.5)), pmt.intern("usrp")))
    graph, addresses = gr.top_block(), []
    for part in np.hsplit(X, 2 // vlen):
        extra = {"key": "cell", "drop_on_hwm": False} if pattern == "pubsub" else {}
        sink = SINKS[pattern](gr.sizeof_gr_complex, vlen, ANY, 20, theirs_tags, 4, **extra)
        graph.connect(blocks.vector_source_c(part.ravel().tolist(), True, vlen, [tag]), sink)
        addresses.append(sink.last_endpoint())
    with started(SampleSource(",".join(addresses), pattern, vlen=vlen, **settings)) as source, started(graph):
        try:
            yield source
        finally:
            # GNU Radio cannot stop while its PUB sink is stalled, or if its PUSH sink's peer has just left.
            if pattern == "pubsub":
                source.stop()


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize("pattern", SINKS)
def test_samples_from_gnuradio(pattern, tags):
    with fed_by_gnuradio(pattern, tags, 2 if pattern == "pubsub" else 1, tags=tags, samples=len(X)) as source:
        frames = list(source.work())
    got = np.concatenate([frame.samples for frame in frames])
    # A subscriber joins wherever the stream happens to be, and only tags say where that is.
    first = frames[0].meta["first_sample"] if tags else np.flatnonzero(X[:, 0] == got[0, 0])[0]
    assert first == 0 or pattern == "pubsub"
    np.testing.assert_array_equal(got, np.roll(X, -first, axis=0))
    seen = {(n, at % len(X), *rest) for frame in frames for n, at, *rest in frame.meta.get("tags", ())}
    assert seen == {(n, 12345, "rx_time", (7, 0.5)) for n in range(len(source.addresses)) if tags}


@pytest.mark.parametrize(
    ("theirs", "message"), [(True, "set tags=True"), (False, "does the sender pass tags")]
)
def test_a_pass_tags_mismatch_is_named(theirs, message):
    with (
        fed_by_gnuradio("reqrep", theirs, 1, tags=not theirs) as source,
        pytest.raises(LinkError, match=message),
    ):
        next(source.work())


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize("pattern", SOURCES)
def test_samples_to_gnuradio(pattern, tags):
    graph, collect = gr.top_block(), Collect()
    frame = Frame(X, kind="waveform", meta={"tags": [(1, 20_000, "burst", {"length": 3})]})
    with started(SampleSink(f"{ANY},{ANY}", pattern, tags)) as sink:
        for n, address in enumerate(sink.addresses):
            graph.connect(SOURCES[pattern](gr.sizeof_gr_complex, 1, address, 20, tags), (collect, n))
        with started(graph):
            sink.work(frame)
            sink.flush()
            assert collect.full.wait(60)
    np.testing.assert_array_equal(np.concatenate(collect.parts), X)
    seen = [(tag.offset, pmt.to_python(tag.key), pmt.to_python(tag.value)) for tag in collect.tags]
    assert seen == [(20_000, "burst", {"length": 3})] * tags


def test_the_channel_model_gives_back_its_taps():
    graph, slots = Script.find("gr_channel").flowgraph(), []
    known = next(block for block in graph.blocks if block.id == "known_channel")
    for synchronizer in graph.downstream(known):
        graph.disconnect(synchronizer)
    graph.connect(known, CallbackSink(slots.append)).run("direct")
    assert isinstance(graph.upstream(known), OfdmDemodulator)
    assert [slot.pdsch.slot for slot in slots] == [(7 + n) % 20 for n in range(40)]
    # The taps' mean delay is 2.9 samples, and the model's resampler drops 3.
    assert [slot.meta["first_sample"] for slot in slots] == pytest.approx(11520 * np.arange(40), abs=1)
    assert [slot.meta["cfo_hz"] for slot in slots] == pytest.approx([400] * 40, abs=10)
    # What the taps and the data leave unexplained is the model's noise and nothing else.
    sent = graph.blocks[0].work()
    left = [s.samples - np.einsum("skrl,skl->skr", s.truth, next(sent).samples) for s in slots]
    assert np.mean(np.abs(left) ** 2) == pytest.approx(0.1, rel=0.04)


def test_the_shipped_flowgraph_estimates_the_taps():
    command = [
        sys.executable,
        "-m",
        "prgsync.cli.main",
        "run",
        "gr_channel",
        "--frames",
        "10",
        "--snr",
        "20",
        "--json",
    ]
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert result["frames"] == 10
    single, auto = (result["nmse_db"][method] for method in ("single", "auto"))
    assert single < -24
    assert auto < single - 1
