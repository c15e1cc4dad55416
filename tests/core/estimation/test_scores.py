"""Estimates of the coefficients and their scores, against their equations."""

import numpy as np

from kernel_checks import Draw, assert_close, kernels, shapes


def problem(seed):
    draw = Draw(seed)
    rows, columns, *rest = draw.sizes(4, 9, 5, 9, 8)
    z = draw.single(rows * columns, *rest)
    return draw, columns, z, draw.positive(2, rest[0])[draw.index(2, len(z))], draw.positive(*z.shape[:3])


@shapes
def test_shrink(seed):
    draw, _, z, gain, _ = problem(seed)
    s, g = draw.positive(z.shape[2]), gain[:, :, None]
    estimate, variance = kernels.shrink(z, gain, s)
    assert_close(variance, s / (s * g**2 + 1), 1e-12)
    assert_close(estimate, (s * g / (s * g**2 + 1))[..., None] * z)


@shapes
def test_score(seed):
    draw, _, z, gain, variance = problem(seed)
    c = draw.single(*z.shape)
    squares = np.sum(abs(z - gain[:, :, None, None] * c) ** 2, axis=(1, 2, 3))
    spent = z.shape[3] * np.einsum("ik,ikc->i", gain**2, variance)
    expected = squares.sum(), spent.sum(), squares + 2 * spent, spent
    for pair in zip(kernels.score(z, gain, c, variance), expected, strict=True):
        assert_close(*pair)


@shapes
def test_add_freedom(seed):
    draw, _, _, gain, variance = problem(seed)
    alone, (absorbed, freedom) = draw.positive(*variance.shape), draw.positive(2, len(gain))
    expected = variance + np.minimum(absorbed / freedom, 1)[:, None, None] * alone
    found, total = kernels.add_freedom(variance, absorbed, alone, freedom, gain, 3)
    assert_close(found, expected, 1e-12)
    assert_close(total, 3 * np.einsum("ik,ikc->", gain**2, expected), 1e-12)


@shapes
def test_blend(seed):
    draw, columns, a, gain, variance = problem(seed)
    b, other, risks = (
        draw.single(*a.shape),
        draw.positive(*variance.shape),
        a[0].size * draw.positive(2, len(a)),
    )
    distance = np.sum(abs(gain[:, :, None, None] * (a - b)) ** 2, axis=(1, 2, 3))
    row, column = np.divmod(np.arange(len(a)), columns)
    near = np.maximum(abs(row[:, None] - row), abs(column[:, None] - column)) <= seed % 3
    w = np.clip(0.5 + 0.5 * (near @ (risks[0] - risks[1])) / (near @ distance), 0, 1)
    expected = (
        a + w[:, None, None, None] * (b - a),
        variance + w[:, None, None] * (other - variance),
        (1 - w) * risks[0] + w * risks[1] - w * (1 - w) * distance,
        w,
    )
    found = kernels.blend((a, variance, risks[0]), (b, other, risks[1]), gain, columns, seed % 3)
    for pair in zip(found, expected, strict=True):
        assert_close(*pair)
