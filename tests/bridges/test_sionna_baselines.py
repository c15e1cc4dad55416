import math

import numpy as np
import pytest

from peers import need
from prgsync import InputError, NrChannel, NrSource, Pdsch, Prior, estimate_pdsch
from prgsync.bridges.sionna.baselines import lmmse, ls_linear

need("sionna.phy")


def slot(pdsch, **settings):
    return NrChannel(**settings).work(next(NrSource(pdsch).work()))


@pytest.mark.parametrize(
    "pdsch",
    [
        Pdsch(3, 4, first_rb=5, slot=7, n_id=9),
        Pdsch(3, 2, cdm_groups=1, dmrs_symbols=(2, 7, 11)),
        Pdsch(3, 6, dmrs_type=2, cdm_groups=3, dmrs_symbols=(2,)),
        Pdsch(3, 8, dmrs_symbols=(2, 3, 10, 11)),
        Pdsch(3, 2, first_rb=5, reference_rb=3, ports=(3, 0), dmrs_boost_db=-3),
    ],
)
def test_ls_recovers_a_flat_channel(pdsch):
    frame = slot(pdsch, delay_spread_s=0, doppler_hz=0, precoder="none", snr_db=math.inf, rx=3)
    np.testing.assert_allclose(ls_linear(pdsch, 0.0)(frame.samples), frame.truth, atol=1e-4)


def test_lmmse_comes_close_to_the_exact_per_prg_filter_on_partial_prgs_and_several_batches():
    pdsch = Pdsch(36, 2, first_rb=1, slot=3)
    frame = slot(pdsch, carrier_offset_hz=300)
    statistics = frame.time_corr, frame.freq_corr
    told = {"noise_var": frame.noise_var, "prior": Prior.from_lags(*statistics)}
    exact = estimate_pdsch(frame.samples, pdsch, method="single", **told).channel
    found = lmmse(pdsch, frame.noise_var, *statistics)(frame.samples)
    errors = [np.mean(abs(h - frame.truth) ** 2) for h in (exact, found)]
    assert errors[0] < errors[1] < 1.5 * errors[0]


def test_lmmse_refuses_a_band_that_would_exhaust_the_memory():
    with pytest.raises(InputError, match="memory"):
        lmmse(Pdsch(273, 4, "wideband"), 0.1, np.ones(14), np.ones(3276))


@pytest.mark.parametrize(
    "fields", [{"first_symbol": 1}, {"n_symbols": 12}, {"skip_rb": [1]}, {"reserved": {"symbols": [4]}}]
)
def test_a_grid_with_holes_is_refused_by_name(fields):
    with pytest.raises(InputError, match=f"cannot follow {next(iter(fields))}"):
        ls_linear(Pdsch(3, 1, **fields), 0.1)
