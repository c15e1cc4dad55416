from contextlib import ExitStack

import numpy as np

from prgsync.storage.formats.npy import read_npz
from stored_files import seeded


def test_the_members_of_an_npz_can_be_read_in_turn_and_in_any_order(tmp_path):
    saved = {name: seeded(6, 5000, seed=seed) for seed, name in enumerate("abc")}
    np.savez(tmp_path / "a.npz", **saved)
    with ExitStack() as stack:
        arrays = read_npz(tmp_path / "a.npz", stack).arrays
        for row in 0, 2, 5, 1:
            for name, values in saved.items():
                np.testing.assert_array_equal(arrays[name].part(0, row, row + 1), values[row : row + 1])
