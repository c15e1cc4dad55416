from itertools import pairwise

import pytest

from prgsync import InputError, Pdsch
from prgsync.nr.allocation import dci_ports
from prgsync.simulation.scheduler import Scheduler


@pytest.mark.parametrize(
    ("fields", "end", "wanted"),
    [
        ({"dmrs_symbols": (2, 7, 11)}, 8, (2, 7)),
        ({"dmrs_symbols": (2, 7, 11)}, 10, (2, 6, 9)),
        ({"dmrs_symbols": (2, 11)}, 6, (2,)),
        ({"dmrs_symbols": (3, 4, 10, 11)}, 10, (3, 4, 8, 9)),
        ({"dmrs_symbols": (2, 4, 12)}, 10, (2, 4)),
        ({"dmrs_symbols": (2, 3, 6, 7)}, 7, (2, 3)),
        ({"first_symbol": 4, "dmrs_symbols": (4, 11)}, 10, (4, 8)),
        ({"n_symbols": 7, "dmrs_symbols": (2,)}, 10, (2,)),
    ],
)
def test_a_special_slot_ends_early_and_moves_its_dmrs(fields, end, wanted):
    pdsch = Pdsch(4, 2, **fields)
    cell = Scheduler(pdsch, "DSU", end, None, 0)
    (down,), (special,), up = map(cell.at, (21, 22, 23))
    assert (down.pdsch, up) == (pdsch.replace(slot=1), [])
    symbols = len([symbol for symbol in pdsch.symbols if symbol < end])
    assert special.pdsch == pdsch.replace(slot=2, n_symbols=symbols, dmrs_symbols=wanted)


def test_a_special_slot_too_short_for_dmrs_is_idle():
    assert Scheduler(Pdsch(4, 2), "DS", 2, None, 0).at(1) == []


@pytest.mark.parametrize("tdd", ["", "DDX", "UU", "SU"])
def test_a_pattern_that_is_none_or_sends_nothing_is_refused(tdd):
    with pytest.raises(InputError, match="tdd"):
        Scheduler(Pdsch(4, 2), tdd, 2, None, 0)


def test_users_share_the_band_and_get_what_a_dci_can_signal():
    band = Pdsch(30, 4, first_rb=3, first_symbol=1, skip_rb=range(10, 14))
    slots = [Scheduler(band, "D", 10, 3, 1).at(n) for n in range(200)]
    for grants in slots:
        blocks = [rb for grant in grants for rb in grant.pdsch.rb]
        assert blocks == sorted(set(blocks)) and set(blocks) <= set(band.rb)
        assert len({grant.rnti for grant in grants}) == len(grants)
    sent = [grant.pdsch for grants in slots for grant in grants]
    assert {len(grants) for grants in slots} == {1, 2, 3}
    assert {p.dmrs_symbols for p in sent} == {(2, 11), (2, 7, 11)}
    from_port_0 = {row for row in dci_ports() if row.ports == tuple(range(len(row.ports)))}
    assert {(p.layer_ports, p.cdm_groups, False) for p in sent} == from_port_0
    assert any(a.pdsch.rb[-1] // 2 == b.pdsch.rb[0] // 2 for grants in slots for a, b in pairwise(grants))
    assert slots[7] == Scheduler(band, "D", 10, 3, 1).at(7) != Scheduler(band, "D", 10, 3, 2).at(7)


@pytest.mark.parametrize(
    "band",
    [
        Pdsch(1, 1),
        Pdsch(6, 8, dmrs_symbols=(2, 3), scs_hz=120e3),
        Pdsch(6, 2, ports=(3, 0), first_symbol=12, dmrs_symbols=[12]),
        Pdsch(6, 6, dmrs_type=2, cdm_groups=3, dmrs_symbols=[0], first_rb=5, reference_rb=5),
    ],
)
def test_any_allocation_can_be_shared(band):
    cell = Scheduler(band, "DS", 13, 8, 0)
    for slot in range(30):
        grants = cell.at(slot)
        assert grants
        for pdsch in (grant.pdsch for grant in grants):
            assert pdsch.layer_ports == band.layer_ports[: pdsch.layers]
            assert (pdsch.dmrs_symbols[0], pdsch.double_symbol) == (band.dmrs_symbols[0], band.double_symbol)
