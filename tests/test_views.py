import numpy as np
import pytest
from scipy.stats import unitary_group

from prgsync import EstimateView, Frame, InputError, NrChannel, NrSource, Pdsch, PerfectCsi
from prgsync.views import Cut
from signals import nmse_db

PDSCH = Pdsch(24, 2, first_rb=1, first_symbol=2)
DELAYS_S = np.array([0.2e-6, 1e-6])


def two_paths(pdsch=PDSCH, stride=1):
    """A frame with a random precoder in each PRG, and its channel under the first PRG's precoder."""
    rng = np.random.default_rng(0)
    steering = np.exp(-2j * np.pi * pdsch.scs_hz * np.outer(np.arange(pdsch.subcarriers), DELAYS_S))
    gains = unitary_group.rvs(2, size=2, random_state=rng) * np.array([1, 0.1**0.5])[:, None, None]
    smooth = np.tensordot(steering, 2**0.5 * gains, 1)
    broken = smooth.copy()
    for prg in pdsch.prg_slices()[1:]:
        broken[prg] = smooth[prg] @ unitary_group.rvs(2, random_state=rng)
    samples = np.tile(broken[::stride], (14, 1, 1, 1))
    return Frame(samples, kind="estimate", pdsch=pdsch, stride=(1, stride)), smooth[::stride]


@pytest.mark.parametrize(("stride", "limit_db"), [(1, -50), (4, -25)])
def test_aligning_undoes_the_precoders(stride, limit_db):
    frame, smooth = two_paths(stride=stride)
    cut = Cut(frame)
    assert nmse_db(cut.channel(aligned=False), smooth) > 0 > limit_db > nmse_db(cut.channel(True), smooth)
    assert cut.symbol == 2 and list(cut.borders + 0.5) == [prg.start for prg in PDSCH.prg_slices()[1:]]


@pytest.mark.parametrize("skipped", [(), (25, 26)])
def test_the_delay_profile_shows_each_path_at_its_power(skipped):
    delays, powers = Cut(two_paths(PDSCH.replace(n_rb=48, skip_rb=skipped))[0]).delay_profile(aligned=True)
    np.testing.assert_allclose(
        np.interp([*DELAYS_S, -1e-6], delays, powers), [1, 0.1, 0], rtol=0.05, atol=1e-4
    )


def test_the_block_gives_each_picture_as_one_vector():
    frame, smooth = two_paths()
    magnitude, phase = (EstimateView(name, rx=1).work(frame).samples[:, 0] for name in ("magnitude", "phase"))
    assert nmse_db(10 ** (magnitude / 20) * np.exp(1j * np.radians(phase)), smooth[:, 1, 0]) < -45
    profile = EstimateView("delay_profile").work(frame).samples
    assert (profile.argmax() / len(profile) - 0.5) / 4 / PDSCH.scs_hz == pytest.approx(DELAYS_S[0], abs=2e-8)
    assert EstimateView(layer=2).work(frame) is None
    with pytest.raises(InputError, match="has 2 antennas"):
        EstimateView(rx=2).work(frame)
    with pytest.raises(InputError, match="no received slot"):
        EstimateView("constellation").work(frame)


def test_the_constellation_holds_data_cells_alone():
    slot = NrChannel(snr_db=np.inf).work(next(NrSource(PDSCH, modulation="QPSK").work()))
    points = EstimateView("constellation", points=301).work(PerfectCsi().work(slot)).samples
    assert points.shape == (301, 1)
    np.testing.assert_allclose(abs(points), 1, atol=1e-3)
