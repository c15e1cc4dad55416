"""SigMF, against the format's reference library."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from peers import need
from prgsync import Frame, InputError, Pdsch
from stored_files import read, samples, seeded, write

WAVE = seeded(100, 2)


def pair(folder, data, name="a", captures=None, **keys):
    info = {"core:datatype": "cf32_le", "core:version": "1.0.0"} | {f"core:{k}": v for k, v in keys.items()}
    document = {"global": info, "captures": captures or [{"core:sample_start": 0}], "annotations": []}
    (folder / f"{name}.sigmf-data").write_bytes(data)
    (path := folder / f"{name}.sigmf-meta").write_text(json.dumps(document, indent=1))
    return path


@pytest.mark.parametrize(
    ("datatype", "part"),
    [
        ("cf32_le", "<f4"),
        ("cf64_be", ">f8"),
        ("ci16_le", "<i2"),
        ("ci16_be", ">i2"),
        ("ci8", "i1"),
        ("cu8", "u1"),
        ("ci32_le", "<i4"),
    ],
)
def test_samples_are_those_that_the_library_reads(tmp_path, datatype, part):
    values = np.random.default_rng(0).integers(0 if part == "u1" else -100, 100, 400).astype(part)
    path = pair(tmp_path, values.tobytes(), datatype=datatype, num_channels=2)
    wanted = need("sigmf").fromfile(str(path))[:]
    np.testing.assert_array_equal(samples(path)[0], wanted)
    np.testing.assert_array_equal(samples(path.with_suffix(".sigmf-data"))[0], wanted)


@pytest.mark.parametrize("name", ["b.sigmf", "b.sigmf.gz", "b.sigmf.xz", "b.sigmf.zip"])
def test_archives_that_the_library_wrote(tmp_path, name):
    captures = [{"core:sample_start": 0, "core:frequency": 3.5e9}]
    path = pair(tmp_path, WAVE.tobytes(), captures=captures, num_channels=2, sample_rate=7.68e6)
    need("sigmf").fromfile(str(path)).tofile(tmp_path / name)
    (frame,) = read(tmp_path / name)
    np.testing.assert_array_equal(frame.samples, WAVE)
    assert frame.meta == {"sample_rate_hz": 7.68e6, "carrier_hz": 3.5e9}


def test_a_collection_gives_one_antenna_per_recording(tmp_path):
    names = [pair(tmp_path, WAVE[:, n].tobytes(), f"rx{n}").name for n in range(2)]
    need("sigmf").SigMFCollection(names, base_path=tmp_path).tofile(path := tmp_path / "a.sigmf-collection")
    np.testing.assert_array_equal(samples(path), [WAVE])
    pair(tmp_path, WAVE[1:, 1].tobytes(), "rx1")
    with pytest.raises(InputError, match="differ in length"):
        read(path)


@pytest.mark.parametrize("name", ["out.sigmf", "out.sigmf-meta"])
def test_the_library_reads_and_validates_what_we_write(tmp_path, name):
    meta = {"sample_rate_hz": 7.68e6, "carrier_hz": 3.5e9}
    path = write(
        tmp_path / name, [Frame(part, kind="waveform", meta=meta) for part in (WAVE[:30], WAVE[30:])]
    )
    theirs = need("sigmf").fromfile(str(path))
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), WAVE)
    assert theirs.get_global_field("core:sample_rate") == 7.68e6
    assert theirs.get_captures()[0]["core:frequency"] == 3.5e9


def test_a_grid_from_elsewhere_needs_its_shape(tmp_path):
    slots = seeded(2, 14, 12, 3)
    path = pair(tmp_path, slots.tobytes())
    with pytest.raises(InputError, match="--shape"):
        read(path, prg=(14, 12))
    np.testing.assert_array_equal(samples(path, pdsch=Pdsch(1, 1), shape=(-1, 14, 12, 3)), slots)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_on_windows(tmp_path, encoding):
    path = pair(tmp_path, WAVE.tobytes(), num_channels=2)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(samples(path), [WAVE])


def test_samples_inside_a_foreign_file(tmp_path):
    (tmp_path / "capture.bin").write_bytes(b"head!" + WAVE.tobytes() + bytes(32))
    captures = {"core:sample_start": 0, "core:header_bytes": 5}
    path = pair(tmp_path, b"", captures=captures, dataset="capture.bin", trailing_bytes=32.0, num_channels=2)
    np.testing.assert_array_equal(samples(path), [WAVE])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"version": "2.0.0"}, "SigMF version 2.0.0"),
        ({"datatype": "cf32"}, "core:datatype must be"),
        ({"sha512": "0" * 128}, "do not match core:sha512"),
        ({"dataset": "../a.bin"}, "same folder"),
        ({"dataset": "absent.bin"}, "'absent.bin' is missing"),
        ({"sample_rate": float("nan")}, "core:sample_rate must be a number"),
        ({"num_channels": 0}, "core:num_channels"),
        ({"extensions": [{"name": "packed", "optional": False}]}, "demands the SigMF extension 'packed'"),
        ({"captures": [{"core:frequency": 1e9}, {"core:frequency": 2e9}]}, "hops between"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        read(pair(tmp_path, WAVE.tobytes(), **keys))


def captures(*pairs):
    return [{"core:sample_start": a} | ({} if b is None else {"core:global_index": b}) for a, b in pairs]


@pytest.mark.parametrize(
    ("declared", "offset", "runs", "warnings"),
    [
        ([(0, 0), (30, 130)], 0, [(0, 30), (130, 70)], ["100 lost samples at sample 30"]),
        (
            [(0, None), (30, 25), (40, None), (50, 47)],
            0,
            [(0, 30), (25, 20), (47, 50)],
            ["repeats 5", "2 lost"],
        ),
        ([(500, 10**9), (530, 10**9 + 31)], 500, [(0, 30), (31, 70)], ["1 lost"]),
        ([(0, 7), (30, 37), (200, 300)], 0, [(0, 100)], []),
    ],
)
def test_declared_gaps_place_the_frames(tmp_path, caplog, declared, offset, runs, warnings):
    frames = read(pair(tmp_path, WAVE.tobytes(), captures=captures(*declared), num_channels=2, offset=offset))
    assert [(frame.meta["first_sample"], len(frame.samples)) for frame in frames] == runs
    np.testing.assert_array_equal(np.concatenate([frame.samples for frame in frames]), WAVE)
    for message, wanted in zip(caplog.messages, warnings, strict=True):
        assert "gap" in message and wanted in message


@pytest.mark.parametrize(
    ("declared", "message"), [([(0, 900), (30, 0)], "falls below"), ([(30, 0), (0, 5)], "not in the order")]
)
def test_captures_that_make_no_stream(tmp_path, declared, message):
    with pytest.raises(InputError, match=message):
        read(pair(tmp_path, WAVE.tobytes(), captures=captures(*declared)))


def test_double_precision_is_kept(tmp_path):
    values = WAVE.astype(">c16") / 3
    path = pair(tmp_path, values.astype(">c16").tobytes(), datatype="CF64_BE", num_channels=2)
    np.testing.assert_array_equal(samples(path), [values])


def test_the_extensions_description_is_true(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "prgsync.sigmf-ext.md").read_text(encoding="utf-8")
    example = json.loads("{" + page.split("```")[1].removeprefix("json") + "}")
    carrier = Frame(
        seeded(14, 12, 1), kind="carrier", meta={"scs_hz": 30e3, "slot": 0, "carrier_first_rb": 0}
    )
    written = json.loads(write(tmp_path / "b.sigmf-meta", [carrier]).read_text())["global"]
    assert written["core:extensions"] == example["core:extensions"]
    assert f"v{written['core:extensions'][0]['version']}\n" in page
    described = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)))
    assert set(described) == {"layout", *written["prgsync:layout"]}
    slots = seeded(2, 14, 12, 2)
    document = json.loads((path := pair(tmp_path, slots.tobytes())).read_text())
    path.write_text(json.dumps(document | {"global": document["global"] | example}))
    np.testing.assert_array_equal(samples(path), slots)
    assert [frame.pdsch.slot for frame in read(path)] == [19, 0]


def test_libraries_are_loaded_only_when_used():
    code = (
        "import sys, prgsync.files, prgsync.cli.grc; print({'sigmf', 'yaml', 'cloudpickle'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
