"""The default estimator, told nothing, on the signals that reach a receiver in the field."""

import numpy as np
import pytest

from prgsync import ModelWarning, estimate_pdsch
from prgsync.sync.method_names import BUILT_IN
from scenes import error_db, normal, slot


@pytest.fixture(scope="module")
def clean():
    scene = slot()
    return scene, scene.blind()


@pytest.mark.parametrize("factor", [1e-37, 1e-20, 3e-5, 700.0, 1e19, 3e37])
def test_scale_does_not_matter(clean, factor):
    scene, expected = clean
    scaled = scene.blind(grid=(scene.grid * np.array([factor])).astype(np.complex64))
    # Rounding can add a step of the pose solver, which stops within 0.04 dB.
    assert error_db(scaled.channel.astype(complex) / factor, scene.truth) == pytest.approx(
        scene.error_db(expected), abs=0.05
    )
    assert scaled.noise_var / factor**2 == pytest.approx(expected.noise_var, rel=1e-3)


def test_the_error_keeps_falling_up_to_50_db():
    scenes = [slot(snr_db=snr_db, doppler_hz=30) for snr_db in range(0, 51, 10)]
    assert np.diff([s.error_db(s.blind()) for s in scenes]).max() < -6


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
@pytest.mark.parametrize("method", BUILT_IN)
@pytest.mark.parametrize("noise_var", [None, 0.0])
def test_noise_free_and_empty_slots(method, noise_var):
    scene = slot(n_rb=12, snr_db=300, doppler_hz=30)
    assert scene.error_db(scene.blind(method, noise_var=noise_var)) < -45
    empty = scene.blind(method, grid=0 * scene.grid, noise_var=noise_var)
    assert not empty.channel.any() and np.isfinite(empty.error_var) and not empty.report["signal"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [{}, {"n_rb": 4}, {"layers": 1, "rx": 1}])
def test_noise_and_a_wrong_scrambling_are_flagged(seed, shape):
    scene = slot(seed, **shape)
    assert scene.blind().report["signal"]
    for grid, pdsch in ((scene.noise, scene.pdsch), (scene.grid, scene.pdsch.replace(n_id=5))):
        with pytest.warns(ModelWarning, match="n_id"):
            assert not estimate_pdsch(grid, pdsch).report["signal"]


@pytest.mark.parametrize("dmrs_type", [1, 2])
@pytest.mark.parametrize(
    "fault", [{"delay_s": -1.8e-6}, {"delay_s": 1.8e-6}, {"offset_hz": 400}, {"offset_hz": -900}]
)
def test_timing_and_carrier_offsets_cost_little(dmrs_type, fault):
    without, faulty = slot(dmrs_type=dmrs_type), slot(dmrs_type=dmrs_type, **fault)
    assert faulty.error_db(faulty.blind()) < without.error_db(without.blind()) + 0.5


@pytest.mark.parametrize(("doppler_hz", "offset_hz"), [(1000, 0), (1500, 0), (600, 500)])
def test_fast_fading_is_told_from_a_carrier_offset(doppler_hz, offset_hz):
    scene = slot(doppler_hz=doppler_hz, offset_hz=offset_hz)
    assert scene.error_db(scene.blind()) < error_db(scene.lmmse(), scene.truth) + 0.5


@pytest.mark.parametrize("stretch", [2, 3, 3.3])
def test_paths_beyond_the_prefix_still_beat_per_prg_lmmse(stretch):
    scene = slot(stretch=stretch)
    assert scene.error_db(scene.blind()) < error_db(scene.lmmse(), scene.truth)


@pytest.mark.parametrize("level_db", [0, 20, 60])
@pytest.mark.parametrize("tones", [np.s_[270:271], np.s_[252:300]], ids=["spur", "band"])
def test_interference_stays_in_its_prgs(clean, tones, level_db):
    (scene, expected), rng = clean, np.random.default_rng(1)
    grid, others = scene.grid.copy(), np.s_[:, np.r_[:240, 312:576]]
    steady = np.exp(0.7j * np.arange(14))[:, None, None] * normal(rng, 4)
    grid[:, tones] += 10 ** (level_db / 20) * (steady if tones.stop == 271 else normal(rng, 14, 48, 4))
    with pytest.warns(ModelWarning, match="interference|spur"):
        result = scene.blind(grid=grid)
    assert scene.error_db(result, others) < scene.error_db(expected, others) + 0.7
    assert 1 <= result.report["disturbed_prgs"] <= 3


@pytest.mark.parametrize(("kept", "added"), [(0, 0), (0, 0.1), (1e-3, 0), (1, 1), (1, 1000)])
def test_one_bad_antenna_does_not_spoil_the_others(clean, kept, added):
    scene, others = clean[0], [0, 2, 3]
    grid = scene.grid.copy()
    grid[..., 1] = kept * grid[..., 1] + added * normal(np.random.default_rng(1), 14, 576)
    alone = error_db(scene.blind(grid=scene.grid[..., others]).channel, scene.truth[:, :, others])
    assert scene.error_db(scene.blind(grid=grid), np.s_[:, :, others]) < alone + 0.3


@pytest.mark.parametrize("snr_db", [0, 30])
@pytest.mark.parametrize("rank_one", [0.99, 1.0])
def test_a_nearly_rank_one_channel_is_no_worse_than_single(rank_one, snr_db):
    scene = slot(rank_one=rank_one, snr_db=snr_db)
    assert scene.error_db(scene.blind()) < scene.error_db(scene.told("single"))


@pytest.mark.parametrize("rx", [1, 2, 4])
@pytest.mark.parametrize("symbols", [(2,), (3,), (0, 7), (3, 7, 11), (2, 5, 8, 11), (2, 3, 10, 11)])
@pytest.mark.parametrize("snr_db", [0, 30])
def test_the_noise_estimate_is_within_1_db(rx, symbols, snr_db):
    scene = slot(rx=rx, layers=rx, dmrs_symbols=symbols, snr_db=snr_db)
    assert abs(10 * np.log10(scene.blind("single").noise_var / scene.noise_var)) < 1


def test_all_layers_are_equally_accurate_up_to_the_edges():
    errors = np.array(
        [abs(s.blind().channel - s.truth) ** 2 for s in (slot(seed, n_rb=8) for seed in range(40))]
    )
    for part in (errors, errors[:, :, np.r_[:6, -6:0]]):
        assert np.ptp(10 * np.log10(part.mean(axis=(0, 1, 2, 3)))) < 0.8


@pytest.mark.parametrize(
    ("n_rb", "first_rb", "prg_rb"), [(1, 0, 2), (1, 7, 4), (2, 1, 2), (3, 0, 2), (7, 3, 4)]
)
def test_small_and_odd_allocations(n_rb, first_rb, prg_rb):
    scenes = [slot(seed, n_rb=n_rb, first_rb=first_rb, prg_rb=prg_rb) for seed in range(6)]
    assert np.mean([s.error_db(s.blind()) - error_db(s.lmmse(), s.truth) for s in scenes]) < 0.8
