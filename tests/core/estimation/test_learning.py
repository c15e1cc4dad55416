"""The loops that learn the noise and the prior, against their equations."""

import numpy as np

from kernel_checks import Draw, adjoint, assert_close, kernels, shapes


@shapes
def test_pilot_moments_and_residuals(seed):
    draw = Draw(seed)
    n, groups, rx, count = draw.sizes(13, 30, 5, 9)
    y, prgs, weights = draw.single(n, groups, rx), draw.index(count, groups), draw.index(3, count, rx) / 2
    sums, used = kernels.pilot_moments(y, prgs, weights)
    assert_close(sums, np.einsum("igr,gr,jgr->ij", y, weights[prgs], y.conj()), 1e-12)
    assert used == np.count_nonzero(weights[prgs])
    matrix, energy, expected = draw.double(n, n), np.ones((count, rx)), np.ones(count)
    kernels.add_residuals(matrix, y, prgs, energy, expected)
    inside = np.arange(count)[:, None] == prgs
    assert_close(energy, 1 + inside @ np.sum(abs(np.tensordot(matrix, y, 1)) ** 2, axis=0))
    assert_close(expected, 1 + inside.sum(axis=1) * matrix.trace().real)


@shapes
def test_positive_median(seed):
    draw = Draw(seed)
    values = draw.index(12, *draw.sizes(40)) - 3.0
    positive = np.sort(values[values > 0])
    assert kernels.positive_median(values) == (positive[(len(positive) - 1) // 2] if len(positive) else 0)


@shapes
def test_noise_profile_finds_a_loud_antenna_and_a_disturbed_prg(seed):
    count, rx = (2 + n for n in Draw(seed).sizes(30, 6))
    level, excess = np.r_[7.0, np.ones(rx - 1)], np.r_[np.ones(count - 1), 13]
    energy, expected = 40 * np.outer(excess, level), np.full(count, 40.0)
    found = kernels.noise_profile(energy, expected, True)
    assert_close(found[0], level)
    assert_close(found[1], np.where(excess > 1, 16, 1))
    assert (kernels.noise_profile(energy, expected, False)[0] == 1).all()


@shapes
def test_mix_bumps(seed):
    draw = Draw(seed)
    table = draw.double(*draw.sizes(300, 20))
    weights = draw.positive(table.shape[1])
    expected = table @ weights * np.exp(2j * np.pi * 0.013 * np.arange(len(table)))
    assert_close(kernels.mix_bumps(table, weights, 0.013), expected, 1e-12)


@shapes
def test_fit_bumps(seed):
    """Three samples stop the fit after four updates."""
    draw = Draw(seed)
    n, modes, bumps = (1 + size for size in draw.sizes(7, 2, 9))
    lag, turn, y = np.arange(n)[:, None] - np.arange(n), draw.unitary(modes, modes), draw.double(modes * n, 3)
    table, start = np.exp(1j * np.outer(np.arange(n), draw.positive(bumps) - 1)), draw.positive(bumps) / bumps
    parts = np.tensordot(adjoint(turn), y.reshape(modes, n, 3), 1)
    sums, power = parts @ adjoint(parts), np.mean(abs(y) ** 2)
    mean = np.angle(sums[:, lag == 1].sum()) / (2 * np.pi)
    each_bump = (
        np.where((lag < 0)[..., None], table[abs(lag)].conj(), table[abs(lag)])
        * np.exp(2j * np.pi * mean * lag)[..., None]
    )
    time, freq, noise = np.full(modes, 1 / modes), 0.7 * power * start, 0.3 * power
    for update in range(5):
        k = np.linalg.inv(time[:, None, None] * (each_bump @ freq) + noise * np.eye(n))
        if update == 4:
            break
        seen, expected = (np.einsum("mqp,pqb->mb", part, each_bump).real for part in (k @ sums @ k, 3 * k))
        ratio = time @ seen / (time @ expected) / np.where(freq < 0.1 * freq.max(), 1 + 1.3 / 3**0.5, 1)
        time, freq = time * np.clip(seen @ freq / (expected @ freq), 0.1, 10), freq * ratio.clip(0.1, 10)
        time, noise = (
            time / time.sum(),
            noise * np.einsum("mpp->", k @ sums @ k).real / np.einsum("mpp->", 3 * k).real,
        )
    lags, none = np.tile(lag.ravel(), modes), np.zeros(0, int)
    data = np.array([n]), np.array([3.0]), (y @ adjoint(y)).ravel(), np.ones(len(lags))
    along_time = (
        np.eye(modes) + 0j,
        np.full(modes, 1 / modes),
        np.arange(modes),
        np.arange(modes).repeat(n * n),
        none,
        0,
        0.0,
    )
    along_freq = table, start, np.arange(1 - n, n), lags + n - 1, np.flatnonzero(lags == 1), 1, -0.5
    found = kernels.fit_bumps(data, turn, along_time, along_freq, 0.0, 1e7)
    evidence = (
        3 * np.linalg.slogdet(k)[1].sum() - np.einsum("mpp->", k @ sums).real + y.size * (np.log(power) + 1)
    )
    filters = noise * np.einsum("am,mpq,bm->apbq", turn, k, turn.conj()).ravel()
    wanted = time, freq, mean, noise, filters, evidence, max(y.size * (power / noise - 1), 1e-9)
    for pair in zip((found[0][0], *found[1], *found[2:]), wanted, strict=True):
        assert_close(*pair, 1e-8)


@shapes
def test_unsmoothed_cells(seed):
    draw = Draw(seed)
    count, size, columns, d, kinds, cells = draw.sizes(9, 5, 6, 8, 3, 25)
    (z, c), gain, r = (
        draw.single(2, count, size, columns, d),
        draw.positive(count, size),
        draw.single(count, d, d),
    )
    chosen, basis, kind = draw.index(columns, 3), draw.double(kinds, cells, size), draw.index(kinds, count)
    g, blind = gain[..., None, None], 0.05 * np.sum(abs(basis[kind]) ** 2, axis=1)[..., None, None]
    aligned = (c + (z - g * c) * g / (g**2 + blind))[:, :, chosen] @ r[:, None]
    assert_close(
        kernels.unsmoothed_cells(z, c, gain, r, chosen, basis, kind, 0.05),
        basis[kind] @ aligned.reshape(count, size, -1),
    )


@shapes
def test_tapered_power(seed):
    draw = Draw(seed)
    count, n, step = draw.sizes(5, 40, 3)
    rows, hann = draw.double(count, n + 1), 1 - np.cos(2 * np.pi * np.arange(n + 1) / (n + 1))
    expected = np.mean(abs(np.fft.fft(rows * hann, step * (n + 1))) ** 2, axis=0) / 1.5
    assert_close(kernels.tapered_power(np.fft.fft(rows, step * (n + 1)), step), expected, 1e-12)


@shapes
def test_learn_paths(seed):
    draw = Draw(seed)
    n, snapshots = draw.sizes(75, 20)
    products, paths = np.sinc(np.arange(100) / 2), np.sort(draw.rng.permutation(100)[:n])
    powers, matched = draw.positive(n), 3 * draw.double(n, snapshots)
    found = kernels.learn_paths(products, paths, powers, matched, 2, 3.0)
    for _ in range(2):
        posterior = np.linalg.inv(products[abs(paths[:, None] - paths)] + np.diag(1 / powers))
        powers = np.mean(abs(posterior @ matched) ** 2, axis=1) / (1 - posterior.diagonal() / powers)
        paths, matched, powers = (each[powers > 3] for each in (paths, matched, powers))
    assert_close(found, np.bincount(paths, powers, 100), 1e-9)
