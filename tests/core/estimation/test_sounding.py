"""The steps between a slot and its PRGs' coefficients, against their equations."""

import numpy as np
import pytest

from kernel_checks import Draw, adjoint, assert_close, kernels, shapes
from prgsync.core import kernels as plain


@shapes
def test_descramble(seed):
    draw = Draw(seed)
    samples = draw.single(*draw.sizes(50, 9))
    factors = draw.single(len(samples))
    assert_close(kernels.descramble(samples, factors), samples * factors[:, None])


@shapes
def test_project_pilots(seed):
    draw = Draw(seed)
    count, kinds, groups, values, inner, rx = draw.sizes(40, 3, 3, 7, 9, 10)
    pilots, index = draw.single(30, rx), draw.index(30, count, groups * inner)
    forward, kind = draw.single(kinds, groups, values, inner), np.sort(draw.index(kinds, count))
    expected = forward[kind] @ pilots[index].reshape(count, groups, inner, rx)
    assert_close(kernels.project_pilots(pilots, index, forward, kind), expected.reshape(count, -1, rx))


@shapes
def test_reduce_pilots(seed):
    draw = Draw(seed)
    count, kinds, groups, values, size, rx, d = draw.sizes(40, 3, 3, 7, 7, 9, 8)
    u, mix = (
        draw.single(count, groups * values, rx),
        draw.single(rx, rx) * (np.eye(rx, dtype="f4") + seed % 2),
    )
    snr, share = draw.positive(rx), draw.positive(count, dtype="f4")
    back, group, kind = draw.single(kinds, d, size, values), draw.index(groups, d), draw.index(kinds, count)
    power, strength = draw.positive(*u.shape[:2], dtype="f4"), draw.positive(count, size, dtype="f4")
    s = share[:, None, None] * snr
    weighted = (u @ mix / (s * power[..., None] + 1)).reshape(count, groups, values, rx)
    expected = (back[kind] @ weighted[:, group]).transpose(0, 2, 3, 1) * (s * strength[..., None] + 1)[
        ..., None
    ]
    assert_close(kernels.reduce_pilots(u, mix, snr, share, (back, group, kind, power, strength)), expected)


@shapes
def test_unmix_antennas(seed):
    draw = Draw(seed)
    count, size, modes, rx, d = draw.sizes(40, 4, 3, 6, 8)
    c, unmix = (
        draw.single(count, size, modes * rx, d),
        draw.single(rx, rx) * (np.eye(rx, dtype="f4") + seed % 2),
    )
    assert_close(kernels.unmix_antennas(c, unmix), (unmix.T @ c.reshape(-1, rx, d)).reshape(c.shape))


def expanded(c, basis, kind, time_basis, offset, subcarriers, stride):
    modes = np.einsum("ifk,ikcl->ifcl", basis[kind], c).reshape(
        len(c) * basis.shape[1], time_basis.shape[1], -1, c.shape[3]
    )
    return np.einsum("tm,fmrl->tfrl", time_basis, modes[offset : offset + subcarriers : stride])


@shapes
def test_expand_slot(seed):
    draw = Draw(seed)
    count, size, modes, rx, d, kinds, width, symbols, stride = draw.sizes(
        9, 5, 4, 5, 5, 3, 25, 14, 1 + seed % 2 * 30
    )
    offset = int(draw.index(width))
    bases = draw.single(kinds, width, size), draw.index(kinds, count), draw.single(symbols, modes)
    given = (
        draw.single(count, size, modes * rx, d),
        *bases,
        offset,
        *draw.sizes(count * width - offset),
        stride,
    )
    assert_close(kernels.expand_slot(*given), expanded(*given))


@pytest.mark.parametrize(("rx", "d"), [(4, 4), (3, 3)])
def test_a_slot_that_is_written_past_the_cache(rx, d):
    draw = Draw(0)
    given = (
        draw.single(30, 3, 2 * rx, d),
        draw.single(1, 24, 3),
        np.zeros(30, int),
        draw.single(14, 2),
        12,
        708,
        1,
    )
    assert_close(plain.expand_slot(*given), expanded(*given))


@shapes
def test_antenna_covariance(seed):
    draw = Draw(seed)
    count, rx = draw.sizes(100, 9)
    u, g, noise = 3 * draw.single(count, rx), draw.positive(count, dtype="f4"), draw.positive(rx)
    snr, white = np.mean(5 / noise), u / np.sqrt(noise)
    w = g / (g * snr + 1) ** 2
    covariance = (adjoint(white) * w @ white - w.sum() * np.eye(rx)) / (w @ g)
    expected = covariance, np.sqrt(rx * w @ w) / (w @ g), snr
    for pair in zip(kernels.antenna_covariance(u, g, noise, 5.0), expected, strict=True):
        assert_close(*pair)


@shapes
def test_antenna_mixing(seed):
    draw = Draw(seed)
    noise = draw.positive(*draw.sizes(9))
    vectors = draw.unitary(len(noise), len(noise))
    mix, unmix = kernels.antenna_mixing(noise, vectors)
    assert_close(mix, vectors / np.sqrt(noise)[:, None])
    assert_close(unmix, np.linalg.inv(mix))


@shapes
def test_map_pilots(seed):
    draw = Draw(seed)
    kinds, width, size, symbols, count, groups, pilots, d = draw.sizes(3, 24, 5, 4, 3, 3, 13, 4)
    basis, vectors, modes = draw.double(kinds, width, size), draw.double(symbols, count), draw.positive(count)
    layout = (
        draw.index(symbols, groups, pilots),
        draw.index(width, groups, pilots),
        draw.positive(groups, pilots, d),
    )
    a = np.einsum("kgpc,gpm,gpl->kgplcm", basis[:, layout[1]], vectors[layout[0]], layout[2])
    mapping, covariance = kernels.map_pilots(basis, vectors, modes, layout)
    assert_close(mapping, a.reshape(kinds, groups, pilots, -1), 1e-12)
    assert_close(covariance, (a * modes).reshape(mapping.shape) @ adjoint(mapping), 1e-12)


@shapes
def test_match_pilots(seed):
    draw = Draw(seed)
    kinds, groups, pilots, d, size, count = draw.sizes(3, 3, 13, 4, 5, 3)
    mapping, forward = (
        draw.double(kinds, groups, pilots, d * size * count),
        draw.unitary(kinds, groups, pilots, pilots),
    )
    power, group, modes = (
        1000 * draw.positive(kinds, groups, pilots),
        draw.index(groups, d),
        draw.positive(count),
    )
    turned = (forward @ mapping).reshape(kinds, groups, pilots, d, size, count)[:, group, :, np.arange(d)]
    information = np.einsum("lkjc,klj->kc", abs(turned[..., -1]) ** 2, 1 / (3 * power[:, group] + 1)) / d
    expected = np.sqrt(information / (1 - 3 * modes[-1] * information))
    back, gain = kernels.match_pilots(mapping, power, forward, group, modes, 3.0)
    assert_close(gain, expected, 1e-10)
    assert_close(
        back, np.einsum("lkjcm,kc->klcmj", turned.conj(), 1 / expected).reshape(kinds, d, -1, pilots)
    )
