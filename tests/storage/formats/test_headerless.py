"""Time samples as recorders leave them, written here with plain NumPy."""

import numpy as np
import pytest

from prgsync import FileSource, Frame, InputError, Pdsch
from stored_files import read, samples, seeded, write

WAVE = seeded(40_000, 2) / 8
STEPS = np.rint(WAVE.view("f4") * 32768).astype("<i2")


def stream(path, **options):
    frames = read(path, **options)
    assert {frame.kind for frame in frames} == {"waveform"}
    return np.concatenate([frame.samples for frame in frames])


def saved(path, values):
    values.tofile(path)
    return path


@pytest.mark.parametrize(
    ("name", "sample_type", "values", "error"),
    [
        ("a.cf32", "auto", WAVE, 0),
        ("a.FC32", "auto", WAVE, 0),
        ("a.sc16", "auto", STEPS, 2**-15),
        ("a.cs16", "auto", STEPS, 2**-15),
        ("a.dat", "sc16", STEPS, 2**-15),
        ("misnamed.sc16", "cf32", WAVE, 0),
        ("a", "cf64", WAVE.astype("<c16"), 0),
        ("a.cu8", "auto", (STEPS // 256 + 128).astype("u1"), 2**-6),
    ],
)
def test_types_and_interleaved_antennas(tmp_path, caplog, name, sample_type, values, error):
    found = stream(saved(tmp_path / name, values), sample_type=sample_type, antennas=2, pdsch=Pdsch(4, 1))
    np.testing.assert_allclose(found, WAVE, atol=error, rtol=0)
    assert not caplog.records


def test_one_file_for_each_antenna(tmp_path, caplog):
    first, second = saved(tmp_path / "0.cf32", WAVE[:, 0]), saved(tmp_path / "1.cf32", WAVE[:-7, 1])
    np.testing.assert_array_equal(stream(first, more_paths=[second]), WAVE[:-7])
    assert "0.cf32: 40000, 1.cf32: 39993" in caplog.text
    assert FileSource(first, more_paths=[second]).reads == (first, second)
    np.save(grid := tmp_path / "a.npy", WAVE)
    for other, message in (
        (first, "named twice"),
        (tmp_path / "2.cf32", r"2\.cf32: No such file"),
        (saved(tmp_path / "1.sc16", STEPS), "differ in type"),
        (grid, "a.npy holds no time samples"),
    ):
        with pytest.raises(InputError, match=message):
            read(first, more_paths=[other])


def test_a_partial_last_sample_is_left_out_with_a_warning(tmp_path, caplog):
    (path := tmp_path / "a.cf32").write_bytes(WAVE.tobytes()[:-3])
    np.testing.assert_array_equal(stream(path, antennas=2), WAVE[:-1])
    assert "last 13 bytes are no whole cf32 sample of 2 antennas" in caplog.text


@pytest.mark.parametrize("silence", [0, 100_000])
@pytest.mark.parametrize(
    ("values", "sample_type", "message"),
    [
        (STEPS, "cf32", "huge or not numbers.*sc16"),
        (STEPS // 500, "cf32", "huge or not numbers"),
        (STEPS, "cf64", "huge or not numbers"),
        (WAVE, "sc16", "look like cf32"),
        (WAVE * 1e4, "cf64", "look like cf32"),
        (WAVE.astype("<c16"), "cf32", "look like cf64"),
        (WAVE, "auto", "give their --sample-type"),
    ],
)
def test_a_wrong_type_is_refused(tmp_path, values, sample_type, message, silence):
    path = saved(tmp_path / "a.dat", np.pad(values, ((silence, 0), (0, 0))))
    with pytest.raises(InputError, match=message):
        read(path, sample_type=sample_type)


@pytest.mark.parametrize(
    ("values", "sample_type"),
    [
        (np.zeros(64, "<c8"), "cf32"),
        (np.sign(STEPS) * np.int16(16384), "sc16"),
        (STEPS.astype("<f8"), "cf64"),
        (np.r_[np.frombuffer(b"PK\0=\0\0\0=", "<c8"), WAVE[:, 0]], "cf32"),
    ],
    ids=["silence", "levels that are floats too", "whole numbers", "the start of a zip file"],
)
def test_unusual_samples_of_the_right_type_pass(tmp_path, values, sample_type):
    assert stream(saved(tmp_path / f"a.{sample_type}", values)).size == values.real.size // (
        2 - np.iscomplexobj(values)
    )


def test_a_header_overrules_the_ending_but_no_stated_type(tmp_path):
    with (path := tmp_path / "a.cf32").open("wb") as file:
        np.save(file, WAVE[:100])
    np.testing.assert_array_equal(stream(path, kind="waveform"), WAVE[:100])
    with pytest.raises(InputError, match="leave out --sample-type"):
        read(path, kind="waveform", sample_type="cf32")


def test_slots_that_are_stored_flat(tmp_path):
    slots = seeded(3, 14, 12, 2)
    np.testing.assert_array_equal(
        samples(saved(tmp_path / "a.cf32", slots), pdsch=Pdsch(1, 1), shape=(-1, 14, 12, 2)), slots
    )


def test_waveforms_are_written_too(tmp_path, caplog):
    frames = [Frame(part, kind="waveform") for part in np.split(WAVE, 2)]
    assert write(tmp_path / "a.cf32", frames).read_bytes() == WAVE.tobytes()
    assert write(tmp_path / "a.sc16", frames).read_bytes() == STEPS.tobytes()
    assert not caplog.records
    write(path := tmp_path / "loud.sc16", [Frame(np.array([[2 - 3j], [0.5]]), kind="waveform")])
    assert np.fromfile(path, "<i2").tolist() == [32767, -32768, 16384, 0] and "2 values" in caplog.text
    with pytest.raises(InputError, match=r"time samples alone.*\.npz"):
        write(tmp_path / "b.cf32", [Frame(seeded(14, 12, 1), pdsch=Pdsch(1, 1))])
