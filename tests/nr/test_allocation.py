import itertools

import numpy as np
import pytest

from prgsync import InputError, Pdsch
from prgsync.nr.allocation import dci_ports, sliv_symbols, type0_rb, type1_rb


def test_a_bitmaps_groups_begin_at_common_multiples_of_their_size():
    # RB 3 to 42 in groups of 4: 3, 4-7, ..., 36-39, 40-42.
    part = {"bwp_rb": 40, "bwp_first_rb": 3}
    for bitmap in ("10100000001", [1, 0, 1, *[0] * 7, 1], np.isin(np.arange(11), [0, 2, 10])):
        assert type0_rb(bitmap, **part) == (3, 8, 9, 10, 11, 40, 41, 42)
    assert type0_rb("010001", rbg_config=2, **part) == (*range(8, 16), 40, 41, 42)


@pytest.mark.parametrize(
    ("width", "sizes"),
    [
        (36, (2, 4)),
        (37, (4, 8)),
        (72, (4, 8)),
        (73, (8, 16)),
        (144, (8, 16)),
        (145, (16, 16)),
        (275, (16, 16)),
    ],
)
def test_the_group_size_follows_the_width(width, sizes):
    for config, size in enumerate(sizes, 1):
        bitmap = "1".ljust(-(-width // size), "0")
        assert type0_rb(bitmap, bwp_rb=width, rbg_config=config) == tuple(range(size))


@pytest.mark.parametrize("width", [1, 2, 24, 51])
def test_every_riv_gives_back_its_range(width):
    for start, stop in itertools.combinations(range(width + 1), 2):
        n = stop - start
        riv = width * (n - 1) + start if n - 1 <= width // 2 else width * (width - n + 1) + width - 1 - start
        assert type1_rb(riv, bwp_rb=width, bwp_first_rb=7) == tuple(range(7 + start, 7 + stop))


def test_every_sliv_gives_back_its_symbols():
    assert [sliv_symbols(sliv) for sliv in (27, 40, 53)] == [(0, 14), (1, 13), (2, 12)]
    for start, stop in itertools.combinations(range(15), 2):
        n = stop - start
        assert sliv_symbols(14 * (n - 1) + start if n <= 8 else 14 * (15 - n) + 13 - start) == (start, n)


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({"bwp_rb": 12, "bundle_rb": 2}, [0, 1, 6, 7, 2, 3, 8, 9, 4, 5, 10, 11]),
        ({"bwp_rb": 9, "bundle_rb": 2}, [0, 1, 4, 5, 2, 3, 6, 7, 8]),
        ({"bwp_rb": 11, "bwp_first_rb": 3, "bundle_rb": 4}, [3, 8, 9, 10, 11, 4, 5, 6, 7, 12, 13]),
        ({"bwp_rb": 8, "bwp_first_rb": 5, "bundle_rb": 2}, [5, 8, 9, 6, 7, 10, 11, 12]),
        ({"bwp_rb": 8, "bwp_first_rb": 5, "bundle_rb": 2, "sib1": True}, [5, 6, 9, 10, 7, 8, 11, 12]),
        ({"bwp_rb": 2, "bundle_rb": 4}, [0, 1]),
    ],
)
def test_the_interleaver_on_worked_cases(settings, wanted):
    assert [type1_rb([vrb], **settings)[0] for vrb in range(len(wanted))] == wanted
    assert type1_rb(range(2), **settings) == tuple(sorted(wanted[:2]))


def test_the_interleaver_reaches_every_rb():
    for width, first, size in itertools.product(range(1, 30), range(4), (2, 4)):
        found = type1_rb(range(width), bwp_rb=width, bwp_first_rb=first, bundle_rb=size)
        assert found == tuple(range(first, first + width))


def test_the_port_tables_have_the_standards_rows_and_each_makes_an_allocation():
    sizes = {(1, 1): (12, 0), (1, 2): (31, 4), (2, 1): (24, 2), (2, 2): (58, 6)}
    for (dmrs_type, length), wanted in sizes.items():
        one, two = (dci_ports(dmrs_type, max_length=length, codewords=n) for n in (1, 2))
        assert (len(set(one)), len(set(two))) == wanted
        for row in one + two:
            symbols = (2, 3) if row.double else (2,)
            fields = {"ports": row.ports, "cdm_groups": row.cdm_groups, "dmrs_symbols": symbols}
            assert (Pdsch(1, len(row.ports), dmrs_type=dmrs_type, **fields).layers > 4) == (row in two)


@pytest.mark.parametrize(
    ("table", "value", "row"),
    [
        ((1, 1, 1), 2, ((0, 1), 1, False)),
        ((1, 1, 1), 11, ((0, 2), 2, False)),
        ((1, 2, 1), 24, ((0, 4), 2, True)),
        ((1, 2, 1), 30, ((0, 2, 4, 6), 2, True)),
        ((1, 2, 2), 1, ((0, 1, 2, 3, 4, 6), 2, True)),
        ((2, 1, 1), 21, ((3, 4, 5), 3, False)),
        ((2, 1, 1), 23, ((0, 2), 2, False)),
        ((2, 2, 1), 47, ((4, 5, 10, 11), 3, True)),
        ((2, 2, 1), 50, ((6,), 1, True)),
        ((2, 2, 2), 3, ((0, 1, 2, 3, 6, 8), 2, True)),
    ],
)
def test_a_fields_value_indexes_its_table(table, value, row):
    assert dci_ports(table[0], max_length=table[1], codewords=table[2])[value] == row


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: type0_rb("101", bwp_rb=51), "13 groups of up to 4 RB, but bitmap has 3 bits"),
        (lambda: type0_rb("0x1", bwp_rb=6), "0 and 1 alone"),
        (lambda: type0_rb([0, 2, 1], bwp_rb=6), "each of bitmap"),
        (lambda: type0_rb(5, bwp_rb=6), "bitmap must be a sequence"),
        (lambda: type1_rb(300, bwp_rb=24), "RIV, must be a whole number from 0 to 299"),
        (lambda: type1_rb(range(20, 25), bwp_rb=24), "each of vrb"),
        (lambda: type1_rb(0, bwp_rb=24, bundle_rb=3), "bundle_rb"),
        (lambda: type1_rb(0, bwp_rb=24, bundle_rb=4, sib1=True), "SIB1"),
        (lambda: type1_rb(0, bwp_rb=276), "bwp_rb"),
        (lambda: sliv_symbols(105), "sliv"),
        (lambda: dci_ports(3), "dmrs_type"),
    ],
)
def test_invalid_fields_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
