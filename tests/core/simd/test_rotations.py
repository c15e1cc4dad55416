"""Nearest and expected rotations against LAPACK and against sampling."""

import numpy as np
import pytest

from kernel_checks import Draw, adjoint, kernels


@pytest.mark.parametrize("group", ["U", "O", "SO"])
@pytest.mark.parametrize("d", range(1, 9))
def test_the_nearest_rotation_reaches_the_procrustes_optimum_at_any_rank(group, d):
    draw, part = Draw(d), np.asarray if group == "U" else np.real
    f = np.array([part(draw.double(d, n % (d + 1))) @ part(draw.double(n % (d + 1), d)) for n in range(40)])
    r = kernels.nearest_rotations(f.astype("c8"), group)
    u, values, vh = np.linalg.svd(f)
    if group == "SO":
        values[:, -1] *= np.sign(np.linalg.det(u @ vh))
        np.testing.assert_allclose(np.linalg.det(r), 1, atol=1e-4)
    np.testing.assert_allclose(r @ adjoint(r), np.broadcast_to(np.eye(d), r.shape), atol=1e-4)
    np.testing.assert_allclose(np.sum(r.conj() * f, axis=(1, 2)).real, values.sum(axis=1), atol=2e-4)
    assert group == "U" or not r.imag.any()


@pytest.mark.parametrize(("group", "d"), [("U", 1), ("U", 2), ("O", 2), ("SO", 2), ("SO", 3)])
@pytest.mark.parametrize("strength", [0.3, 1.0, 2.5])
def test_the_expected_rotation_is_near_the_mean_of_haar_samples(group, d, strength):
    f, gaussian = strength * np.diag(np.linspace(1, 0.7, d)), Draw(0).double(4000, d, d)
    q, r = np.linalg.qr(gaussian if group == "U" else gaussian.real)
    samples = q * (r.diagonal(0, 1, 2) / abs(r.diagonal(0, 1, 2)))[:, None]
    if group == "SO":
        samples[..., 0] *= np.linalg.det(samples)[:, None]
    weights = np.exp((2 if group == "U" else 1) * np.einsum("nab,ab->n", samples, f).real)
    mean = np.tensordot(weights, samples, 1) / weights.sum()
    np.testing.assert_allclose(kernels.expected_rotations(f[None].astype("c8"), group)[0], mean, atol=0.12)
