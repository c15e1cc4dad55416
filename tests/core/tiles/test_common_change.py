"""The gain, phase and delay that all tiles share, against those that were put in."""

import numpy as np
import pytest

from kernel_checks import Draw, shapes
from tile_checks import in_lanes, kernels, plain

TILES, PRESENT, LAG, KEPT_NOISE, NOISE = 48, 43, 1e-3, 2e-3, 4e-3
DESIGN = np.array([[1.4, 0.1, -0.05], [0, 0.1, 0.2]])


class Slot:
    """A channel, a state that lags a little behind it, and a slot in which the radio has changed."""

    def __init__(self, seed):
        draw = self.draw = Draw(seed)
        size, rx, layers = draw.sizes(3, 3, 2)
        known = (np.arange(TILES) < PRESENT) & (np.arange(TILES) % 11 != seed % 11)
        self.gains = (0.2 ** np.arange(size)[:, None] * draw.rng.uniform(0.5, 1, TILES) * known).astype("f4")
        s, other, noise = draw.double(3, TILES, 3, size, rx + 3, layers + 1)
        deviation, known = np.sqrt(self.gains.T)[:, None, :, None, None], known.reshape(-1, 1, 1, 1)
        y = ((1 - LAG) * s + (LAG * (1 - LAG)) ** 0.5 * other) * deviation + KEPT_NOISE**0.5 * noise
        self.y, self.deviation = y * known[..., None], deviation
        moments = np.where(known, np.reshape([LAG, LAG, KEPT_NOISE], (3, 1, 1)), [[[1]], [[1]], [[0]]])
        self.errors, self.signal = moments * np.eye(3), np.einsum("ma,ga...->gm...", DESIGN, s * deviation)
        self.log_gain, self.phase, self.delay = draw.rng.uniform(-1, 1, 3) * [0.3, np.pi, 0.5]

    def replace(self, tiles):
        self.signal[tiles] = (self.draw.double(*self.signal.shape) * self.deviation * DESIGN[0, 0])[tiles]

    def observe(self):
        """z, the levels and the paths."""
        change = np.exp(self.log_gain + 1j * (self.phase + self.delay * np.arange(TILES)))
        z = self.signal * change.reshape(-1, 1, 1, 1, 1) + NOISE**0.5 * self.draw.double(*self.signal.shape)
        return in_lanes(z), (self.gains, 1.0, NOISE), float(PRESENT * z[0, 0, 0].size)

    def read(self, kernel=plain.common_change):
        """The readings' errors, and their variances."""
        z, levels, paths = self.observe()
        found, variances = kernel(z, in_lanes(self.y), self.errors, DESIGN, levels, paths)
        errors = found[:3] - [self.log_gain, self.phase + self.delay * found[3], self.delay]
        return np.angle(np.exp(1j * errors)), variances[:3]


@shapes
def test_a_known_change_is_read_within_its_stated_error(seed):
    errors, variances = Slot(seed).read(lambda *arguments: kernels.common_change(*arguments))
    assert (abs(errors) < 7 * variances**0.5).all() and (variances**0.5 < [0.01, 0.01, 0.001]).all()


@shapes
def test_the_stated_variances_are_about_the_real_ones(seed):
    scores = [errors**2 / variances for errors, variances in (Slot(50 * seed + n).read() for n in range(50))]
    assert (abs(np.log(np.mean(scores, axis=0))) < np.log(4)).all()


@shapes
def test_a_few_new_precoders_do_not_move_the_reading(seed):
    slot = Slot(seed)
    slot.replace(slot.draw.index(PRESENT, 5))
    errors, variances = slot.read()
    assert (abs(errors) < [0.05, 0.03, 0.003]).all() and np.isfinite(variances).all()


@shapes
def test_unrelated_tiles_give_no_reading(seed):
    slot = Slot(seed)
    slot.replace(slice(None))
    assert np.isinf(slot.read()[1]).all()


def test_nothing_is_read_without_a_past_or_from_too_long_a_delay():
    unknown, far = Slot(0), Slot(0)
    unknown.errors[:, 2], far.delay = 0, 1.5
    assert np.isinf(unknown.read()[1]).all() and np.isinf(far.read()[1]).all()


@shapes
@pytest.mark.parametrize("steadied", [False, True])
@pytest.mark.parametrize("radio", ["steady", "changed", "unreadable"])
def test_recall_slot_takes_a_reading_that_is_plain_or_has_lately_been(seed, steadied, radio):
    slot = Slot(seed)
    if radio == "steady":
        slot.log_gain = slot.phase = slot.delay = 0
    if radio == "unreadable":
        slot.replace(slice(None))
    (z, levels, paths), (size, rx, layers) = slot.observe(), slot.y.shape[2:]
    store = np.zeros((3 * size * rx + layers, layers, 2, TILES), "f4"), np.zeros((TILES, 3, 3, 3))
    store, motion = (*store, np.zeros((TILES, 2), np.int64)), (np.eye(3), np.ones(3))
    tags, poses = (slot.gains[0] > 0).astype(np.int64), slot.draw.unitary(TILES, 1, 1, layers, layers)
    plain.keep(store, (0, 1, tags, 0.0), motion, in_lanes(slot.y), in_lanes(poses), slot.errors)
    shared, jitter = (store, (0, 2, tags, 0.0), motion), slot.draw.rng.permutation([1.0, 4.0, 12.0])

    past = plain.recall(*shared, size, rx)
    readings, variances = plain.common_change(z, past[0], past[2], DESIGN, levels, paths)
    read, scores = np.isfinite(variances[:3]), readings[:3] ** 2 / variances[:3]
    assert (read == (radio != "unreadable")).all()
    running = np.where(read, 0.8 * jitter + 0.2 * scores.clip(max=16), jitter)
    shares = read * np.where((scores > 16) | [steadied, steadied, False], 1, 1 - (3 / running.clip(3)) ** 2)
    taken = shares * readings[:3]

    *found, change, delay = kernels.recall_slot(z, *shared, DESIGN, levels, paths, steadied, jitter)
    for each, twin in zip(found, past, strict=True):
        np.testing.assert_array_equal(each, twin)
    assert change == pytest.approx((*taken[:2], *shares, readings[3], paths))
    assert delay == pytest.approx(taken[2]) and jitter == pytest.approx(running)
