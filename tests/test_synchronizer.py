"""The synchronizer block: what it takes from frames, and what it learns over a stream."""

import numpy as np
import pytest

from prgsync import Frame, InputError, ModelWarning, Synchronizer
from prgsync.receiver.dmrs import dmrs_layout
from prgsync.sync.method_names import BUILT_IN
from prgsync.sync.model import tiling
from scenes import error_db, field, slot


def framed(scene, **fields):
    return Frame(scene.grid, pdsch=scene.pdsch, **fields)


def losses(block, scenes):
    """How far in dB the block stays behind a call that is given the same slot alone."""
    return np.array(
        [error_db(block.work(framed(s)).samples, s.truth) - s.error_db(s.blind()) for s in scenes]
    )


def test_it_gains_from_earlier_slots():
    behind = losses(Synchronizer(), [slot(seed) for seed in range(10)])
    assert behind[0] < 0.1
    assert behind[4:].mean() < -0.6


@pytest.mark.parametrize(
    "change",
    [
        {"stretch": 1.07},
        {"delay_s": 1e-6},
        {"offset_hz": 500},
        {"snr_db": 0},
        {"snr_db": 40},
        {"n_rb": 21, "first_rb": 5},
        {"layers": 2},
        {"tx": 8},
    ],
)
def test_a_change_costs_no_more_than_starting_afresh(change):
    block = Synchronizer()
    losses(block, [slot(seed) for seed in range(6)])
    assert losses(block, [slot(seed, **change) for seed in range(6, 9)]).max() < 0.6


@pytest.mark.parametrize(("change", "wait"), [({"stretch": 0.1}, 10), ({"precoder": "wideband"}, 4)])
def test_a_channel_that_gets_simpler_still_beats_told_lmmse(change, wait):
    """Such a slot surprises no model. The gain comes with the next fit, or with the next challenger."""
    block, scenes = Synchronizer(), [slot(seed, **change) for seed in range(6, 9 + wait)]
    losses(block, map(slot, range(6)))
    errors = np.array([error_db(block.work(framed(s)).samples, s.truth) for s in scenes])
    gains = [s.error_db(s.told("single")) for s in scenes] - errors
    assert gains[:wait].mean() > 0 and gains[wait:].mean() > 1.5


def test_learning_survives_when_shared_layouts_are_built_anew():
    """Threads that start together each build their own, and a cache may drop one."""
    for frame in framed(slot(n_rb=6)), Frame(field().observed, (3, 4)):
        block = Synchronizer()
        block.work(frame)
        for cached in dmrs_layout.locate, dmrs_layout._layout, tiling._tile:
            cached.cache_clear()
        assert block.work(frame).meta["report"]["inputs_pooled"] == 2


def test_a_slot_without_signal_leaves_the_next_unaffected():
    scenes, steady, disturbed = [slot(seed, n_rb=24) for seed in range(4)], Synchronizer(), Synchronizer()
    for block in (steady, disturbed):
        losses(block, scenes[:3])
    for wrong in (
        Frame(scenes[0].noise, pdsch=scenes[0].pdsch),
        Frame(scenes[0].grid, pdsch=scenes[0].pdsch.replace(n_id=9)),
    ):
        with pytest.warns(ModelWarning):
            assert not disturbed.work(wrong).meta["report"]["signal"]
    after, usual = disturbed.work(framed(scenes[3])), steady.work(framed(scenes[3]))
    assert after.meta["report"]["inputs_pooled"] == 4
    assert np.mean(abs(after.samples - usual.samples) ** 2) < 1e-3 * usual.error_var


@pytest.mark.parametrize("method", BUILT_IN)
def test_no_estimator_reads_the_truth(method):
    scene = slot(n_rb=6)
    plain = Synchronizer(method).work(framed(scene))
    misled = Synchronizer(method).work(
        framed(scene, truth=np.full_like(scene.truth, np.nan), sent=scene.grid)
    )
    np.testing.assert_array_equal(plain.samples, misled.samples)


def test_trust_chooses_the_statistics():
    scene = slot(n_rb=6)
    lags = {"time_corr": scene.prior.time_cov[:, 0], "freq_corr": scene.prior.freq_cov[:, 0]}
    frame = framed(scene, noise_var=scene.noise_var, **lags)
    told = scene.told()
    np.testing.assert_allclose(Synchronizer(trust="all").work(frame).samples, told.channel, atol=1e-5)
    for trust, known in ("noise", {"noise_var": scene.noise_var}), ("none", {}):
        result, estimate = Synchronizer(trust=trust).work(frame), Synchronizer().work(framed(scene, **known))
        np.testing.assert_array_equal(result.samples, estimate.samples)
        assert (result.noise_var == scene.noise_var) == (trust == "noise")
        assert (result.noise_var, result.error_var) == pytest.approx((estimate.noise_var, estimate.error_var))


def test_a_grid_frame_keeps_its_keys_and_may_be_coarse():
    scene = field(share=0.8, offset=1)
    frame = Frame(
        scene.observed, (3, 4), offset=1, pilots=scene.layout["pilots"], meta={"group": "SO", "rho": "mine"}
    )
    result = Synchronizer("triplet", subcarrier_stride=2).work(frame)
    np.testing.assert_allclose(result.samples, scene.blind("triplet").channel[:, ::2])
    assert (result.kind, result.meta["rho"], result.meta["method"]) == ("estimate", "mine", "triplet")
    with pytest.raises(InputError, match="not 'estimate'"):
        Synchronizer().work(result)


def test_what_is_learned_outlasts_changes_of_allocation_rank_and_dmrs():
    shapes = [
        {"n_rb": 48},
        {"n_rb": 9, "first_rb": 3, "layers": 1, "tx": 4, "cdm_groups": 1, "dmrs_symbols": (2, 7, 11)},
        {"n_rb": 44, "first_rb": 1, "dmrs_symbols": (2, 7), "n_symbols": 9},
        {"n_rb": 30, "layers": 2, "tx": 4, "dmrs_type": 2},
        {"n_rb": 46, "prg_rb": 4, "skip_rb": range(8, 12)},
    ]
    block, scenes = Synchronizer(), [slot(seed, **shapes[seed % 5]) for seed in range(20)]
    behind = losses(block, scenes).reshape(4, 5)[2:].mean(axis=0)
    assert behind[:4].max() < 0.1 and behind[[0, 2]].max() < -0.3
    assert behind[4] < 1  # A stream's filters end at the gap, and a lone call's span it.
    assert block.work(framed(scenes[1])).meta["report"]["inputs_pooled"] == 21


def test_one_odd_slot_does_not_wipe_what_was_learned():
    block = Synchronizer()
    stream = [slot(seed, n_rb=24, delay_s=1.5e-6 * (seed == 4)) for seed in range(6)]
    assert [block.work(framed(s)).meta["report"]["inputs_pooled"] for s in stream] == [1, 2, 3, 4, 1, 5]
