import numpy as np
import pytest

from prgsync.experiments.averages import mean, mean_db


def test_mean_and_its_error():
    assert mean([1, 3]) == pytest.approx((2, 1))
    assert np.isnan(mean([1])[1])


def test_the_error_of_a_paired_ratio_matches_its_scatter():
    rng = np.random.default_rng(0)
    common = rng.normal(0, 2, (2000, 25))
    first, second = common + rng.normal(3, 0.5, common.shape), common + rng.normal(0, 0.5, common.shape)
    ratios, errors = np.transpose([mean_db(*pair) for pair in zip(first, second, strict=True)])
    assert ratios.mean() == pytest.approx(3, abs=0.02)
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.1)
