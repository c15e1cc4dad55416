import numpy as np
import pytest
from scipy.special import j0

from peers import need
from prgsync import Pdsch
from prgsync.simulation.fading import TdlFading, antenna_correlation
from prgsync.simulation.profiles import PROFILES
from prgsync.simulation.response import Paths, interpolation

PDSCH = Pdsch(2, 1)


def fading(profile="TDL-A", rx=2, tx=2, correlation=0.0, **changes):
    settings = {"delay_spread_s": 300e-9, "doppler_hz": 700.0, "seed": 1, "continuous": True} | changes
    corrs = {
        "rx_corr": antenna_correlation(rx, correlation),
        "tx_corr": antenna_correlation(tx, correlation / 2),
    }
    return TdlFading(PDSCH, PROFILES[profile], **corrs, **settings)


def slots(model, numbers):
    return np.array([np.tensordot(*model.response(PDSCH, seq), 1) for seq in numbers])


def lags(h, axis):
    h = np.moveaxis(h, axis, 0)
    return np.array([np.mean(h[lag:] * h[: len(h) - lag].conj()) for lag in range(len(h))])


@pytest.mark.parametrize("name", PROFILES)
def test_profiles_have_unit_power_and_delay_spread(name):
    delays, powers, los_power = PROFILES[name]
    assert powers.sum() + los_power == pytest.approx(1)
    assert np.sqrt(powers @ delays**2 - (powers @ delays) ** 2) == pytest.approx(1, abs=0.01)


def test_paths_have_the_phase_of_their_delay_from_common_rb_0():
    delays = np.array([0, 1e-7, 5e-6])
    gains = np.random.default_rng(0).standard_normal((2, 3, 4, 1, 2)) @ [1, 1j]
    steering = np.exp(-2j * np.pi * 60e3 * np.outer(12 * 2000 + np.arange(36), delays))
    found = Paths(delays).response(Pdsch(3, 1, first_rb=2000, scs_hz=60e3), None, gains).snapshots
    np.testing.assert_allclose(found, np.einsum("kp,npra->nkra", steering, gains), atol=1e-5)


@pytest.mark.parametrize("doppler_hz", [0, 5, 100, 1000, 3000, 20000])
def test_snapshots_reproduce_every_doppler_shift(doppler_hz):
    times, weights = interpolation(doppler_hz, PDSCH.symbol_s)
    at = lambda t: np.exp(2j * np.pi * np.outer(t, np.linspace(-doppler_hz, doppler_hz, 9)))  # noqa: E731
    np.testing.assert_allclose(weights @ at(times), at(np.arange(14) * PDSCH.symbol_s), atol=1e-5)


@pytest.mark.parametrize("name", ["TDL-A", "TDL-D"])
def test_fading_runs_on_across_slot_borders(name):
    h = slots(fading(name, doppler_hz=300.0), range(10**6, 10**6 + 6)).reshape(6 * 14, -1)
    assert abs(np.diff(h, 3, axis=0)).max() < 5 * (2 * np.pi * 300 * PDSCH.symbol_s) ** 3


def test_one_long_run_is_rayleigh_with_the_jakes_correlation():
    h = slots(fading(delay_spread_s=0.0), range(1500))[:, :, 0]
    assert np.mean(abs(h) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), rel=0.1)
    found = lags(h.reshape(-1, 60, 4), 1)
    np.testing.assert_allclose(found, j0(2 * np.pi * 700 * PDSCH.symbol_s * np.arange(60)), atol=0.06)


@pytest.mark.parametrize("doppler_hz", [0.0, 5.0, 1e5])
def test_the_stated_time_correlation_is_j0(doppler_hz):
    wanted = j0(2 * np.pi * doppler_hz * PDSCH.symbol_s * np.arange(14))
    np.testing.assert_allclose(fading(doppler_hz=doppler_hz).spectra[0].lags(14), wanted, atol=1e-12)


def test_slots_are_independent_unless_continuous():
    still, fresh = (slots(fading(doppler_hz=0.0, continuous=c), range(300))[:, 0, 0] for c in (True, False))
    assert (still == still[0]).all()
    np.testing.assert_allclose(lags(fresh, 0)[:3], [1, 0, 0], atol=0.1)


def test_antennas_have_the_kronecker_correlation():
    np.testing.assert_allclose(antenna_correlation(4, 0.9)[0], [1, 0.9883, 0.9542, 0.9], atol=2e-4)
    h = slots(fading(rx=3, correlation=0.8, continuous=False), range(1500))[:, ::13, ::23].reshape(-1, 6)
    wanted = np.kron(antenna_correlation(3, 0.8), [[1, 0.4], [0.4, 1]])
    np.testing.assert_allclose(h.T @ h.conj() / len(h), wanted, atol=0.07)


@pytest.mark.parametrize("name", PROFILES)
def test_statistics_match_sionna(name):
    phy = need("sionna.phy")
    phy.config.seed = 1
    speed = 700 * phy.SPEED_OF_LIGHT / 3.5e9
    tdl = phy.channel.tr38901.TDL(name[-1], 300e-9, 3.5e9, min_speed=speed, num_rx_ant=2, num_tx_ant=2)
    gains, delays = (x.numpy() for x in tdl(500, 14, 1 / PDSCH.symbol_s))
    steering = np.exp(-2j * np.pi * np.outer(np.arange(24) * 30e3, delays[0, 0, 0]))
    theirs = np.einsum("sraPt,kP->stkra", gains[:, 0, :, 0], steering, optimize=True)
    model = fading(name, continuous=False)
    ours = slots(model, range(500))
    correlations = model.spectra[0].lags(14), model.spectra[1].lags(24)
    np.testing.assert_allclose(correlations[1], steering @ tdl.mean_powers.numpy(), atol=1e-5)
    for h in (ours, theirs):
        for axis, stated in enumerate(correlations, 1):
            np.testing.assert_allclose(lags(h, axis), stated, atol=0.06)
    quantiles = [np.quantile(abs(h), [0.05, 0.5, 0.95]) for h in (ours, theirs)]
    np.testing.assert_allclose(*quantiles, atol=0.06)
    across_antennas = [np.mean(h[..., 0, 0] * h[..., 1, 1].conj()) for h in (ours, theirs)]
    np.testing.assert_allclose(*across_antennas, atol=0.12)
