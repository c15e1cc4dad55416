"""The equalizer against its equation."""

import numpy as np
import pytest

from kernel_checks import Draw, adjoint, assert_close, kernels, shapes


def equalized(y, h, variance):
    h = h.astype(complex)
    g = np.linalg.solve(adjoint(h) @ h + variance * np.eye(h.shape[2]), adjoint(h))
    gain = (g @ h).diagonal(0, 1, 2).real
    return (g @ y[..., None])[..., 0] / gain, 1 / gain - 1


@shapes
@pytest.mark.parametrize(("dtype", "tolerance"), [("c8", 1e-4), ("c16", 1e-12)])
def test_equalize(seed, dtype, tolerance):
    draw, d = Draw(seed), 1 + seed % 8
    cells, rx = draw.sizes(80, 9)
    y, h, wanted = (
        draw.double(cells, rx).astype(dtype),
        draw.double(cells, rx, d).astype(dtype),
        draw.index(30, cells) > 0,
    )
    (symbols, errors), (found, error) = equalized(y, h, 0.1), kernels.equalize(y, h, wanted, 0.1)
    assert found.dtype == dtype
    assert_close(found, symbols * wanted[:, None], tolerance)
    assert_close(error, errors[wanted].sum(), tolerance)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_single_precision_keeps_its_accuracy_on_nearly_singular_channels_at_any_scale(scale):
    draw = Draw(0)
    h = (
        draw.unitary(50, 4, 4)
        * np.geomspace(1, np.geomspace(1, 1e-4, 50), 4).T[:, None]
        @ draw.unitary(50, 4, 4)
    )
    h = (scale * h).astype("c8")
    y, variance = (h @ draw.single(50, 4, 1))[..., 0], 1e-9 * scale**2
    (symbols, errors), (found, error) = (
        equalized(y, h, variance),
        kernels.equalize(y, h, np.ones(50, bool), variance),
    )
    assert_close(found, symbols, 3e-4)
    assert_close(error, errors.sum())


def test_a_layer_that_is_not_carried_is_zero_and_counts_as_an_error_of_one():
    h = np.tile(np.complex64([[2, 0], [1j, 0]]), (20, 1, 1))
    found, error = kernels.equalize(h[..., 0] * 3, h, np.ones(20, bool), 0.0)
    assert_close(found, np.tile([3, 0], (20, 1)))
    assert_close(error, 20)
