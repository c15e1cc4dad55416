"""The stored sample of each format still reads, to the values that it was made from."""

from pathlib import Path

import numpy as np
import pytest

from peers import need
from prgsync import Frame, Pdsch
from stored_files import read, samples, write

FOLDER = Path(__file__).parents[1] / "data" / "files"
PDSCH = Pdsch(1, 1, first_rb=3, slot=19, n_id=17)
SLOTS = (np.arange(2 * 14 * 12 * 2).reshape(2, 14, 12, 2) * (1 - 0.5j)).astype(np.complex64)
FRAMES = [Frame(slot, pdsch=PDSCH.advance(n), seq=n, noise_var=0.25) for n, slot in enumerate(SLOTS)]
CHANGED = Pdsch(1, 2, first_rb=4, first_symbol=1, ports=(2, 0), reserved={"symbols": [4], "subcarriers": [1]})
CHANGING = [
    frame.replace(pdsch=pdsch, meta={"slot_index": 19 + frame.seq, "first_sample": 7 * frame.seq})
    for frame, pdsch in zip(FRAMES, (PDSCH, CHANGED), strict=True)
]


@pytest.mark.parametrize("name", ["v1.prgs", "v1.npz", "v1.mat", "v1.sigmf", "v1.sigmf-meta"])
def test_our_formats(name, caplog):
    for found, wanted in zip(read(FOLDER / name), FRAMES, strict=True):
        np.testing.assert_array_equal(found.samples, wanted.samples)
        assert (found.kind, found.seq, found.pdsch) == ("slot", wanted.seq, wanted.pdsch)
        assert found.noise_var == (None if "sigmf" in name else 0.25)
    assert not caplog.records


@pytest.mark.parametrize("name", ["v2.prgs", "v2.npz", "v2.mat", "v2.sigmf"])
def test_version_2(name):
    for found, wanted in zip(read(FOLDER / name), CHANGING["sigmf" in name :], strict=True):
        np.testing.assert_array_equal(found.samples, wanted.samples)
        assert (found.pdsch, found.meta) == (wanted.pdsch, {} if "sigmf" in name else wanted.meta)


@pytest.mark.parametrize(
    ("name", "frames"), [("v1.prgs", FRAMES), ("v1.sigmf", FRAMES), ("v2.prgs", CHANGING)]
)
def test_the_same_frames_keep_their_bytes(tmp_path, name, frames):
    assert write(tmp_path / name, frames).read_bytes() == (FOLDER / name).read_bytes()


def test_a_recording_takes_the_version_of_a_later_frame(tmp_path):
    assert write(tmp_path / "a.prgs", CHANGING).read_bytes()[12:16] == b"\0\0\0\2"


def test_npy():
    np.testing.assert_array_equal(samples(FOLDER / "v1.npy", pdsch=PDSCH), SLOTS)


@pytest.mark.parametrize("name", ["octave-v6.mat", "octave-v7.mat", "hdf5storage-v73.mat"])
def test_matlabs_formats(name):
    if "v73" in name:
        need("h5py")
    np.testing.assert_array_equal(samples(FOLDER / name, pdsch=PDSCH, axes="subcarrier,symbol,rx"), SLOTS)
