import itertools
from functools import partial

import numpy as np
import pytest

from prgsync import Frame, InputError, Pdsch
from prgsync.frame import AXES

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
    with pytest.raises(InputError, match=message):
        Frame(GRID, (3, 4)).replace(**{"kind": None} | fields)


SLOT = np.ones((14, 24, 2), np.complex64)
FRAMES = [
    Frame(GRID, (3, 4), offset=2, pilots=np.ones((6, 8), bool), meta={"a": 1}),
    Frame(SLOT, pdsch=Pdsch(2, 1), noise_var=1),
    Frame(SLOT, kind="carrier"),
    Frame(SLOT[0], kind="waveform", pdsch=Pdsch(3, 1)),
    Frame(SLOT[:7, :12, :, None], kind="estimate", pdsch=Pdsch(2, 1), stride=(2, 2)),
]
CHANGES = {
    "samples": [GRID, GRID[1:], SLOT, SLOT[..., None], SLOT[0], SLOT[:, :13], SLOT.real.astype(">i2"), None],
    "kind": [*AXES, None, 3],
    "prg": [None, (3, 2), [1, 4], (0, 1)],
    "offset": [0, 4],
    "pdsch": [None, Pdsch(2, 2, first_rb=1), Pdsch(3, 1), "text"],
    "pilots": [None, np.ones((14, 24), bool)],
    "stride": [(1, 1), [2, 2], (True, 1), (1.0, 1)],
    "seq": [np.int64(3), True, 2**64],
    "error_var": [np.float32(2), -1.0, np.nan],
    "received": [SLOT, GRID],
    "meta": [{"b": 2}],
}


def outcome(make):
    try:
        fields = vars(make())
    except InputError:
        return None
    return {
        name: (value.shape, value.dtype, value.flags.writeable)
        if isinstance(value, np.ndarray)
        else repr(value)
        for name, value in fields.items()
    }


@pytest.mark.parametrize("frame", FRAMES)
def test_replace_gives_and_refuses_what_the_constructor_does(frame):
    for names in itertools.combinations(CHANGES, 2):
        for values in itertools.product(*(CHANGES[name] for name in names)):
            changes = dict(zip(names, values, strict=True))
            built = outcome(partial(Frame, **vars(frame) | changes))
            assert outcome(partial(frame.replace, **changes)) == built, changes
    with pytest.raises(TypeError, match="colour"):
        frame.replace(colour=1)
