import numpy as np
import pytest
from scipy import stats

from peers import need
from prgsync.nr.qam import BITS_PER_SYMBOL, bit_errors
from prgsync.simulation.transmit import random_symbols


@pytest.mark.parametrize(("modulation", "bits"), BITS_PER_SYMBOL.items())
def test_all_points_are_equally_likely_and_of_unit_mean_power(modulation, bits):
    symbols = random_symbols(np.random.default_rng(0), (3, 9999), modulation)
    points, counts = np.unique(symbols, return_counts=True)
    assert len(points) == 2**bits
    assert np.mean(abs(points) ** 2) == pytest.approx(1, rel=1e-6)
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(("modulation", "bits"), BITS_PER_SYMBOL.items())
def test_bit_errors_match_sionnas_labels(modulation, bits):
    points = np.asarray(need("sionna.phy.mapping").qam(bits))
    rng = np.random.default_rng(0)
    labels = rng.integers(2**bits, size=500)
    noisy = points[labels] + rng.normal(0, 0.6, (500, 2)) @ [1, 1j]
    decided = abs(noisy[:, None] - points).argmin(axis=1)
    assert bit_errors(noisy, points[labels], modulation) == sum(int(x).bit_count() for x in labels ^ decided)
