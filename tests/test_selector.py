import dataclasses

import numpy as np
import pytest

from busy_cell import carrier_frame, random_grants
from prgsync.errors import InputError
from prgsync.nr.schedule import Schedule
from prgsync.selector import PdschSelector

GRANTS = random_grants(30)


def select(selector, frames):
    return [cut for frame in frames for cut in selector.work(frame)] + list(selector.flush())


def sent(grants, indices):
    return [(g.pdsch, g.rnti) for index in indices for g in grants if g.slot_index == index]


def taken(frames):
    return [(frame.pdsch, frame.meta["rnti"]) for frame in frames]


@pytest.mark.parametrize(("snr_db", "slots", "full"), [(30, 3, False), (-3, 25, False), (20, 12, True)])
def test_the_radio_frame_is_found_from_the_dmrs(snr_db, slots, full, caplog):
    grants, indices = random_grants(30, full=full), range(176, 176 + slots)
    selector = PdschSelector(Schedule(grants))
    carriers = [carrier_frame(grants, index, snr_db) for index in indices]
    frames = select(selector, carriers)
    assert taken(frames) == sent(grants, indices) and selector.first_sfn == 17 and not caplog.text
    assert [frame.seq for frame in frames] == list(range(len(frames)))
    assert (frames[1].meta["slot_index"], frames[1].meta["modulation"]) == (6, "QPSK")
    first = 12 * frames[1].pdsch.first_rb
    np.testing.assert_array_equal(frames[1].samples[:, :12], carriers[0].samples[:, first : first + 12])
    assert selector.left_out["grants outside the capture"] == len(grants) - len(frames)
    assert selector.left_out["slots without an allocation"] == sum(index % 5 == 4 for index in indices)


def test_slots_flow_once_the_frame_is_known():
    selector = PdschSelector(Schedule(GRANTS))
    counts = [len(selector.work(carrier_frame(GRANTS, index))) for index in range(50, 63)]
    assert counts == [0] * 9 + [16, 2, 2, 2]


def test_a_capture_may_be_longer_than_the_schedule_and_hold_other_users(caplog):
    own = [dataclasses.replace(g, slot_index=g.slot_index - 40) for g in GRANTS[64:96] if g.rnti == 100]
    selector = PdschSelector(Schedule(own))
    frames = select(selector, (carrier_frame(GRANTS, index) for index in range(5, 90)))
    assert taken(frames) == sent(own, range(20))
    assert [frame.meta["slot_index"] for frame in frames[:2]] == [40, 41]
    assert "65 slots lie before or after" in caplog.text


@pytest.mark.parametrize("sfn", [None, 3])
@pytest.mark.parametrize(("lost", "late"), [(3, 0), (23, 0), (-17, 0), (20, 500)])
def test_after_a_jump_the_frame_is_found_again(sfn, lost, late):
    indices = [*range(30, 45), *range(45 + lost, 60 + lost)]
    starts = [7680 * n + late * (n >= 15) for n in range(30)]
    carriers = [carrier_frame(GRANTS, i, first_sample=n) for i, n in zip(indices, starts, strict=True)]
    assert taken(select(PdschSelector(Schedule(GRANTS), sfn), carriers)) == sent(GRANTS, indices)


def test_whole_frames_that_vanish_without_a_trace_are_noticed_by_the_grants():
    grants = random_grants(30)[::2]
    grants = [
        dataclasses.replace(g, pdsch=g.pdsch.on_rb(range(g.slot_index // 10 % 4 * 6, 24)[:6]))
        for g in grants[:64]
    ]
    indices = [*range(20), *range(30, 80)]
    frames = select(PdschSelector(Schedule(grants)), (carrier_frame(grants, index) for index in indices))
    assert taken(frames)[-24:] == sent(grants, range(50, 80))


def test_a_period_longer_than_a_frame_is_aligned():
    schedule = Schedule(GRANTS[:24], period=15)
    grants = [grant for index in range(20, 50) for grant in schedule.at(index)]
    frames = select(PdschSelector(schedule), (carrier_frame(grants, index) for index in range(20, 50)))
    assert taken(frames) == sent(grants, range(20, 50))


@pytest.mark.parametrize("other_user", [False, True])
def test_frames_that_look_alike_draw_a_warning_only_if_their_grants_differ(other_user, caplog):
    twins = [
        dataclasses.replace(g, slot_index=g.slot_index + 10, rnti=g.rnti + other_user) for g in GRANTS[:16]
    ]
    schedule, carriers = Schedule(GRANTS[:16] + twins), [carrier_frame(GRANTS, n) for n in range(10)]
    assert taken(select(PdschSelector(schedule), carriers)) == sent(GRANTS, range(10))
    assert ("fit SFN 1 as well" in caplog.text) == other_user
    caplog.clear()
    assert taken(select(PdschSelector(schedule, sfn=1), carriers)) == sent(twins, range(10, 20))
    assert not caplog.text


def test_a_schedule_of_another_cell_fits_nowhere_unless_it_is_forced(caplog):
    schedule = Schedule(dataclasses.replace(g, pdsch=g.pdsch.replace(n_id=42)) for g in GRANTS)
    selector, carriers = PdschSelector(schedule), [carrier_frame(GRANTS, n) for n in range(12)]
    assert not select(selector, carriers) and selector.left_out["slots fitting no radio frame"] == 12
    assert caplog.text.count("fit no radio frame") == 1
    assert len(select(PdschSelector(schedule, sfn=0), carriers)) == 20
    assert "of 20 grants show no DM-RS" in caplog.text


def test_a_file_takes_spacing_and_identity_from_the_carrier(tmp_path, caplog):
    pdsch = GRANTS[0].pdsch
    lines = f"sfn=900 slot=0 first_rb={pdsch.first_rb} n_rb={pdsch.n_rb}\nsfn=900 slot=0 rb=22-25"
    (tmp_path / "plan").write_text(lines)
    selector = PdschSelector(tmp_path / "plan", layers=1)
    (frame,) = select(selector, [carrier_frame(GRANTS, 0)])
    assert (frame.pdsch.rb, frame.pdsch.n_id, frame.pdsch.scs_hz) == (pdsch.rb, 41, 15e3)
    assert selector.first_sfn == 900 and selector.left_out["grants outside the carrier"] == 1
    assert "RB 22 to 25, leaves the carrier" in caplog.text


def test_another_spacing_is_refused():
    with pytest.raises(InputError, match="scs_hz 30000, but the schedule 15000"):
        PdschSelector(Schedule(GRANTS)).work(carrier_frame(GRANTS, 0, scs_hz=30e3))


def test_a_like_schedule_of_another_time_is_not_taken_in_silence(caplog):
    other = Schedule(random_grants(5, seed=1))
    select(PdschSelector(other), (carrier_frame(GRANTS, index) for index in range(20)))
    assert "Is the schedule from the same time?" in caplog.text
