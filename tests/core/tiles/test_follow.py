"""A tile's memory against the textbook Kalman filter, and its verdict on precoders whose fate is plain."""

import numpy as np
import pytest

from kernel_checks import Draw, assert_close, shapes
from tile_checks import LANES, assert_refused, by_tile, in_lanes, kernels, orthogonal, plain, replaced

STEADY = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0
CHANGES, TURNED = np.array([0, 0, 1e-2, 1e-2, 0.1, 0.1, 1]), np.array([0, 1, 0, 1, 0, 1, 0], bool)


def along(matrix, values):
    return np.einsum("ab,gb...->ga...", matrix, values)


class Textbook:
    """The Kalman filter of a state whose covariance is `nominal` I.

    It also writes the true state, and the estimate's signal and noise, as sums of independent sources.
    """

    def __init__(self, shape, design, nominal, noise):
        self.design, self.nominal, self.variance = design, nominal, noise
        self.y, self.covariance = np.zeros(shape), nominal * np.eye(3)
        self.true, self.signal, self.noise = np.eye(3), np.zeros((3, 3)), np.zeros((3, 0))

    def step(self, transition, z):
        h, new = self.design, np.eye(3) - transition @ transition.T
        prior = transition @ self.covariance @ transition.T + self.nominal * new
        gain = self.gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + self.variance * np.eye(len(h)))
        left = (np.eye(3) - gain @ h) @ transition
        self.y, self.covariance = along(left, self.y) + along(gain, z), prior - gain @ h @ prior
        self.true = np.hstack([transition @ self.true, np.linalg.cholesky(new)])
        self.signal = np.hstack([left @ self.signal, np.zeros((3, 3))]) + gain @ h @ self.true
        self.noise = np.hstack([left @ self.noise, gain * self.variance**0.5])


def run(draw, shape, change, follow, slots=4):
    """A few slots of a channel that the filter's model describes, with one fate. Returns the last."""
    tiles, _, size, rx, layers = shape
    (modes,), nominal, noise = draw.sizes(3), 10 ** draw.rng.uniform(0, 1), 10 ** draw.rng.uniform(-2, -1)
    design = np.array([[1.5], [0.7], [0.2]])[:modes] * orthogonal(draw, 3)[:modes]
    transition = orthogonal(draw, 3) * draw.rng.uniform(0.9, 0.99, 3)
    real = transition * (1 - change)
    store = np.zeros((3 * size * rx + layers, layers, 2, tiles), "f4"), np.zeros((tiles, 3, 3, 3))
    store, motion = (*store, np.zeros((tiles, 2), np.int64)), (transition, draw.positive(3))
    gains, fates = draw.positive(size, tiles, dtype="f4"), (np.array([change]), TURNED[:1], np.ones(1), False)
    book, s = Textbook(shape, design, nominal, noise), draw.double(*shape)
    for time in range(1, slots + 1):
        s = along(real, s) + along(np.linalg.cholesky(np.eye(3) - real @ real.T), draw.double(*shape))
        z = along(design, s) * np.sqrt(3 * gains.T)[:, None, :, None, None]
        z += noise**0.5 * draw.double(*z.shape)
        book.step(real, z)
        visit = 0, time, np.ones(tiles, np.int64), 0.0
        past = plain.recall(store, visit, motion, size, rx)
        kernel = follow if time == slots else plain.follow
        found = kernel(in_lanes(z), *past, design, (gains, 3.0, noise), fates, STEADY, nominal)
        plain.keep(store, visit, motion, *past)
    return book, past, found


@shapes
def test_one_fate_gives_the_kalman_filter_and_its_exact_moments(seed):
    draw = Draw(seed)
    blocks, size, rx, layers, slots = draw.sizes(2, 3, 3, 3, 4)
    shape, change = (blocks * LANES, 3, size, rx, layers), 0.1 * (seed % 2)
    book, (state, poses, errors), found = run(draw, shape, change, lambda *a: kernels.follow(*a), slots)
    assert_close(by_tile(state), book.y)
    assert (by_tile(poses) == np.eye(layers)).all()
    assert found[0].tobytes() == (b"k" if slots > 1 else b"r") * shape[0]
    assert found[1] == pytest.approx([shape[0] * (slots > 1)])
    behind = book.true - book.signal
    for lag, cross, noise in errors:
        assert_close(lag, behind @ behind.T, 1e-6)
        assert_close(cross, book.true @ behind.T, 1e-6)
        assert_close(noise, book.noise @ book.noise.T, 1e-6)
        assert_close(book.nominal * lag + noise, book.covariance, 1e-6)


@shapes
def test_the_modes_in_time_are_independent_and_lead_back_to_the_state(seed):
    book, _, found = run(Draw(seed), (16, 3, 1, 1, 1), 0.0, plain.follow)
    forward, back, powers, lag, shares = found[2:7]
    signal, noise = forward @ book.signal, forward @ book.noise
    assert_close(signal @ signal.T, np.diag(powers), 1e-6)
    assert (np.diff(powers) <= 0).all() and np.linalg.eigvalsh(noise @ noise.T).max() < 1 + 1e-6
    assert_close(back, book.true @ np.linalg.pinv(signal))
    missed = book.true - back @ signal
    assert_close(lag, missed @ missed.T, 1e-6)
    expected = np.ones(shares.shape)
    expected[2] = np.diag(forward @ book.gain @ book.design @ back)[:, None]
    assert_close(shares, expected)


@shapes
def test_a_channel_that_moves_as_modelled_shows_the_expected_motion(seed):
    ratio, samples = run(Draw(seed), (48, 3, 1, 8, 4), 0.0, plain.follow)[2][7:]
    assert 0 <= samples <= 48 * 32 and abs(ratio - 1) * samples**0.5 < 7


def second_slot(draw, letters, prg, gain=1.0):
    """The arguments of `follow` for PRGs that met these fates, the new channel, and the turn of each tile."""
    letters, layers, noise = np.repeat(letters, prg), int(2 + draw.index(3)), 1e-4
    old, other, kept_noise = draw.double(3, len(letters), 3, 3, 4, layers)
    axes = draw.unitary(len(letters) // prg, 1, 1, layers, layers)
    phases = np.exp(1j * draw.rng.uniform(1, 5, (len(axes), 1, 1, 1, layers)))
    turns = (axes * phases @ axes.conj().swapaxes(-1, -2)).repeat(prg, axis=0)
    turns[letters != "t"] = np.eye(layers)
    new = gain * np.where((letters == "r").reshape(-1, 1, 1, 1, 1), other, old @ turns)
    design, errors = (
        np.eye(2, 3),
        np.tile(np.reshape([0, 0, noise], (3, 1, 1)) * np.eye(3), (len(old), 1, 1, 1)),
    )
    z = along(design, new) + noise**0.5 * draw.double(*new[:, :2].shape)
    past = in_lanes(old + noise**0.5 * kept_noise), in_lanes(draw.unitary(*turns.shape)), errors
    levels, fates = (np.ones((3, len(old)), "f4"), 1.0, noise), (CHANGES, TURNED, np.ones(7), prg == 2)
    return (in_lanes(z), *past, design, levels, fates, STEADY, 1.0), new, turns


@shapes
@pytest.mark.parametrize("prg", [1, 2])
def test_plain_fates_get_their_letters_and_poses(seed, prg):
    draw = Draw(seed)
    letters = draw.rng.choice(list("ktr"), 16 // prg)
    arguments, new, turns = second_slot(draw, letters, prg)
    before = by_tile(arguments[2])
    found, counts = kernels.follow(*arguments)[:2]
    letters = letters.repeat(prg)
    assert found.tobytes().decode() == "".join(letters)
    totals = counts[:-1:2].sum(), counts[1::2].sum(), counts[-1]
    assert totals == pytest.approx([np.sum(letters == each) for each in "ktr"], abs=0.5)
    # The noise has the deviation 0.01. The third entry of the state is known from the past alone.
    state = by_tile(arguments[1])
    assert abs(state - new)[:, :2].max() < 0.08 and abs(state - new)[letters != "r"].max(initial=0) < 0.15
    assert abs(state[letters == "r", 2]).max(initial=0) < 0.01
    assert_close(by_tile(arguments[2]), before @ turns, 0.05)


@shapes
def test_a_common_gain_is_not_taken_for_new_precoders(seed):
    arguments, new, _ = second_slot(Draw(seed), ["k"] * 16, 1, np.exp(0.3 + 1j))
    assert b"k" not in plain.follow(*replaced(arguments))[0].tobytes()
    arguments = replaced(arguments, (7,), (0.3, 1.0, 1.0, 1.0, 1.0, 7.5, 100.0))
    assert kernels.follow(*arguments)[0].tobytes() == b"k" * 16
    assert abs(by_tile(arguments[1]) - new)[:, :2].max() < 0.08


def test_too_many_fates_or_modes_and_an_empty_band_are_refused():
    arguments = second_slot(Draw(0), ["k"] * 16, 1)[0]
    fates = [(np.zeros(n), np.zeros(n, bool), np.ones(n), False) for n in (0, 17)]
    assert_refused(plain.follow, arguments, (6,), *fates)
    assert_refused(plain.follow, arguments, (5, 0), np.zeros((3, 16), "f4"))
    z = in_lanes(by_tile(arguments[0]).repeat(2, axis=1))
    assert_refused(plain.follow, replaced(arguments, (0,), z), (4,), np.eye(4, 3))


@shapes
@pytest.mark.parametrize(
    ("prg", "expected"), [(1, b"-tr-k---ktrktrkt"), (2, b"ttrrkk--kkttrrkk")], ids=["single", "paired"]
)
def test_an_absent_tile_has_the_letter_of_its_prg_or_none(seed, prg, expected):
    arguments = second_slot(Draw(seed), list(expected.decode().replace("-", "k")[::prg]), prg)[0]
    absent, z = [0, 3, 5, 6, 7], by_tile(arguments[0])
    arguments[5][0][:, absent], z[absent] = 0, 0
    assert plain.follow(in_lanes(z), *arguments[1:])[0].tobytes() == expected


@pytest.mark.parametrize(("gain", "noise"), [(1, 0.0), (1, np.nan), (0, 1e-4)])
def test_a_slot_without_noise_or_tiles_is_refused_before_the_state_changes(gain, noise):
    z, *past, design, levels, fates, _, nominal = second_slot(Draw(0), list("ktrk" * 4), 1)[0]
    before, common = [each.copy() for each in past], (0.3, 1.0, 1.0, 1.0, 1.0, 7.5, 100.0)
    with pytest.raises(ValueError, match="follow requires"):
        plain.follow(z, *past, design, (gain * levels[0], 1.0, noise), fates, common, nominal)
    for found, expected in zip(past, before, strict=True):
        np.testing.assert_array_equal(found, expected)
