"""The demodulators' kernels against their equations."""

import math

import numpy as np
import pytest

from kernel_checks import Draw, assert_close, kernels, shapes

RADICES = [(2, 4, 4, 4), (4, 4, 4, 4), (3, 2, 4, 4), (5, 3, 4, 4, 4), (4, 2, 4, 7), (127, 2, 4, 4)]


@shapes
@pytest.mark.parametrize(("dtype", "tolerance"), [("c8", 1e-5), ("c16", 1e-12)])
def test_transform_windows(seed, dtype, tolerance):
    draw, radices = Draw(seed), RADICES[seed % len(RADICES)]
    size, antennas = math.prod(radices), (1, 4, 2, 3, 12, 6)[seed % 6]
    windows, count, shift = draw.sizes(7, size, size - 1)
    samples, n = draw.double(size + 50, antennas).astype(dtype), np.arange(size)
    starts, factors, bins = draw.index(51, windows), draw.double(windows), draw.index(size, count)
    twiddles, places = np.exp(-2j * np.pi * n / size).astype(dtype), n.reshape(radices).T.ravel()[bins]
    found = kernels.transform_windows(
        samples, starts, factors, 0.013, shift, twiddles, np.array(radices), places
    )
    spectra = np.fft.fft(samples[starts[:, None] + n] * np.exp(2j * np.pi * 0.013 * n)[:, None], axis=1)
    assert found.dtype == dtype
    turns = np.outer(factors, np.exp(2j * np.pi * (bins * shift % size) / size))
    assert_close(found, spectra[:, bins] * turns[..., None], tolerance)


@shapes
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_lagged_products(seed, dtype):
    draw = Draw(seed)
    length, antennas, lag = draw.sizes(90, 5, 30)
    samples, places = draw.double(length, antennas).astype(dtype), draw.index(length + 10, 3, 20) - 5
    early, late = (samples.take(places + shift, axis=0, mode="clip") for shift in (0, lag))
    products, powers = kernels.lagged_products(samples, places, lag)
    assert_close(products, np.mean(late * early.conj(), axis=2))
    assert_close(powers, np.mean(abs(early) ** 2 + abs(late) ** 2, axis=2) / 2)


@shapes
def test_pair_sums(seed):
    draw, lag = Draw(seed), 4 + 2 * (seed % 2)
    length, antennas, parts = draw.sizes(9, 5, 4)
    (windows,), n_rb = draw.sizes(16 // parts), length * parts
    cells, tones = draw.single(windows, 12 * n_rb, antennas), draw.rng.permutation(12).reshape(lag // 2, -1)
    sets, factors = draw.index(2, 3, len(tones)) > 0, draw.single(2, windows, n_rb, tones.shape[1])
    factors[:, :, -1] = 0
    table = np.zeros((2, length, tones.shape[1], 16), "c8")
    by_part = factors.reshape(2, windows, parts, length, -1).transpose(0, 3, 4, 2, 1)
    table[..., : parts * windows] = by_part.reshape(*table.shape[:3], -1)

    blocks = cells.reshape(windows, n_rb, 12, antennas)
    unit = (blocks / np.sqrt(np.mean(abs(blocks) ** 2, axis=2, keepdims=True))).reshape(cells.shape)
    products = np.sum(np.roll(unit, -lag, axis=1) * unit.conj(), axis=2).reshape(windows, n_rb, 12)[
        ..., tones
    ]
    terms = np.einsum("wrgn,sg,cwrn->cswrn", products, sets, factors).reshape(6, windows, parts, length, -1)
    for found, each in zip(
        kernels.pair_sums(cells, tones, lag, sets, table), (terms, abs(terms) ** 2), strict=True
    ):
        running = each.sum(axis=4).cumsum(axis=3).transpose(0, 3, 2, 1).reshape(6, length, -1)
        assert_close(found, np.pad(running, ((0, 0), (1, 0), (0, 16 - parts * windows))))


@shapes
def test_band_merits(seed):
    draw = Draw(seed)
    kinds, n_rb, count = draw.sizes(5, 30, 20)
    totals, energies = (
        draw.single(kinds, n_rb, 16),
        draw.positive(kinds, n_rb, 16).cumsum(axis=1).astype("f4"),
    )
    starts, stops = bands = np.sort(draw.index(n_rb, 2, count), axis=0)
    scores = abs(totals[:, stops] - totals[:, starts]) ** 2 / (
        energies[:, stops] - energies[:, starts] + 1e-20
    )
    assert_close(kernels.band_merits(totals, energies, bands, 0.1), np.maximum(scores - 0.1, 0).sum(axis=2))
