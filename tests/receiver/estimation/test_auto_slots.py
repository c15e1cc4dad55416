import copy
import warnings

import numpy as np
import pytest

from downlinks import Downlink, db, run
from prgsync import InputError, ModelWarning, Pdsch, Synchronizer

PDSCH = Pdsch(n_rb=24, layers=2)
SETTLE = 10


def letters(frame):
    return frame.meta["report"]["precoders"]


@pytest.mark.parametrize(
    ("pdsch", "link"),
    [
        (PDSCH, {}),
        (PDSCH, {"span_rb": 8, "offset_hz": 150}),
        (Pdsch(n_rb=21, first_rb=5, layers=1, cdm_groups=1, skip_rb=(10, 11, 12)), {"snr_db": 0}),
        (Pdsch(n_rb=24, layers=3, dmrs_type=2, prg_rb=4, dmrs_symbols=(2, 7, 11)), {"span_rb": 4, "rx": 4}),
        (Pdsch(n_rb=24, layers=2, dmrs_symbols=(2,), prg_rb="wideband"), {"span_rb": 64}),
        (Pdsch(n_rb=24, layers=2, first_symbol=2, n_symbols=9, dmrs_symbols=(2, 9)), {}),
    ],
)
def test_held_precoders_gain_over_each_slot_alone(pdsch, link):
    link = Downlink(**link)
    slots = [link.slot(n, pdsch) for n in range(24)]
    out, errors, stated = run(slots)
    assert db(run(slots, track=False)[1][SETTLE:], errors[SETTLE:]) > 1.5
    assert abs(db(stated[SETTLE:], errors[SETTLE:])) < 1.5
    assert set(letters(out[-1])) == set("k-" if pdsch.skip_rb else "k")


def test_each_prg_is_reported_as_kept_turned_or_replaced():
    link, slots = Downlink(rx=4, tx=8, snr_db=20), []
    for n in range(14):
        if n == 12:
            link.choose(slice(3, 4))
            link.precoders[7, :, :2] = link.precoders[7, :, 1::-1].copy()
        slots.append(link.slot(n, PDSCH, gain=np.exp(1j * n * n), delay_s=1e-8 * (n % 3)))
    assert [letters(frame) for frame in run(slots)[0][11:]] == ["k" * 12, "kkkrkkktkkkk", "k" * 12]


@pytest.mark.parametrize("span_rb", [2, 8])
@pytest.mark.parametrize("surprise", ["precoders", "user", "longer paths", "louder", "noisier"])
def test_a_surprise_costs_nothing_against_the_slot_alone(surprise, span_rb):
    tracked, alone, stated = [], [], []
    for seed in range(3):
        link = Downlink(seed, span_rb=span_rb, rx=4)
        slots = [link.slot(n, PDSCH) for n in range(SETTLE)]
        if surprise == "precoders":
            link.choose()
        elif surprise == "noisier":
            link.noise_var *= 4
        elif surprise != "louder":
            link = Downlink(seed + 9, span_rb=span_rb, rx=4, stretch=1 if surprise == "user" else 3)
        slots.append(link.slot(SETTLE, PDSCH, gain=4 if surprise == "louder" else 1))
        _, errors, variances = run(slots)
        tracked.append(errors[-1]), stated.append(variances[-1])
        alone.append(run(slots[-1:])[1][0])
    assert db(tracked, alone) < 0.1
    assert abs(db(stated, tracked)) < 1.5


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("link", [{"tx": 2}, {"rx": 1}, {"snr_db": 0}])
def test_unrelated_slots_cost_nothing(link, numbered):
    slots = [Downlink(n, doppler_hz=100, **link).slot(n * numbered, PDSCH) for n in range(14)]
    assert db(run(slots)[1], run(slots, track=False)[1]) < 0.1


@pytest.mark.parametrize("snr_db", [-6, 30])
def test_new_poses_in_every_slot_cost_nothing_at_either_end_of_the_snr(snr_db):
    link = Downlink(rx=4, snr_db=snr_db, doppler_hz=100)
    slots = [link.choose() or link.slot(n, PDSCH.replace(layers=4)) for n in range(20)]
    assert db(run(slots)[1][SETTLE:], run(slots, track=False)[1][SETTLE:]) < 0.1


def test_gaps_and_changing_allocations_keep_the_gain():
    link, rng = Downlink(doppler_hz=10, span_rb=4), np.random.default_rng(0)
    spans = [
        PDSCH.replace(first_rb=int(a), n_rb=24 - int(a + b)) for a, b in 2 * rng.integers(3, size=(40, 2))
    ]
    slots = [link.slot(n, spans[n]) for n in range(40) if n % 5 < 3 and n != 26]
    _, errors, stated = run(slots)
    assert db(run(slots, track=False)[1][SETTLE:], errors[SETTLE:]) > 1.5
    assert abs(db(stated[SETTLE:], errors[SETTLE:])) < 1.5


@pytest.mark.parametrize(("seed", "rx"), [(0, 1), (1, 2), (2, 2)])
def test_one_dmrs_symbol_on_a_flat_channel_does_not_run_away(seed, rx):
    link = Downlink(seed, rx, snr_db=25, doppler_hz=30, span_rb=64, stretch=0.2)
    slots = [link.slot(n, Pdsch(n_rb=24, layers=1, dmrs_symbols=(2,))) for n in range(420)]
    _, errors, stated = run(slots, check=False)
    assert db(run(slots[300::4], track=False)[1], errors[300::4]) > 1
    assert abs(db(stated[SETTLE:], errors[SETTLE:])) < 2.5


@pytest.mark.parametrize("seed", range(4))
def test_one_dmrs_symbol_learns_that_the_channel_is_fast(seed):
    link, pdsch = Downlink(seed, rx=4, snr_db=30, doppler_hz=100, span_rb=64), Pdsch(12, 2, dmrs_symbols=(2,))
    slots = [link.slot(n, pdsch, np.exp(1j * n * n)) for n in range(120) if n % 5 < 3]
    _, errors, stated = run(slots)
    assert db(run(slots[24:], track=False)[1], errors[24:]) > 5
    assert -2 < db(stated[24:], errors[24:]) < 4  # The shared slope is unknown, and counts as error.


@pytest.mark.parametrize("seed", range(4))
def test_a_deep_fade_does_not_pass_for_fast_fading(seed):
    link = Downlink(seed, rx=1, snr_db=15, doppler_hz=30, span_rb=64, stretch=0.1)
    slots = [link.slot(n, Pdsch(n_rb=8, layers=1, dmrs_symbols=(2,))) for n in range(200)]
    assert db(run(slots[100::4], track=False)[1], run(slots)[1][100::4]) > 0


@pytest.mark.parametrize("pdsch", [PDSCH.replace(first_rb=3, n_rb=12), PDSCH.replace(skip_rb=(9,))])
def test_half_filled_prgs_do_not_pass_for_paths(pdsch):
    link = Downlink(rx=4, snr_db=30, doppler_hz=10, span_rb=64, stretch=0.03)
    slots = [link.slot(n, pdsch) for n in range(40)]
    _, errors, stated = run(slots)
    assert db(run(slots, track=False)[1][SETTLE:], errors[SETTLE:]) > 2
    assert -1.5 < db(stated[SETTLE:], errors[SETTLE:]) < 3  # Paths are known only to the band's resolution.


def test_a_prg_that_is_half_allocated_keeps_the_gain():
    link, pdsch = Downlink(rx=4, snr_db=20, span_rb=4, stretch=0.2), Pdsch(5, 2, prg_rb=4, first_rb=3)
    slots = [link.slot(n, pdsch) for n in range(40)]
    assert db(run(slots, track=False)[1][SETTLE:], run(slots)[1][SETTLE:]) > 2


def test_slots_of_lower_rank_do_not_blur_the_paths_of_the_others():
    link, ranks = Downlink(rx=4, snr_db=15, doppler_hz=100), [2, 3, 4] * 12
    slots = [link.choose() or link.slot(n, Pdsch(48, layers)) for n, layers in enumerate(ranks)]
    mixed, alone = run(slots, track=False)[1][2::3], run(slots[2::3], track=False)[1]
    assert db(mixed[6:], alone[6:]) < 0.7


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
def test_a_weaker_and_longer_beam_is_learned_anew():
    pdsch = PDSCH.replace(prg_rb="wideband")
    short, long = (Downlink(n, snr_db=15, span_rb=64, stretch=s) for n, s in enumerate((0.07, 1)))
    slots = [short.slot(n, pdsch) if n < 18 else long.slot(n, pdsch, gain=0.1) for n in range(30)]
    _, errors, stated = run(slots)
    assert db(errors[18:], run(slots[18:])[1]) < 1 and abs(db(stated[18:], errors[18:])) < 2


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
def test_a_faint_slot_does_not_count_its_noise_as_error():
    link = Downlink(snr_db=-12)
    out, _, stated = run([link.slot(n, Pdsch(8, 2)) for n in range(12)])
    quiet = [not frame.meta["report"].get("warnings") for frame in out]
    assert any(quiet) and stated[quiet].max() < link.noise_var / 4


def test_a_long_channel_at_high_snr_costs_nothing():
    link = Downlink(snr_db=35, doppler_hz=100, span_rb=8, stretch=2)
    slots = [link.slot(n, PDSCH) for n in range(30)]
    assert db(run(slots)[1][SETTLE:], run(slots, track=False)[1][SETTLE:]) < 0.1


def test_short_slots_share_the_carrier_offset_of_the_others():
    link, short = Downlink(rx=4, snr_db=30, doppler_hz=3, span_rb=64, offset_hz=100), np.s_[23::5]
    special = PDSCH.replace(n_symbols=6, dmrs_symbols=(2,))
    slots = [link.slot(n, special if n % 5 == 3 else PDSCH) for n in range(60)]
    _, errors, stated = run(slots, check=False)
    assert db(run(slots[short], track=False)[1], errors[short]) > 0
    assert abs(db(stated[short], errors[short])) < 2


def test_a_drifting_delay_is_followed():
    link = Downlink(span_rb=8)
    slots = [link.slot(n, PDSCH, delay_s=n * 8e-9) for n in range(70)]
    _, errors, stated = run(slots)
    assert db(run(slots[40:], track=False)[1], errors[40:]) > 1
    assert abs(db(stated[40:], errors[40:])) < 1.5


@pytest.fixture(scope="module")
def slots():
    link = Downlink(span_rb=8)
    return [link.slot(n, PDSCH.replace(n_rb=40)) for n in range(13)]


def test_threads_and_strides_give_the_same_numbers(slots):
    whole = run(slots)[0][-1]
    block = Synchronizer(trust="none", threads=2, symbol_stride=7, subcarrier_stride=5, error_map=True)
    part = [block.work(frame) for frame, _ in slots][-1]
    np.testing.assert_allclose(part.samples, whole.samples[::7, ::5], atol=2e-2)
    assert part.meta["error_map"].shape == part.samples.shape[:2]
    assert part.meta["error_map"].mean() == pytest.approx(part.error_var, rel=0.2)
    assert np.array_equal(run(slots, threads=2)[0][-1].samples, whole.samples)


def test_faults_are_still_named_in_a_settled_stream(slots):
    block = Synchronizer()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "precoders" in [block.work(frame) for frame, _ in slots[:-1]][-1].meta["report"]
    frame = slots[-1][0]
    stepped, broken = frame.samples.copy(), frame.samples.copy()
    stepped[7:] *= 2
    broken[5, 9] = np.nan
    faults = {"pdsch": frame.pdsch.replace(n_id=5)}, {"noise_var": 0.01}, {"samples": stepped}
    for fault, cause in zip(faults, ("signal", "noise_var", "gain_step"), strict=True):
        with pytest.warns(ModelWarning):
            assert cause in block.work(frame.replace(**fault)).meta["report"]["warnings"]
    with pytest.raises(InputError, match="not finite"):
        block.work(frame.replace(samples=broken))
    assert block.work(frame.replace(samples=frame.samples.astype(complex))).samples.dtype == complex
    assert copy.deepcopy(block).work(frame).samples.shape == slots[-1][1].shape
