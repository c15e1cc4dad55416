import itertools

import numpy as np
import pytest

from prgsync import InputError, NrSource, PaperSource, Pdsch
from prgsync.nr.dmrs import data_mask, dmrs_grid


@pytest.mark.parametrize("changes", [{}, {"cdm_groups": 1}, {"dmrs_type": 2, "dmrs_symbols": (2, 3)}])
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
