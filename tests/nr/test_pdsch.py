import dataclasses

import numpy as np
import pytest

from prgsync import InputError, Pdsch, Reserved
from prgsync.nr.pdsch import OPTIONAL_FIELDS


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


@pytest.mark.parametrize(("scs_hz", "slots"), [(15e3, 10), (30e3, 20), (60e3, 40), (120e3, 80)])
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
        ({"first_symbol": 3}, "must lie in the allocation"),
        ({"n_symbols": 11}, "must lie in the allocation"),
        ({"first_symbol": 2, "n_symbols": 13}, "n_symbols, with first_symbol 2"),
        ({"skip_rb": [4]}, "skip_rb"),
        ({"skip_rb": "12"}, "skip_rb"),
        ({"skip_rb": range(4)}, "no RB"),
        ({"ports": [0]}, "each of 2 layers"),
        ({"ports": [0, 1000]}, "each of 2 layers"),
        ({"ports": [0, 8]}, "ports 0 to 7"),
        ({"ports": [0, 500]}, "ports 0 to 7"),
        ({"ports": [0, 4]}, "double-symbol"),
        ({"ports": [2, 3], "cdm_groups": 1}, "cdm_groups of 2"),
        ({"reference_rb": 1}, "reference_rb"),
        ({"dmrs_boost_db": float("nan")}, "dmrs_boost_db"),
        ({"reserved": [{"symbols": [14]}]}, "reserved symbols"),
        ({"reserved": [{"symbol": [4]}]}, "needs symbols"),
    ],
)
def test_invalid_settings_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        Pdsch(4, 2).replace(**changes)


def test_prgs_count_from_the_reference_point():
    prgs = Pdsch(5, 1, first_rb=3, reference_rb=3).prg_slices()
    assert [prg.stop - prg.start for prg in prgs] == [24, 24, 12]


def test_the_default_length_and_ports_follow_a_change():
    pdsch = Pdsch(4, 2, first_symbol=1, ports=(1000, 1001))
    assert pdsch.n_symbols == 13
    assert pdsch.replace(first_symbol=2, layers=3) == Pdsch(4, 3, first_symbol=2, n_symbols=12)
    assert Pdsch(4, 2, n_symbols=12).replace(first_symbol=1).n_symbols == 12
    assert dataclasses.replace(Pdsch(4, 2), layers=4).layer_ports == (0, 1, 2, 3)


def test_any_iterable_gives_the_same_allocation():
    plain = Pdsch(8, 2, skip_rb=(2, 3), ports=(0, 2), reserved=[Reserved((4,), (1, 5))])
    mixed = Pdsch(
        8,
        2,
        dmrs_symbols=iter([11, 2]),
        skip_rb={3, 2},
        ports=np.array([1000, 1002]),
        reserved={"symbols": range(4, 5), "subcarriers": [5, 1]},
    )
    assert mixed == plain and hash(mixed) == hash(plain)
    assert plain.rb == (0, 1, 4, 5, 6, 7) and Pdsch(1, 2).on_rb(plain.rb).skip_rb == (2, 3)


def test_only_new_fields_that_are_used_are_stated():
    assert not Pdsch(4, 2, n_symbols=14, ports=[0, 1]).stated().keys() & set(OPTIONAL_FIELDS)
    assert Pdsch(4, 2, first_symbol=2).stated().keys() & set(OPTIONAL_FIELDS) == {"first_symbol"}
