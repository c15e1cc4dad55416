import itertools

import numpy as np
import pytest

from peers import need
from prgsync import InputError, Pdsch, Reserved, dmrs_positions
from prgsync.nr.dmrs import allocated_cells, c_init, data_mask, dmrs_grid, gold


@pytest.mark.parametrize(
    ("slot", "symbol", "n_id", "n_scid", "seed", "bits"),
    [
        (0, 2, 1, 0, 1179650, "00001110000001000111100000000000"),
        (7, 11, 1007, 1, 1134823391, "10010001111010001000001110111010"),
        (19, 11, 65535, 1, 2111176703, "01101010010110001110101101010110"),
    ],
)
def test_known_answers(slot, symbol, n_id, n_scid, seed, bits):
    assert c_init(Pdsch(1, 1, slot=slot, n_id=n_id, n_scid=n_scid), symbol) == seed
    assert "".join(map(str, gold(seed, 32))) == bits


@pytest.mark.parametrize("length", [1, 27, 28, 29, 3300])
def test_gold_follows_the_recurrence(length):
    seed = 1134823391
    x1, x2 = [1] + [0] * 30, [seed >> n & 1 for n in range(31)]
    for n in range(1600 + length):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    assert gold(seed, length).tolist() == [x1[1600 + n] ^ x2[1600 + n] for n in range(length)]


@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_the_sequence_counts_from_common_rb_0(dmrs_type):
    whole = Pdsch(8, 4, dmrs_type=dmrs_type)
    np.testing.assert_array_equal(dmrs_grid(whole.replace(n_rb=3, first_rb=5)), dmrs_grid(whole)[:, 60:])


@pytest.mark.parametrize(("dmrs_type", "groups"), [(1, 2), (2, 3)])
def test_eight_ports_are_orthogonal_and_boosted_to_unit_mean_power(dmrs_type, groups):
    pdsch = Pdsch(1, 8, dmrs_type=dmrs_type, cdm_groups=groups, dmrs_symbols=(2, 3))
    ports = dmrs_grid(pdsch).reshape(-1, 8)
    np.testing.assert_allclose(ports.conj().T @ ports / 24, np.eye(8), atol=1e-6)


@pytest.mark.parametrize(
    ("duration", "single", "double"),
    [
        (7, [(), (), ()], ()),
        (8, [(7,), (7,), (7,)], ()),
        (9, [(7,), (7,), (7,)], ()),
        (10, [(9,), (6, 9), (6, 9)], (8, 9)),
        (11, [(9,), (6, 9), (6, 9)], (8, 9)),
        (12, [(9,), (6, 9), (5, 8, 11)], (8, 9)),
        (13, [(11,), (7, 11), (5, 8, 11)], (10, 11)),
        (14, [(11,), (7, 11), (5, 8, 11)], (10, 11)),
    ],
)
def test_additional_positions(duration, single, double):
    assert [dmrs_positions(n, duration=duration) for n in range(4)] == [(2, *more) for more in [(), *single]]
    assert dmrs_positions(1, first=3, duration=duration, double=True) == (3, 4, *double)


def test_impossible_positions_are_refused():
    with pytest.raises(InputError, match="symbol 2"):
        dmrs_positions(3, first=3)
    with pytest.raises(InputError, match="additional"):
        dmrs_positions(2, double=True)


@pytest.mark.parametrize(
    ("dmrs_type", "length", "additional"), list(itertools.product([1, 2], [1, 2], [0, 1, 3]))
)
def test_every_port_matches_sionna(dmrs_type, length, additional):
    nr = need("sionna.phy.nr")
    additional = min(additional, 1) if length == 2 else additional
    symbols = dmrs_positions(additional, double=length == 2)
    for groups in range(1, dmrs_type + 2):
        layers = min(8, 2 * (dmrs_type + 1) * length) if groups == dmrs_type + 1 else 2 * groups
        pdsch = Pdsch(
            2,
            layers,
            slot=7,
            n_id=1007,
            n_scid=1,
            dmrs_symbols=symbols,
            dmrs_type=dmrs_type,
            cdm_groups=groups,
        )
        config = nr.PUSCHConfig(
            nr.CarrierConfig(n_size_grid=2, subcarrier_spacing=30, slot_number=7),
            nr.PUSCHDMRSConfig(
                config_type=dmrs_type,
                length=length,
                additional_position=additional,
                n_id=1007,
                n_scid=1,
                num_cdm_groups_without_data=groups,
            ),
        )
        np.testing.assert_array_equal(data_mask(pdsch), ~config.dmrs_mask.T)
        for port in range(layers):
            config.dmrs.dmrs_port_set = [port]
            np.testing.assert_allclose(dmrs_grid(pdsch)[..., port], config.dmrs_grid[0].T, atol=1e-6)


@pytest.mark.parametrize(
    ("durations", "single", "double"),
    [
        ((2, 3, 4), [(), (), ()], None),
        ((5, 6, 7), [(4,), (4,), (4,)], ()),
        ((8,), [(6,), (3, 6), (3, 6)], (5, 6)),
        ((9,), [(7,), (4, 7), (4, 7)], (5, 6)),
        ((10,), [(7,), (4, 7), (4, 7)], (7, 8)),
        ((11,), [(8,), (4, 8), (3, 6, 9)], (7, 8)),
        ((12, 13), [(9,), (5, 9), (3, 6, 9)], (8, 9)),
    ],
)
def test_type_b_positions_count_from_the_start(durations, single, double):
    def positions(first, additional, **settings):
        found = dmrs_positions(additional, first=first, duration=duration, mapping="B", **settings)
        return tuple(symbol - first for symbol in found)

    for duration in durations:
        for first in range(15 - duration):
            assert [positions(first, n) for n in range(4)] == [(0, *more) for more in [(), *single]]
            if double is None:
                with pytest.raises(InputError, match=r"duration|first"):
                    positions(first, 0, double=True)
            else:
                assert [positions(first, n, double=True) for n in (0, 1)] == [(0, 1), (0, 1, *double)]


@pytest.mark.parametrize(("first", "duration"), [(0, 14), (0, 1), (8, 7), (13, 2)])
def test_type_b_must_fit_the_slot(first, duration):
    with pytest.raises(InputError, match=r"duration|first"):
        dmrs_positions(first=first, duration=duration, mapping="B")


def cell_by_cell(p):
    """The DM-RS, the allocated cells and the data cells, as TS 38.211 7.4.1.1.2 words them."""
    shape = 14, 12 * (p.first_rb + p.n_rb)
    grid, allocated = np.zeros((*shape, p.layers), complex), np.zeros(shape, bool)
    for symbol, k in np.ndindex(shape):
        in_time = p.first_symbol <= symbol < p.first_symbol + p.n_symbols
        allocated[symbol, k] = in_time and k // 12 >= p.first_rb and k // 12 not in p.skip_rb
    data, groups = allocated.copy(), p.dmrs_type + 1
    beta = p.cdm_groups**0.5 if p.dmrs_boost_db is None else 10 ** (p.dmrs_boost_db / 20)
    for place, symbol in enumerate(p.dmrs_symbols):
        bits = 1 - 2.0 * gold(c_init(p, symbol), 2 * shape[1])
        r = (bits[::2] + 1j * bits[1::2]) / 2**0.5
        for group, n, step in np.ndindex(p.cdm_groups, shape[1] // 4, 2):
            k = 12 * p.reference_rb + (4 * n + 2 * step + group if groups == 2 else 6 * n + step + 2 * group)
            if k < shape[1] and allocated[symbol, k]:
                data[symbol, k] = False
                for layer, port in enumerate(p.layer_ports):
                    if port // 2 % groups == group:
                        sign = (-1) ** (port * step + (port >= 2 * groups) * place)
                        grid[symbol, k, layer] = beta * sign * r[2 * n + step]
    for cells in p.reserved:
        for symbol, k in itertools.product(cells.symbols, range(shape[1])):
            data[symbol, k] &= not (k % 12 in cells.subcarriers and (cells.rb is None or k // 12 in cells.rb))
    return [x[:, 12 * p.first_rb :] for x in (grid, allocated, data)]


@pytest.mark.parametrize(
    "pdsch",
    [
        Pdsch(5, 2, first_rb=7, reference_rb=4, ports=(1003, 1000), skip_rb=(8, 11), dmrs_boost_db=-3),
        Pdsch(
            3, 2, ports=(6, 1), dmrs_type=2, cdm_groups=1, dmrs_symbols=(5, 6), first_symbol=5, n_symbols=7
        ),
        Pdsch(
            3,
            4,
            first_rb=3,
            reference_rb=3,
            ports=(11, 4, 9, 0),
            dmrs_type=2,
            cdm_groups=3,
            dmrs_symbols=(2, 3, 8, 9),
        ),
        Pdsch(2, 3, ports=(7, 2, 5), dmrs_symbols=(3, 4, 10, 11), scs_hz=120e3, slot=79, n_id=65535),
        Pdsch(
            4, 1, first_rb=2, cdm_groups=1, reserved=[Reserved((2, 4), (1, 5)), Reserved([8], rb=(0, 3, 9))]
        ),
    ],
)
def test_any_allocation_matches_the_standard_cell_by_cell(pdsch):
    grid, allocated, data = cell_by_cell(pdsch)
    np.testing.assert_allclose(dmrs_grid(pdsch), grid, atol=1e-6)
    np.testing.assert_array_equal(allocated_cells(pdsch), allocated)
    np.testing.assert_array_equal(data_mask(pdsch), data)


@pytest.mark.parametrize(("dmrs_type", "ports"), [(1, (6, 3)), (2, (11, 4)), (2, (7, 8))])
def test_any_ports_of_a_type_b_allocation_match_sionna(dmrs_type, ports):
    nr, groups = need("sionna.phy.nr"), dmrs_type + 1
    dmrs = nr.PUSCHDMRSConfig(config_type=dmrs_type, length=2, additional_position=1)
    dmrs.num_cdm_groups_without_data, dmrs.dmrs_port_set = groups, list(ports)
    carrier = nr.CarrierConfig(n_size_grid=2, subcarrier_spacing=120, slot_number=61, n_cell_id=9)
    antennas = {"num_layers": 2, "num_antenna_ports": 2}
    config = nr.PUSCHConfig(carrier, dmrs, mapping_type="B", symbol_allocation=[3, 10], **antennas)
    symbols = dmrs_positions(1, first=3, duration=10, double=True, mapping="B")
    pdsch = Pdsch(2, 2, 2, 0, 120e3, 61, dmrs_type, symbols, groups, 9, first_symbol=3, ports=ports)
    np.testing.assert_allclose(dmrs_grid(pdsch), config.dmrs_grid.T, atol=1e-6)
