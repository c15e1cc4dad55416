"""A small cell whose allocations change in every slot, and what two antennas receive of it."""

import numpy as np

from prgsync.frame import Frame
from prgsync.nr.dmrs import allocated_cells, data_mask, dmrs_grid
from prgsync.nr.pdsch import Pdsch
from prgsync.nr.schedule import Grant

CARRIER_RB, N_ID = 24, 41


def random_grants(frames, seed=0, full=False):
    """Two users in each downlink slot of DDDSU at 15 kHz. With `full` they share the whole carrier."""
    rng, grants = np.random.default_rng(seed), []
    for index in range(10 * frames):
        if index % 5 == 4:
            continue
        start, border, stop = rng.integers(0, 6), rng.integers(10, 15), rng.integers(19, 25)
        symbols = {"n_symbols": 8, "dmrs_symbols": (2, 7)} if index % 5 == 3 else {"dmrs_symbols": (2, 11)}
        for user, rb in enumerate([range(0 if full else start, border), range(border, 24 if full else stop)]):
            layers = 1 if full else rng.integers(1, 3)
            pdsch = Pdsch(
                1, layers, "wideband", scs_hz=15e3, cdm_groups=1, n_id=N_ID, first_symbol=1, **symbols
            )
            grants.append(Grant(index, pdsch.on_rb(rb), "QPSK", 100 + user))
    return grants


def receive(grants, index, snr_db=30):
    """Slot `index` as (14, subcarrier, 2) through two paths, and the precoded channel of each grant."""
    rng = np.random.default_rng(index)
    turns = np.exp(-2j * np.pi * 15e3 * np.outer(np.arange(12 * CARRIER_RB), (0.1e-6, 0.7e-6)))
    channel = np.einsum("kp,prt->krt", turns, [[[0.9, 0.2j], [-0.2, 0.9j]], [[0.3j, 0.1], [0.2, -0.3]]])
    grid = (rng.normal(size=(14, len(channel), 2, 2)) @ (1, 1j)) * 10 ** (-snr_db / 20) / 2**0.5
    truths = []
    for pdsch in (grant.pdsch for grant in grants if grant.slot_index == index):
        data = rng.choice([-1, 1], (14, pdsch.subcarriers, pdsch.layers, 2)) @ (1, 1j) / 2**0.5
        precoder = np.linalg.qr(rng.normal(size=(2, pdsch.layers, 2)) @ (1, 1j))[0]
        span = slice(12 * pdsch.first_rb, 12 * pdsch.first_rb + pdsch.subcarriers)
        truths.append(allocated_cells(pdsch)[..., None, None] * (channel[span] @ precoder))
        sent = dmrs_grid(pdsch) + data * data_mask(pdsch)[..., None]
        grid[:, span] += np.einsum("skrl,skl->skr", truths[-1], sent)
    return grid.astype(np.complex64), truths


def carrier_frame(grants, index, snr_db=30, **meta):
    meta = {"slot": index % 10, "scs_hz": 15e3, "n_id": N_ID, **meta}
    return Frame(receive(grants, index, snr_db)[0], kind="carrier", meta=meta)
