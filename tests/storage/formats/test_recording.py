import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from prgsync import FileSink, FileSource, Frame, InputError, Pdsch
from prgsync.storage.formats import recording
from stored_files import read, seeded, write

FRAMES = [Frame(seeded(2, 3, 1, 1, seed=n), (1, 1), seq=n) for n in range(3)]
ENDLESS = """
import itertools, resource, sys
import numpy as np
from prgsync import FileSink, Frame
if sys.argv[2:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
sink = FileSink(sys.argv[1])
try:
    for n in itertools.count():
        sink.work(Frame(np.full((14, 120, 2, 2), n, np.complex64), (14, 24), seq=n))
        print(n, flush=True)
        if n == 20:
            input()
finally:
    sink.stop()
"""


def test_every_field_comes_back_and_frames_may_differ(tmp_path, caplog):
    slot = Frame(
        seeded(14, 12, 2), pdsch=Pdsch(1, 1, slot=5), seq=2**40, noise_var=0.5, truth=seeded(14, 12, 2, 1),
        time_corr=seeded(14), meta={"site": "roof"},
    )  # fmt: skip
    first, second = read(write(tmp_path / "a.prgs", [FRAMES[0], slot]))
    np.testing.assert_array_equal(first.samples, FRAMES[0].samples)
    for name in ("samples", "truth", "time_corr"):
        np.testing.assert_array_equal(getattr(second, name), getattr(slot, name))
    assert (second.pdsch, second.seq, second.noise_var, second.meta) == (
        slot.pdsch,
        2**40,
        0.5,
        {"site": "roof"},
    )
    assert not caplog.records


@pytest.mark.parametrize("tail", [b"", bytes(4096)], ids=["cut", "zeros after a power cut"])
def test_a_cut_at_any_byte_leaves_the_whole_frames(tmp_path, caplog, tail):
    sink, ends = FileSink(path := tmp_path / "a.prgs"), []
    for frame in FRAMES:
        sink.work(frame)
        ends.append(path.stat().st_size)
    sink.flush()
    data = path.read_bytes()
    for length in range(16 if tail else 0, len(data.rstrip(b"\0"))):
        path.write_bytes(data[:length] + tail)
        caplog.clear()
        frames = read(path)
        assert len(frames) == sum((data[:length] + tail)[:end] == data[:end] for end in ends)
        assert all(np.array_equal(a.samples, b.samples) for a, b in zip(frames, FRAMES, strict=False))
        assert "cut short" in caplog.text


def test_no_flipped_bit_goes_unnoticed(tmp_path, caplog):
    data = write(path := tmp_path / "a.prgs", FRAMES[:2]).read_bytes()
    for index in range(len(data)):
        path.write_bytes(data[:index] + bytes([data[index] ^ 4]) + data[index + 1 :])
        caplog.clear()
        try:
            frames = read(path)
        except InputError:
            continue
        assert "cut short" in caplog.text  # Only the end frame was hit.
        np.testing.assert_array_equal([f.samples for f in frames], [f.samples for f in FRAMES[:2]])


def test_a_killed_writer_loses_no_frame_that_it_had_written(tmp_path):
    command = [sys.executable, "-c", ENDLESS, path := tmp_path / "a.prgs"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as writer:
        assert "20\n" in writer.stdout
        writer.kill()
    assert [frame.samples[3, 4, 1, 1] for frame in read(path)] == list(range(21))


def test_a_full_disk_names_the_frames_that_were_kept(tmp_path):
    command = [sys.executable, "-c", ENDLESS, path := tmp_path / "a.prgs", "200000"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert "keeps its first 3 frames" in done.stderr.splitlines()[-1]
    assert [frame.samples[3, 4, 1, 1] for frame in read(path)] == [0, 1, 2]


def test_a_newer_version_is_refused_by_name(tmp_path):
    (path := tmp_path / "a.prgs").write_bytes(recording.MAGIC + b"\0\0\0\7")
    with pytest.raises(InputError, match="recording format version 7; this prgsync reads 1"):
        read(path)


def test_joined_recordings_are_not_read_in_part(tmp_path):
    path = write(tmp_path / "a.prgs", FRAMES)
    path.write_bytes(path.read_bytes() * 2)
    with pytest.raises(InputError, match="more data follows"):
        read(path)


def test_options_must_agree_with_what_was_recorded(tmp_path):
    path = write(tmp_path / "a.prgs", FRAMES)
    assert len(read(path, prg=(1, 1))) == 3
    with pytest.raises(InputError, match=r"recorded with prg \(1, 1\), not \(2, 3\)"):
        read(path, prg=(2, 3))
    with pytest.raises(InputError, match="leave out axes"):
        read(path, axes="subcarrier,symbol")


@pytest.mark.parametrize("name", ["a.prgs", "a.npy", "a.npz", "a.sigmf-meta"])
def test_a_stream_is_never_held_in_memory(tmp_path, name):
    frame = Frame(seeded(14, 288, 2, 2), (14, 24))
    write(tmp_path / ("warm-up-" + name), [frame])
    tracemalloc.start()
    try:
        path = write(tmp_path / name, [frame] * 400)
        total = sum(each.samples.nbytes for each in FileSource(path, frame.prg).work())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == 400 * frame.samples.nbytes
    assert peak < total / 1.4  # NumPy writes an archive in pieces of 16 MiB.
