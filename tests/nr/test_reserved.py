import itertools

import pytest

from prgsync import InputError, Pdsch, Reserved
from prgsync.nr.dmrs import data_mask, dmrs_grid
from prgsync.nr.reserved import csi_rs_cells, ptrs_cells, ssb_cells

PDSCH = Pdsch(8, 2, first_rb=10, first_symbol=1)


@pytest.mark.parametrize(
    ("changes", "step", "symbols"),
    [
        ({}, 1, (1, 3, 4, 5, 6, 7, 8, 9, 10, 12, 13)),
        ({}, 2, (1, 4, 6, 8, 10, 13)),
        ({}, 4, (1, 6, 10)),
        ({"first_symbol": 2, "dmrs_symbols": (2, 7, 11)}, 4, (6,)),
        ({"first_symbol": 0, "n_symbols": 12, "dmrs_symbols": (3, 4, 8, 9)}, 2, (0, 2, 6, 11)),
    ],
)
def test_each_dmrs_symbol_restarts_the_count_of_ptrs_symbols(changes, step, symbols):
    assert ptrs_cells(PDSCH.replace(**changes), 0, every_symbol=step).symbols == symbols


def test_ptrs_counts_allocated_rbs_from_the_one_that_the_rnti_picks():
    assert ptrs_cells(PDSCH, 7).rb == (11, 13, 15, 17)
    assert ptrs_cells(PDSCH, 7, every_rb=4).rb == (13, 17)
    assert ptrs_cells(PDSCH.replace(skip_rb=[12]), 7, every_rb=4).rb == (11, 16)  # 7 RB: 7 mod 3 is 1
    narrow = PDSCH.replace(n_rb=2)
    assert (data_mask(narrow.replace(reserved=ptrs_cells(narrow, 7))) == data_mask(narrow)).all()


@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_ptrs_lies_on_a_dmrs_subcarrier_of_its_port_that_no_other_port_takes(dmrs_type):
    ports = range(2 * dmrs_type + 2)
    pdsch = Pdsch(3, len(ports), dmrs_type=dmrs_type, cdm_groups=dmrs_type + 1)
    found = {
        (port, offset): ptrs_cells(pdsch, 0, port=1000 + port, offset=offset).subcarriers[0]
        for port, offset in itertools.product(ports, range(4))
    }
    assert all(dmrs_grid(pdsch)[2, k, port] for (port, _), k in found.items())
    assert len({(offset, k) for (_, offset), k in found.items()}) == len(found)
    assert [found[3, offset] for offset in range(4)] == ([3, 5, 9, 11] if dmrs_type == 1 else [3, 8, 9, 2])


def test_each_csi_rs_row_takes_a_cell_for_each_port():
    ports = [1, 2, 4, 4, 8, 8, 8, 12, 12, 16, 16, 24, 24, 24, 32, 32, 32]
    k_counts = [1, 1, 1, 1, 4, 2, 2, 6, 3, 4, 4, 3, 3, 3, 4, 4, 4]
    for row, wanted, count in zip(range(2, 19), ports, k_counts, strict=True):
        cells = csi_rs_cells(row, (3, 9) if row in (13, 14, 16, 17) else (3,), range(0, 2 * count, 2))
        assert len(cells.symbols) * len(cells.subcarriers) == wanted


def test_worked_csi_rs_and_ssb_patterns():
    assert csi_rs_cells(1, (4, 8), [1], range(51)) == Reserved((4, 8), (1, 5, 9), range(51))
    assert csi_rs_cells(4, [8], [8]) == Reserved([8], (8, 9, 10, 11))
    assert csi_rs_cells(5, [8], [4]) == Reserved((8, 9), (4, 5))
    assert csi_rs_cells(13, (5, 9), (0, 4, 8)) == Reserved((5, 6, 9, 10), (0, 1, 4, 5, 8, 9))
    assert ssb_cells(8, 43) == Reserved(range(8, 12), rb=range(43, 63))
    assert ssb_cells(2, 43, 6) == Reserved(range(2, 6), rb=range(43, 64))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ptrs_cells(PDSCH, 1, every_symbol=3), "every_symbol"),
        (lambda: ptrs_cells(PDSCH, 1, port=2), "not with port 2"),
        (lambda: ptrs_cells(Pdsch(3, 1, ports=[4], dmrs_symbols=(2, 3)), 1), "below 4"),
        (lambda: ptrs_cells(PDSCH, -1), "rnti"),
        (lambda: csi_rs_cells(19, [4], [0]), "row"),
        (lambda: csi_rs_cells(1, [4], [4]), "row 1's subcarriers"),
        (lambda: csi_rs_cells(5, [13], [0]), "row 5's symbols"),
        (lambda: csi_rs_cells(7, [4], (0, 1)), "overlap"),
        (lambda: csi_rs_cells(6, [4], [0]), "4 first subcarriers"),
        (lambda: ssb_cells(11, 0), "first_symbol"),
    ],
)
def test_invalid_settings_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
