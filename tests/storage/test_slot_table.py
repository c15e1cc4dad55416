"""Array files whose allocation changes from frame to frame."""

import json

import numpy as np
import pytest
from scipy.io import loadmat

from prgsync import Frame, InputError, Pdsch
from prgsync.nr.reserved import Reserved
from stored_files import octave, read, seeded, write

ALLOCATIONS = [
    Pdsch(2, 1, first_rb=5, slot=3, cdm_groups=1),
    Pdsch(4, 3, "wideband", first_rb=3, slot=3, skip_rb=[4], ports=(3, 0, 1), dmrs_boost_db=-1.5, n_id=9),
    Pdsch(
        1,
        2,
        first_rb=8,
        slot=5,
        first_symbol=1,
        n_symbols=8,
        dmrs_symbols=[2, 7],
        reserved=Reserved([4], [1, 5]),
    ),
]


def frames(kind="estimate", stride=(1, 1)):
    return [
        Frame(
            seeded(14, p.subcarriers, 2, *[p.layers] * (kind == "estimate"), seed=n)[
                :: stride[0], :: stride[1]
            ],
            **{"kind": kind, "pdsch": p, "seq": n, "stride": stride, "noise_var": n / 4},
            truth=seeded(14, p.subcarriers, 2, p.layers, seed=n + 3),
            received=seeded(14, p.subcarriers, 2, seed=n + 6) if kind == "estimate" else None,
            meta={"slot_index": 20 + p.slot, "first_sample": 2**40 * p.slot}
            | ({"rnti": 70, "modulation": "256QAM"} if n else {}),
        )
        for n, p in enumerate(ALLOCATIONS)
    ]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("stream", "axes"),
    [
        (frames(), ""),
        (frames(), "subcarrier,symbol,rx,layer"),
        (frames(stride=(7, 4)), "subcarrier,symbol,rx,layer,frame"),
        (frames("slot"), ""),
        (frames()[1:2], ""),
        (frames()[2:], "subcarrier,symbol,rx,layer"),
    ],
)
def test_the_same_frames_come_back(tmp_path, caplog, suffix, stream, axes):
    path = write(tmp_path / f"a{suffix}", stream, axes=axes, received=True)
    for found, wanted in zip(read(path), stream, strict=True):
        assert (found.kind, found.pdsch, found.meta) == (wanted.kind, wanted.pdsch, wanted.meta)
        for name in ("samples", "truth", "received", "noise_var", "stride"):
            np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name), name)
    assert not caplog.records


def test_numpy_alone_finds_each_allocation(tmp_path):
    saved = dict(np.load(write(tmp_path / "a.npz", frames()), allow_pickle=False))
    wanted = np.zeros((3, 14, 72, 2, 3), np.complex64)
    wanted[0, :, 24:48, :, :1], wanted[1, :, :48], wanted[2, :, 60:, :, :2] = (f.samples for f in frames())
    np.testing.assert_array_equal(saved["channel"], wanted, strict=True)
    assert saved["rb"][saved["rb_mask"][1]].tolist() == [3, 5, 6]
    assert np.flatnonzero(saved["dmrs_mask"][2]).tolist() == [2, 7]
    listed = {name: saved[name].tolist() for name in ("slot", "slot_index", "layers", "rnti", "reserved")}
    assert listed == {
        "slot": [3, 3, 5],
        "slot_index": [23, 23, 25],
        "layers": [1, 3, 2],
        "rnti": [-1, 70, 70],
        "reserved": ["none", "none", "4:1,5"],
    }
    assert "received" not in saved and json.loads(saved["prgsync"].item())["version"] == 2


def test_octave_alone_finds_each_allocation(tmp_path):
    write(tmp_path / "a.mat", frames())
    script = "load('a.mat'); H = channel(3, :, repelem(rb_mask(3, :), 12), :, 1:layers(3)); save -v7 b.mat H"
    octave(script, tmp_path)
    np.testing.assert_array_equal(loadmat(tmp_path / "b.mat")["H"][0], frames()[2].samples)


def test_one_plain_allocation_gets_a_table_only_if_it_came_from_samples(tmp_path):
    placed = frames()[0]
    with np.load(write(tmp_path / "a.npz", [placed])) as saved:
        assert saved["channel"].shape == placed.samples.shape
        assert saved["first_sample"].tolist() == [3 * 2**40]
        assert json.loads(saved["prgsync"].item())["version"] == 1
    with np.load(write(tmp_path / "b.npz", [placed.replace(meta={})])) as saved:
        assert list(saved) == ["channel", "truth", "noise_var", "prgsync"]


@pytest.mark.parametrize("name", ["a.npy", "a.sigmf"])
def test_other_formats_name_one_that_can_and_keep_the_frames_so_far(tmp_path, name):
    with pytest.raises(InputError, match=r"cannot hold the received grid; \.npz"):
        write(tmp_path / name, frames(), received=True)
    with pytest.raises(
        InputError, match=r"frame 1 differs from the first in its allocation; only \.npz, \.mat"
    ):
        write(tmp_path / name, frames("slot"))
    (kept,) = read(tmp_path / name, pdsch=ALLOCATIONS[0])
    np.testing.assert_array_equal(kept.samples, frames("slot")[0].samples)


@pytest.mark.parametrize(
    "stream",
    [
        frames(stride=(1, 5)),
        [*frames(), frames()[0].replace(samples=seeded(14, 24, 3, 1))],
        [*frames(), frames()[0].replace(truth=seeded(14, 24, 2, 2))],
    ],
    ids=["a stride across RBs", "more antennas", "another rank in truth"],
)
def test_what_padding_cannot_hold_is_refused(tmp_path, stream):
    with pytest.raises(InputError, match=r"differs from the first.*only a \.prgs"):
        write(tmp_path / "a.npz", stream)


def test_a_table_that_was_edited_is_refused(tmp_path):
    saved = dict(np.load(write(path := tmp_path / "a.npz", frames())))
    with pytest.raises(InputError, match="recorded with pdsch of each frame"):
        read(path, pdsch=ALLOCATIONS[0])
    for changed, message in (
        ({name: values for name, values in saved.items() if name != "ports"}, "'ports'.* is missing"),
        (saved | {"layers": [1, 3]}, "'layers' does not have a row for each of 3"),
        (saved | {"first_rb": [5, 3, 9]}, "RBs of frame 2 are not among"),
    ):
        np.savez(path, **changed)
        with pytest.raises(InputError, match=message):
            read(path)
