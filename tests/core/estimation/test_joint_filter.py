"""The loops that make a patch's filter, against dense linear algebra."""

import numpy as np

from kernel_checks import Draw, adjoint, assert_close, kernels, shapes


def correlation(draw):
    """A singular W, its blocks, which block joins each pair of members, and the gains."""
    width, size, rank = draw.sizes(12, 6, 45)
    root = draw.double(width * size, rank)
    w = root @ adjoint(root)
    blocks = w.reshape(width, size, width, size).swapaxes(1, 2).reshape(-1, size, size)
    return w, blocks, np.arange(width**2).reshape(width, width), draw.positive(len(w))


@shapes
def test_lagged_blocks(seed):
    draw = Draw(seed)
    kinds, size, width, count, length = draw.sizes(3, 6, 25, 9, 90)
    analysis, lags = draw.double(kinds, size, width), draw.double(length)
    pairs = np.column_stack([draw.index(kinds, count, 2), draw.index(120, count) - 30])
    lag = (pairs[:, 2, None, None] + np.arange(width)[:, None] - np.arange(width)).clip(
        1 - length, length - 1
    )
    blocks = (
        analysis[pairs[:, 0]]
        @ np.where(lag < 0, lags[abs(lag)].conj(), lags[abs(lag)])
        @ adjoint(analysis[pairs[:, 1]])
    )
    assert_close(
        kernels.lagged_blocks(analysis, pairs, lags), np.concatenate([blocks, adjoint(blocks)]), 1e-12
    )


@shapes
def test_factor_correlation_and_filter_vectors(seed):
    w, blocks, which, gain = correlation(Draw(seed))
    rows, unseen, _ = kernels.factor_correlation(blocks, which, gain, 3.0)
    assert (
        abs(unseen + np.sum(abs(rows) ** 2, axis=0) - w.diagonal()).max() < 1e-9
        and (unseen * gain**2).max() <= 3
    )
    rows, _, gram = kernels.factor_correlation(blocks, which, gain, 1e-9)
    assert len(rows) == np.linalg.matrix_rank(w)
    values, turn = np.linalg.eigh(gram)
    q, s = kernels.filter_vectors(rows, gain, values, turn.T)
    assert_close(adjoint(q) @ q, np.eye(len(rows)), 1e-6)
    assert_close(q * values @ adjoint(q), gain[:, None] * w * gain, 1e-9)
    assert_close(s, w * gain @ q, 1e-6)


@shapes
def test_pose_laplacians_and_freedom(seed):
    draw = Draw(seed)
    w, blocks, which, gain = correlation(draw)
    u, snr, width = gain[:, None] * w * gain, draw.positive(3), len(which)
    values, vectors = np.linalg.eigh(u)
    expected = np.zeros((2, 1, width, width))
    for n in (1, 2):
        for s in snr:
            passed = np.eye(len(u)) - np.linalg.matrix_power(np.linalg.inv(s * u + np.eye(len(u))), n)
            ties = (passed * s * u.T).real.reshape(width, -1, width, len(u) // width).sum(axis=(1, 3))
            expected[n - 1] += np.diag(ties.sum(axis=1)) - ties
    found = kernels.pose_laplacians(blocks, which[None], gain[None], values[None], vectors[None], snr)
    assert_close(found, expected, 1e-9)
    shares = np.linalg.solve(expected[0] + 0.1 * np.eye(width), expected[1]).diagonal(0, 1, 2)
    assert_close(kernels.pose_freedom(expected, 0.1), shares.clip(0, 1), 1e-9)


@shapes
def test_average_patches(seed):
    draw = Draw(seed)
    count, kinds, patches, width, entries = draw.sizes(20, 3, 9, 5, 40)
    values = draw.positive(kinds, width, entries, dtype=("f4", "f8")[seed % 2])
    layout = (
        draw.index(count, patches, width),
        draw.index(kinds, patches),
        draw.positive(patches, width, dtype="f4"),
    )
    expected = np.zeros((count, entries))
    np.add.at(expected, layout[0], layout[2][..., None] * values[layout[1]])
    assert_close(kernels.average_patches(values, layout, count), expected)


@shapes
def test_posterior_variance(seed):
    draw = Draw(seed)
    kinds, rows, rank, columns = draw.sizes(3, 20, 9, 20)
    synthesis, unseen, values, s = (
        draw.double(kinds, rows, rank),
        draw.positive(kinds, rows),
        draw.positive(kinds, rank),
        draw.positive(columns),
    )
    expected = s * (
        unseen[..., None] + abs(synthesis) ** 2 @ (1 / (values[..., None] * (s * values[..., None] + 1)))
    )
    assert_close(kernels.posterior_variance(synthesis, unseen, values, s), expected, 1e-12)


@shapes
def test_factor_band(seed):
    draw = Draw(seed)
    kinds, patches, width = draw.sizes(3, 9, 12)
    roots, kind = draw.positive(kinds, width, width), draw.index(kinds, patches)
    places, count = np.arange(patches)[:, None] + 2 * np.arange(width), patches + 2 * width
    blocks, dense = roots @ adjoint(roots), 0.5 * np.eye(count)
    np.add.at(dense, (places[:, :, None], places[:, None]), blocks[kind])
    band = kernels.factor_band(blocks, places, kind, count, 0.5)
    assert_close(
        sum(np.diag(band[: count - k, k], -k) for k in range(band.shape[1])), np.linalg.cholesky(dense)
    )
    assert_close(kernels.factor_band(-blocks, places, kind, count, -0.5), np.sqrt(dense.diagonal())[:, None])
