"""Slots that are not as stated: the estimate is right or says why not, and `error_var` is true."""

import warnings

import numpy as np
import pytest

from cells import Cell
from prgsync import ModelWarning, Pdsch, Prior, estimate_pdsch
from scenes import error_db, normal

BASE = Pdsch(24, 2, n_id=40, slot=3)
THREE, DOUBLE = {"dmrs_symbols": (2, 7, 11)}, {"dmrs_symbols": (2, 3, 10, 11)}
SYMBOLS = np.arange(14)


def estimated(grid, stated, match, **options):
    """The estimate, which must come with a warning that matches."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = estimate_pdsch(grid, stated, **options)
    assert any(w.category is ModelWarning and match in str(w.message) for w in caught), [*map(str, caught)]
    return estimate


def assert_honest(estimate, truth, within_db=2.0):
    assert 10 * np.log10(estimate.error_var) == pytest.approx(
        error_db(estimate.channel, truth), abs=within_db
    )


@pytest.mark.parametrize(
    ("sent", "told", "hint"),
    [
        ({}, THREE, "dmrs_symbols=(2, 11)"),
        ({"dmrs_symbols": (2, 9)}, {}, "dmrs_symbols=(2, 9)"),
        ({"dmrs_symbols": (3, 9)}, {}, "dmrs_symbols=(3, 9)"),
        ({}, DOUBLE, "dmrs_symbols=(2, 11)"),
        ({"dmrs_symbols": (2, 7), "n_symbols": 8}, THREE, "n_symbols=8"),
        ({"cdm_groups": 1}, {}, "cdm_groups=1"),
        ({}, {"cdm_groups": 1}, "cdm_groups=2"),
        ({"dmrs_type": 2}, {"dmrs_type": 2, "cdm_groups": 3}, "cdm_groups=2"),
        ({"dmrs_type": 2, "cdm_groups": 3}, {"dmrs_type": 2, "cdm_groups": 1}, "cdm_groups=3"),
        ({"ports": (0, 2)}, {}, "ports=(0, 2)"),
        ({"ports": (2, 3)}, {"cdm_groups": 1}, "ports=(2, 3)"),
        (DOUBLE | {"ports": (4, 5)}, DOUBLE, "ports=(4, 5)"),
        ({}, {"prg_rb": 4}, "prg_rb=2"),
        ({"prg_rb": 4}, {"prg_rb": "wideband"}, "prg_rb=4"),
        ({"dmrs_type": 2}, {}, "dmrs_type=2"),
        ({"n_scid": 1}, {}, "n_scid=1"),
        ({"slot": 17}, {}, "slot=17"),
        ({"first_rb": 5, "reference_rb": 5}, {"first_rb": 5}, "reference_rb=5"),
    ],
)
@pytest.mark.parametrize("snr_db", [5, 30])
def test_a_misstated_field_is_named_and_costs_nothing(sent, told, hint, snr_db):
    cell, sent = Cell(n_rb=29, rx=4, snr_db=snr_db), BASE.replace(**sent)
    truth = cell.send(sent)
    estimate = estimated(cell.grid(sent), BASE.replace(**told), hint)
    assert (
        error_db(estimate.channel, truth)
        < error_db(estimate_pdsch(cell.grid(sent), sent).channel, truth) + 0.1
    )
    assert_honest(estimate, truth)


def test_told_statistics_are_checked_too_unless_the_check_is_off():
    cell = Cell(snr_db=25)
    truth = cell.send(BASE.replace(cdm_groups=1))
    prior = Prior.from_lags(cell.time_cov[0], cell.paths @ cell.paths[0].conj())
    told = {"noise_var": cell.noise_var, "prior": prior, "method": "single"}
    assert_honest(estimated(cell.grid(), BASE, "cdm_groups=1", **told), truth)
    with warnings.catch_warnings(action="error"):
        assert error_db(estimate_pdsch(cell.grid(), BASE, check=False, **told).channel, truth) > -12


def test_prgs_that_count_from_the_allocation_and_a_second_user_are_followed():
    shifted, shared = Cell(), Cell()
    truths = [
        shifted.send(BASE, shift=1),
        np.hstack([shared.send(BASE.on_rb(range(11))), shared.send(BASE.on_rb(range(11, 24)))]),
    ]
    for cell, truth, hint in zip((shifted, shared), truths, ("borders at RB 1 ", "at RB 11"), strict=True):
        estimate = estimated(cell.grid(), BASE, hint)
        assert error_db(estimate.channel, truth) < -29
        assert_honest(estimate, truth)


@pytest.mark.parametrize("filled", [False, True])
def test_rb_that_were_not_sent_are_left_at_0_and_count_as_error(filled):
    cell = Cell()
    truth = cell.send(BASE.replace(skip_rb=range(8, 16)))
    cell.fill(np.s_[:, 96:192], filled)
    estimate = estimated(cell.grid(), BASE, "RB 8-15")
    assert not estimate.channel[:, 96:192].any()
    assert error_db(estimate.channel[:, :96], truth[:, :96]) < -29
    assert_honest(estimate, truth)


def test_a_rank_that_is_too_high_is_named():
    cell = Cell(snr_db=25)
    truth = cell.send(BASE.replace(layers=1))
    estimate = estimated(cell.grid(), BASE, "layers=1")
    assert_honest(estimate, np.concatenate([truth, 0 * truth], axis=3))


@pytest.mark.parametrize(
    ("change", "hint"), [({"dmrs_boost_db": 0.0}, "dmrs_boost_db=0"), ({"n_id": 7}, "n_id")]
)
@pytest.mark.parametrize("noise_var", [None, 0.01])
def test_what_cannot_be_mended_shows_in_error_var(change, hint, noise_var):
    cell = Cell()
    truth = cell.send(BASE.replace(**change))
    assert_honest(estimated(cell.grid(), BASE, hint, noise_var=noise_var), truth)


@pytest.mark.parametrize(
    ("own", "other", "hint", "most_db"),
    [
        ({"layers": 1}, {"ports": (1,)}, "port 1 ", -28),
        ({"layers": 1, "dmrs_type": 2}, {"ports": (1,)}, "port 1 ", -26),
        (DOUBLE, {"ports": (4, 5)}, "port 4,5 ", -33),
        ({}, {"ports": (2, 3)}, "port 2,3 ", -31),
        (THREE, {"n_scid": 1}, "n_scid=1", -20),
    ],
)
@pytest.mark.parametrize("gain", [1.0, 0.3])
def test_another_user_is_separated(own, other, hint, most_db, gain):
    cell, own = Cell(), BASE.replace(**own)
    truth = cell.send(own)
    cell.send(own.replace(**other), gain, cell.fading(2))
    estimate = estimated(cell.grid(), own, hint)
    assert error_db(estimate.channel, truth) < most_db
    assert_honest(estimate, truth)


def test_another_cell_counts_as_noise_whatever_noise_var_says():
    cell = Cell(snr_db=30)
    truth = cell.send(BASE)
    cell.send(BASE.replace(n_id=9), 0.3, cell.fading(2))
    estimate = estimated(cell.grid(), BASE, "more noise than noise_var", noise_var=cell.noise_var)
    assert estimate.noise_var == pytest.approx(4 * 0.3**2, rel=0.5)
    assert_honest(estimate, truth)


def walk(degrees):
    return np.exp(1j * np.radians(degrees) * np.random.default_rng(1).standard_normal(14).cumsum())


@pytest.mark.parametrize(
    ("gains", "fields", "hint"),
    [
        (np.where(SYMBOLS < 7, 1, 0.5 * np.exp(0.35j)), THREE, "near symbol 7"),
        (np.where(SYMBOLS < 5, 1, 0.9), {}, "near symbol 5"),
        (np.where(SYMBOLS < 9, 1, np.exp(0.5j)), {}, "near symbol 9"),
        (np.where(SYMBOLS < 12, 1, 0.5), {}, "near symbol 12"),
        (walk(1), {}, "phase noise"),
        (walk(4), THREE, "phase noise"),
    ],
)
@pytest.mark.parametrize("levels", [2, 8])
def test_a_common_gain_is_followed_from_symbol_to_symbol(gains, fields, hint, levels):
    cell, pdsch = Cell(rx=4, snr_db=30, levels=levels), BASE.replace(**fields)
    truth = cell.send(pdsch)
    steady = error_db(estimate_pdsch(cell.grid(), pdsch).channel, truth)
    estimate = estimated(cell.grid() * gains[:, None, None], pdsch, hint)
    assert error_db(estimate.channel, truth * gains[:, None, None, None]) < steady + 1
    assert_honest(estimate, truth * gains[:, None, None, None])


def test_the_data_shows_a_carrier_offset_that_one_dmrs_symbol_cannot():
    cell, pdsch, turns = Cell(rx=4, doppler_hz=5), BASE.replace(dmrs_symbols=(2,)), np.exp(0.08j * SYMBOLS)
    truth = cell.send(pdsch) * turns[:, None, None, None]
    with warnings.catch_warnings(action="error"):
        assert error_db(estimate_pdsch(cell.grid() * turns[:, None, None], pdsch).channel, truth) < -27


@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_a_few_bad_cells_are_interpolated(dmrs_type):
    cell, pdsch = Cell(rx=4), BASE.replace(dmrs_type=dmrs_type)
    truth, grid = cell.send(pdsch), cell.grid()
    clean = error_db(estimate_pdsch(grid, pdsch).channel, truth)
    grid[[2, 2, 11], [30, 114, 210]] += 1e3 * normal(cell.rng, 3, 4)
    estimate = estimated(grid, pdsch, "subcarrier 30,114,210")
    assert error_db(estimate.channel, truth) < clean + 2.5


def two_sites(cell, shifts_hz):
    turns = np.exp(2j * np.pi * np.outer(SYMBOLS * 0.5e-3 / 14, shifts_hz))
    steering = np.exp(-2j * np.pi * 30e3 * np.outer(np.arange(288), [0, 1e-6]))
    return np.einsum("tp,kp,prx->tkrx", turns, steering, normal(cell.rng, 2, 2, 2) / 2**0.5)


@pytest.mark.parametrize(("shifts_hz", "symbols"), [((870, -870), (2, 7, 11)), ((1200, -700), (2, 5, 8, 11))])
def test_two_opposite_doppler_shifts_are_followed(shifts_hz, symbols):
    cell, pdsch = Cell(), BASE.replace(dmrs_symbols=symbols)
    truth = cell.send(pdsch, channel=two_sites(cell, shifts_hz))
    estimate = estimate_pdsch(cell.grid(), pdsch)
    assert error_db(estimate.channel, truth) < -32
    assert_honest(estimate, truth)


def test_two_positions_that_cannot_follow_the_channel_say_so():
    cell = Cell(doppler_hz=1200, rx=4)
    cell.send(BASE)
    estimated(cell.grid(), BASE, "too fast")


def test_ordinary_slots_stay_quiet():
    warned = 0
    for seed in range(240):
        rng = np.random.default_rng(seed)
        rx, snr_db = int(rng.choice([1, 2, 4])), int(rng.choice([-5, 0, 10, 20, 30, 40]))
        layers, n_rb = int(rng.integers(1, rx + 1)), int(rng.choice([4, 12, 24]))
        cell = Cell(
            seed, n_rb, rx, 4, snr_db, rng.choice([10, 100, 400]), rng.choice([0.1, 1]), 2 ** (1 + seed % 4)
        )
        symbols = [(2, 11), (2, 7, 11), (2,), (2, 3, 10, 11)][rng.integers(4)]
        pdsch = Pdsch(
            n_rb, layers, slot=seed % 20, dmrs_symbols=symbols, cdm_groups=1 + (layers > 2 or seed % 2)
        )
        cell.send(pdsch)
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate_pdsch(
                cell.grid(), pdsch, method="single", noise_var=cell.noise_var if seed % 3 else None
            )
        warned += bool(caught)
    assert warned <= 2
