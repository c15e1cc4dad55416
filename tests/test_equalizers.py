import itertools
import math

import numpy as np
import pytest
from scipy.special import entr, expit
from scipy.stats import norm

from plain_equalizer import equalized
from prgsync import (
    BitsProbe,
    Equalizer,
    EstimateView,
    EvmProbe,
    InputError,
    NrChannel,
    NrSource,
    Pdsch,
    PerfectCsi,
    SoftDemapper,
)
from prgsync.nr.dmrs import allocated_cells, data_mask
from prgsync.receiver.detection.soft_bits import soft_bits
from signals import noise as white


def perfect(channel, pdsch, frames=1, modulation="16QAM"):
    return [PerfectCsi().work(channel.work(f)) for f in NrSource(pdsch, frames, modulation=modulation).work()]


def measure(estimates):
    probe = EvmProbe()
    for frame in estimates:
        probe.work(Equalizer().work(frame))
    return probe


@pytest.mark.parametrize(("rx", "layers"), [(1, 1), (4, 2), (2, 3), (8, 8)])
def test_it_matches_the_equation(rx, layers):
    (frame,) = perfect(NrChannel(rx=rx), Pdsch(1, layers, dmrs_symbols=(2, 3)))
    h = frame.truth.astype(complex)
    adjoint = h.conj().swapaxes(2, 3)
    g = adjoint @ np.linalg.inv(h @ adjoint + (0.1 + layers * 0.02) * np.eye(rx))
    gain = np.diagonal(g @ h, axis1=2, axis2=3).real
    out = Equalizer().work(frame.replace(error_var=0.02))
    np.testing.assert_allclose(out.samples, (g @ frame.received[..., None])[..., 0] / gain, atol=1e-4)
    assert out.error_var == pytest.approx(np.mean(1 / gain - 1), rel=1e-5)


def test_only_the_allocation_is_equalized_and_counted():
    pdsch = Pdsch(3, 2, first_symbol=2, n_symbols=10, skip_rb=[1])
    (frame,) = perfect(NrChannel(), pdsch)
    inside = np.zeros((14, 36), bool)
    inside[2:12, :12] = inside[2:12, 24:] = True
    out, whole = (Equalizer().work(frame.replace(pdsch=p)) for p in (pdsch, Pdsch(3, 2)))
    np.testing.assert_array_equal(out.samples, whole.samples * inside[..., None])
    h = frame.truth[inside].astype(complex)
    errors = np.diagonal(np.linalg.inv(np.eye(2) + 10 * h.conj().swapaxes(1, 2) @ h), axis1=1, axis2=2).real
    assert out.error_var == pytest.approx(np.mean(errors / (1 - errors)), rel=1e-5)


def test_the_output_is_unbiased_and_as_good_as_it_says():
    (frame,) = perfect(NrChannel(snr_db=-3, rx=4), Pdsch(100, 2))
    out = Equalizer().work(frame)
    assert np.vdot(out.sent, out.samples) / np.vdot(out.sent, out.sent) == pytest.approx(1, abs=0.02)
    assert measure([frame]).evm_db == pytest.approx(10 * math.log10(out.error_var), abs=0.15)


def test_16qam_in_white_noise_has_the_textbook_error_rate():
    # Two layers of a scaled identity channel: each arrives with a power of 2.
    probe = measure(perfect(NrChannel(response=np.eye(2), snr_db=7), Pdsch(50, 2), 5))
    snr = 2 * 10**0.7
    distance = math.sqrt(snr / 5)
    assert probe.evm_db == pytest.approx(-10 * math.log10(snr), abs=0.05)
    assert probe.ber == pytest.approx(norm.sf(distance * np.array([1, 3, 5])) @ [3, 2, -1] / 4, rel=0.03)


def test_qpsk_in_rayleigh_fading_has_the_textbook_error_rate():
    channel = NrChannel(delay_spread_s=3e-6, doppler_hz=3000, snr_db=10)
    probe = measure(perfect(channel, Pdsch(50, 1), 60, "QPSK"))
    assert probe.ber == pytest.approx((1 - math.sqrt(5 / 6)) / 2, rel=0.07)


def test_knowing_the_estimates_error_lowers_the_evm():
    (frame,) = perfect(NrChannel(snr_db=40), Pdsch(20, 4))
    noise = np.random.default_rng(0).normal(0, 0.1, (*frame.truth.shape, 2)) @ [1, 1j]
    told, untold = (measure([frame.replace(samples=frame.truth + noise, error_var=v)]) for v in (0.02, None))
    assert told.evm_db < untold.evm_db - 2


def test_singular_channels_without_noise_give_finite_symbols():
    channel = NrChannel(response=np.diag([1, 0]), precoder="none", snr_db=math.inf)
    (frame,) = perfect(channel, Pdsch(1, 2))
    np.testing.assert_allclose(Equalizer().work(frame).samples, frame.sent * [1, 0], atol=1e-6)
    assert not Equalizer().work(frame.replace(samples=0 * frame.samples)).samples.any()


def test_frames_that_cannot_be_equalized_are_named():
    (frame,) = perfect(NrChannel(), Pdsch(1, 2))
    for changes, cause in [
        ({"kind": "observed"}, "kind 'estimate'"),
        ({"received": None}, "no received slot"),
        ({"noise_var": None}, "noise_var"),
        ({"samples": frame.samples[::2], "stride": (2, 1)}, "stride"),
        ({"received": frame.received[..., :1]}, "does not fit"),
        ({"samples": frame.samples * np.nan}, "estimate holds values that are not finite"),
        ({"received": frame.received + np.inf}, "received slot holds values that are not finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            Equalizer().work(frame.replace(**changes))
    with pytest.raises(InputError, match="no truth"):
        PerfectCsi().work(frame.replace(kind="slot", samples=frame.received, truth=None))


def with_meta(frame, **keys):
    return frame.replace(meta={**frame.meta, **keys})


def in_noise(noise_map, pdsch, seed):
    """A perfect estimate of a slot with this noise (RB, rx), which states only the mean."""
    (frame,) = perfect(NrChannel(snr_db=math.inf, rx=noise_map.shape[1], seed=seed), pdsch)
    noise = white(np.random.default_rng(seed), *frame.received.shape) * noise_map.repeat(12, axis=0) ** 0.5
    return frame.replace(received=(frame.received + noise).astype("c8"), noise_var=noise_map.mean())


@pytest.mark.parametrize("given", list(itertools.product([False, True], repeat=3)))
def test_each_antenna_and_cell_counts_by_its_own_disturbance(given):
    rng, pdsch = np.random.default_rng(0), Pdsch(5, 2, first_rb=7, first_symbol=1, skip_rb=[8])
    noise, error, shares = (
        rng.uniform(0.01, 1, (5, 3)) ** 2,
        rng.uniform(0, 0.1, (14, 60)),
        np.array([2, 0.9, 0.1]),
    )
    noise[1] = 50  # A skipped RB takes no share of the error.
    maps = {"noise_map": noise, "error_map": error, "error_by_antenna": shares}
    maps = {key: values.astype("f4") for key, values in itertools.compress(maps.items(), given)}
    (frame,) = perfect(NrChannel(rx=3), pdsch.replace(skip_rb=()))
    frame = with_meta(frame.replace(pdsch=pdsch, error_var=0.05), **maps)
    noise = maps.get("noise_map", np.full((5, 3), 0.1))
    error = maps.get("error_map", 0.05 * noise.mean(axis=1).repeat(12) / noise[[0, 2, 3, 4]].mean())
    disturbance = noise.repeat(12, axis=0) + 2 * error[..., None] * maps.get("error_by_antenna", 1)
    symbols, variances = equalized(frame.received, frame.samples, disturbance)
    cells, data = allocated_cells(pdsch), data_mask(pdsch)
    for out in Equalizer().work(frame), (soft := SoftDemapper().work(frame)):
        np.testing.assert_allclose(out.samples, symbols * cells[..., None], rtol=1e-3, atol=1e-4)
        assert out.error_var == pytest.approx(variances[cells].mean(), rel=1e-4)
    np.testing.assert_allclose(
        soft.meta["llr"], soft_bits(symbols[data], variances[data], "16QAM"), atol=0.01
    )
    for step in 1, 5:
        kept = {"error_map": error[:, ::step]} if given[1] else {}
        part = with_meta(frame.replace(samples=frame.samples[:, ::step], stride=(1, step)), **kept)
        points = EstimateView("constellation", points=9999).work(part).samples
        np.testing.assert_allclose(points.ravel(), symbols[:, ::step][data[:, ::step]].ravel(), 1e-3, 1e-4)


@pytest.mark.parametrize("gain", [0.1, 1e-4, 1e3])
def test_an_antennas_gain_changes_nothing(gain):
    frame, gains = (
        in_noise(np.full((6, 2), 0.1), Pdsch(6, 2), 0).replace(error_var=0.02),
        np.float32([1, gain]),
    )
    powers = gains**2
    scaled = frame.replace(
        samples=frame.samples * gains[:, None],
        received=frame.received * gains,
        error_var=0.02 * powers.mean(),
    )
    scaled = with_meta(
        scaled, noise_map=np.tile(0.1 * powers, (6, 1)), error_by_antenna=powers / powers.mean()
    )
    found, usual = SoftDemapper().work(scaled), SoftDemapper().work(frame)
    np.testing.assert_allclose(found.samples, usual.samples, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(found.meta["llr"], usual.meta["llr"], atol=0.02)


@pytest.mark.parametrize("shares", [[1, 1, 1], [1.5, 1.5, 0]])
def test_a_dead_antenna_is_harmless(shares):
    frame = in_noise(np.full((6, 2), 0.1), Pdsch(6, 2), 0).replace(error_var=0.03)
    widths = [(0, 0), (0, 0), (0, 1), (0, 0)]
    wider = frame.replace(
        samples=np.pad(frame.samples, widths),
        received=np.pad(frame.received, widths[:3]),
        error_var=0.03 / shares[0],
    )
    wider = with_meta(wider, noise_map=np.tile([0.1, 0.1, 0], (6, 1)), error_by_antenna=shares)
    np.testing.assert_allclose(*(SoftDemapper().work(f).meta["llr"] for f in (wider, frame)), atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_soft_bits_under_interference_are_right_as_often_as_they_say(seed):
    noise_map = np.full((24, 2), 0.003)
    noise_map[4:8] *= 1000
    plain, bits = in_noise(noise_map, Pdsch(24, 2), seed), []
    for frame in plain, with_meta(plain, noise_map=noise_map):
        (probe := BitsProbe()).work(out := SoftDemapper().work(frame))
        bits.append(probe.bits_per_symbol)
    doubt = expit(-abs(out.meta["llr"].astype(float)))
    stated = 4 * (1 - np.mean(entr(doubt) + entr(1 - doubt)) / math.log(2))
    assert bits[1] == pytest.approx(stated, abs=0.05) and bits[1] > bits[0] + 0.4


@pytest.mark.parametrize("block", [Equalizer(), SoftDemapper(), EstimateView("constellation")])
def test_a_map_that_does_not_fit_is_named(block):
    (frame,) = perfect(NrChannel(rx=2), Pdsch(3, 2))
    for key, values, cause in [
        ("noise_map", np.ones((2, 3)), r"shape \(3, 2\), not float64 in \(2, 3\)"),
        ("noise_map", np.ones((3, 2), complex), "real numbers"),
        ("noise_map", [[1, 1], [1]], "an array"),
        ("noise_map", -np.ones((3, 2)), "at least 0"),
        ("noise_map", np.full((3, 2), np.inf), "finite"),
        ("error_by_antenna", "even", "real numbers"),
        ("error_by_antenna", np.ones(3), r"shape \(2,\)"),
        ("error_by_antenna", [1, np.nan], "finite"),
        ("error_by_antenna", [0.5, 0.5], "mean 1, not 0.5"),
    ]:
        with pytest.raises(InputError, match=f"{key} of frame 0 .*{cause}"):
            block.work(with_meta(frame, **{key: values}))
