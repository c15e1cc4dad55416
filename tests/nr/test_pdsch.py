import pytest

from prgsync import InputError, Pdsch


@pytest.mark.parametrize(
    ("first_rb", "n_rb", "prg_rb", "widths"),
    [
        (3, 10, 4, [1, 4, 4, 1]),
        (0, 5, 2, [2, 2, 1]),
        (1, 1, 4, [1]),
        (2, 6, 4, [2, 4]),
        (7, 275, "wideband", [275]),
    ],
)
def test_prgs_are_aligned_to_common_rb_0(first_rb, n_rb, prg_rb, widths):
    prgs = Pdsch(n_rb, 1, prg_rb, first_rb).prg_slices()
    assert [(prg.stop - prg.start) / 12 for prg in prgs] == widths
    assert [k for prg in prgs for k in range(prg.start, prg.stop)] == list(range(12 * n_rb))


@pytest.mark.parametrize(("scs_hz", "slots"), [(15e3, 10), (30e3, 20), (60e3, 40)])
def test_slots_fill_and_wrap_at_the_radio_frame(scs_hz, slots):
    pdsch = Pdsch(1, 1, scs_hz=scs_hz, slot=3)
    assert slots * 14 * pdsch.symbol_s == pytest.approx(10e-3)
    assert [pdsch.advance(n).slot for n in (1, slots - 4, slots - 3)] == [4, slots - 1, 0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"n_rb": 0}, "n_rb"),
        ({"n_rb": 276}, "n_rb"),
        ({"n_rb": 2.5}, "n_rb"),
        ({"layers": 9}, "layers"),
        ({"layers": 5}, "double-symbol"),
        ({"layers": 3, "cdm_groups": 1}, "cdm_groups"),
        ({"cdm_groups": 3}, "cdm_groups"),
        ({"prg_rb": 3}, "prg_rb"),
        ({"scs_hz": 30}, "scs_hz"),
        ({"slot": 20}, "slot"),
        ({"dmrs_symbols": (2, 2)}, "each once"),
        ({"dmrs_symbols": (14,)}, "dmrs_symbols"),
        ({"dmrs_symbols": 2}, "dmrs_symbols"),
        ({"n_id": 65536}, "n_id"),
    ],
)
def test_invalid_settings_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        Pdsch(4, 2).replace(**changes)
