import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import loadmat

from prgsync import (
    BlockError,
    CallbackSink,
    CollectSink,
    FileSink,
    FileSource,
    Flowgraph,
    Frame,
    InputError,
    NrChannel,
    NrSource,
    Pdsch,
)
from stored_files import read, samples, seeded, write

PDSCH = Pdsch(2, 2, first_rb=1, n_id=7)
MASK = np.eye(6, 8, dtype=bool)
STREAMS = {
    "grid": [Frame(seeded(6, 8, 1, 2).real, (3, 4), offset=1, pilots=MASK, noise_var=0.5)],
    "grids": [Frame(seeded(6, 8, 1, 1, seed=n), (3, 4), seq=n) for n in range(2)],
    "slots": [
        Frame(
            seeded(14, 24, 3, seed=n),
            pdsch=PDSCH.advance(5 * n),
            noise_var=n,
            truth=seeded(14, 24, 3, 2, seed=n),
        )
        for n in range(3)
    ],
    "coarse estimates": [
        Frame(
            seeded(2, 6, 3, 2, seed=n),
            kind="estimate",
            pdsch=PDSCH,
            stride=(7, 4),
            error_var=n,
            truth=seeded(14, 24, 3, 2),
        )
        for n in range(2)
    ],
    "waveform": [Frame(seeded(50, 2), kind="waveform", meta={"sample_rate_hz": 7.68e6})],
}


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("suffix", [".prgs", ".npz", ".mat", ".sigmf", ".sigmf-meta"])
def test_what_was_written_reads_back_with_no_options(tmp_path, stream, suffix):
    frames = STREAMS[stream]
    names = ["samples", "kind", "prg", "offset", "pdsch", "stride", "meta"]
    names += [] if "sigmf" in suffix else ["truth", "pilots", "noise_var", "error_var"]
    for found, wanted in zip(read(write(tmp_path / f"a{suffix}", frames)), frames, strict=True):
        assert found.samples.dtype == wanted.samples.dtype
        for name in names:
            np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name), name)


def test_other_programs_find_plain_arrays_in_the_order_asked_for(tmp_path):
    frames = STREAMS["slots"]
    stack, truth = (np.array([getattr(frame, name) for frame in frames]) for name in ("samples", "truth"))
    np.testing.assert_array_equal(np.load(write(tmp_path / "a.npy", frames)), stack)
    np.testing.assert_array_equal(np.load(write(tmp_path / "one.npy", frames[:1])), stack[0])
    with np.load(write(tmp_path / "a.npz", frames, axes="subcarrier,symbol,rx,frame")) as saved:
        np.testing.assert_array_equal(saved["samples"], stack.transpose(2, 1, 3, 0))
        np.testing.assert_array_equal(saved["truth"], truth.transpose(2, 1, 3, 4, 0))
    saved = loadmat(write(tmp_path / "a.mat", frames, axes="subcarrier,symbol,rx"))
    np.testing.assert_array_equal(saved["samples"], np.concatenate(stack).swapaxes(0, 1))
    np.testing.assert_array_equal(saved["noise_var"], [[0, 1, 2]])
    for name in ("a.npz", "a.mat"):
        np.testing.assert_array_equal([frame.truth for frame in read(tmp_path / name)], truth)


@pytest.mark.parametrize("how", [{"transport": "direct"}, {}, {"processes": True}], ids=str)
def test_a_recorded_run_replays(tmp_path, how):
    path, live, replayed = tmp_path / "run.prgs", CollectSink(), CollectSink()
    channel = NrChannel(seed=1)
    Flowgraph().connect(NrSource(PDSCH, frames=3), channel, FileSink(path)).connect(channel, live).run(**how)
    Flowgraph().connect(FileSource(path), replayed).run(**how)
    assert len(replayed.frames) == 3
    for found, wanted in zip(replayed.frames, live.frames, strict=True):
        np.testing.assert_array_equal(found.samples, wanted.samples)


@pytest.mark.parametrize("name", ["a.prgs", "a.npz", "a.sigmf-meta"])
def test_earlier_results_and_inputs_are_safe(tmp_path, name):
    path = write(tmp_path / name, STREAMS["grids"])
    with pytest.raises(InputError, match="exists"):
        write(path, STREAMS["slots"])
    target = path.with_suffix(".sigmf-data") if "sigmf" in name else path
    with pytest.raises((InputError, BlockError), match="also an input"):
        Flowgraph().connect(FileSource(path), FileSink(target, overwrite=True)).run()
    with pytest.raises(BlockError, match="No such file"):
        Flowgraph().connect(FileSource(tmp_path / "absent.npy"), FileSink(path, overwrite=True)).run("direct")
    assert len(read(path)) == 2
    assert len(read(write(path, STREAMS["slots"], overwrite=True))) == 3


@pytest.mark.parametrize("name", ["b.prgs", "b.npz"])
def test_a_run_that_is_stopped_keeps_the_frames_so_far(tmp_path, name):
    source, graph = FileSource(write(tmp_path / "a.prgs", STREAMS["grids"])), Flowgraph()
    graph.connect(source, FileSink(tmp_path / name)).connect(source, CallbackSink(lambda _: graph.stop()))
    graph.run("direct")
    np.testing.assert_array_equal(samples(tmp_path / name), [STREAMS["grids"][0].samples])


@pytest.mark.parametrize(
    "changes",
    [{"prg": (6, 8)}, {"samples": seeded(6, 8, 2, 1)}, {"pilots": MASK}, {"noise_var": 1.0}],
    ids=list,
)
def test_an_array_file_refuses_a_frame_that_differs_and_keeps_the_others(tmp_path, changes):
    frames = STREAMS["grids"]
    with pytest.raises(InputError, match=r"frame 1 differs from the first.*\.prgs"):
        write(tmp_path / "a.npz", [*frames, frames[1].replace(**changes)])
    assert len(read(tmp_path / "a.npz")) == 2


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.sigmf"])
def test_a_full_disk_leaves_the_earlier_array_file_as_it_was(tmp_path, name):
    before = write(path := tmp_path / name, STREAMS["grids"]).read_bytes()
    script = """
import resource, sys, numpy, scipy.io
from prgsync import FileSink, Frame
resource.setrlimit(resource.RLIMIT_FSIZE, (8 * 60 * 80 + 64,) * 2)  # The scratch file fits; no header does.
sink = FileSink(sys.argv[1], overwrite=True)
sink.work(Frame(numpy.ones((60, 80, 1, 1)), (3, 4)))
sink.flush()
"""
    done = subprocess.run([sys.executable, "-B", "-c", script, path], capture_output=True, text=True)
    assert f"{path} was not written" in done.stderr
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


def test_a_gap_in_a_waveform_is_not_closed_silently(tmp_path):
    frames = [Frame(seeded(50, 1), kind="waveform", meta={"first_sample": n}) for n in (10, 60, 111)]
    with pytest.raises(InputError, match="jumps from sample 110 to 111"):
        write(tmp_path / "a.sigmf", frames)


@pytest.mark.parametrize(
    ("name", "axes", "message"),
    [
        ("a.txt", "", r"end it in \.npy"),
        ("a.npy", "symbol,subcarrier", "axis named frame"),
        ("a.prgs", "symbol,subcarrier", "leave out axes"),
    ],
)
def test_mistakes_in_the_sinks_settings(tmp_path, name, axes, message):
    with pytest.raises(InputError, match=message):
        write(tmp_path / name, STREAMS["grids"], axes=axes)


@pytest.mark.parametrize("name", ["a.prgs", "a.mat"])
def test_stored_slot_numbers_hold_and_another_configuration_is_refused(tmp_path, name):
    path = write(tmp_path / name, STREAMS["slots"])
    assert [frame.pdsch.slot for frame in read(path, pdsch=PDSCH.advance(3))] == [0, 5, 10]
    with pytest.raises(InputError, match=r"recorded with pdsch .*n_id=7.*not .*n_id=8"):
        read(path, pdsch=PDSCH.replace(n_id=8))


def test_a_note_is_refused_if_newer_and_ignored_if_stale(tmp_path):
    with np.load(write(path := tmp_path / "a.npz", STREAMS["grids"])) as file:
        saved = dict(file)
    np.savez(path, **saved | {"samples": saved["samples"][0]})
    np.testing.assert_array_equal(samples(path, prg=(3, 4)), saved["samples"][:1])
    np.savez(path, **saved | {"prgsync": json.dumps({"version": 3})})
    with pytest.raises(InputError, match="layout version 3; this prgsync reads 1"):
        read(path)
