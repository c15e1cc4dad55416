import itertools

import numpy as np
import pytest

from prgsync import (
    CollectSink,
    Flowgraph,
    Grant,
    InputError,
    NrSource,
    PaperSource,
    Pdsch,
    Reserved,
    Schedule,
)
from prgsync.nr.dmrs import data_mask, dmrs_grid


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"cdm_groups": 1},
        {"dmrs_type": 2, "dmrs_symbols": (2, 3)},
        {"first_symbol": 1, "n_symbols": 11, "skip_rb": [2], "ports": (2, 1), "dmrs_boost_db": 0},
        {"cdm_groups": 1, "reserved": [Reserved((4, 11), (1, 5, 9))]},
    ],
)
def test_slots_advance_and_hold_their_dmrs_with_data_everywhere_else(changes):
    pdsch = Pdsch(3, 2, first_rb=1, slot=18, **changes)
    frames = list(NrSource(pdsch, frames=3, modulation="QPSK").work())
    assert [(f.kind, f.seq, f.pdsch.slot) for f in frames] == [("layers", n, (18 + n) % 20) for n in range(3)]
    for frame in frames:
        data = data_mask(pdsch)
        np.testing.assert_array_equal(frame.samples[~data], dmrs_grid(frame.pdsch)[~data])
        np.testing.assert_allclose(frame.samples[data] ** 4, -1, atol=1e-6)


@pytest.mark.parametrize("source", [NrSource, PaperSource])
def test_a_seed_fixes_the_stream_and_every_frame_is_new(source):
    first, endless, other = (
        np.array([frame.samples for frame in itertools.islice(source(**settings).work(), 3)])
        for settings in ({"frames": 3, "seed": 1}, {"frames": None, "seed": 1}, {"frames": 3, "seed": 2})
    )
    np.testing.assert_array_equal(first, endless)
    assert len({samples.tobytes() for samples in [*first, *other]}) == 6
    assert not list(source(frames=0).work())


def played(*args, **settings):
    return list(NrSource(*args, **settings).work())


GRANTS = [
    Grant(19, Pdsch(4, 1), "QPSK", rnti=70),
    Grant(19, Pdsch(3, 2, first_rb=4)),
    Grant(21, Pdsch(8, 3, dmrs_symbols=(2, 7))),
]


def test_a_schedule_is_played_from_its_first_grant_to_its_last():
    frames = played(schedule=Schedule(GRANTS), frames=None)
    assert [(f.seq, f.pdsch) for f in frames] == [(n, grant.pdsch) for n, grant in enumerate(GRANTS)]
    cell = {"modulation": "16QAM", "max_layers": 3, "slot_index": 19, "slot_allocations": 2}
    assert [f.meta for f in frames] == [
        cell | {"modulation": "QPSK", "rnti": 70},
        cell,
        cell | {"slot_index": 21, "slot_allocations": 1},
    ]
    np.testing.assert_allclose(frames[0].samples[5] ** 4, -1, atol=1e-6)


def test_a_cell_ends_with_the_slot_that_reaches_its_number_of_frames():
    def indices(*args, **settings):
        return [frame.meta["slot_index"] for frame in played(*args, **settings)]

    assert indices(schedule=Schedule(GRANTS), frames=1) == [19, 19]
    assert indices(schedule=Schedule(GRANTS, period=22), frames=4) == [19, 19, 21, 41, 41]
    assert indices(Pdsch(2, 1, slot=17), 6, tdd="DDDSU") == [17, 18, 20, 21, 22, 23]
    assert played(Pdsch(2, 1), 1)[0].meta == {"modulation": "16QAM"}


def test_users_frames_say_how_many_share_their_slot():
    frames = played(Pdsch(12, 2), 20, users=3)
    slots = [list(run) for _, run in itertools.groupby(frames, lambda frame: frame.meta["slot_index"])]
    assert [frame.seq for frame in frames] == list(range(len(frames))) and len(frames) >= 20 > len(slots)
    assert all(frame.meta["slot_allocations"] == len(slot) for slot in slots for frame in slot)


def test_a_schedule_file_is_played_with_the_cells_identity_and_spacing(tmp_path):
    path = tmp_path / "cell.txt"
    path.write_text("slot=1 n_rb=4 layers=2\nslot=3 n_rb=2 layers=1 n_id=7\n")
    source, sink = NrSource(Pdsch(48, 4, scs_hz=15e3, n_id=500), schedule=str(path)), CollectSink()
    Flowgraph().connect(source, sink).run()
    wanted = [Pdsch(4, 2, scs_hz=15e3, slot=1, n_id=500), Pdsch(2, 1, scs_hz=15e3, slot=3, n_id=7)]
    assert [frame.pdsch for frame in sink.frames] == wanted and source.reads == (path,)


def test_a_schedule_takes_no_made_up_cell_beside_it():
    with pytest.raises(InputError, match="leave tdd and users out"):
        played(schedule=Schedule(GRANTS), tdd="DU")


@pytest.mark.parametrize("real", [True, False])
def test_the_papers_field_has_the_stated_correlation(real):
    frames = list(PaperSource(d=4, frames=400, real=real).work())
    h, frame = np.array([frame.samples for frame in frames]), frames[0]
    assert (h.shape[1:], frame.prg, np.isrealobj(h)) == ((18, 24, 1, 4), (3, 4), real)
    wanted = np.exp(-np.add.outer(np.arange(18) ** 2, np.arange(24) ** 2) / 50)
    np.testing.assert_allclose(np.outer(frame.time_corr, frame.freq_corr), wanted)
    np.testing.assert_allclose(np.mean(h * h[:, :1, :1].conj(), axis=(0, 3, 4)), wanted, atol=0.1)
    assert np.mean(h**2) == pytest.approx(float(real), abs=0.05)
    assert abs(np.mean(h[..., 0] * h[..., 1].conj())) < 0.06


@pytest.mark.parametrize("settings", [{"prg_columns": 1025}, {"prg_rows": 1000, "prg_columns": 1000}])
def test_a_field_too_large_to_draw_is_refused(settings):
    with pytest.raises(InputError, match="too large"):
        PaperSource(**settings)
