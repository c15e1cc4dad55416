import itertools

import numpy as np
import pytest

from peers import need
from prgsync import InputError, Pdsch, dmrs_positions
from prgsync.nr.dmrs import c_init, data_mask, dmrs_grid, gold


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
