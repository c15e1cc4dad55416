"""The screen passes ordinary slots, and none in which the full checks find anything."""

import numpy as np
import pytest

from cells import Cell
from prgsync import InputError, Pdsch, estimate_pdsch
from prgsync.receiver.dmrs.dmrs_survey import Survey, energy
from prgsync.receiver.faults.slot_repair import repair
from prgsync.receiver.faults.slot_screen import figures, is_ordinary
from scenes import normal

BASE = Pdsch(24, 2, n_id=40, slot=3)
KINDS = [
    {},
    {"layers": 1, "cdm_groups": 1, "dmrs_symbols": (2, 7, 11), "prg_rb": 4},
    {"layers": 4, "n_rb": 19, "first_rb": 3, "dmrs_symbols": (2, 5, 8, 11)},
    {"layers": 3, "dmrs_type": 2, "cdm_groups": 3, "first_symbol": 2},
]


def sent(seed, pdsch, **cell):
    cell = Cell(seed, **{"rx": 4, "tx": 4, "snr_db": 8} | cell)
    cell.send(pdsch)
    return cell


@pytest.mark.parametrize("kind", KINDS)
def test_most_ordinary_slots_pass_at_any_scale(kind):
    pdsch, scales = BASE.replace(**kind), np.geomspace(1e-9, 1e9, 12).tolist()
    cells = [sent(seed, pdsch, snr_db=12 - pdsch.layers) for seed in range(len(scales))]
    passed = [
        is_ordinary(cell.grid(pdsch) * scale, pdsch, cell.noise_var * scale**2)
        for cell, scale in zip(cells, scales, strict=True)
    ]
    assert sum(passed) >= 9


@pytest.mark.parametrize("kind", KINDS)
def test_the_figures_are_those_of_the_survey(kind):
    pdsch = BASE.replace(**kind)
    grid = sent(0, pdsch).grid(pdsch)
    seen = figures(grid, pdsch)
    survey = Survey((grid / seen.power**0.5).reshape(14, -1, 12, 4), pdsch)
    rough, (across, inside) = survey.roughness[:, :, survey.groups], survey.border_steps()
    within = (12 * survey.rb[1:] + pdsch.offset) % pdsch.prg[1] > 0
    valleys = survey.valleys[:, :, list(pdsch.layer_ports)]
    assert seen.noise == pytest.approx(survey.noise, 1e-3)
    assert seen.roughest == pytest.approx(rough.max() / np.sort(rough, None)[rough.size // 2], 1e-3)
    assert seen.border == pytest.approx((across / inside)[within].max(), 1e-3)
    assert seen.valley == pytest.approx(energy(valleys, (0, 2, 3)).max() / valleys[:, 0].size, 1e-3)


def test_a_clear_slot_passes_unless_its_data_show_phase_noise():
    cell = sent(0, BASE, snr_db=25)
    turns = np.exp(0.05j * cell.rng.standard_normal(14).cumsum())
    assert is_ordinary(cell.grid(), BASE, None)
    assert not is_ordinary(cell.grid() * turns[:, None, None], BASE, None)


def add(cell, where, size):
    cell.signal[where] += size * normal(cell.rng, *cell.signal[where].shape)


def scale(cell, where, factor):
    cell.signal[where] *= factor


FAULTS = {
    "bad cell": lambda cell, size: add(cell, np.s_[2, 40], 10 * size),
    "interference": lambda cell, size: add(cell, np.s_[:], size),
    "narrow interference": lambda cell, size: add(cell, np.s_[:, 48:72], 2 * size),
    "other scrambling": lambda cell, size: cell.send(BASE.replace(n_scid=1), size, cell.fading(4)),
    "other ports": lambda cell, size: cell.send(BASE.replace(ports=(2, 3)), size / 2, cell.fading(4)),
    "empty RBs": lambda cell, size: scale(cell, np.s_[:, 240:], (1 - size) ** 2),
    "other precoder": lambda cell, size: scale(cell, np.s_[:, 132:], np.exp(3j * size)),
    "gain step": lambda cell, size: scale(cell, np.s_[7:], 1 - size / 2),
    "short allocation": lambda cell, size: scale(cell, np.s_[13:], 1 - size),
    "boost": lambda cell, size: scale(cell, [2, 11], 1 - size / 2),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_no_fault_passes_that_the_checks_would_find(fault):
    found = 0
    for seed, size in enumerate(np.linspace(0.02, 1, 16)):
        cell = sent(seed, BASE)
        FAULTS[fault](cell, size)
        slot = repair(cell.grid(), BASE, cell.noise_var, None)
        found += slot.changed
        assert not (slot.changed and is_ordinary(cell.grid(), BASE, cell.noise_var)), size
    assert found


@pytest.mark.parametrize("symbol", [0, 2, 13])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_named_on_any_symbol(symbol, value):
    pdsch = BASE.replace(first_symbol=1, n_symbols=12)
    grid = sent(0, pdsch).grid()
    grid[symbol, 5, 1] = value
    with pytest.raises(InputError, match=rf"not finite.*\({symbol}, 5, 1\)"):
        estimate_pdsch(grid, pdsch)
