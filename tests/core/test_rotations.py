"""The batched kernels against NumPy and LAPACK."""

import numpy as np
import pytest
from prgsync.sync.kernels import batch
from prgsync.sync.kernels.polar import GROUPS, expected_rotation, polar

from scenes import haar, normal


def run(function, matrices, *arguments):
    return batch.unpack(function(batch.pack(matrices.astype(np.complex64)), *arguments), len(matrices))


@pytest.mark.parametrize(("count", "rows", "inner", "columns"), [(1, 1, 1, 1), (16, 4, 4, 4), (37, 5, 3, 2)])
def test_products_match_numpy(count, rows, inner, columns):
    rng = np.random.default_rng(0)
    a, b = normal(rng, count, rows, inner), normal(rng, count, inner, columns)
    right, flipped = batch.pack(b.astype(np.complex64)), np.ascontiguousarray(a.conj().swapaxes(1, 2))
    np.testing.assert_allclose(run(batch.times, a, right), a @ b, atol=1e-5)
    np.testing.assert_allclose(run(batch.adjoint_times, flipped, right), a @ b, atol=1e-5)
    np.testing.assert_allclose(run(batch.adjoint, a), flipped, atol=1e-6)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("d", range(1, 9))
def test_polar_reaches_the_procrustes_optimum_at_any_rank(group, d):
    rng, real = np.random.default_rng(d), group != "U"
    f = np.array(
        [normal(rng, d, n % (d + 1), real=real) @ normal(rng, n % (d + 1), d, real=real) for n in range(40)]
    )
    r = run(polar, f, GROUPS[group])
    u, values, vh = np.linalg.svd(f)
    if group == "SO":
        values[:, -1] *= np.sign(np.linalg.det(u @ vh))
        np.testing.assert_allclose(np.linalg.det(r), 1, atol=1e-4)
    np.testing.assert_allclose(r @ r.conj().swapaxes(1, 2), np.broadcast_to(np.eye(d), r.shape), atol=1e-4)
    np.testing.assert_allclose(np.sum(r.conj() * f, axis=(1, 2)).real, values.sum(axis=1), atol=2e-4)
    assert not (real and r.imag.any())


@pytest.mark.parametrize(("group", "d"), [("U", 1), ("U", 2), ("O", 2), ("SO", 2), ("SO", 3)])
@pytest.mark.parametrize("strength", [0.3, 1.0, 2.5])
def test_expected_rotation_is_near_the_mean_of_haar_samples(group, d, strength):
    rng = np.random.default_rng(0)
    f = strength * np.diag(np.linspace(1, 0.7, d))
    samples = np.array([haar(group, d, rng) for _ in range(4000)])
    weights = np.exp((2 if group == "U" else 1) * np.einsum("nab,ab->n", samples, f).real)
    mean = np.tensordot(weights, samples, 1) / weights.sum()
    np.testing.assert_allclose(run(expected_rotation, f[None], GROUPS[group])[0], mean, atol=0.12)
