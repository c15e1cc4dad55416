import numpy as np
import pytest

from prgsync import Frame, InputError, Pdsch

GRID = np.ones((6, 8, 1, 2))


def test_a_frame_cannot_be_changed_but_leaves_the_callers_array_writable():
    samples = GRID.copy()
    frame = Frame(samples, (3, 4), meta={"a": 1})
    with pytest.raises(ValueError, match="read-only"):
        frame.samples[0] = 0
    with pytest.raises(TypeError):
        frame.meta["a"] = 2
    assert samples.flags.writeable
    assert (frame.replace(seq=2**40).seq, frame.seq) == (2**40, 0)


def test_a_slots_layout_follows_from_its_pdsch():
    frame = Frame(np.ones((14, 60, 2), ">i2"), pdsch=Pdsch(5, 2, prg_rb=4, first_rb=3))
    assert (frame.kind, frame.prg, frame.offset, frame.samples.dtype) == ("slot", (14, 48), 36, np.float64)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"prg": None}, "needs prg"),
        ({"kind": "picture"}, "kind must be"),
        ({"kind": "slot"}, "axes"),
        ({"samples": GRID[..., 0], "pdsch": Pdsch(2, 1)}, "a slot of 2 RB"),
        ({"seq": -1}, "seq"),
        ({"noise_var": np.inf}, "noise_var"),
        ({"pilots": np.ones((6, 7), bool)}, "pilots"),
        ({"truth": GRID[0]}, "truth"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(InputError, match=message):
        Frame(**{"samples": GRID, "prg": (3, 4)} | fields)
