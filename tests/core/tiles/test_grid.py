"""From a slot's cells to its tiles and back, against one tile at a time."""

import numpy as np
import pytest

from kernel_checks import Draw, adjoint, assert_close, shapes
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


@shapes
def test_despread_ignores_a_first_rb_that_is_not_allocated(seed):
    draw = Draw(seed)
    (grid, sequence, combs, _, delay), _ = draw_slot(draw)
    grid, sequence = draw.single(6, 72, grid.shape[2]), draw.single(len(sequence), delay[1] + 72)
    for first_kind, scale in (2, [1, 0, 1]), (0, [0, 1, 1]):
        kinds = np.r_[first_kind, np.zeros(LANES - 1, np.int64)]
        rest = sequence, combs, (0, 24, kinds, np.pad(np.array(scale, "f4"), (0, LANES - 3))), delay
        spoiled = grid.copy()
        spoiled[:, :12] = np.nan
        for found, expected in zip(plain.despread(spoiled, *rest), plain.despread(grid, *rest), strict=True):
            assert (found == expected).all()


def motion_misfit(z, gains, modes, noise, power):
    """The nats of a gamma law against each later mode's energy, where that is well above the expected."""
    rx, layers = z.shape[3:]
    rows, paths = np.count_nonzero(gains[0]), min(rx * layers, layers + 2)
    signal = max(power, 0) * modes[1:] * gains[0].sum(dtype=float) * rx * layers * (1 + 100 / paths**3)
    total = signal + noise.sum() * rows * layers
    ratio = (np.sum(abs(z[:, 1:, 0]) ** 2, axis=(0, 2, 3)) / (1.7 * total)).clip(1)
    return np.sum((ratio - 1 - np.log(ratio)) / (1 / (rows * rx * layers) + (signal / total) ** 2 / paths))


@shapes
@pytest.mark.parametrize("motion", [1e-4, 1e-2, 1e3])
def test_read_slot_adds_the_misfit_of_the_motion_and_runs_the_noise_on(seed, motion):
    draw = Draw(seed)
    arguments, _ = draw_slot(draw)
    z, rest, energies = plain.despread(*arguments)
    (count, size, rx), whiten, present = z.shape[1:4], arguments[2][5], arguments[3][3] > 0
    gains, quiet = (draw.positive(rows, len(present), dtype="f4") * present for rows in (size, 2))
    modes, noise = draw.positive(count) * np.where(np.arange(count), motion, 1), 0.1 * draw.positive(rx)
    shares = np.array([draw.positive(len(energies)), draw.index(2, len(energies))])
    found = kernels.read_slot(*arguments, (gains, quiet, modes, shares, noise, 50.0), 10.0)

    expected = gains, quiet * count, modes[0], noise, np.mean(noise / whiten**2), shares
    figures, measured, excess = plain.inspect(z, rest, energies, expected, 10.0)
    np.testing.assert_array_equal(found[0], z)
    assert_close(found[1], (50 * noise + figures[3] * measured) / (50 + figures[3]))
    np.testing.assert_array_equal(found[2], excess)
    misfit = motion_misfit(by_tile(z), gains, modes, noise, figures[0])
    assert found[3][4] - figures[4] == pytest.approx(misfit, rel=1e-3, abs=1e-3)
    figures[4] = found[3][4]
    assert found[3] == pytest.approx((*figures, np.mean(measured / whiten**2)))


def twist(received, channel, noise, error):
    """The squared standard score of the mean of -x^4, across the real axis or else against it."""
    gain = np.linalg.solve(adjoint(channel) @ channel + noise * np.eye(channel.shape[2]), adjoint(channel))
    x = np.einsum("flr,fr->fl", gain, received) / (np.einsum("flr,frl->fl", gain, channel).real + 1e-30)
    size = abs(x) ** 4 / 9
    fourth = -(x**4) / (1 + size**2) * (size < 100)
    total, (along, across) = fourth.sum(), (np.sum(part**2) + 1e-30 for part in (fourth.real, fourth.imag))
    doubt = 1.6 * abs(total) ** 2 * error / (np.mean(abs(channel) ** 2) + 1e-30)
    return max(total.imag**2 / (across + doubt), min(total.real, 0) ** 2 / along)


@shapes
def test_write_slot_drops_unused_modes_and_reads_the_twist_at_both_ends(seed):
    draw = Draw(seed)
    (state, bases, in_time, places, delay, subcarriers, stride), _ = draw_state(draw)
    (rx, layers), states, noise, error = state.shape[3:5], in_time.shape[1], 2.0, 0.05
    usage, symbols, rows = np.diag(draw.rng.random(states)), np.array([4, 1]), draw.single(2, states)
    outer = plain.write_tiles(state, bases, rows, places, delay, subcarriers, 1).astype(complex)
    sent = np.exp(
        1j * (np.pi / 2 * (draw.index(4, 2, subcarriers, layers) + 0.5) + draw.rng.normal(size=(2, 1, 1)))
    )
    grid = draw.single(5, subcarriers, rx)
    grid[symbols] += np.einsum("tfrl,tfl->tfr", outer, sent)
    front = state, bases, in_time, usage, 0.5, places, delay, grid, stride
    channel, score = kernels.write_slot(*front, (symbols, rows), noise, error)

    used = 1 + np.flatnonzero(usage.diagonal() >= 0.5).max(initial=0)
    assert_close(
        channel, plain.write_tiles(state, bases, in_time[:, :used], places, delay, subcarriers, stride)
    )
    stop = min(subcarriers, 8 * 24)
    read = slice(0, stop, max(stop * layers // 160, 1))
    expected = max(twist(y[read], h[read], noise, error) for y, h in zip(grid[symbols], outer, strict=True))
    assert score == pytest.approx(expected, rel=1e-2, abs=1e-2)
    assert plain.write_slot(*front, (symbols[:0], rows[:0]), noise, error)[1] == 0
    assert_refused(plain.write_slot, (*front, (symbols, rows), noise, error), (9, 0), -1, len(grid))


@pytest.mark.parametrize(("phase", "score"), [(0, 0), (0.1, 48), (-0.3, 48), (np.pi / 4, 48), (np.pi / 2, 0)])
def test_clean_qpsk_has_a_twist_of_one_for_each_turned_point(phase, score):
    state, one = in_lanes(np.ones((2, 1, 1, 1, 1))), np.ones((1, 1), "c8")
    places = 0, 24, np.zeros(LANES, np.int64), (np.arange(LANES) < 2).astype("f4")
    grid = np.exp(1j * (np.pi / 2 * (np.arange(48) + 0.5) + phase)).astype("c8").reshape(1, 48, 1)
    front = state, np.ones((3, 24, 1), "c8"), one, np.eye(1), 0.0, places, (0.0, 0), grid, 1
    assert plain.write_slot(*front, (np.array([0]), one), 0.01, 1e-8)[1] == pytest.approx(score, abs=0.01)
