import numpy as np
import pytest

from prgsync import InputError, NrChannel, NrSource, Pdsch
from prgsync.simulation.precoding import SCHEMES

PDSCH = Pdsch(13, 2, first_rb=3)
SUBBANDS = [np.s_[0:12], np.s_[12:60], np.s_[60:108], np.s_[108:156]]  # Of 4 RB, from common RB 0.
RESPONSE = np.random.default_rng(0).standard_normal((7, 1, 12 * 20, 4, 4, 2)) @ [1, 1j]


def sent(pdsch=PDSCH, frames=7, **cell):
    return list(NrSource(pdsch, frames, **cell).work())


def precoders(frame):
    """Each subcarrier's precoder with unit columns, from the truth behind RESPONSE."""
    start, slot = 12 * frame.pdsch.first_rb, frame.meta.get("slot_index", frame.seq) % len(RESPONSE)
    found = np.linalg.solve(RESPONSE[slot, 0, start : start + frame.pdsch.subcarriers], frame.truth[0])
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def same(a, b):
    return np.allclose(a, b, atol=1e-3)


@pytest.mark.parametrize("scheme", ["random", "svd"])
@pytest.mark.parametrize("hold", [1, 3])
def test_precoders_change_only_between_subbands_and_after_the_hold(scheme, hold):
    channel = NrChannel(response=RESPONSE, precoder=scheme, subband_rb=4, hold_slots=hold)
    found = [precoders(channel.work(frame)) for frame in sent()]
    assert [n for n in range(1, 7) if not same(found[n], found[n - 1])] == list(range(hold, 7, hold))
    assert [k for k in range(1, 156) if not same(found[0][k], found[0][k - 1])] == [12, 60, 108]


def test_precoders_are_the_singular_vectors_of_the_aged_channel():
    channel = NrChannel(response=RESPONSE, precoder="svd", subband_rb=4, hold_slots=3, csi_age_slots=2)
    for frame, reported in zip(sent(), [-2, -2, -2, 1, 1, 1, 4], strict=True):
        found = precoders(channel.work(frame))
        for band in SUBBANDS:
            rows = RESPONSE[reported, 0, 36:][band].reshape(-1, 4)
            assert same(abs(np.linalg.svd(rows)[2][:2] @ found[band][0]), np.eye(2))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("continuous", [True, False])
def test_a_slot_does_not_depend_on_the_slots_before_it(scheme, continuous):
    settings = dict(tx=4, precoder=scheme, continuous=continuous, subband_rb=4, hold_slots=3, csi_age_slots=2)
    frames, channel = sent(Pdsch(5, 2), 5), NrChannel(**settings)
    in_turn = [channel.work(frame) for frame in frames]
    channel.reset()
    for n in (4, 1):
        np.testing.assert_array_equal(channel.work(frames[n]).samples, in_turn[n].samples)


@pytest.mark.parametrize("scheme", ["random", "type1-random"])
def test_a_cells_users_keep_their_own_precoders_when_their_allocations_move(scheme):
    channel = NrChannel(response=RESPONSE, precoder=scheme, hold_slots=5)

    def at(slot_index, rnti, pdsch):
        frame = sent(pdsch, 1)[0].replace(meta={"slot_index": slot_index, "rnti": rnti})
        return precoders(channel.work(frame))

    wide, narrow = Pdsch(16, 2), Pdsch(9, 2, first_rb=5)
    assert same(at(5, 70, wide)[60:168], at(9, 70, narrow))
    assert not same(at(5, 70, wide), at(5, 71, wide))


@pytest.mark.parametrize(
    "aging", [{"csi_age_slots": 3}, {"hold_slots": 8}, {"hold_slots": 2, "continuous": False}], ids=str
)
def test_the_power_stays_one_as_the_beams_age(aging):
    channel = NrChannel(doppler_hz=200, rx=2, tx=16, precoder="svd", **aging)
    frames = [channel.work(frame) for frame in sent(Pdsch(4, 1), 400)]
    assert np.mean([abs(frame.truth) ** 2 for frame in frames]) == pytest.approx(1, abs=0.1)


def test_a_given_channel_keeps_unit_power():
    channel = NrChannel(response=RESPONSE[..., :36, :, :], precoder="svd", hold_slots=2, csi_age_slots=1)
    frames = [channel.work(frame) for frame in sent(Pdsch(3, 1), 14)]
    assert np.mean([abs(frame.truth) ** 2 for frame in frames]) == pytest.approx(1, abs=1e-3)


def test_a_subband_holds_whole_prgs():
    with pytest.raises(InputError, match="subband_rb=6 would divide PRGs; give a multiple of prg_rb=4"):
        NrChannel(subband_rb=6).work(sent(Pdsch(8, 1, prg_rb=4), 1)[0])
    found = precoders(NrChannel(response=RESPONSE, subband_rb=4).work(sent(Pdsch(9, 2, "wideband"), 1)[0]))
    assert same(found, found[0])
