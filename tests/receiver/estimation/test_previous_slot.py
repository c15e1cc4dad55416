import pickle

import numpy as np
import pytest
from scipy.special import j0

from prgsync import InputError, NrChannel, NrSource, Pdsch, Prior, Synchronizer
from prgsync.sync.model.slot_pair import continued

PDSCH = Pdsch(12, 2)


def stream(pdsch=PDSCH, frames=12, **settings):
    channel = NrChannel(**{"doppler_hz": 30, "rx": 4, "seed": 4} | settings)
    return [channel.work(frame) for frame in NrSource(pdsch, frames).work()]


def with_and_without(frames, method="triplet", trust="all", **settings):
    blocks = (Synchronizer(method, trust, previous_slot=on, **settings) for on in (True, False))
    return [[block.work(frame) for frame in frames] for block in blocks]


def error(estimates):
    return np.mean([np.mean(abs(frame.samples - frame.truth) ** 2) for frame in estimates])


def gain_db(both, alone):
    return 10 * np.log10(error(alone) / error(both))


def used(estimates):
    return [frame.meta["report"]["previous_slot"] for frame in estimates]


@pytest.mark.parametrize(("doppler", "offset"), [(0, 0), (1e-3, 0), (4e-3, 0.01)])
def test_a_slots_lags_continue_as_the_doppler_spectrum_does(doppler, offset):
    lags = j0(2 * np.pi * doppler * np.arange(28)) * np.exp(2j * np.pi * offset * np.arange(28))
    np.testing.assert_allclose(continued(lags[:14]), lags, atol=0.01)


@pytest.mark.parametrize("trust", ["all", "none"])
@pytest.mark.parametrize("method", ["pairwise", "triplet", "iterative"])
def test_every_method_gains_and_knows_its_error(method, trust):
    both, alone = with_and_without(stream(), method, trust)
    assert used(both) == [False] + 11 * [True]
    assert gain_db(both, alone) > 0.4
    assert abs(10 * np.log10(np.mean([frame.error_var for frame in both]) / error(both))) < 1.5


@pytest.mark.parametrize(
    "pdsch",
    [
        Pdsch(2, 2),
        Pdsch(11, 2, first_rb=1, skip_rb=(4, 5, 8), slot=15),
        Pdsch(12, 3, prg_rb=4, dmrs_type=2, dmrs_symbols=(2, 7, 11)),
        Pdsch(8, 5, dmrs_symbols=(2, 3, 10, 11)),
        Pdsch(12, 1, dmrs_symbols=(2,)),
    ],
    ids=["one PRG", "gaps", "type 2", "double", "one symbol"],
)
def test_it_gains_on_any_layout_and_under_a_carrier_offset(pdsch):
    assert gain_db(*with_and_without(stream(pdsch, carrier_offset_hz=150))) > 0.2


def test_a_common_gain_and_phase_between_slots_cost_little():
    frames = stream(snr_db=20)
    factors = [np.complex64(1.1 ** (-1) ** n * np.exp(2j * n**2)) for n in range(len(frames))]
    turned = [
        f.replace(samples=g * f.samples, truth=g * f.truth) for f, g in zip(frames, factors, strict=True)
    ]
    assert (
        gain_db(*with_and_without(turned, trust="none"))
        > gain_db(*with_and_without(frames, trust="none")) - 0.2
    )


def test_a_slot_stands_alone_after_a_gap_or_another_allocation():
    frames, other = stream(), stream(PDSCH.replace(first_rb=2))
    both, alone = with_and_without([frames[0], frames[2], frames[3], other[4], frames[5], frames[5]])
    assert used(both) == [False, False, True, False, False, False]
    for n in (0, 1, 3, 4, 5):
        np.testing.assert_array_equal(both[n].samples, alone[n].samples)
        assert both[n].error_var == alone[n].error_var


@pytest.mark.parametrize("snr_db", [-5, 5, 25])
@pytest.mark.parametrize("method", ["pairwise", "triplet", "iterative"])
def test_unrelated_slots_cost_nothing(method, snr_db):
    assert gain_db(*with_and_without(stream(continuous=False, snr_db=snr_db), method)) > -0.1


def test_chance_does_not_bring_in_unrelated_slots_on_few_pilots():
    frames = stream(Pdsch(2, 1), 100, continuous=False, snr_db=0, rx=1)
    assert gain_db(*with_and_without(frames)) > -0.1


def test_what_has_no_second_row_is_estimated_as_before():
    tapered = Prior(np.diag(np.linspace(0.9, 1.1, 14)) * 0.01 + 1, np.ones((144, 144)))
    flat = stream(frames=2, delay_spread_s=0)
    for frames, settings in (
        (stream(Pdsch(12, 2, "wideband"), 2), {}),
        (flat, {"prior": tapered}),
        (flat, {"method": "global"}),
    ):
        both, alone = with_and_without(frames, **settings)
        np.testing.assert_array_equal(both[1].samples, alone[1].samples)


def test_strides_pick_cells_of_the_whole_estimate():
    frames = stream(frames=2)
    whole, coarse = (with_and_without(frames, subcarrier_stride=n)[0][1].samples for n in (1, 5))
    np.testing.assert_allclose(coarse, whole[:, ::5], atol=1e-5)


def test_a_bad_slot_is_refused_and_the_stream_goes_on():
    frames, block = stream(frames=4), Synchronizer("triplet", previous_slot=True)
    block.work(frames[0])
    with pytest.raises(InputError, match="grid"):
        block.work(frames[1].replace(samples=frames[1].samples * np.nan))
    assert used(map(block.work, frames[2:])) == [False, True]
    assert pickle.loads(pickle.dumps(block)).previous_slot


def test_workers_would_never_see_adjacent_slots():
    with pytest.raises(InputError, match="previous_slot needs workers=1"):
        Synchronizer("triplet", workers=2, previous_slot=True)
