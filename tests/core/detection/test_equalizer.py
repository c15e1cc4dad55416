"""The equalizer against its equation."""

import numpy as np
import pytest

from kernel_checks import Draw, assert_close, kernels, shapes
from plain_equalizer import equalized

precisions = pytest.mark.parametrize(("dtype", "tolerance"), [("c8", 1e-4), ("c16", 1e-11)])


def in_noise(y, h, noise):
    """The kernel on all cells, with one variance for each antenna."""
    noise = np.zeros((y.shape[1], 1)) + np.reshape(noise, (-1, 1))
    symbols, variances, total = kernels.equalize(
        y, h, np.ones(len(y), bool), noise, np.zeros(1), np.ones(len(noise)), True
    )
    return symbols, variances.T, total


@shapes
@precisions
@pytest.mark.parametrize("sizes", [None, (4, 4), (4, 2), (2, 2)])
def test_equalize(seed, sizes, dtype, tolerance):
    draw = Draw(seed)
    rows, columns, rx = draw.sizes(4, 60, 9)
    (rx, d), cells = sizes or (rx, 1 + seed % 8), rows * columns
    y, h = draw.double(cells, rx).astype(dtype), draw.double(cells, rx, d).astype(dtype)
    wanted, noise, shares = (
        draw.index(30, cells) > 0,
        0.1 * draw.positive(rx, columns) ** 3,
        draw.positive(rx),
    )
    for error in 0.1 * draw.positive(columns), 0.1 * draw.positive(cells):
        disturbance = np.tile(noise, rows).T + np.outer(np.resize(error, cells), shares)
        symbols, variances = equalized(y, h, disturbance)
        found, each, total = kernels.equalize(y, h, wanted, noise, error, shares, True)
        assert found.dtype == dtype
        assert_close(found, symbols * wanted[:, None], tolerance)
        assert_close(each, variances.T * wanted, tolerance)
        assert_close(total, variances[wanted].sum(), tolerance)
    alone, none, _ = kernels.equalize(y, h, wanted, noise, error, shares, False)
    assert np.array_equal(alone, found) and none.shape == (d, 0)


@pytest.mark.parametrize("scale", [1e-25, 1e-3, 1, 1e6, 1e25])
def test_single_precision_keeps_its_accuracy_on_nearly_singular_channels_at_any_scale(scale):
    draw = Draw(0)
    h = (
        draw.unitary(50, 4, 4)
        * np.geomspace(1, np.geomspace(1, 1e-4, 50), 4).T[:, None]
        @ draw.unitary(50, 4, 4)
    )
    h = (scale * h).astype("c8")
    y, noise = (h @ draw.single(50, 4, 1))[..., 0], 1e-9 * scale**2 * draw.positive(4)
    (symbols, variances), (found, each, total) = equalized(y, h, noise), in_noise(y, h, noise)
    assert_close(found, symbols, 3e-4)
    np.testing.assert_allclose(each, variances, rtol=1e-2)
    assert_close(total, variances.sum())


def test_a_layer_that_is_not_carried_is_zero_and_counts_as_an_error_of_one():
    h = np.tile(np.complex64([[2, 0], [1j, 0]]), (20, 1, 1))
    found, variances, total = in_noise(h[..., 0] * 3, h, 0.0)
    assert_close(found, np.tile([3, 0], (20, 1)))
    assert_close(total, 20)
    assert variances[:, 0].max() < 1e-9 and variances[:, 1].min() > 1e9


@shapes
@precisions
def test_a_dead_antenna_changes_nothing(seed, dtype, tolerance):
    draw = Draw(seed)
    y, h, noise = draw.double(40, 3).astype(dtype), draw.double(40, 3, 2).astype(dtype), draw.positive(3)
    y[:, 1] = h[:, 1] = noise[1] = 0
    for found, expected in zip(
        in_noise(y, h, noise), equalized(y[:, ::2], h[:, ::2], noise[::2]), strict=False
    ):
        assert_close(found, expected, tolerance)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("value", [np.nan, np.inf, complex(0, -np.inf)])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_one_entry_that_is_not_finite_shows_in_the_sum(dtype, value, noise):
    for spoiled in range(2):
        arrays = Draw(0).double(40, 2).astype(dtype), Draw(1).double(40, 2, 2).astype(dtype)
        arrays[spoiled].flat[37] = value
        assert np.isnan(in_noise(*arrays, noise)[2])
