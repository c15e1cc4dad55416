"""`estimate` as a user calls it: learning, properties, own methods and bad input."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prgsync import InputError, Prior, estimate, register_method
from prgsync.sync import method_names
from prgsync.sync.estimation import grid_problem
from prgsync.sync.methods.pose_solver import descend, first_rotations
from prgsync.sync.model.band_filter import widest_windows
from scenes import field, haar

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
seeds, groups = st.integers(0, 10**6), st.sampled_from(["U", "O", "SO"])


@pytest.mark.parametrize("group", ["SO", "U"])
@pytest.mark.parametrize("share", [1.0, 0.7])
def test_nothing_need_be_told(group, share):
    scenes = [field(seed, group=group, share=share, rx=2) for seed in range(4)]
    blind = [s.blind() for s in scenes]
    assert (
        np.mean([s.error_db(s.told("single")) - s.error_db(e) for s, e in zip(scenes, blind, strict=True)])
        > 2.5
    )
    assert np.mean([e.noise_var for e in blind]) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("method", method_names.BUILT_IN)
@pytest.mark.parametrize("known", [(), ("noise_var",), ("prior",)])
def test_every_method_learns_what_is_missing(method, known):
    scene = field(rx=2)
    partly = scene.blind(method, **{name: getattr(scene, name) for name in known})
    assert scene.error_db(partly) < scene.error_db(scene.told(method)) + 1


@pytest.mark.parametrize(("shape", "prg"), [((1, 1200), (1, 4)), ((42, 56), (3, 4)), ((400, 2), (4, 2))])
def test_large_grids_keep_the_gain(shape, prg):
    scene = field(shape=shape, prg=prg, rx=4, group="U")
    assert scene.error_db(scene.told("global")) < scene.error_db(scene.told("triplet")) - 0.3


def test_a_prg_without_pilots_is_zero_and_says_so():
    scene = field(shape=(9, 12), group="U", rx=2)
    scene.layout["pilots"][3:6, 4:8] = False
    scene.observed[3:6, 4:8] = np.nan
    for method in method_names.BUILT_IN:
        result = scene.told(method)
        assert np.isfinite(result.channel).all() and not result.channel[3:6, 4:8].any()
        assert result.error_map[3:6, 4:8].min() > 0.5 > 50 * result.error_map[:3].mean()


@quick
@given(seeds, groups, st.integers(1, 4), st.sampled_from(method_names.BUILT_IN))
def test_the_estimate_rotates_with_the_precoders(seed, group, d, method):
    scene, rng = field(seed, shape=(6, 12), rx=4, d=d, group=group), np.random.default_rng(seed + 1)
    expected = scene.told(method).channel
    for where in scene.cells:
        turn = haar(group, d, rng)
        scene.observed[where], expected[where] = scene.observed[where] @ turn, expected[where] @ turn
    # The solver of auto stops early, and tries the unrotated PRGs too.
    np.testing.assert_allclose(scene.told(method).channel, expected, atol=0.06 if method == "auto" else 0.005)


@quick
@given(seeds, groups, st.integers(2, 4), st.integers(-5, 40))
def test_the_likelihood_never_falls(seed, group, d, snr_db):
    scene = field(seed, shape=(9, 16), d=d, group=group, snr_db=snr_db)
    model, _ = grid_problem(scene.observed, (3, 4), None, 0, scene.noise_var, scene.prior, group)._model(
        False
    )
    windows = widest_windows(model.sites)
    start = first_rotations(model, windows)
    k = np.linalg.inv(np.kron(scene.prior.time_cov, scene.prior.freq_cov) + scene.noise_var * np.eye(144))
    costs = []
    for iterations in range(6):
        rotations, _, _ = descend(model, windows, start, iterations, 0.0, 1.0)
        aligned = scene.observed.astype(complex)
        for i, where in enumerate(scene.cells):
            aligned[where] = aligned[where] @ rotations[i]
        costs.append(np.vdot(aligned.reshape(144, d), k @ aligned.reshape(144, d)).real)
    assert np.diff(costs).max() < 0.05
    assert costs[-1] < costs[0]


def test_a_stride_gives_the_same_values_on_fewer_cells():
    scene = field()
    whole, coarse = scene.told(), scene.told(stride=(4, 5))
    np.testing.assert_allclose(coarse.channel, whole.channel[::4, ::5])
    np.testing.assert_allclose(coarse.error_map, whole.error_map[::4, ::5])


@pytest.mark.parametrize(
    ("given_as", "returned_as"), [("f4", "f4"), (">f8", "f8"), ("i2", "f8"), ("c8", "c8")]
)
def test_the_result_has_the_inputs_precision(given_as, returned_as):
    observed = np.asfortranarray(1000 * field().observed).astype(given_as)
    assert estimate(observed, (3, 4)).channel.dtype == returned_as


def test_an_estimate_can_be_sent_to_another_process():
    result = field().told("triplet")
    copy = pickle.loads(pickle.dumps(result))
    assert copy.error_var == result.error_var
    np.testing.assert_allclose(copy.poses, result.poses, atol=1e-6)


def test_a_users_method_gets_the_problem(monkeypatch):
    monkeypatch.setattr(method_names, "registered", {})
    register_method(
        "mix", lambda problem, w=0.5: w * problem.observed + (1 - w) * problem.solve("single").channel
    )
    register_method("broken", lambda problem: problem.observed[0])
    scene = field()
    expected = 0.25 * scene.observed + 0.75 * scene.told("single").channel
    np.testing.assert_allclose(scene.told("mix", w=0.25).channel, expected)
    with pytest.raises(InputError, match="'broken' must return"):
        scene.told("broken")
    with pytest.raises(InputError, match="name other than"):
        register_method("single", print)


ONES = np.ones((6, 8, 1, 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": ONES[0]}, "axes"),
        ({"observed": ONES[:0]}, "none empty"),
        ({"observed": ONES.astype(str)}, "real or complex"),
        ({"observed": ONES * np.inf}, r"not finite.*\(0, 0, 0, 0\)"),
        ({"observed": np.ones((6, 8, 1, 9))}, "8 layers"),
        ({"prg": 4}, "prg must be a pair"),
        ({"prg": (3, 0)}, "prg"),
        ({"prg": (1, 1)}, "one pilot per PRG"),
        ({"offset": 4}, "offset"),
        ({"pilots": np.ones((6, 8))}, "boolean mask"),
        ({"pilots": np.zeros((6, 8), bool)}, "no cell"),
        ({"method": "best"}, "method must be one of"),
        ({"steps": 2}, "no option 'steps'"),
        ({"method": "iterative", "noise_scale": 0}, "noise_scale"),
        ({"noise_var": -1}, "noise_var"),
        ({"noise_var": np.nan}, "noise_var"),
        ({"prior": np.eye(6)}, "must be a Prior"),
        ({"prior": Prior(np.eye(6), np.eye(9))}, "prior covers"),
        ({"prior": Prior.from_lags(np.ones(6), 1j ** np.arange(8))}, "prior is complex"),
        (
            {"observed": ONES * 1e25, "noise_var": 1, "prior": Prior(np.eye(6), np.eye(8))},
            "check their units",
        ),
        ({"group": "SU"}, "group"),
        ({"stride": (0, 1)}, "stride"),
        ({"observed": np.ones((200, 200, 1, 1)), "prg": (1, 2)}, "more than the limit"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        estimate(**{"observed": ONES, "prg": (3, 4)} | changes)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones(3), "square"),
        (np.zeros((2, 2)), "positive diagonal"),
        ([[1, 0.5], [0.1, 1]], "Hermitian"),
        ([[1, 2], [2, 1]], "semi-definite"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
    ],
)
def test_a_prior_must_be_a_covariance(matrix, message):
    with pytest.raises(InputError, match=f"freq_cov.*{message}"):
        Prior(np.eye(2), matrix)


def test_the_delay_doppler_prior_is_the_paths_covariance():
    delays, powers = np.array([0, 4e-7]), np.array([1.5, 0.5])
    prior = Prior.delay_doppler((14, 24), delays, powers, doppler_hz=2.404826 * 28e3 / (2 * np.pi * 10))
    steering = np.exp(-2j * np.pi * 30e3 * np.outer(np.arange(24), delays))
    np.testing.assert_allclose(prior.freq_cov, steering * powers @ steering.conj().T, atol=1e-12)
    assert prior.time_cov[10, 0] == pytest.approx(0, abs=1e-6)  # The first zero of J0.
    assert prior.power == pytest.approx(2)
