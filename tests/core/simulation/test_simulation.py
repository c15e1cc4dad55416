"""The inner loops of the simulated link, against their equations."""

import numpy as np

from kernel_checks import Draw, assert_close, kernels, shapes


@shapes
def test_fill_noise(seed):
    start, found = 2**64 - 100 - seed, np.zeros(Draw(seed).sizes(700), "c8")
    z = (np.uint64(start) + np.arange(len(found), dtype="u8")) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        z = (z ^ z >> np.uint64(shift)) * np.uint64(factor)
    uniform, turns = ((z >> np.uint64(33)) + 0.5) / 2**31, z.astype("u4") / 2**32
    kernels.fill_noise(found, start, 2.0)
    assert_close(found, 2 * np.sqrt(-np.log(uniform)) * np.exp(2j * np.pi * turns), 1e-5)


@shapes
def test_fill_levels(seed):
    draw, count = Draw(seed), 2 << seed % 5
    draws = draw.index(256, *draw.sizes(200)).astype("u1")
    found = np.zeros(len(draws), "f4")
    kernels.fill_levels(found, draws, count, 0.5)
    assert_close(found, 0.5 * (draws % count - (count - 1) / 2), 0)


@shapes
def test_orthonormalize(seed):
    draw = Draw(seed)
    count, columns, spare = draw.sizes(5, 8, 5)
    matrices = draw.double(count, columns + spare - 1, columns)
    q, r = np.linalg.qr(matrices)
    kernels.orthonormalize(matrices)
    assert_close(matrices, q * np.sign(r.diagonal(0, 1, 2).real)[:, None], 1e-10)


@shapes
def test_sum_sinusoids(seed):
    draw = Draw(seed)
    (phases, shifts), times = 500 * draw.double(2, *draw.sizes(5, 40)).real, np.array([0, 1e-3, 86400.0])
    expected = np.exp(2j * np.pi * (phases + shifts * times[:, None, None])).sum(axis=2)
    assert_close(kernels.sum_sinusoids(phases, shifts, times), expected, 1e-5)


@shapes
def test_unfold(seed):
    draw = Draw(seed)
    count, half, columns = draw.sizes(3, 9, 40)
    rows = draw.positive(count, 2 * half, columns, dtype="f4")
    odd, even = rows[:, :half], rows[:, : half - 1 : -1]
    expected = np.concatenate([even - odd, (even + odd)[:, ::-1]], axis=1)
    kernels.unfold(rows)
    assert_close(rows, expected, 0)


@shapes
def test_propagate(seed):
    draw = Draw(seed)
    symbols, count, subcarriers, rx, d = draw.sizes(4, 5, 120, 9, 8)
    weights, snapshots = draw.positive(symbols, count, dtype="f4"), draw.single(count, subcarriers, rx, d)
    rotation, sent, received = (
        draw.single(symbols),
        draw.single(symbols, subcarriers, d),
        draw.single(symbols, subcarriers, rx),
    )
    truth = np.einsum("t,tn,nfrl->tfrl", rotation, weights, snapshots)
    expected = received + (truth @ sent[..., None])[..., 0]
    assert_close(kernels.propagate(weights, snapshots, rotation, sent, received), truth)
    assert_close(received, expected)
