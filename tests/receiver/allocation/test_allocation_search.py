"""`find_pdsch` and its block, on slots that an independent transmitter made."""

import numpy as np
import pytest

from cells import Cell, _sequence, qam
from prgsync import Frame, InputError, Pdsch, PdschFinder, find_pdsch

CELL = {"n_id": 77, "slot": 6}


def found(cell, **options):
    return find_pdsch(cell.grid(), **CELL | options)


@pytest.mark.parametrize(
    "fields",
    [
        {"layers": 1, "cdm_groups": 1},
        {"layers": 2, "cdm_groups": 1, "first_symbol": 1, "dmrs_symbols": (2, 7, 11)},
        {"layers": 3, "first_symbol": 2, "n_symbols": 6, "dmrs_symbols": (2, 7)},
        {"layers": 4, "n_symbols": 13, "dmrs_symbols": (3, 11), "n_scid": 1},
        {"layers": 2, "ports": (0, 2), "dmrs_symbols": (2,)},
        {"layers": 1, "ports": (3,), "first_symbol": 5, "n_symbols": 7, "dmrs_symbols": (5, 9)},
        {"layers": 3, "ports": (3, 4, 5), "dmrs_type": 2, "cdm_groups": 3},
        {"layers": 2, "dmrs_type": 2, "cdm_groups": 2, "dmrs_symbols": (2, 5, 8, 11)},
        {"layers": 4, "ports": (2, 3, 6, 7), "dmrs_symbols": (2, 3, 10, 11)},
        {"layers": 2, "dmrs_symbols": (1, 6, 13)},
        {"layers": 2, "skip_rb": (8, 9, 10, 11, 16, 17)},
        {"layers": 1, "dmrs_boost_db": -3.0},
    ],
)
@pytest.mark.parametrize("snr_db", [12, 40])
def test_every_field_is_read_from_the_signal(fields, snr_db):
    cell, sent = Cell(n_rb=26, rx=4, tx=4, snr_db=snr_db), Pdsch(19, first_rb=3, **CELL, **fields)
    cell.send(sent)
    assert found(cell) == [sent]


def test_users_are_told_apart_by_rank_symbols_or_a_border_inside_a_prg():
    cell = Cell(1, n_rb=40, rx=4, tx=4, snr_db=25)
    users = [
        Pdsch(7, 2, first_rb=0, cdm_groups=1, **CELL),
        Pdsch(8, 2, first_rb=7, cdm_groups=1, **CELL),
        Pdsch(9, 3, first_rb=15, **CELL),
        Pdsch(6, 3, first_rb=24, dmrs_symbols=(2, 7, 11), **CELL),
        Pdsch(1, 1, first_rb=35, dmrs_symbols=(2, 7, 11), **CELL),
    ]
    for user in users:
        cell.send(user)
    assert found(cell) == users


def test_allocations_may_follow_each_other_in_time():
    cell = Cell(rx=4, tx=4)
    users = [
        Pdsch(12, 1, first_symbol=0, n_symbols=7, dmrs_symbols=(0, 4), **CELL),
        Pdsch(12, 2, first_symbol=10, dmrs_symbols=(10,), n_scid=1, **CELL),
    ]
    for user in users:
        cell.send(user)
    assert found(cell) == users


def test_control_symbols_and_a_loud_uplink_are_left_out():
    cell, sent = Cell(rx=2), Pdsch(6, 1, first_symbol=2, n_symbols=6, dmrs_symbols=(2, 7), **CELL)
    cell.send(sent)
    for symbol in (0, 1):  # A PDCCH over all of the allocation, with its own DM-RS.
        control = qam(cell.rng, (72,), 2)
        control[1::4] = _sequence(CELL["n_id"], 0, CELL["slot"], symbol)[:18]
        cell.signal[symbol, :72] += cell.channel[symbol, :72, :, 0] * control[:, None]
    cell.fill(np.s_[8:], 30)
    assert found(cell) == [sent]


def test_sib1_is_found_from_wherever_it_counts():
    cell = Cell(n_rb=40)
    sib = Pdsch(10, 1, first_rb=9, reference_rb=7, first_symbol=2, dmrs_symbols=(2, 7, 11), **CELL)
    user = Pdsch(16, 2, first_rb=22, **CELL)
    cell.send(sib), cell.send(user)
    assert found(cell) == [user]
    assert found(cell, reference_rb=7) == [sib]
    assert found(cell, reference_rb=None) == [sib, user]


@pytest.mark.parametrize("rx", [1, 4])
def test_nothing_is_invented(rx):
    for seed in range(20):
        cell = Cell(seed, n_rb=51, rx=rx)
        if seed % 4 == 1:
            cell.fill(np.s_[:], 10)
        elif seed % 4 == 2:
            cell.send(Pdsch(51, 2, n_id=500 + seed, slot=6))
        assert found(cell) == []
    assert find_pdsch(np.zeros((14, 120, rx)), **CELL) == []


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_scale_and_a_broken_antenna_do_not_matter(factor):
    cell, sent = Cell(rx=4), Pdsch(12, 2, first_rb=5, **CELL)
    cell.send(sent)
    cell.noise[..., 1] *= 1e3
    assert by_rb(find_pdsch(cell.grid() * np.float32(factor), **CELL)) == by_rb([sent])


def by_rb(allocations):
    return {rb: (p.dmrs_symbols, p.layers) for p in allocations for rb in p.rb}


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((14, 25, 1), {}, "whole RBs"),
        ((120, 14, 1), {}, "14 symbols"),
        ((14, 120), {}, "axes"),
        ((14, 120, 1), {"slot": 20}, "slot"),
        ((14, 120, 1), {"reference_rb": 10}, "reference_rb"),
        ((14, 120, 1), {"dmrs_type": 3}, "dmrs_type"),
    ],
)
def test_bad_input_is_named(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        find_pdsch(np.ones(shape, complex), **CELL | options)


def test_the_block_cuts_out_each_allocation_of_a_carrier_that_starts_above_rb_0():
    cell, users = Cell(n_rb=30), [Pdsch(8, 1, first_rb=10, **CELL), Pdsch(9, 2, first_rb=20, **CELL)]
    for user in users:
        cell.send(user)
    meta = {"slot": 6, "scs_hz": 30e3, "carrier_first_rb": 8, "slot_index": 26}
    carrier = Frame(cell.grid()[:, 96:], kind="carrier", meta=meta)
    frames = PdschFinder(77).work(carrier)
    assert [(f.seq, f.pdsch, dict(f.meta)) for f in frames] == [
        (seq, user, {"slot_index": 26}) for seq, user in enumerate(users)
    ]
    np.testing.assert_array_equal(frames[1].samples, cell.grid(users[1]))
    with pytest.raises(InputError, match="give n_id"):
        PdschFinder().work(carrier)
