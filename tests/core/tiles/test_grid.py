"""From a slot's cells to its tiles and back, against one tile at a time."""

import numpy as np

from kernel_checks import Draw, assert_close, shapes
from tile_checks import LANES, assert_refused, by_tile, in_lanes, kernels, plain

HELD = np.array([[1, 1], [1, 0], [0, 1]], bool).repeat(12, axis=1)


def draw_places(draw):
    """Places with gaps and half tiles; the subcarriers; and each present tile's own, as (tile, all, held)."""
    (count,), step, start = draw.sizes(35), 12 * int(1 + draw.index(2)), 0
    tiles = count + -count % LANES
    kinds = draw.index(3, tiles) if step == 24 else np.ones(tiles, np.int64)
    scale = draw.positive(tiles, dtype="f4") * (draw.index(4, tiles) > 0) * (np.arange(tiles) < count)
    scale[count - 1] = 1
    if step == 24 and draw.index(2):
        start, kinds[0] = -12, 2
    present = [(g, start + g * step + np.arange(24), HELD[kinds[g]]) for g in np.flatnonzero(scale)]
    _, last, held = present[-1]
    return (start, step, kinds, scale), int(last[held][-1] + 1 + 12 * draw.index(2)), present


def draw_slot(draw):
    places, subcarriers, present = draw_places(draw)
    rx, sounded, combs, modes, pilots, size, layers = draw.sizes(5, 4, 4, 3, 8, 3, 3)
    rows, origin = -(-size * layers // combs) + 1, 12 * int(draw.index(20))
    tones = draw.rng.permutation(24).reshape(3, 8)[draw.index(3, combs), :pilots]
    targets = (draw.rng.permutation(combs * rows).reshape(combs, rows) - combs * rows + size * layers).clip(
        -1
    )
    symbols, observe = draw.rng.permutation(6)[:sounded], draw.single(combs, modes, sounded)
    front = symbols, observe, tones, draw.single(3, combs, rows, pilots), targets, draw.positive(rx)
    grid, sequence = draw.single(6, subcarriers, rx), draw.single(sounded, origin + subcarriers + 12)
    return (grid, sequence, (*front, size, layers), places, (draw.rng.normal(0, 0.1), origin)), present


def draw_state(draw):
    places, subcarriers, present = draw_places(draw)
    size, rx, layers, rows, modes, stride, cut = draw.sizes(4, 4, 3, 3, 4, 14, 12)
    state = in_lanes(draw.single(len(places[2]), modes + int(draw.index(2)), size, rx, layers))
    delay = draw.rng.normal(0, 0.1), int(draw.index(200))
    tables = draw.single(3, 24, size), draw.single(rows, modes)
    return (state, *tables, places, delay, subcarriers + 1 - cut, stride if draw.index(2) else 1), present


@shapes
def test_despread(seed):
    arguments, present = draw_slot(Draw(seed))
    grid, sequence, combs, (_, _, kinds, scale), (angle, origin) = arguments
    symbols, observe, tones, rows, targets, whiten, size, layers = combs
    counted = origin + np.arange(grid.shape[1])
    clean = grid[symbols] * (sequence[:, counted].conj() * np.exp(-1j * angle * counted))[..., None] * whiten
    z = np.zeros((len(kinds), size * layers, observe.shape[1], len(whiten)), complex)
    rest, allocated, sounded = np.zeros((len(whiten), len(kinds))), [], []
    for g, own, held in present:
        y = clean[:, (own * held)[tones]] * held[tones, None] * scale[g]
        out = np.einsum("cjp,cms,scpr->cjmr", rows[kinds[g]], observe, y)
        z[g, targets[targets >= 0]] = out[targets >= 0]
        rest[:, g] = np.sum(abs(out[targets < 0]) ** 2, axis=(0, 1))
        allocated += list(own[held])
        sounded += list(own[held & np.isin(np.arange(24), tones)])
    energy = np.mean(abs(grid) ** 2, axis=2) / len(allocated)
    found = kernels.despread(*arguments)
    assert_close(by_tile(found[0]), z.reshape(len(z), size, layers, *z.shape[2:]).transpose(0, 3, 1, 4, 2))
    assert_close(found[1], rest)
    assert_close(found[2], np.r_[energy[:, allocated].sum(1), energy[symbols][:, sounded].sum(1).mean()])


@shapes
def test_write_tiles(seed):
    arguments, present = draw_state(Draw(seed))
    state, bases, in_time, (_, _, kinds, scale), (angle, origin), subcarriers, stride = arguments
    x = by_tile(state)[:, : in_time.shape[1]]
    channel = np.zeros((len(in_time), subcarriers + 12, *x.shape[3:]), complex)
    for g, own, held in present:
        basis = bases[kinds[g]] * np.exp(1j * angle * (origin + own))[:, None] / scale[g]
        channel[:, own[held]] = np.einsum("tm,fk,mkrl->tfrl", in_time, basis[held], x[g])
    assert_close(kernels.write_tiles(*arguments), channel[:, :subcarriers:stride])


@shapes
def test_despread_refuses_what_lies_outside(seed):
    arguments, present = draw_slot(Draw(seed))
    grid, sequence, combs, _, (_, origin) = arguments
    _, last, held = present[-1]
    for place, *values in (
        ((0,), grid[:, : last[held][-1] - 11]),
        ((1,), sequence[:, :-24]),
        ((2, 0), -1, len(grid)),
        ((2, 2), -1, 24),
        ((2, 4), combs[6] * combs[7]),
        ((2, 6), 0, 2**62),
        ((2, 7), 0, 2**62),
        ((3, 0), -(2**62), -1, 12),
        ((3, 1), -24, 0, 36),
        ((3, 2), -1, 3),
        ((4, 1), -12, origin + 1, origin + 24, 12 * 2**59),
    ):
        assert_refused(plain.despread, arguments, place, *values)


@shapes
def test_write_tiles_refuses_what_lies_outside(seed):
    arguments, _ = draw_state(Draw(seed))
    for place, *values in (
        ((2,), np.ones((1, arguments[0].shape[1] + 1), "c8")),
        ((3, 0), -(2**62), -1, 12),
        ((3, 1), -24, 0, 36),
        ((3, 2), -1, 3),
        ((5,), -1, 0),
        ((6,), -1, 0),
    ):
        assert_refused(plain.write_tiles, arguments, place, *values)
