import numpy as np
import pytest

import plain_tracker
from downlinks import DELAYS_S, POWERS, SYMBOL_S, Downlink
from kernel_checks import assert_close
from kernel_checks import kernels as abused
from prgsync import Pdsch
from prgsync.core import kernels
from prgsync.nr import dmrs
from prgsync.receiver.estimation.track_plan import Channel, Structure, TrackPlan
from prgsync.sync.prior import Covariance

CASES = {
    "subbands": (Pdsch(n_rb=40, layers=2), 8, 0.0, 2),
    "posed": (Pdsch(n_rb=36, layers=2, dmrs_symbols=(2, 7, 11)), 2, 1.0, 3),
    "posed in pairs": (Pdsch(n_rb=24, layers=2, prg_rb=4, dmrs_type=2, dmrs_symbols=(3,)), 4, 1.0, 4),
    "ragged": (Pdsch(n_rb=22, first_rb=3, layers=1, cdm_groups=1, skip_rb=(8, 9, 10, 15)), 2, 0.0, 1),
}


def arguments(pdsch, span_rb, rho, rx, link):
    lags = np.arange(pdsch.subcarriers + 24)
    freq = Covariance(np.exp(-2j * np.pi * 30e3 * np.outer(lags, DELAYS_S)) @ POWERS / POWERS.sum())
    runs = tuple(range(0, len(pdsch.prg_slices()), span_rb // pdsch.prg_rb))
    turn, noise = 2 * np.pi * 30 * SYMBOL_S, link.noise_var * np.linspace(1, 1.05, rx)
    channel = Channel(freq, len(lags), noise, 1 / link.noise_var, turn, 20 * SYMBOL_S)
    return TrackPlan(pdsch, Structure(runs, rho, False), channel).arguments(not rho, link.noise_var / 4)


@pytest.mark.parametrize("two_threads", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_steps_equal_plain_numpy(case, two_threads):
    pdsch, span_rb, rho, rx = CASES[case]
    link = Downlink(1, rx, tx=2, snr_db=15, span_rb=span_rb, offset_hz=30)
    plan, team, letters = arguments(pdsch, span_rb, rho, rx, link), kernels.Team(two_threads), b""
    core, plain = kernels.Tracker(*plan), plain_tracker.Tracker(*plan)
    if rho:
        poses = link.precoders[plan[1][0]].conj().swapaxes(1, 2).astype("c8")
        core.restart(poses), plain.restart(poses)
    for n in range(0, 16, 2):
        if n in (6, 12):
            link.choose(slice(None) if n == 6 else slice(2, 4))
        frame, _ = link.slot(n, pdsch, *((1.1j, 15e-9) if n >= 10 else ()))
        slot = (
            frame.samples,
            dmrs.sequence(frame.pdsch).astype("c8"),
            2,
            n == 0,
            *((3, 5) if n % 4 else (1, 1)),
        )
        found, expected = core.step(*slot, team), plain.step(*slot)
        assert (found[0], found[4].tobytes()) == (expected[0], expected[4])
        if found[0] == plain_tracker.OK:
            assert_close(found[1], expected[1], 1e-3)
            assert found[2:4] == pytest.approx(expected[2:4], rel=1e-2)
            assert found[6:] == pytest.approx(expected[6:], rel=0.05, abs=0.02)
        letters += expected[4]
    assert b"k" in letters and (b"t" in letters or case == "ragged")


def test_a_refused_slot_leaves_the_state():
    pdsch, span_rb, rho, rx = CASES["subbands"]
    link = Downlink(2, rx, span_rb=span_rb)
    core, team = kernels.Tracker(*arguments(pdsch, span_rb, rho, rx, link)), kernels.Team(False)
    grid, sequence = link.slot(0, pdsch)[0].samples, dmrs.sequence(pdsch).astype("c8")
    assert core.step(grid, sequence, 1, True, 1, 1, team)[0] == plain_tracker.OK
    before = core.state()
    for cell in (2, 7, 0), (5, 100, 1):
        for value in np.nan, np.inf:
            spoiled = grid.copy()
            spoiled[cell] = value
            assert core.step(spoiled, sequence, 1, False, 1, 1, team)[0] == plain_tracker.DISTURBED
    assert all(np.array_equal(a, b) for a, b in zip(before, core.state(), strict=True))


def test_arguments_that_disagree_are_refused():
    pdsch, span_rb, rho, rx = CASES["ragged"]
    link = Downlink(3, rx)
    core, team = abused.Tracker(*arguments(pdsch, span_rb, rho, rx, link)), kernels.Team(False)
    grid, sequence = link.slot(0, pdsch)[0].samples, dmrs.sequence(pdsch).astype("c8")
    for slot in (grid[:, 1:], sequence, 1), (grid, sequence[1:], 1), (grid, sequence, -1):
        with pytest.raises(ValueError):
            core.step(*slot, True, 1, 1, team)
    with pytest.raises(ValueError):
        core.state()
