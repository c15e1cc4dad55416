import numpy as np
import pytest
from scipy import stats

from prgsync.simulation.draws import Noise, Purpose, generator, haar


def test_streams_differ_by_seed_purpose_and_frame():
    keys = [
        (seed, purpose, seq) for seed in (0, 1) for purpose in Purpose for seq in (0, 1, 2**32, 2**64 - 1)
    ]
    assert len({generator(*key).random() for key in keys}) == len(keys)


def test_noise_is_white_circular_and_gaussian_into_the_tail():
    first, second = (Noise(1).draw(seq, (2**19,), 4.0).astype(complex) / 2 for seq in (0, 1))
    assert stats.kstest(first.real * 2**0.5, "norm").pvalue > 1e-3
    assert stats.kstest(abs(first) ** 2, "expon").pvalue > 1e-3
    assert np.sum(abs(first) ** 2 > 8) == pytest.approx(2**19 * np.exp(-8), rel=0.25)
    for other in (first, first.conj(), second):  # every lag, so that no stretch is used twice
        correlation = abs(np.fft.ifft(np.fft.fft(first) * np.fft.fft(other).conj())) / 2**19
        assert correlation[int(other is first) :].max() < 5 * 2**-9


@pytest.mark.parametrize(("group", "second_moment"), [("U", 0), ("O", 1), ("SO", 1)])
def test_poses_are_uniform_on_their_group(group, second_moment):
    poses = haar(np.random.default_rng(0), 20000, 3, 3, group)
    assert abs(poses.conj().swapaxes(1, 2) @ poses - np.eye(3)).max() < 1e-9
    traces = np.trace(poses, axis1=1, axis2=2)
    moments = traces.mean(), np.mean(abs(traces) ** 2), np.mean(traces**2), np.linalg.det(poses).mean()
    np.testing.assert_allclose(moments, [0, 1, second_moment, group == "SO"], atol=0.05)


def test_so1_is_the_identity():
    np.testing.assert_allclose(haar(np.random.default_rng(0), 20, 1, 1, "SO"), 1)
