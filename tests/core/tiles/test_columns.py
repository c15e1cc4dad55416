"""From a tile's state to independent modes in time and columns of antennas."""

import numpy as np
import pytest

from kernel_checks import Draw, adjoint, assert_close, shapes
from tile_checks import LANES, by_tile, in_lanes, kernels, orthogonal, plain


@shapes
def test_separate_modes(seed):
    draw = Draw(seed)
    blocks, states, modes, size, rx, layers = draw.sizes(3, 4, 3, 3, 5, 3)
    y, forward = draw.single(blocks * LANES, states, size, rx, layers), draw.positive(modes, states) - 1
    gains = draw.positive(size, len(y), dtype="f4") * (np.arange(len(y)) % 5 < 4)
    t, covariance, doubt = kernels.separate_modes(in_lanes(y), forward, gains, 3.0)
    expected = np.einsum("ja,ga...->gj...", forward, y)
    assert_close(by_tile(t), expected)
    weights = gains.T / (gains.T + 1 / 3)
    weights /= layers * np.sum(weights * gains.T)
    products = expected[:, 0].conj() @ expected[:, 0].swapaxes(-1, -2)
    noise = layers * weights.sum() * np.eye(rx)
    assert_close(covariance + noise, np.tensordot(weights, products, 2), 1e-3)
    assert_close(doubt, np.sqrt(layers * np.sum(weights**2)))


@shapes
def test_the_covariance_of_noise_alone_is_as_large_as_its_doubt(seed):
    draw = Draw(seed)
    noise, gains = in_lanes(draw.single(32, 1, 3, 16, 2)), draw.positive(3, 32, dtype="f4") ** 3
    _, covariance, doubt = plain.separate_modes(noise, np.eye(1), gains, 1.0)
    assert 0.7 < np.sqrt(np.mean(abs(covariance) ** 2)) / doubt < 1.35


@shapes
def test_the_axes_of_that_covariance_make_the_columns_independent(seed):
    draw = Draw(seed)
    blocks, modes, size, rx, layers = draw.sizes(3, 3, 3, 5, 3)
    y = 5 * draw.double(rx, rx) @ draw.double(blocks * LANES, modes, size, rx, layers)
    t, covariance, doubt = plain.separate_modes(
        in_lanes(y), np.eye(modes), np.ones((size, len(y)), "f4"), 1.0
    )
    (values, axes), powers = np.linalg.eigh(covariance), draw.positive(modes)
    energy, scales, columns = kernels.mix_antennas(t, (covariance, values, axes, doubt, 20.0), powers, 1.7)
    mixed = by_tile(t)
    assert_close(mixed, axes.T @ y)
    assert_close(np.mean(mixed[:, 0] @ adjoint(mixed[:, 0]), axis=(0, 1)) / layers, np.diag(values + 1))
    assert_close(energy, np.sum(abs(y) ** 2, axis=(2, 3, 4)).T)
    assert_close(scales, np.outer(powers * np.where(np.arange(modes), 1.7, 1), columns))
    # Each power is drawn towards the mean, and never past it.
    mean = max(values.mean(), doubt)
    assert (scales[0] > 0).all() and (scales[0] >= np.minimum(values, mean) * (1 - 1e-9)).all()
    assert (scales[0] <= np.maximum(values, mean) * (1 + 1e-9)).all()


def test_a_column_without_power_is_trusted_to_be_so_only_after_many_paths():
    def assumed(values, paths):
        t, axes = in_lanes(np.ones((1, 1, 1, 2, 1))), np.array([[1, 1], [-1, 1]], complex) / 2**0.5
        spatial = axes * values @ axes.T, np.array(values), axes, 1e-4, paths
        return plain.mix_antennas(t, spatial, np.ones(1), 1.0)[2]

    assert_close(assumed([3.0, 3.0], 10.0), np.array([3.0, 3.0]))
    assert assumed([0.0, 2.0], 1.0)[0] > 0.5 and 1e-4 <= assumed([0.0, 2.0], 1e6)[0] < 1e-2


@shapes
@pytest.mark.parametrize("rx", [1, 2, 4, 5])
@pytest.mark.parametrize("weakest", [1, 0.01])
def test_part_slot_filters_along_the_principal_axes(seed, rx, weakest):
    draw = Draw(seed)
    (modes, size, layers), tiles = draw.sizes(3, 3, 3), 32
    mixing = 10 * draw.unitary(rx, rx) * np.geomspace(1, weakest, rx)
    signal, noise = draw.double(2, tiles, 3, size, rx, layers)
    state, forward = in_lanes(mixing @ signal + noise), orthogonal(draw, 3)[:modes]
    powers, (now, usual) = draw.positive(modes), draw.positive(2)
    shares, gains = draw.positive(4, modes, tiles, dtype="f4"), draw.positive(size, tiles, dtype="f4")
    found = kernels.part_slot(state, forward, powers, shares, gains, now, usual, 20.0)

    t, covariance, doubt = plain.separate_modes(state, forward, gains, now * powers[0])
    axes, eigenvalues = found[3], np.linalg.eigvalsh(covariance)
    values = (adjoint(axes) @ covariance @ axes).diagonal().real.copy()
    if rx <= 4 and 8 * max(eigenvalues[0], doubt) > eigenvalues.mean():
        np.testing.assert_array_equal(axes, np.eye(rx))
    else:
        assert_close(adjoint(axes) @ axes, np.eye(rx))
        assert_close(axes * values @ adjoint(axes), covariance, 1e-3)
    energy, scales, columns = plain.mix_antennas(
        t, (covariance, values, axes, doubt, 20.0), powers, usual / now
    )
    expected = t, energy, scales, axes, columns, *plain.filter_tiles(t, (energy, shares, gains, scales))
    for each, twin in zip(found, expected, strict=True):
        assert_close(each, twin, 1e-3)
