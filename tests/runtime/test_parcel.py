import numpy as np

from prgsync import Frame
from prgsync.runtime.parcel import pack


def copied(frame):
    return not np.shares_memory(pack(frame)[1], frame.samples)


def test_only_arrays_that_someone_could_still_write_are_copied():
    array, view, memory = np.ones((1, 1, 1, 2)), np.ones(2).reshape(1, 1, 1, 2), bytearray(16)
    for held in (array, view, np.frombuffer(memory).reshape(view.shape)):
        assert copied(Frame(held, (1, 1)))
    fresh = Frame(np.ones((1, 1, 1, 2)), (1, 1))
    assert not copied(fresh)
