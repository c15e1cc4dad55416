import numpy as np
import zmq

from prgsync import Frame, Pdsch
from prgsync.runtime.parcel import pack, unpack


def copied(frame):
    return not np.shares_memory(pack(frame)[1], frame.samples)


def test_any_allocation_arrives():
    pdsch = Pdsch(3, 1, first_symbol=2, skip_rb=[1], ports=[3], reserved={"symbols": [4], "rb": []})
    parts = pack(Frame(np.ones((14, 36, 1)), pdsch=pdsch))
    assert unpack([zmq.Frame(part) for part in parts]).pdsch == pdsch


def test_only_arrays_that_someone_could_still_write_are_copied():
    array, view, memory = np.ones((1, 1, 1, 2)), np.ones(2).reshape(1, 1, 1, 2), bytearray(16)
    for held in (array, view, np.frombuffer(memory).reshape(view.shape)):
        assert copied(Frame(held, (1, 1)))
    fresh = Frame(np.ones((1, 1, 1, 2)), (1, 1))
    assert not copied(fresh)
