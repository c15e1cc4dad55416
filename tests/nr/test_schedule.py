import pytest

from prgsync import Grant, InputError, Pdsch, Schedule

PDSCH = Pdsch(4, 1)


def test_a_period_repeats_the_grants_with_the_slot_numbers_of_their_new_time():
    grants = [Grant(2, PDSCH, rnti=7), Grant(0, PDSCH), Grant(2, PDSCH.replace(first_rb=4), rnti=8)]
    found = [(g.slot_index, g.pdsch.slot, g.rnti) for g in Schedule(grants, period=3).at(23)]
    assert found == [(23, 3, 7), (23, 3, 8)]
    assert Schedule(grants).at(23) == Schedule(grants, period=3).at(22) == []


@pytest.mark.parametrize(
    ("grants", "period", "cause"),
    [
        ([], None, "at least one"),
        ([PDSCH], None, "not Pdsch"),
        ([Grant(0, PDSCH), Grant(1, PDSCH.replace(scs_hz=15e3))], None, "one scs_hz"),
        ([Grant(5, PDSCH)], 5, "period"),
        ([Grant(0, PDSCH)], 0, "period"),
    ],
)
def test_invalid_schedules_are_named(grants, period, cause):
    with pytest.raises(InputError, match=cause):
        Schedule(grants, period)


def test_the_first_sfn_is_0_unless_given():
    grants = [Grant(0, PDSCH)]
    assert (Schedule(grants).first_sfn, Schedule(grants, first_sfn=1023).first_sfn) == (0, 1023)
    with pytest.raises(InputError, match=r"first_sfn must be .* 0 to 1023"):
        Schedule(grants, first_sfn=1024)
