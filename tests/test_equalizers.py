import math

import numpy as np
import pytest
from scipy.stats import norm

from prgsync import Equalizer, EvmProbe, InputError, NrChannel, NrSource, Pdsch, PerfectCsi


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
        ({"samples": frame.samples * np.nan}, "not finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            Equalizer().work(frame.replace(**changes))
    with pytest.raises(InputError, match="no truth"):
        PerfectCsi().work(frame.replace(kind="slot", samples=frame.received, truth=None))
