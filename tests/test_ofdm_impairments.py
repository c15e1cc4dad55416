"""What real timing errors, carrier offsets and long echoes cost the default estimator, told nothing."""

from functools import cache

import numpy as np
import pytest

from air import air, receive
from prgsync import OfdmDemodulator, Pdsch, Synchronizer
from signals import nmse_db

PDSCH, FFT, PREFIX, SLOT, LEAD = Pdsch(24, 4), 512, 36, 7680, 100
PROFILE = np.exp(-np.arange(15) / 3) / np.exp(-np.arange(15) / 3).sum()


@cache
def estimate_db(snr_db, late=0, offset_hz=0, echo=None, **settings):
    """`late` is the error of start_sample, or None to search. `echo` delays a tenth of the power."""
    powers = PROFILE if echo is None else np.r_[0.9 * PROFILE, np.zeros(echo - len(PROFILE)), 0.1]
    link = air(PDSCH, 4, snr_db=snr_db, lead=LEAD, tail=LEAD, cfo_hz=offset_hz, powers=powers)
    slots = receive(OfdmDemodulator(PDSCH, None if late is None else LEAD + late, **settings), link.samples)
    assert len(slots) == 4
    synchronizer = Synchronizer(trust="none")
    truths = [link.truth(slot, n, LEAD + n * SLOT) for n, slot in enumerate(slots)]
    return nmse_db([synchronizer.work(slot).samples for slot in slots], truths)


def ideal_db(snr_db, echo=None):
    return estimate_db(snr_db, echo=echo, advance=0, cfo_hz=0)


@pytest.mark.parametrize("snr_db", [0, 20, 35])
@pytest.mark.parametrize(
    ("late", "offset_hz"), [(-PREFIX // 2, 0), (PREFIX // 2, 0), (0, 300), (0, -900), (None, 600)]
)
def test_a_wrong_start_or_a_carrier_offset_costs_under_1_db(snr_db, late, offset_hz):
    assert ideal_db(snr_db) < -snr_db - 8
    assert estimate_db(snr_db, late, offset_hz) < ideal_db(snr_db) + 1


@pytest.mark.parametrize(("late", "advance"), [(-PREFIX // 2, 0), (PREFIX // 2, 0.5)])
def test_the_estimator_needs_no_help_with_a_shift_that_causes_no_interference(late, advance):
    assert estimate_db(20, late, advance=advance, cfo_hz=0) < ideal_db(20) + 1


def test_paths_beyond_the_prefix_cost_about_what_their_interference_would_as_noise():
    for echo in (45, 54, 72):
        interference = 0.1 * 2 * (echo - PREFIX) / FFT * PDSCH.layers
        as_noise = ideal_db(-10 * np.log10(0.01 + interference), echo=PREFIX - 6)
        assert estimate_db(20, echo=echo) < as_noise + 3
