import numpy as np
import pytest

from prgsync.sync.tracking.recent_slots import RecentSlots, Snapshot
from prgsync.sync.tracking.time_model import SLOWEST


def spread(levels):
    """Of a channel that stands still behind these common gains."""
    recent, cells = RecentSlots(), np.ones((1, 24, 1), np.complex64)
    recent.snapshots.extend(Snapshot(n, cells, 1e-3, np.zeros(1, bool), x) for n, x in enumerate(levels))
    return recent.spread([(slice(0, 1), np.ones((24, 1)) / 24**0.5)])


def test_a_gliding_gain_counts_as_fading_and_a_jumping_one_does_not():
    assert spread(14 * np.pi * 1e-3 * np.arange(16)) == pytest.approx(1e-3, rel=0.02)
    assert spread(np.random.default_rng(0).uniform(-0.1, 0.1, 16)) == pytest.approx(SLOWEST, rel=1)
