"""Grids of a whole carrier."""

import numpy as np
import pytest
from scipy.io import savemat

from prgsync import InputError, Pdsch
from stored_files import read, samples, seeded, write

SLOTS = seeded(3, 14, 60, 2)
ORDERS = {
    "frames first": SLOTS,
    "along the symbols": np.concatenate(SLOTS),
    "MATLAB's": np.concatenate(SLOTS).swapaxes(0, 1),
    "MATLAB's with frames last": SLOTS.transpose(2, 1, 3, 0),
}


@pytest.mark.parametrize("order", ORDERS)
def test_the_order_of_the_axes_shows_in_their_lengths(tmp_path, order):
    savemat(path := tmp_path / "a.mat", {"rxGrid": ORDERS[order], "snr": 10})
    frames = read(path, kind="carrier", scs_hz=15e3, slot=9)
    np.testing.assert_array_equal([frame.samples for frame in frames], SLOTS)
    assert [(frame.kind, frame.meta["slot"], frame.meta["slot_index"]) for frame in frames] == [
        ("carrier", n % 10, n) for n in (9, 10, 11)
    ]
    assert (frames[0].meta["scs_hz"], frames[0].meta["carrier_first_rb"]) == (15e3, 0)
    cut = samples(path, pdsch=Pdsch(2, 1, first_rb=11), carrier_rb=5, carrier_first_rb=10)
    np.testing.assert_array_equal(cut, SLOTS[:, :, 12:36])


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((84, 168, 1), {"kind": "carrier"}, "symbols or subcarriers could come first"),
        ((14, 50, 1), {"kind": "carrier"}, "14 symbols and 50 subcarriers.*multiple of 12"),
        ((14, 60, 1), {"kind": "carrier", "slot": 20}, "slot must be .* to 19"),
        ((14, 60, 1), {"pdsch": Pdsch(2, 1, first_rb=4), "carrier_rb": 5}, "RB 4 to 5, leaves the carrier"),
    ],
)
def test_mistakes(tmp_path, shape, options, message):
    np.save(path := tmp_path / "a.npy", seeded(*shape))
    with pytest.raises(InputError, match=message):
        read(path, **options)


@pytest.mark.parametrize("suffix", [".prgs", ".npz", ".mat", ".sigmf"])
def test_carriers_read_back_with_no_options(tmp_path, suffix):
    np.save(path := tmp_path / "a.npy", SLOTS)
    frames = read(path, kind="carrier", scs_hz=120e3, slot=79, carrier_first_rb=4)
    for found, wanted in zip(read(write(tmp_path / f"b{suffix}", frames)), frames, strict=True):
        np.testing.assert_array_equal(found.samples, wanted.samples)
        assert found.meta == {k: v for k, v in wanted.meta.items() if (k, suffix) != ("slot_index", ".sigmf")}
