"""The filters in single tiles and in windows, against dense LMMSE and the dense Gaussian density."""

import numpy as np
import pytest

from kernel_checks import Draw, adjoint, assert_close, shapes
from tile_checks import LANES, assert_refused, by_tile, in_lanes, kernels, plain


def dense(x, signal, noise):
    """LMMSE on the columns of x, its variance, and the log density without its term log(pi noise)."""
    total = signal + noise * np.eye(len(x))
    passed = signal @ np.linalg.inv(total)
    energy = np.sum(x.conj() * np.linalg.solve(total, x)).real
    return (
        passed @ x,
        noise * passed.diagonal().real,
        -energy - x.shape[1] * np.linalg.slogdet(total / noise)[1],
    )


def draw_tiles(draw):
    blocks, modes, size, rx, layers = draw.sizes(4, 3, 3, 3, 4)
    t = draw.single(blocks * LANES, modes, size, rx, layers)
    energy = np.sum(abs(t) ** 2, axis=(2, 3, 4)).T
    shares, gains = draw.positive(4, modes, len(t), dtype="f4"), draw.positive(size, len(t), dtype="f4")
    return t, (energy, shares, gains, 5 * draw.positive(modes, rx))


def draw_windows(draw, t):
    """Windows that begin at any lane and do not overlap: U, its `Modes`, and the starts."""
    tiles, _, size = t.shape[:3]
    (length,) = draw.sizes(min(tiles, 2 * LANES + 1))
    (rank,), gap = draw.sizes(min(length * size, 7)), int(draw.index(2))
    starts = np.arange(tiles - length, -1, -length - gap)[:4]
    starts -= draw.index(starts[-1] + 1)
    u, margin = draw.unitary(length * size, rank), [(LANES, LANES)]
    vectors = u.reshape(length, size, rank).T
    vectors = np.pad(np.stack([vectors.real, vectors.imag], 2), [(0, 0)] * 3 + margin).astype("f4")
    unseen = np.pad(0.1 * draw.positive(size, length, dtype="f4"), [(0, 0), *margin])
    return u, (vectors, -np.sort(-3 - draw.positive(rank, dtype="f4") ** 4), unseen), starts


@shapes
def test_filter_tiles(seed):
    draw = Draw(seed)
    t, tiles = draw_tiles(draw)
    _, shares, gains, scales = tiles
    gains *= 10.0 ** (draw.index(9, *gains.shape) - 4) * (draw.index(5, len(t)) > 0)
    mean, variance, scores = np.zeros(t.shape, complex), np.zeros(t.shape[:4]), np.zeros(len(t))
    for g, j, r in np.ndindex(len(t), *scales.shape):
        signal = np.diag(gains[:, g].astype(float) * scales[j, r] * shares[0, j, g])
        mean[g, j, :, r], variance[g, j, :, r], score = dense(t[g, j, :, r], signal, shares[1, j, g])
        scores[g] += score
    found = kernels.filter_tiles(in_lanes(t), tiles)
    assert_close(by_tile(found[0]), mean)
    assert_close(by_tile(found[1]), variance)
    assert_close(found[2], scores)


@shapes
def test_windows(seed):
    draw = Draw(seed)
    t, tiles = draw_tiles(draw)
    u, modes, starts = draw_windows(draw, t)
    (_, shares, _, scales), (count,), reference = tiles, draw.sizes(t.shape[1]), draw.positive(len(t))
    size, rx, layers = t.shape[2:]
    length, unseen = len(u) // size, modes[2][:, LANES:-LANES].T
    mean, variance = np.zeros(t[:, :count].shape, complex), np.zeros(t[:, :count].shape[:4])
    scores = np.array([-reference[start : start + length].sum() for start in starts])
    for w, j, r in np.ndindex(len(starts), count, rx):
        own = slice(starts[w], starts[w] + length)
        share, noise = shares[:2, j, own].mean(axis=1, dtype=float)
        signal = share * scales[j, r] * (u * modes[1]) @ adjoint(u)
        x, errors, score = dense(t[own, j, :, r].reshape(-1, layers), signal, noise)
        mean[own, j, :, r], scores[w] = x.reshape(length, size, layers), scores[w] + score
        variance[own, j, :, r] = errors.reshape(length, size) + share * scales[j, r] * unseen

    parts, doubts, found = kernels.analyse_windows(in_lanes(t), tiles, modes, starts, count, reference)
    assert_close(found, scores)
    blank, without = in_lanes(0 * mean), plain.blank_like(in_lanes(t), count, 0)
    written = blank, in_lanes(0 * variance)
    kernels.write_windows(parts, doubts, modes, starts, *written)
    assert_close(by_tile(written[0]), mean)
    assert_close(by_tile(written[1]), variance)
    plain.write_windows(parts, doubts, modes, starts, *without)
    assert_close(by_tile(without[0]), mean)


@shapes
def test_modes_far_below_the_noise_are_left_as_error(seed):
    draw = Draw(seed)
    t, tiles = draw_tiles(draw)
    _, modes, starts = draw_windows(draw, t)
    tiles[1][:], modes[1][1:] = 1, 1e-4
    parts, doubts, _ = plain.analyse_windows(in_lanes(t), tiles, modes, starts, 1, np.zeros(len(t)))
    assert parts[:, :, 0].all() and not parts[:, :, 1:].any()
    assert_close(doubts[..., 1:-1], 1e-4 * tiles[3][0, :, None] + 0 * doubts[..., 1:-1])


@shapes
def test_windows_and_modes_out_of_range_are_refused(seed):
    draw = Draw(seed)
    t, tiles = draw_tiles(draw)
    u, modes, starts = draw_windows(draw, t)
    outside = -1, len(t) - len(u) // t.shape[2] + 1, 2**63 - 1
    arguments = in_lanes(t), tiles, modes, starts, 1, np.zeros(len(t))
    assert_refused(plain.analyse_windows, arguments, (3,), *outside)
    assert_refused(plain.analyse_windows, arguments, (4,), -1, 0, t.shape[1] + 1)
    arguments = *plain.analyse_windows(*arguments)[:2], modes, starts, *plain.blank_like(arguments[0], 1, 1)
    assert_refused(plain.write_windows, arguments, (3,), *outside)
    assert_refused(plain.write_windows, arguments, (5,), plain.blank_like(arguments[4], 1, 2)[1])


@shapes
def test_a_mixture_has_the_moments_of_its_parts(seed):
    draw = Draw(seed)
    shape = draw_tiles(draw)[0].shape
    means, variances = draw.double(2, *shape), draw.positive(2, *shape[:4])
    weights, a, variance = draw.rng.random(shape[0], "f4"), in_lanes(means[0]), in_lanes(variances[0])
    kernels.mix_estimates(a, variance, in_lanes(means[1]), in_lanes(variances[1]), weights)
    chances = np.array([1 - weights, weights]).reshape(2, -1, 1, 1, 1, 1)
    mean = np.sum(chances * means, axis=0)
    second = np.sum(chances * (abs(means) ** 2 + variances[..., None]), axis=0)
    assert_close(by_tile(a), mean)
    assert_close(by_tile(variance), np.mean(second - abs(mean) ** 2, axis=-1))


@pytest.mark.parametrize("last", [[0, 1, 0], [0, 1j, 0], [0, 0, 1]])
def test_a_last_mode_with_some_zeros_is_written(last):
    vectors = np.zeros((2, 1, 2, 2 + 2 * LANES), "f4")
    vectors[:, 0, 0, LANES:-LANES] = np.eye(2)
    modes = vectors, np.ones(2, "f4"), np.zeros((1, 2 + 2 * LANES), "f4")
    parts, expected = np.array([[[[1, 2, 3], last]]], "c8"), np.zeros((LANES, 1, 1, 3, 1), complex)
    written = plain.blank_like(in_lanes(expected), 1, 0)
    plain.write_windows(parts, np.zeros((1, 1, 3, 3), "f4"), modes, np.array([1]), *written)
    expected[1:3, 0, 0, :, 0] = parts[0, 0]
    np.testing.assert_array_equal(by_tile(written[0]), expected)


def test_a_blank_estimate_needs_a_mode():
    arguments = in_lanes(np.ones((LANES, 2, 1, 1, 1))), 1, 0
    assert_refused(plain.blank_like, arguments, (1,), 0, -1)
    assert_refused(plain.blank_like, arguments, (2,), -1)


@shapes
def test_window_modes_are_the_strong_eigenvectors_of_the_covariance(seed):
    draw = Draw(seed)
    tiles, size = draw.sizes(9, 3)
    (rank,), count, snr = draw.sizes(min(tiles * size, 7)), tiles * size, 3.0
    rows, (unseen, gain) = draw.double(rank, count), draw.positive(2, count)
    roots = (rows * gain).T
    powers, u = (each[..., ::-1] for each in np.linalg.eigh(roots @ adjoint(roots)))
    values, turn = np.linalg.eigh(adjoint(roots) @ roots)
    for above in range(rank + 1):
        floor = np.r_[2 * powers[0], powers[:rank], 0][above : above + 2].mean()
        found = kernels.window_modes(rows, unseen, gain, values, turn, tiles, floor, snr)
        kept = powers[: max(above, 1)]
        strong = u[:, : len(kept)] * kept @ adjoint(u[:, : len(kept)])
        vectors, left = found[0][..., LANES:-LANES], found[2][:, LANES:-LANES]
        vectors = (vectors[:, :, 0] + 1j * vectors[:, :, 1]).T.reshape(count, -1)
        assert_close(found[1], kept)
        assert_close(adjoint(vectors) @ vectors, np.eye(len(kept)))
        assert_close(vectors * kept @ adjoint(vectors), strong)
        assert_close(left.T.ravel(), unseen * gain**2 + np.sum(abs(roots) ** 2, 1) - strong.diagonal().real)
        assert found[3] == pytest.approx(np.average(kept, weights=kept / (kept + 1 / snr)))
        for padded in found[0], found[2]:
            assert not padded[..., :LANES].any() and not padded[..., -LANES:].any()
