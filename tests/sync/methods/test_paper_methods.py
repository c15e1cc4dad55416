"""The engine against the dense equations and the closed forms."""

import warnings

import numpy as np
import pytest

import dense
from prgsync import InputError, Prior
from prgsync.sync.bounds import ideal_sync_mse, single_channel_mse
from prgsync.sync.model.tiling import edges, triplets
from prgsync.sync.poses import absolute_poses, cycle_errors, relative_poses
from scenes import field, haar

SCENES = {
    "paper": {"shape": (9, 12)},
    "SO(3)": {"shape": (6, 12), "d": 3},
    "O(1)": {"shape": (6, 8), "d": 1, "group": "O"},
    "O(4)": {"shape": (6, 8), "d": 4, "rx": 2, "group": "O"},
    "U(1)": {"shape": (6, 8), "d": 1, "group": "U"},
    "U(8)": {"shape": (3, 16), "d": 8, "rx": 8, "group": "U"},
    "one column": {"shape": (12, 4), "group": "U"},
    "two PRGs": {"shape": (3, 8), "group": "U", "rx": 2},
    "partial PRGs": {"shape": (8, 13), "offset": 1, "group": "U", "rx": 3},
    "mask": {"shape": (9, 12), "share": 0.6, "group": "U", "rx": 3},
}


@pytest.fixture(params=SCENES)
def scene(request):
    return field(seed=1, **SCENES[request.param])


def assert_same(estimate, expected, scene):
    assert estimate.channel.dtype == scene.observed.dtype
    np.testing.assert_allclose(estimate.channel, expected, atol=0.02 * scene.noise_var**0.5)


def test_single_is_lmmse_in_each_prg(scene):
    assert_same(scene.told("single"), dense.estimate(scene, [[i] for i in range(len(scene.cells))]), scene)


@pytest.mark.parametrize(("method", "size"), [("pairwise", 2), ("triplet", 3)])
def test_cliques_match_the_equations(scene, method, size):
    estimate = scene.told(method)
    groups = dense.cliques(estimate.poses.shape[:2], size)
    assert_same(estimate, dense.estimate(scene, groups, sweeps=estimate.report["sweeps"]), scene)


@pytest.mark.parametrize("noise_scale", [0.1, 1.0])
def test_iterative_is_triplet_on_its_own_output(scene, noise_scale):
    estimate = scene.told("iterative", steps=2, noise_scale=noise_scale, sweeps=1)
    groups = dense.cliques(estimate.poses.shape[:2], 3)
    expected = dense.estimate(scene, groups)
    for _ in range(2):
        expected = dense.estimate(scene, groups, expected, noise_scale * scene.noise_var)
    assert_same(estimate, expected, scene)


def test_global_is_one_filter_over_its_own_poses(scene):
    estimate = scene.told("global")
    rotations = estimate.poses.reshape(-1, *scene.poses.shape[1:]).conj().swapaxes(1, 2)
    expected = dense.estimate(scene, [range(len(scene.cells))], rotations=rotations)
    np.testing.assert_allclose(estimate.channel, expected, atol=0.3 * scene.noise_var**0.5)
    assert estimate.cycle_error < 1e-4


@pytest.mark.parametrize("method", ["pairwise", "triplet", "iterative", "global", "auto"])
def test_one_prg_needs_no_poses(method):
    scene = field(shape=(3, 4))
    estimate = scene.told(method)
    np.testing.assert_allclose(estimate.channel, dense.estimate(scene, [[0]]), atol=0.03)
    np.testing.assert_array_equal(estimate.poses, np.eye(2)[None, None])


def test_a_prior_need_not_be_stationary():
    scene = field(shape=(6, 12), group="U", rx=2)
    ramp = np.linspace(0.7, 1.4, 12)
    scene.prior = Prior(scene.prior.time_cov, scene.prior.freq_cov * np.outer(ramp, ramp))
    assert_same(scene.told("triplet", sweeps=1), dense.estimate(scene, dense.cliques((2, 3), 3)), scene)


def test_one_large_prg_is_filtered_whole():
    scene = field(shape=(4, 200), prg=(4, 200), group="U", length=20)
    np.testing.assert_allclose(scene.told("single").channel, dense.estimate(scene, [[0]]), atol=0.01)


def test_errors_lie_between_the_closed_forms_in_the_papers_order():
    scenes = [field(seed) for seed in range(25)]
    methods = "single", "pairwise", "triplet", "iterative", "global"
    errors = [
        np.mean([np.mean((s.told(method).channel - s.truth) ** 2) for s in scenes]) for method in methods
    ]
    assert errors[0] == pytest.approx(single_channel_mse(scenes[0].prior, (3, 4), 0.01), rel=0.05)
    assert errors == sorted(errors, reverse=True)
    assert ideal_sync_mse(scenes[0].prior, 0.01) < errors[-1] < errors[0] / 10**0.37


def test_closed_forms_match_the_posterior_covariance():
    prior = Prior.squared_exponential((5, 7), 2.0, power=3.0)
    covariance = np.kron(prior.time_cov, prior.freq_cov)
    posterior = covariance - covariance @ np.linalg.solve(covariance + 0.1 * np.eye(35), covariance)
    assert ideal_sync_mse(prior, 0.1) == pytest.approx(np.trace(posterior) / 35)
    assert single_channel_mse(prior, (1, 1), 0.1) == pytest.approx(3 * 0.1 / 3.1)


@pytest.mark.parametrize("method", ["global", "auto"])
def test_soft_poses_do_no_harm_at_low_snr(method):
    scenes = [field(seed, d=3, snr_db=-5) for seed in range(20)]
    with warnings.catch_warnings(action="error"):
        gains = [s.error_db(s.told("single")) - s.error_db(s.told(method)) for s in scenes]
    assert np.mean(gains) > 0.1


@pytest.mark.parametrize("snr_db", [-30, -20])
def test_auto_does_not_take_noise_for_a_channel(snr_db):
    scenes = [field(seed, snr_db=snr_db) for seed in range(12)]
    assert np.mean([s.error_db(s.told()) - s.error_db(s.told("single")) for s in scenes]) < 0.4


@pytest.mark.parametrize("method", ["pairwise", "triplet", "global"])
def test_poses_are_recovered_up_to_the_first(method):
    scene = field(shape=(9, 12), rx=4, d=3, group="U", snr_db=50)
    estimate = scene.told(method)
    np.testing.assert_allclose(
        estimate.poses.reshape(9, 3, 3), scene.poses[0].conj().T @ scene.poses, atol=0.05
    )
    for (i, j), pose in estimate.relative_poses.items():
        np.testing.assert_allclose(pose, scene.poses[i].conj().T @ scene.poses[j], atol=0.03)
    assert estimate.cycle_error < 0.03 < field(shape=(9, 12), d=3, snr_db=0).told("pairwise").cycle_error


def test_consistent_relative_poses_give_absolute_ones_and_others_are_refused():
    rng = np.random.default_rng(0)
    poses = np.array([haar("U", 3, rng) for _ in range(6)])
    triangles = triplets((2, 3))
    relative = dict(relative_poses(poses, [*edges((2, 3)), *triangles[:, 1:]]))
    np.testing.assert_allclose(cycle_errors(relative, triangles), 0, atol=1e-12)
    np.testing.assert_allclose(absolute_poses(relative), poses[0].conj().T @ poses, atol=1e-12)
    relative[0, 1] = -relative[0, 1]
    assert cycle_errors(relative, triangles)[0] == pytest.approx(2 * 3**0.5)
    with pytest.raises(InputError, match="not cycle-consistent"):
        absolute_poses(relative)
    with pytest.raises(InputError, match="to PRG 2"):
        absolute_poses({(0, 1): np.eye(2), (2, 3): np.eye(2)})
