"""`estimate_pdsch` against exact per-PRG LMMSE, on ordinary slots."""

import warnings

import numpy as np
import pytest

from downlinks import Downlink
from prgsync import (
    InputError,
    ModelWarning,
    NrChannel,
    NrSource,
    Pdsch,
    Synchronizer,
    estimate_pdsch,
    register_method,
)
from prgsync.sync import method_names
from scenes import error_db, normal, slot

ALLOCATIONS = [
    {"n_rb": 1},
    {"n_rb": 7, "first_rb": 3, "prg_rb": 4, "slot": 7, "n_id": 900, "n_scid": 1},
    {"n_rb": 5, "layers": 1, "rx": 1, "cdm_groups": 1, "dmrs_symbols": (3,)},
    {"n_rb": 6, "layers": 3, "dmrs_type": 2, "dmrs_symbols": (2, 7, 11), "scs_hz": 15e3},
    {"n_rb": 4, "layers": 6, "rx": 6, "dmrs_type": 2, "cdm_groups": 3, "scs_hz": 60e3},
    {"n_rb": 4, "layers": 5, "rx": 8, "dmrs_symbols": (2, 3, 10, 11), "doppler_hz": 500},
    {"n_rb": 4, "layers": 8, "rx": 8, "dmrs_symbols": (2, 3)},
    {"n_rb": 5, "prg_rb": "wideband"},
    {"n_rb": 6, "layers": 2, "ports": (1, 2), "first_rb": 4, "reference_rb": 3, "scs_hz": 120e3},
    {"n_rb": 9, "prg_rb": 4, "skip_rb": (1, 4, 5, 6, 7), "dmrs_boost_db": -3, "first_symbol": 2},
    {"n_rb": 4, "layers": 2, "ports": (2, 9), "dmrs_type": 2, "dmrs_symbols": (5, 6), "first_symbol": 5},
]


def gain(scene, estimate):
    return error_db(scene.lmmse(), scene.truth) - scene.error_db(estimate)


@pytest.mark.parametrize("allocation", ALLOCATIONS)
@pytest.mark.parametrize("snr_db", [0, 35])
def test_single_is_the_exact_lmmse(allocation, snr_db):
    scene = slot(snr_db=snr_db, **allocation)
    exact = scene.lmmse()
    assert error_db(scene.told("single").channel, exact) < error_db(exact, scene.truth) - 20


def test_a_wide_wideband_prg_is_close_to_the_exact_lmmse():
    scene = slot(n_rb=25, prg_rb="wideband")
    assert gain(scene, scene.told("single")) > -0.3
    assert scene.blind().poses.shape == (1, 1, 4, 4)


@pytest.mark.parametrize(("snr_db", "triplet", "told", "blind"), [(0, 0.4, 2.8, 1.0), (20, 1.2, 5.8, 3.6)])
def test_gains_with_random_precoders(snr_db, triplet, told, blind):
    scene = slot(snr_db=snr_db)
    assert gain(scene, scene.told("triplet")) > triplet
    assert gain(scene, scene.told()) > told
    assert gain(scene, scene.blind()) > blind
    assert scene.error_db(scene.blind(refinements=3)) < scene.error_db(scene.blind())


@pytest.mark.parametrize("snr_db", [0, 20, 40])
@pytest.mark.parametrize("precoder", ["random", "svd"])
def test_auto_does_no_harm_with_fewer_layers_than_antennas(precoder, snr_db):
    scene = slot(layers=2, tx=8, precoder=precoder, snr_db=snr_db)
    told = scene.told()
    assert gain(scene, told) > -0.05
    assert gain(scene, scene.blind()) > -0.3
    assert told.report["rho"] < 1


def test_auto_finds_a_wideband_precoder():
    scene = slot(layers=2, tx=4, precoder="wideband")
    told = scene.told()
    assert told.report["wideband"] and scene.blind().report["wideband"]
    assert scene.error_db(told) < scene.error_db(scene.told("global")) - 0.7


def test_auto_trusts_only_the_part_of_the_band_where_neighbours_agree():
    agreeing, other = slot(n_rb=96, layers=2, tx=2), slot(n_rb=96, layers=2, tx=8)
    agreeing.grid[:, 576:], agreeing.truth[:, 576:] = other.grid[:, 576:], other.truth[:, 576:]
    auto, single = agreeing.told(), agreeing.told("single")
    gains = [
        agreeing.error_db(single, half) - agreeing.error_db(auto, half)
        for half in (np.s_[:, :480], np.s_[:, 672:])
    ]
    assert gains[0] > 2 and gains[1] > -0.1


@pytest.mark.parametrize("method", ["pairwise", "triplet", "iterative", "global"])
def test_the_papers_methods_warn_only_when_their_model_is_false(method):
    with warnings.catch_warnings(action="error"):
        slot(n_rb=12).told(method)
    with pytest.warns(ModelWarning, match="fewer layers") as caught:
        slot(n_rb=12, layers=2, tx=4).told(method)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
@pytest.mark.parametrize("method", ["single", "triplet", "global", "auto"])
@pytest.mark.parametrize(
    "case", [{"snr_db": 0}, {"snr_db": 30}, {"layers": 2, "tx": 4}, {"layers": 2, "doppler_hz": 400}]
)
def test_error_var_is_calibrated(method, case):
    scenes = [slot(seed, **case) for seed in range(3)]
    for results in ([s.told(method) for s in scenes], [s.blind(method) for s in scenes]):
        actual = error_db([e.channel for e in results], np.array([s.truth for s in scenes]))
        assert 10 * np.log10(np.mean([e.error_var for e in results])) == pytest.approx(actual, abs=1.5)


def test_offsets_and_spreads_are_reported():
    report = slot(delay_s=1e-6, offset_hz=-400, doppler_hz=150).blind().report
    assert report["carrier_offset_hz"] == pytest.approx(-400, abs=30)
    assert report["doppler_hz"] == pytest.approx(150, rel=0.25)
    assert report["mean_delay_s"] == pytest.approx(1.235e-6, abs=6e-8)
    assert report["delay_spread_s"] == pytest.approx(2.7e-7, rel=0.25)


def test_a_stride_gives_the_same_values_on_fewer_cells():
    scene = slot(n_rb=7, first_rb=1)
    np.testing.assert_allclose(scene.told(stride=(3, 5)).channel, scene.told().channel[::3, ::5], atol=1e-6)


@pytest.mark.parametrize("allocation", ALLOCATIONS[1:6])
def test_a_users_method_gets_despread_pilots(allocation, monkeypatch):
    monkeypatch.setattr(method_names, "registered", {})
    scene, seen = slot(**allocation | {"stretch": 0, "doppler_hz": 0, "n_rb": 24}), []
    register_method("raw", lambda problem: seen.append(problem) or problem.observed)
    error = (scene.told("raw").channel - scene.truth)[seen[0].pilots]
    assert np.mean(abs(error) ** 2) == pytest.approx(seen[0].noise_var, rel=0.25)


def test_bad_input_is_named():
    scene = slot(n_rb=2)
    with pytest.raises(InputError, match=r"shape \(14, 24, rx\) for 2 RB"):
        scene.blind(grid=scene.grid.swapaxes(0, 1))
    with pytest.raises(InputError, match="must be a Pdsch"):
        estimate_pdsch(scene.grid, {"n_rb": 2})
    scene.grid[5, 3, 1] = np.nan
    with pytest.raises(InputError, match=r"not finite.*\(5, 3, 1\)"):
        scene.blind()


@pytest.mark.parametrize("prg_rb", [2, "wideband"])
@pytest.mark.parametrize("stride", [(1, 1), (3, 5)])
def test_skipped_rb_are_0_and_error_var_counts_allocated_cells(prg_rb, stride):
    config = {"skip_rb": range(7, 16), "first_symbol": 2, "n_symbols": 6, "dmrs_symbols": (2, 7)}
    scene = slot(n_rb=24, prg_rb=prg_rb, doppler_hz=400, **config)
    scene.grid[:, 84:192] = 100
    estimate, cells = scene.blind(stride=stride), np.s_[:: stride[0], :: stride[1]]
    allocated = np.zeros((14, 288), bool)
    allocated[2:8, np.r_[:84, 192:288]] = True
    assert not estimate.channel[:, ~allocated[2][cells[1]]].any()
    assert estimate.error_var == pytest.approx(estimate.error_map[allocated[cells]].mean())
    actual = error_db(estimate.channel[allocated[cells]], scene.truth[cells][allocated[cells]])
    assert 10 * np.log10(estimate.error_var) == pytest.approx(actual, abs=1.5) and actual < -27


def maps_of(how, noise, pdsch):
    """`noise_map`, `error_by_antenna` and true errors (rx,) in this `noise` (RB, rx): means of 12 slots."""
    link, found = Downlink(rx=noise.shape[1], snr_db=np.inf, span_rb=64), []
    block = Synchronizer(method="single") if how == "single" else Synchronizer()
    for n in range(20):
        frame, truth = link.slot(n, pdsch)
        grid = frame.samples + normal(link.rng, *frame.samples.shape) * noise.repeat(12, axis=0) ** 0.5
        if how == "lone":
            out = estimate_pdsch(grid, frame.pdsch)
            channel, maps = out.channel, vars(out)
        else:
            out = block.work(frame.replace(samples=grid.astype(np.complex64)))
            channel, maps = out.samples, out.meta
        errors = np.mean(abs(channel - truth) ** 2, axis=(0, 1, 3))
        found.append((maps["noise_map"], maps["error_by_antenna"], errors))
    return [np.mean(values, axis=0) for values in zip(*found[-12:], strict=True)]


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
@pytest.mark.parametrize("how", ["lone", "single", "stream"])
@pytest.mark.parametrize(("prg_rb", "first_rb"), [(2, 0), (4, 3), ("wideband", 4)])
@pytest.mark.parametrize("noisy", ["nothing", "antenna", "rb"])
def test_noise_map_shows_where_the_noise_is(how, prg_rb, first_rb, noisy):
    """The noisy RBs fill whole PRGs, or whole tiles of a wideband one: the map is no finer."""
    noise, start = np.full((24, 4), 0.003), 9 if prg_rb == 4 else 8
    noise[{"nothing": np.s_[:0], "antenna": np.s_[:, 1], "rb": np.s_[start : start + 4]}[noisy]] *= 100
    noise_map, shares, errors = maps_of(how, noise, Pdsch(24, 2, prg_rb, first_rb))
    assert noise_map.shape == noise.shape and noise_map.dtype == shares.dtype == np.float32
    assert abs(10 * np.log10(noise_map / noise)).max() < 2
    assert shares.mean() == pytest.approx(1, abs=1e-3)
    assert abs(10 * np.log10(shares / errors * errors.mean())).max() < 3


def test_noise_map_repeats_a_told_variance_unless_that_is_0():
    scene = slot(n_rb=5)
    np.testing.assert_allclose(scene.told().noise_map, np.full((5, 4), scene.noise_var), rtol=1e-6)
    assert scene.blind(noise_var=0, check=False).noise_map is None


@pytest.mark.filterwarnings("ignore::prgsync.ModelWarning")
def test_faint_dmrs_suggest_no_boost_and_error_var_stays_near_the_channels_power():
    pdsch = Pdsch(6, 1, first_rb=23, cdm_groups=1, scs_hz=15e3, first_symbol=2)
    channel = NrChannel(tx=2, rx=4, precoder="type1-random", snr_db=-5.4)
    for frame in map(channel.work, NrSource(pdsch, frames=200, modulation="QPSK").work()):
        estimate = estimate_pdsch(frame.samples, frame.pdsch, method="single")
        assert "dmrs_boost_db" not in estimate.report.get("warnings", [])
        assert estimate.error_var < 2.5
