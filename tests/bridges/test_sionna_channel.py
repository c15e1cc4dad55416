import subprocess
import sys

import numpy as np
import pytest

from peers import need
from prgsync import InputError, NrChannel, NrSource, Pdsch, SionnaChannel


def run(channel, frames=1, layers=2):
    return [channel.work(frame) for frame in NrSource(Pdsch(2, layers), frames).work()]


def noise(frame):
    return frame.samples - np.einsum("tkrl,tkl->tkr", frame.truth, frame.sent)


def test_without_sionna_the_block_builds_and_its_first_frame_names_the_extra():
    script = """
import sys
sys.modules["sionna"] = None
from prgsync import NrSource, PrgsyncError, SionnaChannel
channel = SionnaChannel()
try:
    channel.work(next(NrSource().work()))
except PrgsyncError as error:
    print(error)
"""
    assert "gr-prgsync[sionna]" in subprocess.check_output([sys.executable, "-c", script], text=True)


@pytest.mark.parametrize(
    ("profile", "settings"),
    [("CDL-C", {}), ("CDL-D", {"precoder": "svd", "tx": 4, "rx": 1, "doppler_hz": 0}), ("TDL-A", {})],
)
def test_the_stated_statistics_are_those_of_the_effective_channel(profile, settings):
    need("sionna.phy")
    frames = run(SionnaChannel(profile, **{"doppler_hz": 600, **settings}), 200)
    h = np.array([frame.truth for frame in frames])
    power = np.mean(abs(h) ** 2)
    assert power == pytest.approx(1, abs=0.15)
    assert np.mean(h[:, 8:] * h[:, :-8].conj()) / power == pytest.approx(frames[0].time_corr[8], abs=0.03)
    assert np.mean(h[:, :, 9:] * h[:, :, :-9].conj()) / power == pytest.approx(
        frames[0].freq_corr[9], abs=0.03
    )


def test_the_seed_alone_fixes_the_draws_and_sionnas_generator_is_left_alone():
    config = need("sionna.phy").config
    frames = []
    for sionna_seed, seed in [(1, 5), (2, 5), (2, 6)]:
        config.seed = sionna_seed
        state = config.torch_rng("cpu").get_state()
        frames += run(SionnaChannel("TDL-B", seed=seed))
        assert config.torch_rng("cpu").get_state().equal(state)
    np.testing.assert_array_equal(frames[0].samples, frames[1].samples)
    assert not np.allclose(frames[1].truth, frames[2].truth)
    np.testing.assert_allclose(noise(frames[0]), noise(run(NrChannel(seed=5))[0]), atol=1e-5)


def test_a_cells_users_share_their_slots_draw():
    need("sionna.phy")
    channel, band = SionnaChannel("TDL-A", precoder="none"), Pdsch(6, 2)
    whole = [channel.work(frame).truth for frame in NrSource(band, 6).work()]
    for frame in map(channel.work, NrSource(band.replace(skip_rb=[2]), 3, tdd="DU", users=2).work()):
        for rb in range(frame.pdsch.first_rb, frame.pdsch.first_rb + frame.pdsch.n_rb):
            wanted = whole[frame.meta["slot_index"]][:, 12 * rb, :, : frame.pdsch.layers] * (rb != 2)
            np.testing.assert_allclose(frame.truth[:, 12 * (rb - frame.pdsch.first_rb)], wanted, atol=1e-5)


def test_any_model_gives_sionnas_own_frequency_response():
    torch, channel = need("torch"), need("sionna.phy.channel")
    gains = torch.tensor(np.random.default_rng(0).standard_normal((1, 1, 3, 1, 2, 4, 1, 2)) @ [1, 1j])
    gains = (1e-6 * gains * torch.exp(0.1j * torch.arange(64))).to(torch.complex64)
    delays = torch.tensor([[[[0, 1e-7, 4e-7, 1e-6]]]])

    class Fixed(channel.ChannelModel):
        def __call__(self, batch_size, steps, rate_hz):
            return gains[..., :steps], delays

    (frame,) = run(SionnaChannel(model=Fixed(), precoder="none"))
    wanted = channel.cir_to_ofdm_channel(30e3 * torch.arange(24), gains[..., :14], delays)[0, 0, :, 0].numpy()
    scale = (gains[..., 0].abs() ** 2).sum(-1).mean().item() ** -0.5
    np.testing.assert_allclose(frame.truth, scale * wanted.transpose(2, 3, 0, 1), atol=1e-5)
    assert frame.time_corr is None


def test_invalid_settings_are_named():
    rayleigh = need("sionna.phy.channel").RayleighBlockFading(1, 2, 1, 2)
    for settings, cause in [
        ({"model": "CDL-A"}, "must be a Sionna ChannelModel"),
        ({"model": rayleigh, "tx": 4}, "tx is 4"),
        ({"tx": 6, "panel_rows": 2}, "panel_rows"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(SionnaChannel(**settings))
