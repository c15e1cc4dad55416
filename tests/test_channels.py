import math
import tracemalloc

import numpy as np
import pytest

from prgsync import (
    Frame,
    Grant,
    InputError,
    NrChannel,
    NrSource,
    PaperChannel,
    PaperSource,
    Pdsch,
    Schedule,
    SionnaChannel,
)
from prgsync.nr.codebook import type1_codebook
from prgsync.nr.dmrs import allocated_cells
from prgsync.simulation.fading import TdlFading
from prgsync.simulation.precoding import SCHEMES

PDSCH = Pdsch(10, 2, prg_rb=4, first_rb=3)


def run(channel, pdsch=PDSCH, frames=1):
    return [channel.work(frame) for frame in NrSource(pdsch, frames).work()]


def noise(frame):
    return frame.samples - np.einsum("tkrl,tkl->tkr", frame.truth, frame.sent)


def random_response(*shape):
    h = np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]
    return h / np.sqrt(np.mean(abs(h) ** 2))


def precoders(h, scheme, pdsch=PDSCH, **settings):
    """The precoder of each PRG, recovered from the truth; it must explain the whole PRG."""
    (frame,) = run(NrChannel(response=h, precoder=scheme, **settings), pdsch)
    h, found = np.broadcast_to(h, (*frame.truth.shape[:3], h.shape[-1])), []
    for prg in pdsch.prg_slices():
        before, after = (x[:, prg].reshape(-1, x.shape[-1]) for x in (h, frame.truth))
        found.append(np.linalg.lstsq(before, after, rcond=None)[0])
        np.testing.assert_allclose(before @ found[-1], after, atol=1e-5)
    return np.array(found) / np.linalg.norm(found[0][:, 0])


@pytest.mark.parametrize(
    ("given", "expected"), [({}, (2, 2)), ({"rx": 3}, (3, 2)), ({"rx": 1, "tx": 4}, (1, 4))]
)
def test_antennas_are_those_of_the_fading_and_the_slots(given, expected):
    channel = NrChannel(**given)
    model = channel.fading(PDSCH)
    assert channel.antennas(PDSCH) == SionnaChannel(**given).antennas(PDSCH) == expected
    assert (model.rx, model.tx) == expected and run(channel)[0].samples.shape[2] == expected[0]


def test_a_subclass_chooses_the_antennas():
    class Doubled(NrChannel):
        def antennas(self, pdsch):
            return 2 * pdsch.layers, pdsch.layers

    assert run(Doubled())[0].truth.shape[2:] == (4, 2)


@pytest.mark.parametrize("rx", [1, 2, 4])
@pytest.mark.parametrize("layers", range(1, 9))
def test_a_slot_is_the_truth_times_the_layers(layers, rx):
    pdsch = Pdsch(3, layers, first_rb=1, dmrs_symbols=(2, 3))
    channel = NrChannel(
        rx=rx, tx=8, doppler_hz=150.0 * layers, carrier_offset_hz=99.0 * (rx - 1), snr_db=math.inf
    )
    (frame,) = run(channel, pdsch)
    assert (frame.kind, frame.truth.shape, frame.noise_var) == ("slot", (14, 36, rx, layers), 0)
    assert abs(noise(frame)).max() < 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_snr_is_live_and_changes_nothing_but_the_noise_level(scheme):
    channel = NrChannel(snr_db=0, seed=3, tx=4, precoder=scheme)
    loud = run(channel, frames=3)
    channel.snr_db = 20
    for a, b in zip(loud, run(channel, frames=3), strict=True):
        np.testing.assert_array_equal(a.truth, b.truth)
        np.testing.assert_allclose(noise(a), 10 * noise(b), atol=1e-4)
        assert b.noise_var == pytest.approx(0.01)
        assert np.mean(abs(noise(b)) ** 2) == pytest.approx(0.01, rel=0.06)


def test_a_frame_depends_on_the_seed_and_its_number_alone():
    frames = list(NrSource(PDSCH, 4).work())
    last = run(NrChannel(seed=1), frames=4)[-1]
    np.testing.assert_array_equal(NrChannel(seed=1).work(frames[-1]).samples, last.samples)
    other = NrChannel(seed=2).work(frames[-1])
    assert not np.allclose(other.truth, last.truth) and not np.allclose(noise(other), noise(last))


def test_a_changed_allocation_sees_its_part_of_the_same_channel():
    channel = NrChannel(precoder="none", timing_offset_s=1e-6)
    whole, part = (run(channel, pdsch)[0].truth for pdsch in (Pdsch(13, 2), PDSCH))
    np.testing.assert_allclose(part, whole[:, 36:], atol=1e-5)


def play(channel, source):
    return [channel.work(frame) for frame in source.work()]


def band(pdsch):
    return slice(12 * pdsch.first_rb, 12 * (pdsch.first_rb + pdsch.n_rb))


@pytest.mark.parametrize("continuous", [True, False])
def test_a_cells_users_see_one_channel_that_runs_on_through_idle_slots(continuous):
    settings = {
        "precoder": "none",
        "continuous": continuous,
        "carrier_offset_hz": 70,
        "timing_offset_s": 1e-7,
    }
    whole = run(NrChannel(**settings), Pdsch(20, 4), 35)
    frames = play(NrChannel(**settings), NrSource(Pdsch(20, 4), 20, tdd="DDSUU", users=3))
    assert {frame.pdsch.layers for frame in frames} == {1, 2, 3, 4}
    for frame in frames:
        wanted = whole[frame.meta["slot_index"]].truth[:, band(frame.pdsch), :, : frame.pdsch.layers]
        np.testing.assert_allclose(frame.truth, wanted, atol=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_cell_is_neither_measured_nor_rescaled(scheme, monkeypatch):
    whole = run(NrChannel(precoder="none"), Pdsch(12, 4), 10)
    monkeypatch.delattr(TdlFading, "ensemble")
    for frame in play(NrChannel(precoder=scheme, rx=4, tx=4), NrSource(Pdsch(12, 2), 10, users=3)):
        h = whole[frame.meta["slot_index"]].truth[:, band(frame.pdsch)]
        w = np.linalg.lstsq(h[:, :12].reshape(-1, 4), frame.truth[:, :12].reshape(14 * 48, -1), rcond=None)[0]
        np.testing.assert_allclose(w.conj().T @ w, np.eye(frame.pdsch.layers), atol=1e-3)
        assert (frame.time_corr is None) == (scheme in ("svd", "wideband", "type1"))


def test_a_plain_stream_keeps_the_scale_of_its_first_allocation():
    channel = NrChannel(response=np.diag([2, 1]), precoder="svd")  # scaled to the powers 3.2 and 0.8
    one, two = (next(NrSource(Pdsch(2, layers)).work()) for layers in (1, 2))
    frames = [one, two.replace(seq=1), one.replace(seq=2), two]  # the last starts a new stream
    strongest = [abs(channel.work(frame).truth[0, 0, 0, 0]) ** 2 for frame in frames]
    assert strongest == pytest.approx([2, 2, 2, 3.2])


def test_users_in_one_prg_have_their_own_precoders_and_the_slot_its_noise_once():
    first = Pdsch(3, 2, prg_rb=4, skip_rb=[1], n_symbols=12)
    source = NrSource(schedule=Schedule([Grant(0, first), Grant(0, first.on_rb([1]))]))
    frames = play(NrChannel(response=np.eye(2)), source)
    assert not np.allclose(frames[0].truth[0, 0], frames[1].truth[0, 0])
    for frame in frames:
        np.testing.assert_array_equal(noise(frame)[..., 0] != 0, allocated_cells(frame.pdsch))


def test_a_cell_that_states_no_highest_rank_keeps_its_first_antennas():
    channel = NrChannel()
    one, two, four = (next(NrSource(Pdsch(2, n)).work()).replace(meta={"slot_index": 0}) for n in (1, 2, 4))
    assert [channel.work(frame).samples.shape[2] for frame in (two, one)] == [2, 2]
    with pytest.raises(InputError, match="4 layers need"):
        channel.work(four)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_skipped_rbs_have_no_channel_and_no_say_in_the_precoders(scheme):
    pdsch, h = PDSCH.replace(skip_rb=(4, 5, 6, 7, 9)), random_response(120, 3, 4)
    kept = allocated_cells(pdsch)[0]
    other = np.where(kept[:, None, None], h, 9)
    plain, changed = (run(NrChannel(response=x, precoder=scheme), pdsch)[0].truth for x in (h, other))
    np.testing.assert_array_equal(plain.any(axis=(0, 2, 3)), kept)
    np.testing.assert_allclose(changed / abs(changed).max(), plain / abs(plain).max(), atol=1e-4)


def test_beamforming_gain_is_scaled_away_on_the_allocated_rbs():
    pdsch = Pdsch(40, 1, first_rb=1, skip_rb=range(2, 40))
    frames = run(NrChannel(precoder="wideband", tx=4, continuous=False), pdsch, 200)
    assert np.mean([abs(frame.truth[allocated_cells(pdsch)]) ** 2 for frame in frames]) == pytest.approx(
        1, abs=0.12
    )


def test_prgs_count_from_the_reference_rb():
    channel = NrChannel(response=np.eye(2))
    for reference, edges in [(0, [1, 5, 9]), (3, [4, 8])]:
        truth = run(channel, PDSCH.replace(reference_rb=reference))[0].truth[0, ::12, 0, 0]
        assert (np.flatnonzero(abs(np.diff(truth)) > 1e-4) + 1).tolist() == edges


def test_a_response_wider_than_the_allocation_counts_from_common_rb_0():
    h = random_response(240, 2, 2)
    np.testing.assert_allclose(run(NrChannel(response=h, precoder="none"))[0].truth[0], h[36:156], atol=1e-6)
    with pytest.raises(InputError, match="RB 3 to 12 need"):
        run(NrChannel(response=h[:144]))


def test_offsets_turn_the_channel_and_run_on_between_slots():
    plain, turned = (
        np.concatenate([frame.truth for frame in run(NrChannel(**offsets), frames=3)])
        for offsets in ({}, {"timing_offset_s": -0.5e-6, "carrier_offset_hz": 300})
    )
    turns = np.add.outer(300 * np.arange(42) * 0.5e-3 / 14, 0.5e-6 * 30e3 * (36 + np.arange(120)))
    np.testing.assert_allclose(turned, plain * np.exp(2j * np.pi * turns)[..., None, None], atol=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("profile", ["TDL-C", "TDL-D"])
def test_the_stated_statistics_are_those_of_the_effective_channel(profile, scheme):
    settings = {
        "timing_offset_s": 4e-7,
        "carrier_offset_hz": -200,
        "tx_correlation": 0.3,
        "continuous": False,
    }
    frames = run(
        NrChannel(profile, doppler_hz=500, rx=4, tx=4, precoder=scheme, **settings), Pdsch(2, 1), 500
    )
    h = np.array([frame.truth for frame in frames])
    power = np.mean(abs(h) ** 2)
    assert power == pytest.approx(1, abs=0.08)
    for lag, axis, stated in [
        (3, 1, "time_corr"),
        (9, 1, "time_corr"),
        (4, 2, "freq_corr"),
        (16, 2, "freq_corr"),
    ]:
        along = np.moveaxis(h, axis, 0)
        found = np.mean(along[lag:] * along[:-lag].conj()) / power
        assert found == pytest.approx(getattr(frames[0], stated)[lag], abs=0.025)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tx", [2, 4])
def test_each_prg_has_one_precoder_with_orthonormal_columns(scheme, tx):
    w = precoders(random_response(14, 120, 3, tx), scheme)
    assert abs(w.conj().swapaxes(1, 2) @ w - np.eye(2)).max() < 1e-5
    if not scheme.startswith("type1"):
        assert np.allclose(w[1], w[2], atol=1e-5) == (scheme in ("wideband", "none"))


@pytest.mark.parametrize("scheme", ["svd", "wideband"])
def test_svd_precoders_are_the_strongest_singular_vectors(scheme):
    h = random_response(120, 3, 4)
    for prg, w in zip(PDSCH.prg_slices(), precoders(h, scheme), strict=True):
        strongest = np.linalg.svd((h[prg] if scheme == "svd" else h).reshape(-1, 4))[2][:2]
        np.testing.assert_allclose(abs(strongest @ w), np.eye(2), atol=1e-3)


def test_type1_finds_the_beam_and_each_prgs_cophasing():
    matched = np.repeat(type1_codebook(8, 1, 2)[29, [1, 0, 3, 2]], [12, 48, 48, 12], axis=0)
    channel = NrChannel(response=matched.conj().swapaxes(1, 2), precoder="type1", panel_rows=2)
    np.testing.assert_allclose(run(channel, PDSCH.replace(layers=1))[0].truth, 1, atol=1e-5)


def test_type1_gives_an_lmmse_receiver_the_best_rate():
    def rate(w):
        return -np.log(np.diag(np.linalg.inv(np.eye(2) + 10 * (h @ w).conj().T @ (h @ w))).real).sum()

    h = random_response(4, 4)
    best = max(rate(w) for w in type1_codebook(4, 2).reshape(-1, 4, 2))
    assert [rate(w) for w in precoders(h, "type1")] == pytest.approx([best] * 4, rel=1e-5)


def test_random_type1_precoders_come_from_the_codebook():
    w = precoders(random_response(120, 4, 4), "type1-random")
    distances = abs(w[:, None] - type1_codebook(4, 2).reshape(-1, 4, 2)).max(axis=(2, 3))
    assert distances.min(axis=1).max() < 1e-5
    assert len(set(distances.argmin(axis=1))) > 1


@pytest.mark.parametrize("shape", [(3, 2), (120, 3, 2), (14, 120, 3, 2), (2, 14, 120, 3, 2), (2, 1, 1, 3, 2)])
@pytest.mark.parametrize("scale", [1, 1e-30])
def test_given_responses_are_scaled_broadcast_and_repeated(shape, scale):
    h = random_response(*shape)
    frames = run(NrChannel(response=h * scale, precoder="none"), frames=4)
    wanted = np.tile(np.broadcast_to(h, (2, 14, 120, 3, 2)), (2, 1, 1, 1, 1))
    np.testing.assert_allclose([frame.truth for frame in frames], wanted, atol=1e-6)
    assert frames[0].time_corr is None and frames[0].freq_corr is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"profile": "TDL-F"}, "profile must be one of TDL-A"),
        ({"delay_spread_s": 300}, "delay_spread_s"),
        ({"snr_db": -math.inf}, "snr_db"),
        ({"tx": 1}, "2 layers need"),
        ({"tx": 6, "precoder": "type1"}, "Type I"),
        ({"response": np.ones(4)}, "axes"),
        ({"response": np.ones((119, 2, 2))}, "119 subcarriers"),
        ({"response": np.zeros((2, 2))}, "all zero"),
        ({"response": np.full((2, 2), np.nan)}, "finite"),
        ({"response": np.ones((2, 2)), "rx": 4}, "rx is 4"),
        ({"response": np.eye(1, 3, 2), "precoder": "none"}, "nothing reaches"),
    ],
)
def test_invalid_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        run(NrChannel(**settings))


def test_invalid_frames_are_named():
    slot, field = next(NrSource(PDSCH).work()), next(PaperSource().work())
    for channel, frame, cause in [
        (NrChannel(), field, "kind 'layers'"),
        (NrChannel(), slot.replace(samples=slot.samples[..., :1]), "2 layers"),
        (NrChannel(), slot.replace(samples=slot.samples * np.nan), "not finite"),
        (PaperChannel(), slot, "kind 'field'"),
        (PaperChannel(), field.replace(samples=field.samples * np.inf), "not finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            channel.work(frame)


@pytest.mark.parametrize(
    ("real", "group", "name", "determinants"),
    [(True, None, "SO", 1), (True, "O", "O", 2), (False, None, "U", 12), (False, "SO", "SO", 1)],
)
def test_the_papers_channel_rotates_each_prg_within_its_group(real, group, name, determinants):
    h = random_response(8, 13, 2, 3)
    h = h.real if real else h
    frame = PaperChannel(6, group).work(Frame(h, (3, 4), kind="field", offset=2))
    poses = []
    for t in (slice(0, 3), slice(3, 6), slice(6, 8)):
        for k in (slice(0, 2), slice(2, 6), slice(6, 10), slice(10, 13)):
            before, after = h[t, k].reshape(-1, 3), frame.truth[t, k].reshape(-1, 3)
            poses.append(np.linalg.lstsq(before, after, rcond=None)[0])
            np.testing.assert_allclose(before @ poses[-1], after, atol=1e-9)
            np.testing.assert_allclose(poses[-1].conj().T @ poses[-1], np.eye(3), atol=1e-9)
    assert len(set(np.linalg.det(poses).round(6))) == determinants
    assert len(set(np.round(poses, 6)[:, 0, 0])) == 12
    assert (frame.kind, frame.meta["group"], np.isrealobj(frame.samples)) == ("observed", name, real)
    assert np.mean(abs(frame.samples - frame.truth) ** 2) == pytest.approx(10**-0.6, rel=0.15)


def test_the_papers_channel_has_one_noise_shape_at_every_snr():
    field = next(PaperSource().work())
    loud, quiet = (PaperChannel(snr_db).work(field) for snr_db in (0, 20))
    np.testing.assert_allclose(loud.samples - loud.truth, 10 * (quiet.samples - loud.truth), atol=1e-12)


def test_a_channel_too_large_to_hold_is_refused_before_memory_is_taken():
    layers = next(NrSource(Pdsch(275, 1)).work())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"275 RB with rx=64 and tx=64 .* over the limit"):
            NrChannel(rx=64, tx=64, doppler_hz=5000).work(layers)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert NrChannel(rx=8, tx=64).work(layers).truth.shape == (14, 3300, 8, 1)
