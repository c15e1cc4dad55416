"""The screen's figures against their definitions."""

import numpy as np

from kernel_checks import Draw, assert_close, kernels, shapes

TONES = np.arange(12).reshape(6, 2).T.copy()


@shapes
def test_screen_slot(seed):
    draw = Draw(seed)
    n_rb, rx, times = draw.sizes(40, 5, 3)
    n_rb, symbols, data = n_rb + 2, np.array([2, 11, 5, 8][: times + 1]), np.array([0, 1, 3, 4, 13])
    grid, factors = draw.single(14, 12 * n_rb, rx), np.exp(6j * draw.positive(len(symbols), 6, n_rb))
    flipped = (draw.index(2, times, 6, n_rb) > 0) | (np.arange(n_rb) == 0)
    directions = np.linalg.qr(draw.double(6, 6).real)[0].astype("f4")
    stated, within = np.array([True, True, False, False]), np.ones(n_rb - 1, bool)
    layout = symbols, data, np.array([[0, 3]]), TONES, directions, stated, within, 2, 2.0, -0.5
    found = kernels.screen_slot(grid, factors.astype("c8"), flipped.astype("f4"), layout)

    by_symbol = np.mean(abs(grid) ** 2, (1, 2))
    power, antennas = by_symbol[symbols].mean(), np.sort(np.mean(abs(grid[symbols]) ** 2, (0, 1)))
    z = grid[symbols].reshape(-1, n_rb, 12, rx)[:, :, TONES] * factors.swapaxes(1, 2)[:, :, None, :, None]
    votes = np.sum(z[..., 2:, :] * z[..., :-2, :].conj(), (3, 4))
    turn = np.angle(np.sum(votes / np.maximum(abs(votes), 4 * np.median(abs(votes)))))
    z *= np.exp(-1j * turn / 4 * (12 * np.arange(n_rb)[:, None, None] + TONES))[..., None] / power**0.5
    own, parts = z[:, :, 0], abs(np.einsum("dn,tbgnr->dtbgr", directions, z)) ** 2
    common = np.exp(1j * np.angle(np.sum(own[1:] * own[:-1].conj(), (1, 2, 3), keepdims=True)))
    changes = np.sum(abs(own[1:] - own[:-1] * common) ** 2, 3).swapaxes(1, 2)
    rough = (np.sum(abs(own) ** 2, 2) - parts[:2, :, :, 0].sum(0)).mean(2)
    inside = np.mean(abs(own[:, :, 2:] - own[:, :, :-2]) ** 2, (0, 2, 3))
    across = np.mean(abs(own[:, 1:, :2] - own[:, :-1, -2:]) ** 2, (0, 2, 3))
    expected = {
        0: by_symbol.sum(),
        1: power,
        2: antennas[-1] / antennas[(rx - 1) // 2],
        3: changes[flipped].mean() / changes[~flipped].mean(),
        5: parts[4:, :, :, 0].mean((0, 1, 3)).max(),
        7: rough.max() / np.sort(rough, None)[rough.size // 2],
        12: np.max(parts[2:4, :, :, 1].sum((1, 2, 3)) / parts[4:, :, :, 1].sum((1, 2, 3))),
        17: np.exp(abs(np.diff(np.log(by_symbol[data]))).max()),
        22: np.max(2 * across / (inside[1:] + inside[:-1])),
    }
    assert_close(found[list(expected)] / list(expected.values()), np.ones(len(expected)), 1e-3)
